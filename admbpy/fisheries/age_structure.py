"""A stock by age, from 0 to a plus group, whose catches are taken in a pulse at mid-year."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.fisheries.projection import run_years
from admbpy.fisheries.recruitment import beverton_holt
from admbpy.model.array_types import Numbers

HIGHEST_HARVEST = 0.95
"""The largest share of an age class that is taken as asked. Beyond it the share levels off at 0.99."""
_HEADROOM = 0.04
_FEWEST_RECRUITS = 1e-14
"""As a share of the unfished number. It keeps a collapsed stock, and so its derivatives, clear of underflow."""


def limit_harvest(harvest: Array) -> Array:
    """The share of each age that is caught when the catches call for the share `harvest`.

    It is the same up to 0.95, and then levels off at 0.99.

    >>> limit_harvest(jnp.array([0.5, 3.0])).round(3).tolist()
    [0.5, 0.99]
    """
    # tanh joins with two continuous derivatives, which the Laplace approximation needs.
    beyond = HIGHEST_HARVEST + _HEADROOM * jnp.tanh((harvest - HIGHEST_HARVEST) / _HEADROOM)
    return lax.select(harvest > HIGHEST_HARVEST, beyond, harvest)


def excess_harvest(harvest: Array) -> Array:
    """For `self.penalty`: 0 if `limit_harvest` changes no share in `harvest`, and growing smoothly from there.

    >>> float(excess_harvest(jnp.array([0.5, 0.9])))
    0.0
    """
    return (jnp.log1p(jnp.maximum(harvest - HIGHEST_HARVEST, 0.0)) ** 3).sum()


def grow_older(numbers: Array) -> Array:
    """The `numbers` at age moved up by one age, with none at age 0. The oldest age is a plus group.

    >>> grow_older(jnp.array([100.0, 50, 20])).tolist()
    [0.0, 100.0, 70.0]
    """
    return lax.pad(numbers, 0.0, [(1, -1, 0)]) + numbers * (np.arange(len(numbers)) == len(numbers) - 1)


def add_recruits(numbers: Array, R0: Numbers, share: Numbers) -> Array:
    """The `numbers` at age, with that `share` of the unfished recruitment `R0` added at age 0.

    >>> add_recruits(jnp.array([0.0, 100, 70]), R0=400, share=0.5).round(6).tolist()
    [200.0, 100.0, 70.0]
    """
    return numbers + R0 * (share + _FEWEST_RECRUITS) * (np.arange(len(numbers)) == 0)


class Population(NamedTuple):
    """Numbers at the start of each year and of the year after, and what the fishery did to them.

    `AgeStructure.fish` makes one.

    >>> stock = AgeStructure(0.3, 0.7, np.array([0.0, 1, 2]), np.array([0.5, 1.5, 2.5]))
    >>> stock.fish(1000.0, stock.unfished(1000.0), np.ones((1, 3)), np.array([[80.0]])).taken.round(6).tolist()
    [80.0]
    """

    numbers: Array
    """Years + 1 by ages."""
    exploitable: Array
    """Mid-year biomass open to each fleet: years by fleets."""
    demanded: Array
    """The share of each age that the catches call for, which may exceed 1: years by ages."""
    taken: Array
    """The total catch of each year, which falls short if `demanded` exceeds `HIGHEST_HARVEST`."""

    def excess_harvest(self) -> Array:
        """0 if every catch can be taken, and growing smoothly from there: for `self.penalty`."""
        return excess_harvest(self.demanded)

    def overdraft(self) -> Array:
        """The name that `excess_harvest` had in version 0.1."""
        return self.excess_harvest()


class AgeStructure(NamedTuple):
    """A life history with Beverton-Holt recruitment to age 0.

    Args:
        M: Natural mortality, per year.
        steepness: Recruitment at 20% of the unfished spawning biomass, as a share of that unfished.
        spawning_weight, catch_weight: By age, from 0 to the plus group.

    >>> stock = AgeStructure(0.3, 0.7, np.array([0.0, 1, 2, 3]), np.array([0.5, 1.5, 2.5, 3]))
    >>> fished = stock.fish(1000.0, stock.unfished(1000.0), np.ones((1, 4)), catch=np.full((5, 1), 80.0))
    >>> fished.numbers.shape, float(fished.excess_harvest())
    ((6, 4), 0.0)
    """

    M: Numbers
    steepness: Numbers
    spawning_weight: Array
    """Weight at the start of the year times maturity, by age. It must be 0 at age 0."""
    catch_weight: Array
    """Weight at mid-year, by age."""

    def per_recruit(self, harvest: Numbers = 0.0) -> Array:
        """Equilibrium numbers for one recruit, when the share `harvest` of each age (last axis) is caught."""
        ages = np.arange(len(self.catch_weight))
        log_survival = jnp.log1p(-harvest * np.ones(len(ages))) - self.M
        # A product with a triangle of ones compiles much faster than a cumulative sum.
        surviving = jnp.exp(log_survival @ (ages[:, None] < ages).astype(float))
        return surviving / jnp.where(ages == ages[-1], -jnp.expm1(log_survival), 1.0)

    def unfished(self, Ksp: Numbers) -> Array:
        """Equilibrium numbers at age with spawning biomass `Ksp`."""
        numbers = self.per_recruit()
        return numbers / (numbers * self.spawning_weight).sum() * Ksp

    def fish(
        self,
        Ksp: Numbers,
        start: Array,
        selectivity: Array,
        catch: Array | np.ndarray,
        luck: Numbers | None = None,
    ) -> Population:
        """Take `catch` (years by fleets) with `selectivity` (fleets by ages) from the numbers `start`.

        The last argument, by year, multiplies the recruitment that follows each year's catch.
        """
        R0, mid_weight = self.unfished(Ksp)[0], self.catch_weight * jnp.exp(-self.M / 2)

        def step(N: Array, catch: Array, multiplier: Array) -> tuple[Array, Array]:
            u = limit_harvest((catch / (selectivity @ (N * mid_weight))) @ selectivity)
            older = grow_older(N * jnp.exp(-self.M) * (1 - u))
            recruits = beverton_holt(older @ self.spawning_weight / Ksp, self.steepness) * multiplier
            return add_recruits(older, R0, recruits), (N * u) @ mid_weight

        numbers, taken = run_years(step, start, catch, np.ones(len(catch)) if luck is None else luck)
        exploitable = numbers[:-1] @ (selectivity * mid_weight).T
        return Population(numbers, exploitable, jnp.divide(catch, exploitable) @ selectivity, taken)
