"""Normal intervals and draws that stay within a quantity's bounds."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.errors import AdmbpyError


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval, such as 1.96 for 0.95."""
    if not 0 < level < 1:
        raise AdmbpyError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@np.errstate(all="ignore")
def within_bounds(value: np.ndarray, move: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """`value + move`, with the move made on the log scale for one bound and on the logit scale for two.

    A move that is small beside the distance to both bounds is the plain sum, however large the bounds are.

    >>> within_bounds(np.array([2.0, 2.0]), np.array([-2.0, -2.0]), [0, -1e20], [np.inf, 1e20]).round(4)
    array([0.7358, 0.    ])
    """
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    rises = move > 0
    edge = np.where(rises, high, low)
    ahead, behind = np.abs(edge - value), np.where(rises, value - low, high - value)
    # The length of the move on the logit scale, of which the log scales are limits.
    slope = 1 / ahead + 1 / behind
    length = np.abs(move) * slope
    divisor = 1 / ahead + np.exp(-length) / behind
    gone, left = -np.expm1(-length) / divisor, ahead * np.exp(-length) * slope / divisor
    # Measuring from whichever is nearer, the value or the bound, keeps the digits.
    end = np.where(left < gone, edge - np.sign(move) * left, value + np.sign(move) * gone)
    curved = (value > low) & (value < high) & (slope > 0)
    end = np.where(curved, end, np.clip(value + move, low, high))
    return np.where(move == 0, value, np.where(np.isinf(move), edge, end))
