"""The joint objective as a sum over independent groups of random effects, for quadrature."""

from __future__ import annotations

import numpy as np

from admbpy.tape import derivatives
from admbpy.tape import operations as ops
from admbpy.tape.native import Bytes, Ints, kernel
from admbpy.tape.nodes import Nodes
from admbpy.tape.operations import A, B
from admbpy.tape.tape import NoTapeForm, Tape

_NONE, _SEVERAL = -1, -2


def terms_by_group(tape: Tape, value: int, effects: Ints, groups: np.ndarray) -> Ints:
    """For each group, the part of `value` that depends on its effects. `groups` numbers the input nodes `effects`.

    What depends on several groups must be linear in what depends on one, and its derivatives are the weights.
    """

    def labels() -> Ints:
        found = np.full(len(tape), _NONE, np.int32)
        found[effects] = groups
        _spread_labels(tape.nodes, found)
        return found

    label = labels()
    moving, is_term = np.zeros((2, len(tape)), np.uint8)
    is_term[value] = label[value] >= 0
    _find_terms(tape.nodes, label, value, moving, is_term)
    terms = np.flatnonzero(is_term & (label >= 0)).astype(np.int32)
    weights = derivatives.adjoints(tape, value, moving, terms)
    if is_term[label == _SEVERAL].any() or (labels()[weights] != _NONE).any():
        raise NoTapeForm("is not written as a sum over its groups of random effects")
    order = np.argsort(label[terms], kind="stable")
    starts = np.searchsorted(label[terms][order], np.arange(groups.max() + 2))
    return tape.sums(tape.apply(ops.TIMES, weights, terms)[order], starts)


@kernel
def _spread_labels(t: Nodes, label: Ints) -> None:
    for i in range(t.count):
        if t.op[i] > ops.INPUT:
            a, b = label[t.a[i]], label[t.b[i]]
            label[i] = a if b in (_NONE, a) else b if a == _NONE else _SEVERAL


@kernel
def _find_terms(t: Nodes, label: Ints, value: int, moving: Bytes, is_term: Bytes) -> None:
    """Walk down from `value` through the nodes of several groups. A term is where the walk can go no further."""
    moving[value] = label[value] == _SEVERAL
    for i in range(value, -1, -1):
        if not moving[i]:
            continue
        sides = A * (label[t.a[i]] != _NONE) + B * (label[t.b[i]] != _NONE)
        moving[i] = sides & ops.sides(t.op[i])
        is_term[i] = moving[i] != sides
        for side in (A, B):
            operand = t.a[i] if side == A else t.b[i]
            if moving[i] & side:
                moving[operand] = label[operand] == _SEVERAL
                is_term[operand] = label[operand] >= 0
