"""The kernels that write a tape. Constants fold, identities vanish and equal nodes are shared as they are written.

A node is known by its number, and comes after its operands. When the arrays are full a kernel sets `full` and
writes nothing more; `Tape` then makes room and calls it again.
"""

from __future__ import annotations

import math

from admbpy.tape import operations as ops
from admbpy.tape.native import Bytes, Ints, Reals, Record, bits_of, from_bits, inline, kernel

ZERO, ONE = 0, 1
"""The nodes that hold these constants."""
RECENT_CONSTANTS = 1 << 12

_TANGENT = 128
"""Marks a node that stands for a change in a custom derivative rule. The lower bits count a node's listed users."""
_LONGEST_SEARCH = 12
"""The most users of an operand that are compared with a new node. Missing an equal one costs only time."""
_MANTISSA = (1 << 52) - 1


class Nodes(Record):
    count: int
    capacity: int
    full: int
    op: Bytes
    a: Ints
    b: Ints
    """The operands. Of a constant they are the halves of its bits, and `a` of an input is its position."""
    marks: Bytes
    last_user: Ints
    earlier_user: Ints
    """Each node is listed under one of its operands, where an equal node would look for it."""
    recent: Ints
    """Constants by a hash of their bits."""


@inline
def append(t: Nodes, op: int, a: int, b: int) -> int:
    i = t.count
    if i == t.capacity:
        t.full = 1
        return ZERO
    t.op[i], t.a[i], t.b[i], t.marks[i], t.last_user[i] = op, a, b, 0, 0
    t.count = i + 1
    return i


@inline
def is_constant(t: Nodes, i: int) -> bool:
    return t.op[i] == ops.CONSTANT


@inline
def number(t: Nodes, i: int) -> float:
    """The value of a constant."""
    return from_bits((t.a[i] << 32) | (t.b[i] & 0xFFFFFFFF))


@kernel
def constant(t: Nodes, value: float) -> int:
    if value == 0 or value == 1:
        return int(value)
    bits = bits_of(value)
    place = ((bits * 0x2545F4914F6CDD1D) >> 52) & (RECENT_CONSTANTS - 1)
    i = t.recent[place]
    if i >= t.count or not is_constant(t, i) or bits_of(number(t, i)) != bits:
        i = t.recent[place] = append(t, ops.CONSTANT, bits >> 32, bits)
    return i


@inline
def _find(t: Nodes, operand: int, op: int, a: int, b: int) -> int:
    i = t.last_user[operand]
    for _ in range(_LONGEST_SEARCH):
        if i <= max(a, b):
            break
        if t.op[i] == op and t.a[i] == a and t.b[i] == b:
            return i
        i = t.earlier_user[i]
    return ZERO


@inline
def _shared(t: Nodes, op: int, a: int, b: int) -> int:
    """The node with just this content, written now if there is none."""
    host = a
    i = _find(t, a, op, a, b)
    if i == ZERO and a != b and not is_constant(t, b):
        i = _find(t, b, op, a, b)
        if is_constant(t, a) or t.marks[b] % _TANGENT < t.marks[a] % _TANGENT:
            host = b
    if i == ZERO:
        i = append(t, op, a, b)
        if i != ZERO:
            t.earlier_user[i], t.last_user[host] = t.last_user[host], i
            t.marks[host] += t.marks[host] % _TANGENT < _TANGENT - 1
            carried = t.marks[a] if op == ops.ATTACH else t.marks[a] | t.marks[b]
            t.marks[i] = _TANGENT if op == ops.LINK else carried & _TANGENT
    return i


@inline
def _is_multiple(t: Nodes, i: int) -> bool:
    return t.op[i] == ops.MUL and is_constant(t, t.b[i])


@inline
def _is_negative(t: Nodes, i: int) -> bool:
    return _is_multiple(t, i) and number(t, t.b[i]) == -1


@kernel
def node(t: Nodes, op: int, a: int, b: int) -> int:
    """The node that computes this, or a simpler one with the same value and derivatives."""
    if op in (ops.ARGUMENT, ops.CALL, ops.RESULT):
        return _shared(t, op, a, b)
    if is_constant(t, a):
        if is_constant(t, b):
            return constant(t, ops.value(op, number(t, a), number(t, b)))
        if op in (ops.KEEP, ops.DROP):
            return b if (a != ZERO) == (op == ops.KEEP) else ZERO
        if op == ops.LINK:
            return ZERO
    if (
        op in (ops.ADD, ops.MUL, ops.TIMES, ops.EQUAL)
        and not is_constant(t, b)
        and (is_constant(t, a) or a > b)
    ):
        a, b = b, a
    if op in (ops.ADD, ops.SUB):
        if b == ZERO:
            return a
        if a == ZERO:
            return node(t, ops.MUL, b, constant(t, -1.0))
        if _is_negative(t, b):
            return node(t, ops.ADD + ops.SUB - op, a, t.a[b])
        if op == ops.ADD and _is_negative(t, a):
            return node(t, ops.SUB, b, t.a[a])
    elif op in (ops.MUL, ops.TIMES):
        if b == ONE:
            return a
        if (t.marks[a] | t.marks[b]) & _TANGENT:
            return node(t, ops.LINK, a, b) if t.marks[a] & _TANGENT else node(t, ops.LINK, b, a)
        if b == ZERO:
            return ZERO if op == ops.TIMES else node(t, ops.NOUGHT, a, ZERO)
        if t.op[a] == ops.NOUGHT or t.op[b] == ops.NOUGHT:
            return ZERO if op == ops.TIMES else node(t, ops.NOUGHT, node(t, ops.ADD, a, b), ZERO)
        if is_constant(t, b) and math.isfinite(number(t, b)):
            op = ops.MUL
            if _is_multiple(t, a) and _multiply_exactly(number(t, t.b[a]), number(t, b)):
                return node(t, op, t.a[a], node(t, op, t.b[a], b))
    elif op == ops.DIV:
        if t.marks[a] & _TANGENT or (is_constant(t, b) and _multiply_exactly(number(t, b), 3.0)):
            return node(t, ops.MUL, a, node(t, op, ONE, b))
    elif op == ops.POW:
        if b in (ZERO, ONE):
            return a if b == ONE else ONE
        if is_constant(t, b) and number(t, b) == 2:
            return node(t, ops.MUL, a, a)
    elif op in (ops.KEEP, ops.DROP, ops.LINK):
        if b == ZERO:
            return ZERO
    elif op == ops.ATTACH:
        if b == ZERO:
            return node(t, ops.STOP, a, ZERO)
    elif op in (ops.STOP, ops.NOUGHT) and t.op[a] == op:
        return a
    return _shared(t, op, a, b)


