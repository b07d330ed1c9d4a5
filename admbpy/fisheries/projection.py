"""Stocks carried forward under given catches."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def project_biomass(
    start: Any, production: Callable[[Array], Any], catch: Any, multiplier: Any = 1.0
) -> tuple[Array, Array]:
    """`B[y+1] = (B[y] + production(B[y]) - catch[y]) * multiplier[y]`: the biomass, and the catch taken.

    The biomass begins with `start`, so it is one longer than `catch`. A catch beyond what is there takes
    it all, and the stock stays at 0.
    """

    def step(biomass: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        alive = biomass > 0
        grown = biomass + production(jnp.where(alive, biomass, 1.0))
        available = jnp.where(alive, jnp.maximum(grown, 0.0), 0.0)
        taken = jnp.minimum(now[0], available)
        left = (available - taken) * now[1]
        return left, (left, taken)

    start, catch = jnp.asarray(start, float), jnp.asarray(catch, float)
    path, taken = lax.scan(step, start, (catch, jnp.broadcast_to(multiplier, catch.shape)))[1]
    return jnp.concatenate([start[None], path]), taken
