"""Small matrix products, in the forms that XLA's CPU compiler does well inside a fused loop.

There a product with a transposed side is a plain triple loop, five times slower than the tiled one. The tiled one
is as slow for some widths, where a loop of matrix-vector products never is.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn

from admbpy.xla.primitives import materialised

_SIZES = range(2_000, 1_000_000)
"""Multiplications. Smaller products are not worth a loop, and larger ones may be a library's to do."""
_LONG_SUM = 16


def is_small_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general" or jax.default_backend() != "cpu":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    sides: list[Any] = [atom.aval for atom in equation.invars]
    left, right = sides
    plain = all(side.ndim == 2 and side.dtype == float and 1 not in side.shape for side in sides)
    return (
        plain and len(summed) == 1 and not batch and left.size * right.size // left.shape[summed[0]] in _SIZES
    )


def small_product(equation: JaxprEqn, operands: Sequence[Any]) -> Array:
    ((first,), (second,)), _ = equation.params["dimension_numbers"]
    left, right = operands
    left = left if first == 1 else materialised(left.T)
    if left.shape[1] < _LONG_SUM:
        return left @ (right if second == 0 else materialised(right.T))
    columns = right if second == 1 else right.T
    if len(columns) <= len(left):
        return lax.map(lambda column: left @ column, columns).T
    return lax.map(lambda row: lax.dot_general(row, right, (((0,), (second,)), ((), ()))), left)
