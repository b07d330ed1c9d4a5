"""`Program`: the part of a tape that some outputs need, put in a good order for running."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from admbpy.tape import operations as ops
from admbpy.tape.derivatives import mark_moving
from admbpy.tape.native import Bytes, Ints, Reals, Record, inline, kernel
from admbpy.tape.nodes import ZERO, Nodes, number
from admbpy.tape.operations import A, B
from admbpy.tape.passes import DATA, INNER, SIDES, Code, Routine, forward
from admbpy.tape.tape import Callee, NoDerivative, Tape, ids

_WINDOW = 4096
"""Nodes are sorted into runs this many at a time, so that their operands are still in the processor's cache."""
_KINDS = ops.COUNT * SIDES
_UNUSED = 255
_REACHED = 4


class Subroutine(Callee):
    """A `Callee` as a program needs it."""

    routine: Routine
    initial: Reals
    """Its own values before the first call."""


class Program:
    """It does not change. Each thread keeps its own values, from `values`.

    `tiers` gives the tier of each input of the tape, and `moving` the input nodes that derivatives are wanted in.
    Each group of outputs has an inner tier of its own, with whatever it needs beyond the groups before. The
    `plain` outputs go with the last group, and get no derivatives. `spare` is room that is left after the slots.
    """

    def __init__(
        self,
        tape: Tape,
        tiers: ArrayLike,
        moving: Ints,
        groups: Sequence[ArrayLike],
        plain: ArrayLike = (),
        spare: int = 0,
    ) -> None:
        count, self.last = len(tape), INNER + len(groups) - 1
        outputs = [ids(group) for group in groups]
        work = _Work(tier=np.full(count, _UNUSED, np.uint8), sides=np.zeros(count, np.uint8))
        work.sides[moving] = A
        mark_moving(tape.nodes, work.sides)
        work.tier[ids(plain)] = work.tier[ZERO] = self.last
        for tier in range(self.last, INNER - 1, -1):
            work.tier[outputs[tier - INNER]] = tier
            work.sides[outputs[tier - INNER]] |= _REACHED
        if not _find_needed(tape.nodes, work):
            raise NoDerivative
        work.tier[tape.inputs] = tiers
        work.sizes = np.zeros(self.last + 3, np.int32)
        _find_tiers(tape.nodes, work)

        self.inputs = len(tape.inputs)
        size = self.inputs + int(work.sizes.sum())
        work.slots, work.order = np.empty(count, np.int32), np.empty(size, np.int32)
        work.levels, work.by_kind, work.counts = np.empty((3, _WINDOW + _KINDS + 2), np.int32)
        self.code = code = Code(
            size=size, kinds=np.empty(size, np.uint8), tiers=np.empty(self.last + 2, np.int32)
        )
        code.a, code.b, code.starts = np.empty((3, size + 1), np.int32)
        constants = np.empty(self.inputs + work.sizes[0])
        _arrange(tape.nodes, work, code, self.inputs, self.last, constants)
        self.groups = [work.slots[group] for group in outputs]
        """The slots of each group's outputs."""
        self.plain = work.slots[ids(plain)]
        constants[: self.inputs] = 0.0

        self._constants, self._callees = constants, cast(list[Subroutine], list(tape.callees))
        code.routines = np.array([each.routine.address for each in self._callees], np.int64)
        code.rooms = np.cumsum([size + spare, *(len(each.initial) for each in self._callees)])

    def size_of(self, first: int, last: int) -> int:
        """The number of nodes in these tiers."""
        return int(self.code.starts[self.code.tiers[last + 1]] - self.code.starts[self.code.tiers[first]])

    def blank(self) -> Reals:
        """Room for every value, with the constants in place."""
        values = np.empty(self.code.rooms[-1])
        values[: len(self._constants)] = self._constants
        for start, callee in zip(self.code.rooms, self._callees, strict=False):
            values[start : start + len(callee.initial)] = callee.initial
        return values

    def run(self, inputs: ArrayLike) -> Reals:
        """Every value at these inputs."""
        values = self.blank()
        values[: self.inputs] = inputs
        forward(self.code, values, DATA, self.last)
        return values

    def run_each(self, inputs: Reals, slots: Ints) -> Reals:
        """The values in these slots, for each row of inputs."""
        found = np.empty((len(inputs), len(slots)))
        _run_each(
            self.code,
            self.last,
            self.blank(),
            inputs,
            self.inputs,
            len(inputs),
            ids(slots),
            len(slots),
            found,
        )
        return found


@kernel
def _run_each(
    code: Code, last: int, v: Reals, inputs: Reals, width: int, count: int, slots: Ints, kept: int, out: Reals
) -> None:
    for row in range(count):
        for k in range(width):
            v[k] = inputs[row * width + k]
        forward(code, v, DATA, last)
        for k in range(kept):
            out[row * kept + k] = v[slots[k]]


