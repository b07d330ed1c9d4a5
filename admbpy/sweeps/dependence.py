"""What each distribution and each term of a model depends on, read from its trace."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

import admbpy.model
from admbpy.core.memo import Memo
from admbpy.graph import equations, jax_internals
from admbpy.graph.graph import Graph, variables
from admbpy.model.distributions import Markov
from admbpy.model.run import Run
from admbpy.model.tracing import ModelProgram
from admbpy.sweeps.origin import Origin

Array = jax.Array

_SUMMARIES = ("reduce_", "dot_general", "scatter-add", "sort", "is_finite")
"""The operations by which a closed-form estimate, such as a mean or a median, reads its data."""
_KINKS = frozenset({"max", "min", "abs", "clamp", "sign", "lt", "le", "gt", "ge"})
_OWN_CODE = str(Path(admbpy.model.__file__).parent)

_statements: Memo[dict[str, "Statement"]] = Memo(32)
_kinked: Memo[bool] = Memo(32)


class Statement(NamedTuple):
    """An `observe` or a `process`."""

    parents: frozenset[str]
    """The observed data and processes that its distribution is computed from."""
    direct_parents: frozenset[str]
    """Those whose elements it reads one by one, and not only through a summary such as their mean."""
    discrete: bool
    event_ndim: int
    """The number of trailing axes that are drawn together."""
    keeps_first: bool
    """Whether it is a Markov series whose first state has no distribution."""
    family: str
    own_spread: bool
    """Whether its spread may be computed from its own values, as a closed-form sigma is."""


def statements(origin: Origin) -> dict[str, Statement]:
    """By name, in the order of the procedure."""
    return _statements.get(origin.program.key, lambda: _trace(origin))


def _trace(origin: Origin) -> dict[str, Statement]:
    program, problem, inputs = origin.program, origin.declared, origin.stage.inputs
    named = {**problem.parameters.unpack(origin.x), **problem.random.unpack(origin.u), **problem.data}
    names = [*program.processes, *program.observed]
    traced = [name for name in names if name in program.processes or name in inputs]
    runs: list[Run] = []

    def densities(values: list[Array], x: Array, u: Array, others: Any, points: list[Array]) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        data = {name: given.get(name, value) for name, value in others.items()}
        runs.append(program.run(x, u, data, lambda kind, name, distribution, value: given.get(name, value)))
        distributions = [runs[0].distributions[name] for name in names]
        terms = [distribution.log_density(at) for distribution, at in zip(distributions, points, strict=True)]
        return [*terms, *map(_spread, distributions, terms)]

    examples = ([named[name] for name in traced], origin.x, origin.u, inputs, [named[name] for name in names])
    graph, run = Graph.of(jax.make_jaxpr(densities)(*examples)), runs[0]
    x, u = graph.inputs[len(traced) : len(traced) + 2]
    reached, directly = {}, {}
    for name, var in zip(traced, graph.inputs, strict=False):
        # A process that is read before its own statement is read from the vector that holds it.
        early = name in program.processes and name in run.read_early
        sources = [var, u if name in problem.random.blocks else x] if early else [var]
        reached[name], directly[name] = graph.downstream(sources), _reached_directly(graph, sources)
    found = {}
    for name, distribution in run.distributions.items():
        output = graph.outputs[names.index(name)]
        parents = {parent for parent in traced if _is_among(output, reached[parent])}
        # Data that NumPy has read leave no mark in the trace.
        unseen = ({name} & run.read_early) - set(traced)
        direct = {parent for parent in parents if _is_among(output, directly[parent])} | unseen
        parents |= unseen
        keeps_first = isinstance(distribution, Markov) and distribution.first is None
        spread = graph.outputs[len(names) + names.index(name)]
        own_spread = _is_among(spread, reached[name]) if name in traced else name in parents
        found[name] = Statement(
            frozenset(parents),
            frozenset(direct),
            distribution.discrete,
            distribution.event_ndim,
            keeps_first,
            type(distribution).__name__,
            own_spread,
        )
    return found


def _reached_directly(graph: Graph, sources: Sequence[Any]) -> set[Any]:
    """The variables that depend on these by a path with no summary in it. A test for NaN is no such path."""
    reached = set(sources)
    for equation in graph.equations:
        name, read = equation.primitive.name, [_is_among(atom, reached) for atom in equation.invars]
        tests_nan = name in ("ne", "eq") and equation.invars[0] is equation.invars[1]
        if not any(read) or name.startswith(_SUMMARIES) or tests_nan:
            continue
        passed = [True] * len(equation.outvars)
        if name in equations.CALLS or name == "scan":
            inner = Graph.of(equations.called(equation))
            within = _reached_directly(inner, [v for v, flag in zip(inner.inputs, read, strict=True) if flag])
            outputs = [_is_among(atom, within) for atom in inner.outputs]
            if name != "scan" or not any(outputs[: equations.scan(equation).carries]):
                passed = outputs
        reached.update(var for var, flag in zip(equation.outvars, passed, strict=True) if flag)
    return reached


def has_kinks(program: ModelProgram) -> bool:
    """Whether the objective branches on its parameters, as a hockey stick does, so that part of it may be flat.

    The branches of `posfun` and the distributions do not count: they have their own checks.
    """

    def is_kink(equation: JaxprEqn) -> bool:
        limits = [atom.val for atom in equation.invars if equations.is_literal(atom)]  # type: ignore[union-attr]
        if equation.primitive.name not in _KINKS or any(np.isinf(limit).all() for limit in limits):
            return False
        return equation.invars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]

    def branches(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "scan":
            return any(map(branches, jax_internals.inner_equations(equation)[0]))
        if not any(map(is_kink, jax_internals.walk([equation]))):
            return False
        return not any(file.startswith(_OWN_CODE) for file, *_ in jax_internals.origins(equation)[:1])

    def search() -> bool:
        graph = program.graph.only([program.places.value])
        moving = graph.downstream(graph.inputs[-2:])
        return any(branches(each) for each in graph.equations if moving.intersection(variables(each.invars)))

    return _kinked.get(program.key, search)


def _spread(distribution: Any, density: Array) -> Any:
    """What stands for a distribution's spread: the whole density, unless it is plainly one parameter."""
    if distribution.discrete:
        return 0.0
    return next(
        (getattr(distribution, label) for label in ("sd", "log_sd", "scale") if hasattr(distribution, label)),
        density,
    )


