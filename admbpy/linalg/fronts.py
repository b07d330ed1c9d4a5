"""The dense steps of block elimination, for batches of matrices.

A front is [[A, B'], [B, C]]. Eliminating A's variables, the pivots, gives `root` = inv(chol(A)) and
`below` = B root', and leaves C - below below' on the other variables, the boundary. Keeping the inverse of
the triangle makes every later step, and every derivative, a matrix product.

No LAPACK call here is ever batched on a CPU, even under `vmap`. In jaxlib 0.10 a batched call blocks its
thread while it waits for others of the same pool, so as many at once as there are cores hang the process.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from admbpy.linalg import costs


def narrow_roots(matrices: Array) -> tuple[Array, Array]:
    """Roots and squared Cholesky diagonals by elementwise arithmetic along the *last* axis, the batch."""
    index = lax.iota(np.int32, len(matrices))[:, None]

    # Row operations turn [A, I] into [D L', inv(L)], with a unit L. One array holds both halves: the
    # columns already eliminated belong to the right half.
    def step(matrix: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        multipliers = jnp.where(index > k, row / pivot, 0.0)
        row = jnp.where(index == k, 1.0, row)
        return jnp.where(index == k, 0.0, matrix) - multipliers[:, None] * row[None], pivot

    reduced, pivots = lax.scan(step, matrices, index[:, 0])
    rows, cols = index[:, None], index[None]
    unit = jnp.where(rows > cols, reduced, (rows == cols).astype(reduced.dtype))
    return unit * lax.rsqrt(pivots)[:, None], pivots


def _lapack_roots(matrices: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    root = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    return root, 2 * jnp.log(_diagonal(lower)).sum(-1)


@custom_vmap
def _wide_roots(matrices: Array) -> tuple[Array, Array]:
    if len(matrices) == 1:
        return _lapack_roots(matrices)
    return lax.platform_dependent(
        matrices, cpu=lambda each: lax.map(_lapack_roots, each), default=_lapack_roots
    )


@_wide_roots.def_vmap
def _merge_batches(size: int, batched: list[bool], matrices: Array) -> tuple[tuple[Array, Array], tuple]:
    root, logdets = _wide_roots(matrices.reshape(-1, *matrices.shape[2:]))
    return (root.reshape(matrices.shape), logdets.reshape(matrices.shape[:2])), (True, True)


@jax.custom_jvp
def roots(matrices: Array) -> tuple[Array, Array]:
    """The root of each of (count, width, width) matrices, and their total log-determinant, or NaN."""
    if matrices.shape[-1] <= costs.NARROW_BLOCK:
        root, pivots = narrow_roots(matrices.transpose(1, 2, 0))
        return root.transpose(2, 0, 1), jnp.log(pivots).sum()
    root, logdets = _wide_roots(matrices)
    return root, logdets.sum()


@roots.defjvp
def _roots_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # With X = inv(L) dL, which is lower triangular: X + X' = root dA root' and d(root) = -X root.
    root, logdet = roots(primals[0])
    both = product(product(root, tangents[0], (2, 1)), root, (2, 2))
    rows, cols = (lax.broadcasted_iota(np.int32, root.shape, axis) for axis in (1, 2))
    lower = jnp.where(rows > cols, both, jnp.where(rows == cols, both / 2, 0.0))
    return (root, logdet), (-product(lower, root, (2, 1)), _diagonal(both).sum())


def _diagonal(matrices: Array) -> Array:
    # A strided slice traces and compiles to less than `jnp.diagonal`.
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, None, matrices.shape[-1] + 1, axis=-1)


def product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    """Contract one axis of each batch: (2, 1) is a b, (2, 2) is a b' and (1, 1) is a' b."""
    return lax.dot_general(a, b, ((axes[:1], axes[1:]), ((0,), (0,))))


def apply(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors, (2, 1))


def apply_transposed(matrices: Array, vectors: Array) -> Array:
    return product(vectors, matrices, (1, 1))


def takahashi(root: Array, below: Array, boundary: Array) -> tuple[Array, Array]:
    """The inverse at A's and at B's entries, from the inverse at C's (Takahashi, Fagan and Chin 1973)."""
    multipliers = product(below, root, (2, 1))  # B inv(A)
    coupling = product(boundary, multipliers, (2, 1))
    return product(root, root, (1, 1)) + product(multipliers, coupling, (1, 1)), -coupling
