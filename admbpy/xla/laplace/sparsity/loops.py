"""Rules for `scan` and `while`, each of which reads the loop's body once."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from admbpy.graph import equations, jax_internals
from admbpy.xla.laplace.sparsity.graph import Graph
from admbpy.xla.laplace.sparsity.values import Kind, Value, is_differentiable, is_plain

Run = Callable[[Any, Sequence[Value]], list[Value]]

# A scan with a larger array than this, over all its steps, is analysed without telling the steps apart.
_MOST_ELEMENTS = 50_000_000


def scan(graph: Graph, run: Run, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Analyse all steps at once, with new nodes for the carries, then link each step to the one before."""
    loop = equations.scan(equation)
    split = loop.constants + loop.carries
    constants, starts, scanned = (
        operands[: loop.constants],
        operands[loop.constants : split],
        operands[split:],
    )
    if loop.length == 0:
        return [*starts, *(Value.unknown(variable.aval) for variable in equation.outvars[loop.carries :])]
    body = _all_steps(loop)
    if body is None:
        any_step = [_any_step(graph, x) for x in scanned]
        finals, outputs = _any_number_of_steps(graph, run, loop.body, constants, starts, any_step)
        return [*finals, *(y.moved(lambda y: y[None], (loop.length, *y.shape)) for y in outputs)]

    def in_step_order(value: Value) -> Value:
        return value.moved(lambda x: x[::-1], value.shape) if loop.reverse else value

    scanned = [in_step_order(x) for x in scanned]
    known = _known_carries(loop, [*constants, *starts, *scanned])
    carries = []
    for number, start in enumerate(starts):
        aval = jax.ShapeDtypeStruct((loop.length, *start.shape), start.dtype)
        if number in known:
            carries.append(known[number])
        elif is_differentiable(start):
            carries.append(Value.of_nodes(aval, graph.new(aval.shape)))
        else:
            carries.append(Value.unknown(aval))
    results = run(body, [*constants, *carries, *scanned])
    for start, carry, result in zip(starts, carries, results, strict=False):
        if carry.active:
            _link_steps(graph, start, carry, result)
    finals = [result.moved(lambda x: x[-1], result.shape[1:]) for result in results[: loop.carries]]
    return [*finals, *map(in_step_order, results[loop.carries :])]


def while_loop(graph: Graph, run: Run, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    loop = equations.while_loop(equation)
    return _any_number_of_steps(graph, run, loop.body, operands[loop.constants], operands[loop.carries], [])[
        0
    ]


def _link_steps(graph: Graph, start: Value, carry: Value, result: Value) -> None:
    if start.active:
        graph.link(carry.nodes[0], start.nodes)
    if result.active:
        # An element that every step only rescales is linked straight to the first, avoiding a long chain.
        unchanged = (result.nodes == carry.nodes).all(axis=0)
        graph.link(carry.nodes[1:], np.where(unchanged, carry.nodes[0], result.nodes[:-1]))


def _any_step(graph: Graph, x: Value) -> Value:
    aval = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
    return Value.of_nodes(aval, graph.merge(x.nodes, (0,))[0]) if x.active else Value.unknown(aval)


def _any_number_of_steps(
    graph: Graph, run: Run, body: Any, constants: list[Value], starts: list[Value], scanned: list[Value]
) -> tuple[list[Value], list[Value]]:
    """One node stands for an element of the carry at every step, which makes cycles in the graph."""
    graph.cyclic = True
    carries = [
        Value.of_nodes(x, graph.new(x.shape)) if is_differentiable(x) else Value.unknown(x) for x in starts
    ]
    results = run(body, [*constants, *carries, *scanned])
    for start, carry, result in zip(starts, carries, results, strict=False):
        for source in (start, result):
            if source.active:
                graph.link(carry.nodes, source.nodes)
    return carries, results[len(starts) :]


def _all_steps(loop: equations.Scan) -> Any:
    """The body vectorised over the steps, or None if that is impossible or too large."""
    avals = [variable.aval for variable in equations.program(loop.body).inputs]
    stacked = [
        jax.ShapeDtypeStruct((loop.length, *aval.shape), aval.dtype, weak_type=aval.weak_type)
        for aval in avals[loop.constants :]
    ]

    def step(constants: list[Any], others: list[Any]) -> list[Any]:
        return _without_branches(loop.body, [*constants, *others])

    try:
        body = jax.make_jaxpr(jax.vmap(step, (None, 0), axis_size=loop.length))(
            avals[: loop.constants], stacked
        )
    except Exception:  # a callback, say, may have no batching rule
        return None
    return body if _largest_array(body) <= _MOST_ELEMENTS else None


def _without_branches(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """Trace a jaxpr with each `cond` as a choice between the results of all its branches.

    `vmap` would do the same, but only after copying every operand of the `cond` once for each step.
    """
    program = equations.program(jaxpr)
    values = dict([*program.constants, *zip(program.inputs, inputs, strict=True)])

    def read(atom: Any) -> Any:
        return atom.val if equations.is_literal(atom) else values[atom]

    for equation in program.equations:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "cond":
            outcomes = [_without_branches(branch, operands[1:]) for branch in equations.branches(equation)]
            results = [jax.lax.select_n(operands[0], *cases) for cases in zip(*outcomes, strict=True)]
        elif equation.primitive.name in equations.CALLS:
            results = _without_branches(equations.called(equation), operands)
        else:
            results = jax_internals.apply(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outputs]


def _largest_array(jaxpr: Any) -> int:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*inner.invars, *(variable for equation in inner.eqns for variable in equation.outvars)]
    sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in variables]
    sizes += [_largest_array(sub) for equation in inner.eqns for sub in jaxprs_in_params(equation.params)]
    return max(sizes, default=0)


