"""The unconstrained scale y of bounded parameters, measured from a centre inside the bounds.

With a and b the distances from the centre to the lower and the upper bound,
x = centre + expm1(y) / (1/a + exp(y)/b) is the logit map, and its limits are the log maps. This form keeps
its digits when a bound is very far away. Those maps suit a scale, but they bend a ridge that is straight on
the natural scale into a funnel. So a parameter may instead be linear in y up to a soft edge at each bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from admbpy.tape.elementary import exp
from admbpy.tape.native import Reals, inline, kernel


class Box(NamedTuple):
    """Of the parameters that are sampled."""

    lower: np.ndarray
    centre: np.ndarray
    upper: np.ndarray
    edge: np.ndarray
    """The width of the soft edges, or 0 for a logit or a log."""

    @property
    def table(self) -> Reals:
        """As the kernel `constrain` takes it."""
        return np.ascontiguousarray(np.transpose(self), float)

    def constrain(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, dx/dy, and the derivative of log(dx/dy)."""
        x, slope, bend = np.empty((3, len(y)))
        constrain(self.table, np.ascontiguousarray(y, float), len(y), x, slope, bend)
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


@kernel
def constrain(table: Reals, y: Reals, count: int, x: Reals, slope: Reals, bend: Reals) -> None:
    for k in range(count):
        lower, centre, upper, edge = table[4 * k], table[4 * k + 1], table[4 * k + 2], table[4 * k + 3]
        if edge > 0:
            x[k], slope[k], bend[k] = _soft(lower, centre, upper, edge, y[k])
        elif math.isfinite(lower) or math.isfinite(upper):
            x[k], slope[k], bend[k] = _logit(lower, centre, upper, y[k])
        else:
            x[k], slope[k], bend[k] = centre + y[k], 1.0, 0.0


@inline
def _logit(lower: float, centre: float, upper: float, y: float) -> tuple[float, float, float]:
    a, b, odds = centre - lower, upper - centre, exp(y)
    divisor = 1 / a + odds / b
    below, above = odds * (1 + a / b) / divisor, (1 + b / a) / divisor
    # Close to a bound, measure from the bound: a variance may well have mass below 1e-16 of its centre.
    x = (
        lower + below
        if below < a / 2
        else upper - above
        if above < b / 2
        else centre + math.expm1(y) / divisor
    )
    return x, odds / divisor * ((1 / a + 1 / b) / divisor), 1 - 2 * odds / b / divisor


@inline
def _soft(lower: float, centre: float, upper: float, edge: float, y: float) -> tuple[float, float, float]:
    """x = s + e softplus((lower - s) / e) - e softplus((s - upper) / e), for an s linear in y."""
    unit = 1 / (1 / (centre - lower) + 1 / (upper - centre))
    s = centre + unit * y
    low, high = (s - lower) / edge, (upper - s) / edge
    p, q = exp(-abs(low)), exp(-abs(high))
    x = min(max(s, lower), upper) + edge * (math.log1p(p) - math.log1p(q))
    rising, falling = (1.0 if low > 0 else p) / (1 + p), (1.0 if high > 0 else q) / (1 + q)
    slope = -unit * rising * falling * math.expm1((lower - upper) / edge)
    return x, slope, unit / edge * (falling - rising)
