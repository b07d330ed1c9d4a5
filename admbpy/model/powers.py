"""Powers and roots of a value that the data hold at zero, such as `(q * effort) ** b` in a year without effort.

Such an element does not depend on the parameters, but the chain rule gives its derivative as 0 times infinity. So
the elements of the base that no parameter can move are found, and take no part in derivatives. A base that is
zero only because a parameter is zero keeps its infinite slope, which the search must see.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var

from admbpy.graph import equations, jax_internals
from admbpy.graph.graph import Graph

# What is known of a value before it is computed: whether no element, some or all may be moved by parameters.
_FIXED, _MIXED, _MOVING = range(3)

_POWERS = frozenset({"pow", "sqrt", "cbrt"})
_ELEMENTWISE = _POWERS | frozenset(
    "abs add add_any asin asinh atan atanh convert_element_type copy cos cosh erf exp expm1 integer_pow log log1p "
    "logistic max min neg sin sinh square sub tan tanh".split()
)
# These only move the elements of so many leading operands.
_MOVES = {"concatenate": None, "stack": None, "pad": 2, "dynamic_update_slice": 2} | dict.fromkeys(
    ["broadcast_in_dim", "dynamic_slice", "gather", "reshape", "rev", "slice", "squeeze", "transpose"], 1
)
_SUMS = frozenset({"reduce_sum", "cumsum"})


def guard_powers(graph: Graph, active: Sequence[Var]) -> Graph:
    """The same function, with finite derivatives in the `active` inputs where data make a power's base zero."""
    states = dict.fromkeys(active, _MOVING)
    if not _needs_guards(graph, states):
        return graph
    masks = [None if states.get(var, _FIXED) == _FIXED else False for var in graph.inputs]
    guarded = jax.make_jaxpr(lambda *values: _run(graph, values, masks))(*(var.aval for var in graph.inputs))
    return Graph.of(guarded).only(range(len(graph.outputs)))


def _needs_guards(graph: Graph, inputs: Mapping[Var, int]) -> bool:
    states = dict(inputs)
    for equation in graph.equations:
        found = [_FIXED if isinstance(v, Literal) else states.get(v, _FIXED) for v in equation.invars]
        if not any(found):
            continue
        name = equation.primitive.name
        if name in _POWERS and found[0] == _MIXED:
            return True
        if name == "scan":
            loop = equations.scan(equation)
            found[loop.constants : loop.constants + loop.carries] = [_MOVING] * loop.carries
            body = Graph.of(loop.body)
            if _needs_guards(body, dict(zip(body.inputs, found, strict=True))):
                return True
        states.update(dict.fromkeys(equation.outvars, _state(equation, found)))
    return False


def _state(equation: JaxprEqn, found: Sequence[int]) -> int:
    """Of the results, given those of the operands, which are not all fixed."""
    name = equation.primitive.name
    if name in ("mul", "div", "dot_general"):
        factors = zip(equation.invars, found[:1] if name == "div" else found, strict=False)
        may_be_zero = (
            state != _MOVING and not (isinstance(v, Literal) and v.val != 0) for v, state in factors
        )
        return _MIXED if any(may_be_zero) or _MOVING not in found else _MOVING
    if name in _ELEMENTWISE or name in _SUMS:
        return max(found)
    if name in _MOVES or name == "select_n":
        moved, places = (found[1:], found[:1]) if name == "select_n" else _split(found, _MOVES[name])
        return _MOVING if min(moved) == _MOVING or any(places) else _MIXED
    return _MOVING


def _split(items: Sequence[Any], count: int | None) -> tuple[Sequence[Any], Sequence[Any]]:
    return items[:count], () if count is None else items[count:]


