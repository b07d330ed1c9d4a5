"""Distributions of single counts and ranks."""

from __future__ import annotations

from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter, one_of
from admbpy.model.distributions.special import count_log, is_count, log_rising, positive
from admbpy.model.distributions.tails import Tails, beta_tails, gamma_tails, logistic_tails, normal_tails


class Poisson(Distribution):
    """Counts with variance equal to their mean, which may be 0.

    Args:
        mean: The expected count.

    >>> round(float(ad.Poisson(2.0).log_density(0)), 4)
    -2.0
    """

    discrete = True
    support = "a Poisson observation must be a whole number, 0 or more"
    _harmless_x = 0.0
    _harmless = {"mean": 1.0}

    def __init__(self, mean: Values) -> None:
        self.mean = as_parameter(mean)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        return count_log(x, self.mean) - self.mean - _log_factorial(x)

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.poisson(sampling.uniform(key, shape), self.mean)

    def log_tails(self, x: Numbers) -> Tails:
        x = jnp.floor(as_float(x))
        mean = jnp.where(self.mean < 0, jnp.nan, self.mean)
        return gamma_tails(_finite_count(x) + 1, mean).swapped().ended(x < 0, x == jnp.inf)

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def variance(self) -> Array:
        return jnp.asarray(self.mean)

    def _possible(self, x: Array) -> Array:
        return is_count(x)


class Binomial(Distribution):
    """The successes in `n` trials of probability `p`, which may be 0 or 1.

    Give `logit` in place of `p` for a logistic regression: it keeps its digits where `p` would round to 1.

    >>> float(ad.Binomial(1, logit=50.0).log_density(0))
    -50.0
    """

    discrete = True
    support = "a binomial observation must be a whole number from 0 to n, and n a whole number"
    _harmless_x = 0.0
    _harmless = {"n": 0.0, "p": 0.5, "logit": 0.0}
    p: Array
    logit: Array | None = None

    def __init__(self, n: Values, p: Values | None = None, *, logit: Values | None = None) -> None:
        self.n = as_parameter(n)
        vars(self).update(one_of("Binomial", p=p, logit=logit))

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        failures = self.n - x
        ways = lax.lgamma(self.n + 1) - _log_factorial(x) - _log_factorial(failures)
        if self.logit is not None:
            log_p, log_q = logistic_tails(self.logit)
            return x * jnp.where(x == 0, 0.0, log_p) + failures * jnp.where(failures == 0, 0.0, log_q) + ways
        log_q = jnp.log1p(-jnp.where((failures == 0) & (self.p <= 1), 0.0, self.p))
        return count_log(x, self.p) + failures * log_q + ways

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.binomial(sampling.uniform(key, shape), self.n, self._chances()[0])

    def log_tails(self, x: Numbers) -> Tails:
        return binomial_tails(jnp.floor(as_float(x)), self.n, *self._chances())

    def expected(self) -> Array:
        return jnp.multiply(self.n, self._chances()[0])

    def variance(self) -> Array:
        return self.expected() * self._chances()[1]

    def _chances(self) -> tuple[Array, Array]:
        """Of success and of failure."""
        return (
            (self.p, 1 - self.p)
            if self.logit is None
            else (lax.logistic(self.logit), lax.logistic(-self.logit))
        )

    def _possible(self, x: Array) -> Array:
        return is_count(x) & is_count(self.n - x)

    def _filled(self, present: Array) -> Self:
        # No trials at all, even where n is shared: a stand-in count of 0 would be impossible for p = 1.
        filled = super()._filled(present)
        filled.n = jnp.where(present, self.n, 0.0)
        return filled


