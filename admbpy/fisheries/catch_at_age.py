"""Cohorts in tables of years by ages, and the distributions of a catch and of its proportions at age.

Cohorts are in order of birth: the oldest age of the first year comes first, the last year's recruits last.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.array_types import Numbers, Values
from admbpy.model.distributions import Distribution, LogNormal, Multinomial


def cohort_of(years: int, ages: int) -> np.ndarray:
    """The position of each cell's cohort.

    Args:
        years, ages: The shape of the table.

    >>> cohort_of(2, 3).tolist()
    [[2, 1, 0], [3, 2, 1]]
    """
    return np.subtract.outer(np.arange(years), np.arange(ages)) + ages - 1


def numbers_at_age(first: Array | np.ndarray, Z: Array | np.ndarray) -> Array:
    """Numbers at the start of each year, from each cohort's size when first seen. There is no plus group.

    Args:
        first: The size of each cohort, the oldest first: years + ages - 1 numbers.
        Z: Total mortality, years by ages.

    >>> numbers_at_age(jnp.array([50.0, 100, 80]), jnp.full((2, 2), np.log(4))).round(6).tolist()
    [[100.0, 50.0], [80.0, 25.0]]
    """
    ages = Z.shape[1]
    later = jnp.pad(first[ages:, None], [(0, 0), (0, ages - 1)])
    entering = jnp.concatenate([first[:ages][None, ::-1], later])
    return _down_diagonals(entering) * jnp.exp(-_down_diagonals(_shifted(jnp.asarray(Z), 1)))


def _down_diagonals(table: Array) -> Array:
    """The cumulative sum along each cohort, by doubling. Unlike a gather, a shift differentiates cheaply."""
    step = 1
    while step < min(table.shape):
        table, step = table + _shifted(table, step), 2 * step
    return table


def _shifted(table: Array, step: int) -> Array:
    return lax.pad(table, 0.0, [(step, -step, 0)] * 2)


def share_caught(F: Numbers, Z: Numbers) -> Array:
    """The share of the fish alive at the start of a year that are caught in it (Baranov's equation).

    Args:
        F, Z: Fishing mortality and total mortality, per year.

    >>> round(float(share_caught(0.3, 0.5)), 4)
    0.2361
    """
    return -F * jnp.expm1(-Z) / Z


class Proportions(Distribution):
    """The proportions in a multinomial sample of `n`. `p` is divided by its sum along the last axis.

    Observed proportions are used as they are, although rounding keeps them from summing to exactly 1.

    Args:
        n: The sample size of each row.
        p: The relative size of each class.

    >>> Proportions(100, [30.0, 10.0]).expected().tolist()
    [0.75, 0.25]
    """

    event_ndim = 1
    discrete = True
    parameter_ndim = {"n": 0}
    support = "proportions must be 0 or more and sum to 1, and only a whole row may be missing"

    def __init__(self, n: Values, p: Values) -> None:
        self.n, self.p = jnp.asarray(n, float), jnp.asarray(p, float)

    def log_density(self, x: Numbers) -> Array:
        return Multinomial(self.n, self.p).log_density(x * self.n[..., None])

    def observed_log_density(self, x: Numbers) -> Array:
        return Multinomial(self.n, self.p).observed_log_density(x * self.n[..., None])

    def in_support(self, x: Numbers) -> Array:
        return Multinomial(self.n, self.p).in_support(x * self.n[..., None])

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return Multinomial(self.n, self.p).sample(key, shape) / self.n[..., None]

    def expected(self) -> Array:
        return self.p / self.p.sum(axis=-1, keepdims=True)

    def variance(self) -> Array:
        return self.expected() * (1 - self.expected()) / self.n[..., None]

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        return Multinomial(self.n, self.p).in_sequence(x * self.n[..., None])


class LogNormalOrZero(LogNormal):
    """Lognormal, but exactly 0 wherever `zero` is true, as are catch and effort when a fishery is closed.

    Args:
        log_mean, log_sd: As for `ad.LogNormal`.
        zero: Where the value is certain to be 0.

    >>> LogNormalOrZero(np.zeros(2), 0.1, zero=[False, True]).expected().tolist()
    [1.0, 0.0]
    """

    def __init__(self, log_mean: Values, log_sd: Values, zero: Values) -> None:
        super().__init__(log_mean, log_sd)
        self.zero = jnp.asarray(zero)

    def log_density(self, x: Numbers) -> Array:
        return jnp.where(self.zero, 0.0, super().log_density(jnp.where(self.zero, 1.0, x)))

    def in_support(self, x: Numbers) -> Array:
        return jnp.where(self.zero, jnp.isnan(x) | (x == 0), super().in_support(x))

    def expected(self) -> Array:
        return jnp.where(self.zero, 0.0, super().expected())

    def residual(self, x: Numbers) -> Array:
        return jnp.where(self.zero, jnp.nan, super().residual(x))

    def from_residual(self, r: Numbers) -> Array:
        return jnp.where(self.zero, 0.0, super().from_residual(r))


class LogNormalAtAge(Distribution):
    """Positive values whose logs follow `logs`, a `Normal` or a `MultivariateNormal`.

    The density is that of the logs, as in SAM, so it lacks the `-log(x)` of `LogNormal`.

    >>> round(float(LogNormalAtAge(ad.Normal(0.0, 1.0)).log_density(np.e)), 4)
    -1.4189
    """

    support = "it must be positive"

    def __init__(self, logs: Distribution) -> None:
        self.logs, self.event_ndim = logs, logs.event_ndim

    def log_density(self, x: Numbers) -> Array:
        return self.logs.log_density(jnp.log(x))

    def observed_log_density(self, x: Numbers) -> Array:
        return self.logs.observed_log_density(jnp.log(x))

    def in_support(self, x: Numbers) -> Array:
        return jnp.isnan(x) | ((x > 0) & jnp.isfinite(x))

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.exp(self.logs.sample(key, shape))

    def expected(self) -> Array:
        return jnp.exp(self.logs.expected())

    def cdf(self, x: Numbers) -> Array:
        return self.logs.cdf(jnp.log(x))

    def residual(self, x: Numbers) -> Array:
        return self.logs.residual(jnp.log(x))

    def from_residual(self, r: Numbers) -> Array:
        return jnp.exp(self.logs.from_residual(r))