@inline
def _multiply_exactly(x: float, y: float) -> bool:
    """Whether one is a power of two, and their product far from the limits of floats."""
    return (bits_of(x) & _MANTISSA == 0 or bits_of(y) & _MANTISSA == 0) and 1e-30 < abs(x * y) < 1e30


@kernel
def add_up(t: Nodes, terms: Ints, count: int) -> int:
    """Their sum, in pairs so that it is accurate and its additions do not wait for each other. Overwrites them."""
    while count > 1:
        half = count // 2
        for k in range(half):
            terms[k] = node(t, ops.ADD, terms[2 * k], terms[2 * k + 1])
        terms[half] = terms[count - 1] if count % 2 else terms[half]
        count -= half
    return terms[0] if count else ZERO


@kernel
def write_inputs(t: Nodes, first: int, out: Ints, count: int) -> None:
    for k in range(count):
        out[k] = append(t, ops.INPUT, first + k, ZERO)


@kernel
def write_constants(t: Nodes, values: Reals, out: Ints, count: int) -> None:
    for k in range(count):
        out[k] = constant(t, values[k])


@kernel
def read_constants(t: Nodes, nodes: Ints, out: Reals, count: int) -> bool:
    """Whether they are all constants, whose values are then in `out`."""
    for k in range(count):
        if not is_constant(t, nodes[k]):
            return False
        out[k] = number(t, nodes[k])
    return True


@kernel
def any_tangent(t: Nodes, nodes: Ints, count: int) -> bool:
    marks = 0
    for k in range(count):
        marks |= t.marks[nodes[k]]
    return marks >= _TANGENT


@kernel
def write_each(t: Nodes, op: int, a: Ints, a_step: int, b: Ints, b_step: int, out: Ints, count: int) -> None:
    for k in range(count):
        out[k] = node(t, op, a[k * a_step], b[k * b_step])


@kernel
def write_chain(t: Nodes, op: int, first: int, items: Ints, out: Ints, count: int) -> None:
    """Each is `op` of the one before and the next item."""
    for k in range(count):
        first = out[k] = node(t, op, first, items[k])


@kernel
def write_sums(t: Nodes, terms: Ints, starts: Ints, scratch: Ints, out: Ints, count: int) -> None:
    for k in range(count):
        used = 0
        for i in range(starts[k], starts[k + 1]):
            scratch[used] = terms[i]
            used += terms[i] != ZERO
        out[k] = add_up(t, scratch, used)


@kernel
def write_products(
    t: Nodes, a: Ints, rows: int, b: Ints, columns: int, length: int, batches: int, scratch: Ints, out: Ints
) -> None:
    """For each batch, the sums of products of each row of `a` with each of `b`. A constant 0 leaves out its term."""
    for row in range(batches * rows):
        left = a[row * length :]
        for column in range(columns):
            right, used = b[(row // rows * columns + column) * length :], 0
            for k in range(length):
                if left[k] != ZERO and right[k] != ZERO:
                    scratch[used] = node(t, ops.MUL, left[k], right[k])
                    used += 1
            out[row * columns + column] = add_up(t, scratch, used)
        if t.full:
            return


class Body(Record):
    """A step of a loop on a tape of its own, whose inputs are the loop's constants, its carries and its items."""

    nodes: Nodes
    needed: Bytes
    constants: int
    carries: int
    items: int
    outputs: Ints
    """The next carries, and then what the step yields."""
    yields: int


@kernel
def write_steps(t: Nodes, body: Body, state: Ints, items: Ints, out: Ints, steps: int, copies: Ints) -> None:
    """Copy the body once for each row of `items`. `state` holds the constants and the carries, which it updates."""
    source, held = body.nodes, body.constants + body.carries
    for step in range(steps):
        for i in range(source.count):
            op, a = source.op[i], source.a[i]
            if not body.needed[i]:
                continue
            if op == ops.INPUT:
                copies[i] = state[a] if a < held else items[step * body.items + a - held]
            elif op != ops.CONSTANT:
                copies[i] = node(t, op, copies[a], copies[source.b[i]])
            elif step == 0:
                copies[i] = constant(t, number(source, i))
        for k in range(body.carries):
            state[body.constants + k] = copies[body.outputs[k]]
        for k in range(body.yields):
            out[step * body.yields + k] = copies[body.outputs[body.carries + k]]
        if t.full:
            return


@kernel
def mark_operands(t: Nodes, needed: Bytes) -> None:
    """Mark all that the marked nodes are computed from."""
    for i in range(t.count - 1, ONE, -1):
        if needed[i] and t.op[i] > ops.INPUT:
            needed[t.a[i]] = needed[t.b[i]] = 1
