"""The kernels that turn a recorder's rows into nodes of the native tape, and that read those nodes."""

from __future__ import annotations

import math

from admbpy.tape import operations as ops
from admbpy.tape.native import Bytes, Ints, Reals, inline, kernel
from admbpy.tape.nodes import ONE, ZERO, Nodes, add_up, constant, node, number

MFEXP, MFEXP_ABOVE, SUM = range(100, 103)
"""Operations of rows that the tape lacks. `SUM` adds up as many rows before it as its first operand says."""
LIMIT = 60.0
"""Where ADMB's `mfexp` begins to level off."""


@inline
def _operand(t: Nodes, copies: Ints, scale: float, slot: float, own: int) -> int:
    if slot == 0:
        return constant(t, scale)
    copy = copies[int(slot) + (own if slot < 0 else 0)]
    return copy if scale == 1 else node(t, ops.MUL, copy, constant(t, scale))


@kernel
def write(t: Nodes, codes: Bytes, left: Reals, right: Reals, first: int, count: int, copies: Ints) -> None:
    """Each operand is a scale and a slot, which if it is negative counts back from the row's own.

    `copies` has the node of each slot, and these rows begin at `first`.
    """
    for k in range(count):
        op, slot = codes[k], first + k
        if op == SUM:
            terms = int(left[2 * k])
            copies[slot] = add_up(t, copies[slot - terms :], terms)
            continue
        a = _operand(t, copies, left[2 * k], left[2 * k + 1], slot)
        b = _operand(t, copies, right[2 * k], right[2 * k + 1], slot)
        if op >= MFEXP:
            copies[slot] = _mfexp(t, a, op == MFEXP)
        elif (op in (ops.MUL, ops.DIV) and a == ZERO) or (op == ops.MUL and b == ZERO):
            copies[slot] = ZERO
        else:
            copies[slot] = node(t, op, a, b)
        if t.full:
            return


@kernel
def _mfexp(t: Nodes, a: int, both_ends: bool) -> int:
    limit = constant(t, LIMIT)
    high = node(t, ops.LESS, limit, a)
    low = node(t, ops.LESS, a, constant(t, -LIMIT)) if both_ends else ZERO
    once = node(t, ops.ADD, node(t, ops.ABS, a, ZERO), constant(t, 1 - LIMIT))
    ratio = node(t, ops.SUB, constant(t, 2.0), node(t, ops.DIV, ONE, once))  # (1 + 2d) / (1 + d)
    above = node(t, ops.KEEP, high, node(t, ops.MUL, ratio, constant(t, math.exp(LIMIT))))
    below = node(t, ops.KEEP, low, node(t, ops.DIV, constant(t, math.exp(-LIMIT)), ratio))
    usual = node(t, ops.DROP, node(t, ops.ADD, high, low), node(t, ops.EXP, a, ZERO))
    return node(t, ops.ADD, usual, node(t, ops.ADD, above, below))


@kernel
def evaluate(t: Nodes, point: Reals, values: Reals, first: int) -> None:
    """The values of the nodes from `first` on."""
    for i in range(first, t.count):
        if t.op[i] == ops.CONSTANT:
            values[i] = number(t, i)
        elif t.op[i] == ops.INPUT:
            values[i] = point[t.a[i]]
        else:
            values[i] = ops.value(t.op[i], values[t.a[i]], values[t.b[i]])


@kernel
def reaches_stop(t: Nodes, reached: Bytes, output: int) -> bool:
    reached[output] = 1
    for i in range(output, ONE, -1):
        if reached[i] and t.op[i] > ops.INPUT:
            if t.op[i] == ops.STOP:
                return True
            reached[t.a[i]] |= ops.sides(t.op[i]) & ops.A
            reached[t.b[i]] |= ops.sides(t.op[i]) & ops.B
    return False
