"""The kernels that find the mode of the random effects, by a damped Newton iteration."""

from __future__ import annotations

import math

from admbpy.core import inner_search as limits
from admbpy.tape.cholesky import Factor, factorise, solve
from admbpy.tape.native import Ints, Reals, Record, inline, kernel
from admbpy.tape.passes import INNER, Code, forward

SLOPES, VALUE, ENTRIES = range(INNER, INNER + 3)
"""The tiers of the joint objective's gradient in the effects, of the objective itself, and of G."""


class Inner(Record):
    """One thread's joint objective as a function of the `size` effects that are integrated out."""

    code: Code
    v: Reals
    size: int
    count: int
    """Of the entries of G's lower triangle."""
    value: int
    effects: Ints
    slopes: Ints
    entries: Ints
    """These four are slots of `v`."""
    diagonal: Ints
    """Which of the entries are on it."""
    reuse: int
    """Whether steps with an old factor are cheap enough to be worth taking."""

    factor: Factor
    matrix: Reals
    damping: float
    logdet: float
    """The factor is of this matrix with this damping. The last is NaN if there is no factor."""
    scratch: Reals
    """As long as `matrix`."""

    u: Reals
    gradient: Reals
    direction: Reals
    decrement: float
    """The search starts from `u`. These four say where it has got to, and what Newton's step would do there."""
    trial: Reals
    trial_gradient: Reals
    newton: Reals
    move: Reals
    old_gradient: Reals
    old_newton: Reals


@inline
def dot(a: Reals, b: Reals, count: int) -> float:
    first, second, third, fourth = 0.0, 0.0, 0.0, 0.0
    for k in range(0, count - 3, 4):
        first += a[k] * b[k]
        second += a[k + 1] * b[k + 1]
        third += a[k + 2] * b[k + 2]
        fourth += a[k + 3] * b[k + 3]
    for k in range(count & -4, count):
        first += a[k] * b[k]
    return first + second + (third + fourth)


