"""The inputs of `CatchAtAge`: their shorthand, the dimensions that follow from them, and checks."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries.catch_at_age import cohort_of
from admbpy.models.age_structured import AgeStructuredModel, consecutive

_BIOMASS_NEEDS = {"spawning_biomass": "maturity", "biomass": "mass_start", "mid_year_biomass": "mass_mid"}


def _cohorts(data: Any) -> np.ndarray:
    """The years in which they are of the youngest age."""
    years, ages = consecutive(data, "year", "proportions"), consecutive(data, "age", "proportions")
    return np.arange(years[0] - len(ages) + 1, years[-1] + 1)


def _unseen_cohorts(data: Any) -> np.ndarray:
    cohorts = data.labels("cohort")
    seen = cohorts[cohort_of(*data.proportions.shape)[data.proportions > 0]]
    if data.recruit_index is not None:
        seen = np.append(seen, data.labels("recruit_year")[(data.recruit_index > 0).any(axis=1)])
    return cohorts[~np.isin(cohorts, seen)]


def _coefficients(data: Any) -> Any:
    """The labels of `b`: for a hyperbola, the first year of each period."""
    if data.form == "logistic":
        return ["slope", "drift", "centre"]
    if data.form == "free":
        return data.labels("age")
    first = data.labels("year")[:1]
    return first if data.new_selectivity_in is None else np.union1d(first, data.new_selectivity_in)


class CatchAtAgeData(AgeStructuredModel):
    """NaN marks a gap. A lone index may be one column, and an input by year or series may be one value."""

    proportions = ad.Data("year", "age")
    sample_size = ad.Data("year")
    """The effective number of fish aged."""
    catch = ad.Data("year")
    """In mass if `mass_mid` is given, and otherwise in numbers. 0 closes the fishery for that year."""
    catch_sd = ad.Data(default=0.05)
    M = ad.Data()
    mass_mid = ad.Data("age", default=None)
    mass_start = ad.Data("age", default=None)
    maturity = ad.Data("age", default=None)

    effort = ad.Data("year", default=None)
    effort_sd = ad.Data(default=None)
    recruit_index = ad.Data("recruit_year", "recruit_series", default=None)
    recruit_sd = ad.Data("recruit_series", default=None)
    recruit_q = ad.Data("recruit_series", default=None)
    biomass_index = ad.Data("year", "biomass_series", default=None)
    biomass_sd = ad.Data("biomass_series", default=None)
    biomass_q = ad.Data("biomass_series", default=None)
    """1 for an absolute survey; NaN, or left out, to estimate it. Likewise `recruit_q`."""
    index_of = ad.Data(default="spawning_biomass")

    form = ad.Data(default="hyperbolic")
    """Of selectivity: "hyperbolic", "logistic" or "free"."""
    new_selectivity_in = ad.Data("change", default=None)
    reference_age = ad.Data(default=None)
    """Where free selectivity is 1; by default at the commonest age."""
    zeros = ad.Data(default="keep")
    estimate_M = ad.Data(default=False)
    estimate_effort_sd = ad.Data(default=False)

    cohort = ad.Dimension(_cohorts)
    unseen_cohort = ad.Dimension(_unseen_cohorts)
    closed_year = ad.Dimension(lambda data: data.labels("year")[data.catch == 0])
    coefficient = ad.Dimension(_coefficients)

    def __init__(self, /, **data: Any) -> None:
        super().__init__(**_in_full(data, {}))

    def replace(self, /, **data: Any) -> Self:
        """The same model with some of its data replaced."""
        tables = {
            name: pd.DataFrame(value, *map(self.labels, getattr(type(self), name).dims))
            for name in ("proportions", "recruit_index", "biomass_index")
            if (value := getattr(self, name)) is not None
        }
        if (
            len(sizes := np.unique(self.sample_size[~np.isnan(self.sample_size)])) == 1
            and "proportions" in data
        ):
            data.setdefault("sample_size", sizes[0])  # One value for all years goes with any new years too.
        return super().replace(**_in_full(data, tables))

    def check(self) -> None:
        self.require_choice("form", "hyperbolic", "logistic", "free")
        self.require_choice("zeros", "keep", "drop")
        self.require_choice("index_of", *_BIOMASS_NEEDS)
        self.require_choice("estimate_M", False, True)
        self.require_choice("estimate_effort_sd", False, True)
        self.require_positive("M", "catch_sd", "effort_sd", "recruit_sd", "biomass_sd")
        self.check_schedules()
        self._check_catches()
        self._check_indices()
        if self.new_selectivity_in is not None:
            if self.form != "hyperbolic":
                raise ad.DataError('`new_selectivity_in` applies only to `form="hyperbolic"`.')
            inside = np.isin(self.new_selectivity_in, self.labels("year"))
            self.require("new_selectivity_in", inside, "it must be one of the years of the catch")
        if self.reference_age is not None:
            good = self.form == "free" and self.reference_age in self.labels("age")
            self.require("reference_age", good, 'it must be one of the ages, and needs `form="free"`')
        if len(unseen := self.unseen_cohort):
            warnings.warn(
                f"No data show the cohorts that recruited in {', '.join(map(str, unseen))}. Their sizes "
                f"are taken as 0 before {self.labels('year')[0]}, then as the geometric mean recruitment.",
                ad.AdmbpyWarning,
                stacklevel=2,
            )

    def _check_catches(self) -> None:
        shares, catch, years = self.proportions, self.catch, self.labels("year")
        aged = ~np.isnan(shares).all(axis=1)
        rule = "a proportion must be 0 or more. Only a whole year may be missing"
        self.require("proportions", ~aged[:, None] | (shares >= 0), rule)
        self.require(
            "catch", np.isnan(catch) | (np.isfinite(catch) & (catch >= 0)), "a catch must be 0 or more"
        )
        for year in years[aged & (catch == 0)]:
            raise ad.DataError(f"The `catch` of {year} is 0, but that year has `proportions`. Make them NaN.")
        for row in np.flatnonzero(aged & (np.abs(shares.sum(axis=1) - 1) > 0.0099)):
            raise ad.DataError(
                f"The `proportions` of {years[row]} sum to {shares[row].sum():g}, not 1. Divide numbers "
                "by their total, and give a year without ages as NaN."
            )
        if aged.sum() < 3:
            raise ad.DataError(f"`proportions` has {aged.sum()} years with ages, but the model needs 3.")
        size = self.sample_size
        self.require(
            "sample_size", ~aged | (np.isfinite(size) & (size > 0)), "a year with ages needs one above 0"
        )
        has_effort = self.effort is not None and self.effort > 0
        self.require(
            "catch", ~np.isnan(catch) | has_effort, "a year without effort needs a catch; use 0 for none"
        )
        if not (catch > 0).any():
            raise ad.DataError("No `catch` is above 0, so nothing sets the size of the stock.")

    def _check_indices(self) -> None:
        if self.effort is None and self.estimate_effort_sd:
            raise ad.DataError("`estimate_effort_sd` is set, but there is no `effort`.")
        for name, kind in (("effort", "effort"), ("recruit_index", "recruit"), ("biomass_index", "biomass")):
            if (index := getattr(self, name)) is None:
                continue
            self.needs(name, f"{kind}_sd")
            good, rule = np.isfinite(index) & (index > 0), "an index must be positive"
            if name == "effort":
                good, rule = (
                    np.where(self.catch == 0, index == 0, good),
                    "it is 0 only and always with no catch",
                )
            elif (q := getattr(self, f"{kind}_q")) is not None:
                self.require(f"{kind}_q", np.isnan(q) | (np.isfinite(q) & (q > 0)), "it must be positive")
            self.require(name, np.isnan(index) | good, f"{rule}. Leave a missing year blank (NaN)")
            if not (index > 0).any(axis=0).all():
                raise ad.DataError(f"`{name}` has a series with no observations. Remove it.")
        if self.biomass_index is not None:
            self.needs("biomass_index", _BIOMASS_NEEDS[self.index_of])
        if self.recruit_index is not None:
            given = self.labels("recruit_year")
            for year in given[~np.isin(given, self.cohort)]:
                raise ad.DataError(
                    f"`recruit_index` has the year {year}, but the cohorts in the catch recruited "
                    f"from {self.cohort[0]} to {self.cohort[-1]}. Give a Series labelled by year."
                )
            for year in given[pd.Index(given).duplicated()]:
                raise ad.DataError(f"`recruit_index` has the year {year} more than once.")


def _in_full(data: Mapping[str, Any], old: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """The inputs in their declared shapes. `old` holds the tables that they join or replace."""
    data = dict(data)
    table: Any
    shares, catch = data.get("proportions"), data.get("catch")
    if isinstance(shares, pd.DataFrame) and isinstance(catch, pd.Series) and shares.index.is_unique:
        # Inputs are aligned with the longest, so where each of these has gaps, one must be given every year.
        years = shares.index.union(catch.index.unique(), sort=False)
        if len(shares) + len(catch) > len(years) > max(len(shares), len(catch)):
            data["proportions"] = shares.reindex(years.sort_values())
    for name in ("recruit_index", "biomass_index"):
        if (index := data.get(name)) is not None and np.ndim(index) == 1:
            label = old[name].columns[0] if name in old else getattr(index, "name", None) or name
            data[name] = index.to_frame(label) if isinstance(index, pd.Series) else np.asarray(index)[:, None]
    spread = {"sample_size": ("proportions", 0)} | {
        f"{kind}_{what}": (f"{kind}_index", 1) for kind in ("recruit", "biomass") for what in ("sd", "q")
    }
    for name, (other, axis) in spread.items():
        value, table = data.get(name), data.get(other, old.get(other))
        if isinstance(value, Mapping):
            named = pd.DataFrame(table).axes[axis] if np.ndim(table) == 2 else ()
            data[name] = pd.Series(dict.fromkeys(named, np.nan) | dict(value))
        elif value is not None and np.ndim(value) == 0 and np.ndim(table) == 2:
            values = np.full(np.shape(table)[axis], value, None if isinstance(value, str) else float)
            data[name] = pd.Series(values, table.axes[axis]) if isinstance(table, pd.DataFrame) else values
    if data.get("new_selectivity_in") is not None:
        data["new_selectivity_in"] = np.atleast_1d(data["new_selectivity_in"])
    return data
