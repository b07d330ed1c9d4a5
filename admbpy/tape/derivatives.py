"""Derivatives, written on the tape as more nodes: a gradient, and the non-zero entries of its Jacobian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from admbpy.tape import operations as ops
from admbpy.tape.native import Bytes, Ints, Record, inline, kernel
from admbpy.tape.nodes import ONE, ZERO, Nodes, constant, node
from admbpy.tape.operations import A, B
from admbpy.tape.tape import NoDerivative, Tape, ids


class SparseHessian(NamedTuple):
    """A lower triangle with its whole diagonal, sorted by row and then by column."""

    rows: Ints
    cols: Ints
    entries: Ints
    """Nodes, or in a `Program` slots."""


def gradient(tape: Tape, output: int, inputs: Ints) -> Ints:
    """The nodes of the derivatives of one node in these input nodes."""
    return adjoints(tape, output, _moving(tape, inputs), inputs)


def adjoints(tape: Tape, output: int, moving: Bytes, inputs: Ints) -> Ints:
    """The same in any nodes, where the derivative passes through just those operands that `moving` gives."""
    found = np.empty(len(inputs), np.int32)

    def attempt() -> bool:
        size = len(moving)
        sums = _Sums(latest=np.zeros(size, np.int32), ranks=np.empty(2 * size + 2, np.uint8))
        sums.terms, sums.earlier = np.empty((2, 2 * size + 2), np.int32)
        return _write_gradient(tape.nodes, _product(tape), moving, sums, output, inputs, found, len(inputs))

    if not tape.writing(attempt):
        raise NoDerivative
    return found


def sparse_hessian(tape: Tape, slopes: Ints, inputs: Ints) -> SparseHessian:
    """The derivatives of a gradient's nodes in the inputs that it was taken in."""
    moving, size = _moving(tape, inputs), len(inputs)
    count = len(moving)
    rows = _Rows(widest=np.full(count, -1, np.int32), capacity=2 * count)
    rows.starts, rows.lengths = np.zeros((2, count), np.int32)
    np.maximum.at(rows.widest, slopes, np.arange(size, dtype=np.int32))
    if not _find_widest(tape.nodes, moving, rows.widest, count):
        raise NoDerivative
    rows.used, rows.starts[inputs], rows.lengths[inputs] = size, np.arange(size), 1
    rows.columns, rows.entries = np.arange(size, dtype=np.int32), np.full(size, ONE, np.int32)
    while rows.done < count:
        tape.check_size(rows.used // 4)
        rows.capacity = 2 * max(rows.capacity, rows.used + 2 * size)
        columns, entries = np.empty((2, rows.capacity), np.int32)
        columns[: rows.used], entries[: rows.used] = rows.columns[: rows.used], rows.entries[: rows.used]
        rows.columns, rows.entries = columns, entries
        while _write_rows(tape.nodes, _product(tape), moving, rows, count):
            tape.grow()

    lengths = rows.lengths[slopes]
    row = np.repeat(np.arange(size), lengths)
    places = np.arange(len(row)) + np.repeat(rows.starts[slopes] - (np.cumsum(lengths) - lengths), lengths)
    below, on = rows.columns[places] < row, rows.columns[places] == row
    diagonal = np.full(size, ZERO)
    diagonal[row[on]] = rows.entries[places[on]]
    ends = np.searchsorted(row[below], np.arange(size), side="right")
    lower = (row[below], rows.columns[places[below]], rows.entries[places[below]])
    added = (np.arange(size), np.arange(size), diagonal)
    return SparseHessian(*(ids(np.insert(each, ends, more)) for each, more in zip(lower, added, strict=True)))


def _product(tape: Tape) -> int:
    return ops.TIMES if tape.absorbing else ops.MUL


def _moving(tape: Tape, inputs: Ints) -> Bytes:
    """For each node, the operands through which it has a derivative in these inputs."""
    moving = np.zeros(tape.nodes.count, np.uint8)
    moving[inputs] = A
    mark_moving(tape.nodes, moving)
    return moving


@kernel
def mark_moving(t: Nodes, moving: Bytes) -> None:
    for i in range(t.count):
        if t.op[i] > ops.INPUT:
            moving[i] = ops.sides(t.op[i]) & (A * (moving[t.a[i]] != 0) + B * (moving[t.b[i]] != 0))


@kernel
def chain(t: Nodes, product: int, i: int, side: int, weight: int) -> int:
    """`weight` times the derivative of node `i` in one of its operands. It must agree with `ops.partial`."""
    op, a, b = t.op[i], t.a[i], t.b[i]
    if op in (ops.ADD, ops.ATTACH) or (op == ops.SUB and side == A):
        return weight
    if op in (ops.KEEP, ops.DROP):
        return node(t, op, a, weight)
    if op == ops.SUB:
        slope = constant(t, -1.0)
    elif op in (ops.MUL, ops.TIMES, ops.LINK):
        slope = b if side == A else a
    elif op == ops.DIV:
        slope = node(t, ops.DIV, ONE, b)
        if side == B:
            slope = node(t, ops.MUL, i, _scaled(t, slope, -1.0))
    elif op == ops.EXP:
        slope = i
    elif op == ops.LOG:
        slope = node(t, ops.DIV, ONE, a)
    elif op == ops.SQRT:
        slope = node(t, ops.DIV, constant(t, 0.5), i)
    elif op == ops.POW and side == A:
        slope = node(t, ops.MUL, b, node(t, ops.POW, a, node(t, ops.SUB, b, ONE)))
    elif op == ops.POW:
        slope = node(t, ops.MUL, i, node(t, ops.LOG, node(t, ops.ADD, a, node(t, ops.EQUAL, a, ZERO)), ZERO))
    elif op == ops.MAX:
        wins = node(t, ops.LESS, b, a) if side == A else node(t, ops.LESS, a, b)
        slope = node(t, ops.ADD, wins, _scaled(t, node(t, ops.EQUAL, a, b), 0.5))
    elif op == ops.ABS:
        slope = node(t, ops.SUB, ONE, _scaled(t, node(t, ops.LESS, a, ZERO), 2.0))
    elif op == ops.LOG1P:
        slope = node(t, ops.DIV, ONE, node(t, ops.ADD, a, ONE))
    elif op == ops.EXPM1:
        slope = node(t, ops.ADD, i, ONE)
    elif op == ops.SIN:
        slope = node(t, ops.COS, a, ZERO)
    elif op == ops.COS:
        slope = _scaled(t, node(t, ops.SIN, a, ZERO), -1.0)
    elif op == ops.ATAN:
        slope = node(t, ops.DIV, ONE, node(t, ops.ADD, node(t, ops.MUL, a, a), ONE))
    elif op == ops.TANH:
        slope = node(t, ops.MUL, node(t, ops.ADD, ONE, i), node(t, ops.SUB, ONE, i))
    elif op in (ops.ERF, ops.ERFC):
        bell = node(t, ops.EXP, _scaled(t, node(t, ops.MUL, a, a), -1.0), ZERO)
        slope = _scaled(t, bell, (1 if op == ops.ERF else -1) * ops.TWO_OVER_ROOT_PI)
    else:
        slope = node(t, ops.POLYGAMMA, a, ZERO if op == ops.LGAMMA else node(t, ops.ADD, b, ONE))
    return ZERO if slope == ZERO else node(t, product, weight, slope)


@inline
def _scaled(t: Nodes, i: int, factor: float) -> int:
    return node(t, ops.MUL, i, constant(t, factor))


@inline
def _is_square(t: Nodes, i: int) -> bool:
    return t.op[i] == ops.MUL and t.a[i] == t.b[i]


@inline
def _chain_square(t: Nodes, product: int, i: int, weight: int) -> int:
    return node(t, product, _scaled(t, weight, 2.0), t.a[i])


class _Sums(Record):
    """For each node, a stack of the terms of its adjoint. Two sums of equally many terms are added at once.

    A sum that took one term at a time would have quadratically many derivatives.
    """

    used: int
    latest: Ints
    earlier: Ints
    terms: Ints
    ranks: Bytes


@inline
def _add_term(t: Nodes, sums: _Sums, i: int, term: int) -> None:
    if term == ZERO:
        return
    rank, top, place = 0, sums.latest[i], 0
    while top and sums.ranks[top] == rank:
        term = node(t, ops.ADD, sums.terms[top], term)
        rank, top, place = rank + 1, sums.earlier[top], top
    if not place:
        place = sums.used = sums.used + 1
    sums.terms[place], sums.ranks[place], sums.earlier[place], sums.latest[i] = term, rank, top, place


@inline
def _adjoint(t: Nodes, sums: _Sums, i: int) -> int:
    result, top = ZERO, sums.latest[i]
    while top:
        result, top = node(t, ops.ADD, result, sums.terms[top]), sums.earlier[top]
    return result


@kernel
def _write_gradient(
    t: Nodes, product: int, moving: Bytes, sums: _Sums, output: int, inputs: Ints, out: Ints, count: int
) -> bool:
    _add_term(t, sums, output, ONE)
    for i in range(output, ONE, -1):
        if not sums.latest[i] or not moving[i] or t.op[i] == ops.INPUT:
            continue
        if t.op[i] == ops.RESULT or t.full:
            return False
        weight = _adjoint(t, sums, i)
        if _is_square(t, i):
            _add_term(t, sums, t.a[i], _chain_square(t, product, i, weight))
            continue
        if moving[i] & A:
            _add_term(t, sums, t.a[i], chain(t, product, i, A, weight))
        if moving[i] & B:
            _add_term(t, sums, t.b[i], chain(t, product, i, B, weight))
    for k in range(count):
        out[k] = _adjoint(t, sums, inputs[k])
    return True


class _Rows(Record):
    """Each node's derivatives that are not zero, by column, in one pool."""

    done: int
    used: int
    capacity: int
    widest: Ints
    """The last column that is wanted of each node, as only the lower triangle is. Negative for none."""
    starts: Ints
    lengths: Ints
    columns: Ints
    entries: Ints


@kernel
def _find_widest(t: Nodes, moving: Bytes, widest: Ints, count: int) -> bool:
    for i in range(count - 1, ONE, -1):
        if widest[i] >= 0 and moving[i] and t.op[i] != ops.INPUT:
            if t.op[i] == ops.RESULT:
                return False
            if moving[i] & A:
                widest[t.a[i]] = max(widest[t.a[i]], widest[i])
            if moving[i] & B:
                widest[t.b[i]] = max(widest[t.b[i]], widest[i])
    return True


@kernel
def _write_rows(t: Nodes, product: int, moving: Bytes, rows: _Rows, count: int) -> bool:
    """Go on until all is done, the pool is full, or the tape is. Returns whether the tape is."""
    columns, entries = rows.columns, rows.entries
    for i in range(rows.done, count):
        rows.done = i
        widest, op = rows.widest[i], t.op[i]
        if widest < 0 or not moving[i] or op == ops.INPUT:
            continue
        square = _is_square(t, i)
        p, q = rows.starts[t.a[i]], rows.starts[t.b[i]]
        p_end = p + rows.lengths[t.a[i]] * (moving[i] & A != 0)
        q_end = q + rows.lengths[t.b[i]] * (moving[i] & B != 0 and not square)
        if (op in (ops.ADD, ops.SUB) and q == q_end) or (op in (ops.ADD, ops.ATTACH) and p == p_end):
            rows.starts[i], rows.lengths[i] = (p, p_end - p) if q == q_end else (q, q_end - q)
            continue
        used = rows.used
        if used + p_end - p + q_end - q > rows.capacity:
            return False
        while True:
            left = columns[p] if p < p_end else count
            right = columns[q] if q < q_end else count
            column, entry = min(left, right), ZERO
            if column > widest:
                break
            if left == column:
                entry = (
                    _chain_square(t, product, i, entries[p])
                    if square
                    else chain(t, product, i, A, entries[p])
                )
                p += 1
            if right == column:
                if op == ops.SUB:
                    entry = node(t, op, entry, entries[q])
                else:
                    entry = node(t, ops.ADD, entry, chain(t, product, i, B, entries[q]))
                q += 1
            columns[used], entries[used] = column, entry
            used += entry != ZERO
        if t.full:
            return True
        rows.starts[i], rows.lengths[i], rows.used = rows.used, used - rows.used, used
    rows.done = count
    return False