@inline
def copy(source: Reals, target: Reals, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@inline
def _all_finite(values: Reals, count: int) -> bool:
    finite = 0
    for k in range(count):
        finite += math.isfinite(values[k])
    return finite == count


@kernel
def joint_at(s: Inner, u: Reals, gradient: Reals) -> float:
    """The joint objective at these effects, with its gradient in them."""
    v = s.v
    for k in range(s.size):
        v[s.effects[k]] = u[k]
    forward(s.code, v, SLOPES, VALUE)
    for k in range(s.size):
        gradient[k] = v[s.slopes[k]]
    return v[s.value]


@kernel
def factorise_here(s: Inner, damping: float) -> None:
    """G at the effects that `joint_at` was last given. A G that has not changed is not factorised again."""
    forward(s.code, s.v, ENTRIES, ENTRIES)
    v, matrix, changes = s.v, s.matrix, int(damping != s.damping or math.isnan(s.logdet))
    for p in range(s.count):
        changes += v[s.entries[p]] != matrix[p]
        matrix[p] = v[s.entries[p]]
    if not changes:
        return
    if damping:
        # Levenberg's damping, in proportion to the diagonal so that it is free of units.
        copy(matrix, s.scratch, s.count)
        matrix = s.scratch
        for k in range(s.size):
            entry = matrix[s.diagonal[k]]
            matrix[s.diagonal[k]] += damping * (1.0 if entry == 0 else abs(entry))
    s.damping, s.logdet = damping, factorise(s.factor, matrix)


@inline
def _newton_step(s: Inner) -> float:
    """Put inv(G) g in `newton` for the trial's gradient g, and return g' inv(G) g."""
    copy(s.trial_gradient, s.newton, s.size)
    solve(s.factor, s.newton)
    return dot(s.trial_gradient, s.newton, s.size)


@kernel
def _approach(s: Inner, value: float) -> float:
    """Move the trial downhill from this value, by steps that cost only a gradient and a solve with the old factor.

    Their lengths are Barzilai and Borwein's (1988). They end at the first that does not go downhill.
    """
    trial, move, size, length, before = s.trial, s.move, s.size, 1.0, math.inf
    for steps in range(limits.MOST_CHEAP_STEPS):
        distance = _newton_step(s)
        if steps:
            for k in range(size):
                s.old_gradient[k] = s.trial_gradient[k] - s.old_gradient[k]
                s.old_newton[k] = s.newton[k] - s.old_newton[k]
            length = dot(move, s.old_gradient, size) / dot(s.old_newton, s.old_gradient, size)
        decrement = length * distance
        if not decrement > limits.FINE or (decrement <= limits.TOLERANCE and decrement > before / 2):
            break
        before = distance
        copy(s.trial_gradient, s.old_gradient, size)
        copy(s.newton, s.old_newton, size)
        for k in range(size):
            s.newton[k], move[k] = trial[k], -length * s.newton[k]
            trial[k] += move[k]
        lower = joint_at(s, trial, s.trial_gradient)
        if not (math.isfinite(lower) and lower <= value + 1e-10 * abs(value)):
            copy(s.newton, trial, size)
            return joint_at(s, trial, s.trial_gradient)
        value = lower
    return value


@kernel
def find_mode(s: Inner) -> bool:
    """Whether it is found. If so, `v` and the undamped factor are those at `u`. The outer tiers must be current."""
    size, best, length, damping, fallback = s.size, math.inf, 0.0, 0.0, limits.FIRST_DAMPING
    s.decrement, close_rejections, saddles = 0.0, 0, 0
    for steps in range(limits.MOST_STEPS + 1):
        for k in range(size):
            s.trial[k] = s.u[k] + length * s.direction[k] if length else s.u[k]
        value = joint_at(s, s.trial, s.trial_gradient)
        if s.reuse and math.isfinite(s.logdet) and (length == 1 or steps == 0) and value <= best:
            value = _approach(s, value)
        finite = math.isfinite(value) and _all_finite(s.trial_gradient, size)
        enough = value <= best - limits.SUFFICIENT_DECREASE * length * s.decrement + 1e-12 * abs(best)
        if not (finite and (enough or length == 0 or s.decrement <= limits.NEAR)):
            close_rejections += finite and damping == 0 and s.decrement <= limits.CLOSE
            length *= 0.4 if finite else 0.1
            if length < 1e-30 or close_rejections > limits.MOST_CLOSE_REJECTIONS:
                return False
            continue

        factorise_here(s, damping)
        decrement = _newton_step(s) if math.isfinite(s.logdet) else math.nan
        copy(s.trial, s.u, size)
        copy(s.trial_gradient, s.gradient, size)
        best = value
        if not math.isfinite(decrement):
            s.decrement, length, damping = 0.0, 0.0, 8 * damping if damping else fallback
            if damping > limits.MOST_DAMPING:
                return False
            continue

        stuck = length == 1 and 0 < s.decrement / 4 <= decrement <= limits.NEAR
        level = decrement <= limits.TOLERANCE or stuck
        s.decrement = decrement
        for k in range(size):
            s.direction[k] = -s.newton[k]
        if level and damping == 0:
            return True
        if level and length == 0:
            # Level only under damping is a saddle, as at a symmetric start: try to roll off it.
            saddles += 1
            if saddles > limits.MOST_SADDLES + 1:
                return False
            s.decrement = 0.0
            for k in range(size):
                s.direction[k] = 0.1 * math.cos(float(k) * k) * (1 + abs(s.u[k]))
        if damping:
            # Far out in heavy tails G is only just indefinite, and a fixed damping would make every step tiny.
            fallback = min(max(damping / 4, limits.LEAST_DAMPING), limits.FIRST_DAMPING)
        length, damping = 1.0, damping / 4 if damping > limits.SLIGHT_DAMPING and not level else 0.0
    return False
