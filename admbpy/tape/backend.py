"""`TapeBackend`: a stage's arithmetic on a tape, run by kernels that do not depend on the model."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from admbpy.core import dense, progress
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
from admbpy.core.errors import ModelError
from admbpy.core.memo import Memo
from admbpy.core.verdict import Check, Finding
from admbpy.tape import derivatives, descents, means
from admbpy.tape.delta import Reports
from admbpy.tape.linear import Jacobian, unit_directions
from admbpy.tape.marginal import GROWTH, Correction, Derived, Marginal
from admbpy.tape.mode import factorise_here, joint_at
from admbpy.tape.native import Reals
from admbpy.tape.objective import REPORTED, WEIGHTED, Objective, evaluate, evaluate_each
from admbpy.tape.program import Program
from admbpy.tape.quadrature import Quadrature, Replicated
from admbpy.tape.recording import Recording
from admbpy.tape.routines import raise_pending
from admbpy.tape.tape import MOST_NODES, NoDerivative, NoTapeForm, Tape, ids

_WORK_AT_ONCE = 2e7
"""In nodes, about a tenth of a second. Kernels return to Python after so much, so that Ctrl-C is heard."""
_MOST_SAMPLED_TOGETHER = 300
"""Linked effects. The tape samples them with dense matrices, so with more XLA's sparse ones are quicker."""


class _Programs:
    """All that is made from a recording for one choice of the effects that are integrated out."""

    def __init__(self, recording: Recording, integrated: np.ndarray) -> None:
        self.recording, n, tape = recording, recording.parameters, recording.tape
        effects = ids(n + np.flatnonzero(integrated))
        with progress.doing(f"taking the derivatives of a tape of {len(tape):,} operations"):
            derived = Derived.of(
                self.room(GROWTH) if len(effects) else tape, recording.value, ids(np.arange(n)), effects
            )
            self.advice = dense.warn_if_dense(len(effects), 2 * len(derived.hessian.rows) - len(effects))
            self.marginal = Marginal(derived)
            self.reports = Reports(recording, self.marginal)
        self.constrained: Memo[Marginal] = Memo(progress.cores() + 1)

    def room(self, growth: int) -> Tape:
        """A copy of the tape to write derivatives on."""
        tape = self.recording.tape.copy(growth)
        tape.most = min(GROWTH * tape.most, MOST_NODES)
        return tape

    @cached_property
    def joint(self) -> Marginal:
        """The joint objective, whose parameters are x and then u."""
        recording = self.recording
        both = ids(np.arange(recording.parameters + recording.effects))
        return Marginal(Derived.of(recording.tape, recording.value, both, ids([])))

    @cached_property
    def hessian(self) -> tuple[Program, Jacobian] | None:
        """The gradient in the parameters as a program, and its Jacobian; None if the tape cannot give that."""
        base, tape = self.marginal.derived, self.room(3)
        try:
            gradient = derivatives.gradient(tape, base.value, tape.inputs[base.parameters])
            program = base.program([gradient], tape=tape)
        except NoTapeForm:
            return None
        return program, Jacobian(program, program.groups[0], base.parameters)


