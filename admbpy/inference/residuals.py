"""Residuals at the estimates, from a model's own distributions, and the runs test."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.graph.interpreter import interpret
from admbpy.model.bound import bound_of
from admbpy.model.model_problem import ModelProblem
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import Optimum

Array = jax.Array


class Residuals(NamedTuple):
    """Arrays in the shape of the data."""

    observed: np.ndarray
    predicted: np.ndarray
    residual: np.ndarray


class Runs(NamedTuple):
    n: int
    positive: int
    runs: int
    expected: float
    p_too_few: float
    p_value: float


@dataclass(frozen=True)
class Statement:
    """One `observe` or `process` of a program or, with no name, all that it observes."""

    program: ModelProgram
    name: str = ""

    @property
    def key(self) -> str:
        return f"{self.program.key} {self.name}"


def statement_of(optimum: Optimum, name: str) -> tuple[Statement, Quantity]:
    problem, program = optimum.problem, optimum.stage.program
    if not isinstance(problem, ModelProblem) or not isinstance(program, ModelProgram):
        raise ModelError(
            "Residuals need a Python model's `self.observe`: a template states no distributions."
        )
    known = (*program.observed, *program.processes)
    if name not in known:
        raise AdmbpyError(
            f"`{name}` has no residuals, as no `self.observe` or `self.process` gives it a distribution."
            f"{suggest(name, known)}"
        )
    quantity = (
        problem.data_quantity(name)
        if name in program.observed
        else bound_of(problem.model).blocks[name].quantity
    )
    return Statement(program, name), quantity


def residuals_at(optimum: Optimum, statement: Statement) -> Residuals:
    return Residuals(*at_estimates(optimum, _residuals, statement))


def at_estimates(optimum: Optimum, function: Callable[..., Any], statement: Statement) -> Any:
    """`function(statement, inputs, x, u)` at an optimum, without compiling it."""
    point, key = optimum.point, (function, statement.key)
    return interpret(functools.partial(function, statement), optimum.stage.inputs, point.x, point.u, key=key)


def _residuals(statement: Statement, inputs: Mapping[str, Any], x: Array, u: Array) -> tuple[Array, ...]:
    run = statement.program.run(x, u, inputs)
    distribution, value = run.distributions[statement.name], jnp.asarray(run.value(statement.name), float)
    return (
        value,
        distribution.predicted(value),
        jnp.where(jnp.isnan(value), jnp.nan, distribution.residual(value)),
    )


def time_axis(quantity: Quantity, along: str | None) -> int:
    """The axis named `along`; by default "year" if there is one, and otherwise the first."""
    if along is None:
        return quantity.dims.index("year") if "year" in quantity.dims else 0
    if along not in quantity.dims:
        raise AdmbpyError(f"`{quantity.name}` has no dimension {along!r}; its dims are {quantity.dims}.")
    return quantity.dims.index(along)


def runs_test(series: np.ndarray) -> Runs:
    """Wald and Wolfowitz's test on the signs, with exact probabilities. Gaps and zeros are left out."""
    signs = series[~np.isnan(series) & (series != 0)] > 0
    n, above = len(signs), int(signs.sum())
    below, runs = n - above, int(np.count_nonzero(np.diff(signs))) + (n > 0)
    if not above or not below:
        # Given the counts of each sign there is nothing to test, which must not read as a pass.
        return Runs(n, above, runs, float(runs), math.nan, math.nan)

    def log_splits(items: int, groups: np.ndarray) -> np.ndarray:
        return np.array([_log_choose(items - 1, group - 1) for group in groups.tolist()])

    counts = np.arange(2, 2 * min(above, below) + 2)
    fewer, more = counts // 2, (counts + 1) // 2
    ways = np.logaddexp(
        log_splits(above, fewer) + log_splits(below, more), log_splits(above, more) + log_splits(below, fewer)
    )
    chances = np.exp(ways - _log_choose(n, above))
    few, many = float(chances[counts <= runs].sum()), float(chances[counts >= runs].sum())
    return Runs(n, above, runs, 1 + 2 * above * below / n, min(few, 1.0), min(2 * few, 2 * many, 1.0))


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) if k <= n else -math.inf
