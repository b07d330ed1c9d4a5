"""Roots of equations that can be differentiated, for the catch equation, equilibria and growth rates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.distributions.base import Values, as_float, as_parameter

Function = Callable[[Array], Array]

# Newton's method squares the error, so after a relative step this small only rounding error is left.
_LAST_STEP = 1e-10
# Enough to bisect the whole range of doubles with a Newton step between each halving.
_MOST_STEPS = 4400
_MOST_NEWTON_STEPS = 300
"""For coupled equations, counting the steps that are cut back."""
_SQUARINGS = 40
"""A matrix to the power 2**40 shows its dominant eigenvector, even if the next eigenvalue is within 1e-10."""


def find_root(f: Function, lower: Values, upper: Values) -> Array:
    """The `x` between `lower` and `upper` at which `f(x) = 0`.

    `f` may use parameters, and derivatives of every order come from the implicit function theorem. If it
    returns an array, each element is a separate equation in its own element of `x`. The result is NaN
    where `f` has the same sign at both ends, is NaN, or jumps across zero, and throughout if the
    equations are found to depend on each other; `solve_equations` is for those. The fishing mortality that takes
    a given catch:

    >>> M, biomass, catch = 0.2, 1000.0, 300.0
    >>> F = ad.find_root(lambda F: F / (F + M) * (1 - jnp.exp(-F - M)) * biomass - catch, 0.0, 5.0)
    >>> round(float(F), 3)
    0.399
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


def solve_equations(f: Function, guess: Values) -> Array:
    """The array `x` near `guess` at which every element of `f(x)` is 0, by Newton's method.

    `f` may use parameters, and derivatives of every order come from the implicit function theorem. The result is NaN
    if no root is found. Two fleets that take given catches from one stock:

    >>> def shortfall(F):
    ...     Z = F.sum() + 0.2
    ...     return F / Z * (1 - jnp.exp(-Z)) * 1000 - np.array([200.0, 100.0])
    >>> ad.solve_equations(shortfall, [0.1, 0.1]).round(3).tolist()
    [0.266, 0.133]
    """
    guess = lax.stop_gradient(as_float(guess))

    def flat(x: Array) -> Array:
        if (values := as_float(f(x.reshape(guess.shape)))).size != guess.size:
            raise ModelError(
                f"`solve_equations` has {guess.size} unknowns, but `f` gives {values.size} equations."
            )
        return values.ravel()

    def divide(linear: Function, change: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(guess.size)), change)

    return lax.custom_root(flat, guess.ravel(), _newton, divide).reshape(guess.shape)


def growth_rate(matrix: Values) -> Array:
    """The dominant eigenvalue of a Leslie or other projection matrix: the factor by which numbers grow in a year.

    It can be differentiated to any order, as `jnp.linalg.eigvals` cannot. It is NaN if an entry is negative.

    >>> round(float(ad.growth_rate([[0.0, 3.0], [0.5, 0.5]])), 6)
    1.5
    """
    matrix = as_float(matrix)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ModelError(f"`growth_rate` takes a square matrix, not an array of shape {matrix.shape}.")
    held = lax.stop_gradient(jnp.where(matrix < 0, jnp.nan, matrix))

    def square(power: Array, _: None) -> tuple[Array, None]:
        return (power := power @ power) / power.sum(), None

    # With the identity added, a population that breeds only once does not cycle for ever.
    stable = lax.scan(square, held + jnp.eye(len(held)), None, _SQUARINGS)[0].sum(1)

    def balance(x: Array) -> Array:
        return jnp.append(matrix @ x[1:] - x[0] * x[1:], x[1:].sum() - 1)

    return solve_equations(balance, jnp.append((held @ stable).sum(), stable))[0]


def _newton(f: Function, guess: Array) -> Array:
    """Each step is halved until the next one would be shorter (Deuflhard 2004), a test that is free of units."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, share, _ = state
        jacobian = jax.jacfwd(f)(x)
        step = jnp.linalg.solve(jacobian, f(x))
        trial = x - share * step
        size = jnp.linalg.norm(step)
        settled = size <= _LAST_STEP * jnp.linalg.norm(x) + 1e-300
        better = settled | (jnp.linalg.norm(jnp.linalg.solve(jacobian, f(trial))) < (1 - share / 4) * size)
        failed = ~jnp.isfinite(size) | (count >= _MOST_NEWTON_STEPS) | (share < 1e-12)
        x = jnp.where(failed, jnp.nan, jnp.where(settled, x - step, jnp.where(better, trial, x)))
        return count + 1, x, jnp.where(better, jnp.minimum(4 * share, 1.0), share / 2), ~(settled | failed)

    start: tuple[Array, ...] = (jnp.zeros(()), guess, jnp.ones(()), jnp.array(True))
    return lax.while_loop(lambda state: state[3], advance, start)[1]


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
