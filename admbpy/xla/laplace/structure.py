"""The sparsity of a stage's Hessian in the random effects: found, coloured and planned once, then reused."""

import hashlib
import warnings
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from scipy import sparse

from admbpy.core.errors import AdmbpyWarning, ModelError
from admbpy.core.problem import Problem, Stage
from admbpy.graph.graph import Graph
from admbpy.xla.laplace.colouring import HessianColouring, colour_hessian
from admbpy.xla.laplace.parts import FEWEST_COLOURS, MOST_TERMS, Part, Reading, divide, reading_of
from admbpy.xla.laplace.sparsity import hessian_pattern, hessian_patterns, jacobian_pattern
from admbpy.xla.linalg import CholeskyPlan, plan_cholesky
from admbpy.xla.program import Parts

Array = jax.Array
Value = TypeVar("Value")
Traced = tuple[Any, list[np.ndarray | None], int]
"""A method of the joint objective, as sparsity detection takes it."""

_LARGE = 300
_LARGEST_DENSE = 10_000
_KEPT = 32
_DENSE_ADVICE = (
    "If the effects are innovations that a loop accumulates, declare the states themselves as the random effects "
    "and give them `ad.Markov`; if they have a dense covariance, use `ad.AR1`, `ad.Separable` or `ad.GMRF`."
)
_found: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()


class Tables(NamedTuple):
    """The arrays of a structure, which are arguments of compiled programs."""

    plan: Any
    rows: Any
    cols: Any
    whole: Reading
    divided: Reading | None


@dataclass(frozen=True, eq=False)
class Structure:
    plan: CholeskyPlan
    colouring: HessianColouring
    parts: Parts
    """Empty unless the terms are better coloured apart."""
    tables: Tables
    key: str
    advice: str | None
    """For a large model that is dense."""

    @property
    def description(self) -> str:
        return f"{self.plan.size:,}, with a Hessian that is {self.plan.description}"


def structure_of(problem: Problem, stage: Stage, varying: Collection[str] = ()) -> Structure:
    known = problem.known_inputs(stage, varying)
    size = problem.random.size
    if known is None:
        pattern = problem.hessian_pattern(stage, varying)
        return remember(("given", id(pattern), size), pattern, lambda: _plan(pattern, size))

    def detect(known: dict[str, np.ndarray]) -> Any:
        return remember(
            ("hessian", stage.program.key, _digest(known)),
            None,
            lambda: hessian_pattern(*_traced("value", problem, stage, known)),
        )

    # Numbers that are neither zeros nor indices seldom shape the pattern, and without them it serves new data.
    pattern = detect(shaping := _shaping(known))
    if len(shaping) < len(known) and pattern.nnz > 50 * size:
        pattern = detect(shaping := known)
    terms = partial(_traced, "terms", problem, stage, shaping)
    return remember(("planned", id(pattern)), pattern, lambda: _plan(pattern, size, terms))


def report_pattern_of(problem: Problem, stage: Stage) -> Any:
    """Which random effects each reported element may depend on; None for all."""
    known = problem.known_inputs(stage)
    if known is None:
        return problem.report_pattern(stage)
    shaping = _shaping(known)
    key = ("reports", stage.program.key, _digest(shaping))
    return remember(key, None, lambda: jacobian_pattern(*_traced("reports", problem, stage, shaping)))


def _shaping(known: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: value for name, value in known.items() if value.dtype.kind != "f" or not value.all()}


def _traced(method: str, problem: Problem, stage: Stage, known: dict[str, np.ndarray]) -> Traced:
    names = list(stage.inputs)

    def function(values: list[Array], x: Array, u: Array) -> Array:
        return getattr(stage.program.bind(dict(zip(names, values, strict=True))), method)(x, u)

    jaxpr = jax.make_jaxpr(function)(
        list(stage.inputs.values()), problem.parameters.start, problem.random.start
    )
    return jaxpr, [*map(known.get, names), None, None], len(names) + 1


def _plan(pattern: Any, size: int, terms: Callable[[], Traced] | None = None) -> Structure:
    dense = pattern is None or pattern.nnz > size**2 / 4
    advice = None
    if dense and size > _LARGE:
        advice = f"The Hessian of the {size:,} random effects is dense, which is slow. {_DENSE_ADVICE}"
        if size > _LARGEST_DENSE:
            raise ModelError(f"{advice} A dense Hessian can have at most {_LARGEST_DENSE:,} rows.")
        warnings.warn(advice, AdmbpyWarning, stacklevel=2)
    colouring = colour_hessian(sparse.csr_array(np.ones((size, size), bool)) if pattern is None else pattern)
    plan = plan_cholesky(size, colouring.rows, colouring.cols)
    found = []
    if terms is not None and not dense and colouring.count >= FEWEST_COLOURS:
        graph = Graph.of((traced := terms())[0])
        if 1 < len(graph.outputs) <= MOST_TERMS:
            whole = Part(tuple(range(len(graph.outputs))), pattern, colouring)
            found = divide(graph, hessian_patterns(*traced), whole)
    parts = tuple((part.terms, part.colouring.count) for part in found)
    tables = Tables(
        plan.tables,
        colouring.rows.astype(np.int32),
        colouring.cols.astype(np.int32),
        reading_of(colouring, [colouring]),
        reading_of(colouring, [part.colouring for part in found]) if found else None,
    )
    key = repr((plan.key, colouring.count, parts))
    return Structure(plan, colouring, parts, jax.device_put(tables), key, advice)


def _digest(arrays: dict[str, np.ndarray]) -> Hashable:
    return tuple(
        (name, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest())
        for name, value in arrays.items()
    )


def remember(key: Hashable, anchor: Any, make: Callable[[], Value]) -> Value:
    """`anchor` is kept alive with the entry, so that its `id` can be part of the key."""
    if key not in _found:
        _found[key] = (make(), anchor)
        if len(_found) > _KEPT:
            _found.popitem(last=False)
    _found.move_to_end(key)
    return _found[key][0]
