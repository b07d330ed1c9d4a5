"""Bounded BFGS as kernels. It takes the same steps as `xla.bfgs`, where the method is explained."""

from __future__ import annotations

import math

from admbpy.core import line_search as limits
from admbpy.core.backend import Ending
from admbpy.tape.mode import copy, dot
from admbpy.tape.native import Bytes, Ints, Reals, Record, inline, kernel
from admbpy.tape.objective import Objective, evaluate, keep_mode
from admbpy.tape.passes import DATA, forward

RUNNING, CONVERGED, STALLED, EXHAUSTED, NOT_FINITE = map(int, Ending)


class Search(Record):
    """A descent among the `size` free parameters, whose places in x are `chosen`."""

    size: int
    chosen: Ints
    lower: Reals
    upper: Reals
    log: Bytes
    first_step: Reals
    steepest: Reals
    tolerance: float
    ceiling: float
    budget: int
    """Those of `Course`."""
    low: Reals
    high: Reals
    """The bounds on the search scale, which `z`, `slope`, `direction` and `inverse` are on too."""

    x: Reals
    gradient: Reals
    trial_x: Reals
    trial_gradient: Reals
    """These four have every parameter."""
    value: float
    z: Reals
    slope: Reals
    inverse: Reals
    direction: Reals
    step: float
    radius: float
    evaluations: int
    rejections: int
    idle: int
    status: int

    trial_z: Reals
    trial_slope: Reals
    moved: Reals
    change: Reals
    image: Reals
    pull: Reals


@kernel
def descend(o: Objective, s: Search, most: int) -> None:
    """Go on for at most so many evaluations, after which Python can attend to Ctrl-C."""
    for _ in range(most):
        if s.status != RUNNING:
            return
        _advance(o, s)


@kernel
def restart(s: Search, x: Reals, size: int, inverse: Reals) -> None:
    """Begin at x, which has so many parameters, with this inverse Hessian of the free ones."""
    copy(x, s.x, size)
    copy(x, s.trial_x, size)
    copy(x, s.gradient, size)
    copy(inverse, s.inverse, s.size * s.size)
    for k in range(s.size):
        s.z[k] = math.log(x[s.chosen[k]]) if s.log[k] else x[s.chosen[k]]
        s.slope[k], s.direction[k] = 0.0, 0.0
    s.value, s.step, s.radius = math.inf, 1.0, 1.0
    s.evaluations, s.rejections, s.idle, s.status = 0, 0, 0, RUNNING


@kernel
def descend_each(
    o: Objective, s: Search, inverse: Reals, inputs: Reals, width: int, count: int, ends: Reals
) -> None:
    """A whole descent for each row of the tape's `inputs`, which is left with its optimum in place of its start.

    A row of `ends` gets the ending, the value, the evaluations, and each free parameter's gradient and variance.
    """
    inner = o.inner
    for row in range(count):
        own, end = inputs[row * width :], ends[row * (3 + 2 * s.size) :]
        copy(own, inner.v, width)
        for k in range(inner.size):
            o.mode[k] = own[inner.effects[k]]
        inner.logdet = math.nan
        forward(inner.code, inner.v, DATA, DATA)
        restart(s, own, o.size, inverse)
        while s.status == RUNNING:
            descend(o, s, 1000)
        copy(s.x, own, o.size)
        for k in range(inner.size):
            own[inner.effects[k]] = o.mode[k]
        end[0], end[1], end[2] = float(s.status), s.value, float(s.evaluations)
        for k in range(s.size):
            end[3 + k], end[3 + s.size + k] = s.gradient[s.chosen[k]], abs(s.inverse[k * (s.size + 1)])


@inline
def _propose(s: Search) -> bool:
    """Whether the trial differs from the present point. It is exactly on a bound whenever `z` is."""
    differs = False
    for k in range(s.size):
        z = s.trial_z[k] = min(max(s.z[k] + s.step * s.direction[k], s.low[k]), s.high[k])
        x = min(max(math.exp(z) if s.log[k] else z, s.lower[k]), s.upper[k])
        x = s.lower[k] if z <= s.low[k] else s.upper[k] if z >= s.high[k] else x
        s.trial_x[s.chosen[k]] = s.x[s.chosen[k]] if z == s.z[k] else x
        s.moved[k] = z - s.z[k]
        differs = differs or z != s.z[k]
    return differs


@inline
def _is_inside(s: Search, k: int) -> bool:
    z, slope = s.trial_z[k], s.trial_slope[k]
    return not ((z <= s.low[k] and slope > 0) or (z >= s.high[k] and slope < 0))


