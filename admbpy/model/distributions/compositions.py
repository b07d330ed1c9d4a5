"""Distributions of age or length compositions, with the classes along the last axis."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.special import count_log, log_rising, positive

# Published proportions are rounded, so n times them need not sum to n exactly.
_SUM_TOLERANCE = 1e-2


class _Composition(Distribution):
    """Numbers in classes that sum to `n`. They need not be whole: n may be an effective sample size.

    Densities use each row's own total for n. A mismatch from rounding would otherwise let the
    Dirichlet-multinomial likelihood grow without limit as its concentration does.
    """

    event_ndim = 1
    discrete = True
    support = (
        "a composition must be non-negative and sum to its sample size n (multiply proportions by n), "
        "and only a whole row may be missing"
    )
    parameter_ndim = {"n": 0}
    _harmless_x = 0.0
    _weights_name: str
    n: Array

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        if self._weights.shape[-1:] != tuple(shape[-1:]):
            raise ModelError(
                f"`{name}` has {shape[-1]} classes on its last axis, but the `{self._weights_name}` of its "
                f"{type(self).__name__} has shape {self._weights.shape}. It needs one value for each class."
            )

    def sample(self, key: Array, shape: Shape) -> Array:
        """A fractional `n` is rounded (to at least 1) for the draw, which is then rescaled to sum to `n`."""
        n = jnp.where(self.n >= 0, self.n, jnp.nan)
        whole = jnp.maximum(jnp.round(n), 1.0)
        counts = self._counts(key, whole, shape)
        return jnp.where(n[..., None] == 0, 0.0, counts * (n / whole)[..., None])

    def expected(self) -> Array:
        return self.n[..., None] * self._proportions()

    def variance(self) -> Array:
        return self.expected() * (1 - self._proportions())

    @property
    def _weights(self) -> Array:
        return getattr(self, self._weights_name)

    def _counts(self, key: Array, n: Array, shape: Shape) -> Array:
        raise NotImplementedError

    def _proportions(self) -> Array:
        return self._weights / jnp.sum(self._weights, -1, keepdims=True)

    def _possible(self, x: Array) -> Array:
        total, n = x.sum(-1, keepdims=True), self.n[..., None]
        # In a partly missing row it is the missing entries that are at fault, not the sum.
        return (x >= 0) & (jnp.isnan(total) | (jnp.abs(total - n) <= _SUM_TOLERANCE * jnp.minimum(n, total)))

    def _log_ways(self, x: Array) -> Array:
        ways = lax.lgamma(x.sum(-1) + 1) - lax.lgamma(x + 1).sum(-1)
        return jnp.where(self._possible(x).all(-1), ways, -jnp.inf)


class Multinomial(_Composition):
    """`n` individuals among classes with probabilities `p`, which may hold zeros.

    `p` is divided by its sum along the last axis, so predicted numbers at age can be given as they are.
    """

    _harmless = {"n": 0.0, "p": 1.0}
    _weights_name = "p"

    def __init__(self, n: Values, p: Values) -> None:
        self.n, self.p = as_parameter(n), as_parameter(p)

    def log_density(self, x: Values) -> Array:
        x = as_float(x)
        return count_log(x, self.p).sum(-1) - count_log(x.sum(-1), self.p.sum(-1)) + self._log_ways(x)

    def _counts(self, key: Array, n: Array, shape: Shape) -> Array:
        return sampling.multinomial(key, n, jnp.broadcast_to(self.p, shape))


class DirichletMultinomial(_Composition):
    """A multinomial whose probabilities are Dirichlet with concentrations `alpha`, which may hold zeros.

    With `alpha = theta * n * p` the effective sample size is `(1 + theta * n) / (1 + theta)`.
    """

    _harmless = {"n": 0.0, "alpha": 1.0}
    _weights_name = "alpha"

    def __init__(self, n: Values, alpha: Values) -> None:
        self.n, self.alpha = as_parameter(n), as_parameter(alpha)

    def log_density(self, x: Values) -> Array:
        x = as_float(x)
        alpha = jnp.broadcast_to(self.alpha, x.shape)
        # The totals ride along as one more class, so that lgamma's long derivatives are compiled once.
        counts, weights = (jnp.concatenate([v, v.sum(-1, keepdims=True)], -1) for v in (x, alpha))
        terms = log_rising(positive(jnp.where((counts == 0) & (weights >= 0), 1.0, weights)), counts)
        terms = jnp.where((weights == 0) & (counts > 0), -jnp.inf, terms)
        return terms[..., :-1].sum(-1) - terms[..., -1] + self._log_ways(x)

    def variance(self) -> Array:
        total = jnp.sum(self.alpha, -1, keepdims=True)
        return super().variance() * (self.n[..., None] + total) / (1 + total)

    def _counts(self, key: Array, n: Array, shape: Shape) -> Array:
        gamma_key, count_key = jax.random.split(key)
        logs = sampling.log_gamma(gamma_key, self.alpha, shape)
        return sampling.multinomial(count_key, n, jnp.exp(logs - logs.max(-1, keepdims=True)))
