"""The unconstrained scale y of bounded parameters, measured from a centre inside the bounds.

With a and b the distances from the centre to the lower and the upper bound,
x = centre + expm1(y) / (1/a + exp(y)/b) is the logit map, and its limits are the log maps. This form keeps
its digits when a bound is very far away. Those maps suit a scale, but they bend a ridge that is straight on
the natural scale into a funnel. So a parameter may instead be linear in y up to a soft edge at each bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Box(NamedTuple):
    """Of the parameters that are sampled."""

    lower: Any
    centre: Any
    upper: Any
    edge: Any
    """The width of the soft edges, or 0 for a logit or a log."""

    def constrain(self, y: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """x, dx/dy, and the derivative of log(dx/dy). Traceable, unless `xp` is NumPy."""
        bounded = xp.isfinite(self.lower) | xp.isfinite(self.upper)
        choices = zip(self._soft(y, xp), self._logit(y, xp), (self.centre + y, 1.0, 0.0), strict=True)
        x, slope, bend = (xp.where(self.edge > 0, a, xp.where(bounded, b, c)) for a, b, c in choices)
        return x, slope, bend

    def unconstrain(self, x: np.ndarray) -> np.ndarray:
        """A value on a bound, which has no image, is taken from just inside."""
        a, b, move = self.centre - self.lower, self.upper - self.centre, x - self.centre
        logit = np.log1p(np.maximum(move / a, 1e-8 - 1)) - np.log1p(np.maximum(-move / b, 1e-8 - 1))
        edge = np.where(self.edge > 0, self.edge, 1.0)
        low, high = (np.log(-np.expm1(-np.maximum(d / edge, 1e-8))) for d in (x - self.lower, self.upper - x))
        soft = (move + edge * (low - high)) / self.slope
        return np.where(self.edge > 0, soft, np.where(np.isfinite(a) | np.isfinite(b), logit, move))

    @property
    def slope(self) -> np.ndarray:
        """dx/dy at the centre; with soft edges, away from them."""
        inverse = 1 / (self.centre - self.lower) + 1 / (self.upper - self.centre)
        return 1 / np.where(inverse > 0, inverse, 1.0)

    def _logit(self, y: Any, xp: Any) -> tuple[Any, Any, Any]:
        a, b, odds = self.centre - self.lower, self.upper - self.centre, xp.exp(y)
        divisor = 1 / a + odds / b
        below, above = odds * (1 + a / b) / divisor, (1 + b / a) / divisor
        x = self.centre + xp.expm1(y) / divisor
        # Close to a bound, measure from the bound: a variance may well have mass below 1e-16 of its centre.
        x = xp.where(below < a / 2, self.lower + below, xp.where(above < b / 2, self.upper - above, x))
        return x, odds / divisor * ((1 / a + 1 / b) / divisor), 1 - 2 * odds / b / divisor

    def _soft(self, y: Any, xp: Any) -> tuple[Any, Any, Any]:
        """x = s + e softplus((lower - s) / e) - e softplus((s - upper) / e), for an s linear in y."""
        unit, edge = 1 / (1 / (self.centre - self.lower) + 1 / (self.upper - self.centre)), self.edge
        s = self.centre + unit * y
        low, high = (s - self.lower) / edge, (self.upper - s) / edge
        p, q = xp.exp(-xp.abs(low)), xp.exp(-xp.abs(high))
        x = xp.clip(s, self.lower, self.upper) + edge * (xp.log1p(p) - xp.log1p(q))
        rising, falling = xp.where(low > 0, 1, p) / (1 + p), xp.where(high > 0, 1, q) / (1 + q)
        slope = -unit * rising * falling * xp.expm1((self.lower - self.upper) / edge)
        return x, slope, unit / edge * (falling - rising)
