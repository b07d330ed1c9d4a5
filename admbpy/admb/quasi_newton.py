"""A minimiser that takes the steps that ADMB's takes, so that it ends in the same local optimum.

It is the method of Fletcher (1970, Computer Journal 13, 317-322): from an identity matrix, with a loose line search,
and either the BFGS or the DFP update according to the curvature that the step has met.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Ending

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

# ADMB's constants. Another value of any of them can lead to another optimum.
_FIRST_GAIN = 0.01
"""The fall in the objective that the first step is sized for. Later steps expect to repeat the last one's."""
_FLAT_ENOUGH, _FLAT_ENOUGH_LATER, _EARLY_TRIALS = 0.9, 0.95, 4
_MOST_TRIALS, _MOST_GROWTH = 30, 10.0
_RETREAT = 0.1
"""From a point where the objective is infinite."""


class Path(NamedTuple):
    y: np.ndarray
    root: np.ndarray
    """The guess at the inverse Hessian is this times its transpose."""
    ending: Ending
    evaluations: int


class _Step(NamedTuple):
    length: float
    value: float
    gradient: np.ndarray | None
    """None if the search along the line failed. The length then leads to the lowest point that it met."""
    trials: int


@np.errstate(all="ignore")
def minimise(function: Function, y: np.ndarray, criterion: float, budget: int) -> Path:
    """Until no slope is above `criterion`, or a value is NaN. The first evaluation does not count towards `budget`."""
    (value, gradient), root = function(y), np.eye(len(y))
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return Path(y, root, Ending.NOT_FINITE, 0)
    gain, used = _FIRST_GAIN, 0
    while np.abs(gradient).max(initial=0.0) > criterion:
        descent = -(gradient @ root)
        direction, slope = root @ descent, -float(descent @ descent)
        if not slope < 0:
            return Path(y, root, Ending.STALLED, used)
        length, most = min(1.0, -2 * gain / slope), min(_MOST_TRIALS, budget - used)
        step = _along(function, y, direction, value, slope, length, most)
        y, used = y + step.length * direction, used + step.trials
        if step.gradient is None:
            return Path(y, root, Ending.EXHAUSTED if used >= budget else Ending.STALLED, used)
        _update(root, step.length * descent, (step.gradient - gradient) @ root)
        gain, value, gradient = value - step.value, step.value, step.gradient
    return Path(y, root, Ending.CONVERGED, used)


def _along(
    function: Function,
    y: np.ndarray,
    direction: np.ndarray,
    value: float,
    slope: float,
    length: float,
    most: int,
) -> _Step:
    """Extrapolates while the line keeps falling steeply, and interpolates a cubic once it has gone too far."""
    first_slope, base, lowest, trials = slope, 0.0, (value, 0.0), 0
    while trials < most and length > 0:
        there, gradient = function(y + (base + length) * direction)
        trials, slope_there = trials + 1, gradient @ direction
        if math.isnan(there):
            break
        if not math.isfinite(there + slope_there):
            length *= _RETREAT
            continue
        lowest = min(lowest, (there, base + length))
        flat_enough = _FLAT_ENOUGH if trials <= _EARLY_TRIALS else _FLAT_ENOUGH_LATER
        if there <= value and abs(slope_there / first_slope) <= flat_enough:
            return _Step(base + length, there, gradient, trials)
        if there > value or slope_there > 0:
            bend = 3 * (value - there) / length + slope + slope_there
            root = np.sqrt(max(bend * bend - slope * slope_there, 0.0))
            share = 1 - (slope_there + root - bend) / (2 * root + slope_there - slope)
            length *= min(share, _MOST_GROWTH) if share > 0 else _RETREAT
        else:
            growth = slope_there / (slope - slope_there) if slope < slope_there else _MOST_GROWTH
            base, value, slope = base + length, there, slope_there
            length *= min(growth, _MOST_GROWTH)
    return _Step(lowest[1], lowest[0], None, trials)


def _update(root: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    """In place. The step and the gradient's change over it are in the coordinates where the guess is the identity.

    Both updates have a product form (Brodlie, Gourlay and Greenstadt 1973), which keeps the guess positive definite.
    """
    move, met, expected = root @ step, step @ change, step @ step
    if met > expected:
        size = change @ change
        root += np.outer(move / np.sqrt(size * met) - root @ change / size, change)
    else:
        root += np.outer(move, step / np.sqrt(expected * met) - change / met)