def _known_carries(loop: equations.Scan, operands: list[Value]) -> dict[int, Value]:
    """The values, at the start of each step, of carries that follow from known operands, such as counters."""
    known = [operand.known for operand in operands]
    span = slice(loop.constants, loop.constants + loop.carries)
    while True:
        still = [a and b for a, b in zip(known[span], _known_outputs(loop.body, known), strict=False)]
        if still == known[span]:
            break
        known[span] = still
    numbers = [number for number, flag in enumerate(known[span]) if flag]
    starts = operands[span]
    avals = [jax.ShapeDtypeStruct((loop.length, *starts[n].shape), starts[n].dtype) for n in numbers]
    histories = Value.deferred(avals, Kind.KNOWN, (), lambda: _histories(loop, operands, known, numbers))
    return dict(zip(numbers, histories, strict=True))


def _known_outputs(jaxpr: Any, known_inputs: Sequence[bool]) -> list[bool]:
    program = equations.program(jaxpr)
    unknown = {variable for variable, flag in zip(program.inputs, known_inputs, strict=True) if not flag}

    def is_known(atom: Any) -> bool:
        return equations.is_literal(atom) or (is_plain(atom.aval) and atom not in unknown)

    for equation in program.equations:
        flags = [is_known(atom) for atom in equation.invars]
        if equation.primitive.name in equations.CALLS:
            flags = _known_outputs(equations.called(equation), flags)
        else:
            flags = [all(flags) and not equation.effects] * len(equation.outvars)
        unknown.update(variable for variable, flag in zip(equation.outvars, flags, strict=True) if not flag)
    return [is_known(atom) for atom in program.outputs]


def _histories(
    loop: equations.Scan, operands: list[Value], known: list[bool], numbers: list[int]
) -> list[Any]:
    increments: list[Any] = [_increment(loop, number) for number in numbers]
    if None not in increments:
        starts = [operands[loop.constants + number].contents for number in numbers]
        return [
            np.add.outer(np.arange(loop.length) * increment, start).astype(start.dtype)
            for start, increment in zip(starts, increments, strict=True)
        ]
    # Unknown operands cannot affect these carries, so any value serves, and the compiler drops their use.
    arrays = [x.contents if flag else None for x, flag in zip(operands, known, strict=True)]
    split = loop.constants + loop.carries

    def replay(arrays: list[Any]) -> list[Any]:
        filled = [
            jax.numpy.zeros(x.shape, x.dtype) if a is None else a
            for x, a in zip(operands, arrays, strict=True)
        ]

        def step(carries: list[Any], scanned: list[Any]) -> tuple[list[Any], list[Any]]:
            results = equations.call(loop.body, *filled[: loop.constants], *carries, *scanned)
            return results[: loop.carries], [carries[number] for number in numbers]

        return jax.lax.scan(step, filled[loop.constants : split], filled[split:], length=loop.length)[1]

    with jax.ensure_compile_time_eval():
        return [np.asarray(history) for history in jax.jit(replay)(arrays)]


def _increment(loop: equations.Scan, number: int) -> int | None:
    """What each step adds to this carry, if it is an integer counter."""
    program = equations.program(loop.body)
    for equation in program.equations:
        if equation.primitive.name == "add" and equation.outvars[0] is program.outputs[number]:
            counter, step = equation.invars
            is_counter = counter is program.inputs[loop.constants + number] and equations.is_literal(step)
            literal: Any = step
            if is_counter and literal.aval.dtype.kind == "i" and literal.aval.shape == ():
                return int(literal.val)
    return None
