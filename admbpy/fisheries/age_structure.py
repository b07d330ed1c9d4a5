"""A stock by age, from 0 to a plus group, whose catches are taken in a pulse at mid-year."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.fisheries.recruitment import beverton_holt

HIGHEST_HARVEST = 0.95
"""The largest share of an age class that is taken as asked. Beyond it the share levels off at 0.99."""
_HEADROOM = 0.04
# Keeps a collapsed stock, and so its derivatives, clear of underflow.
_FEWEST_RECRUITS = 1e-14


class Population(NamedTuple):
    """Numbers at the start of each year and of the year after, and what the fishery did to them."""

    numbers: Array
    """Years + 1 by ages."""
    exploitable: Array
    """Mid-year biomass open to each fleet: years by fleets."""
    demanded: Array
    """The share of each age that the catches call for, which may exceed 1: years by ages."""
    taken: Array
    """The total catch of each year, which falls short if `demanded` exceeds `HIGHEST_HARVEST`."""

    def overdraft(self) -> Array:
        """0 if every catch can be taken, and growing smoothly from there: for `self.penalty`."""
        return (jnp.log1p(jnp.maximum(self.demanded - HIGHEST_HARVEST, 0.0)) ** 3).sum()


class AgeStructure(NamedTuple):
    """A life history with Beverton-Holt recruitment to age 0."""

    M: Any
    steepness: Any
    spawning_weight: Array
    """Weight at the start of the year times maturity, by age. It must be 0 at age 0."""
    catch_weight: Array
    """Weight at mid-year, by age."""

    def per_recruit(self, harvest: Any = 0.0) -> Array:
        """Equilibrium numbers for one recruit, when the share `harvest` of each age (last axis) is caught."""
        ages = np.arange(len(self.catch_weight))
        log_survival = jnp.log1p(-harvest * np.ones(len(ages))) - self.M
        # A product with a triangle of ones compiles much faster than a cumulative sum.
        reaching = jnp.exp(log_survival @ (ages[:, None] < ages).astype(float))
        return reaching / jnp.where(ages == ages[-1], -jnp.expm1(log_survival), 1.0)

    def unfished(self, Ksp: Any) -> Array:
        """Equilibrium numbers at age with spawning biomass `Ksp`."""
        numbers = self.per_recruit()
        return Ksp * (numbers / (numbers * self.spawning_weight).sum())

    def fish(self, Ksp: Any, start: Array, selectivity: Array, catch: Any, luck: Any = None) -> Population:
        """Take `catch` (years by fleets) with `selectivity` (fleets by ages) from the numbers `start`.

        `luck`, by year, multiplies the recruitment that follows each year's catch.
        """
        ages = np.arange(len(start))
        R0, natural = self.unfished(1.0)[0], jnp.exp(-self.M)
        mid_weight = self.catch_weight * jnp.exp(-self.M / 2)
        open_weight = (selectivity * mid_weight).T

        # In units of Ksp the loop holds no parameter but its inputs, which shrinks all its derivatives.
        def step(numbers: Array, year: tuple[Array, Array | None]) -> tuple[Array, Array]:
            harvest = (year[0] / (numbers @ open_weight)) @ selectivity
            survivors = numbers * natural * (1 - _capped(harvest))
            older = lax.pad(survivors, 0.0, [(1, -1, 0)]) + survivors * (ages == ages[-1])
            recruits = beverton_holt(older @ self.spawning_weight, self.steepness) + _FEWEST_RECRUITS
            numbers = older + R0 * (ages == 0) * (recruits if year[1] is None else recruits * year[1])
            return numbers, numbers

        numbers = jnp.concatenate([start[None], Ksp * lax.scan(step, start / Ksp, (catch / Ksp, luck))[1]])
        exploitable = numbers[:-1] @ open_weight
        demanded = (catch / exploitable) @ selectivity
        return Population(numbers, exploitable, demanded, (numbers[:-1] * _capped(demanded)) @ mid_weight)


def _capped(harvest: Array) -> Array:
    # tanh joins with two continuous derivatives, which the Laplace approximation needs.
    beyond = HIGHEST_HARVEST + _HEADROOM * jnp.tanh((harvest - HIGHEST_HARVEST) / _HEADROOM)
    return lax.select(harvest > HIGHEST_HARVEST, beyond, harvest)
