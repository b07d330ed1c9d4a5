"""A bend: a change of coordinates that lays one axis along a curve.

    w becomes w + C(t) - b t,    where t = a'w and a'b = 1

Its Jacobian is a'C'(t). A bend is held as `ROWS` rows: a, b, and the control points of the cubic B-spline C at
`KNOTS`. Beyond those the curve is straight. a'C rises with t, so a bend can be undone.
"""

from __future__ import annotations

import math

import numpy as np

from admbpy.tape.mode import dot
from admbpy.tape.native import Reals, inline, kernel

_FIRST, _SPACING, _COUNT = -4.5, 0.5, 19
KNOTS = _FIRST + _SPACING * np.arange(_COUNT)
ROWS = 2 + _COUNT


@inline
def _segment(t: float) -> tuple[int, float, float]:
    """The row of the first of the four control points that count, the place between the middle two, and any excess."""
    position = (t - _FIRST) / _SPACING - 1
    inside = min(max(position, 0.0), _COUNT - 3.0) if math.isfinite(position) else 0.0
    first = min(int(inside), _COUNT - 4)
    return 2 + first, inside - first, position - inside


@inline
def _value(p: Reals, size: int, s: float) -> float:
    r = 1 - s
    return (
        r * r * r * p[0]
        + (4 + s * s * (3 * s - 6)) * p[size]
        + (4 + r * r * (3 * r - 6)) * p[2 * size]
        + s * s * s * p[3 * size]
    ) / 6


@inline
def _slope(p: Reals, size: int, s: float) -> float:
    """By the place between two knots."""
    r = 1 - s
    return (
        s * s * p[3 * size] - r * r * p[0] + s * (3 * s - 4) * p[size] - r * (3 * r - 4) * p[2 * size]
    ) / 2


@kernel
def bend(curve: Reals, size: int, t: float, w: Reals) -> float:
    """Move w, which lies at t. Returns the log of the Jacobian."""
    row, s, excess = _segment(t)
    points, jacobian = curve[row * size :], 0.0
    for k in range(size):
        slope = _slope(points[k:], size, s)
        w[k] += _value(points[k:], size, s) + excess * slope - curve[size + k] * t
        jacobian += curve[k] * slope
    return math.log(jacobian / _SPACING)


@kernel
def bend_back(curve: Reals, size: int, t: float, gradient: Reals) -> None:
    """From a log density's gradient after the bend to that before it, the Jacobian included."""
    row, s, excess = _segment(t)
    points, along, jacobian, change = curve[row * size :], 0.0, 0.0, 0.0
    for k in range(size):
        p = points[k:]
        slope = _slope(p, size, s)
        along += gradient[k] * slope
        jacobian += curve[k] * slope
        change += curve[k] * (
            (1 - s) * (p[0] - 2 * p[size] + p[2 * size]) + s * (p[size] - 2 * p[2 * size] + p[3 * size])
        )
    in_t = (along + (change / jacobian if excess == 0 else 0.0)) / _SPACING - dot(
        gradient, curve[size:], size
    )
    for k in range(size):
        gradient[k] += in_t * curve[k]


def undone(curve: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The point that the bend takes to `w`."""
    from scipy import optimize

    def shift(t: float) -> np.ndarray:
        moved = np.zeros(len(w))
        bend(np.ascontiguousarray(curve), len(w), t, moved)
        return moved

    if not np.isfinite(w).all():
        return w
    return w - shift(
        optimize.brentq(lambda t: t + curve[0] @ (shift(t) - w), -1e15, 1e15, xtol=1e-14, maxiter=500)
    )
