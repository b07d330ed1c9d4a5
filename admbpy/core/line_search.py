"""The thresholds of the BFGS descent, which both back ends share."""

SUFFICIENT_DECREASE = 1e-4
"""The share of its promised decrease that a step must achieve: Armijo's condition, with the usual constant."""
ROUNDING = 1e-13
"""A relative change in the objective that is smaller than this is not progress."""
WORST_ROUNDING = 1e-10
"""The relative noise in an objective that sums large terms of both signs, as on a mesh with slivers."""
MOST_REJECTIONS = 25
"""Of one direction. Each at least halves the step, so by then it is under a ten-millionth of the first."""
MOST_REJECTIONS_IN_NOISE = 1
"""Of a step that promises less than rounding, which a shorter one cannot mend."""
MOST_IDLE_STEPS = 8
"""Accepted steps in a row that make no progress."""
