"""Distributions made from any distribution of single numbers: with more zeros, truncated, or censored."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter, one_of
from admbpy.model.distributions.tails import Tails, log_add, logistic_tails

_STAND_IN = 0.5
"""Where a distribution is evaluated in place of a value that does not count. Every built-in one is finite there."""


class _Wrapper(Distribution):
    def __init__(self, base: Distribution) -> None:
        if not isinstance(base, Distribution) or base.event_ndim:
            raise ModelError(
                f"{type(self).__name__} takes a distribution of single numbers first, such as `ad.Gamma(shape, rate)`."
            )
        self.base, self.discrete, self.mixed = base, base.discrete, base.mixed

    @property
    def parameter_ndim(self) -> dict[str, int]:  # type: ignore[override]
        """Not empty if the base has a parameter with an axis of its own."""
        return {"base": 0} if self.base.parameter_ndim else {}


class ZeroInflated(_Wrapper):
    """Zero with probability `p`, and otherwise a draw from `base`.

    Around a continuous distribution this is the delta model, such as the delta-lognormal. Around counts it adds to
    their own zeros; for a hurdle model, truncate them first: `ZeroInflated(Truncated(Poisson(m), lower=1), p)`.

    Args:
        base: A distribution of single numbers.
        p: The probability of the extra zeros. It is one minus the probability of an encounter.
        logit: Its logit, in place of `p`.

    >>> round(float(ad.ZeroInflated(ad.Poisson(2.0), 0.3).cdf(0)), 4)
    0.3947
    """

    p: Array
    logit: Array | None = None

    def __init__(self, base: Distribution, p: Values | None = None, *, logit: Values | None = None) -> None:
        super().__init__(base)
        vars(self).update(one_of("ZeroInflated", p=p, logit=logit))
        self.mixed, self.support = not base.discrete, f"it must be 0, or else {base.support}"

    def log_density(self, x: Numbers) -> Array:
        x, (log_p, log_q) = as_float(x), self._logs()
        if self.discrete:
            own = at_zero = self.base.log_density(x)
        else:
            own = self.base.log_density(jnp.where(x == 0, _STAND_IN, x))
            at_zero = (
                self.base.log_tails_before(0.0).until(self.base.log_tails(0.0))
                if self.base.mixed
                else jnp.array(-jnp.inf)
            )
        if self.logit is None:  # Without logs, which would lose the slope at p = 0.
            zero = jnp.log(jnp.where(x == 0, self.p + (1 - self.p) * jnp.exp(at_zero), 1.0)) + 0 * jnp.exp(
                log_p + log_q
            )
        else:
            zero = log_add(log_p, log_q + at_zero)
        return jnp.where(x == 0, zero, log_q + own)

    def sample(self, key: Array, shape: Shape) -> Array:
        zero_key, base_key = jax.random.split(key)
        p = jnp.exp(self._logs().below)
        return (
            jnp.where(sampling.uniform(zero_key, shape) < p, 0.0, self.base.sample(base_key, shape)) + 0 * p
        )

    def log_tails(self, x: Numbers) -> Tails:
        return self._mixture(self.base.log_tails(x), as_float(x) >= 0)

    def log_tails_before(self, x: Numbers) -> Tails:
        return self._mixture(self.base.log_tails_before(x), as_float(x) > 0)

    def value_with(self, wanted: Tails) -> Array:
        negative = wanted.below < self.log_tails_before(0.0).below
        zero = ~negative & (wanted.below <= self.log_tails(0.0).below)
        tail = jnp.where(negative, wanted.below, wanted.above) - self._logs().above
        return jnp.where(zero, 0.0, self.base.value_with(Tails.of(jnp.where(zero, -1.0, tail), ~negative)))

    def expected(self) -> Array:
        return jnp.exp(self._logs().above) * self.base.expected()

    def variance(self) -> Array:
        p, q = map(jnp.exp, self._logs())
        return q * (self.base.variance() + p * jnp.square(self.base.expected()))

    def _logs(self) -> Tails:
        """Of p and of 1 - p."""
        return Tails.of_probability(jnp.asarray(self.p)) if self.logit is None else logistic_tails(self.logit)

    def _mixture(self, own: Tails, zero_is_below: Array) -> Tails:
        log_p, log_q = self._logs()
        return Tails(
            log_add(log_q + own.below, jnp.where(zero_is_below, log_p, -jnp.inf)),
            log_add(log_q + own.above, jnp.where(zero_is_below, -jnp.inf, log_p)),
        )

    def _possible(self, x: Array) -> Array:
        return (x == 0) | self.base.in_support(x)


class _Limited(_Wrapper):
    def __init__(self, base: Distribution, lower: Values | None = None, upper: Values | None = None) -> None:
        super().__init__(base)
        if lower is None and upper is None:
            raise ModelError(f"{type(self).__name__} needs a `lower` or an `upper` limit.")
        self.lower = as_parameter(-np.inf if lower is None else lower)
        self.upper = as_parameter(np.inf if upper is None else upper)
        self._has_lower, self._has_upper = lower is not None, upper is not None

    def variance(self) -> Array:
        return self._moment(2) - jnp.square(self._moment(1))

    def _tails_at(self, limit: Array, before: bool, given: bool, end: float) -> Tails:
        """The base's. `end` is the sign of a limit that was not `given`."""
        if not given:
            return Tails(*jnp.array([-jnp.inf, 0.0] if end < 0 else [0.0, -jnp.inf]))
        at = jnp.where(jnp.isinf(limit), _STAND_IN, limit)
        tails = self.base.log_tails_before(at) if before else self.base.log_tails(at)
        return tails.ended(limit == -jnp.inf, limit == jnp.inf)

    def _moment(self, power: int) -> Array:
        """Of counts: a sum up to the last limit, and beyond a lone lower limit what is left of the base's own."""
        mean, open_ended = self.base.expected(), jnp.isinf(self.upper)
        xp: Any = np if isinstance(self.lower, np.ndarray) and isinstance(self.upper, np.ndarray) else jnp
        last = xp.floor(xp.maximum(xp.where(xp.isinf(self.upper), self.lower, self.upper), 0.0))
        scale = jnp.exp(self.log_density(last + 1) - self.base.log_density(last + 1))
        scale = jnp.where(open_ended & ~jnp.isnan(scale), scale, 0.0)

        def add(k: Array, total: Array) -> Array:
            count = jnp.asarray(k, float)
            mass = jnp.where(
                self._possible(count) & (count >= self.lower), jnp.exp(self.log_density(count)), 0.0
            )
            return total + jnp.where(
                count <= last, count**power * (mass - scale * jnp.exp(self.base.log_density(count))), 0.0
            )

        own = mean if power == 1 else self.base.variance() + jnp.square(mean)
        return lax.fori_loop(0, xp.nanmax(last).astype(int) + 1, add, scale * own)


