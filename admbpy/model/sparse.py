"""A SciPy sparse matrix as data. Its products with JAX values are a gather and a sum, so Hessians stay sparse."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from admbpy.core.errors import DataError, ModelError


class SparseData(sparse.csr_array):
    """A `csr_array` that also multiplies traced vectors and matrices, from either side."""

    def __matmul__(self, other: Any) -> Any:
        if not hasattr(other, "__jax_array__") and not isinstance(other, jax.Array):
            return _wrapped(sparse.csr_array(self) @ other)
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise ModelError(
                f"A sparse matrix of shape {self.shape} cannot multiply an array of shape {other.shape}."
            )
        rows = np.repeat(np.arange(self.shape[0], dtype=self.indices.dtype), np.diff(self.indptr))
        trusted: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        terms = other.at[self.indices].get(**trusted) * self.data.reshape(-1, *[1] * (other.ndim - 1))
        sums = jnp.zeros((self.shape[0], *other.shape[1:]), terms.dtype)
        return sums.at[rows].add(terms, indices_are_sorted=True, **trusted)

    def __rmatmul__(self, other: Any) -> Any:
        if not hasattr(other, "__jax_array__") and not isinstance(other, jax.Array):
            return _wrapped(other @ sparse.csr_array(self))
        return (self.T @ jnp.asarray(other).T).T

    def transpose(self, axes: Any = None, copy: bool = False) -> "SparseData":
        return SparseData(super().transpose(axes, copy))

    def tobytes(self) -> bytes:
        """Its pattern and values, for comparisons and checksums."""
        return b"".join(np.asarray(part, float).tobytes() for part in (self.indptr, self.indices, self.data))


def _wrapped(product: Any) -> Any:
    return SparseData(product) if sparse.issparse(product) else product


def as_sparse_data(name: str, matrix: Any) -> SparseData:
    """A private copy of an input in any sparse format, with one entry for each non-zero."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise DataError(f"`{name}` is sparse, so it must be a matrix of real numbers.")
    copy = SparseData(matrix, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    if not np.isfinite(copy.data).all():
        raise DataError(
            f"`{name}` is a sparse matrix that holds NaN or infinity. Every entry must be a number."
        )
    return copy
