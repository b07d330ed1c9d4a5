"""Distributions of age or length compositions, with the classes along the last axis."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.continuous import Beta, Normal
from admbpy.model.distributions.counts import binomial_tails
from admbpy.model.distributions.special import count_log, log_rising, positive
from admbpy.model.distributions.tails import Tails, log_add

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
        _check_classes(self, self._weights_name, name, shape)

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
        return _normalised(self._weights)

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

    Args:
        n: The sample size of each row.
        p: The relative size of each class, along the last axis.

    >>> round(float(jnp.exp(ad.Multinomial(2, [30.0, 30.0]).log_density(np.array([1, 1])))), 4)
    0.5
    """

    _harmless = {"n": 0.0, "p": 1.0}
    _weights_name = "p"

    def __init__(self, n: Values, p: Values) -> None:
        self.n, self.p = as_parameter(n), as_parameter(p)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        return count_log(x, self.p).sum(-1) - count_log(x.sum(-1), self.p.sum(-1)) + self._log_ways(x)

    def _counts(self, key: Array, n: Array, shape: Shape) -> Array:
        return sampling.multinomial(key, n, jnp.broadcast_to(self.p, shape))

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        return _Share(_from_here(x), self.p, _after(self.p)), _but_last(x)


class DirichletMultinomial(_Composition):
    """A multinomial whose probabilities are Dirichlet with concentrations `alpha`, which may hold zeros.

    With `alpha = theta * n * p` the effective sample size is `(1 + theta * n) / (1 + theta)`.

    Args:
        n: The sample size of each row.
        alpha: The concentration of each class, along the last axis.

    >>> round(float(jnp.exp(ad.DirichletMultinomial(2, [1.0, 1.0]).log_density(np.array([1, 1])))), 4)
    0.3333
    """

    _harmless = {"n": 0.0, "alpha": 1.0}
    _weights_name = "alpha"

    def __init__(self, n: Values, alpha: Values) -> None:
        self.n, self.alpha = as_parameter(n), as_parameter(alpha)

    def log_density(self, x: Numbers) -> Array:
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

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        return _ClusteredShare(_from_here(x), self.alpha, _after(self.alpha)), _but_last(x)


class _Share(Distribution):
    """How many of `n` fall in a class of weight `own`, and not in the `others`. Neither number need be whole."""

    discrete = True
    _harmless_x = 0.0
    _harmless = {"n": 0.0, "own": 1.0, "others": 1.0}

    def __init__(self, n: Array, own: Array, others: Array) -> None:
        self.n, self.own, self.others = n, own, jnp.where(own + others == 0, 1.0, others)

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        rest = jnp.maximum(self.n - x, 0.0)
        terms = [
            self._log_weight(*each)
            for each in ((self.own, x), (self.others, rest), (self.own + self.others, x + rest))
        ]
        return terms[0] + terms[1] - terms[2]

    def log_tails(self, x: Numbers) -> Tails:
        total = self.own + self.others
        return binomial_tails(as_float(x), self.n, self.own / total, self.others / total)

    def log_tails_before(self, x: Numbers) -> Tails:
        return self.log_tails(x - 1)

    def _log_weight(self, weight: Array, count: Array) -> Array:
        return count_log(count, weight) - lax.lgamma(count + 1)


class _ClusteredShare(_Share):
    """The beta-binomial."""

    def log_tails(self, x: Numbers) -> Tails:
        """Sums over all the values that differ from x by a whole number."""

        def add(k: Array, sums: Tails) -> Tails:
            count = x - jnp.floor(x) + k
            term = jnp.where(count <= self.n + 1e-9, self.log_density(count), -jnp.inf)
            low = k <= jnp.floor(x)
            return Tails(
                log_add(sums.below, jnp.where(low, term, -jnp.inf)),
                log_add(sums.above, jnp.where(low, -jnp.inf, term)),
            )

        none = jnp.full(jnp.broadcast_shapes(jnp.shape(x), self.n.shape), -jnp.inf, float)
        below, above = lax.fori_loop(0, jnp.nan_to_num(self.n).max().astype(int) + 1, add, Tails(none, none))
        return Tails.of_shares(below, above)

    def _log_weight(self, weight: Array, count: Array) -> Array:
        rising = log_rising(jnp.where(weight == 0, 1.0, weight), count)
        return jnp.where((weight == 0) & (count > 0), -jnp.inf, rising) - lax.lgamma(count + 1)


class _Proportions(Distribution):
    """Positive shares that sum to 1. A row that rounding has left a little off is divided by its sum."""

    event_ndim = 1
    support = (
        "proportions must be positive and sum to 1 (pool the classes that are empty), and only a whole row may be "
        "missing"
    )
    _weights_name: str

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        _check_classes(self, self._weights_name, name, shape)

    def expected(self) -> Array:
        return _normalised(getattr(self, self._weights_name))

    def _possible(self, x: Array) -> Array:
        total = x.sum(-1, keepdims=True)
        return (x > 0) & (jnp.isnan(total) | (jnp.abs(total - 1) <= _SUM_TOLERANCE))