class Truncated(_Limited):
    """`base`, given that it lies from `lower` to `upper`, both included. Values outside are never seen.

    Args:
        base: A distribution of single numbers. A user's own needs `cdf`.
        lower, upper: Numbers or arrays, which may be infinite. `lower=1` takes the zeros out of counts.

    The fitted value is the mean of counts, and otherwise the median.

    >>> round(float(ad.Truncated(ad.Poisson(2.0), lower=1).expected()), 4)
    2.313
    """

    def __init__(self, base: Distribution, lower: Values | None = None, upper: Values | None = None) -> None:
        super().__init__(base, lower, upper)
        self.support = f"it must lie within the limits of its truncation, and {base.support}"

    def log_density(self, x: Numbers) -> Array:
        x, (start, end) = as_float(x), self._ends()
        outside = (x < self.lower) | (x > self.upper)
        return self.base.log_density(x) - start.until(end) - jnp.where(outside, jnp.inf, 0.0)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.quantile(sampling.uniform(key, shape))

    def log_tails(self, x: Numbers) -> Tails:
        return self._within(self.base.log_tails(x))

    def log_tails_before(self, x: Numbers) -> Tails:
        return self._within(self.base.log_tails_before(x))

    def value_with(self, wanted: Tails) -> Array:
        start, end = self._ends()
        mass = start.until(end)
        tails = Tails(log_add(start.below, wanted.below + mass), log_add(end.above, wanted.above + mass))
        lower, upper = (
            (jnp.ceil(self.lower), jnp.floor(self.upper)) if self.discrete else (self.lower, self.upper)
        )
        return jnp.clip(self.base.value_with(tails), lower, upper)

    def expected(self) -> Array:
        return self._moment(1) if self.discrete else self.quantile(0.5)

    def _ends(self) -> tuple[Tails, Tails]:
        return self._tails_at(self.lower, True, self._has_lower, -1), self._tails_at(
            self.upper, False, self._has_upper, 1
        )

    def _within(self, own: Tails) -> Tails:
        start, end = self._ends()
        return Tails.of_shares(start.until(own), own.until(end))

    def _possible(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper) & self.base.in_support(x)


class Censored(_Limited):
    """`base`, where a value at or beyond a limit says only that the true one lies there or beyond.

    Args:
        base: A distribution of single numbers. A user's own needs `cdf`.
        lower: A limit of detection, say. It may be an array, with minus infinity where there is none.
        upper: The end of each animal's follow-up, say, or `jnp.where(died, jnp.inf, time)`.

    The fitted value is the mean of counts, and otherwise the base's own, held within the limits.

    >>> lifetime = ad.Censored(ad.Weibull(1.0, 10.0), upper=5.0)
    >>> round(float(lifetime.log_density(5.0)), 6)
    -0.5
    """

    def __init__(self, base: Distribution, lower: Values | None = None, upper: Values | None = None) -> None:
        super().__init__(base, lower, upper)
        self.mixed, self.support = (
            not base.discrete,
            f"it must be at a limit of its censoring, or else {base.support}",
        )

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        terms = self.base.log_density(jnp.clip(x, self.lower, self.upper))
        if self._has_lower:
            terms = jnp.where(x <= self.lower, self._tails_at(self.lower, False, True, -1).below, terms)
        if self._has_upper:
            terms = jnp.where(x >= self.upper, self._tails_at(self.upper, True, True, 1).above, terms)
        return terms

    def sample(self, key: Array, shape: Shape) -> Array:
        return jnp.clip(self.base.sample(key, shape), self.lower, self.upper)

    def log_tails(self, x: Numbers) -> Tails:
        x = as_float(x)
        return self.base.log_tails(x).ended(x < self.lower, x >= self.upper)

    def log_tails_before(self, x: Numbers) -> Tails:
        x = as_float(x)
        return self.base.log_tails_before(x).ended(x <= self.lower, x > self.upper)

    def residual(self, x: Numbers) -> Array:
        return super().residual(jnp.clip(as_float(x), self.lower, self.upper))

    def from_residual(self, r: Numbers) -> Array:
        return jnp.clip(self.base.from_residual(r), self.lower, self.upper)

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        return self, jnp.clip(x, self.lower, self.upper)

    def value_with(self, wanted: Tails) -> Array:
        return jnp.clip(self.base.value_with(wanted), self.lower, self.upper)

    def expected(self) -> Array:
        return self._moment(1) if self.discrete else jnp.clip(self.base.expected(), self.lower, self.upper)

    def _possible(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper) | self.base.in_support(x)