def _run(graph: Graph, values: Sequence[Any], masks: Sequence[Any]) -> list[Any]:
    """Trace the graph with guards. A value's mask is None if all is fixed, False if none is, or else by element."""
    known: dict[Var, Any] = dict(zip(graph.inputs, masks, strict=True))
    bases = [
        atom
        for each in graph.equations
        if any(inner.primitive.name in _POWERS for inner in jax_internals.walk([each]))
        for atom in (each.invars[:1] if each.primitive.name in _POWERS else each.invars)
    ]
    wanted = {
        var
        for each in replace(graph, outputs=bases).only(range(len(bases))).equations
        for var in each.outvars
    }

    def step(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        found = [None if isinstance(v, Literal) else known.get(v) for v in equation.invars]
        states = [_state_of(mask) for mask in found]
        if not any(states):
            return jax_internals.apply(equation, operands)
        name = equation.primitive.name
        mixed = _state(equation, states) == _MIXED and equation.outvars[0] in wanted
        known.update(dict.fromkeys(equation.outvars, _mask(equation, operands, found) if mixed else False))
        if name == "scan":
            return _scan(equation, operands, found)
        results = jax_internals.apply(equation, operands)
        if name in _POWERS and states[0] == _MIXED:
            zero = found[0] & (operands[0] == 0)
            (safe,) = jax_internals.apply(equation, [jnp.where(zero, 1.0, operands[0]), *operands[1:]])
            return [jnp.where(zero, jax.lax.stop_gradient(results[0]), safe)]
        return results

    return graph.run(values, step)


def _state_of(mask: Any) -> int:
    return _FIXED if mask is None else _MOVING if mask is False else _MIXED


def _mask(equation: JaxprEqn, operands: Sequence[Any], found: Sequence[Any]) -> jax.Array:
    """Which elements of the result no parameter can move."""
    name = equation.primitive.name
    fixed = [
        jnp.broadcast_to(True if mask is None else mask, jnp.shape(value))
        for mask, value in zip(found, operands, strict=True)
    ]

    def zero(i: int) -> Any:
        return fixed[i] if found[i] is False else fixed[i] & (operands[i] == 0)

    def count(*given: Any) -> jax.Array:
        return jax_internals.apply(equation, [jnp.asarray(each, float) for each in given])[0]

    if name == "dot_general":
        return count(~fixed[0], ~zero(1)) + count(~zero(0), ~fixed[1]) == 0
    if name in _SUMS:
        return count(~fixed[0]) == 0
    if name == "select_n":
        return jax_internals.apply(equation, [operands[0], *fixed[1:]])[0]
    if name in _MOVES:
        moved, places = _split(fixed, _MOVES[name])[0], _split(operands, _MOVES[name])[1]
        return jax_internals.apply(equation, [*(each.astype(float) for each in moved), *places])[0] == 1
    mask = reduce(jnp.logical_and, fixed)
    if name in ("mul", "div", "pow"):
        mask |= zero(0)
    return mask | zero(1) if name == "mul" else mask


def _scan(equation: JaxprEqn, operands: Sequence[Any], found: Sequence[Any]) -> list[Any]:
    loop = equations.scan(equation)
    body, first = Graph.of(loop.body), loop.constants + loop.carries
    masks = [*found[: loop.constants], *[False] * loop.carries, *found[first:]]
    if not _needs_guards(body, dict(zip(body.inputs, map(_state_of, masks), strict=True))):
        return jax_internals.apply(equation, operands)
    scanned = {i: mask for i, mask in enumerate(masks) if i >= first and _state_of(mask) == _MIXED}

    def advance(carries: list[Any], now: tuple[list[Any], dict[int, Any]]) -> tuple[list[Any], list[Any]]:
        values = [*operands[: loop.constants], *carries, *now[0]]
        results = _run(body, values, [now[1].get(i, mask) for i, mask in enumerate(masks)])
        return results[: loop.carries], results[loop.carries :]

    start, inputs = list(operands[loop.constants : first]), (list(operands[first:]), scanned)
    carries, stacks = jax.lax.scan(advance, start, inputs, loop.length, loop.reverse)
    return [*carries, *stacks]
