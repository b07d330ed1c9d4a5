"""Smooth guards for use in a procedure."""

from typing import Any

import jax
import jax.numpy as jnp

from admbpy.model import run


def posfun(x: Any, floor: Any) -> tuple[jax.Array, jax.Array]:
    """ADMB's smooth floor: `(value, penalty)`, each of the shape of `x`.

    At or above `floor` the value is `x` and the penalty 0. Below, the value is `floor / (2 - x / floor)`,
    which stays positive, and the penalty is `0.01 * (x - floor) ** 2`. Pass the penalty, with a large
    weight, to `self.penalty`, so that a fit that depends on the floor says so.
    """
    if (active := run.current.get()) is not None:
        active.used_posfun = True
    x = jnp.asarray(x, float)
    below = x < floor
    shortfall = jnp.where(below, floor - x, 0.0)
    return jnp.where(below, floor / (1 + shortfall / floor), x), 0.01 * shortfall**2