class NegativeBinomial(Distribution):
    """Counts with this mean, which may be 0, and variance `mean + mean**2 / size`.

    Give `log_mean` in place of `mean` for a log link: it stays finite where the mean would overflow or round to 0.

    >>> float(ad.NegativeBinomial(log_mean=-800.0, size=1.0).log_density(1))
    -800.0
    """

    discrete = True
    support = "a negative binomial observation must be a whole number, 0 or more"
    _harmless_x = 0.0
    _harmless = {"mean": 1.0, "size": 1.0, "log_mean": 0.0}
    mean: Array
    log_mean: Array | None = None

    def __init__(
        self, mean: Values | None = None, size: Values | None = None, *, log_mean: Values | None = None
    ) -> None:
        vars(self).update(one_of("NegativeBinomial", mean=mean, log_mean=log_mean))
        self.size = as_parameter(size)

    def log_density(self, x: Numbers) -> Array:
        x, size = as_float(x), self.size
        if self.log_mean is None:
            ratio = jnp.divide(self.mean, size)
            kernel = count_log(x, ratio) - (x + size) * jnp.log1p(ratio)
        else:
            log_p, log_q = logistic_tails(self.log_mean - jnp.log(size))
            kernel = x * jnp.where(x == 0, 0.0, log_p) + size * log_q
        return kernel + log_rising(positive(size), x) - _log_factorial(x)

    def sample(self, key: Array, shape: Shape) -> Array:
        gamma_key, count_key = jax.random.split(key)
        factor = jnp.exp(sampling.log_gamma(gamma_key, positive(self.size), shape)) / self.size
        return sampling.poisson(sampling.uniform(count_key, shape), factor * self.expected())

    def log_tails(self, x: Numbers) -> Tails:
        x, mean = jnp.floor(as_float(x)), self.expected()
        total = jnp.where(mean < 0, jnp.nan, self.size + mean)
        tails = beta_tails(self.size, _finite_count(x) + 1, self.size / total, mean / total)
        return tails.ended(x < 0, x == jnp.inf)

    def expected(self) -> Array:
        return jnp.asarray(self.mean) if self.log_mean is None else jnp.exp(self.log_mean)

    def variance(self) -> Array:
        return self.expected() + jnp.square(self.expected()) / self.size

    def _possible(self, x: Array) -> Array:
        return is_count(x)


class Ordinal(Distribution):
    """Ordered classes 0, 1, ..., such as maturity stages: P(class <= k) is the inverse link of `cuts[k] - location`.

    Args:
        location: The linear predictor. A larger one makes higher classes more likely.
        cuts: Rising thresholds along the last axis, one fewer than the classes.
        link: "logit" gives proportional odds.

    >>> jnp.exp(ad.Ordinal(0.0, [-1.0, 1.0]).log_density([0, 1, 2])).round(3).tolist()
    [0.269, 0.462, 0.269]
    """

    discrete = True
    support = "an ordinal observation must be a whole number from 0 to the number of cuts"
    parameter_ndim = {"cuts": 1}
    _harmless_x = 0.0
    _harmless = {"location": 0.0, "cuts": 0.0}

    def __init__(self, location: Values, cuts: Values, link: Literal["logit", "probit"] = "logit") -> None:
        self.location, self.cuts, self.link = as_parameter(location), as_parameter(cuts), link
        if not self.cuts.ndim or link not in ("logit", "probit"):
            raise ModelError('Ordinal takes a location, an array of cuts, and the link "logit" or "probit".')

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        return jnp.where(self._possible(x), self.log_tails(x - 1).until(self.log_tails(x)), -jnp.inf)

    def sample(self, key: Array, shape: Shape) -> Array:
        return (sampling.uniform(key, shape)[..., None] < self._exceeding()).sum(-1).astype(float)

    def log_tails(self, x: Numbers) -> Tails:
        x, count = jnp.floor(as_float(x)), self.cuts.shape[-1]
        cut = jnp.where(x[..., None] == np.arange(count), self._rising(), 0.0).sum(-1)
        return self._tails(cut - self.location).ended(x < 0, x >= count)

    def expected(self) -> Array:
        return self._exceeding().sum(-1)

    def variance(self) -> Array:
        return self._exceeding() @ (2.0 * np.arange(self.cuts.shape[-1]) + 1) - jnp.square(self.expected())

    def _tails(self, z: Array) -> Tails:
        return logistic_tails(z) if self.link == "logit" else normal_tails(z)

    def _rising(self) -> Array:
        """The cuts, or NaN if they are out of order."""
        return self.cuts + jnp.where((jnp.diff(self.cuts) < 0).any(-1, keepdims=True), jnp.nan, 0.0)

    def _exceeding(self) -> Array:
        """P(class > k), along a last axis."""
        return jnp.exp(self._tails(self._rising() - self.location[..., None]).above)

    def _possible(self, x: Array) -> Array:
        return is_count(x) & (x <= self.cuts.shape[-1])


def binomial_tails(x: Array, n: Numbers, p: Numbers, q: Numbers) -> Tails:
    """With chances p and q of success and failure. Neither x nor n need be whole."""
    outside = (x <= -1) | (x >= n)
    p = jnp.where((p < 0) | (q < 0), jnp.nan, p)
    tails = beta_tails(jnp.where(outside, 1.0, n - x), jnp.where(outside, 1.0, x + 1), q + 0 * p, p)
    return tails.ended(x <= -1, x >= n)


def _finite_count(x: Array) -> Array:
    return jnp.where((x < 0) | (x == jnp.inf), 0.0, x)


def _log_factorial(x: Array) -> Array:
    """Infinite for what is not a count, which makes its density zero."""
    return jnp.where(is_count(x), lax.lgamma(x + 1), jnp.inf)
