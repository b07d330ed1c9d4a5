"""The kernels that run a scheduled tape: forwards for values, and backwards for gradients."""

from __future__ import annotations

from admbpy.tape import operations as ops
from admbpy.tape.elementary import exp, expm1, log, log1p
from admbpy.tape.native import Bytes, Ints, Longs, Reals, Record, call_back, inline, kernel
from admbpy.tape.operations import A, B

DATA, OUTER, INNER = range(3)
"""Tiers: what depends on data alone, on parameters too, and on random effects. The last can be several tiers."""

SIDES = 4
"""A run's kind is its operation times this, plus the operands that its derivative is carried to."""

_OWN_FORWARD = (
    ops.MUL,
    ops.ADD,
    ops.SUB,
    ops.DIV,
    ops.TIMES,
    ops.KEEP,
    ops.DROP,
    ops.SQRT,
    ops.LINK,
    ops.LESS,
    ops.EQUAL,
    ops.STOP,
)
_OWN_BACKWARD = (
    *(
        op * SIDES + sides
        for op in (ops.MUL, ops.ADD, ops.SUB, ops.DIV, ops.TIMES)
        for sides in (A | B, A, B)
    ),
    *(op * SIDES + A for op in (ops.EXP, ops.LOG, ops.EXPM1, ops.LOG1P)),
    *(op * SIDES + B for op in (ops.KEEP, ops.DROP)),
)
"""These have loops of their own, with no choice inside."""


class Code(Record):
    """Nodes in the order of evaluation, as runs of one kind. A node's place is its slot in an array of values.

    The inputs have the first slots, and the constants the next.
    """

    size: int
    a: Ints
    b: Ints
    kinds: Bytes
    starts: Ints
    """The first slot of each run, and then `size`."""
    tiers: Ints
    """The first run of each tier, and then the number of runs."""
    routines: Longs
    """The address of each `Routine` that can be called."""
    rooms: Longs
    """Where each routine keeps its own values, in the same array after the slots."""


class Routine(Record):
    """A function in C's manner, which replaces its arguments by its results, or else a `while` loop.

    A loop's inputs are its constants, its carries, and whether to take a step. Its `outputs` are the next values
    of all but the constants.
    """

    arguments: int
    results: int
    function: int
    code: Code
    outputs: Ints


@inline
def _forward_run(op: int, a: Ints, b: Ints, v: Reals, start: int, stop: int) -> None:
    for i in range(start, stop):
        v[i] = ops.value(op, v[a[i]], v[b[i]])


@kernel
def forward(code: Code, v: Reals, first: int, last: int) -> None:
    """Evaluate the tiers from `first` to `last`."""
    a, b = code.a, code.b
    for run in range(code.tiers[first], code.tiers[last + 1]):
        op, start, stop = code.kinds[run] // SIDES, code.starts[run], code.starts[run + 1]
        done = False
        for own in _OWN_FORWARD:
            if op == own:
                _forward_run(own, a, b, v, start, stop)
                done = True
                break
        if done:
            continue
        if ops.in_vectors(op):
            # No node of such a run reads another, so they can all be fetched first.
            _forward_run(ops.STOP, a, b, v, start, stop)
            _in_place(op, v[start:], stop - start)
        elif op == ops.CALL:
            for i in range(start, stop):
                _call(code, v, i)
        else:
            _forward_run(op, a, b, v, start, stop)


@kernel
def _in_place(op: int, v: Reals, count: int) -> None:
    if op == ops.EXP:
        for i in range(count):
            v[i] = exp(v[i])
    elif op == ops.LOG:
        for i in range(count):
            v[i] = log(v[i])
    elif op == ops.EXPM1:
        for i in range(count):
            v[i] = expm1(v[i])
    else:
        for i in range(count):
            v[i] = log1p(v[i])


@kernel
def _call(code: Code, v: Reals, i: int) -> None:
    number = int(v[code.b[i]])
    routine, own = Routine.at(code.routines[number]), v[code.rooms[number] :]
    link = code.a[i]
    for k in range(routine.arguments + routine.results - 1, -1, -1):
        if k < routine.arguments:
            own[k] = v[code.b[link]]
        link = code.a[link]
    if routine.function:
        call_back(routine.function, routine.arguments, own)
    else:
        forward(routine.code, own, DATA, OUTER)
        carries, following = own[routine.arguments - routine.results - 1 :], own[routine.code.size :]
        while carries[routine.results] != 0:
            forward(routine.code, own, INNER, INNER)
            for k in range(routine.results + 1):
                following[k] = own[routine.outputs[k]]
            for k in range(routine.results + 1):
                carries[k] = following[k]
        own = carries
    link, v[i] = code.a[i], 0.0
    for k in range(routine.results - 1, -1, -1):
        v[link], link = own[k], code.a[link]


@inline
def _carry(op: int, weight: float, slope: float, absorbing: bool) -> float:
    if op in (ops.ADD, ops.SUB):
        return weight * slope
    return ops.times(weight, slope) if absorbing or op in (ops.KEEP, ops.DROP) else weight * slope


@inline
def _backward_run(kind: int, code: Code, v: Reals, adjoints: Reals, run: int, absorbing: bool) -> None:
    op, left, right = kind // SIDES, code.a, code.b
    for i in range(code.starts[run + 1] - 1, code.starts[run] - 1, -1):
        weight, a, b = adjoints[i], left[i], right[i]
        x, y, z = v[a], v[b], v[i]
        adjoints[i] = 0.0
        if kind & A:
            adjoints[a] += _carry(op, weight, ops.partial(op, A, x, y, z), absorbing)
        if kind & B:
            adjoints[b] += _carry(op, weight, ops.partial(op, B, x, y, z), absorbing)


@inline
def _backward(code: Code, v: Reals, adjoints: Reals, last: int, first: int, absorbing: bool) -> None:
    for run in range(code.tiers[last + 1] - 1, code.tiers[first] - 1, -1):
        kind = code.kinds[run]
        done = kind % SIDES == 0
        for own in _OWN_BACKWARD:
            if kind == own:
                _backward_run(own, code, v, adjoints, run, absorbing)
                done = True
                break
        if not done:
            _backward_run(kind, code, v, adjoints, run, absorbing)


@kernel
def backward(code: Code, v: Reals, adjoints: Reals, last: int, first: int, absorbing: int) -> None:
    """Carry the adjoints of the tiers from `last` down to `first` on to their operands, and leave zeros in them.

    If `absorbing`, an adjoint of 0 carries nothing, even through a derivative that is not finite.
    """
    if absorbing:
        _backward(code, v, adjoints, last, first, True)
    else:
        _backward(code, v, adjoints, last, first, False)