class _Work(Record):
    tier: Bytes
    sides: Bytes
    """The operands that each node's derivative is carried to."""
    sizes: Ints
    """The number of constants, and of nodes in each tier."""
    slots: Ints
    """Of each node. Until it has one this is minus 1 minus its place in its window."""
    order: Ints
    levels: Ints
    by_kind: Ints
    counts: Ints


@kernel
def _find_needed(t: Nodes, work: _Work) -> bool:
    """Give each node the first tier that needs it, and no sides unless an output has a derivative through it."""
    tier, sides = work.tier, work.sides
    for i in range(t.count - 1, -1, -1):
        if tier[i] == _UNUSED or t.op[i] <= ops.INPUT:
            continue
        a, b = t.a[i], t.b[i]
        tier[a], tier[b] = min(tier[a], tier[i]), min(tier[b], tier[i])
        sides[i] = sides[i] % _REACHED if sides[i] >= _REACHED else 0
        if sides[i] and t.op[i] == ops.RESULT:
            return False
        sides[a] |= _REACHED * (sides[i] & A != 0)
        sides[b] |= _REACHED * (sides[i] & B != 0)
    return True


@kernel
def _find_tiers(t: Nodes, work: _Work) -> None:
    tier = work.tier
    for i in range(t.count):
        if tier[i] == _UNUSED or t.op[i] == ops.INPUT:
            continue
        if t.op[i] == ops.CONSTANT:
            tier[i] = DATA
            work.sizes[0] += 1
            continue
        latest = max(tier[t.a[i]], tier[t.b[i]])
        if latest < INNER:
            tier[i] = latest
        work.sizes[1 + tier[i]] += 1


@inline
def _kind(t: Nodes, work: _Work, i: int) -> int:
    return t.op[i] * SIDES + work.sides[i]


@inline
def _level_after(t: Nodes, work: _Work, operand: int, kind: int) -> int:
    """The first level at which a node of this kind comes after its operand. Levels are sorted by kind."""
    if work.slots[operand] >= 0:
        return 0
    before = _kind(t, work, operand)
    all_at_once = ops.in_vectors(kind // SIDES)
    return work.levels[-1 - work.slots[operand]] + (before > kind or (before == kind and all_at_once))


@kernel
def _arrange(t: Nodes, work: _Work, code: Code, inputs: int, last: int, constants: Reals) -> None:
    ends, slot = work.sizes, inputs
    for tier in range(last + 2):
        ends[tier], slot = slot, slot + ends[tier]
    for i in range(t.count):
        if t.op[i] == ops.INPUT:
            work.slots[i] = t.a[i]
        elif work.tier[i] != _UNUSED:
            part = 0 if t.op[i] == ops.CONSTANT else 1 + work.tier[i]
            work.slots[i], work.order[ends[part]] = ends[part], i
            if part == 0:
                constants[ends[0]] = number(t, i)
            ends[part] += 1
    runs = 0
    for tier in range(last + 1):
        code.tiers[tier], previous = runs, -1
        for start in range(ends[tier], ends[tier + 1], _WINDOW):
            count = min(_WINDOW, ends[tier + 1] - start)
            _sort_window(t, work, work.order[start:], count)
            for slot in range(start, start + count):
                i = work.order[slot]
                kind, a = _kind(t, work, i), work.slots[t.a[i]]
                work.slots[i], code.a[slot], code.b[slot] = slot, a, work.slots[t.b[i]]
                if kind != previous or (ops.in_vectors(t.op[i]) and a >= code.starts[runs - 1]):
                    code.kinds[runs], code.starts[runs] = kind, slot
                    runs, previous = runs + 1, kind
    code.tiers[last + 1], code.starts[runs] = runs, code.size


@kernel
def _sort_window(t: Nodes, work: _Work, nodes: Ints, count: int) -> None:
    """Sort by level, and within a level by kind, and otherwise keep the order."""
    counts, deepest = work.counts, 0
    for k in range(_KINDS + 1):
        counts[k] = 0
    for k in range(count):
        i = nodes[k]
        kind = _kind(t, work, i)
        level = max(_level_after(t, work, t.a[i], kind), _level_after(t, work, t.b[i], kind))
        work.levels[k], work.slots[i], deepest = level, -1 - k, max(deepest, level)
        counts[kind + 1] += 1
    for k in range(_KINDS):
        counts[k + 1] += counts[k]
    for k in range(count):
        kind = _kind(t, work, nodes[k])
        work.by_kind[counts[kind]] = nodes[k]
        counts[kind] += 1
    for k in range(deepest + 2):
        counts[k] = 0
    for k in range(count):
        counts[work.levels[k] + 1] += 1
    for k in range(deepest):
        counts[k + 1] += counts[k]
    for k in range(count):
        level = work.levels[-1 - work.slots[work.by_kind[k]]]
        nodes[counts[level]] = work.by_kind[k]
        counts[level] += 1