class Dirichlet(_Proportions):
    """Proportions along the last axis, with concentrations `alpha`: the expected shares times a precision.

    Residuals are the normal quantiles of each class's own beta distribution.

    >>> round(float(ad.Dirichlet([1.0, 1.0, 1.0]).log_density([0.2, 0.3, 0.5])), 4)
    0.6931
    """

    _harmless = {"alpha": 1.0}
    _weights_name = "alpha"

    def __init__(self, alpha: Values) -> None:
        self.alpha = as_parameter(alpha)

    def log_density(self, x: Numbers) -> Array:
        alpha = jnp.asarray(positive(self.alpha))
        terms = (alpha - 1) * jnp.log(_normalised(as_float(x))) - lax.lgamma(alpha)
        return terms.sum(-1) + lax.lgamma(alpha.sum(-1))

    def sample(self, key: Array, shape: Shape) -> Array:
        return _from_logs(sampling.log_gamma(key, positive(self.alpha), shape))

    def residual(self, x: Numbers) -> Array:
        return Beta(self.alpha, self.alpha.sum(-1, keepdims=True) - self.alpha).residual(
            _normalised(as_float(x))
        )

    def from_residual(self, r: Numbers) -> Array:
        raise _no_resampling(self)

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        others = _after(self.alpha)
        return Beta(self.alpha, jnp.where(others == 0, 1.0, others)), _but_last(x / _from_here(x))


class LogisticNormal(_Proportions):
    """Proportions along the last axis: `p` times lognormal errors, divided by their sum (Francis 2014).

    Args:
        p: The expected shares, or anything in proportion to them.
        sd: Of the errors' logs: one number, or one for each row.
        rho: The correlation of the errors in neighbouring classes, which falls as in an AR(1).

    Residuals are the centred log ratios of observed to expected, each over its standard deviation.

    >>> ages = ad.LogisticNormal([50.0, 30.0, 20.0], sd=0.3, rho=0.5)
    >>> bool(ages.log_density([0.5, 0.3, 0.2]) > ages.log_density([0.4, 0.2, 0.4]))
    True
    """

    parameter_ndim = {"sd": 0, "rho": 0}
    _harmless = {"p": 1.0, "sd": 1.0, "rho": 0.0}
    _weights_name = "p"

    def __init__(self, p: Values, sd: Values, rho: Values = 0.0) -> None:
        self.p, self.sd, self.rho = as_parameter(p), as_parameter(sd), as_parameter(rho)
        if self.rho.ndim or not self.p.ndim:
            raise ModelError(
                "LogisticNormal takes `p` with a value for each class, and one number for `rho`."
            )

    def log_density(self, x: Numbers) -> Array:
        x = _normalised(as_float(x))
        given, ratios = self.in_sequence(x)
        return given.observed_log_density(ratios).sum(-1) - jnp.log(x).sum(-1)

    def sample(self, key: Array, shape: Shape) -> Array:
        errors = sampling.normal(key, shape) @ jnp.linalg.cholesky(self._correlation()).T
        return _from_logs(jnp.log(self.p) + positive(self.sd)[..., None] * errors)

    def residual(self, x: Numbers) -> Array:
        errors, centring = jnp.log(as_float(x) / self.p), np.eye(self.p.shape[-1]) - 1 / self.p.shape[-1]
        spread = jnp.sqrt(((centring @ self._correlation()) * centring).sum(-1))
        return errors @ centring / (positive(self.sd)[..., None] * spread)

    def from_residual(self, r: Numbers) -> Array:
        raise _no_resampling(self)

    def in_sequence(self, x: Array) -> tuple[Distribution, Array]:
        """Of the log ratio of each class to the next."""
        steps = np.diff(np.eye(self.p.shape[-1]), axis=0)
        factor = jnp.linalg.cholesky(steps @ self._correlation() @ steps.T)
        own, ratios = (factor * np.eye(len(steps))).sum(-1), jnp.diff(jnp.log(x))
        errors = jnp.where(jnp.isnan(ratios), 0.0, ratios) - jnp.diff(jnp.log(self.p))
        white = errors @ lax.linalg.triangular_solve(factor, np.eye(len(steps)), left_side=True, lower=True).T
        mean = jnp.diff(jnp.log(self.p)) + white @ (factor * np.tri(len(steps), k=-1)).T
        return Normal(_padded(mean, 0.0), _padded(self.sd[..., None] * own, 1.0)), _padded(ratios, jnp.nan)

    def _correlation(self) -> Array:
        classes = self.p.shape[-1]
        powers = jnp.cumprod(
            jnp.append(1.0, jnp.full(classes - 1, jnp.where(abs(self.rho) < 1, self.rho, jnp.nan)))
        )
        return powers[np.abs(np.subtract.outer(np.arange(classes), np.arange(classes)))]


def _check_classes(distribution: Distribution, label: str, name: str, shape: Shape) -> None:
    if (found := getattr(distribution, label).shape)[-1:] != tuple(shape[-1:]):
        raise ModelError(
            f"`{name}` has {shape[-1]} classes on its last axis, but the `{label}` of its "
            f"{type(distribution).__name__} has shape {found}. It needs one value for each class."
        )


def _no_resampling(distribution: Distribution) -> ModelError:
    return ModelError(
        f"Resampled residuals of a {type(distribution).__name__} do not sum to 1. Use the parametric bootstrap."
    )


def _normalised(weights: Array) -> Array:
    return weights / jnp.sum(weights, -1, keepdims=True)


def _from_logs(logs: Array) -> Array:
    """Proportions, none of which rounds to 0, where it could not be refitted."""
    return jnp.maximum(_normalised(jnp.exp(logs - logs.max(-1, keepdims=True))), 1e-300)


def _from_here(values: Array) -> Array:
    """The sum of each class and all after it."""
    return lax.cumsum(jnp.asarray(values), values.ndim - 1, reverse=True)


def _after(values: Array) -> Array:
    return _padded(_from_here(values)[..., 1:], 0.0)


def _but_last(x: Array) -> Array:
    return _padded(x[..., :-1], jnp.nan)


def _padded(values: Array, last: float) -> Array:
    return jnp.concatenate([values, jnp.full((*values.shape[:-1], 1), last)], -1)
