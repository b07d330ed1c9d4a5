"""`Reports`: a recording's outputs, and how they move with the parameters and the random effects."""

from functools import cached_property

import numpy as np

from admbpy.core.backend import Outputs, Sensitivities
from admbpy.tape import cholesky
from admbpy.tape.linear import Gradients, Jacobian, gradients_for, sparse_gradient, unit_directions
from admbpy.tape.marginal import Marginal
from admbpy.tape.mode import Inner, factorise_here, joint_at
from admbpy.tape.native import LANES, Reals
from admbpy.tape.objective import set_parameters
from admbpy.tape.recording import Recording
from admbpy.tape.routines import raise_pending
from admbpy.tape.tape import ids
from admbpy.tape.variances import report_variances

_PASSES_A_GRADIENT = 4
"""One report's gradient takes up to as long as so many forward passes of `LANES` directions."""


class Reports:
    """Its methods take the values of the tape's inputs, in which the effects are at their mode."""

    def __init__(self, recording: Recording, marginal: Marginal) -> None:
        self._recording, self._marginal, self._derived = recording, marginal, marginal.derived
        others = ids([*recording.components, *recording.flags, recording.faulty])
        self._program = self._derived.program([recording.reports], others)
        self._places = self._derived.effects - recording.parameters
        """Where the effects that are integrated out are among them all."""

    def outputs(self, inputs: Reals) -> Outputs:
        values, count = self._run(inputs), len(self._recording.components)
        others = values[self._program.plain]
        return Outputs(
            others[:count], values[self._program.groups[0]], others[count:-1] != 0, bool(others[-1])
        )

    def outputs_of_each(self, inputs: Reals) -> tuple[np.ndarray, ...]:
        """The parts of `Outputs`, for each row of inputs."""
        program, count = self._program, len(self._recording.components)
        others, reports = np.hsplit(
            program.run_each(inputs, np.append(program.plain, program.groups[0])), [len(program.plain)]
        )
        raise_pending()
        return others[:, :count], reports, others[:, count:-1] != 0, others[:, -1] != 0

    def sensitivities(self, inputs: Reals) -> Sensitivities:
        n, q, count = self._recording.parameters, self._recording.effects, len(self._recording.reports)
        values, gradients, variances = self._run(inputs), np.zeros((q + count, n)), np.zeros(q + count)
        if len(self._places):
            inner = self.factorised(inputs)
            jacobian = self._marginal.slopes_in_parameters
            slopes = jacobian.at(inner.v)
            for axes, directions in unit_directions(np.arange(n), n):
                moves = jacobian.push(slopes, directions)
                cholesky.solve_lanes(inner.factor, moves)
                gradients[self._places, axes] = -moves[:, : axes.stop - axes.start]
            variances[self._places], variances[q:] = self._variances(inner, values)
        self._fill_reports(values, gradients[self._places], gradients[q:])
        return Sensitivities(gradients, variances, [])

    def conditional_covariance(self, inputs: Reals, rows: np.ndarray) -> np.ndarray:
        covariance = np.zeros((len(rows), len(rows)))
        if len(self._places) and len(rows):
            gradients, inner = self.gradients_in_effects(inputs, rows), self.factorised(inputs)
            for start in range(0, len(rows), LANES):
                some, solved = gradients[start : start + LANES], np.zeros((inner.size, LANES))
                solved[:, : len(some)] = some.T
                cholesky.solve_lanes(inner.factor, solved)
                with np.errstate(invalid="ignore"):
                    covariance[:, start : start + LANES] = gradients @ solved[:, : len(some)]
        return covariance

    def gradients_in_effects(self, inputs: Reals, rows: np.ndarray) -> np.ndarray:
        """Of these rows, numbered as in `Sensitivities`, in the effects that are integrated out."""
        q, room = self._recording.effects, gradients_for(self._in_effects.at(self._run(inputs)))
        gradients = (rows[:, None] == self._places).astype(float)
        for k in np.flatnonzero(rows >= q):
            _fill(gradients[k], room, self._in_effects.rows[rows[k] - q])
        return gradients

    def factorised(self, inputs: Reals) -> Inner:
        """This thread's `Inner`, with its values and G's factor at these inputs."""
        objective = self._marginal.objective(inputs)
        set_parameters(objective, inputs[self._derived.parameters])
        joint_at(objective.inner, objective.mode, objective.inner.gradient)
        factorise_here(objective.inner, 0.0)
        raise_pending()
        return objective.inner

    def _run(self, inputs: Reals) -> Reals:
        values = self._program.run(inputs)
        raise_pending()
        return values

    @cached_property
    def _in_effects(self) -> Jacobian:
        return Jacobian(self._program, self._program.groups[0], self._derived.effects, compact=False)

    @cached_property
    def _in_all(self) -> Jacobian:
        moving = np.append(self._derived.parameters, self._derived.effects)
        return Jacobian(self._program, self._program.groups[0], moving, compact=not self._has_few)

    @property
    def _has_few(self) -> bool:
        """Whether a gradient for each report is quicker than a direction for each parameter."""
        return _PASSES_A_GRADIENT * LANES * len(self._recording.reports) < self._recording.parameters

    def _fill_reports(self, values: Reals, moves: np.ndarray, out: np.ndarray) -> None:
        """The reports' gradients in the parameters, given how the effects move with them."""
        if not out.size:
            return
        n, jacobian = out.shape[1], self._in_all
        slopes = jacobian.at(values)
        if self._has_few:
            room = gradients_for(slopes)
            for k, row in enumerate(jacobian.rows):
                _fill(both := np.zeros(n + len(moves)), room, row)
                out[k] = both[:n] + both[n:] @ moves
            return
        for axes, directions in unit_directions(np.arange(n), n + len(moves)):
            width = axes.stop - axes.start
            directions[n:, :width] = moves[:, axes]
            out[:, axes] = jacobian.push(slopes, directions)[:, :width]

    def _variances(self, inner: Inner, values: Reals) -> tuple[Reals, Reals]:
        """Of the effects that are integrated out, and of the reports."""
        inverse, out = np.empty(inner.count), np.empty(len(self._recording.reports))
        cholesky.selected_inverse(inner.factor, inverse)
        if len(out):
            room, work = gradients_for(self._in_effects.at(values)), np.empty(2 * (inner.size + 1) * LANES)
            cols = self._derived.hessian.cols
            report_variances(inner, cols, inverse, room, self._in_effects.rows, len(out), work, out)
        failed = 0.0 * inner.logdet
        return inverse[inner.diagonal] + failed, out + failed


def _fill(gradient: np.ndarray, room: Gradients, row: int) -> None:
    count = sparse_gradient(room, int(row))
    gradient[room.found[:count]] = room.values[:count]
