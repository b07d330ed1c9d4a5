"""A Gaussian Markov random field, from a sparse precision matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.gaussian import Gaussian
from admbpy.model.distributions.precision import Precision
from admbpy.model.distributions.special import HALF_LOG_2PI


class GMRF(Gaussian):
    """Normal vectors along the last axis whose precision is a weighted sum of constant sparse matrices.

    `precision` is a symmetric SciPy sparse matrix or a list of them, and `weights`, which may depend on
    parameters, has one number for each. The sum must be positive definite. The SPDE approximation to a
    Matérn field is::

        GMRF([C, G1, G2], weights=[tau**2 * kappa**4, 2 * tau**2 * kappa**2, tau**2])
    """

    support = "a GMRF must be finite and without gaps (for data with gaps, make the field a RandomEffect)"
    _harmless_x = 0.0
    _harmless = {"mean": 0.0}

    def __init__(self, precision: Any, mean: Values = 0.0, *, weights: Values = None) -> None:
        self._terms = Precision(list(precision) if isinstance(precision, list | tuple) else [precision])
        count = len(self._terms.values)
        self.mean = as_parameter(mean)
        self.weights = as_parameter(np.ones(count) if weights is None else weights)
        if self.weights.size != count:
            raise ModelError(
                f"A GMRF needs one weight for each of its {count} precision matrices, but `weights` has "
                f"shape {self.weights.shape}."
            )
        self.weights = self.weights.reshape(count)

    def log_density(self, x: Values) -> Array:
        error, terms = as_float(x) - self.mean, self._terms
        self._check_size("The field", error.shape)
        square = terms.quadratic_form(self.weights, error)
        return -0.5 * square - (self._log_scale(terms.size) + terms.size * HALF_LOG_2PI)

    def in_support(self, x: Values) -> Array:
        return Distribution.in_support(self, x)

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        self._check_size(f"`{name}`", tuple(shape))

    def residual(self, x: Values) -> Array:
        """Independent z-scores. They follow the factorisation's order, so each belongs to no one node."""
        return self._whiten(as_float(x) - self.mean, -1)

    def from_residual(self, r: Values) -> Array:
        return self._colour(as_float(r), -1) + self.mean

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self.mean}

    def _check_size(self, subject: str, shape: Shape) -> None:
        size = self._terms.size
        if shape[-1:] != (size,):
            raise ModelError(
                f"{subject} has shape {shape}, but the precision of its GMRF is {size} x {size}. The nodes "
                "must lie along the last axis."
            )

    def _entries(self, factor: Values = 1.0) -> Array:
        """The precision's lower triangle, times a constant `factor`."""
        return jnp.sum(self.weights[:, None] * (self._terms.values * factor), 0)

    def _log_scale(self, size: int) -> Array:
        if self._terms.log_determinant is not None:
            return -0.5 * (size * jnp.log(self.weights[0]) + self._terms.log_determinant)
        if (spectra := self._terms.spectra()) is not None:
            return -0.5 * jnp.log(jnp.sum(self.weights[:, None] * spectra, 0)).sum()
        from admbpy.xla.linalg import sparse_logdet

        return -0.5 * sparse_logdet(self._terms.plan(), self._entries())

    def _times_precision(self, x: Array, axis: int) -> Array:
        x, terms = jnp.moveaxis(x, axis, -1), self._terms
        entries = self._entries(np.where(terms.rows == terms.cols, 0.5, 1.0))
        rows, cols = np.concatenate([terms.rows, terms.cols]), np.concatenate([terms.cols, terms.rows])
        product = jnp.zeros(x.shape).at[..., rows].add(jnp.concatenate([entries, entries]) * x[..., cols])
        return jnp.moveaxis(product, -1, axis)

    def _split_precision(self, left: Array, right: Array, axis: int) -> tuple[Array, Array]:
        return left, self._times_precision(right, axis)

    def _colour(self, z: Array, axis: int) -> Array:
        return self._substitute(self._terms.plan().colour_noise, z, axis)

    def _whiten(self, x: Array, axis: int) -> Array:
        # C C' = inv(Q), so inv(C) = C' Q.
        return self._substitute(
            self._terms.plan().colour_noise_transpose, self._times_precision(x, axis), axis
        )

    def _substitute(self, method: Callable[..., Array], x: Array, axis: int) -> Array:
        plan = self._terms.plan()
        # XLA would otherwise evaluate every operation on these constants while compiling, and slowly.
        tables, entries = lax.optimization_barrier((plan.tables, self._entries()))
        factor = plan.factor(tables, entries)
        x = jnp.moveaxis(x, axis, -1)
        lines = jax.vmap(lambda line: method(tables, factor, line))(x.reshape(-1, x.shape[-1]))
        return jnp.moveaxis(
            jnp.where(jnp.isfinite(plan.logdet(factor)), lines, jnp.nan).reshape(x.shape), -1, axis
        )
