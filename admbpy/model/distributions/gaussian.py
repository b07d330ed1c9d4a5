"""Correlated normal distributions, and their Kronecker products."""

from __future__ import annotations

import math
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Numbers
from admbpy.model.distributions import sampling
from admbpy.model.distributions.base import (
    Distribution,
    Shape,
    Values,
    as_float,
    as_parameter,
    fill_unused,
    fits,
    with_axes,
)
from admbpy.model.distributions.special import HALF_LOG_2PI, normal_log_density, positive

# Up to this size a Cholesky factor is written out. A LAPACK call would stop XLA from compiling the
# optimiser's loop as one kernel; beyond it, the equations cost too much to compile.
_LARGEST_UNROLLED = 4
_LARGEST_INVERTED = 16


class Gaussian(Distribution):
    """A correlated normal distribution, which can be a factor of `Separable`.

    With covariance C C' along one (negative) axis of an array, `_colour` multiplies by C, `_whiten` divides
    by it and `_log_scale` is log det C. All three ignore the mean.
    """

    event_ndim = 1
    mean: Array

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.from_residual(sampling.normal(key, shape))

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def in_support(self, x: Numbers) -> Array:
        return ~jnp.isinf(as_float(x))

    def _colour(self, z: Array, axis: int) -> Array:
        raise NotImplementedError

    def _whiten(self, x: Array, axis: int) -> Array:
        raise NotImplementedError

    def _log_scale(self, size: int) -> Array:
        raise NotImplementedError

    def _rank(self, size: int) -> int:
        """The number of directions that have a density, along an axis of this size."""
        return size

    def _projected(self, x: Array, axis: int) -> Array:
        """The part of `x` in those directions."""
        return x

    def _split_precision(self, left: Array, right: Array, axis: int) -> tuple[Array, Array]:
        """Two arrays whose inner product is `left' Q right`, for the precision Q along `axis`."""
        white = self._whiten(left, axis)
        return white, white if right is left else self._whiten(right, axis)


class MultivariateNormal(Gaussian):
    """Normal vectors along the last axis, with covariance matrix `cov` (or one matrix for each vector).

    Missing entries are marginalised exactly. Residuals are those of each entry given the ones before it.

    Args:
        mean: The mean vector.
        cov: The covariance matrix, which must be symmetric and positive definite.

    >>> round(float(ad.MultivariateNormal(np.zeros(2), np.eye(2)).log_density(np.zeros(2))), 4)
    -1.8379
    """

    support = "a multivariate normal observation must be finite"
    parameter_ndim = {"cov": 2}

    def __init__(self, mean: Values, cov: Values) -> None:
        self.mean, self.cov = as_parameter(mean), as_parameter(cov)
        if self.cov.ndim < 2 or self.cov.shape[-1] != self.cov.shape[-2]:
            raise ModelError(
                f"The `cov` of a MultivariateNormal must be a square matrix, not of shape {self.cov.shape}. "
                "For independent values use Normal."
            )
        if isinstance(self.cov, np.ndarray) and _asymmetric(self.cov).any():
            raise ModelError(
                "The `cov` of a MultivariateNormal must be symmetric: a covariance, not its factor."
            )

    def log_density(self, x: Numbers) -> Array:
        x = as_float(x)
        z, log_scale = _solve_factor(self.cov, x - self.mean)
        return -0.5 * jnp.square(z).sum(-1) - (log_scale + x.shape[-1] * HALF_LOG_2PI)

    def observed_log_density(self, x: Numbers) -> Array:
        if not jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating):
            return self.log_density(x)
        present, z, log_scale = self._standardise(as_float(x))
        return -0.5 * jnp.square(z).sum(-1) - log_scale - present.sum(-1) * HALF_LOG_2PI

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        if self.cov.shape[-1] != shape[-1]:
            raise ModelError(
                f"`{name}` has {shape[-1]} entries along its last axis, but the `cov` of its "
                f"MultivariateNormal has shape {self.cov.shape}."
            )

    def sample(self, key: Array, shape: Shape) -> Array:
        return _times_factor(self.cov, sampling.normal(key, shape)) + self.mean

    def residual(self, x: Numbers) -> Array:
        present, z, _ = self._standardise(as_float(x))
        return jnp.where(present, z, jnp.nan)

    def from_residual(self, r: Numbers) -> Array:
        r = as_float(r)
        present = ~jnp.isnan(r)
        error = _times_factor(self._marginal(present), jnp.where(present, r, 0.0))
        return jnp.where(present, error + self.mean, jnp.nan)

    def _marginal(self, present: Array) -> Array:
        """The covariance with each missing entry made an independent standard normal."""
        return jnp.where(present[..., None] & present[..., None, :], self.cov, np.eye(present.shape[-1]))

    def _standardise(self, x: Array) -> tuple[Array, Array, Array]:
        present = ~jnp.isnan(x)
        return present, *_solve_factor(self._marginal(present), jnp.where(present, x - self.mean, 0.0))

    def _colour(self, z: Array, axis: int) -> Array:
        return jnp.moveaxis(_times_factor(self.cov, jnp.moveaxis(z, axis, -1)), -1, axis)

    def _whiten(self, x: Array, axis: int) -> Array:
        return jnp.moveaxis(_solve_factor(self.cov, jnp.moveaxis(x, axis, -1))[0], -1, axis)

    def _log_scale(self, size: int) -> Array:
        return _log_determinant(_cholesky(self.cov))


