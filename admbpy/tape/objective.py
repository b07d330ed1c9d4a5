"""The kernels that evaluate what is minimised: the joint objective, or its Laplace approximation.

That is f(x, û) + log det G / 2 - q log(2 pi) / 2. Its exact gradient takes two backward passes (Kristensen et al.
2016, J. Stat. Softw. 70(5)): one through f and G's entries, weighted by inv(G) on G's own pattern, and one
through f's gradient in the effects, which accounts for the movement of the mode.
"""

from __future__ import annotations

import math

from admbpy.tape.cholesky import selected_inverse, solve
from admbpy.tape.mode import ENTRIES, SLOPES, VALUE, Inner, copy, dot, factorise_here, find_mode, joint_at
from admbpy.tape.native import Ints, Reals, Record, call_back, kernel
from admbpy.tape.passes import OUTER, backward, forward

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

WEIGHTED, REPORTED = 1, 2
"""A constraint on a weighted sum of the parameters, or on a report. 0 stands for none."""


class Objective(Record):
    """One thread's. It has `size` parameters, in these slots."""

    inner: Inner
    size: int
    parameters: Ints
    adjoints: Reals
    absorbing: int
    pull: Reals
    """After an evaluation, inv(G) times the objective's partial derivative in the effects."""
    mode: Reals
    """The mode at the last point that was kept, from which the next search starts."""

    correct: int
    correction: Reals
    """A C function, if there is one, fills this at the mode with a term to add and its derivatives in the
    parameters, the effects and G's entries. It leaves `inner` as it found it."""

    constraint: int
    report: int
    weights: Reals
    share: float
    multiplier: float
    weight: float
    target: float
    scale: float
    """Those of `core.backend.Constraint`, with the report's slot."""


@kernel
def set_parameters(o: Objective, x: Reals) -> None:
    for k in range(o.size):
        o.inner.v[o.parameters[k]] = x[k]
    forward(o.inner.code, o.inner.v, OUTER, OUTER)


@kernel
def evaluate(o: Objective, x: Reals, gradient: Reals) -> float:
    """The value, which is NaN if there is no mode. The mode is left in `inner.u`."""
    s, adjoints = o.inner, o.adjoints
    set_parameters(o, x)
    copy(o.mode, s.u, s.size)
    if not s.size:
        forward(s.code, s.v, SLOPES, VALUE)
    elif not find_mode(s):
        for k in range(o.size):
            gradient[k] = math.nan
        return math.nan
    elif o.correct or o.constraint == REPORTED:
        # The Newton step that the search left would be noise in either, to first order.
        for k in range(s.size):
            s.u[k] += s.direction[k]
        joint_at(s, s.u, s.gradient)
        s.decrement = 0.0
        if o.correct:
            factorise_here(s, 0.0)
            call_back(o.correct, 0, o.correction)

    value, share, force = s.v[s.value], o.share if o.constraint else 1.0, 0.0
    for k in range(o.size):
        adjoints[o.parameters[k]] = share * o.correction[1 + k] if o.correct else 0.0
    for k in range(s.size):
        adjoints[s.effects[k]] = share * o.correction[1 + o.size + k] if o.correct else 0.0
    if s.size:
        value += s.logdet / 2 - s.size * _HALF_LOG_TWO_PI + (o.correction[0] if o.correct else 0.0)
    value *= share
    adjoints[s.value] += share
    if o.constraint:
        held = s.v[o.report] if o.constraint == REPORTED else dot(o.weights, x, o.size)
        miss = (held - o.target) / o.scale
        value += (o.multiplier + o.weight * miss / 2) * miss
        force = (o.multiplier + o.weight * miss) / o.scale
        if o.constraint == REPORTED:
            adjoints[o.report] += force
    if s.size:
        value += _through_the_mode(o, share)
    backward(s.code, s.v, adjoints, SLOPES if s.size else VALUE, OUTER, o.absorbing)
    for k in range(o.size):
        gradient[k] = adjoints[o.parameters[k]] + (force * o.weights[k] if o.constraint == WEIGHTED else 0.0)
    return value


@kernel
def _through_the_mode(o: Objective, share: float) -> float:
    """The first backward pass, and the seeds of the second. Returns what the Newton step that is left would add."""
    s, adjoints, weights = o.inner, o.adjoints, o.inner.scratch
    selected_inverse(s.factor, weights)
    for k in range(s.size):
        weights[s.diagonal[k]] *= 0.5
    for p in range(s.count if o.correct else 0):
        weights[p] += o.correction[1 + o.size + s.size + p]
    for p in range(s.count):
        adjoints[s.entries[p]] += share * weights[p]
    backward(s.code, s.v, adjoints, ENTRIES, SLOPES, o.absorbing)
    for k in range(s.size):
        o.pull[k] = adjoints[s.effects[k]]
    solve(s.factor, o.pull)
    for k in range(s.size):
        adjoints[s.slopes[k]] -= o.pull[k]
    return share * s.decrement / 2 - dot(o.pull, s.gradient, s.size)


@kernel
def value_alone(o: Objective, x: Reals, scratch: Reals) -> float:
    """What `evaluate` returns, with less work where that is possible. `scratch` is as long as a gradient."""
    if o.inner.size or o.constraint:
        return evaluate(o, x, scratch)
    set_parameters(o, x)
    return o.inner.v[o.inner.value]


@kernel
def keep_mode(o: Objective) -> None:
    copy(o.inner.u, o.mode, o.inner.size)


@kernel
def evaluate_each(o: Objective, points: Reals, count: int, values: Reals, gradients: Reals) -> None:
    for k in range(count):
        values[k] = evaluate(o, points[k * o.size :], gradients[k * o.size :])
        if math.isfinite(values[k]):
            keep_mode(o)