def ancestors(parents: Mapping[str, Collection[str]]) -> dict[str, set[str]]:
    """For each name, all of these names that it follows from. One that is its own ancestor is in a cycle."""
    found = {name: set(own) & parents.keys() for name, own in parents.items()}
    for middle in found:
        for above in found.values():
            if middle in above:
                above |= found[middle]
    return found


def terms_reading(
    program: ModelProgram, names: Collection[str], random: bool = False
) -> list[tuple[str, str]]:
    """The (kind, name) of terms that depend on any of these inputs or, if `random`, on the random effects."""
    graph = program.graph
    if any(name in program.baked for name in names):
        return list(dict.fromkeys(program.terms))
    sources = [var for name, var in zip(program.arguments, graph.inputs, strict=False) if name in names]
    reached = graph.downstream([*sources, *graph.inputs[len(graph.inputs) - random :]])
    outputs = [graph.outputs[place] for place in program.places.terms]
    return list(
        dict.fromkeys(t for t, var in zip(program.terms, outputs, strict=False) if _is_among(var, reached))
    )


def _is_among(atom: Any, found: Collection[Any]) -> bool:
    return not equations.is_literal(atom) and atom in found


def has_gaps(value: np.ndarray) -> bool:
    return value.dtype.kind == "f" and bool(np.isnan(value).any())
