"""The inputs of `CatchAtAge`, the dimensions that follow from them, and the rules that span several of them."""

import warnings
from typing import Self

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries import cohort_of, consecutive, require, require_schedules, require_with
from admbpy.models.stock import CATCH_UNITS

_BIOMASS_NEEDS = {"spawning_biomass": "maturity", "biomass": "mass_start", "mid_year_biomass": "mass_mid"}
_ROUNDING = 0.0099
"""How far from 1 a year's printed proportions may sum."""


def _with_every_year(data: dict[str, object]) -> dict[str, object]:
    """The inputs, with a blank row of `proportions` for each year that only `catch` has.

    Inputs are aligned with the longest, so where each of the two has gaps, one must be given every year.
    """
    shares, catch = data.get("proportions"), data.get("catch")
    if isinstance(shares, pd.DataFrame) and isinstance(catch, pd.Series) and shares.index.is_unique:
        years = shares.index.union(catch.index.unique(), sort=False)
        if len(shares) + len(catch) > len(years) > max(len(shares), len(catch)):
            return data | {"proportions": shares.reindex(years.sort_values())}
    return data


def _zero_where_aged(data: ad.DataView) -> np.ndarray:
    """A bound of 0 that does not apply to years without proportions."""
    return np.where(np.isnan(data.proportions).all(axis=1), np.nan, 0.0)


def _cohorts(data: ad.DataView) -> np.ndarray:
    """The year in which each cohort is of the youngest age."""
    years, ages = consecutive(data, "year", "proportions"), consecutive(data, "age", "proportions")
    return np.arange(years[0] - len(ages) + 1, years[-1] + 1)


def _unseen_cohorts(data: ad.DataView) -> np.ndarray:
    """The cohorts that appear in no catch and no recruit index."""
    seen = data.cohort[cohort_of(*data.proportions.shape)[data.proportions > 0]]
    if data.recruit_index is not None:
        seen = np.append(seen, data.labels("recruit_year")[(data.recruit_index > 0).any(axis=1)])
    return data.cohort[~np.isin(data.cohort, seen)]


def _coefficients(data: ad.DataView) -> np.ndarray | list[str]:
    """The labels of `b`: for a hyperbola, the first year of each period."""
    if data.form == "logistic":
        return ["slope", "drift", "centre"]
    if data.form == "free":
        return data.labels("age")
    first = data.labels("year")[:1]
    return first if data.new_selectivity_in is None else np.union1d(first, data.new_selectivity_in)


def _positive(description: str, *dims: str, missing: bool | None = None) -> ad.Data:
    return ad.Data(*dims, default=None, above=0, missing=missing, shorthand=True, description=description)


def _by_age(description: str, upper: float | None = None) -> ad.Data:
    return ad.Data("age", default=None, lower=0, upper=upper, missing=False, description=description)


def _option(description: str, default: str | bool, *others: str | bool) -> ad.Data:
    return ad.Data(default=default, choices=(default, *others), description=description)


