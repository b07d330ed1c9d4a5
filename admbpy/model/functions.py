"""Smooth functions for use in a procedure."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.model import run
from admbpy.model.array_types import Numbers, Values
from admbpy.model.distributions.base import as_float


def posfun(x: Numbers, floor: Numbers) -> tuple[jax.Array, jax.Array]:
    """ADMB's smooth floor: `(value, penalty)`, each of the shape of `x`.

    At or above `floor` the value is `x` and the penalty 0. Below, the value is `floor / (2 - x / floor)`,
    which stays positive, and the penalty is `0.01 * (x - floor) ** 2`. Pass the penalty, with a large
    weight, to `self.penalty`, so that a fit that depends on the floor says so.

    >>> value, penalty = ad.posfun(np.array([5.0, -1.0]), 1.0)
    >>> value.round(3).tolist(), penalty.tolist()
    ([5.0, 0.333], [0.0, 0.04])
    """
    if (active := run.current.get()) is not None:
        active.used_posfun = True
    x = jnp.asarray(x, float)
    below = x < floor
    shortfall = jnp.where(below, floor - x, 0.0)
    return jnp.where(below, floor / (1 + shortfall / floor), x), 0.01 * shortfall**2


def correlation_matrix(free: Values) -> jax.Array:
    """An unstructured correlation matrix from n (n - 1) / 2 numbers, which may take any values.

    They fill the rows below the diagonal of a triangle with ones on it. Each row is scaled to length 1, and that is
    the Cholesky factor. Zeros give the identity. For a covariance, multiply by `jnp.outer(sd, sd)`.

    Args:
        free: The numbers, as a vector.

    >>> ad.correlation_matrix([0.75]).round(2).tolist()
    [[1.0, 0.6], [0.6, 1.0]]
    """
    free = as_float(free)
    size = (1 + math.isqrt(1 + 8 * free.size)) // 2
    if free.shape != (size * (size - 1) // 2,):
        raise ModelError(
            f"A correlation matrix of n variables takes a list of n (n - 1) / 2 numbers (1, 3, 6, 10, ...), not an "
            f"array of shape {free.shape}."
        )
    root = jnp.eye(size).at[np.tril_indices(size, -1)].set(free)
    root /= jnp.sqrt(jnp.square(root).sum(1, keepdims=True))
    return root @ root.T


def spline(knots: Values, values: Values, x: Values) -> jax.Array:
    """The natural cubic spline through `values` at `knots`, at the points `x`. It is a line beyond the last knots.

    Args:
        knots: Two or more rising numbers. The result is NaN if they do not rise.
        values: One for each knot, such as the logs of selectivity at a few lengths.
        x: A number or an array. Any of the three may depend on parameters.

    >>> ad.spline([0, 1, 2], [0.0, 1.0, 0.0], [0.5, 1.0]).round(4).tolist()
    [0.6875, 1.0]
    """
    knots, values, x = as_float(knots), as_float(values), as_float(x)[..., None]
    if knots.ndim != 1 or len(knots) < 2 or values.shape != knots.shape:
        raise ModelError(
            f"`spline` takes two or more knots and a value for each, not shapes {knots.shape} and {values.shape}."
        )
    widths = jnp.where(jnp.diff(knots) > 0, jnp.diff(knots), jnp.nan)
    slopes, bends = jnp.diff(values) / widths, jnp.zeros(len(knots))
    if len(knots) > 2:
        system = (
            jnp.diag(2 * (widths[:-1] + widths[1:])) + jnp.diag(widths[1:-1], 1) + jnp.diag(widths[1:-1], -1)
        )
        bends = jnp.pad(jnp.linalg.solve(system, 6 * jnp.diff(slopes)), 1)
    inner = np.arange(len(widths))
    chosen = ((x >= knots[:-1]) | (inner == 0)) & ((x < knots[1:]) | (inner == inner[-1]))
    # The cubic of each piece, and beyond the ends its tangent there.
    beyond = jnp.where(x < knots[0], x - knots[0], jnp.where(x > knots[-1], x - knots[-1], 0.0))
    t, twist = x - beyond - knots[:-1], jnp.diff(bends) / widths
    first = slopes - widths * (2 * bends[:-1] + bends[1:]) / 6
    pieces = values[:-1] + t * (first + t * (bends[:-1] / 2 + t * twist / 6))
    pieces += beyond * (first + t * (bends[:-1] + t * twist / 2))
    return jnp.where(chosen, pieces, 0.0 * x).sum(-1) + 0.0 * widths.sum()
