"""Bounds at which the model is undefined though its objective has a limit: a correlation of 1, or an SD of 0.

Towards such a bound rounding error grows without limit, and a search that follows the slope ends in noise, below
the true minimum. The remedy is to move the bound inwards by a margin that is nothing to the objective.
"""

from dataclasses import replace

import numpy as np

from admbpy.core.backend import Point
from admbpy.search.surface import Surface

_MARGINS = 10.0 ** -np.arange(3, 9)
"""As shares of a typical move. The widest that will do is taken, as it has the least rounding error."""
_SLIGHT_GAIN, _TOLERABLE_GAIN = 1e-4, 1e-2
"""What the objective may still fall across a margin: at any margin, and at the narrowest. One that falls without
limit, as n log(distance) / 2 does, gains more than this across every margin, and so is left to fail."""
_HALF_THE_DIGITS = 1e-8


def is_lost_in_rounding(surface: Surface, x: np.ndarray) -> bool:
    """Whether a parameter is so near a bound, without being on it, that the distance has lost half its digits."""
    bound = surface.nearest_bound(x)
    return bool((surface.free & (x != bound) & (np.abs(x - bound) < _HALF_THE_DIGITS * np.abs(bound))).any())


def narrowed(surface: Surface, end: Point) -> tuple[Surface, Point] | None:
    """The surface with a margin inside the bounds that `end` has all but reached, and a finite point on those margins.

    None if there is no such bound, or the objective does not level off towards it.
    """
    bound, inward = surface.nearest_bound(end.x), surface.inward(end.x)
    share = np.where(surface.free & np.isfinite(bound), np.abs((end.x - bound) / inward), np.inf)
    pending, x = share < _MARGINS[0], end.x
    if (pending & (share > 0)).any():
        pending &= share > 0  # A bound that was reached exactly is an ordinary one.
    moved, point = np.zeros(len(x), bool), end
    for margin in _MARGINS:
        if not pending.any():
            break
        x = np.where(pending, np.where(share < margin, bound + margin * inward, end.x), x)
        pending &= share < margin
        point = surface.at(x, end.u)
        gain = _TOLERABLE_GAIN if margin == _MARGINS[-1] else _SLIGHT_GAIN
        level = pending & point.finite & (np.abs(point.gradient * margin * inward) <= gain)
        moved, pending = moved | level, pending & ~level
    if pending.any() or not moved.any() or not point.finite:
        return None
    lower = np.where(moved & (inward > 0), x, surface.lower)
    return replace(surface, lower=lower, upper=np.where(moved & (inward < 0), x, surface.upper)), point
