"""The unconstrained scale of bounded parameters: a logit, a log or the parameter itself.

It is measured from a centre inside the bounds. With a and b the distances from the centre to the lower and
the upper bound, x = centre + expm1(y) / (1/a + exp(y)/b) is the logit map, and its limits are the log maps.
This form keeps its digits when a bound is very far away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Array = jax.Array


class Box(NamedTuple):
    """Of the parameters that are sampled."""

    lower: Any
    centre: Any
    upper: Any

    def constrain(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """x, dx/dy, the log of dx/dy and that log's derivative. Traceable."""
        a, b = self.centre - self.lower, self.upper - self.centre
        bounded = jnp.isfinite(a) | jnp.isfinite(b)
        odds = jnp.exp(y)
        divisor = 1 / a + odds / b
        below, above = odds * (1 + a / b) / divisor, (1 + b / a) / divisor
        x = self.centre + jnp.expm1(y) / divisor
        # Close to a bound, measure from the bound: a variance may well have mass below 1e-16 of its centre.
        x = jnp.where(below < a / 2, self.lower + below, jnp.where(above < b / 2, self.upper - above, x))
        slope = jnp.where(bounded, odds / divisor * ((1 / a + 1 / b) / divisor), 1.0)
        bend = jnp.where(bounded, 1 - 2 * odds / b / divisor, 0.0)
        return jnp.where(bounded, x, self.centre + y), slope, jnp.log(slope), bend

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        """A value on a bound, which has no image, is taken from just inside."""
        a, b, move = self.centre - self.lower, self.upper - self.centre, x - self.centre
        y = np.log1p(np.maximum(move / a, 1e-8 - 1)) - np.log1p(np.maximum(-move / b, 1e-8 - 1))
        return np.where(np.isfinite(a) | np.isfinite(b), y, move)

    @property
    def slope(self) -> np.ndarray:
        """dx/dy at the centre."""
        inverse = 1 / (self.centre - self.lower) + 1 / (self.upper - self.centre)
        return 1 / np.where(inverse > 0, inverse, 1.0)
