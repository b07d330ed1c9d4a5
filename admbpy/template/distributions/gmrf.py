"""A Gaussian Markov random field, from a sparse precision matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.errors import ModelError
from admbpy.template.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.template.distributions.gaussian import Gaussian
from admbpy.template.distributions.special import HALF_LOG_2PI

if TYPE_CHECKING:
    from admbpy.linalg import CholeskyPlan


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
        self._terms = _Terms(list(precision) if isinstance(precision, list | tuple) else [precision])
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
        products = error[..., terms.rows] * error[..., terms.cols]
        square = (products * self._entries(np.where(terms.rows == terms.cols, 1.0, 2.0))).sum(-1)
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
        from admbpy.linalg import sparse_logdet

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


class _Terms:
    """The lower triangles of constant symmetric matrices, on their joint pattern with the whole diagonal."""

    def __init__(self, matrices: list[Any]) -> None:
        from scipy import sparse

        matrices = [_checked(matrix) for matrix in matrices]
        shapes = {matrix.shape for matrix in matrices}
        if len(shapes) != 1:
            raise ModelError(f"A GMRF needs precision matrices of one size, but was given {sorted(shapes)}.")
        self.size = size = matrices[0].shape[0]
        lower = [sparse.tril(matrix, format="coo") for matrix in matrices]
        keys = [part.row.astype(np.int64) * size + part.col for part in lower]
        pattern = np.unique(np.concatenate([np.arange(size) * (size + 1), *keys]))
        self.rows, self.cols = (index.astype(np.int32) for index in divmod(pattern, size))
        self.values = np.zeros((len(lower), len(pattern)))
        for row, key, part in zip(self.values, keys, lower, strict=True):
            row[np.searchsorted(pattern, key)] = part.data
        # A lone matrix's weight only scales its determinant, so fitting never factorises it again.
        self.log_determinant = _log_determinant(matrices[0]) if len(matrices) == 1 else None

    def plan(self) -> CholeskyPlan:
        return _plan(self.size, self.rows.tobytes(), self.cols.tobytes())


@functools.lru_cache(maxsize=8)
def _plan(size: int, rows: bytes, cols: bytes) -> CholeskyPlan:
    from admbpy.linalg import plan_cholesky

    return plan_cholesky(size, np.frombuffer(rows, np.int32), np.frombuffer(cols, np.int32))


def _checked(matrix: Any) -> Any:
    from scipy import sparse

    if isinstance(matrix, Array) or np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
        raise ModelError(
            "The precision of a GMRF must be a square SciPy sparse matrix or a list of them, kept in an "
            "ordinary variable and not declared as Data. Parameters go in the weights, as in "
            "`GMRF([A, B], weights=[a, b])`."
        )
    matrix = sparse.csc_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise ModelError(
            "Each precision matrix of a GMRF must be finite and symmetric, with both its triangles."
        )
    return matrix


def _log_determinant(matrix: Any) -> float:
    from scipy.sparse.linalg import splu

    problem = ModelError(
        "The precision of a GMRF must be positive definite. An intrinsic model's (a random walk or ICAR) is "
        "singular: add a multiple of the identity, as in `GMRF([Q, identity], weights=[tau, kappa])`."
    )
    try:
        # With pivots taken from the diagonal, they are those of a Cholesky factorisation, squared.
        lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise problem from error
    pivots = lu.U.diagonal()[lu.perm_c]
    rounding = 10 * len(pivots) * np.finfo(float).eps * np.abs(matrix.diagonal())
    if (lu.perm_r != lu.perm_c).any() or (pivots <= rounding).any():
        raise problem
    return float(np.log(pivots).sum())
