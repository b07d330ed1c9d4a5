"""Length compositions: from ages to length bins, and their likelihood."""

import math

import jax.numpy as jnp
from jax import Array, lax

from admbpy.model.array_types import Numbers, Values
from admbpy.model.distributions import Distribution, Multinomial

_CUT = 3.0
_ROUNDING = 0.1


def length_given_age(mean_length: Array, cv: Numbers, edges: Values) -> Array:
    """The share of each age in each bin, (..., ages, bins), for `edges` of shape (..., bins + 1).

    Lengths are normal, cut at 3 standard deviations. An infinite edge makes a minus or a plus group.

    Args:
        mean_length: The mean length of each age.
        cv: The CV of length at an age.
        edges: The edges of the bins, in rising order.

    >>> length_given_age(jnp.array([10.0, 20.0]), 0.1, [-np.inf, 20, np.inf]).round(3).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    edges = jnp.asarray(edges)[..., None, :]
    ratio = jnp.where(jnp.isinf(edges), 0.0, edges) / mean_length[..., None]
    z = jnp.where(jnp.isinf(edges), jnp.sign(edges) * _CUT, _cut((ratio - 1) / cv))
    return jnp.diff(lax.erf(z / math.sqrt(2))) / (2 * math.erf(_CUT / math.sqrt(2)))


def _cut(z: Array) -> Array:
    # Sharp corners put kinks in the likelihood of `cv`, on which over a tenth of fits stall. Rounding them
    # moves a share by 1e-4 at most.
    size = jnp.minimum(jnp.abs(z), _CUT + _ROUNDING)
    rounded = size - (size - _CUT + _ROUNDING) ** 2 / (4 * _ROUNDING)
    return jnp.where(size > _CUT - _ROUNDING, jnp.sign(z) * rounded, z)


class WeightedComposition(Distribution):
    """Rows of counts or shares that sum to `total`, each worth a multinomial sample of `n` from shares `p`.

    The log density is `-n * sum(observed * log(observed / p))`, in shares, so a perfect fit gives 0.

    Args:
        n: The effective sample size of each row.
        p: The relative size of each class.
        total: The sum of each row of observations.

    >>> WeightedComposition(25, jnp.array([3.0, 1.0]), total=200).expected().tolist()
    [150.0, 50.0]
    """

    event_ndim = 1
    discrete = True
    support = "a composition must be 0 or more in each class"
    parameter_ndim = {"n": 0, "total": 0}

    def __init__(self, n: Values, p: Array, total: Values) -> None:
        self.n, self.total = jnp.asarray(n, float), jnp.asarray(total, float)
        self.p = p / p.sum(-1, keepdims=True)

    def log_density(self, x: Numbers) -> Array:
        seen = x > 0
        counts = jnp.where(seen, x, 0.0)
        shares = jnp.where(seen, counts / counts.sum(-1, keepdims=True), 1.0)
        # The floor leaves a fish outside every age's range of lengths improbable but not impossible.
        terms = shares * jnp.log((self.p + 1e-12) / shares)
        return self.n * jnp.where(seen, terms, 0.0).sum(-1)

    def observed_log_density(self, x: Numbers) -> Array:
        return self.log_density(x)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return Multinomial(self.n, self.p).sample(key, shape) * (self.total / self.n)[..., None]

    def expected(self) -> Array:
        return self.total[..., None] * self.p

    def variance(self) -> Array:
        return (self.total**2 / self.n)[..., None] * self.p * (1 - self.p)
