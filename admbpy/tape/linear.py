"""`Jacobian`: a program's first derivatives at one point, applied to many directions or to one output."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from admbpy.tape import operations as ops
from admbpy.tape.native import LANES, Bytes, Ints, Reals, Record, inline, kernel, load, select, splat, store
from admbpy.tape.operations import A, B
from admbpy.tape.passes import DATA, SIDES, Code
from admbpy.tape.program import Program
from admbpy.tape.tape import ids


class Steps(Record):
    """Each step makes a row from two earlier ones, times their slopes. Row 0 is zero, and the inputs come next."""

    count: int
    inputs: int
    rows: int
    slots: Ints
    kinds: Bytes
    out: Ints
    a: Ints
    b: Ints
    """These five list the steps from the last to the first."""


class Slopes(Record):
    steps: Steps
    a: Reals
    b: Reals


class Jacobian:
    """Of some output slots in some input slots. It is planned once, and `at` gives its numbers.

    A `compact` one uses a row again once nothing more reads it, so that its tangents stay in the processor's
    cache. It serves `push` but not `Gradients`.
    """

    def __init__(self, program: Program, outputs: Ints, inputs: Ints, compact: bool = True) -> None:
        self._code, size = program.code, program.code.size
        moving, rows = np.zeros(size, np.uint8), np.zeros(size, np.int32)
        moving[inputs], rows[inputs] = A, np.arange(1, len(inputs) + 1)
        most = _mark_moving(program.code, program.last, moving)
        self.steps = steps = Steps(inputs=len(inputs), kinds=np.empty(most, np.uint8))
        steps.slots, steps.out, steps.a, steps.b, spare = np.empty((5, most), np.int32)
        outputs = ids(outputs)
        _plan(program.code, program.last, moving, outputs, len(outputs), rows, steps, spare, compact)
        self.rows = rows[outputs]
        """The row of each output."""

    def at(self, values: Reals) -> Slopes:
        slopes = Slopes(steps=self.steps)
        slopes.a, slopes.b = np.empty((2, self.steps.count))
        _find_slopes(self._code, values, slopes)
        return slopes

    def push(self, slopes: Slopes, directions: Reals) -> Reals:
        """The outputs' derivatives along `LANES` directions: from (inputs, LANES) to (outputs, LANES).

        A tangent of zero stays zero, even through a derivative that is not finite.
        """
        # Each row lies in one cache line.
        room = np.empty((self.steps.rows + 1) * LANES)
        start = -room.ctypes.data // 8 % LANES
        tangents = room[start : start + self.steps.rows * LANES].reshape(-1, LANES)
        tangents[0], tangents[1 : len(directions) + 1] = 0.0, directions
        _push(slopes, tangents)
        return tangents[self.rows]


def unit_directions(chosen: np.ndarray, size: int) -> Iterator[tuple[slice, Reals]]:
    """The chosen axes, `LANES` at a time: which of them, and the directions, padded with zeros."""
    for start in range(0, len(chosen), LANES):
        axes, directions = chosen[start : start + LANES], np.zeros((size, LANES))
        directions[axes, np.arange(len(axes))] = 1.0
        yield slice(start, start + len(axes)), directions


@kernel
def _mark_moving(code: Code, last: int, moving: Bytes) -> int:
    count = 0
    for run in range(code.tiers[DATA], code.tiers[last + 1]):
        sides = code.kinds[run] % SIDES
        for i in range(code.starts[run], code.starts[run + 1] if sides else 0):
            moving[i] = sides & (A * (moving[code.a[i]] != 0) + B * (moving[code.b[i]] != 0))
            count += moving[i] != 0
    return count


@inline
def _give_row(steps: Steps, rows: Ints, slot: int, spare: Ints, spares: int) -> int:
    """Give a slot a row if it has none. Returns the number of spare rows that are left."""
    if rows[slot]:
        return spares
    if spares:
        rows[slot] = spare[spares - 1]
        return spares - 1
    rows[slot] = steps.rows
    steps.rows += 1
    return 0


@kernel
def _plan(
    code: Code,
    last: int,
    moving: Bytes,
    outputs: Ints,
    count: int,
    rows: Ints,
    steps: Steps,
    spare: Ints,
    compact: int,
) -> None:
    """Going backwards, a slot takes a row where it is last read, and gives that up where it is written."""
    steps.rows, spares, k = steps.inputs + 1, 0, 0
    for j in range(count):
        if moving[outputs[j]]:
            _give_row(steps, rows, outputs[j], spare, 0)
    for run in range(code.tiers[last + 1] - 1, code.tiers[DATA] - 1, -1):
        for i in range(code.starts[run + 1] - 1, code.starts[run] - 1, -1):
            if not rows[i]:
                continue
            if compact:
                spare[spares] = rows[i]
                spares += 1
            steps.slots[k], steps.out[k], steps.a[k], steps.b[k] = i, rows[i], 0, 0
            steps.kinds[k] = code.kinds[run] // SIDES * SIDES + moving[i]
            if moving[i] & A:
                spares = _give_row(steps, rows, code.a[i], spare, spares)
                steps.a[k] = rows[code.a[i]]
            if moving[i] & B:
                spares = _give_row(steps, rows, code.b[i], spare, spares)
                steps.b[k] = rows[code.b[i]]
            k += 1
    steps.count = k


@kernel
def _find_slopes(code: Code, v: Reals, slopes: Slopes) -> None:
    steps = slopes.steps
    for k in range(steps.count):
        i, kind = steps.slots[k], steps.kinds[k]
        x, y, z = v[code.a[i]], v[code.b[i]], v[i]
        slopes.a[k] = ops.partial(kind // SIDES, A, x, y, z) if kind & A else 0.0
        slopes.b[k] = ops.partial(kind // SIDES, B, x, y, z) if kind & B else 0.0


@kernel
def _push(slopes: Slopes, tangents: Reals) -> None:
    steps = slopes.steps
    for k in range(steps.count - 1, -1, -1):
        da, db = slopes.a[k], slopes.b[k]
        a = load(tangents, (da != 0) * steps.a[k] * LANES)
        b = load(tangents, (db != 0) * steps.b[k] * LANES)
        both = select(a == 0, splat(0.0), da * a) + select(b == 0, splat(0.0), db * b)
        store(tangents, steps.out[k] * LANES, both)


class Gradients(Record):
    """Room to take one output's gradient, at a cost that grows only with the steps that it depends on."""

    slopes: Slopes
    step_of: Ints
    """For each row."""
    readers: Ints
    waiting: Ints
    adjoints: Reals
    found: Ints
    values: Reals
    """The inputs that the last gradient has, and its values there."""


