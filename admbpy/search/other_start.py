"""Another start, for one that crashes the stock: where the objective is not finite, or a floor hides its slope.

Such a start is usually too small or too large in one parameter, such as the carrying capacity. So each parameter
is scaled in turn, by ever larger factors, until the model can be evaluated with no penalty.
"""

from typing import NamedTuple

import numpy as np

from admbpy.core.parameters import Vector
from admbpy.core.problem import Stage
from admbpy.core.verdict import Check, Finding
from admbpy.search.surface import Surface

_FACTORS = (1.25, 1.5, 2, 4, 10, 30, 100, 1e3, 1e4, 1e6)
"""Each is tried up and down. The small ones suit a logarithm, and the large ones a start in the wrong units."""
_FURTHER_FACTORS = 2
"""Tried after the first that works, as that one leaves the stock on the edge of a crash."""
_MOST_PARAMETERS = 40
"""The smallest arrays come first, since it is single numbers that set a stock's scale."""


class OtherStart(NamedTuple):
    x: np.ndarray
    finding: Finding
    """What to tell the user if a fit starts there."""


def joint_value(stage: Stage, surface: Surface, x: np.ndarray, u: np.ndarray) -> float:
    """The joint objective; infinite where it is undefined or a penalty is active."""
    components, _, _, faulty = surface.backend.outputs(x, u)
    penalised = any(
        value != 0
        for name, value in zip(stage.components, components, strict=True)
        if name in stage.penalties
    )
    return np.inf if faulty or penalised or not np.isfinite(components).all() else float(components.sum())


def other_start(
    parameters: Vector, stage: Stage, surface: Surface, x: np.ndarray, u: np.ndarray
) -> OtherStart | None:
    """The best start that differs from `x` in the scale of one parameter, if any is better than `x` itself."""
    spans = sorted(parameters.spans.items(), key=lambda item: item[1].stop - item[1].start)
    spans = [(name, span) for name, span in spans if (surface.free & (x != 0))[span].any()][:_MOST_PARAMETERS]
    best, lowest, further = None, joint_value(stage, surface, x, u), _FURTHER_FACTORS
    crashed = np.isinf(lowest)
    for size in _FACTORS:
        for (name, span), factor in ((each, factor) for each in spans for factor in (size, 1 / size)):
            trial = x.copy()
            trial[span] *= np.where(surface.free[span], factor, 1.0)
            inside = ((trial > surface.lower) & (trial < surface.upper)) | (trial == x)
            if inside.all() and (value := joint_value(stage, surface, trial, u)) < lowest:
                message = (
                    f"The search could not succeed from the starting values, so it began with `{name}` at "
                    f"{factor:.3g} times its start. Give a better start, and check the units of the data."
                )
                best, lowest = OtherStart(trial, Finding(Check.START, message)), value
        further -= crashed and best is not None
        if further < 0:
            break
    return best
