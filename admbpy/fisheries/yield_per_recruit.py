"""Equilibrium yield from Deriso's stock-recruit curve and a schedule by age, and the f0.1 quota."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.fisheries.msy import maximum_yield
from admbpy.model.array_types import Numbers

_LIGHT_F, _HEAVIEST_F = 0.01, 20.0
"""For the most selected age. The search for Fmsy is even below the first, and geometric up to the second."""
_SMALL = 1e-3
"""Below this a series replaces a ratio that tends to 0/0; its error is then under 1e-15."""


class AgeSchedule(NamedTuple):
    """What a recruit meets: natural mortality, and four vectors by age. There is no plus group.

    Args:
        M: Natural mortality, per year.
        selectivity: The share of F that each age suffers.
        mass_start, mass_mid: The mass of a fish at the start of the year, and at mid-year.
        maturity: The share that is mature.

    >>> ones = np.ones(3)
    >>> schedule = AgeSchedule(M=0.5, selectivity=ones, mass_start=ones, mass_mid=ones, maturity=ones)
    >>> schedule._replace(M=0.3).M
    0.3
    """

    M: Numbers
    selectivity: Array | np.ndarray
    mass_start: Array | np.ndarray
    mass_mid: Array | np.ndarray
    maturity: Array | np.ndarray


class ReferencePoints(NamedTuple):
    MSY: Array
    Bmsy: Array
    """Spawning biomass, as is `K`."""
    Fmsy: Array
    K: Array


def log_deriso(spawners: Numbers, log_alpha: Numbers, beta: Numbers, shape: Numbers = 0.0) -> Array:
    """The log of `alpha y (1 - shape beta y)^(1/shape)`: Ricker's curve at 0, Beverton and Holt's at -1.

    Args:
        spawners: The spawning biomass, y.
        log_alpha: The log of the recruits per spawner in a small stock.
        beta: The strength of density dependence.
        shape: 0 for Ricker's curve, and -1 for Beverton and Holt's.

    >>> round(float(jnp.exp(log_deriso(100.0, np.log(4), 0.01, shape=-1.0))), 6)
    200.0
    """
    x = -shape * beta * spawners
    small = jnp.abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    ratio = jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), jnp.log1p(safe) / safe)
    return log_alpha + jnp.log(spawners) - beta * spawners * ratio


def per_recruit(F: Numbers, schedule: AgeSchedule) -> tuple[Array, Array]:
    """Spawning biomass and yield for each recruit of the youngest age, in the shape of `F`.

    Args:
        F: Fishing mortality: a number or an array.
        schedule: The biology and the selectivity.

    >>> ones = np.ones(3)
    >>> schedule = AgeSchedule(M=0.5, selectivity=ones, mass_start=ones, mass_mid=ones, maturity=ones)
    >>> [round(float(each), 3) for each in per_recruit(0.0, schedule)]
    [1.974, 0.0]
    """
    fishing = jnp.asarray(F)[..., None] * schedule.selectivity
    Z = fishing + schedule.M
    alive = jnp.exp(Z - jnp.cumsum(Z, axis=-1))
    caught = -fishing * jnp.expm1(-Z) / Z
    return alive @ (schedule.mass_start * schedule.maturity), (alive * caught) @ schedule.mass_mid


def reference_points(
    log_alpha: Numbers, beta: Numbers, shape: Numbers, schedule: AgeSchedule
) -> ReferencePoints:
    """The peak of the equilibrium yield curve, and the unfished spawning biomass.

    All are NaN if the stock cannot replace itself unfished, and all but `K` if the yield is still rising at
    a fishing mortality of 20. With `beta` 0 the biomasses and the yield are infinite.

    Args:
        log_alpha: The log of the recruits per spawner in a small stock.
        beta: The strength of density dependence.
        shape: 0 for Ricker's curve, and -1 for Beverton and Holt's.
        schedule: The biology and the selectivity.

    >>> ones = np.ones(3)
    >>> schedule = AgeSchedule(M=0.5, selectivity=ones, mass_start=ones, mass_mid=ones, maturity=ones)
    >>> points = reference_points(0.0, 0.01, -1.0, schedule)
    >>> round(float(points.K), 1), bool(points.Bmsy < points.K)
    (97.4, True)
    """

    # Biomass and yield are proportional to 1 / beta, which is therefore left out until the end.
    def equilibrium(intensity: Array) -> tuple[Array, Array, Array]:
        F = _LIGHT_F * jnp.expm1(intensity * np.log1p(_HEAVIEST_F / _LIGHT_F)) / jnp.max(schedule.selectivity)
        spawning, catch = per_recruit(F, schedule)
        surplus = log_alpha + jnp.log(spawning)
        x = -shape * surplus
        small = jnp.abs(x) < _SMALL
        safe = jnp.where(small, 1.0, x)
        spawners = surplus * jnp.where(
            small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))), jnp.expm1(safe) / safe
        )
        return spawners * catch / spawning, spawners, F

    K = equilibrium(jnp.zeros(()))[1]
    best, peaks = maximum_yield(equilibrium)
    viable = jnp.where(K > 0, 1.0, jnp.nan)
    found = jnp.where(peaks, viable, jnp.nan)
    return ReferencePoints(
        found * best.MSY / beta, found * best.Bmsy / beta, found * best.Fmsy, viable * K / beta
    )


def f01_quota(spawners: Numbers, MSY: Numbers, Bmsy: Numbers, K: Numbers) -> Numbers:
    """The catch from `spawners` under the f0.1 rule, for production proportional to `y (1 - y/K)^tau`.

    Args:
        spawners: The current spawning biomass, y.
        MSY, Bmsy, K: As `reference_points` gives them.

    >>> round(f01_quota(500.0, MSY=100.0, Bmsy=500.0, K=1000.0), 6)
    90.0
    """
    tau = K / Bmsy - 1
    target = K * (1 + tau / 10) / (1 + tau)
    return spawners * MSY / Bmsy * ((1 - target / K) / (1 - Bmsy / K)) ** tau
