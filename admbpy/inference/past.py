"""The random effects given only the observations before some place in their order."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.backend import Mode
from admbpy.core.problem import Stage
from admbpy.graph.outputs import GraphOutputs, places
from admbpy.inference.random_effects import Precision
from admbpy.inference.residuals import Statement
from admbpy.model.distributions import Distribution
from admbpy.model.graph_program import GraphProgram
from admbpy.search.phases import Optimum

_CUT = "the first rank that is masked"
"""The name of an input, which no data can have."""


class Past:
    """`ranks` has the place of every observation. Data that the procedure reads are not masked."""

    def __init__(self, optimum: Optimum, statement: Statement, ranks: Mapping[str, np.ndarray]) -> None:
        program, inputs = statement.program, optimum.stage.inputs
        self._x, self._guess = optimum.point.x, optimum.point.u
        self._precision: Precision | None = None

        def objective(inputs: Mapping[str, Array], cut: Array, x: Array, u: Array) -> GraphOutputs[Array]:
            run = program.run(x, u, inputs)
            terms = [term.values for term in run.terms if term.kind != "observe"]
            terms += [
                -masked_density(run.distributions[name], run.value(name), ranks[name] < cut) for name in ranks
            ]
            value = sum((term.sum() for term in terms), jnp.zeros(()))
            return GraphOutputs(
                value, value[None], jnp.zeros(0), jnp.zeros(0, bool), jnp.array(True), terms, []
            )

        cut = np.zeros((), int)
        graph = program.guarded(objective, inputs, cut, self._x, self._guess)
        order = hashlib.sha256(b"".join(each.tobytes() for each in ranks.values())).hexdigest()
        arguments, key = [*program.arguments, _CUT], f"past {program.key} {order}"
        masked = GraphProgram(graph, places(len(program.terms), 0), arguments, program.observed, key)
        stage = Stage(masked, {**inputs, _CUT: cut}, ("past",), ())
        request = replace(optimum.request, integration=None, hessian="none", varying=(_CUT,))
        self._backend = optimum.problem.backend(stage, request)

    def before(self, rank: int) -> Mode:
        """The mode given the observations of lower ranks. It is quickest to ask for falling ranks."""
        mode = self._backend.with_data({_CUT: np.array(rank)}).mode(self._x, self._guess)
        self._guess = mode.u if mode.found else self._guess
        return mode

    def solve(self, mode: Mode, rows: np.ndarray) -> np.ndarray:
        """inv(G) at one of those modes times each row. Held effects do not move."""
        precision = self._precision = self._precision or Precision(mode)
        precision.take(mode.entries)
        solved = np.zeros(rows.shape)
        solved[:, precision.places] = [precision.solve(row) for row in rows[:, precision.places]]
        return solved


def masked_density(distribution: Distribution, value: Any, seen: Array | np.ndarray) -> Array:
    distribution, value = distribution.in_sequence(jnp.asarray(value, float))
    return distribution.observed_log_density(jnp.where(seen, value, jnp.nan))