def gradients_for(slopes: Slopes) -> Gradients:
    steps = slopes.steps
    room = Gradients(slopes=slopes, adjoints=np.zeros(steps.rows), values=np.empty(steps.inputs))
    room.step_of, room.readers, room.waiting, room.found = np.zeros((4, steps.rows), np.int32)
    room.step_of[steps.out[: steps.count]] = np.arange(steps.count)
    return room


@kernel
def sparse_gradient(room: Gradients, row: int) -> int:
    """Fill in `found` and `values` for the output with this row, and return how many there are."""
    steps, readers, waiting, count = room.slopes.steps, room.readers, room.waiting, 0
    # First count each row's readers, and then take a row once all of them have been taken.
    waiting[0], top = row, int(row > 0)
    while top:
        top -= 1
        if waiting[top] > steps.inputs:
            k = room.step_of[waiting[top]]
            for side in (A, B):
                operand = steps.a[k] if side == A else steps.b[k]
                if operand:
                    readers[operand] += 1
                    waiting[top] = operand
                    top += readers[operand] == 1
    waiting[0], top, room.adjoints[row] = row, int(row > 0), 1.0
    while top:
        top -= 1
        row = waiting[top]
        weight, room.adjoints[row] = room.adjoints[row], 0.0
        if row <= steps.inputs:
            room.found[count], room.values[count] = row - 1, weight
            count += 1
            continue
        k = room.step_of[row]
        for side in (A, B):
            operand = steps.a[k] if side == A else steps.b[k]
            if operand:
                room.adjoints[operand] += ops.times(
                    weight, room.slopes.a[k] if side == A else room.slopes.b[k]
                )
                readers[operand] -= 1
                waiting[top] = operand
                top += readers[operand] == 0
    return count
