"""What an optimum tells a search of a like objective: for a profile's slices, and for refits to other data."""

from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Descent
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Surface

_INSIDE = 0.1
"""The share of a typical move by which a parameter starts off its bound: at an SD of zero it has no gradient."""
_STANDARD_ERRORS = 3
"""The first step may be this long, as other data seldom move an estimate further."""


class WarmStart(NamedTuple):
    """Plain arrays with an item for each parameter, so it can be sent to another process."""

    x: np.ndarray
    """The optimum, but inside any bound that it was on."""
    log: np.ndarray
    """Which parameters are searched as their logarithm. None that was on a bound is, so that it can return."""
    first_step: np.ndarray
    inverse: np.ndarray
    """The inverse Hessian on the search scale, with a moderate variance for whatever was flat or on a bound."""
    spread: np.ndarray
    """Each parameter's standard error on the search scale if the others were known; 1 for those held."""
    on_bound: np.ndarray
    determined: bool
    """Whether the optimum had no flat or falling direction."""

    @classmethod
    def of(cls, local: Quadratic) -> "WarmStart":
        """From the quadratic model at an optimum."""
        surface, bound, moving = local.surface, local.on_bound, local.moving
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.where(bound, local.nearest_bound + _INSIDE * local.inward, local.point.x)
            log = surface.searched_as_log(x) & ~bound
            unit = np.where(log, x, 1.0)
            room = np.where(
                bound, np.abs(local.inward), np.minimum(local.size, surface.upper - surface.lower)
            )
            spread = np.fmin(np.abs(local.hessian.diagonal()) ** -0.5 / unit, np.where(log, 1.0, room))
        spread[~surface.free], spread[moving] = 1.0, local.scale / unit[moving]
        inverse = np.diag(surface.free * spread**2)
        block = local.inverse + local.flat @ local.flat.T
        inverse[np.ix_(moving, moving)] = block * np.outer(spread[moving], spread[moving])
        step = np.maximum(surface.size(x), _STANDARD_ERRORS * np.sqrt(inverse.diagonal()))
        step = np.where(log | (step == 0), 1.0, np.minimum(step, surface.upper - surface.lower))
        determined = not (local.flat.size or local.falling.size or local.inert.any())
        return cls(x, log, step, inverse, spread, bound, determined)

    def descend(
        self, surface: Surface, x: np.ndarray, u: np.ndarray, tolerance: tuple[float, float], budget: int
    ) -> Descent:
        """BFGS from (x, u) with this inverse Hessian. `tolerance` is relative and absolute, as in `Course`."""
        log, inverse, first_step = self.log & (x > 0), self.inverse, self.first_step
        if (log != self.log).any():
            unit = np.where(log == self.log, 1.0, self.x)  # A start of zero has no logarithm.
            inverse, first_step = inverse * np.outer(unit, unit), first_step * unit
        return surface.descend(x, u, inverse, log, first_step, *tolerance, budget)
