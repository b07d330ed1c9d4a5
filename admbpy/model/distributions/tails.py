"""Tail probabilities as logarithms, accurate far out and differentiable in every argument.

JAX's incomplete gamma and beta functions cannot be differentiated twice in their shapes. Here each is an integral
outwards from the point, on the log or logit scale, where its integrand is log-concave. A fixed Gauss-Legendre rule
spans the stretch over which that falls to nothing, so derivatives of any order are those of plain arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.array_types import Numbers
from admbpy.model.distributions.special import HALF_LOG_2PI, log_rising, positive

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_NEGLIGIBLE = -34.0
"""The log of a share of an integrand that rounding would lose."""
_LOG_RANGE, _HALVINGS = 32.0, 10
"""The length of an integral is found between exp(-32) and exp(32), to within 7%."""
_FAR_NORMAL = 17.0
"""Beyond this many standard deviations, the derivatives of log erfc overflow, and its series is exact to rounding."""
_FAR_SERIES = np.append(np.cumprod(-np.arange(1.0, 19.0, 2.0))[::-1], 0.0)


class Tails(NamedTuple):
    """The logs of the probabilities below and above a point. They sum to 1, but each keeps its digits if small."""

    below: Array
    above: Array

    @classmethod
    def of(cls, log_tail: Array, is_upper: Numbers) -> Tails:
        """From one of them."""
        other = log_complement(log_tail)
        return cls(jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other))

    @classmethod
    def of_probability(cls, p: Array) -> Tails:
        return cls(_log(p), jnp.where(p == 1, -jnp.inf, jnp.log1p(-jnp.where(p == 1, 0.0, p))))

    @classmethod
    def of_shares(cls, below: Array, above: Array) -> Tails:
        """From the logs of two amounts in proportion to them."""
        total = log_add(below, above)
        return cls(below - total, above - total)

    def ended(self, at_start: Numbers, at_end: Numbers) -> Tails:
        """With nothing below where `at_start` holds, and nothing above where `at_end` does."""
        return Tails(
            jnp.where(at_start, -jnp.inf, jnp.where(at_end, 0.0, self.below)),
            jnp.where(at_start, 0.0, jnp.where(at_end, -jnp.inf, self.above)),
        )

    def swapped(self) -> Tails:
        return Tails(self.above, self.below)

    def until(self, later: Tails) -> Array:
        """The log of the probability between this point and a later one."""
        high = self.above < self.below
        more, less = jnp.where(high, self.above, later.below), jnp.where(high, later.above, self.below)
        empty = less >= more
        return jnp.where(empty, -jnp.inf, more + log_complement(jnp.where(empty, -1.0, less - more)))

    def score(self) -> Array:
        """The standard normal value with these tails."""
        from jax.scipy.special import ndtri

        log_tail = jnp.minimum(*self)
        far, none = log_tail < -(_FAR_NORMAL**2) / 2, log_tail == -jnp.inf
        target = jnp.where(far & ~none, log_tail, -(_FAR_NORMAL**2))
        size = jnp.sqrt(-2 * target)
        for _ in range(4):
            size = size + (_far_normal_tail(size) - target) / (size + 1 / size)
        near = -ndtri(jnp.exp(jnp.where(far, -1.0, log_tail)))
        size = jnp.where(none, jnp.inf, jnp.where(far, size, near))
        return jnp.where(self.below < self.above, -size, size)


def log_complement(log_p: Array) -> Array:
    """log(1 - p)."""
    large = log_p > -0.5
    return jnp.where(
        large,
        _log(-jnp.expm1(jnp.where(large, log_p, -1.0))),
        jnp.log1p(-jnp.exp(jnp.where(large, -1.0, log_p))),
    )


def log_add(a: Array, b: Array) -> Array:
    """log(exp(a) + exp(b)), with finite derivatives where either is minus infinity."""
    larger = lax.stop_gradient(jnp.maximum(a, b))
    larger = jnp.where(larger == -jnp.inf, 0.0, larger)
    return larger + _log(jnp.exp(a - larger) + jnp.exp(b - larger))


def normal_tails(z: Array) -> Tails:
    upper, endless = z > 0, jnp.isinf(z)
    size = jnp.where(endless, 0.0, jnp.where(upper, z, -z))
    far = size > _FAR_NORMAL
    near = jnp.log(0.5 * lax.erfc(jnp.where(far, 0.0, size) * math.sqrt(0.5)))
    tail = jnp.where(far, _far_normal_tail(jnp.where(far, size, _FAR_NORMAL)), near)
    return Tails.of(tail, upper).ended(z == -jnp.inf, z == jnp.inf)


def logistic_tails(z: Numbers) -> Tails:
    """log p and log(1 - p), for p with the logit z."""
    z = jnp.asarray(z)
    upper = z > 0
    rest = jnp.log1p(jnp.exp(jnp.where(upper, -z, z)))
    return Tails(jnp.where(upper, 0.0, z) - rest, jnp.where(upper, -z, 0.0) - rest)


def gamma_tails(shape: Numbers, x: Numbers) -> Tails:
    """Of the gamma distribution with a rate of 1."""
    a, given = jnp.broadcast_arrays(positive(shape), x)
    x = jnp.where((given <= 0) | (given == jnp.inf), 1.0, given)
    upper = x > a + 1
    sign = jnp.where(upper, 1.0, -1.0)

    def fall(s: Array, a: Array, x: Array, sign: Array) -> Array:
        return a * (sign * s) - x * jnp.expm1(sign * s)

    tail = a * jnp.log(x) - x - lax.lgamma(a) + _log_integral(fall, a, x, sign)
    return Tails.of(tail, upper).ended(given <= 0, given == jnp.inf)


def beta_tails(a: Numbers, b: Numbers, x: Numbers, rest: Numbers) -> Tails:
    """Of the beta distribution. `rest` is 1 - x, which the caller may know to more digits."""
    a, b, x, rest = jnp.broadcast_arrays(positive(a), positive(b), x, rest)
    at_start, at_end = x <= 0, rest <= 0
    x, rest = (jnp.where(at_start | at_end, 0.5, each) for each in (x, rest))
    upper = jnp.where(x < rest, x * (a + b + 2) > a + 1, rest * (a + b + 2) < b + 1)
    a, b, x, rest = (jnp.where(upper, q, p) for p, q in ((a, b), (b, a), (x, rest), (rest, x)))
    # The integrand has two forms. Each loses its digits where x nears the other's end.
    mirrored = (x > rest) & (a > 1)
    own, share, sign = jnp.where(mirrored, b, a), jnp.where(mirrored, rest, x), jnp.where(mirrored, 1.0, -1.0)

    def fall(s: Array, own: Array, total: Array, share: Array, sign: Array) -> Array:
        return own * (sign * s) - total * jnp.log1p(share * jnp.expm1(sign * s))

    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    least = jnp.where(x < rest, x, rest)
    powers = jnp.where(x < rest, a, b) * jnp.log(least) + jnp.where(x < rest, b, a) * jnp.log1p(-least)
    tail = (
        powers - lax.lgamma(small) + log_rising(large, small) + _log_integral(fall, own, a + b, share, sign)
    )
    return Tails.of(tail, upper).ended(at_start, at_end)


def _log_integral(fall: Callable[..., Array], *arguments: Array) -> Array:
    """Of exp(fall(s, *arguments)) over s > 0, where `fall` is concave and starts from 0."""
    held = [lax.stop_gradient(each) for each in arguments]

    def halve(log_length: Array, step: Numbers) -> tuple[Array, None]:
        enough = ~(fall(jnp.exp(log_length - step), *held) > _NEGLIGIBLE)
        return log_length - jnp.where(enough, step, 0.0), None

    start = jnp.full(arguments[0].shape, _LOG_RANGE, float)
    length = jnp.exp(lax.scan(halve, start, _LOG_RANGE / 2.0 ** np.arange(_HALVINGS))[0])[..., None]
    # The nodes spread out geometrically, as a small shape gives a tail far longer than the features near 0.
    unit = jnp.minimum(length, 1.0)
    span = jnp.log1p(length / unit)
    s = unit * jnp.expm1(span * (_POINTS + 1) / 2)
    weights = span * (s + unit) * (_WEIGHTS / 2)
    return jnp.log((weights * jnp.exp(fall(s, *(each[..., None] for each in arguments)))).sum(-1))


def _far_normal_tail(size: Array) -> Array:
    w, series = 1 / jnp.square(size), jnp.zeros(())
    for coefficient in _FAR_SERIES.tolist():
        series = series * w + coefficient
    return -0.5 * jnp.square(size) - jnp.log(size) - HALF_LOG_2PI + jnp.log1p(series)


def _log(p: Array) -> Array:
    """With no derivative, in place of an infinite one, at 0."""
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1.0, p)))