class AR1(Gaussian):
    """A stationary first-order autoregression along axis 0, with lag-one correlation `rho`.

    `sd` is the marginal standard deviation: that of the innovations is `sd * sqrt(1 - rho**2)`. Further
    axes are independent series. `sd` and `mean` may vary along any axis, `rho` only between series.
    Gaps in data are bridged exactly, and so are years that the labels skip.

    Args:
        rho: The correlation of neighbours, between -1 and 1.
        sd, mean: Those of each element.

    >>> round(float(ad.AR1(0.6, 1.0).log_density(np.array([1.0, 0.6])).sum()), 4)
    -2.1147
    """

    support = "an AR(1) observation must be finite"
    _steps: tuple[int, ...] = ()
    """From each value to the next, if not always 1."""

    def __init__(self, rho: Values, sd: Values, mean: Values = 0.0) -> None:
        self.rho, self.sd, self.mean = as_parameter(rho), as_parameter(sd), as_parameter(mean)

    def log_density(self, x: Numbers) -> Array:
        """One term for each element, given the one before it."""
        x = as_float(x)
        later = with_axes(np.arange(len(x)) > 0, x.ndim - 1)
        z = self._innovations((x - self.mean) / self.sd, 0)
        return normal_log_density(z, self.sd) - later * jnp.log(
            _innovation_sd(self._lagged(self.rho, x.ndim - 1))
        )

    def series_axes(self) -> tuple[int, ...]:
        return (0,)

    def with_steps(self, axis: int, steps: tuple[int, ...]) -> Self | None:
        return self._with(_steps=steps) if type(self) is AR1 else None

    def observed_log_density(self, x: Numbers) -> Array:
        if not jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating):
            return self.log_density(x)
        present, z, scale = self._bridge(as_float(x))
        return jnp.where(present, normal_log_density(z, scale), 0.0)

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        if not fits(self.rho.shape, (1, *shape[1:])):
            raise ModelError(
                f"`{name}` has shape {tuple(shape)} with time on axis 0, but the `rho` of its AR1 has shape "
                f"{self.rho.shape}. It may differ between series but not over time; for that, use Markov."
            )

    def sample(self, key: Array, shape: Shape) -> Array:
        return self._accumulate(sampling.normal(key, shape)) * positive(self.sd) + self.mean

    def residual(self, x: Numbers) -> Array:
        present, z, scale = self._bridge(as_float(x))
        return jnp.where(present & (scale > 0), z, jnp.nan)

    def from_residual(self, r: Numbers) -> Array:
        r = as_float(r)

        def advance(
            state: tuple[Array, Array], item: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            now, rho = item
            mean, variance = rho * state[0], 1 - rho**2 * (1 - state[1])
            z, missing = mean + jnp.sqrt(variance) * now, jnp.isnan(now)
            return (jnp.where(missing, mean, z), jnp.where(missing, variance, 0.0)), z

        _, z = lax.scan(
            advance, (jnp.zeros(r.shape[1:]), jnp.ones(r.shape[1:])), (r, self._rho_by_step(r.shape))
        )
        return z * positive(self.sd) + self.mean

    def _lagged(self, rho: Array, later_axes: int, first: int = 0) -> Array:
        """The correlation of each value from the `first` on with the one before it."""
        if not self._steps:
            return rho
        steps = with_axes(np.array((1, *self._steps))[first:], later_axes)
        return _whole_power(rho, steps, max(self._steps))

    def _rho_by_step(self, shape: Shape) -> Array:
        rho = jnp.where(abs(self.rho) < 1, self.rho, jnp.nan)
        return jnp.broadcast_to(self._lagged(rho, len(shape) - 1), shape)

    def _innovations(self, z: Array, axis: int) -> Array:
        first, before, after = (lax.slice_in_dim(z, i, j, axis=axis) for i, j in ((0, 1), (0, -1), (1, None)))
        rho = self._lagged(self.rho, z.ndim - 1 - axis, first=1)
        return jnp.concatenate([first, (after - rho * before) / _innovation_sd(rho)], axis)

    def _accumulate(self, noise: Array) -> Array:
        rho = self._rho_by_step(noise.shape)

        def advance(z: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            z = item[0] * z + item[1]
            return z, z

        scale = jnp.where(with_axes(np.arange(len(noise)) > 0, noise.ndim - 1), _innovation_sd(rho), 1.0)
        return lax.scan(advance, jnp.zeros(noise.shape[1:]), (rho, noise * scale))[1]

    def _bridge(self, x: Array) -> tuple[Array, Array, Array]:
        """Which values are present, and each one's z-score and sd given the last one present before it."""
        present = ~jnp.isnan(x)
        sd, rho = fill_unused(self.sd, present, 1.0), fill_unused(self.rho, present, 0.0)
        z = jnp.where(present, x - self.mean, 0.0) / sd
        time = with_axes(np.arange(len(x)), x.ndim - 1)
        seen = lax.cummax(jnp.where(present, time, -1), axis=0)
        last = jnp.concatenate([jnp.full_like(seen[:1], -1), seen[:-1]])
        gap, longest = time - last, len(x)
        if self._steps:
            times = np.cumsum((0, *self._steps))
            gap, longest = times[time] - jnp.asarray(times)[jnp.maximum(last, 0)], int(times[-1])
        power = jnp.where(last < 0, 0.0, 1.0) * _whole_power(
            jnp.where(abs(rho) < 1, rho, jnp.nan), gap, longest
        )
        scale = _innovation_sd(power)
        return present, (z - power * jnp.take_along_axis(z, jnp.maximum(last, 0), 0)) / scale, scale * sd

    def _sd_along(self, axis: int) -> Array:
        return with_axes(self.sd, -1 - axis) if self.sd.ndim else self.sd

    def _colour(self, z: Array, axis: int) -> Array:
        return jnp.moveaxis(self._accumulate(jnp.moveaxis(z, axis, 0)), 0, axis) * positive(
            self._sd_along(axis)
        )

    def _whiten(self, x: Array, axis: int) -> Array:
        return self._innovations(x / positive(self._sd_along(axis)), x.ndim + axis)

    def _log_scale(self, size: int) -> Array:
        scales = jnp.log(_innovation_sd(self._lagged(self.rho, 0, first=1))).sum()
        return size * jnp.log(self.sd).mean() + (1 if self._steps else size - 1) * scales


class Separable(Distribution):
    """A normal array whose covariance is the Kronecker product of its factors', one for each last axis.

    The factors are zero-mean `AR1`, `MultivariateNormal` or `GMRF`, and the product is never formed.
    Their standard deviations multiply, so estimate only one: `Separable(AR1(a, sd), AR1(b, 1.0))`.

    Args:
        factors: A distribution for each of the last axes.
        mean: The mean of each element.

    >>> round(float(ad.Separable(ad.AR1(0.6, 1.0), ad.AR1(0.0, 1.0)).log_density(np.zeros((2, 2))).sum()), 4)
    -3.2295
    """

    support = "a Separable field must be finite and without gaps (for gaps, make the field a RandomEffect)"
    _harmless_x = 0.0
    _harmless = {"mean": 0.0}

    def __init__(self, *factors: Gaussian, mean: Values = 0.0) -> None:
        if not factors or not all(isinstance(factor, Gaussian) for factor in factors):
            raise ModelError("Separable takes one AR1, MultivariateNormal or GMRF for each axis.")
        if any(isinstance(factor.mean, Array) or factor.mean.any() for factor in factors):
            raise ModelError(
                "The mean of each factor of a Separable must be the plain number 0. Give the mean of "
                "the whole field as `Separable(..., mean=...)`."
            )
        self.factors, self.mean, self.event_ndim = factors, as_parameter(mean), len(factors)

    def cautions(self) -> dict[str, Array]:
        return {message: holds for factor in self.factors for message, holds in factor.cautions().items()}

    def log_density(self, x: Numbers) -> Array:
        left = right = as_float(x) - self.mean
        count = math.prod(factor._rank(left.shape[axis]) for axis, factor in self._axes())
        log_scale: Numbers = count * HALF_LOG_2PI
        for axis, factor in self._axes():
            size = left.shape[axis]
            left, right = factor._split_precision(left, right, axis)
            # det(A kron B) = det(A) ** rank(B) * det(B) ** rank(A)
            log_scale += count // factor._rank(size) * factor._log_scale(size)
        return -0.5 * (left * right).sum(self._event_axes()) - log_scale

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        for axis, factor in self._axes():
            line = ", ".join(":" if i == axis else "0" for i in range(-len(shape), 0))
            factor.check_shape(f"{name}[{line}]", (shape[axis],))

    def sample(self, key: Array, shape: Shape) -> Array:
        return self.from_residual(sampling.normal(key, shape))

    def redraw(self, key: Array, current: Array) -> Array:
        error = projected = current - self.mean
        for axis, factor in self._axes():
            projected = factor._projected(projected, axis)
        draw = self.sample(key, jnp.shape(current))
        return draw if projected is error else draw + (error - projected)

    def expected(self) -> Array:
        return jnp.asarray(self.mean)

    def residual(self, x: Numbers) -> Array:
        z = as_float(x) - self.mean
        for axis, factor in self._axes():
            z = factor._whiten(z, axis)
        return z

    def from_residual(self, r: Numbers) -> Array:
        x = as_float(r)
        for axis, factor in self._axes():
            x = factor._colour(x, axis)
        return x + self.mean

    def series_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, factor in self._axes() if factor.series_axes())

    def with_steps(self, axis: int, steps: tuple[int, ...]) -> Self | None:
        if (spaced := self.factors[axis].with_steps(0, steps)) is None:
            return None
        return self._with(factors=tuple(spaced if i == axis else factor for i, factor in self._axes()))

    def _axes(self) -> list[tuple[int, Gaussian]]:
        return list(zip(self._event_axes(), self.factors, strict=True))


def _whole_power(base: Array, exponents: Array, largest: int) -> Array:
    """By squaring, since the derivatives of `pow` are NaN at the usual start of a correlation, 0."""
    power = jnp.where(exponents & 1, base, 1.0)
    for bit in range(1, largest.bit_length()):
        base = base * base
        power = power * jnp.where(exponents >> bit & 1, base, 1.0)
    return power


def _innovation_sd(rho: Array) -> Array:
    return jnp.sqrt((1 - rho) * (1 + rho))


_Matrices = TypeVar("_Matrices", Array, np.ndarray)


def _asymmetric(cov: _Matrices) -> _Matrices:
    variances = abs(cov.diagonal(0, -2, -1))
    limit = 1e-16 * variances[..., None] * variances[..., None, :]
    return ((cov - cov.swapaxes(-1, -2)) ** 2 > limit).any((-2, -1))


def _if_symmetric(cov: Array) -> Array:
    # A product, not a sum, so that sparsity detection still sees the zeros of `cov`.
    return cov * jnp.where(_asymmetric(lax.stop_gradient(cov)), jnp.nan, 1.0)[..., None, None]


def _cholesky(cov: Array) -> Array:
    """The lower factor; NaN unless `cov` is symmetric and positive definite."""
    cov, size = _if_symmetric(cov), cov.shape[-1]
    if size > _LARGEST_UNROLLED:
        return lax.linalg.cholesky(cov, symmetrize_input=True)
    columns = []
    for j in range(size):
        column = jnp.where(np.arange(size) >= j, cov[..., j], 0.0) * lax.rsqrt(cov[..., j, j, None])
        cov = cov - column[..., None] * column[..., None, :]
        columns.append(column)
    return jnp.stack(columns, -1)


def _log_determinant(factor: Array) -> Array:
    # A masked sum, since the derivative of `diagonal` is a scatter, which stops loops from being fused.
    return jnp.log(jnp.where(np.eye(factor.shape[-1], dtype=bool), factor, 0.0).sum(-1)).sum(-1)


def _times_factor(cov: Array, z: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", _cholesky(cov), z)


def _solve_factor(cov: Array, error: Array) -> tuple[Array, Array]:
    """`error` divided by the Cholesky factor of `cov`, and that factor's log determinant."""
    size = cov.shape[-1]
    if size > _LARGEST_UNROLLED and (cov.ndim > 2 or size <= _LARGEST_INVERTED):
        # `roots` makes no batched LAPACK call, which can deadlock on JAX 0.10, and none for one small matrix.
        from admbpy.xla.linalg.fronts import roots

        root = roots(_if_symmetric(cov).reshape(-1, size, size)).reshape(cov.shape)
        z = error @ root if cov.ndim == 2 else (error[..., None] * root).sum(-2)
        return z, -_log_determinant(root)
    factor = _cholesky(cov)
    if size <= _LARGEST_UNROLLED:
        entries = []
        for j in range(size):
            entries.append(error[..., j] / factor[..., j, j])
            error = error - factor[..., j] * entries[-1][..., None]
        return jnp.stack(entries, -1), _log_determinant(factor)
    z = lax.linalg.triangular_solve(
        factor, error.reshape(-1, size), left_side=False, lower=True, transpose_a=True
    )
    return z.reshape(error.shape), _log_determinant(factor)
