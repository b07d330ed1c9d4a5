"""The constant sparse matrices whose weighted sum is a precision, and what can be known of it beforehand."""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.errors import ModelError
from admbpy.graph.equations import with_quicker_jvp
from admbpy.model.distributions.base import Values
from admbpy.tape import cholesky

_ASYMMETRY = 1e-10
"""The most that mirror entries may differ by, over the largest entry."""
_SINGULAR = 1e-15
"""Where x' Q x is under this share of |x|' |Q| |x|, it may be all rounding."""
_NULL = 1e-12
"""Where Q x is under this share of |Q| |x|, the matrix is taken to leave the direction x free."""
_SHIFTS = (1e-14, 1e-11, 1e-8)
"""Shares of the diagonal to add to a singular matrix, so that inverse iteration can find its null space."""


class Precision:
    """The lower triangles of constant symmetric matrices, on their joint pattern with the whole diagonal.

    An intrinsic precision has a null space. Holding one node at zero for each of its directions, the `pinned` nodes,
    leaves a positive definite matrix, and that is the one to be factorised (Rue and Held 2005, section 3.2).

    Attributes:
        values: A row for each matrix.
        free_values: The same with the rows and columns of pinned nodes at zero.
        copies: How often each entry occurs in the whole matrix.
        null_space: Orthonormal columns.
        log_volume: The log of the product of the non-zero eigenvalues, less the pinned matrix's log-determinant.
    """

    def __init__(self, matrices: list[Any], rank: int, digest: str) -> None:
        """From what `as_sparse` and `digest_of` give."""
        self.size = size = matrices[0].shape[0]
        self.rank, self.digest = rank, digest
        lower = [_lower_triangle(matrix) for matrix in matrices]
        keys = np.sort(
            np.concatenate([np.arange(size) * (size + 1), *(key for key, _ in lower)]), kind="stable"
        )
        pattern = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.cols = (index.astype(np.int32) for index in divmod(pattern, size))
        self.copies = np.where(self.rows == self.cols, 1.0, 2.0)
        self.values = np.zeros((len(lower), len(pattern)))
        for row, (key, data) in zip(self.values, lower, strict=True):
            row[np.searchsorted(pattern, key)] = data
        self.free_values, self.pinned = self.values, np.zeros(size, bool)
        self.null_space, self.log_volume = np.zeros((size, 0)), 0.0
        if rank < size:
            self._find_null_space()

    @functools.cached_property
    def analysis(self) -> cholesky.Analysis:
        return cholesky.analyse(self.size, self.rows, self.cols)

    def entries(self, weights: Any) -> Any:
        """The lower triangle of the weighted sum, with the identity's rows at pinned nodes. For NumPy or JAX."""
        entries = (weights[:, None] * self.free_values).sum(0)
        return entries if self.rank == self.size else entries + (self.pinned[self.rows] & (self.copies == 1))

    def matrix(self, entries: np.ndarray) -> Any:
        """The symmetric SciPy matrix with this lower triangle."""
        from scipy import sparse

        half = sparse.csr_array((entries * self.copies / 2, (self.rows, self.cols)), shape=(self.size,) * 2)
        return half + half.T

    def definite_factor(self, weights: np.ndarray) -> tuple[cholesky.Factor, float]:
        """The factor of `entries` and its log-determinant, or an error unless it is clearly positive definite."""
        factor, entries = cholesky.new_factor(self.analysis), self.entries(weights)
        log_determinant = cholesky.factorise(factor, entries)
        if np.isfinite(log_determinant):
            # Rounding can leave all of a singular matrix's pivots positive, so test its weakest direction.
            weakest = self._weakest_directions(factor, entries[self.copies == 1], 1)[:, 0]
            terms = entries * self.copies * weakest[self.rows] * weakest[self.cols]
            if terms.sum() > _SINGULAR * np.abs(terms).sum():
                return factor, log_determinant
        if self.rank < self.size:
            raise self._wrong_rank("has a lower rank than that, or is not positive semi-definite")
        raise ModelError(
            "The precision of a GMRF must be positive definite. If it is singular because the field is intrinsic, "
            f"give its rank: `rank={self.size - 1}` for a random walk or a connected ICAR field of this size."
        )

    def _find_null_space(self) -> None:
        from scipy.linalg import qr

        largest = np.abs(self.values).max(1)
        weights = 1 / np.where(largest > 0, largest, 1.0)
        entries, on_diagonal = self.entries(weights), self.copies == 1
        scales = np.where(entries[on_diagonal] > 0, entries[on_diagonal], 1.0)
        factor, count = cholesky.new_factor(self.analysis), self.size - self.rank
        for shift in _SHIFTS:
            if np.isfinite(cholesky.factorise(factor, entries + shift * scales[self.rows] * on_diagonal)):
                break
        else:
            raise self._wrong_rank("is not positive semi-definite, as each of its matrices must be")
        # A rough null space is enough to choose nodes that fix it well. Solving for the others then gives it exactly.
        nodes = qr(self._weakest_directions(factor, scales, count).T, mode="r", pivoting=True)[1][:count]
        self.pinned[nodes] = True
        self.free_values = self.values * ~(self.pinned[self.rows] | self.pinned[self.cols])
        sides = -self.matrix(entries)[nodes].toarray().T
        sides[nodes] = np.eye(count)
        basis = _solved(self.definite_factor(weights)[0], sides)
        for matrix in map(self.matrix, self.values):
            bound = abs(matrix).sum(1)[:, None] * np.abs(basis).max(0)
            if (np.abs(matrix @ basis) > _NULL * np.sqrt(self.size) * bound).any():
                raise self._wrong_rank(
                    "has a higher rank than that, or matrices that do not all leave the same directions free"
                )
        self.null_space, triangle = np.linalg.qr(basis)
        self.log_volume = 2 * float(np.log(np.abs(triangle.diagonal())).sum())

    def _weakest_directions(self, factor: cholesky.Factor, diagonal: np.ndarray, count: int) -> np.ndarray:
        """Roughly the eigenvectors with the least eigenvalues once the diagonal is scaled out, by inverse iteration."""
        root = np.sqrt(diagonal)[:, None]
        directions = np.random.default_rng(0).normal(size=(self.size, count))
        for _ in range(3):
            directions = np.linalg.qr(root * _solved(factor, root * directions))[0]
        return directions / root

    def _wrong_rank(self, fault: str) -> ModelError:
        return ModelError(
            f"A GMRF of {self.size} nodes was given `rank={self.rank}`, but its precision {fault}. The rank is the "
            "number of nodes, less one for each connected part of an ICAR field, or less the order of a random walk."
        )

    def quadratic_form(self, weights: Array, x: Array) -> Array:
        """x' Q x along the last axis."""

        def form(weights: Array, x: Array) -> Array:
            sums = []
            for values in self.values * self.copies:
                used = np.flatnonzero(values)
                sums.append((_take(x, self.rows[used]) * _take(x, self.cols[used]) * values[used]).sum(-1))
            return (jnp.stack(sums, -1) * weights).sum(-1)

        # This only gathers, where JAX's own derivatives would scatter, which is slow in XLA.
        def jvp(primals: Any, tangents: Any) -> tuple[Array, Values]:
            (weights, x), (in_weights, in_x) = primals, tangents
            product = self._times(weights, x)
            change = 0.0 if in_x is None else 2 * (in_x * product).sum(-1)
            if in_weights is not None:
                change += (x * self._times(in_weights, x)).sum(-1)
            return (x * product).sum(-1), change

        return with_quicker_jvp(form, jvp)(jnp.asarray(weights), jnp.asarray(x))

    def _times(self, weights: Array, x: Array) -> Array:
        """Q x along the last axis."""
        batches, places = self._by_row
        sums = [
            (jnp.sum(weights[:, None, None] * values, 0) * _take(x, columns)).sum(-2)
            for columns, values in batches
        ]
        return _take(jnp.concatenate(sums, axis=-1), places)

    @functools.cached_property
    def _by_row(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Batches of rows of similar length, as columns (width, rows) and each matrix there; and each row's place."""
        from admbpy.xla.linalg.layout import group_table

        off = np.flatnonzero(self.rows != self.cols)
        rows, cols = np.append(self.rows, self.cols[off]), np.append(self.cols, self.rows[off])
        values, lengths = np.hstack([self.values, self.values[:, off]]), np.bincount(rows)
        kinds = np.floor(np.log(lengths.max() / np.maximum(lengths, np.median(lengths))) / np.log(1.6))
        batches = []
        for kind in np.unique(kinds):
            entries = np.flatnonzero(kinds[rows] == kind)
            own, labels = np.unique(rows[entries], return_inverse=True)
            table = np.ascontiguousarray(group_table(labels).T)
            used, table = table >= 0, entries[table]
            batches.append((np.where(used, cols[table], own), values[:, table] * used))
        return batches, np.argsort(np.argsort(kinds, kind="stable")).astype(np.int32)


def as_sparse(matrices: list[Any]) -> list[Any]:
    """The user's matrices, by rows, after checking that they are square and of one size."""
    from scipy import sparse

    for matrix in matrices:
        if isinstance(matrix, Array) or np.ndim(matrix) != 2 or len(set(np.shape(matrix))) != 1:
            raise ModelError(
                "The precision of a GMRF must be a square SciPy sparse matrix or a list of them, kept in an "
                "ordinary variable and not declared as Data. Parameters go in the weights, as in "
                "`GMRF([A, B], weights=[a, b])`."
            )
    shapes = {np.shape(matrix) for matrix in matrices}
    if len(shapes) != 1:
        raise ModelError(f"A GMRF needs precision matrices of one size, but was given {sorted(shapes)}.")
    return [sparse.csr_array(matrix, dtype=np.float64) for matrix in matrices]


def digest_of(matrices: list[Any], rank: int) -> str:
    hashed = hashlib.sha256(repr((rank, [(each.shape, each.nnz) for each in matrices])).encode())
    for matrix in matrices:
        for part in matrix.indptr, matrix.indices, matrix.data:
            hashed.update(part.tobytes())
    return hashed.hexdigest()


def _lower_triangle(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The non-zeros' places in the flattened matrix, and their values."""
    matrix = matrix.copy()
    matrix.sum_duplicates()
    data, size = matrix.data, matrix.shape[0]
    largest = np.abs(data).max(initial=0)
    if not np.isfinite(largest) or (np.abs((matrix - matrix.T).data) > _ASYMMETRY * largest).any():
        raise ModelError(
            "Each precision matrix of a GMRF must be finite and symmetric, with both its triangles."
        )
    rows = np.repeat(np.arange(size, dtype=np.int64), np.diff(matrix.indptr))
    kept = (rows >= matrix.indices) & (data != 0)
    return (rows * size + matrix.indices)[kept], data[kept]


def _solved(factor: cholesky.Factor, sides: np.ndarray) -> np.ndarray:
    columns = sides.T.copy()
    for column in columns:
        cholesky.solve(factor, column)
    return columns.T


def _take(x: Array, index: np.ndarray) -> Array:
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
