"""Gamma, Poisson, binomial and multinomial draws that are cheap inside a compiled loop.

JAX's own run nested rejection loops, with fresh random bits in every pass, and its Poisson works in
32 bits. Here a count costs one uniform number, and whole arrays advance together.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.distributions.base import Shape

_Search = tuple[Array, Array, Array, Array, Array]

# A search takes a few standard deviations' worth of steps. Above this variance the skew-corrected
# normal quantile takes over, whose cdf is then within 1e-9 of the exact one.
_LARGEST_SEARCHED_VARIANCE = 1e8
_STIRLING_ERRORS = np.array(
    [0.0]
    + [math.lgamma(k + 1) - (k + 0.5) * math.log(k) + k - 0.5 * math.log(2 * math.pi) for k in range(1, 32)]
)


def normal(key: Array, shape: Shape) -> Array:
    return jax.random.normal(key, shape, jnp.float64)


def uniform(key: Array, shape: Shape) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    return jax.random.uniform(key, shape, jnp.float64) + 2.0**-53


def log_gamma(key: Array, a: Array, shape: Shape) -> Array:
    """Logs of Gamma(a, 1) draws, which do not underflow for small a (Marsaglia and Tsang 2000)."""
    a = jnp.broadcast_to(a, shape)
    d = jnp.where(a < 1, a + 1, a) - 1 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, value, wanted = state
        u = uniform(jax.random.fold_in(key, tries), (3, *shape))
        z = _normal_quantile(u[0])
        step = z * lax.rsqrt(9 * d)
        log_v = 3 * jnp.log1p(step)  # NaN, and so rejected, where the cube would be negative.
        accept = jnp.log(u[1]) < 0.5 * z * z + d * (log_v - step * (3 + step * (3 + step)))
        # Gamma(a) is Gamma(a + 1) times U ** (1 / a).
        drawn = log_v + jnp.where(a < 1, jnp.log(u[2]) / a, 0.0)
        return tries + 1, jnp.where(wanted, drawn, value), wanted & ~accept

    start = (jnp.uint32(0), jnp.where(a == 0, -jnp.inf, jnp.full(shape, jnp.nan)), (a > 0) & (a < jnp.inf))
    return jnp.log(d) + lax.while_loop(lambda state: state[2].any(), attempt, start)[1]


def poisson(u: Array, mean: Array) -> Array:
    """Poisson counts from the uniform numbers `u`."""
    mean = jnp.broadcast_to(jnp.where(mean >= 0, mean, jnp.nan), u.shape)
    mode = jnp.floor(mean)
    mass = jnp.exp(_log_mass_term(mode, mean))
    return _count(u, mode, mass, lambda k: mean, (mean, mean, mean))


def binomial(u: Array, n: Array, p: Array) -> Array:
    """Binomial counts from the uniform numbers `u`."""
    valid = (p >= 0) & (p <= 1) & (n >= 0) & (n == jnp.floor(n))
    flip = p > 0.5
    p = jnp.broadcast_to(jnp.where(valid, jnp.minimum(p, 1 - p), jnp.nan), u.shape)
    mean, odds = n * p, p / (1 - p)
    mode = jnp.minimum(jnp.floor(mean + p), n)
    # A binomial is a Poisson count given its sum with another.
    mass = jnp.exp(_log_mass_term(mode, mean) + _log_mass_term(n - mode, n - mean) - _log_mass_term(n, None))
    variance = mean * (1 - p)
    count = _count(u, mode, mass, lambda k: (n - k) * odds, (mean, variance, variance * (1 - 2 * p)))
    return jnp.where(flip, n - count, count)


def multinomial(key: Array, n: Array, weights: Array) -> Array:
    """Counts over the last axis that sum to the whole number `n`, as a chain of conditional binomials."""
    weights = jnp.moveaxis(jnp.where(weights >= 0, weights, jnp.nan), -1, 0)
    n = jnp.broadcast_to(n, weights.shape[1:])
    # Summed from the far end, so that the last class with any weight takes exactly all that is left.
    _, later = lax.scan(lambda total, w: (total + w, total + w), jnp.zeros(n.shape), weights, reverse=True)
    shares = jnp.where((later == 0) & (later[0] > 0), 0.0, weights / later)[:-1]

    def take(left: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        count = binomial(column[0], left, column[1])
        return left - count, count

    left, counts = lax.scan(take, n, (uniform(key, shares.shape), shares))
    return jnp.moveaxis(jnp.concatenate([counts, left[None]]), 0, -1)


def _normal_quantile(u: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def _log_mass_term(k: Array, mean: Array | None) -> Array:
    """The log Poisson mass at a `k` near its mean (`None`: equal to it), without cancellation.

    This is the saddle-point form of Loader (2000), which also costs a fraction of an lgamma.
    """
    j = jnp.maximum(k, 1.0)
    w = 1 / (j * j)
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / j
    small = jnp.asarray(_STIRLING_ERRORS).at[j.astype(jnp.int32)].get(mode="clip")
    value = -jnp.where(j < len(_STIRLING_ERRORS), small, series) - 0.5 * jnp.log(2 * math.pi * j)
    if mean is None:
        return jnp.where(k == 0, 0.0, value)
    return jnp.where(k == 0, -mean, value + j * jnp.log1p((mean - j) / j) - (mean - j))


def _count(
    u: Array, mode: Array, mass: Array, rate: Callable[[Array], Array], cumulants: tuple[Array, Array, Array]
) -> Array:
    """Inversion that spends `u` on the masses at mode, mode + 1, mode - 1, mode + 2, ...

    `mass` is that of the mode, and P(k + 1) / P(k) = rate(k) / (k + 1).
    """
    mean, variance, third = cumulants
    huge = variance > _LARGEST_SEARCHED_VARIANCE

    def unfinished(state: _Search) -> Array:
        _, left, above, below, _ = state
        # The second test ends the search when rounding has left a crumb of `u` that no mass covers.
        return ((left > 0) & (above + below > 1e-20)).any()

    def widen(state: _Search) -> _Search:
        step, left, above, below, offset = state
        above = above * (rate(mode + step - 1) / (mode + step))
        # Each mass reaches exactly 0 at its end of the range and stays there. A rate of 0 gives NaN,
        # which leaves the count at its mode, as it should.
        below = below * ((mode - step + 1) / rate(mode - step))
        rest = left - above - below
        offset = jnp.where((left > 0) & (rest <= 0), jnp.where(left <= above, step, -step), offset)
        return step + 1, rest, above, below, offset

    def approximate(count: Array) -> Array:
        z = _normal_quantile(u)
        return jnp.where(
            huge, jnp.round(mean + jnp.sqrt(variance) * z + third / variance * (z * z - 1) / 6), count
        )

    start = (jnp.ones(()), jnp.where(huge, 0.0, u - mass), mass, mass, jnp.zeros(u.shape))
    count = mode + lax.while_loop(unfinished, widen, start)[-1]
    return lax.cond(huge.any(), approximate, lambda count: count, count)
