"""The mode of the random effects: a damped Newton iteration with one copy of the model in its loop."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from admbpy.laplace.curvature import Inner

Array = jax.Array

RUNNING, FOUND, FAILED = range(3)

_TOLERANCE = 1e-14
"""On g' inv(G) g, the squared distance to the mode in standard deviations."""
_NEAR = 1e-8
"""Within this, a Newton step that fails to shrink the distance shows that rounding has the last word."""
_MOST_STEPS = 300
_MOST_NUDGES = 2


class Mode(NamedTuple):
    u: Array
    value: Array
    gradient: Array
    factor: Any
    """Of G at `u`, undamped, once the mode is found."""
    decrement: Array
    direction: Array
    length: Array
    damping: Array
    steps: Array
    nudges: Array
    status: Array


def find_mode(inner: Inner, x: Array, u: Array) -> Mode:
    at = inner.given(x)

    def step(old: Mode) -> Mode:
        trial = old.u + old.length * old.direction
        value, gradient, entries = at(trial)
        # Levenberg's damping, in proportion to the diagonal so that it is free of units.
        ridge = old.damping * jnp.where(entries == 0, 1.0, jnp.abs(entries))
        factor = inner.factor(jnp.where(inner.on_diagonal, entries + ridge, entries))
        direction = -inner.solve(factor, gradient)
        decrement = -jnp.sum(gradient * direction)

        finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(gradient))
        enough = value <= old.value - 1e-4 * old.length * old.decrement + 1e-12 * jnp.abs(old.value)
        accept = finite & (enough | (old.length == 0) | (old.decrement <= _NEAR))
        definite = jnp.isfinite(factor.logdet) & jnp.isfinite(decrement)
        stuck = (
            (old.length == 1) & (decrement <= _NEAR) & (decrement >= old.decrement / 4) & (old.decrement > 0)
        )
        level = accept & definite & ((decrement <= _TOLERANCE) | stuck)

        # Level only under damping is a saddle, as at a symmetric start: try to roll off it.
        saddle = level & (old.damping > 0) & (old.length == 0)
        nudge = 0.1 * inner.masked(jnp.cos(jnp.arange(len(u)) ** 2.0)) * (1 + jnp.abs(trial))
        eased = jnp.where((old.damping > 1e-3) & ~level, old.damping / 4, 0.0)
        damping = jnp.where(
            accept, jnp.where(definite, eased, jnp.maximum(8 * old.damping, 1e-2)), old.damping
        )
        length = jnp.where(accept, jnp.where(definite, 1.0, 0.0), old.length * jnp.where(finite, 0.4, 0.1))

        hopeless = (~finite & (old.length == 0)) | (damping > 1e12) | (~accept & (length < 1e-30))
        status = jnp.where(
            hopeless | (old.steps >= _MOST_STEPS) | (old.nudges > _MOST_NUDGES), FAILED, RUNNING
        )
        status = jnp.where(level & (old.damping == 0), FOUND, status)
        direction = jnp.where(saddle, nudge, jnp.where(definite, direction, 0.0))
        new = (trial, value, gradient, jnp.where(definite & ~saddle, decrement, 0.0), direction)
        kept = (old.u, old.value, old.gradient, old.decrement, old.direction)
        trial, value, gradient, decrement, direction = jax.tree.map(partial(jnp.where, accept), new, kept)
        counts = old.steps + 1, old.nudges + saddle, status
        return Mode(trial, value, gradient, factor, decrement, direction, length, damping, *counts)

    shapes = jax.eval_shape(inner.factor, jax.ShapeDtypeStruct(inner.on_diagonal.shape, float))
    factor = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zeros, zero, none = jnp.zeros_like(u), jnp.zeros(()), jnp.zeros((), int)
    first = Mode(u, zero + jnp.inf, zeros, factor, zero, zeros, zero, zero, none, none, none)
    return jax.lax.while_loop(lambda mode: mode.status == RUNNING, step, first)
