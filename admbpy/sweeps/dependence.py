"""What each distribution and each term of a model depends on, read from its trace."""

from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from admbpy.graph.graph import Graph
from admbpy.model.distributions import Markov
from admbpy.model.run import Run
from admbpy.model.tracing import ModelProgram
from admbpy.sweeps.origin import Origin

Array = jax.Array

_KEPT = 32
_found: OrderedDict[str, dict[str, "Statement"]] = OrderedDict()


class Statement(NamedTuple):
    """An `observe` or a `process`."""

    parents: frozenset[str]
    """The observed data and processes that its distribution is computed from."""
    discrete: bool
    independent: bool
    """Whether each element is drawn by itself."""
    keeps_first: bool
    """Whether it is a Markov series whose first state has no distribution."""
    family: str
    own_spread: bool
    """Whether its spread may be computed from its own values, as a closed-form sigma is."""


def statements(origin: Origin) -> dict[str, Statement]:
    """By name, in the order of the procedure."""
    key = origin.program.key
    if key not in _found:
        _found[key] = _trace(origin)
        if len(_found) > _KEPT:
            _found.popitem(last=False)
    return _found[key]


def _trace(origin: Origin) -> dict[str, Statement]:
    program, problem, inputs = origin.program, origin.declared, origin.stage.inputs
    named = {**problem.parameters.unpack(origin.x), **problem.random.unpack(origin.u), **problem.data}
    names = [*program.processes, *program.observed]
    traced = [name for name in names if name in program.processes or name in inputs]
    runs: list[Run] = []

    def densities(values: list[Array], x: Array, u: Array, others: Any, points: list[Array]) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        data = {name: given.get(name, value) for name, value in others.items()}
        runs.append(program.run(x, u, data, lambda kind, name, law, value: given.get(name, value)))
        laws = [runs[0].distributions[name] for name in names]
        terms = [law.log_density(at) for law, at in zip(laws, points, strict=True)]
        return [*terms, *map(_spread, laws, terms)]

    examples = ([named[name] for name in traced], origin.x, origin.u, inputs, [named[name] for name in names])
    graph, run = Graph.of(jax.make_jaxpr(densities)(*examples)), runs[0]
    x, u = graph.inputs[len(traced) : len(traced) + 2]
    reached = {}
    for name, var in zip(traced, graph.inputs, strict=False):
        # A process that is read before its own statement is read from the vector that holds it.
        early = name in program.processes and name in run.read_early
        reached[name] = graph.downstream([var, u if name in problem.random.blocks else x] if early else [var])
    found = {}
    for name, law in run.distributions.items():
        output = graph.outputs[names.index(name)]
        parents = {parent for parent in traced if _is_among(output, reached[parent])}
        # Data that NumPy has read leave no mark in the trace.
        parents |= ({name} & run.read_early) - set(traced)
        keeps_first = isinstance(law, Markov) and law.first is None
        spread = graph.outputs[len(names) + names.index(name)]
        own_spread = _is_among(spread, reached[name]) if name in traced else name in parents
        found[name] = Statement(
            frozenset(parents), law.discrete, not law.event_ndim, keeps_first, type(law).__name__, own_spread
        )
    return found


def _spread(law: Any, density: Array) -> Any:
    """What stands for a distribution's spread: the whole density, unless it is plainly one parameter."""
    if law.discrete:
        return 0.0
    return next((getattr(law, label) for label in ("sd", "log_sd", "scale") if hasattr(law, label)), density)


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
    outputs = graph.outputs[term_positions(program).start :]
    return list(
        dict.fromkeys(t for t, var in zip(program.terms, outputs, strict=False) if _is_among(var, reached))
    )


def term_positions(program: ModelProgram) -> range:
    """Of each term among the outputs of the program's graph."""
    return range(program.places.terms[0], program.places.terms[-1] + 1)


def _is_among(atom: Any, variables: Collection[Any]) -> bool:
    return not hasattr(atom, "val") and atom in variables  # A literal has no hash.


def has_gaps(value: np.ndarray) -> bool:
    return value.dtype.kind == "f" and bool(np.isnan(value).any())
