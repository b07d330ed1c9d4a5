"""`XlaBackend`: a stage's arithmetic as programs that XLA compiles for that model."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from admbpy.core.backend import (
    Backend,
    Constraint,
    Course,
    Descent,
    Mode,
    Outputs,
    Point,
    Request,
    Sensitivities,
)
from admbpy.core.problem import Problem, Stage
from admbpy.core.verdict import Check, Finding
from admbpy.xla import evaluation, limited_memory
from admbpy.xla.lagrangian import Lagrangian, lagrangian_inputs
from admbpy.xla.objective import JointObjective, Objective
from admbpy.xla.outputs import outputs_and_jacobian, report_jacobian
from admbpy.xla.patterns import Pattern, Sparsity
from admbpy.xla.program import Program

# `xla.laplace` is imported only for a model with random effects, as it loads SciPy's sparse matrices.
if TYPE_CHECKING:
    from admbpy.xla.laplace.curvature import MarginalInputs
    from admbpy.xla.laplace.effects import EffectUncertainty
    from admbpy.xla.laplace.marginal import Laplace

_MOST_SHARING = 300
"""With more parameters, the descent's n x n matrix costs more in a fit's evaluations than a program of their own."""
_MANY_COLOURS = 20
"""With so many, a phase that integrates nothing saves more by a program without the Hessian than compiling it costs."""


class XlaBackend(Backend):
    """Besides a `Backend`'s methods it has `program`, `objective` and `inputs`, to build other programs from."""

    engine = "xla"

    def __init__(self, problem: Problem, stage: Stage, request: Request, sparsity: Sparsity) -> None:
        self.program: Program = stage.program
        self.request = request
        self._stage, self._sparsity, self._random = stage, sparsity, problem.random
        self._shares = not request.limited and problem.parameters.size <= _MOST_SHARING
        self._spoiled: set[int | None] = set()
        """The reports whose gradients were found to need forward mode."""
        self.exact_hessian = request.hessian == "exact" or (
            request.hessian != "differences" and not problem.random.size
        )

    @cached_property
    def objective(self) -> Objective:
        """A `Laplace` if the model has random effects, except in an early phase that integrates none."""
        request = self.request
        if not self._random.size:
            return JointObjective(self.program)
        from admbpy.xla.laplace.integration import marginal_objective

        structure = self._laplace.structure
        if not request.final and not request.integrated.any() and structure.colouring.count >= _MANY_COLOURS:
            return JointObjective(self.program)
        return marginal_objective(self.program, structure, request.integration)

    @property
    def inputs(self) -> Any:
        """Of `objective`: the stage's own, or for a `Laplace` the `MarginalInputs` that hold them."""
        return self._stage.inputs if isinstance(self.objective, JointObjective) else self._marginal_inputs

    @property
    def structure(self) -> str | None:
        return self._laplace.structure.description if self._random.size else None

    @property
    def findings(self) -> list[Finding]:
        advice = self._laplace.structure.advice if self._random.size else None
        return [Finding(Check.DENSE, advice)] if advice else []

    def prepare(self, x: np.ndarray, u: np.ndarray) -> None:
        if not self.request.limited:
            evaluation.prepare(self.objective, self.inputs, x, u, self.exact_hessian)
        if self.request.final and len(u) and self.request.hessian != "none":
            self._effects().prepare(x, u)

    def evaluate(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return evaluation.evaluate(self.objective, self.inputs, points, u, self._shares)

    def descend(self, x: np.ndarray, u: np.ndarray, inverse: np.ndarray, course: Course) -> Descent:
        return evaluation.descend(self.objective, self.inputs, x, u, inverse, course)

    def descend_limited(
        self, x: np.ndarray, u: np.ndarray, scale: np.ndarray, course: Course, slope: float
    ) -> tuple[Point, float, int]:
        return limited_memory.descend(self.objective, self.inputs, x, u, scale, course, slope)

    def hessian_rows(self, x: np.ndarray, u: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return evaluation.hessian_rows(self.objective, self.inputs, x, u, chosen)

    def outputs(self, x: np.ndarray, u: np.ndarray) -> Outputs:
        components, reports, flags, faulty, _ = outputs_and_jacobian(
            self.program, self._stage.inputs, x, u, np.array(False)
        )
        return Outputs(components, reports, flags, bool(faulty))

    def sensitivities(self, x: np.ndarray, u: np.ndarray) -> Sensitivities:
        if len(u):
            return self._effects().sensitivities(x, u, self._random)
        jacobian = report_jacobian(self.program, self._stage.inputs, x, u)
        return Sensitivities(jacobian, np.zeros(len(jacobian)), [])

    def conditional_covariance(self, x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._effects().covariance(x, u, rows) if len(u) and len(rows) else np.zeros((len(rows),) * 2)

    def means(self, x: np.ndarray, u: np.ndarray, rows: slice, tilt: np.ndarray | None = None) -> np.ndarray:
        if not len(u):
            return self.outputs(x, u).reports[rows]
        from admbpy.xla.laplace.means import means

        return means(
            self._laplace, self._marginal_inputs, self._sparsity, self.request.integration, x, u, rows, tilt
        )

    def constrained(self, constraint: Constraint) -> Backend:
        return _Constrained(self, constraint, self._spoiled)

    def with_data(self, data: Mapping[str, np.ndarray]) -> "XlaBackend":
        other, own = copy.copy(self), self._stage.inputs
        other._stage = replace(self._stage, inputs={name: data.get(name, own[name]) for name in own})
        return other

    def mode(self, x: np.ndarray, u: np.ndarray) -> Mode:
        from admbpy.xla.laplace.marginal import attempt_mode

        found, end, gradient, mean, entries = attempt_mode(self._laplace, self._marginal_inputs, x, u)
        colouring, integrated = self._laplace.structure.colouring, self.request.integrated
        kept = integrated[colouring.rows] & integrated[colouring.cols]
        return Mode(
            bool(found), end, gradient, mean, colouring.rows[kept], colouring.cols[kept], entries[kept]
        )

    def joint(self, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        both = evaluation.joint(self.program, self._stage.inputs, x, u)
        return float(both[0]), both[1:]

    @cached_property
    def _pattern(self) -> Pattern:
        return self._sparsity.hessian()

    @cached_property
    def _laplace(self) -> "Laplace":
        from admbpy.xla.laplace.marginal import Laplace
        from admbpy.xla.laplace.structure import structure_of

        return Laplace(self.program, structure_of(self._pattern, self._random.size))

    @property
    def _marginal_inputs(self) -> "MarginalInputs":
        from admbpy.xla.laplace.curvature import MarginalInputs

        return MarginalInputs(self._stage.inputs, self._laplace.structure.tables, self.request.integrated)

    def _effects(self) -> "EffectUncertainty":
        from admbpy.xla.laplace.effects import EffectUncertainty

        reports = sum(quantity.size for quantity in self._stage.reports)
        patterns = self._pattern, self._sparsity.reports()
        return EffectUncertainty(self._laplace, self._marginal_inputs, patterns, reports)


class _Constrained(XlaBackend):
    """A back end whose objective is the augmented Lagrangian of another's."""

    def __init__(self, base: XlaBackend, constraint: Constraint, spoiled: set[int | None]) -> None:
        vars(self).update(vars(base))
        self._base, self._constraint, self._spoiled = base, constraint, spoiled
        self.exact_hessian = False

    @property
    def objective(self) -> Objective:  # type: ignore[override]
        return self._lagrangian(forward=self._constraint.report in self._spoiled)

    @property
    def inputs(self) -> Any:
        return lagrangian_inputs(self._base.inputs, self._constraint)

    def evaluate(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, gradients, _ = found = super().evaluate(points, u)
        report, broken = self._constraint.report, ~np.isfinite(gradients)
        if report is None or report in self._spoiled or not broken[np.isfinite(values)].any():
            return found
        # In reverse mode one report with an infinite derivative spoils the gradients of all the others.
        again = evaluation.evaluate(self._lagrangian(forward=True), self.inputs, points, u, self._shares)
        if np.isfinite(again[1][broken]).any():
            self._spoiled.add(report)
        return again

    def _lagrangian(self, forward: bool) -> Objective:
        return Lagrangian(self._base.objective, self.program, self._constraint.report is not None, forward)
