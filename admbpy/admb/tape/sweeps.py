"""The loops that run a tape: one for values and first partials, and two linear ones for all derivatives.

JAX must never differentiate these loops, for it would copy every buffer at every step. They use only dynamic
slices, which lets XLA compile each into a single kernel, and their length is data, so padding is never
visited. XLA also copies a buffer if one step reads some rows of it and then writes others, so the linear
loops carry rows from one step to the next, and write first.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from admbpy.admb.tape import recorder as ops
from admbpy.admb.tape.packed import Tape

Array = jax.Array

_LIMIT = 60.0


def _mfexp(a: Array, _: Array) -> tuple[Any, ...]:
    inside, d = jnp.exp(jnp.clip(a, -_LIMIT, _LIMIT)), jnp.maximum(jnp.abs(a) - _LIMIT, 0.0)
    above, below = jnp.where(a > 0, 1 + 2 * d, 1 + d), jnp.where(a > 0, 1 + d, 1 + 2 * d)
    return inside * above / below, inside / (below * below), 0.0


# For each operation, its value and its partial derivatives in both operands.
_RULES: dict[int, Callable[[Array, Array], tuple[Any, ...]]] = {
    ops.ADD: lambda a, b: (a + b, 1.0, 1.0),
    ops.MUL: lambda a, b: (a * b, b, a),
    ops.DIV: lambda a, b: (a / b, 1 / b, -(a / b) / b),
    ops.EXP: lambda a, b: (jnp.exp(a), jnp.exp(a), 0.0),
    ops.MFEXP: _mfexp,
    ops.LOG: lambda a, b: (jnp.log(a), 1 / a, 0.0),
    ops.SQRT: lambda a, b: (jnp.sqrt(a), 0.5 / jnp.sqrt(a), 0.0),
    ops.KEEP: lambda a, b: (jnp.where(a != 0, b, 0.0), 0.0, a != 0),
    ops.DROP: lambda a, b: (jnp.where(a != 0, 0.0, b), 0.0, a == 0),
    ops.LESS: lambda a, b: (a < b, 0.0, 0.0),
    ops.EQUAL: lambda a, b: (a == b, 0.0, 0.0),
    ops.FLOOR: lambda a, b: (jnp.floor(a), 0.0, 0.0),
    ops.STOP: lambda a, b: (a, 0.0, 0.0),
    ops.SIN: lambda a, b: (jnp.sin(a), jnp.cos(a), 0.0),
    ops.COS: lambda a, b: (jnp.cos(a), -jnp.sin(a), 0.0),
    ops.ATAN: lambda a, b: (jnp.arctan(a), 1 / (1 + a * a), 0.0),
}
_BRANCHES = [
    lambda a, b, rule=_RULES[op]: tuple(jnp.asarray(part, jnp.float64) for part in rule(a, b))
    for op in sorted(_RULES)
]


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, i: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, i, 0, allow_negative_indices=False)


def times(a: Array, b: Array) -> Array:
    """`a * b`, but 0 where `b` is: what does not matter cannot matter infinitely."""
    return jnp.where(b == 0, 0.0, a * b)


def blank(tape: Tape, point: Array) -> Array:
    """For each slot, its value and its partials in its two operand slots, with only the inputs filled in."""
    return with_inputs(jnp.zeros((len(tape.links), 3)), 0, jnp.append(1.0, point))


def with_inputs(state: Array, first: int, values: Array) -> Array:
    return lax.dynamic_update_slice(state, values[:, None], (first, 0))


def evaluate(tape: Tape, state: Array, start: Any, stop: Any) -> Array:
    def step(i: Array, state: Array) -> Array:
        (op, a, b, live), (ka, kb) = _row(tape.links, i), _row(tape.scales, i)
        value, da, db = lax.switch(op, _BRANCHES, ka * _row(state, a)[0], kb * _row(state, b)[0])
        # In a branch that is not taken, partials may be NaN. Making them 0 keeps that out of every
        # derivative.
        taken = _row(state, live)[0] != 0
        return _with_row(
            state, i, jnp.stack([value, jnp.where(taken, ka * da, 0.0), jnp.where(taken, kb * db, 0.0)])
        )

    return lax.fori_loop(jnp.int32(start), jnp.int32(stop), step, state)


def push(tape: Tape, state: Array, tangents: Array, start: Any) -> Array:
    """Adds to each row of `tangents` (capacity, k) what its operands' rows pass on to it."""

    def step(i: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        tangents = _with_row(carried[0], i - 1, carried[1])
        (_, a, b, _), (_, da, db) = _row(tape.links, i), _row(state, i)
        return tangents, _row(tangents, i) + times(da, _row(tangents, a)) + times(db, _row(tangents, b))

    start = jnp.int32(start)
    return lax.fori_loop(start, tape.end + 1, step, (tangents, _row(tangents, start - 1)))[0]


Extra = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Given a node and its operands, what else to add to each operand's row."""


def pull(tape: Tape, state: Array, adjoints: Array, start: Any, extra: Extra | None = None) -> Array:
    """The transpose of `push`."""

    def step(count: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        adjoints, a, for_a, b, for_b = carried
        adjoints = _with_row(_with_row(adjoints, a, for_a), b, for_b)
        i = tape.end - 1 - count
        (_, a, b, _), (_, da, db) = _row(tape.links, i), _row(state, i)
        own = _row(adjoints, i)
        to_a, to_b = times(da, own), times(db, own)
        if extra:
            more_a, more_b = extra(i, a, b)
            to_a, to_b = to_a + more_a, to_b + more_b
        return (
            adjoints,
            a,
            _row(adjoints, a) + to_a,
            b,
            _row(adjoints, b) + to_b + jnp.where(a == b, to_a, 0.0),
        )

    nothing = (jnp.int32(ops.ONE), jnp.zeros(adjoints.shape[1]))
    return lax.fori_loop(jnp.int32(0), tape.end - jnp.int32(start) + 1, step, (adjoints, *nothing, *nothing))[
        0
    ]


class NodeCurvature(NamedTuple):
    """Each node's higher partials in its operand slots a and b. No operation has one in a, a and b."""

    aa: Array
    ab: Array
    bb: Array
    aaa: Array
    abb: Array
    bbb: Array


def curvature(tape: Tape, state: Array) -> NodeCurvature:
    (op, a, b, live), (ka, kb), (value, da, db) = tape.links.T, tape.scales.T, state.T
    left, per_b = ka * value[a], 1 / value[b]
    d, wave = jnp.abs(left) - _LIMIT, (op == ops.SIN) | (op == ops.COS)
    level = jnp.where(left > 0, -1 / (1 + d), 2 / (1 + 2 * d))
    spread = 1 / (1 + left * left)
    # The second and third derivatives of a function of one operand, as multiples of its first.
    ratios = [
        ((op == ops.EXP) | ((op == ops.MFEXP) & (d <= 0)), 1.0, 1.0),
        (op == ops.MFEXP, 2 * level, 6 * level * level),
        (op == ops.LOG, -1 / left, 2 / (left * left)),
        (op == ops.SQRT, -0.5 / left, 0.75 / (left * left)),
        (op == ops.ATAN, -2 * left * spread, (6 * left * left - 2) * spread * spread),
        (wave, 0.0, -1.0),
    ]
    second = third = jnp.zeros_like(value)
    for applies, two, three in reversed(ratios):
        second, third = jnp.where(applies, two, second), jnp.where(applies, three, third)
    divides = op == ops.DIV
    parts = (
        jnp.where(wave, -value * ka * ka, times(da * ka, second)),
        jnp.where(op == ops.MUL, ka * kb, jnp.where(divides, -da * per_b, 0.0)),
        jnp.where(divides, -2 * db * per_b, 0.0),
        times(da * ka * ka, third),
        jnp.where(divides, 2 * da * per_b * per_b, 0.0),
        jnp.where(divides, 6 * db * per_b * per_b, 0.0),
    )
    return NodeCurvature(*(jnp.where(value[live] != 0, part, 0.0) for part in parts))


def pull_tangents(tape: Tape, state: Array, bends: Array, tangents: Array, start: Any) -> Array:
    """The adjoints' own tangents. `bends` (capacity, 3) is each adjoint times the node's aa, ab and bb."""

    def extra(i: Array, a: Array, b: Array) -> tuple[Array, Array]:
        (aa, ab, bb), along_a, along_b = _row(bends, i), _row(tangents, a), _row(tangents, b)
        return times(aa, along_a) + times(ab, along_b), times(ab, along_a) + times(bb, along_b)

    return pull(tape, state, jnp.zeros_like(tangents), start, extra)


def from_rows(sources: Array) -> Extra:
    """For `pull`, from an array (capacity, 2)."""
    return lambda i, a, b: (_row(sources, i)[:1], _row(sources, i)[1:])


def contractions(tape: Tape, tangents: Array, pulled: Array, count: int) -> Array:
    """For each node, five sums over `count` pairs of directions, which are the two halves of the columns.

    They are the products of its operands' tangents along one direction and the other (aa, ab and bb), and of
    its adjoint's tangent along one with each operand's along the other.
    """

    def step(i: Array, sums: Array) -> Array:
        _, a, b, _ = _row(tape.links, i)
        along_a, along_b, own = _row(tangents, a), _row(tangents, b), _row(pulled, i)
        other_a, other_b = jnp.roll(along_a, count), jnp.roll(along_b, count)
        terms = (
            0.5 * along_a * other_a,
            along_a * other_b,
            0.5 * along_b * other_b,
            own * other_a,
            own * other_b,
        )
        return _with_row(sums, i, jnp.stack([jnp.sum(term) for term in terms]))

    return lax.fori_loop(tape.split, tape.end, step, jnp.zeros((len(tape.links), 5)))


def _grouped(directions: Array, capacity: int) -> Array:
    """Rows in groups of equal size, padded with zeros, so that buffers (capacity, size) stay small."""
    count = max(1, math.ceil(len(directions) / max(4, min(32, 2**22 // capacity))))
    size = math.ceil(len(directions) / count)
    return jnp.pad(directions, ((0, count * size - len(directions)), (0, 0))).reshape(
        count, size, directions.shape[1]
    )


def in_groups(linear: Callable[[Array], Array], directions: Array, capacity: int) -> Array:
    """A function that gives a row for each row, applied to a few at a time."""
    groups = _grouped(directions, capacity)
    if len(groups) == 1:
        return linear(groups[0])
    results = lax.map(linear, groups)
    return results.reshape(-1, results.shape[2])[: len(directions)]


def summed_in_groups(contract: Callable[[Array], Array], directions: Array, capacity: int) -> Array:
    """A function that gives `contractions` of rows, applied to a few at a time."""
    groups = _grouped(directions, capacity)
    if len(groups) == 1:
        return contract(groups[0])
    return lax.scan(lambda sums, rows: (sums + contract(rows), None), jnp.zeros((capacity, 5)), groups)[0]
