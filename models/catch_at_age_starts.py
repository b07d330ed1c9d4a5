"""Starting values, bounds and phases for `CatchAtAge`, from the data alone and in any units."""

import numpy as np

import admbpy as ad
from admbpy.fisheries import cohort_of


def b(data: ad.DataView) -> np.ndarray:
    """The coefficients of a moderate selectivity in the chosen form."""
    j = data.labels("age") + 1.0
    if data.form == "logistic":
        return np.array([1.0, 0.0, j[np.argmax(np.nanmean(data.proportions, axis=0))]])
    if data.form == "free":
        return _selectivity(data)
    return np.full(len(data.labels("coefficient")), 3.0)


def lowest_b(data: ad.DataView) -> list[float] | float:
    """The lower bounds of `b`. Only a logistic's drift and centre may be negative."""
    return [0.0, -np.inf, -np.inf] if data.form == "logistic" else 0.0


def highest_b(data: ad.DataView) -> float:
    """The upper bound of `b`. At a million, a hyperbola is a straight line."""
    return 1e6 if data.form == "hyperbolic" else np.inf


def phase_of_b(data: ad.DataView) -> np.ndarray | int:
    """A logistic waits until cohorts and F fit the catches; freed at once, it can run off to a plateau."""
    if data.form == "free":
        return np.where(_is_reference(data), -1, 1)
    return 2 if data.form == "logistic" else 1


def log_F(data: ad.DataView) -> np.ndarray:
    """The log of a moderate F for each year."""
    return np.log(_cohort_analysis(data)[1])


def phase_of_log_F(data: ad.DataView) -> np.ndarray:
    """Phases that estimate the F of every year in which the fishery was open."""
    return np.where(data.catch == 0, -1, 1)


def first_N(data: ad.DataView) -> np.ndarray:
    """The size of each cohort that gives its catches under that F."""
    return _cohort_analysis(data)[0]


def phase_of_first_N(data: ad.DataView) -> np.ndarray:
    """Phases that estimate every cohort that the data show."""
    return np.where(np.isin(data.cohort, data.unseen_cohort), -1, 1)


def _selectivity(data: ad.DataView) -> np.ndarray:
    j = data.labels("age") + 1.0
    if data.form == "logistic":
        return 1 / (1 + np.exp(b(data)[2] - j))
    hyperbola = j / (3 + j)
    return hyperbola / (hyperbola[_is_reference(data)] if data.form == "free" else hyperbola[-1])


def _is_reference(data: ad.DataView) -> np.ndarray:
    """Where free selectivity is 1. At a rare age, a sample without any would make all the others infinite."""
    ages = data.labels("age")
    commonest = ages[np.argmax(np.nanmean(data.proportions, axis=0))]
    return ages == (commonest if data.reference_age is None else data.reference_age)


def _cohort_analysis(data: ad.DataView) -> tuple[np.ndarray, np.ndarray]:
    """Cohorts that yield their own catches under a moderate F, which follows effort where there is any."""
    F = np.full(len(data.catch), max(float(data.M), 0.3))
    if data.effort is not None:
        known = data.effort > 0
        F[known] *= np.clip(data.effort[known] / np.median(data.effort[known]), 0.1, 3.0)
    fishing = np.outer(F * (data.catch != 0), _selectivity(data))
    Z = fishing + data.M
    alive = np.ones_like(Z)
    for year in range(1, len(Z)):
        alive[year, 1:] = alive[year - 1, :-1] * np.exp(-Z[year - 1, :-1])
    yields = alive * fishing * -np.expm1(-Z) / Z

    typical = np.nanmean(data.proportions, axis=0)
    shares = np.where(np.isnan(data.proportions), typical, data.proportions) + 1e-4
    catch = np.where(np.isnan(data.catch), np.nanmean(data.catch), data.catch)
    mass = 1.0 if data.mass_mid is None else data.mass_mid
    caught = shares * (catch / (shares * mass).sum(axis=1))[:, None]
    cohorts = cohort_of(*Z.shape).ravel()
    taken, rate = np.bincount(cohorts, caught.ravel()), np.bincount(cohorts, yields.ravel())
    fished = rate > 0
    sizes = taken / np.where(fished, rate, 1.0)
    return np.where(fished, sizes, np.median(sizes[fished])), F
