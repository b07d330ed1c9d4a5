"""A bracketed root finder that can be differentiated, for the catch equation and reference points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.distributions.base import Values, as_parameter

Function = Callable[[Array], Array]

# Newton's method squares the error, so after a relative step this small only rounding error is left.
_LAST_STEP = 1e-10
# Enough to bisect the whole range of doubles with a Newton step between each halving.
_MOST_STEPS = 4400


def find_root(f: Function, lower: Values, upper: Values) -> Array:
    """The `x` between `lower` and `upper` at which `f(x) = 0`.

    `f` may use parameters, and derivatives of every order come from the implicit function theorem. If it
    returns an array, each element is a separate equation in its own element of `x`. The result is NaN
    where `f` has the same sign at both ends, is NaN, or jumps across zero, and throughout if the
    equations are found to depend on each other. The fishing mortality that takes a given catch::

        find_root(lambda F: F / (F + M) * (1 - jnp.exp(-F - M)) * biomass - catch, 0.0, 5.0)
    """
    lower, upper = as_parameter(lower), as_parameter(upper)
    if any(isinstance(end, np.ndarray) and np.isinf(end).any() for end in (lower, upper)):
        raise ModelError(
            "`find_root` needs finite `lower` and `upper` limits, between which `f` changes sign."
        )
    shape = _shape_of_root(f, np.broadcast_shapes(lower.shape, upper.shape))
    lower, upper = (jnp.broadcast_to(lax.stop_gradient(end), shape) for end in (lower, upper))

    def solve(equation: Function, _: Array) -> Array:
        root = _search(equation, jnp.minimum(lower, upper), jnp.maximum(lower, upper))
        return jnp.where(_coupled(equation, root), jnp.nan, root) if root.size > 1 else root

    def divide_by_slope(linear: Function, change: Array) -> Array:
        return change / linear(jnp.ones(shape))

    return lax.custom_root(f, lower, solve, divide_by_slope)


def _shape_of_root(f: Function, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The limits' shape, enlarged by whatever arrays `f` holds."""
    for _ in range(2):
        tried, shape = shape, jax.eval_shape(f, jax.ShapeDtypeStruct(shape, jnp.float64)).shape
        if shape == tried:
            return shape
        if len(shape) < len(tried):
            break
    raise ModelError(
        f"`find_root` solves one equation for each element of x, but `f` turned shape {tried} into {shape}."
    )


class _Search(NamedTuple):
    passes: Array
    x: Array
    low: Array
    high: Array
    at_upper: Array  # f at the upper limit, whose sign says which end of the bracket a point replaces.
    scale: Array  # The larger finite size of f at the two limits.
    step: Array
    older_step: Array
    was_newton: Array
    active: Array


def _search(f: Function, lower: Array, upper: Array) -> Array:
    """Newton's method, bisecting whenever a step leaves the bracket or fails to shrink.

    The first two passes visit the limits, so that `f` is compiled once. Newton then starts from the
    lower one, from which it rises straight to the root of a catch equation.
    """
    narrowest = 1e-32 * jnp.minimum(upper - lower, 1.0)

    def advance(s: _Search) -> _Search:
        value, slope = jax.jvp(f, (s.x,), (jnp.ones_like(s.x),))
        first, inside = s.passes == 0, s.passes > 1
        at_upper = jnp.where(first, value, s.at_upper)
        scale = jnp.where(inside | jnp.isinf(value), s.scale, jnp.maximum(s.scale, jnp.abs(value)))
        like_upper = (value > 0) == (at_upper > 0)
        low, high = jnp.where(like_upper, s.low, s.x), jnp.where(like_upper, s.x, s.high)

        newton = s.x - value / slope
        size = jnp.abs(newton - s.x)
        use_newton = jnp.isfinite(slope) & (newton >= low) & (newton <= high) & (size <= 0.5 * s.older_step)
        x = jnp.where(first, lower, jnp.where(use_newton, newton, 0.5 * low + 0.5 * high))

        # Steps are also tiny beside a singularity, but there they grow.
        settled = use_newton & s.was_newton & (size <= 0.5 * s.step) & (size <= _LAST_STEP * jnp.abs(s.x))
        closed = inside & (high - low <= 4e-16 * jnp.abs(s.x) + narrowest)
        jump = closed & ~settled & (jnp.abs(value) > 1e-4 * jnp.where(scale > 0, scale, 1.0))
        failed = jnp.isnan(value) | ((s.passes == 1) & like_upper) | jump | (s.passes >= _MOST_STEPS)
        x = jnp.where(value == 0, s.x, jnp.where(failed, jnp.nan, x))
        return _Search(
            passes=s.passes + 1,
            x=jnp.where(s.active, x, s.x),
            low=low,
            high=high,
            at_upper=at_upper,
            scale=scale,
            step=jnp.where(first, s.step, jnp.abs(x - s.x)),
            older_step=s.step,
            was_newton=use_newton & ~first,
            active=s.active & ~((value == 0) | failed | settled | closed),
        )

    zero, far = jnp.zeros(lower.shape), jnp.full(lower.shape, jnp.inf, jnp.float64)
    usable = jnp.isfinite(lower) & jnp.isfinite(upper)
    x = jnp.where(usable, upper, jnp.nan)
    start = _Search(jnp.int32(0), x, lower, upper, zero, zero, far, far, jnp.zeros(lower.shape, bool), usable)
    return lax.while_loop(lambda s: s.active.any(), advance, start).x


def _coupled(f: Function, x: Array) -> Array:
    """Whether an equation depends on another's unknown, as with fleets that share a total mortality.

    Dividing by each equation's own slope would then give wrong derivatives. A diagonal Jacobian J has
    J v = v * (J 1), and with powers of two in v rounding does not disturb that.
    """
    probe = 2.0 ** (np.random.default_rng(0).permutation(x.size) % 61 - 30).reshape(x.shape)
    plain, scaled = jax.vmap(lambda v: jax.jvp(f, (x,), (v,))[1])(np.stack([np.ones(x.shape), probe]))
    return (jnp.abs(scaled - probe * plain) > 1e-8 * jnp.abs(probe * plain)).any()
