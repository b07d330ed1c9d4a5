"""The inputs of `StateSpaceAge`, their defaults and checks, and its starting values. The defaults are SAM's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import CATCH_UNITS

STARTING_F = 0.3
LEAST_OBSERVED_F = 1e-4
"""A closed loop observes a closed fishery as if it had this F, since a catch of 0 has no log."""
BIOMASS_KINDS = ("spawning_biomass", "catch", "biomass", "numbers", "F")
_KINDS = {"catch": "fleet", "index": "survey", "biomass_index": "biomass_survey"}


def keyed(start: Any, key: str, *dims: str, held: float, **more: Any) -> ad.Parameter:
    """A parameter that is shared as the input `key` says, and is `held` at a value where that is -1."""

    def starts(data: Any) -> np.ndarray:
        keys = getattr(data, key)
        values = np.broadcast_to(start(data) if callable(start) else start, keys.shape)
        return np.where(
            keys < 0,
            held,
            pd.Series(values.ravel()).groupby(keys.ravel()).transform("mean").to_numpy().reshape(keys.shape),
        )

    return ad.Parameter(
        starts,
        *dims,
        tie=lambda data: getattr(data, key),
        phase=lambda data: np.where(getattr(data, key) < 0, -1, 1),
        **more,
    )


def _key(description: str, default: Any, *dims: str) -> ad.Data:
    return ad.Data(
        *dims, default=default, whole=True, lower=-1, missing=False, shorthand=True, description=description
    )


def _by_year_and_age(description: str, **rules: Any) -> ad.Data:
    return ad.Data("year", "age", lower=0, missing=False, shorthand=True, description=description, **rules)


def _series(data: Any) -> np.ndarray:
    return np.concatenate(
        [data.labels(dim).astype(str) for name, dim in _KINDS.items() if getattr(data, name) is not None]
    )


def rows_of(data: Any, name: str) -> slice:
    """The place among the series of those of the input `name`."""
    counts = {each: 0 if getattr(data, each) is None else getattr(data, each).shape[1] for each in _KINDS}
    stop = sum(list(counts.values())[: list(counts).index(name) + 1])
    return slice(stop - counts[name], stop)


def _observed(data: Any) -> np.ndarray:
    """Every observation by year, series and age. A biomass index stands at the first age."""
    tables = [data.catch] + [data.index] * (data.index is not None)
    if data.biomass_index is not None:
        tables.append(np.where(np.arange(data.catch.shape[2]) == 0, data.biomass_index[..., None], np.nan))
    return np.concatenate(tables, axis=1)


def _seen(data: Any) -> np.ndarray:
    """The ages from the first to the last that each series has."""
    seen = ~np.isnan(_observed(data)).all(axis=0)
    return np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]


def numbered(wanted: np.ndarray, by_age: bool) -> np.ndarray:
    """A key for the `wanted` ages of each row: one number for the row, or one for each age but the oldest."""
    place = np.cumsum(wanted, axis=1)
    new = wanted & ((place == 1) | (by_age & (place < wanted.sum(axis=1, keepdims=True))))
    return np.where(wanted, np.cumsum(new).reshape(wanted.shape) - 1, -1)


def _q_key(data: Any) -> np.ndarray:
    return numbered(_seen(data) & (np.arange(len(data.series)) >= data.catch.shape[1])[:, None], by_age=True)


def _rho_obs_key(data: Any) -> np.ndarray:
    seen = _seen(data)
    return numbered(
        seen & (np.cumsum(seen, axis=1) > 1) & (data.obs_correlation == "ar1")[:, None], by_age=False
    )


def _last_ages(data: Any) -> np.ndarray:
    ages = data.labels("age")
    return ages[len(ages) - 1 - np.argmax(_seen(data)[:, ::-1], axis=1)]


def _Fbar_ages(data: Any) -> np.ndarray:
    """Those that hold the middle half of the log catches, each weighted by its mean weight."""
    weights = np.nansum(np.log(data.catch), axis=(0, 1)) * np.median(data.catch_weight, axis=1).sum(axis=0)
    shares = weights / weights.sum()
    return data.labels("age")[
        [np.argmax(np.cumsum(shares) >= 0.25), -1 - np.argmax(np.cumsum(shares[::-1]) >= 0.25)]
    ]


def unstructured(data: Any) -> Iterator[tuple[int, slice, slice]]:
    """Each series whose correlations are all free: its row, its ages, and its place in `free_obs`."""
    start = 0
    for row in np.flatnonzero(data.obs_correlation == "unstructured").tolist():
        ages = np.flatnonzero(data.sd_obs_key[row] >= 0)
        count = len(ages) * (len(ages) - 1) // 2
        yield row, slice(ages[0], ages[-1] + 1), slice(start, start + count)
        start += count


def summed_ages(data: Any) -> np.ndarray:
    """By survey and age, those that its plus group adds together, if they are several."""
    rows = rows_of(data, "index")
    older = (data.labels("age") >= data.last_age[rows, None]) & (data.plus_group[rows, None] > 0)
    return older & (older.sum(axis=1, keepdims=True) > 1)


def F_places(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The fleet and the age at which each state of F first occurs."""
    return np.divmod([np.argmax(data.F_key == state) for state in data.F_state], data.F_key.shape[1])


