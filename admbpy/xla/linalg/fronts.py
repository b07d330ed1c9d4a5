"""The dense steps of block elimination, for batches of matrices.

A front is [[A, B'], [B, C]]. Eliminating A's variables, the pivots, gives `root` = inv(chol(A))' and
`below` = B root, and leaves C - below below' on the other variables, the boundary. Keeping the inverse of the
triangle makes every later step, and every derivative, a matrix product. Keeping it transposed means that no
product needs a transposed left side, which XLA's fastest CPU routine does not take.

No LAPACK call here is ever batched on a CPU, even under `vmap`. In jaxlib 0.10 a batched call blocks its
thread while it waits for others of the same pool, so as many at once as there are cores hang the process.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.xla.linalg import costs
from admbpy.xla.primitives import define


def invert_narrow(matrices: Array) -> tuple[Array, Array]:
    """inv(chol(A)) and the pivots, by elementwise arithmetic along the *last* axis, which is the batch."""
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


def roots(matrices: Array) -> Array:
    """The root of each of (count, width, width) matrices; it holds NaN if that is not positive definite."""
    return _roots(matrices)


def _lapack_roots(matrices: Array) -> Array:
    # LAPACK stores by columns, so the transpose, which is the same matrix, needs no copy.
    lower = lax.linalg.cholesky(matrices.mT, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True).mT


def _cpu_roots(matrices: Array) -> Array:
    # A LAPACK call would also stop XLA from compiling the loops around it as one kernel.
    if matrices.shape[-1] <= costs.NARROW_BLOCK and not 1 < len(matrices) < costs.NARROW_BATCH:
        return invert_narrow(matrices.transpose(1, 2, 0))[0].transpose(2, 1, 0)
    return _lapack_roots(matrices) if len(matrices) == 1 else lax.map(_lapack_roots, matrices)


def _roots_vmap(arguments: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    matrices = jnp.moveaxis(arguments[0], axes[0], 0)
    return roots(matrices.reshape(-1, *matrices.shape[2:])).reshape(matrices.shape), 0


def _roots_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # With X = (inv(L) dL)', which is upper triangular: X + X' = root' dA root and d(root) = -root X.
    root = roots(primals[0])
    both = product(root, product(tangents[0], root, (2, 1)), (1, 1))
    rows, cols = (lax.broadcasted_iota(np.int32, root.shape, axis) for axis in (1, 2))
    upper = jnp.where(rows < cols, both, jnp.where(rows == cols, both / 2, 0.0))
    return root, -product(root, upper, (2, 1))


_roots = define("roots", _cpu_roots, _lapack_roots, _roots_jvp, _roots_vmap)


def logdet(*batches: Array) -> Array:
    """The total log-determinant of the matrices that have these roots."""
    diagonals = []
    for root in batches:
        # A strided slice traces and compiles to less than `jnp.diagonal`.
        width = root.shape[-1]
        diagonals.append(lax.slice_in_dim(root.reshape(-1, width**2), 0, None, width + 1, axis=1).ravel())
    return -2 * jnp.log(jnp.concatenate(diagonals)).sum()


def product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    """Contract one axis of each batch: (2, 1) is a b, (2, 2) is a b' and (1, 1) is a' b."""
    return lax.dot_general(a, b, ((axes[:1], axes[1:]), ((0,), (0,))))


def apply(matrices: Array, vectors: Array) -> Array:
    return product(matrices, vectors, (2, 1))


def apply_transposed(matrices: Array, vectors: Array) -> Array:
    return product(vectors, matrices, (1, 1))


def takahashi(root: Array, below: Array, boundary: Array) -> tuple[Array, Array]:
    """The inverse at the entries of A and B', from that at C's (Takahashi, Fagan and Chin 1973)."""
    multipliers = product(root, below, (2, 2))  # inv(A) B'
    coupling = product(multipliers, boundary, (2, 1))
    return product(root, root, (2, 2)) + product(multipliers, coupling, (2, 2)), -coupling
