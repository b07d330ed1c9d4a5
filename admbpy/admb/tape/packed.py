"""A template's recording on the native tape."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from admbpy.admb.tape import recorder as recorded
from admbpy.admb.tape.recorder import Recorder, Scalar, Var
from admbpy.tape import operations as ops
from admbpy.tape.native import Bytes, Ints, Reals, kernel
from admbpy.tape.nodes import ONE, ZERO, Nodes, constant, node
from admbpy.tape.recording import Recording
from admbpy.tape.tape import Tape, ids

_NAMES = "ADD MUL DIV EXP MFEXP LOG SQRT KEEP DROP LESS EQUAL FLOOR STOP SIN COS ATAN".split()
_LIMIT = 60.0


def pack(
    recorder: Recorder, parameters: int, value: Scalar, terms: Sequence[Scalar], reports: Sequence[Scalar]
) -> Recording:
    recorder.live = recorded.ONE
    failures: Scalar = sum(recorder.guards, 0.0)
    rows = np.fromiter(itertools.chain.from_iterable(recorder.nodes), float)
    tape, copies, first = (
        Tape(absorbing=True),
        np.full(len(recorder.nodes), ONE, np.int32),
        len(recorder.inputs) + 1,
    )
    copies[1:first] = tape.add_inputs(first - 1)
    codes = ids([getattr(ops, name, -1) for name in _NAMES])
    tape.writing(lambda: _copy(tape.nodes, rows, codes, first, len(copies), copies))

    def nodes(numbers: Sequence[Scalar]) -> Ints:
        slots = [each.slot if isinstance(each, Var) else recorded.ONE for each in numbers]
        scales = [each.scale if isinstance(each, Var) else each for each in numbers]
        return tape.apply(ops.MUL, copies[slots], tape.constants(scales))

    (objective, faulty), effects = nodes([value, failures]).tolist(), first - 1 - parameters
    return Recording(tape, parameters, effects, objective, nodes(terms), nodes(reports), ids([]), faulty)


def cuts_gradient(recording: Recording) -> bool:
    """Whether the objective moves with a number whose derivative is stopped."""
    return _reaches_stop(recording.tape.nodes, np.zeros(len(recording.tape), np.uint8), recording.value)


@kernel
def _reaches_stop(t: Nodes, reached: Bytes, output: int) -> bool:
    reached[output] = 1
    for i in range(output, ONE, -1):
        if reached[i] and t.op[i] > ops.INPUT:
            if t.op[i] == ops.STOP:
                return True
            reached[t.a[i]] |= ops.sides(t.op[i]) & ops.A
            reached[t.b[i]] |= ops.sides(t.op[i]) & ops.B
    return False


@kernel
def _copy(t: Nodes, rows: Reals, codes: Ints, first: int, count: int, copies: Ints) -> None:
    for i in range(first, count):
        row = rows[6 * i :]
        op = codes[int(row[0])]
        a = node(t, ops.MUL, copies[int(row[1])], constant(t, row[3]))
        b = node(t, ops.MUL, copies[int(row[2])], constant(t, row[4]))
        copies[i] = node(t, op, a, b) if op >= 0 else _mfexp(t, a)


@kernel
def _mfexp(t: Nodes, a: int) -> int:
    limit, minus = constant(t, _LIMIT), constant(t, -1.0)
    high, low = node(t, ops.LESS, limit, a), node(t, ops.LESS, a, constant(t, -_LIMIT))
    beyond = node(
        t, ops.SUB, node(t, ops.MUL, a, node(t, ops.ADD, high, node(t, ops.MUL, low, minus))), limit
    )
    once = node(t, ops.ADD, beyond, ONE)
    twice = node(t, ops.ADD, once, beyond)
    above = node(t, ops.MUL, node(t, ops.DIV, twice, once), constant(t, math.exp(_LIMIT)))
    below = node(t, ops.MUL, node(t, ops.DIV, once, twice), constant(t, math.exp(-_LIMIT)))
    usual = node(t, ops.DROP, node(t, ops.ADD, high, low), node(t, ops.EXP, a, ZERO))
    return node(
        t, ops.ADD, usual, node(t, ops.ADD, node(t, ops.KEEP, high, above), node(t, ops.KEEP, low, below))
    )
