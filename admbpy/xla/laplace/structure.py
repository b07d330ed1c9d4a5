"""The sparsity of a stage's Hessian in the random effects: found, coloured and planned once, then reused."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from admbpy.core import progress
from admbpy.core.errors import AdmbpyWarning, ModelError
from admbpy.core.memo import Memo
from admbpy.graph.graph import Graph
from admbpy.xla.laplace.colouring import HessianColouring, colour_hessian
from admbpy.xla.laplace.parts import FEWEST_COLOURS, MOST_TERMS, Part, Reading, divide, reading_of
from admbpy.xla.laplace.sparsity import hessian_patterns
from admbpy.xla.linalg import CholeskyPlan, plan_cholesky
from admbpy.xla.patterns import Pattern, Traced
from admbpy.xla.program import Parts

LARGE = 300
"""Random effects beyond which a dense Hessian is noticeably slow."""
_LARGEST_DENSE = 10_000
_DENSE_ADVICE = (
    "If the effects are innovations that a loop accumulates, declare the states themselves as the random effects "
    "and give them `ad.Markov`; if they have a dense covariance, use `ad.AR1`, `ad.Separable` or `ad.GMRF`."
)
_planned: Memo["Structure"] = Memo(32)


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


def structure_of(pattern: Pattern, size: int) -> Structure:
    """For a Hessian of `size` random effects that has this pattern."""

    def plan() -> Structure:
        with progress.doing(f"planning the factorisation of the Hessian of {size:,} random effects"):
            return _plan(pattern.matrix, size, pattern.terms)

    return _planned.get((pattern.key, size), plan)


def _plan(pattern: Any, size: int, terms: Callable[[], Traced] | None = None) -> Structure:
    dense = pattern is None or pattern.nnz > size**2 / 4
    advice = None
    if dense and size > LARGE:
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