class TapeBackend(Backend):
    """Making one raises `NoTapeForm` if the tape cannot do all that the request asks."""

    engine = "tape"

    def __init__(self, recording: Recording, request: Request, frequencies: np.ndarray | None = None) -> None:
        integrated = np.asarray(request.integrated, bool)
        if integrated.any() and request.hessian == "exact":
            raise NoTapeForm('has random effects, for which `hessian="exact"` needs XLA')
        self._recording, self._request, self._data = recording, request, dict(recording.data)
        self._programs = recording.programs.get(
            integrated.tobytes(), lambda: _Programs(recording, integrated)
        )
        self._places, self._frequencies = np.flatnonzero(integrated), frequencies
        self._marginal = self._programs.marginal
        self._constraint: Constraint | None = None
        self._tilted: Memo[Marginal | None] = Memo(1)
        self._constrained = self._programs.constrained
        if (correction := self._correction(self._marginal.derived)) is not None:
            self._marginal, self._constrained = (
                Marginal(self._marginal.derived, correction=correction),
                Memo(progress.cores() + 1),
            )
        if request.hessian == "exact" and not self.exact_hessian:
            raise NoDerivative

    @property
    def exact_hessian(self) -> bool:  # type: ignore[override]
        wanted = self._request.hessian != "differences" and self._constraint is None
        return wanted and not len(self._places) and self._programs.hessian is not None

    @property
    def structure(self) -> str | None:
        if not self._recording.effects:
            return None
        form = self._marginal.derived.analysis.description if len(self._places) else "not needed"
        return f"{self._recording.effects:,}, with a Hessian that is {form}"

    @property
    def findings(self) -> list[Finding]:
        return [Finding(Check.DENSE, self._programs.advice)] if self._programs.advice else []

    def evaluate(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.ascontiguousarray(points, float)
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        objective, step = (
            self._objective(self._marginal, self._inputs(np.zeros(points.shape[1]), u)),
            self._at_once,
        )
        for start in range(0, len(points), step):
            some = points[start : start + step]
            evaluate_each(objective, some, len(some), values[start:], gradients[start:])
            raise_pending()
        return values, gradients, self._mode(objective.mode, u)

    def descend(self, x: np.ndarray, u: np.ndarray, inverse: np.ndarray, course: Course) -> Descent:
        objective = self._objective(self._marginal, self._inputs(x, u))
        x, value, gradient, *rest = descents.quasi_newton(objective, x, inverse, course, self._at_once)
        return Descent(Point(x, value, gradient, self._mode(objective.mode, u)), *rest)  # type: ignore[arg-type]

    def descend_each(
        self,
        data: Mapping[str, np.ndarray],
        x: np.ndarray,
        u: np.ndarray,
        inverse: np.ndarray,
        course: Course,
    ) -> tuple[np.ndarray, ...]:
        first, rows = self._inputs(x[0], u[0]), len(x)
        columns = [
            data[name].reshape(rows, -1) if name in data else np.tile(own.ravel(), (rows, 1))
            for name, own in self._data.items()
        ]
        inputs, objective = (
            np.ascontiguousarray(np.hstack([x, u, *columns]), float),
            self._objective(self._marginal, first),
        )
        *ends, gradients, variances = descents.quasi_newton_each(
            objective, inputs, inverse, course, self._at_once
        )
        x, u, _ = np.hsplit(inputs, [x.shape[1], x.shape[1] + u.shape[1]])
        return *ends, x, u, gradients, variances, *self._programs.reports.outputs_of_each(inputs)

    def descend_limited(
        self, x: np.ndarray, u: np.ndarray, scale: np.ndarray, course: Course, slope: float
    ) -> tuple[Point, float, int]:
        objective = self._objective(self._marginal, self._inputs(x, u))
        x, value, gradient, slope, count = descents.limited_memory(objective, x, scale, course, slope)
        return Point(x, value, gradient, self._mode(objective.mode, u)), slope, count

    def hessian_rows(self, x: np.ndarray, u: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        assert self._programs.hessian is not None
        program, jacobian = self._programs.hessian
        slopes, rows = jacobian.at(program.run(self._inputs(x, u))), np.empty((len(chosen), len(x)))
        raise_pending()
        for some, directions in unit_directions(chosen, len(x)):
            rows[some] = jacobian.push(slopes, directions).T[: some.stop - some.start]
        return rows

    def outputs(self, x: np.ndarray, u: np.ndarray) -> Outputs:
        return self._programs.reports.outputs(self._inputs(x, u))

    def sensitivities(self, x: np.ndarray, u: np.ndarray) -> Sensitivities:
        return self._programs.reports.sensitivities(self._inputs(x, u))

    def conditional_covariance(self, x: np.ndarray, u: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._programs.reports.conditional_covariance(self._inputs(x, u), np.asarray(rows))

    def means(self, x: np.ndarray, u: np.ndarray, rows: slice, tilt: np.ndarray | None = None) -> np.ndarray:
        programs, inputs = self._programs, self._inputs(x, u)
        if not len(self._places):
            return np.append(u, self.outputs(x, u).reports)[rows]
        if (marginal := self._tilted.get((rows.start, rows.stop), lambda: self._tilt(rows))) is None:
            if tilt is not None:
                return np.nan * tilt
            return means.by_columns(programs.marginal, programs.reports, self._recording, inputs, rows)
        tilt, value = np.zeros(rows.stop - rows.start) if tilt is None else tilt, np.empty(1)
        point, gradient = np.append(x, tilt), np.empty(len(x) + len(tilt))
        evaluate_each(self._objective(marginal, np.append(inputs, tilt)), point, 1, value, gradient)
        raise_pending()
        return np.where(np.isfinite(value), gradient[len(x) :], np.nan)

    def _tilt(self, rows: slice) -> Marginal | None:
        """The objective with an epsilon for each row; None if the means are to be summed by columns."""
        recording = self._recording
        effects = recording.tape.inputs[recording.parameters :][: recording.effects]
        can_sum = rows.start >= len(effects) and self._request.integration is None
        quantities = np.append(effects, recording.reports)[rows]
        try:
            tilted = means.tilted(recording, self._programs.marginal.derived, quantities, bounded=can_sum)
            return Marginal(tilted, correction=self._correction(tilted))
        except NoTapeForm as reason:
            if can_sum:
                return None
            raise ModelError(
                f'For this bias correction the model {reason}. Fit it with `engine="xla"`.'
            ) from None

    def constrained(self, constraint: Constraint) -> Backend:
        other, base = copy.copy(self), self._marginal
        other._constraint = constraint
        if (report := constraint.report) is not None:
            node = self._recording.reports[report]
            other._marginal = self._constrained.get(
                report, lambda: Marginal(base.derived, node, base.correction)
            )
        return other

    def with_data(self, data: Mapping[str, np.ndarray]) -> "TapeBackend":
        if unnamed := data.keys() - set(self._request.varying):
            raise ValueError(
                f"The tape holds {sorted(unnamed)} as constants: name them in `Request.varying`."
            )
        other = copy.copy(self)
        other._data = {name: data.get(name, own) for name, own in self._data.items()}
        return other

    def mode(self, x: np.ndarray, u: np.ndarray) -> Mode:
        objective, places = self._programs.marginal.objective(self._inputs(x, u)), self._places
        inner, hessian = objective.inner, self._marginal.derived.hessian
        found = not np.isnan(evaluate(objective, np.ascontiguousarray(x, float), np.empty(len(x))))
        if not found:
            joint_at(inner, inner.u, inner.gradient)
            factorise_here(inner, 0.0)
        raise_pending()
        end, mean = self._mode(inner.u, u), self._mode(inner.u - objective.pull, u)
        gradient, entries = self._mode(inner.gradient, np.zeros(len(u))), inner.matrix.copy()
        return Mode(found, end, gradient, mean, places[hessian.rows], places[hessian.cols], entries)

    def joint(self, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.empty(len(x) + len(u))
        value = evaluate(self.for_kernels(x, u, joint=True), np.append(x, u), gradient)
        raise_pending()
        return value, gradient

    def for_kernels(self, x: np.ndarray, u: np.ndarray, joint: bool) -> Objective:
        """What `evaluate`, or else `joint`, computes, for this thread to use until it next calls a method here."""
        return self._objective(self._programs.joint if joint else self._marginal, self._inputs(x, u))

    @property
    def _at_once(self) -> int:
        return 1 + int(_WORK_AT_ONCE / self._marginal.work / (10 if len(self._places) else 1))

    def _correction(self, derived: Derived) -> Correction | None:
        rule = self._request.integration
        if not len(self._places):
            return None
        if self._frequencies is not None:
            if rule is not None:
                raise ModelError(
                    "Groups with weights can be integrated out only by the Laplace approximation."
                )
            return Replicated(derived, self._frequencies[self._places])
        widest = np.inf if self._request.engine == "tape" else _MOST_SAMPLED_TOGETHER
        return None if rule is None else Quadrature(derived, rule, widest)

    def _inputs(self, x: np.ndarray, u: np.ndarray) -> Reals:
        return np.concatenate([x, u, *(np.ravel(each) for each in self._data.values())], dtype=float)

    def _mode(self, integrated: np.ndarray, u: np.ndarray) -> np.ndarray:
        """All the effects, given those that are integrated out."""
        u = np.array(u, float)
        u[self._places] = integrated
        return u

    def _objective(self, marginal: Marginal, inputs: Reals) -> Objective:
        objective = marginal.objective(inputs)
        if (held := self._constraint) is not None:
            objective.constraint = WEIGHTED if held.report is None else REPORTED
            objective.weights = np.ascontiguousarray(held.weights, float)
            for name in ("share", "multiplier", "weight", "target", "scale"):
                setattr(objective, name, getattr(held, name))
        return objective
