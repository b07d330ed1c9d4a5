"""JAX functions evaluated by NumPy, so that nothing is compiled: for work that is done only a few times.

Random draws are those that JAX gives, to rounding. A primitive with no rule in `numpy_rules` is left to JAX,
which compiles that one operation.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.core.memo import Memo
from admbpy.graph import equations, jax_internals
from admbpy.graph.graph import Graph
from admbpy.graph.numpy_rules import RULES, SEVERAL_RESULTS, join_words, split_words

Function = Callable[..., Sequence[Any]]

_traced: Memo[tuple[Function, Any]] = Memo(256)


def interpret(function: Callable[..., Any], *arguments: Any, key: Hashable | None = None) -> Any:
    """`function(*arguments)`, whose arguments and results are pytrees of NumPy arrays.

    With a `key` that stands for the function, its trace is kept for later calls with the same shapes.

    >>> interpret(lambda a: {"total": jnp.cumsum(a)}, np.arange(4.0))
    {'total': array([0., 1., 3., 6.])}
    """
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(leaf) for leaf in leaves]

    def trace() -> tuple[Function, Any]:
        jax_internals.use_64_bits()
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.unflatten(structure, leaves))
        return _function(closed), jax.tree.structure(shapes)

    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    run, results = trace() if key is None else _traced.get((key, structure, shapes), trace)
    with np.errstate(all="ignore"):
        return jax.tree.unflatten(results, run(*leaves))


def evaluator(equation: JaxprEqn) -> Callable[..., list[np.ndarray]]:
    """A function from the operands of one equation to its results."""
    step, dtypes = _step(equation), [dtype_of(variable) for variable in equation.outvars]
    return lambda *operands: [
        np.asarray(result).astype(dtype, copy=False)
        for result, dtype in zip(step(*operands), dtypes, strict=True)
    ]


def _function(jaxpr: Any) -> Function:
    """Every value has a slot in one list, which starts with the constants in place."""
    graph = Graph.of(jaxpr)
    graph = graph.only(range(len(graph.outputs)))
    start: list[Any] = []
    slots: dict[Any, int] = {}

    def slot(atom: Any) -> int:
        name = id(atom) if equations.is_literal(atom) else atom
        if name not in slots:
            slots[name] = len(start)
            value = atom.val if equations.is_literal(atom) else graph.known.get(atom)
            start.append(None if value is None else from_jax(value, atom))
        return slots[name]

    inputs, outputs = ([slot(atom) for atom in atoms] for atoms in (graph.inputs, graph.outputs))
    steps = [
        (_step(each), [slot(v) for v in each.invars], [(slot(v), dtype_of(v)) for v in each.outvars])
        for each in graph.equations
    ]

    def run(*arguments: np.ndarray) -> list[np.ndarray]:
        values = start.copy()
        for place, argument in zip(inputs, arguments, strict=True):
            values[place] = np.asarray(argument)
        for step, read, written in steps:
            for (place, dtype), result in zip(written, step(*[values[i] for i in read]), strict=True):
                values[place] = np.asarray(result).astype(dtype, copy=False)
        return [values[place] for place in outputs]

    return run


def _step(equation: JaxprEqn) -> Function:
    name, params = equation.primitive.name, equation.params
    if name in equations.CALLS | equations.CUSTOM_DERIVATIVES or name == equations.EXPANDABLE:
        return _function(equations.called(equation))
    if name == "cond":
        branches = [_function(branch) for branch in equations.branches(equation)]
        return lambda which, *operands: branches[np.clip(which, 0, len(branches) - 1)](*operands)
    if name == "while":
        return _while(equation)
    if name == "scan":
        return _scan(equation)
    if not _has_rule(equation):
        return functools.partial(_by_jax, equation)
    rule = functools.partial(RULES[name], params)
    return rule if name in SEVERAL_RESULTS else lambda *operands: [rule(*operands)]


def _has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("random_split", "random_bits"):
        return len(equation.outvars) == 1 and bool(jax.config.jax_threefry_partitionable)  # type: ignore[attr-defined]
    if name == "bitcast_convert_type":
        return dtype_of(equation.invars[0]).itemsize == dtype_of(equation.outvars[0]).itemsize
    return name in RULES and (name != "scatter" or equations.scatter_overwrites(equation))


def _while(equation: JaxprEqn) -> Function:
    loop = equations.while_loop(equation)
    test, body = _function(equation.params["cond_jaxpr"]), _function(loop.body)

    def run(*operands: np.ndarray) -> Sequence[np.ndarray]:
        carries: Sequence[np.ndarray] = operands[loop.carries]
        # Under `vmap` the test has an answer for each row, and rows that have finished keep their values.
        while (going := test(*operands[: loop.constants.start], *carries)[0]).any():
            new = body(*operands[loop.constants], *carries)
            carries = [np.where(going.T, a.T, b.T).T for a, b in zip(new, carries, strict=True)]
        return carries

    return run


def _scan(equation: JaxprEqn) -> Function:
    loop = equations.scan(equation)
    body, first = _function(loop.body), loop.constants + loop.carries

    def run(*operands: np.ndarray) -> Sequence[np.ndarray]:
        carries: Sequence[np.ndarray] = operands[loop.constants : first]
        stacks = [np.empty(v.aval.shape, dtype_of(v)) for v in equation.outvars[loop.carries :]]  # type: ignore[attr-defined]
        for i in range(loop.length)[:: -1 if loop.reverse else 1]:
            results = body(*operands[: loop.constants], *carries, *(each[i] for each in operands[first:]))
            carries = results[: loop.carries]
            for stack, result in zip(stacks, results[loop.carries :], strict=True):
                stack[i] = result
        return [*carries, *stacks]

    return run


def _by_jax(equation: JaxprEqn, *operands: np.ndarray) -> list[np.ndarray]:
    given = [
        jax.random.wrap_key_data(jax.numpy.asarray(split_words(value)), impl="threefry2x32")
        if _is_key(atom)
        else value
        for atom, value in zip(equation.invars, operands, strict=True)
    ]
    return list(map(from_jax, jax_internals.apply(equation, given), equation.outvars))


def from_jax(value: Any, atom: Any) -> np.ndarray:
    if _is_key(atom):
        return join_words(np.asarray(jax.random.key_data(value)))
    return np.asarray(value, dtype_of(atom))


def _is_key(atom: Any) -> bool:
    return bool(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key))


def dtype_of(atom: Any) -> np.dtype:
    return np.dtype(np.uint64) if _is_key(atom) else np.dtype(atom.aval.dtype)
