"""JAX's primitives that only move numbers. On the tape they move node numbers, and write nothing."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.graph import equations
from admbpy.graph.numpy_rules import RULES, scatter_places
from admbpy.tape.lowering.taped import Taped, Value, nodes_of
from admbpy.tape.native import Ints
from admbpy.tape.nodes import ZERO
from admbpy.tape.tape import NoTapeForm, Tape

MOVES = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate", "pad"}
    | {"tile", "stack", "unstack", "split", "copy"}
)
INDEXED = frozenset({"gather", "dynamic_slice", "dynamic_update_slice"}) | {
    f"scatter{how}" for how in ("", "-add", "-sub", "-mul", "-min", "-max")
}

_MOST_CHOICES = 2000
"""An index that depends on parameters becomes a selection among all its possible values, up to so many."""


def move(tape: Tape, equation: JaxprEqn, operands: Sequence[Value]) -> list[Taped]:
    moved = RULES[equation.primitive.name](equation.params, *(nodes_of(tape, each) for each in operands))
    return [Taped(tape, each) for each in (moved if equation.primitive.multiple_results else [moved])]


def index_operands(equation: JaxprEqn) -> slice:
    """Which operands of one of `INDEXED` are indices."""
    name = equation.primitive.name
    return slice(1 + (name == "dynamic_update_slice"), None) if name.startswith("dynamic") else slice(1, 2)


def _starts(equation: JaxprEqn, operands: Sequence[Value]) -> list[tuple[Value, int]]:
    """For each axis that is indexed, where the windows start and the last start that is in range."""
    name, params, shape = equation.primitive.name, equation.params, operands[0].shape
    indices = operands[index_operands(equation)]
    if name.startswith("dynamic"):
        sizes = params.get("slice_sizes", None) or (operands[1].shape if shape else ())
        return [(start, n - size) for start, n, size in zip(indices, shape, sizes, strict=True)]
    windows, collapsed, indexed, batching, _ = params["dimension_numbers"]
    if name == "gather":
        lengths = dict(enumerate(params["slice_sizes"]))
    else:
        along = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batching)]
        lengths = dict(zip(along, (operands[2].shape[axis] for axis in windows), strict=True))
    return [(indices[0][..., k], shape[axis] - lengths.get(axis, 1)) for k, axis in enumerate(indexed)]


def out_of_range(equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    """Numbers that are not zero where an index is out of range. One that is known to be zero is left out."""
    found: list[Value] = []
    for start, last in _starts(equation, operands):
        if isinstance(start, Taped):
            outside = (start < 0.0) + (start > float(last))
            found.append(outside.like(outside.nodes.ravel()).sum())
        elif start.size and (start.min() < 0 or start.max() > last):
            found.append(np.array(True))
    return found


def indexed(tape: Tape, equation: JaxprEqn, operands: Sequence[Value]) -> Taped:
    name, where = equation.primitive.name, index_operands(equation)
    if any(isinstance(each, Taped) for each in operands[where]):
        return _among_all(tape, equation, operands)
    arguments = [nodes_of(tape, each) for each in operands[: where.start]] + list(operands[where])
    params = equation.params
    if name.startswith("scatter"):
        old, new = nodes_of(tape, operands[0]), nodes_of(tape, operands[2])
        return Taped(tape, _scatter(tape, equation, old, np.asarray(operands[1]), new))
    if name == "gather" and params["fill_value"] is not None:
        params = {**params, "fill_value": tape.constants(params["fill_value"])}
    return Taped(tape, RULES[name](params, *arguments))


def _scatter(tape: Tape, equation: JaxprEqn, old: Ints, indices: np.ndarray, new: Ints) -> Ints:
    name = equation.primitive.name
    if equations.scatter_overwrites(equation):
        return RULES[name](equation.params, old, indices, new)
    if name not in ("scatter-add", "scatter-sub", "scatter-mul"):
        raise NoTapeForm("uses `.at[...]` with `min`, `max` or `apply` on values that depend on parameters")
    index, kept = scatter_places(equation.params, old, indices, new)
    targets, terms = np.arange(old.size).reshape(old.shape)[index].ravel(), Taped(tape, kept.ravel())
    if name == "scatter-mul":
        result = old.flatten()
        while len(targets):
            now, first = np.unique(targets, return_index=True)
            result[now] = (Taped(tape, result[now]) * terms[first]).nodes
            targets, terms = np.delete(targets, first), terms.like(np.delete(terms.nodes, first))
        return result.reshape(old.shape)
    order = np.argsort(targets, kind="stable")
    starts = np.searchsorted(targets[order], np.arange(old.size + 1))
    sums = Taped(tape, tape.sums(terms.nodes[order], starts).reshape(old.shape))
    return (Taped(tape, old) - sums if name == "scatter-sub" else Taped(tape, old) + sums).nodes


def _among_all(tape: Tape, equation: JaxprEqn, operands: Sequence[Value]) -> Taped:
    """The sum, over every value that the indices can have, of the result there if they do have it."""
    name, where = equation.primitive.name, index_operands(equation)
    starts = []
    for start, last in _starts(equation, operands):
        known = tape.values(start.nodes) if isinstance(start, Taped) else start
        starts.append((start if known is None else known.astype(int), last))
    ranges = [range(last + 1) if isinstance(start, Taped) else [None] for start, last in starts]
    if name.startswith("scatter") or math.prod(map(len, ranges)) > _MOST_CHOICES:
        raise NoTapeForm("has an index that depends on parameters, in an assignment or with too many values")
    fills = name == "gather" and equation.params["mode"].name == "FILL_OR_DROP"
    windows = tuple(equation.params["dimension_numbers"][0]) if name == "gather" else ()
    terms, matched = [], Taped(tape, np.int32(ZERO))
    for choice in itertools.product(*ranges):
        holds, fixed = ~Taped(tape, np.int32(ZERO)), []
        for (start, last), value in zip(starts, choice, strict=True):
            fixed.append(start if value is None else np.full(start.shape, value))
            if isinstance(start, Taped):
                inside = start if fills else -(-start.maximum(0.0)).maximum(float(-last))
                holds = holds.keep(inside.equals(value))
        indices = [np.stack(fixed, axis=-1)] if name == "gather" else fixed  # type: ignore[arg-type]
        holds = holds.like(np.expand_dims(holds.nodes, windows))
        terms.append(holds.keep(indexed(tape, equation, [*operands[: where.start], *indices])).nodes)
        matched = matched + holds
    result = Taped(tape, np.stack(terms, axis=-1)).sum()
    return result + matched.drop(equation.params["fill_value"]) if fills else result
