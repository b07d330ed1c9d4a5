"""The constant sparse matrices whose weighted sum is a precision, and what can be known of it beforehand."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.errors import ModelError

if TYPE_CHECKING:
    from admbpy.xla.linalg import CholeskyPlan

_SPECTRAL_SIZES = range(3000)
"""Beyond this, finding the eigenvalues once takes longer than compiling a factorisation and a fit with it."""
_WIDEST_SPECTRUM = 1e6
"""The largest eigenvalue over the median. Each is found only to the rounding of the largest."""


class Precision:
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

    def quadratic_form(self, weights: Array, x: Array) -> Array:
        """x' Q x along the last axis. Its derivatives only gather, where JAX's own would scatter, which is slow."""
        batches, places = self._by_row()

        def times(entries: list[Array], x: Array) -> Array:
            sums = [
                (each * _take(x, columns)).sum(-2)
                for each, (columns, _) in zip(entries, batches, strict=True)
            ]
            return _take(jnp.concatenate(sums, axis=-1), places)

        @jax.custom_jvp
        def form(entries: list[Array], x: Array) -> Array:
            return (x * times(entries, x)).sum(-1)

        form.defjvps(
            lambda change, _, entries, x: (x * times(change, x)).sum(-1),
            lambda change, _, entries, x: 2 * (change * times(entries, x)).sum(-1),
        )
        return form([jnp.sum(weights[:, None, None] * values, 0) for _, values in batches], jnp.asarray(x))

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

    def spectra(self) -> np.ndarray | None:
        """A row for each matrix, such that the determinant is the product of their weighted sum; if there is one.

        There is for a positive diagonal D with any of A, A inv(D) A, ..., as in autoregressions and the SPDE
        method: all are functions of the eigenvalues of inv(D) A (Ord 1975, J. Am. Stat. Assoc. 70).
        """
        if self.size not in _SPECTRAL_SIZES:
            return None
        return _spectra(self.size, self.rows.tobytes(), self.cols.tobytes(), self.values.tobytes())


@functools.lru_cache(maxsize=8)
def _spectra(size: int, rows: bytes, cols: bytes, values: bytes) -> np.ndarray | None:
    from scipy import sparse

    row, col = np.frombuffer(rows, np.int32), np.frombuffer(cols, np.int32)
    entries, on_diagonal = np.frombuffer(values).reshape(-1, len(row)), row == col
    bases = [each for each in entries if (each[on_diagonal] > 0).all() and not each[~on_diagonal].any()]
    if not bases:
        return None
    diagonal = bases[0][on_diagonal]
    scaled = entries / np.sqrt(diagonal[row] * diagonal[col]) * np.where(on_diagonal, 0.5, 1.0)
    halves = [sparse.csr_array((each, (row, col)), shape=(size, size)) for each in scaled]
    matrices = [half + half.T for half in halves]
    order = sorted(range(len(entries)), key=lambda k: np.count_nonzero(entries[k]))
    first, *others = [k for k in order if not np.array_equal(entries[k], bases[0])] or order
    exponents, power, magnitude = np.zeros(len(entries), int), matrices[first], abs(matrices[first])
    exponents[first] = 1
    for exponent, k in enumerate(others, 2):
        power, magnitude = power @ matrices[first], magnitude @ abs(matrices[first])
        if (abs(matrices[k] - power) - 1e-13 * magnitude).max() > 0:
            return None
        exponents[k] = exponent
    eigenvalues = np.linalg.eigvalsh(matrices[first].toarray())
    if np.abs(eigenvalues).max() > _WIDEST_SPECTRUM * np.median(np.abs(eigenvalues)):
        return None
    return diagonal * eigenvalues ** exponents[:, None]


@functools.lru_cache(maxsize=8)
def _plan(size: int, rows: bytes, cols: bytes) -> CholeskyPlan:
    from admbpy.xla.linalg import plan_cholesky

    return plan_cholesky(size, np.frombuffer(rows, np.int32), np.frombuffer(cols, np.int32))


def _take(x: Array, index: np.ndarray) -> Array:
    return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