class CatchAtAgeData(ad.Model):
    """What `CatchAtAge` takes. NaN marks a gap."""

    proportions = ad.Data("year", "age", lower=0, description="The share of each age in a year's catch")
    sample_size = ad.Data(
        "year", above=_zero_where_aged, shorthand=True, description="The effective number of fish aged"
    )
    catch = ad.Data(
        "year",
        lower=0,
        unit=CATCH_UNITS,
        description="Mass if `mass_mid` is given, or else numbers; 0 if the fishery was closed",
    )
    catch_sd = ad.Data(default=0.05, above=0, description="The SD of the log of the catch")
    catch_unit = ad.Data(default=CATCH_UNITS, description="What tables and axes call the unit of the catch")
    M = ad.Data(above=0, unit="per year", description="Natural mortality")
    mass_mid = _by_age("The mass of a fish at mid-year")
    mass_start = _by_age("The mass of a fish at the start of the year")
    maturity = _by_age("The share that is mature", upper=1)

    effort = ad.Data("year", default=None, lower=0, description="Fishing effort, in any unit")
    effort_sd = _positive("The SD of the log of effort")
    recruit_index = _positive("Indices of the youngest age", "recruit_year", "recruit_series")
    recruit_sd = _positive("The SD of the log of each recruit index", "recruit_series", missing=False)
    recruit_q = _positive("Its catchability, if known: 1 for an absolute survey", "recruit_series")
    biomass_index = _positive("Indices of biomass", "year", "biomass_series")
    biomass_sd = _positive("The SD of the log of each biomass index", "biomass_series", missing=False)
    biomass_q = _positive("Its catchability, if known: 1 for an absolute survey", "biomass_series")
    index_of = _option("What `biomass_index` follows", "spawning_biomass", "biomass", "mid_year_biomass")

    form = _option("The form of selectivity", "hyperbolic", "logistic", "free")
    new_selectivity_in = ad.Data(
        "change", default=None, shorthand=True, description="Years in which a new hyperbola begins"
    )
    reference_age = ad.Data(
        default=None, description="Where free selectivity is 1, if not at the commonest age"
    )
    zeros = _option("Whether a proportion of 0 is an observation", "keep", "drop")
    estimate_M = _option("Whether to estimate natural mortality, starting from `M`", False, True)
    estimate_effort_sd = _option(
        "Whether to estimate the SD of effort, starting from `effort_sd`", False, True
    )

    cohort = ad.Dimension(_cohorts)
    unseen_cohort = ad.Dimension(_unseen_cohorts)
    closed_year = ad.Dimension(lambda data: data.labels("year")[data.catch == 0])
    coefficient = ad.Dimension(_coefficients)

    def __init__(self, /, **data: object) -> None:
        super().__init__(**_with_every_year(data))

    def replace(self, /, **data: object) -> Self:
        """The same model with some of its data replaced. One sample size for all years serves new years too."""
        if (
            "proportions" in data
            and len(sizes := np.unique(self.sample_size[~np.isnan(self.sample_size)])) == 1
        ):
            data.setdefault("sample_size", sizes[0])
        return super().replace(**_with_every_year(data))

    def check(self) -> None:
        """Raise a `DataError` if the inputs conflict, and warn of cohorts whose sizes must be assumed."""
        require_schedules(self, "mass_start", "mass_mid", "maturity")
        self._check_catches()
        self._check_indices()
        if self.new_selectivity_in is not None:
            if self.form != "hyperbolic":
                raise ad.DataError('`new_selectivity_in` applies only to `form="hyperbolic"`.')
            inside = np.isin(self.new_selectivity_in, self.labels("year"))
            require(self, "new_selectivity_in", inside, "it must be one of the years of the catch")
        if self.reference_age is not None:
            good = self.form == "free" and self.reference_age in self.labels("age")
            require(self, "reference_age", good, 'it must be one of the ages, and needs `form="free"`')
        if len(unseen := self.unseen_cohort):
            warnings.warn(
                f"No data show the cohorts that recruited in {', '.join(map(str, unseen))}. Their sizes "
                f"are taken as 0 before {self.labels('year')[0]}, then as the geometric mean recruitment.",
                ad.AdmbpyWarning,
                stacklevel=2,
            )

    def _check_catches(self) -> None:
        shares, catch, years = self.proportions, self.catch, self.labels("year")
        aged, sums = ~np.isnan(shares).all(axis=1), shares.sum(axis=1)
        require(self, "proportions", ~aged[:, None] | (shares >= 0), "only a whole year may be missing")
        if len(closed := years[aged & (catch == 0)]):
            raise ad.DataError(
                f"The `catch` of {closed[0]} is 0, but that year has `proportions`. Make them NaN."
            )
        if len(rows := np.flatnonzero(aged & (np.abs(sums - 1) > _ROUNDING))):
            raise ad.DataError(
                f"The `proportions` of {years[rows[0]]} sum to {sums[rows[0]]:g}, not 1. Divide numbers "
                "by their total, and give a year without ages as NaN."
            )
        if aged.sum() < 3:
            raise ad.DataError(f"`proportions` has {aged.sum()} years with ages, but the model needs 3.")
        require(self, "sample_size", ~aged | (self.sample_size > 0), "a year with ages needs one above 0")
        has_effort = self.effort is not None and self.effort > 0
        require(
            self,
            "catch",
            ~np.isnan(catch) | has_effort,
            "a year without effort needs a catch; use 0 for none",
        )
        if not (catch > 0).any():
            raise ad.DataError("No `catch` is above 0, so nothing sets the size of the stock.")

    def _check_indices(self) -> None:
        for name, sd in (
            ("effort", "effort_sd"),
            ("recruit_index", "recruit_sd"),
            ("biomass_index", "biomass_sd"),
        ):
            if (index := getattr(self, name)) is not None:
                require_with(self, name, sd)
                if not (index > 0).any(axis=0).all():
                    raise ad.DataError(f"`{name}` has a series with no observations. Remove it.")
        require_with(self, "biomass_index", _BIOMASS_NEEDS[self.index_of])
        if self.effort is not None:
            good = np.isnan(self.effort) | ((self.effort == 0) == (self.catch == 0))
            require(
                self,
                "effort",
                good,
                "it is 0 only and always with no catch. Leave a missing year blank (NaN)",
            )
        elif self.estimate_effort_sd:
            raise ad.DataError("`estimate_effort_sd` is set, but there is no `effort`.")
        if self.recruit_index is not None:
            years = self.labels("recruit_year")
            if len(outside := years[~np.isin(years, self.cohort)]):
                raise ad.DataError(
                    f"`recruit_index` has the year {outside[0]}, but the cohorts in the catch recruited "
                    f"from {self.cohort[0]} to {self.cohort[-1]}. Give a Series labelled by year."
                )
            if len(repeated := years[pd.Index(years).duplicated()]):
                raise ad.DataError(f"`recruit_index` has the year {repeated[0]} more than once.")