def sd_F_groups(data: Any) -> np.ndarray:
    return data.sd_F_key[F_places(data)]


def phase_of_rho_F(data: Any) -> np.ndarray:
    states = np.bincount(F_places(data)[0], minlength=len(data.F_key))
    return np.where((data.F_correlation == "independent") | (states < 2), -1, 1)


def phase_of_curve(data: Any) -> int:
    return -1 if data.recruitment == "random-walk" else 1


def starting_log_N(data: Any) -> np.ndarray:
    """What the catches would be taken from, with their gaps filled from the nearest years and ages."""
    caught = np.nansum(data.catch, axis=1)
    logs = (
        pd.DataFrame(np.log(np.where(caught > 0, caught, np.nan)))
        .ffill()
        .bfill()
        .bfill(axis=1)
        .ffill(axis=1)
        .to_numpy()
    )
    # A young age is seldom fully fished, so it is taken to be at least as plentiful as the next.
    logs = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    return logs - np.log(-np.expm1(-STARTING_F))


def _starting_spawners(data: Any) -> np.ndarray:
    return (np.exp(starting_log_N(data)) * data.maturity * data.stock_weight).sum(axis=1)


def starting_log_q(data: Any) -> np.ndarray:
    sizes = np.repeat(starting_log_N(data)[:, None], len(data.series), axis=1)
    if data.biomass_index is not None:
        rows = rows_of(data, "biomass_index")
        sizes[:, rows, 0] = np.where(
            data.biomass_kind == "F", np.log(STARTING_F), np.log(_starting_spawners(data))[:, None]
        )
    gaps = np.log(_observed(data)) - sizes
    return np.nansum(gaps, axis=0) / np.maximum((~np.isnan(gaps)).sum(axis=0), 1)


def starting_log_beta(data: Any) -> float:
    return -np.log(_starting_spawners(data).mean())


def starting_log_alpha(data: Any) -> float:
    return starting_log_N(data)[:, 0].mean() + starting_log_beta(data) + 0.8


