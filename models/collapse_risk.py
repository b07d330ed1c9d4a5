"""The risk that a constant catch drives a stock down, under random recruitment. After Bergh (1986).

    R[y] = f(Y[y]) exp(Normal(0, process_sd^2));    Y[y] = sum(mass_start maturity N[y])

Each year F is what takes the catch. A run in which it cannot be taken carries on at `max_F`.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from admbpy import DataError
from admbpy.fisheries import AgeSchedule

_NEWTON_STEPS = 60


def collapse_risk(
    catches: float | Sequence[float],
    schedule: AgeSchedule,
    *,
    alpha: float,
    beta: float,
    process_sd: float,
    shape: float = 0.0,
    start: float = 0.5,
    threshold: float = 0.2,
    years: int = 20,
    runs: int = 5000,
    max_F: float = 10.0,
    seed: int = 0,
) -> pd.DataFrame:
    """One row for each constant catch, from the same random recruitments. No run is discarded.

    `alpha`, `beta` and `shape` are those of the median curve, as `StockRecruit` gives them. The stock begins
    with the unfished age structure at `start` times K, the unfished spawning biomass under the mean curve.

    `risk` is the share of runs that ever fall below `threshold` times K, and `risk_se` its Monte Carlo
    error. `short` is the share in which the catch could not always be taken, and `not_taken` the mean
    shortfall a year over all runs. `depletion` is the median final spawning biomass over K.
    """
    levels = np.atleast_1d(np.asarray(catches, float))
    positive = {"alpha": alpha, "beta": beta, "start": start, "threshold": threshold, "max_F": max_F}
    _check_numbers(positive | {"years": years, "runs": runs}, {"process_sd": process_sd, "-shape": -shape})
    if levels.ndim != 1 or not (np.isfinite(levels) & (levels >= 0)).all():
        raise DataError("`catches` must be a list of catches, each 0 or more.")
    M, selectivity, mass_start, mass_mid, maturity = _checked(schedule)
    fecundity, selectivity = mass_start * maturity, np.asarray(selectivity / selectivity.max())

    unfished = np.exp(-M * np.arange(len(fecundity)))
    surplus = np.log(alpha * (unfished @ fecundity)) + process_sd**2 / 2
    if surplus <= 0:
        raise DataError(
            f"With `alpha` {alpha:g} the stock cannot replace itself even unfished. Check its units."
        )
    K = (surplus if shape == 0 else np.expm1(-shape * surplus) / -shape) / beta
    shocks = np.exp(process_sd * np.random.default_rng(seed).standard_normal((years, runs)))

    rows = []
    for catch in levels:
        N = np.tile(unfished * start * K / (unfished @ fecundity), (runs, 1))
        spawners = lowest = N @ fecundity
        missed = np.zeros(runs)
        for shock in shocks:
            crowding = (
                np.exp(-beta * spawners) if shape == 0 else (1 - shape * beta * spawners) ** (1 / shape)
            )
            N[:, 0] = alpha * spawners * crowding * shock
            F, taken = _fishing_mortality(catch, N * mass_mid, float(M), selectivity, max_F)
            missed += np.where(max_F == F, catch - taken, 0.0)
            N[:, 1:] = (N * np.exp(-F[:, None] * selectivity - M))[:, :-1]
            spawners = N @ fecundity
            lowest = np.minimum(lowest, spawners)
        risk = np.mean(lowest < threshold * K)
        error = np.sqrt(risk * (1 - risk) / runs)
        rows.append([risk, error, np.mean(missed > 0), missed.mean() / years, np.median(spawners) / K])
    return pd.DataFrame(
        rows, pd.Index(levels, name="catch"), ["risk", "risk_se", "short", "not_taken", "depletion"]
    )


def _fishing_mortality(
    catch: float, mass: np.ndarray, M: float, selectivity: np.ndarray, max_F: float
) -> tuple[np.ndarray, np.ndarray]:
    """F for each run, and what it takes. Yield is concave in F, so Newton's steps from 0 never overshoot."""
    F, taken = np.zeros(len(mass)), np.zeros(len(mass))
    active = np.arange(len(mass))
    for _ in range(_NEWTON_STEPS):
        fishing = F[active, None] * selectivity
        Z = fishing + M
        dying = -np.expm1(-Z) / Z
        taken[active] = (mass[active] * fishing * dying).sum(axis=1)
        slope = (mass[active] * selectivity * (M * dying + fishing * np.exp(-Z)) / Z).sum(axis=1)
        going = (catch - taken[active] > 1e-10 * catch) & (F[active] < max_F)
        active, slope = active[going], slope[going]
        if not len(active):
            break
        with np.errstate(divide="ignore", over="ignore"):
            F[active] = np.minimum(F[active] + (catch - taken[active]) / slope, max_F)
    return F, taken


def _check_numbers(positive: dict[str, float], not_negative: dict[str, float]) -> None:
    for name, value in (positive | not_negative).items():
        if not (np.isfinite(value) and (value > 0 or (value == 0 and name in not_negative))):
            raise DataError(
                f"`{name}` is {value}, but it must be {'above 0' if name in positive else '0 or more'}."
            )


def _checked(schedule: AgeSchedule) -> AgeSchedule:
    _check_numbers({"M": schedule.M}, {})  # type: ignore[dict-item]
    vectors = {name: np.asarray(getattr(schedule, name), float) for name in AgeSchedule._fields[1:]}
    for name, values in vectors.items():
        if values.ndim != 1 or values.shape != vectors["selectivity"].shape:
            raise DataError(f"`{name}` needs one value for each age, as many as `selectivity` has.")
        if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
            raise DataError(f"`{name}` must be 0 or more at every age, and above 0 at some.")
    if vectors["mass_start"][0] * vectors["maturity"][0] > 0:
        raise DataError("The youngest age is mature, so recruits would be their own parents. Start at age 0.")
    return AgeSchedule(float(schedule.M), **vectors)
