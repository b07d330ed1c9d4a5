"""Stocks carried forward a year at a time under given catches."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from admbpy.model.distributions.base import Values


def run_years(
    step: Callable[..., tuple[Array, Array]], start: Values, *yearly: Values
) -> tuple[Array, Array]:
    """The states that repeating `step` leads to, and the catch that it takes in each year.

    `step(state, *inputs)` returns the state a year later and the catch taken. Its inputs are that year's row of
    each array in `yearly`. The states begin with `start`, so there is one more of them than there are years.

    >>> biomass, taken = run_years(lambda B, catch: take_catch(1.5 * B, catch), 100.0, np.array([50.0, 200]))
    >>> biomass.tolist(), taken.tolist()
    ([100.0, 100.0, 0.0], [50.0, 150.0])
    """

    def advance(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        state, taken = step(state, *inputs)
        return state, (state, taken)

    start = jnp.asarray(start, float)
    later, taken = lax.scan(advance, start, tuple(jnp.asarray(each, float) for each in yearly))[1]
    return jnp.concatenate([start[None], later]), taken


def take_catch(biomass: Values, catch: Values) -> tuple[Array, Array]:
    """The biomass that is left, and the catch that is taken. A catch beyond the biomass takes it all.

    >>> [float(each) for each in take_catch(30.0, 50.0)]
    [0.0, 30.0]
    """
    available = jnp.maximum(biomass, 0.0)
    taken = jnp.minimum(catch, available)
    return available - taken, taken


def project_biomass(
    start: Values, production: Callable[[Array], Values], catch: Values, multiplier: Values = 1.0
) -> tuple[Array, Array]:
    """`B[y+1] = (B[y] + production(B[y]) - catch[y]) * multiplier[y]`: the biomass, and the catch taken.

    The biomass begins with `start`, so it is one longer than `catch`. A catch beyond what is there takes
    it all, and the stock stays at 0.

    >>> project_biomass(100.0, lambda B: 0.2 * B, [20, 70])[0].tolist()
    [100.0, 100.0, 50.0]
    """

    def step(biomass: Array, catch: Array, multiplier: Array) -> tuple[Array, Array]:
        alive = biomass > 0
        left, taken = take_catch(alive * (biomass + production(jnp.where(alive, biomass, 1.0))), catch)
        return left * multiplier, taken

    catch = jnp.asarray(catch, float)
    return run_years(step, start, catch, jnp.broadcast_to(multiplier, catch.shape))
