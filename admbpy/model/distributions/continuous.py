"""Continuous distributions of single numbers."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from admbpy.model.array_types import Numbers
from admbpy.model.distributions import quantiles, sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.special import log_rising, normal_cdf, normal_log_density, positive
from admbpy.model.distributions.tails import Tails, beta_tails, gamma_tails, normal_tails


class Normal(Distribution):
    """The normal distribution with this mean and standard deviation.

    Args:
        mean: The mean.
        sd: The standard deviation.

    >>> round(float(ad.Normal(0.0, 1.0).cdf(1.96)), 4)
    0.975
    """

    support = "a normal observation must be finite"
    _harmless_x = 0.0
    _harmless = {"mean": 0.0, "sd": 1.0}

    def __init__(self, mean: Values, sd: Values) -> None:
        self.mean, self.sd = as_parameter(mean), as_parameter(sd)

    def log_density(self, x: Numbers) -> Array:
        return normal_log_density((as_float(x) - self.mean) / self.sd, self.sd)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.from_residual(sampling.normal(key, shape))

    def cdf(self, x: Numbers) -> Array:
        return normal_cdf(self.residual(x))

    def log_tails(self, x: Numbers) -> Tails:
        return normal_tails(self.residual(x))

    def value_with(self, wanted: Tails) -> Array:
        return self.from_residual(wanted.score())

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def residual(self, x: Numbers) -> Array:
        return (as_float(x) - self.mean) / positive(self.sd)

    def from_residual(self, r: Numbers) -> Array:
        return as_float(r) * positive(self.sd) + self.mean


class LogNormal(Distribution):
    """`log(x)` is normal with mean `log_mean` and standard deviation `log_sd`.

    The density is that of `x`, so it includes `-log(x)`. The fitted value is the median, `exp(log_mean)`.

    Args:
        log_mean, log_sd: The mean and the standard deviation of `log(x)`.

    >>> round(float(ad.LogNormal(np.log(50), 0.3).expected()), 4)
    50.0
    """

    support = "a lognormal observation must be positive"
    _harmless = {"log_mean": 0.0, "log_sd": 1.0}

    def __init__(self, log_mean: Values, log_sd: Values) -> None:
        self.log_mean, self.log_sd = as_parameter(log_mean), as_parameter(log_sd)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        outside = x <= 0
        log_x = jnp.log(jnp.where(outside, 1.0, x))
        z = (log_x - self.log_mean) / self.log_sd
        return normal_log_density(z, self.log_sd) - jnp.where(outside, jnp.inf, log_x)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.from_residual(sampling.normal(key, shape))

    def log_tails(self, x: Numbers) -> Tails:
        x = as_float(x)
        return normal_tails(self.residual(jnp.where(x <= 0, 1.0, x))).ended(x <= 0, False)

    def value_with(self, wanted: Tails) -> Array:
        return self.from_residual(wanted.score())

    def expected(self) -> Array:
        return jnp.exp(self.log_mean)

    def residual(self, x: Numbers) -> Array:
        return (jnp.log(as_float(x)) - self.log_mean) / positive(self.log_sd)

    def from_residual(self, r: Numbers) -> Array:
        return jnp.exp(as_float(r) * positive(self.log_sd) + self.log_mean)

    def _possible(self, x: Array) -> Array:
        return x > 0


class StudentT(Distribution):
    """`mean + scale * t`, where t has `df` degrees of freedom. `scale` is not the standard deviation.

    Args:
        df: The degrees of freedom. The fewer, the heavier the tails.
        mean, scale: The centre and the spread.

    >>> round(float(ad.StudentT(1.0, 0.0, 1.0).cdf(1.0)), 4)
    0.75
    """

    support = "a Student t observation must be finite"
    _harmless_x = 0.0
    _harmless = {"df": 1.0, "mean": 0.0, "scale": 1.0}

    def __init__(self, df: Values, mean: Values, scale: Values) -> None:
        self.df, self.mean, self.scale = as_parameter(df), as_parameter(mean), as_parameter(scale)

    def log_density(self, x: Numbers) -> Array:
        z = (as_float(x) - self.mean) / self.scale
        constant = log_rising(0.5 * self.df, 0.5) - 0.5 * jnp.log(math.pi * self.df) - jnp.log(self.scale)
        return constant - 0.5 * (self.df + 1) * jnp.log1p(jnp.square(z) / self.df)

    def sample(self, key: Array, shape: Shape) -> Array:
        # Bailey's (1994) polar form needs no gamma draw, and so no rejection loop.
        u, df = sampling.uniform(key, (2, *shape)), positive(self.df)
        t = jnp.sqrt(df * jnp.expm1(-2 * jnp.log(u[0]) / df)) * jnp.cos(2 * math.pi * u[1])
        return t * positive(self.scale) + self.mean

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def log_tails(self, x: Numbers) -> Tails:
        z = (as_float(x) - self.mean) / positive(self.scale)
        # The tail is half a beta's in z**2. That has no slope at the centre, where a series takes over.
        near, endless = jnp.abs(z) < 1e-4, jnp.isinf(z)
        square = jnp.square(jnp.where(near | endless, 1.0, z))
        area = beta_tails(0.5 * self.df, 0.5, self.df / (self.df + square), square / (self.df + square)).below
        t = jnp.where(near, z, 0.0)
        peak = jnp.exp(log_rising(0.5 * self.df, 0.5)) / jnp.sqrt(math.pi * self.df)
        centre = jnp.log(0.5 + peak * (t - (self.df + 1) / (6 * self.df) * t**3))
        tails = Tails.of(jnp.where(near, centre, area - math.log(2)), ~near & (z > 0))
        return tails.ended(z == -jnp.inf, z == jnp.inf)

    def _search(self, wanted: Tails, shape: Shape) -> Array:
        guess = jnp.broadcast_to(jnp.arcsinh(wanted.score()), shape)
        found = quantiles.by_newton(
            self.log_tails, self.log_density, lambda w: self.mean + self.scale * jnp.sinh(w), guess, wanted
        )
        return _at_ends(found, wanted, -jnp.inf, jnp.inf)


class Gamma(Distribution):
    """The gamma distribution with mean `shape / rate` and CV `1 / sqrt(shape)`.

    Args:
        shape, rate: Both positive. The rate is 1 over the scale.

    >>> round(float(ad.Gamma(6.0, 2.0).expected()), 4)
    3.0
    """

    support = "a gamma observation must be positive"
    _harmless = {"shape": 1.0, "rate": 1.0}

    def __init__(self, shape: Values, rate: Values) -> None:
        self.shape, self.rate = as_parameter(shape), as_parameter(rate)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        constant = self.shape * jnp.log(self.rate) - lax.lgamma(positive(self.shape))
        return _log_power(x, self.shape - 1) - self.rate * x + constant

    def sample(self, key: Array, shape: Shape) -> Array:
        return jnp.exp(sampling.log_gamma(key, positive(self.shape), shape)) / positive(self.rate)

    def expected(self) -> Array:
        return jnp.divide(self.shape, self.rate)

    def _possible(self, x: Array) -> Array:
        return x > 0

    def log_tails(self, x: Numbers) -> Tails:
        return gamma_tails(self.shape, as_float(x) * positive(self.rate))

    def _search(self, wanted: Tails, shape: Shape) -> Array:
        # Wilson and Hilferty's cube or, if it is larger, the first term of the lower tail's series.
        a = jnp.asarray(self.shape)
        cube = jnp.log(a) + 3 * jnp.log(
            jnp.maximum(1 - 1 / (9 * a) + wanted.score() / jnp.sqrt(9 * a), 1e-99)
        )
        guess = jnp.maximum(cube, (wanted.below + lax.lgamma(a + 1)) / a) - jnp.log(self.rate)
        return _at_ends(
            quantiles.by_newton(self.log_tails, self.log_density, jnp.exp, guess, wanted), wanted, 0, jnp.inf
        )


class InverseGamma(Distribution):
    """`1 / x` is `Gamma(shape, rate=scale)`. The fitted value is the mean, infinite for `shape <= 1`.

    Args:
        shape, scale: Both positive. The mean is `scale / (shape - 1)`.

    >>> round(float(ad.InverseGamma(3.0, 0.5).expected()), 4)
    0.25
    """

    support = "an inverse gamma observation must be positive"
    _harmless = {"shape": 1.0, "scale": 1.0}

    def __init__(self, shape: Values, scale: Values) -> None:
        self.shape, self.scale = as_parameter(shape), as_parameter(scale)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        outside = x <= 0
        x = jnp.where(outside, 1.0, x)
        constant = self.shape * jnp.log(self.scale) - lax.lgamma(positive(self.shape))
        return constant - (self.shape + 1) * jnp.log(x) - self.scale / x - jnp.where(outside, jnp.inf, 0.0)

    def sample(self, key: Array, shape: Shape) -> Array:
        return jnp.exp(-sampling.log_gamma(key, positive(self.shape), shape)) * positive(self.scale)

    def expected(self) -> Array:
        return self.scale / jnp.maximum(self.shape - 1, 0.0)

    def _possible(self, x: Array) -> Array:
        return x > 0

    def log_tails(self, x: Numbers) -> Tails:
        x = as_float(x)
        return (
            gamma_tails(self.shape, positive(self.scale) / jnp.where(x <= 0, 1.0, x))
            .swapped()
            .ended(x <= 0, False)
        )

    def value_with(self, wanted: Tails) -> Array:
        return 1 / Gamma(self.shape, self.scale).value_with(wanted.swapped())


class Weibull(Distribution):
    """A time to an event, which has not yet happened by `x` with probability `exp(-(x / scale) ** shape)`.

    >>> round(float(ad.Weibull(2.0, 10.0).cdf(10.0)), 4)
    0.6321
    """

    support = "a Weibull observation must be positive"
    _harmless = {"shape": 1.0, "scale": 1.0}

    def __init__(self, shape: Values, scale: Values) -> None:
        self.shape, self.scale = as_parameter(shape), as_parameter(scale)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        log_x = jnp.log(jnp.where(x <= 0, 1.0, x))
        log_hazard = self.shape * (log_x - jnp.log(self.scale))
        return jnp.log(self.shape) + log_hazard - jnp.exp(log_hazard) - jnp.where(x <= 0, jnp.inf, log_x)

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.quantile(sampling.uniform(key, shape))

    def log_tails(self, x: Numbers) -> Tails:
        x = as_float(x)
        log_x = jnp.log(jnp.where((x <= 0) | jnp.isinf(x), 1.0, x))
        hazard = jnp.exp(positive(self.shape) * (log_x - jnp.log(self.scale)))
        return Tails.of(-hazard, True).ended(x <= 0, x == jnp.inf)

    def value_with(self, wanted: Tails) -> Array:
        return positive(self.scale) * (-wanted.above) ** (1 / positive(self.shape))

    def expected(self) -> Array:
        return self.scale * jnp.exp(lax.lgamma(1 + 1 / self.shape))

    def _possible(self, x: Array) -> Array:
        return x > 0


class Beta(Distribution):
    """The beta distribution on (0, 1), with mean `a / (a + b)`.

    Args:
        a, b: The two shapes, both positive.

    >>> round(float(ad.Beta(2.0, 6.0).expected()), 4)
    0.25
    """

    support = "a beta observation must lie strictly between 0 and 1"
    _harmless_x = 0.5
    _harmless = {"a": 1.0, "b": 1.0}

    def __init__(self, a: Values, b: Values) -> None:
        self.a, self.b = as_parameter(a), as_parameter(b)

    def log_density(self, x: Numbers) -> Array:
        x, a, b = as_float(x), positive(self.a), positive(self.b)
        constant = lax.lgamma(a + b) - lax.lgamma(a) - lax.lgamma(b)
        return _log_power(x, a - 1) + _log_power(1 - x, b - 1) + constant

    def sample(self, key: Array, shape: Shape) -> Array:
        both = jnp.stack([jnp.broadcast_to(positive(value), shape) for value in (self.a, self.b)])
        logs = sampling.log_gamma(key, both, both.shape)
        # With small a or b a draw can round to 0 or 1, where it could not be refitted.
        return jnp.clip(lax.logistic(logs[0] - logs[1]), 1e-300, 1 - 2.0**-53)

    def expected(self) -> Array:
        return jnp.divide(self.a, self.a + self.b)

    def _possible(self, x: Array) -> Array:
        return (x > 0) & (x < 1)

    def log_tails(self, x: Numbers) -> Tails:
        return beta_tails(self.a, self.b, as_float(x), 1 - as_float(x))

    def _search(self, wanted: Tails, shape: Shape) -> Array:
        guess = jnp.log(self.a / self.b) + wanted.score() * jnp.sqrt(1 / self.a + 1 / self.b)
        return _at_ends(
            quantiles.by_newton(self.log_tails, self.log_density, lax.logistic, guess, wanted), wanted, 0, 1
        )


class Uniform(Distribution):
    """Equal density from `lower` to `upper`, both included.

    Args:
        lower, upper: The limits.

    >>> round(float(ad.Uniform(0.0, 4.0).cdf(1.0)), 4)
    0.25
    """

    support = "a uniform observation must lie between its lower and upper limits"

    def __init__(self, lower: Values, upper: Values) -> None:
        self.lower, self.upper = as_parameter(lower), as_parameter(upper)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        return jnp.where(self._possible(x), -jnp.log(self._width()), -jnp.inf)

    def sample(self, key: Array, shape: Shape) -> Array:
        return sampling.uniform(key, shape) * self._width() + self.lower

    def cdf(self, x: Numbers) -> Array:
        return jnp.clip((as_float(x) - self.lower) / self._width(), 0.0, 1.0)

    def expected(self) -> Array:
        return 0.5 * jnp.add(self.lower, self.upper)

    def value_with(self, wanted: Tails) -> Array:
        return jnp.exp(wanted.below) * self._width() + self.lower

    def _possible(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper)

    def _width(self) -> Array:
        return positive(self.upper - self.lower)


def _at_ends(found: Array, wanted: Tails, lowest: float, highest: float) -> Array:
    """With the ends of the range where a tail is empty."""
    return jnp.where(wanted.below == -jnp.inf, lowest, jnp.where(wanted.above == -jnp.inf, highest, found))


def _log_power(x: Array, power: Array) -> Array:
    """`power * log(x)`, and -inf for x <= 0, except that a flat prior stays finite on its edge."""
    outside = (x < 0) | ((x == 0) & (power != 0))
    return power * jnp.log(jnp.where(x <= 0, 1.0, x)) - jnp.where(outside, jnp.inf, 0.0)
