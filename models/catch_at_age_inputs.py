"""The dimensions that follow from the inputs of `CatchAtAge`, and the rules that span several of them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.fisheries import cohort_of, consecutive, require, require_schedules, require_with

_BIOMASS_NEEDS = {"spawning_biomass": "maturity", "biomass": "mass_start", "mid_year_biomass": "mass_mid"}
_ROUNDING = 0.0099
"""How far from 1 a year's printed proportions may sum."""


def with_every_year(data: dict[str, Any]) -> dict[str, Any]:
    """The inputs, with a blank row of `proportions` for each year that only `catch` has.

    Inputs are aligned with the longest, so where each of the two has gaps, one must be given every year.
    """
    shares, catch = data.get("proportions"), data.get("catch")
    if isinstance(shares, pd.DataFrame) and isinstance(catch, pd.Series) and shares.index.is_unique:
        years = shares.index.union(catch.index.unique(), sort=False)
        if len(shares) + len(catch) > len(years) > max(len(shares), len(catch)):
            return data | {"proportions": shares.reindex(years.sort_values())}
    return data


def zero_where_aged(data: Any) -> np.ndarray:
    """A bound of 0 that does not apply to years without proportions."""
    return np.where(np.isnan(data.proportions).all(axis=1), np.nan, 0.0)


def cohorts(data: Any) -> np.ndarray:
    """The year in which each cohort is of the youngest age."""
    years, ages = consecutive(data, "year", "proportions"), consecutive(data, "age", "proportions")
    return np.arange(years[0] - len(ages) + 1, years[-1] + 1)


def unseen_cohorts(data: Any) -> np.ndarray:
    """The cohorts that appear in no catch and no recruit index."""
    seen = data.cohort[cohort_of(*data.proportions.shape)[data.proportions > 0]]
    if data.recruit_index is not None:
        seen = np.append(seen, data.labels("recruit_year")[(data.recruit_index > 0).any(axis=1)])
    return data.cohort[~np.isin(data.cohort, seen)]


def coefficients(data: Any) -> Any:
    """The labels of `b`: for a hyperbola, the first year of each period."""
    if data.form == "logistic":
        return ["slope", "drift", "centre"]
    if data.form == "free":
        return data.labels("age")
    first = data.labels("year")[:1]
    return first if data.new_selectivity_in is None else np.union1d(first, data.new_selectivity_in)


def check(model: Any) -> None:
    """Raise a `DataError` if the inputs conflict, and warn of cohorts whose sizes must be assumed."""
    require_schedules(model, "mass_start", "mass_mid", "maturity")
    _check_catches(model)
    _check_indices(model)
    if model.new_selectivity_in is not None:
        if model.form != "hyperbolic":
            raise ad.DataError('`new_selectivity_in` applies only to `form="hyperbolic"`.')
        inside = np.isin(model.new_selectivity_in, model.labels("year"))
        require(model, "new_selectivity_in", inside, "it must be one of the years of the catch")
    if model.reference_age is not None:
        good = model.form == "free" and model.reference_age in model.labels("age")
        require(model, "reference_age", good, 'it must be one of the ages, and needs `form="free"`')
    if len(unseen := model.unseen_cohort):
        warnings.warn(
            f"No data show the cohorts that recruited in {', '.join(map(str, unseen))}. Their sizes "
            f"are taken as 0 before {model.labels('year')[0]}, then as the geometric mean recruitment.",
            ad.AdmbpyWarning,
            stacklevel=2,
        )


def _check_catches(model: Any) -> None:
    shares, catch, years = model.proportions, model.catch, model.labels("year")
    aged, sums = ~np.isnan(shares).all(axis=1), shares.sum(axis=1)
    require(model, "proportions", ~aged[:, None] | (shares >= 0), "only a whole year may be missing")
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
    require(model, "sample_size", ~aged | (model.sample_size > 0), "a year with ages needs one above 0")
    has_effort = model.effort is not None and model.effort > 0
    require(
        model, "catch", ~np.isnan(catch) | has_effort, "a year without effort needs a catch; use 0 for none"
    )
    if not (catch > 0).any():
        raise ad.DataError("No `catch` is above 0, so nothing sets the size of the stock.")


def _check_indices(model: Any) -> None:
    for name, sd in (
        ("effort", "effort_sd"),
        ("recruit_index", "recruit_sd"),
        ("biomass_index", "biomass_sd"),
    ):
        if (index := getattr(model, name)) is not None:
            require_with(model, name, sd)
            require(model, sd, getattr(model, sd) > 0, "each series needs an SD")
            if not (index > 0).any(axis=0).all():
                raise ad.DataError(f"`{name}` has a series with no observations. Remove it.")
    require_with(model, "biomass_index", _BIOMASS_NEEDS[model.index_of])
    if model.effort is not None:
        good = np.isnan(model.effort) | ((model.effort == 0) == (model.catch == 0))
        require(
            model, "effort", good, "it is 0 only and always with no catch. Leave a missing year blank (NaN)"
        )
    elif model.estimate_effort_sd:
        raise ad.DataError("`estimate_effort_sd` is set, but there is no `effort`.")
    if model.recruit_index is not None:
        years = model.labels("recruit_year")
        if len(outside := years[~np.isin(years, model.cohort)]):
            raise ad.DataError(
                f"`recruit_index` has the year {outside[0]}, but the cohorts in the catch recruited "
                f"from {model.cohort[0]} to {model.cohort[-1]}. Give a Series labelled by year."
            )
        if len(repeated := years[pd.Index(years).duplicated()]):
            raise ad.DataError(f"`recruit_index` has the year {repeated[0]} more than once.")