class StateSpaceInputs(ad.Model):
    """The data and the options. The dim "series" has the fleets, then the surveys, then the biomass surveys."""

    catch = ad.Data(
        "year", "fleet", "age", above=0, title="Catch at age", description="Numbers caught; NaN if unknown"
    )
    index = ad.Data(
        "year", "survey", "age", default=None, above=0, title="Survey at age", description="Indices at age"
    )
    biomass_index = ad.Data(
        "year",
        "biomass_survey",
        default=None,
        above=0,
        title="Biomass index",
        description="Indices without ages",
    )
    timing = ad.Data(
        "survey",
        default=lambda data: None if data.index is None else 0.5,
        lower=0,
        upper=1,
        missing=False,
        shorthand=True,
        description="When each survey is, as a fraction of the year",
    )
    biomass_timing = ad.Data(
        "biomass_survey",
        default=lambda data: None if data.biomass_index is None else 0.5,
        lower=0,
        upper=1,
        missing=False,
        shorthand=True,
        description="Likewise",
    )
    biomass_kind = ad.Data(
        "biomass_survey",
        default=lambda data: None if data.biomass_index is None else BIOMASS_KINDS[0],
        choices=BIOMASS_KINDS,
        shorthand=True,
        description="What each biomass index follows",
    )
    M = _by_year_and_age("Natural mortality", unit="per year")
    maturity = _by_year_and_age("The share that is mature", upper=1)
    stock_weight = _by_year_and_age("The mean weight in the stock")
    M_before_spawning = _by_year_and_age("The share of M that comes before spawning", default=0.0, upper=1)
    F_before_spawning = _by_year_and_age("The share of F that comes before spawning", default=0.0, upper=1)
    catch_weight = ad.Data(
        "year",
        "fleet",
        "age",
        default=lambda data: np.broadcast_to(data.stock_weight[:, None], data.catch.shape),
        lower=0,
        missing=False,
        description="The mean weight in the catch",
    )
    catch_unit = ad.Data(default=CATCH_UNITS, description="What tables and axes call a number times a weight")

    recruitment = ad.Data(
        default="random-walk", choices=("random-walk", "ricker", "beverton-holt"), description="Its process"
    )
    F_correlation = ad.Data(
        "fleet",
        default="ar1",
        choices=("independent", "equal", "ar1"),
        shorthand=True,
        description="Of the steps in log F, between ages",
    )
    obs_correlation = ad.Data(
        "series",
        default="independent",
        choices=("independent", "ar1", "unstructured"),
        shorthand=True,
        description="Of a series' errors, between ages",
    )
    last_age = ad.Data(
        "series",
        default=_last_ages,
        whole=True,
        missing=False,
        shorthand=True,
        description="The oldest age of each series",
    )
    plus_group = ad.Data(
        "series",
        default=lambda data: 1 * (data.last_age == data.labels("age")[-1]),
        choices=(0, 1),
        shorthand=True,
        description="Whether that includes all older fish; the first fleet's is the stock's",
    )
    Fbar_ages = ad.Data(
        2,
        default=_Fbar_ages,
        choices=lambda data: data.labels("age").tolist(),
        description="The first and last age of the mean F",
    )
    recent_years = ad.Data(
        default=5, whole=True, lower=1, description="Forecasts use the mean biology of so many years"
    )
    fished_to_the_end = ad.Data(
        default=lambda data: bool(np.isfinite(data.catch[-1]).any()),
        choices=(False, True),
        description="Whether the last year's fishing is over, so that forecasts begin after it",
    )

    F_key = _key(
        "Which ages share a state of F",
        lambda data: numbered(np.isfinite(data.catch).any(axis=0), True),
        "fleet",
        "age",
    )
    sd_F_key = _key(
        "Which share the SD of its steps", lambda data: numbered(data.F_key >= 0, False), "fleet", "age"
    )
    sd_N_key = _key(
        "Which share a process SD", lambda data: 1 * (data.labels("age") > data.labels("age")[0]), "age"
    )
    q_key = _key("Which share a catchability", _q_key, "series", "age")
    power_key = _key("Which share a power of abundance", -1, "series", "age")
    sd_obs_key = _key(
        "Which share an observation SD", lambda data: numbered(_seen(data), False), "series", "age"
    )
    rho_obs_key = _key("Which share a correlation with the age before", _rho_obs_key, "series", "age")
    scale_key = _key("Which catches share a factor of misreporting", -1, "year", "age")

    series = ad.Dimension(_series)
    F_state = ad.Dimension(lambda data: np.unique(data.F_key[data.F_key >= 0]))
    pair_of_ages = ad.Dimension(
        lambda data: np.arange(max((pairs.stop for *_, pairs in unstructured(data)), default=0))
    )

    def check(self) -> None:
        fisheries.consecutive(self, "year", "catch")
        fisheries.consecutive(self, "age", "catch")
        if self.index is None and self.biomass_index is None:
            raise ad.DataError(
                "Catches alone do not determine the stock. Give an `index` or a `biomass_index`."
            )
        if len(set(self.series)) < len(self.series):
            raise ad.DataError(
                f"Each fleet and survey needs a name of its own, but they are {', '.join(self.series)}."
            )
        observed = np.isfinite(_observed(self)).any(axis=0)
        fisheries.require(
            self, "F_key", (self.F_key >= 0) | ~observed[rows_of(self, "catch")], "that age has catches"
        )
        fisheries.require(
            self, "sd_F_key", (self.sd_F_key >= 0) | (self.F_key < 0), "that age has a state of F"
        )
        fisheries.require(self, "sd_N_key", self.sd_N_key >= 0, "every age needs a process SD")
        fisheries.require(self, "sd_obs_key", (self.sd_obs_key >= 0) | ~observed, "that age has observations")
        between = (self.obs_correlation == "ar1")[:, None]
        fisheries.require(
            self, "rho_obs_key", (self.rho_obs_key < 0) | between, 'its `obs_correlation` is not "ar1"'
        )
        fisheries.require(
            self, "Fbar_ages", self.Fbar_ages <= self.Fbar_ages[1], "the younger age comes first"
        )
        full = self.last_age == self.labels("age")[-1]
        fisheries.require(
            self, "plus_group", ~full | (self.plus_group == self.plus_group[0]), "the first fleet's is not"
        )