@kernel
def _advance(o: Objective, s: Search) -> None:
    """Try one point. Accept it and choose a new direction, or reject it and shorten the step."""
    first, differs = s.evaluations == 0, _propose(s)
    value = evaluate(o, s.trial_x, s.trial_gradient)
    for k in range(s.size):
        s.trial_slope[k] = s.trial_gradient[s.chosen[k]] * (s.trial_x[s.chosen[k]] if s.log[k] else 1.0)
    promised, after = dot(s.slope, s.moved, s.size), dot(s.trial_slope, s.moved, s.size)
    finite, noise = math.isfinite(value) and math.isfinite(after), limits.ROUNDING * abs(s.value)
    level = value <= s.value + limits.WORST_ROUNDING * abs(s.value) and abs(after) <= -0.9 * promised
    lower = value <= s.value + limits.SUFFICIENT_DECREASE * promised
    accept = finite and (first or (promised < 0 and (lower or level)))
    s.evaluations += 1
    s.status = EXHAUSTED if s.evaluations >= s.budget else RUNNING
    if not first and not differs:
        s.status = STALLED

    if accept:
        s.idle = 0 if first or value < s.value - noise else s.idle + 1
        decrement, longest = _turn(s, not first), 0.0
        for k in range(s.size):
            longest = max(longest, abs(s.direction[k]) / s.first_step[k])
            if not first and _is_inside(s, k) and abs(s.trial_slope[k]) > max(s.steepest[k], abs(s.slope[k])):
                s.status = STALLED
        s.radius = max(s.radius / 2, 1.0) if s.rejections else s.radius * (2 if s.step < 1 else 1)
        s.step, s.rejections = min(1.0, s.radius / longest), 0
        if s.idle > limits.MOST_IDLE_STEPS or not decrement >= 0:
            s.status = STALLED
        if 0 <= decrement <= min(s.tolerance * abs(value), s.ceiling):
            s.status = CONVERGED
    elif first:
        s.status = NOT_FINITE
    else:
        # The minimum of the parabola through what is known, within safe limits.
        shrink = -promised / (2 * (value - s.value - promised))
        s.step *= min(max(shrink, 0.1), 0.5) if finite and promised < 0 else 0.2
        s.rejections += 1
        in_noise = finite and -promised < noise
        if s.rejections > (limits.MOST_REJECTIONS_IN_NOISE if in_noise else limits.MOST_REJECTIONS):
            s.status = STALLED
        return
    s.value = value
    keep_mode(o)
    copy(s.trial_x, s.x, o.size)
    copy(s.trial_gradient, s.gradient, o.size)
    copy(s.trial_z, s.z, s.size)
    copy(s.trial_slope, s.slope, s.size)


@kernel
def _turn(s: Search, learn: bool) -> float:
    """Update the inverse Hessian and the direction. Returns twice the decrease that the next step promises."""
    n, moved, change, image, pull, direction = s.size, s.moved, s.change, s.image, s.pull, s.direction
    # Powell's damping keeps the matrix positive definite where the curvature is not. B s is -step * slope.
    for k in range(n):
        change[k] = s.trial_slope[k] - s.slope[k] if moved[k] != 0 else 0.0
        image[k] = -s.step * s.slope[k] if moved[k] != 0 else 0.0
        pull[k], direction[k] = s.trial_slope[k] if _is_inside(s, k) else 0.0, 0.0
    expected, found = dot(moved, image, n), dot(moved, change, n)
    share = 0.8 * expected / (expected - found) if found < 0.2 * expected else 1.0
    for k in range(n):
        change[k], image[k] = share * change[k] + (1 - share) * image[k], 0.0
    curvature = dot(moved, change, n)
    learn = learn and curvature > 0
    if learn:
        for j in range(n):
            row, factor = s.inverse[j * n :], change[j]
            for k in range(n):
                image[k] += factor * row[k]
        ratio = dot(change, image, n) / curvature
        # BFGS is slow to mend steps that are too short. The rank-one update is not, and here it stays definite.
        for k in range(n):
            if ratio < 0.9:
                moved[k] -= image[k]
                image[k] = 0.5 / curvature / (1 - ratio) * moved[k]
            else:
                image[k] = (0.5 * (1 + ratio) * moved[k] - image[k]) / curvature
    for j in range(n):
        row, along, other, factor = s.inverse[j * n :], moved[j], image[j], pull[j]
        for k in range(n if learn else 0):
            row[k] += along * image[k] + other * moved[k]
        for k in range(n):
            direction[k] -= factor * row[k]
    for k in range(n):
        direction[k] = direction[k] if _is_inside(s, k) else 0.0
    return -dot(direction, s.trial_slope, n)
