"""A Gaussian Markov random field, from a sparse precision matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.core.memo import Memo
from admbpy.model.array_types import Numbers
from admbpy.model.distributions.base import Distribution, Shape, Values, as_float, as_parameter
from admbpy.model.distributions.determinant import LogDeterminant
from admbpy.model.distributions.gaussian import Gaussian
from admbpy.model.distributions.precision import Precision, as_sparse, digest_of
from admbpy.model.distributions.special import HALF_LOG_2PI

if TYPE_CHECKING:
    from scipy.sparse import sparray

_prepared: Memo[LogDeterminant] = Memo(8)
"""A procedure builds its GMRF anew each time it is traced."""


class GMRF(Gaussian):
    """Normal vectors along the last axis whose precision is a weighted sum of constant sparse matrices.

    Args:
        precision: A symmetric SciPy sparse matrix, or a list of them.
        mean: The field's mean.
        weights: One number for each matrix. They may depend on parameters, and must make the sum positive definite.
        rank: For an intrinsic field, the rank of the sum: the number of nodes less one for a random walk or a
            connected ICAR field. The density then says nothing of the directions that all the matrices leave
            free, such as the field's level, and simulation keeps those as they are.

    The SPDE approximation to a Matérn field is
    `GMRF([C, G1, G2], weights=[tau**2 * kappa**4, 2 * tau**2 * kappa**2, tau**2])`.

    >>> steps = np.diff(np.eye(4), axis=0)
    >>> walk = ad.GMRF(steps.T @ steps, weights=4.0, rank=3)
    >>> bool(np.isclose(walk.log_density(np.arange(4.0)), walk.log_density(np.arange(4.0) + 10)))
    True
    """

    support = "a GMRF must be finite and without gaps (for data with gaps, make the field a RandomEffect)"
    _harmless_x = 0.0
    _harmless = {"mean": 0.0}

    def __init__(
        self,
        precision: Values | sparray | Sequence[Values | sparray],
        mean: Values = 0.0,
        *,
        weights: Values | Sequence[object] | None = None,
        rank: int | None = None,
    ) -> None:
        matrices = as_sparse(list(precision) if isinstance(precision, list | tuple) else [precision])
        size = matrices[0].shape[0]
        if rank is not None and not (isinstance(rank, int | np.integer) and 0 < rank <= size):
            raise ModelError(
                f"The `rank` of this GMRF must be a whole number from 1 to {size}, not {rank!r}."
            )
        rank = size if rank is None else int(rank)
        digest = digest_of(matrices, rank)
        self._determinant = _prepared.get(digest, lambda: LogDeterminant(Precision(matrices, rank, digest)))
        self._terms = self._determinant.precision
        count = len(self._terms.values)
        self.mean = as_parameter(mean)
        self.weights = as_parameter(np.ones(count) if weights is None else weights)
        if self.weights.size != count:
            raise ModelError(
                f"A GMRF needs one weight for each of its {count} precision matrices, but `weights` has "
                f"shape {self.weights.shape}."
            )
        self.weights = self.weights.reshape(count)

    def log_density(self, x: Numbers) -> Array:
        error, terms = as_float(x) - self.mean, self._terms
        self._check_size("The field", error.shape)
        square = terms.quadratic_form(self.weights, error)
        return -0.5 * square - (self._log_scale(terms.size) + terms.rank * HALF_LOG_2PI)

    def in_support(self, x: Numbers) -> Array:
        return Distribution.in_support(self, x)

    def check_shape(self, name: str, shape: Shape) -> None:
        super().check_shape(name, shape)
        self._check_size(f"`{name}`", tuple(shape))

    def residual(self, x: Numbers) -> Array:
        """Independent z-scores. They follow the factorisation's order, so each belongs to no one node.

        An intrinsic field has as many as its rank, and NaN in the other places.
        """
        return self._whiten(as_float(x) - self.mean, -1)

    def from_residual(self, r: Numbers) -> Array:
        return self._colour(as_float(r), -1) + self.mean

    def redraw(self, key: Array, current: Array) -> Array:
        draw = self.sample(key, jnp.shape(current))
        if self._terms.rank == self._terms.size:
            return draw
        error = current - self.mean
        return draw + (error - self._projected(error, -1))

    def _parameters(self) -> dict[str, Any]:
        return {"mean": self.mean}

    def _check_size(self, subject: str, shape: Shape) -> None:
        size = self._terms.size
        if shape[-1:] != (size,):
            raise ModelError(
                f"{subject} has shape {shape}, but the precision of its GMRF is {size} x {size}. The nodes "
                "must lie along the last axis."
            )

    def _rank(self, size: int) -> int:
        return self._terms.rank

    def _projected(self, x: Array, axis: int) -> Array:
        free = self._terms.null_space
        return x - jnp.moveaxis(jnp.moveaxis(x, axis, -1) @ free @ free.T, -1, axis) if free.size else x

    def _log_scale(self, size: int) -> Array:
        return -0.5 * self._determinant.traced(self.weights)

    def _times_precision(self, x: Array, axis: int) -> Array:
        x, terms = jnp.moveaxis(x, axis, -1), self._terms
        entries = jnp.sum(self.weights[:, None] * (terms.values * terms.copies / 2), 0)
        rows, cols = np.concatenate([terms.rows, terms.cols]), np.concatenate([terms.cols, terms.rows])
        product = jnp.zeros(x.shape).at[..., rows].add(jnp.concatenate([entries, entries]) * x[..., cols])
        return jnp.moveaxis(product, -1, axis)

    def _split_precision(self, left: Array, right: Array, axis: int) -> tuple[Array, Array]:
        return left, self._times_precision(right, axis)

    def _colour(self, z: Array, axis: int) -> Array:
        return self._projected(self._substitute(self._determinant.plan.colour_noise, z, axis, 0.0), axis)

    def _whiten(self, x: Array, axis: int) -> Array:
        # C C' = inv(Q), so inv(C) = C' Q.
        method = self._determinant.plan.colour_noise_transpose
        return self._substitute(method, self._times_precision(x, axis), axis, jnp.nan)

    def _substitute(self, method: Callable[..., Array], x: Array, axis: int, at_pinned: float) -> Array:
        plan, pinned = self._determinant.plan, self._terms.pinned
        # XLA would otherwise evaluate every operation on these constants while compiling, and slowly.
        tables, entries = lax.optimization_barrier(
            (plan.tables, self._terms.entries(jnp.asarray(self.weights)))
        )
        factor = plan.factor(tables, entries)
        x = jnp.where(pinned, 0.0, jnp.moveaxis(x, axis, -1))
        lines = jax.vmap(lambda line: method(tables, factor, line))(x.reshape(-1, x.shape[-1]))
        lines = jnp.where(jnp.isfinite(plan.logdet(factor)), jnp.where(pinned, at_pinned, lines), jnp.nan)
        return jnp.moveaxis(lines.reshape(x.shape), -1, axis)
