"""The intrinsic rate of increase that a life history implies, and a prior for it. In NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.errors import DataError


class RatePrior(NamedTuple):
    log_mean: float
    log_sd: float
    discarded: float
    """The share of draws left out, for a steepness of 1 or more or a rate that is not positive."""


def leslie_rate(fecundity: ArrayLike, M: ArrayLike, steepness: ArrayLike) -> np.ndarray:
    """The log of the dominant eigenvalue of a Leslie matrix, for `fecundity` at ages 1, 2, ...

    The first row is `4 h / ((1 - h) SPR0) * fecundity` and the subdiagonal `exp(-M)`. `SPR0` is the sum of
    `fecundity * exp(-M * age)`, with a plus group. `M` and `steepness` may be arrays of draws.

    Args:
        fecundity: Mass times maturity, at ages 1, 2, ...
        M: Natural mortality, per year.
        steepness: That of Beverton and Holt's curve, h.

    >>> rates = leslie_rate([0, 1, 2, 3], M=0.4, steepness=[0.5, 0.8])
    >>> bool(0 < rates[0] < rates[1])
    True
    """
    fecundity = np.asarray(fecundity, float)
    M, h = np.asarray(M, float)[..., None], np.asarray(steepness, float)[..., None]
    if fecundity.ndim != 1 or not (np.isfinite(fecundity) & (fecundity >= 0)).all() or not fecundity.any():
        raise DataError("`fecundity` must be one number for each age from 1, none negative and not all 0.")
    if not (np.isfinite(M) & (M > 0)).all() or not ((h > 0) & (h < 1)).all():
        raise DataError("`M` must be positive, and `steepness` between 0 and 1.")
    ages = np.arange(1, len(fecundity) + 1)
    spawning = fecundity * np.exp(-M * ages)
    SPR0 = (spawning / np.where(ages == ages[-1], -np.expm1(-M), 1.0)).sum(-1, keepdims=True)
    offspring = 4 * h / ((1 - h) * SPR0) * spawning * np.exp(M)

    # The eigenvalue solves the Euler-Lotka equation, whose log is convex in r, so Newton cannot fail.
    r = np.zeros(offspring.shape[:-1])
    for _ in range(100):
        terms = offspring * np.exp(-r[..., None] * ages)
        step = np.log(terms.sum(-1)) * terms.sum(-1) / (terms * ages).sum(-1)
        r = r + step
        if (np.abs(step) < 1e-13).all():
            break
    return r


def leslie_prior(
    fecundity: ArrayLike,
    M: float,
    steepness: float,
    *,
    cv_M: float = 0.2,
    cv_steepness: float = 0.2,
    draws: int = 20_000,
    seed: int = 0,
) -> RatePrior:
    """A lognormal prior for r, from lognormal draws of `M` and `steepness` with these means and CVs.

    Args:
        fecundity: Mass times maturity, at ages 1, 2, ...
        M: Natural mortality, per year.
        steepness: That of Beverton and Holt's curve, h.
        cv_M, cv_steepness: Their CVs.
        draws, seed: How many draws, and their seed.

    >>> prior = leslie_prior([0, 1, 2, 3], M=0.4, steepness=0.6, draws=500)
    >>> r = ad.Parameter(0.3, lower=0, prior=ad.LogNormal(prior.log_mean, prior.log_sd))
    """
    leslie_rate(fecundity, M, steepness)
    rng = np.random.default_rng(seed)

    def draw(mean: float, cv: float) -> np.ndarray:
        variance = np.log1p(cv**2)
        return mean * rng.lognormal(-variance / 2, np.sqrt(variance), draws)

    mortality, h = draw(M, cv_M), draw(steepness, cv_steepness)
    rates = leslie_rate(fecundity, mortality[h < 1], h[h < 1])
    logs = np.log(rates[rates > 0])
    if len(logs) < max(draws / 2, 2):
        raise DataError(
            f"Only {len(logs)} of {draws} draws give a growing stock with a steepness below 1. "
            "Check `steepness` and the CVs."
        )
    return RatePrior(float(logs.mean()), float(logs.std(ddof=1)), 1 - len(logs) / draws)
