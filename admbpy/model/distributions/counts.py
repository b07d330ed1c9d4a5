"""Distributions of single counts."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.special import (
    beta_cdf,
    count_log,
    gamma_tails,
    is_count,
    log_rising,
    positive,
)


class Poisson(Distribution):
    """Counts with variance equal to their mean, which may be 0."""

    discrete = True
    support = "a Poisson observation must be a whole number, 0 or more"
    _harmless_x = 0.0
    _harmless = {"mean": 1.0}

    def __init__(self, mean: Values) -> None:
        self.mean = as_parameter(mean)

    def log_density(self, x: Values) -> Array:
        x = as_float(x)
        return count_log(x, self.mean) - self.mean - _log_factorial(x)

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.poisson(sampling.uniform(key, shape), self.mean)

    def cdf(self, x: Values) -> Array:
        x = jnp.floor(as_float(x))
        return jnp.where(x < 0, 0.0, gamma_tails(x + 1, self.mean)[1])

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def variance(self) -> Array:
        return jnp.asarray(self.mean)

    def _possible(self, x: Array) -> Array:
        return is_count(x)


class Binomial(Distribution):
    """The successes in `n` trials of probability `p`, which may be 0 or 1."""

    discrete = True
    support = "a binomial observation must be a whole number from 0 to n, and n a whole number"
    _harmless_x = 0.0
    _harmless = {"n": 0.0, "p": 0.5}

    def __init__(self, n: Values, p: Values) -> None:
        self.n, self.p = as_parameter(n), as_parameter(p)

    def log_density(self, x: Values) -> Array:
        x = as_float(x)
        failures = self.n - x
        log_q = jnp.log1p(-jnp.where((failures == 0) & (self.p <= 1), 0.0, self.p))
        ways = lax.lgamma(self.n + 1) - _log_factorial(x) - _log_factorial(failures)
        return count_log(x, self.p) + failures * log_q + ways

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.binomial(sampling.uniform(key, shape), self.n, self.p)

    def cdf(self, x: Values) -> Array:
        x = jnp.floor(as_float(x))
        return jnp.where(x < 0, 0.0, jnp.where(x >= self.n, 1.0, beta_cdf(self.n - x, x + 1, 1 - self.p)))

    def expected(self) -> Array:
        return jnp.multiply(self.n, self.p)

    def variance(self) -> Array:
        return self.expected() * (1 - self.p)

    def _possible(self, x: Array) -> Array:
        return is_count(x) & is_count(self.n - x)

    def _filled(self, present: Array) -> Self:
        # No trials at all, even where n is shared: a stand-in count of 0 would be impossible for p = 1.
        filled = super()._filled(present)
        filled.n = jnp.where(present, self.n, 0.0)
        return filled


class NegativeBinomial(Distribution):
    """Counts with this mean, which may be 0, and variance `mean + mean**2 / size`."""

    discrete = True
    support = "a negative binomial observation must be a whole number, 0 or more"
    _harmless_x = 0.0
    _harmless = {"mean": 1.0, "size": 1.0}

    def __init__(self, mean: Values, size: Values) -> None:
        self.mean, self.size = as_parameter(mean), as_parameter(size)

    def log_density(self, x: Values) -> Array:
        x, size = as_float(x), self.size
        ratio = jnp.divide(self.mean, size)
        kernel = count_log(x, ratio) - (x + size) * jnp.log1p(ratio)
        return kernel + log_rising(positive(size), x) - _log_factorial(x)

    def sample(self, key: Array, shape: Shape) -> Array:
        gamma_key, count_key = jax.random.split(key)
        factor = jnp.exp(sampling.log_gamma(gamma_key, positive(self.size), shape)) / self.size
        return sampling.poisson(sampling.uniform(count_key, shape), factor * self.mean)

    def cdf(self, x: Values) -> Array:
        x = jnp.floor(as_float(x))
        return jnp.where(x < 0, 0.0, beta_cdf(self.size, x + 1, jnp.divide(self.size, self.size + self.mean)))

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def variance(self) -> Array:
        return self.mean + jnp.square(self.mean) / self.size

    def _possible(self, x: Array) -> Array:
        return is_count(x)


def _log_factorial(x: Array) -> Array:
    """Infinite for what is not a count, which makes its density zero."""
    return jnp.where(is_count(x), lax.lgamma(x + 1), jnp.inf)
