"""A recording as padded arrays, without what its outputs do not need; and the sparsity that it shows."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from admbpy.admb.tape import recorder as ops
from admbpy.admb.tape.recorder import ONE, Recorder, Scalar, Var

_FLAT = (ops.LESS, ops.EQUAL, ops.FLOOR, ops.STOP)
_SELECTIONS = (ops.KEEP, ops.DROP)


class Tape(NamedTuple):
    """Row i describes slot i.

    Slot 0 holds 1; then come x, u, the nodes that do not depend on u, and the rest.
    """

    links: Any
    """(capacity, 4) integers: the operation, its two operands, and the slot that says whether it is live."""
    scales: Any
    """(capacity, 2): what each operand is multiplied by."""
    first: Any
    """The first node."""
    split: Any
    """The first node that depends on u."""
    end: Any
    outputs: Any
    """The slots of the results, followed by that of the number of guards that fail."""
    weights: Any
    """What each output is multiplied by."""


def pack(
    recorder: Recorder, results: Sequence[Scalar], parameters: int, capacity: Callable[[int], int]
) -> Tape:
    """`parameters` is the length of x, and `capacity` gives the padded size for a number of slots."""
    recorder.live = ONE
    failures: Scalar = 0.0
    for guard in recorder.guards:
        failures = failures + guard
    slots, weights = zip(*(_located(each) for each in (*results, failures)), strict=True)
    nodes, first = list(recorder.nodes), len(recorder.inputs) + 1

    needed = bytearray(len(nodes))
    for slot in slots:
        needed[slot] = 1
    for slot in range(len(nodes) - 1, first - 1, -1):
        if needed[slot]:
            _, a, b, _, _, live = nodes[slot]
            needed[a] = needed[b] = needed[live] = 1
    kept = list(itertools.compress(range(first, len(nodes)), needed[first:]))

    random = bytearray(len(nodes))
    random[parameters + 1 : first] = [1] * (first - parameters - 1)
    early, late = kept, []
    if first > parameters + 1:
        for slot in kept:
            _, a, b, _, _, live = nodes[slot]
            random[slot] = random[a] | random[b] | random[live]
        early, late = [slot for slot in kept if not random[slot]], [slot for slot in kept if random[slot]]

    order = [*range(first), *early, *late]
    rows = np.fromiter(itertools.chain.from_iterable([nodes[slot] for slot in order]), float).reshape(-1, 6)
    renumbered = np.zeros(len(nodes), np.int32)
    renumbered[order] = np.arange(len(order))
    size = capacity(len(order))
    links, scales = np.zeros((size, 4), np.int32), np.zeros((size, 2))
    links[:, 0] = ops.INPUT
    links[: len(order), 0] = rows[:, 0]
    links[: len(order), 1:] = renumbered[rows[:, [1, 2, 5]].astype(int)]
    scales[: len(order)] = rows[:, 3:5]
    start, split, end = (np.array(slot, np.int32) for slot in (first, first + len(early), len(order)))
    return Tape(links, scales, start, split, end, renumbered[list(slots)], np.array(weights, float))


def _located(number: Scalar) -> tuple[int, float]:
    return (number.slot, number.scale) if isinstance(number, Var) else (ONE, number)


def cuts_gradient(tape: Tape) -> bool:
    """Whether the first output moves with a number whose derivative is stopped."""
    if not (tape.links[:, 0] == ops.STOP).any():
        return False
    reached = {int(tape.outputs[0])}
    for slot, (op, a, b, _) in reversed(list(enumerate(tape.links[: tape.end].tolist()))):
        if slot in reached and op == ops.STOP:
            return True
        if slot in reached and op not in _FLAT:
            reached.update((b,) if op in _SELECTIONS else (a, b))
    return False


def _differentiated(tape: Tape) -> list[tuple[int, int, int, int]]:
    """(slot, op, a, b) of the nodes that depend on u and through which a derivative reaches an output.

    An operand through which none passes is replaced by slot 0.
    """
    split, end = int(tape.split), int(tape.end)
    reached = set(tape.outputs[:-1].tolist())
    nodes = []
    for slot, (op, a, b, _) in zip(
        range(end - 1, split - 1, -1), tape.links[split:end][::-1].tolist(), strict=True
    ):
        if slot in reached and op not in _FLAT:
            nodes.append((slot, op, ONE if op in _SELECTIONS else a, b))
            reached.update(nodes[-1][2:])
    return nodes[::-1]


def _dependencies(
    nodes: list[tuple[int, int, int, int]], wanted: set[int], first: int, count: int
) -> dict[int, int]:
    """For the wanted slots, the effects that they depend on, as the bits of an integer.

    Only their ancestors are visited: the long running sum of an objective would otherwise take quadratic
    memory.
    """
    for slot, _, a, b in reversed(nodes):
        if slot in wanted:
            wanted.update((a, b))
    bits = {first + i: 1 << i for i in range(count)}
    for slot, _, a, b in nodes:
        if slot in wanted:
            left, right = bits.get(a, 0), bits.get(b, 0)
            bits[slot] = left | right if left and right and left != right else left or right
    return bits


def _members(bits: int) -> Iterator[int]:
    while bits:
        last = bits.bit_length() - 1
        yield last
        bits ^= 1 << last


def _sparse(rows: Sequence[int], columns: int) -> Any:
    from scipy import sparse

    members = [list(_members(bits))[::-1] for bits in rows]
    starts = np.cumsum([0, *map(len, members)])
    indices = np.fromiter(itertools.chain.from_iterable(members), np.int32)
    return sparse.csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(rows), columns))


def hessian_pattern(tape: Tape, parameters: int, effects: int) -> Any:
    """Where the outputs' second derivatives in u can be non-zero."""
    nodes = _differentiated(tape)
    pairs = set()
    for _, op, a, b in nodes:
        if op in (ops.MUL, ops.DIV):
            pairs.update([(a, b), (b, a), (b, b if op == ops.DIV else ONE)])
        elif op != ops.ADD and op not in _SELECTIONS:
            pairs.add((a, a))
    bits = _dependencies(nodes, {slot for pair in pairs for slot in pair}, parameters + 1, effects)
    rows = [1 << i for i in range(effects)]
    for left, right in {(bits.get(a, 0), bits.get(b, 0)) for a, b in pairs}:
        for i in _members(left if right else 0):
            rows[i] |= right
    return _sparse(rows, effects)


def jacobian_pattern(tape: Tape, parameters: int, effects: int) -> Any:
    """Which effects each output depends on."""
    outputs = tape.outputs[:-1].tolist()
    bits = _dependencies(_differentiated(tape), set(outputs), parameters + 1, effects)
    return _sparse([bits.get(slot, 0) for slot in outputs], effects)
