"""The inverses of distribution functions.

A search finds the value, and has no derivatives. They come from the series of the inverse function about that value.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.distributions.tails import Tails

Function = Callable[[Array], Array]
TailsAt = Callable[[Array], Tails]

_LAST_STEP = 3e-3
"""Newton's method squares the error of a step this small, and the series removes the rest."""
_LINE, _MOST_STEPS = 700.0, 80
"""The range of a search on the log or logit scale, and enough steps to bisect all of it."""
_SMALLEST = 1e-60
"""Nearer to zero than this the derivatives of a density overflow, and those of a quantile are nothing."""
_LARGEST_COUNT = 2.0**53
_SAME = 1e-11
"""A probability within this share of a count's own is taken for it, so that rounding does not give the next count."""


def excess(tails: Tails, wanted: Tails) -> Array:
    """The log of the ratio of two tails, on the side where the wanted one is small. It rises with the point."""
    return jnp.where(wanted.above < wanted.below, wanted.above - tails.above, tails.below - wanted.below)


def by_newton(
    tails: TailsAt, log_density: Function, from_line: Function, guess: Array, wanted: Tails
) -> Array:
    """`from_line` rises from the whole line onto the distribution's range, and `guess` is on that line."""
    upper = wanted.above < wanted.below

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, w, low, high, going = state
        x, slope = jax.jvp(from_line, (w,), (jnp.ones_like(w),))
        here = tails(x)
        gap = excess(here, wanted)
        step = gap * jnp.exp(jnp.where(upper, here.above, here.below) - log_density(x) - jnp.log(slope))
        low, high = jnp.where(gap < 0, w, low), jnp.where(gap < 0, high, w)
        inside = (w - step >= low) & (w - step <= high)
        done = (inside & (jnp.abs(gap) < _LAST_STEP)) | (high - low < 1e-14) | jnp.isnan(gap)
        following = jnp.where(jnp.isnan(gap), gap, jnp.where(inside, w - step, (low + high) / 2))
        return steps + 1, jnp.where(going, following, w), low, high, going & ~done & (steps < _MOST_STEPS)

    guess = jnp.broadcast_to(jnp.clip(guess, -_LINE, _LINE), jnp.broadcast_shapes(guess.shape, upper.shape))
    ends = jnp.full(guess.shape, _LINE, float)
    start: tuple[Array, ...] = (jnp.zeros(()), guess, -ends, ends, jnp.ones(guess.shape, bool))
    return from_line(lax.while_loop(lambda state: state[-1].any(), advance, start)[1])


def by_bisection(tails: TailsAt, wanted: Tails, shape: tuple[int, ...]) -> Array:
    """This halves the bits of a double, so it needs no bracket or scale, and suits any distribution."""

    def number(rank: Array) -> Array:
        return jnp.sign(rank) * lax.bitcast_convert_type(jnp.abs(rank), jnp.float64)

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, found = state
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        gap = excess(tails(number(middle)), wanted)
        # A user's cdf may be NaN outside its support, which is taken to lie towards zero from there.
        under = jnp.where(jnp.isnan(gap), middle <= 0, gap < 0)
        found |= ~under & ~jnp.isnan(gap)
        return jnp.where(under, middle, low), jnp.where(under, high, middle), found

    limit = jnp.full(shape, np.float64(1e150).view(np.int64))
    _, high, found = lax.fori_loop(0, 64, halve, (-limit, limit, jnp.zeros(shape, bool)))
    return jnp.where(found, number(high), jnp.nan)


def of_counts(tails: TailsAt, wanted: Tails, shape: tuple[int, ...]) -> Array:
    """The least count from 0 whose lower tail reaches the wanted one: by doubling, and then by halving."""

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = state
        middle = jnp.where(jnp.isinf(high), 2 * low + 2, jnp.floor((low + high) / 2))
        here = tails(middle)
        gap = jnp.where((here.above == -jnp.inf) | (wanted.below == -jnp.inf), 0.0, excess(here, wanted))
        going, enough = unsettled(state), gap >= -_SAME
        return jnp.where(going & ~enough, middle, low), jnp.where(
            going & jnp.isnan(gap), gap, jnp.where(going & enough, middle, high)
        )

    def unsettled(state: tuple[Array, Array]) -> Array:
        return (state[1] - state[0] > 1) & (state[0] < _LARGEST_COUNT / 2)

    start = jnp.full(shape, -1.0, float), jnp.full(shape, jnp.inf, float)
    found = lax.while_loop(lambda state: unsettled(state).any(), narrow, start)[1]
    return jnp.where(jnp.isnan(wanted.below + wanted.above), jnp.nan, found)


def with_derivatives(found: Array, tails: TailsAt, log_density: Function, wanted: Tails) -> Array:
    """The quantile near `found`, with right derivatives up to the fourth in the wanted tails and in the parameters.

    With r the miss in probability over the density f, and g the slope of log f, the move is
    r - g r^2 / 2 + (2 g^2 - g') r^3 / 6 - (6 g^3 - 7 g g' + g'') r^4 / 24.
    """
    found = lax.stop_gradient(found)
    x = jnp.where((jnp.abs(found) < _SMALLEST) & (found != 0), 0.5, found)
    upper, here = wanted.above < wanted.below, tails(x)
    log_tail, log_f = jnp.where(upper, here.above, here.below), log_density(x)
    miss = jnp.where(upper, wanted.above, wanted.below) - log_tail
    usable = (jnp.abs(miss) < 1e-2) & (x == found) & jnp.isfinite(log_f)
    log_ratio = jnp.where(usable, log_tail - log_f, 0.0)
    # The series is in units of the tail over the density, which keeps each of its terms moderate.
    log_unit = lax.stop_gradient(log_ratio)
    unit = jnp.exp(log_unit)
    r = jnp.where(upper, -1.0, 1.0) * jnp.expm1(jnp.where(usable, miss, 0.0)) * jnp.exp(log_ratio - log_unit)

    def slope(function: Function) -> Function:
        return lambda at: jax.jvp(function, (at,), (unit,))[1]

    first = slope(log_density)
    (g, bend), (_, twist) = jax.jvp(lambda at: jax.jvp(first, (at,), (unit,)), (x,), (unit,))
    series = 1 + r * (-g / 2 + r * ((2 * g * g - bend) / 6 - r * (6 * g**3 - 7 * g * bend + twist) / 24))
    return found + jnp.where(usable, unit * r * series, 0.0)
