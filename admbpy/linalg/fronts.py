"""The dense steps of block elimination, for one matrix or a batch.

A front is [[A, B'], [B, C]]. Eliminating A's variables, the pivots, gives `lower` = chol(A) and
`below` = B inv(lower)', and leaves C - below below' on the other variables, the boundary.
"""

import jax.numpy as jnp
from jax import Array, lax


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN. Both triangles must be filled, since JAX's derivative reads both."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def logdet(lower: Array) -> Array:
    width = lower.shape[-1]
    # A strided slice traces and compiles to less than `jnp.diagonal`.
    return 2 * jnp.log(lax.slice_in_dim(lower.reshape(-1, width * width), 0, None, width + 1, axis=1)).sum()


def eliminate(pivots: Array, coupling: Array) -> tuple[Array, Array]:
    """`lower` and `below`, from A and B."""
    lower = cholesky(pivots)
    return lower, lax.linalg.triangular_solve(lower, coupling, lower=True, transpose_a=True)


def solve_lower(lower: Array, b: Array, *, transpose: bool = False) -> Array:
    x = lax.linalg.triangular_solve(lower, b[..., None], left_side=True, lower=True, transpose_a=transpose)
    return x[..., 0]


def product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    """Contract one axis of each: (-1, -2) is a b, (-1, -1) is a b' and (-2, -2) is a' b."""
    batch = tuple(range(a.ndim - 2))
    return lax.dot_general(a, b, (((a.ndim + axes[0],), (b.ndim + axes[1],)), (batch, batch)))


def invert_lower(lower: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def invert(lower: Array) -> Array:
    """inv(A), for a front with no boundary."""
    root = invert_lower(lower)
    return product(root, root, (-2, -2))


def takahashi(lower: Array, below: Array, boundary: Array) -> tuple[Array, Array]:
    """The inverse at A's and at B's entries, from the inverse at C's (Takahashi, Fagan and Chin 1973)."""
    root = invert_lower(lower)
    multipliers = product(below, root, (-1, -2))  # B inv(A)
    coupling = product(boundary, multipliers, (-1, -2))
    pivots = product(root, root, (-2, -2)) + product(multipliers, coupling, (-2, -2))
    return pivots, -coupling
