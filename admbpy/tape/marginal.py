"""`Marginal`: a recording's objective, with some effects integrated out, made ready for the kernels."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from admbpy.tape import cholesky, derivatives
from admbpy.tape.linear import Jacobian
from admbpy.tape.mode import ENTRIES, SLOPES, VALUE, Inner
from admbpy.tape.native import Ints, Reals
from admbpy.tape.nodes import ZERO
from admbpy.tape.objective import Objective
from admbpy.tape.passes import DATA, INNER, OUTER, forward
from admbpy.tape.program import Program
from admbpy.tape.routines import HostFunction
from admbpy.tape.tape import Tape, ids

GROWTH = 4
"""Derivatives usually make a tape up to so many times as long."""

_NODES_A_FLOP, _NODES_AN_ENTRY = 0.03, 1.0
"""The time of a factorisation's multiplication, and of an entry of the factor in a solve, in nodes of a tape."""
_CHEAP_STEPS_A_NEWTON_STEP = 3.0
"""About so many steps with an old factor gain as much as one with a new."""

Correction = Callable[[Reals, Reals], Reals]
"""From the tape's inputs at the mode, and G's entries there, to `Objective.correction`."""


@dataclass(frozen=True, eq=False)
class Derived:
    """A tape with the joint objective's gradient and Hessian G in the effects that are integrated out.

    `parameters` and `effects` are positions among the tape's inputs, and so slots of any program from it.
    """

    tape: Tape
    value: int
    parameters: Ints
    effects: Ints
    slopes: Ints
    hessian: derivatives.SparseHessian

    @classmethod
    def of(cls, tape: Tape, value: int, parameters: Ints, effects: Ints) -> "Derived":
        """It writes on the tape, unless there are no effects."""
        slopes, hessian = effects, derivatives.SparseHessian(effects, effects, effects)
        if len(effects):
            slopes = derivatives.gradient(tape, value, tape.inputs[effects])
            hessian = derivatives.sparse_hessian(tape, slopes, tape.inputs[effects])
        return cls(tape, value, parameters, effects, slopes, hessian)

    @cached_property
    def analysis(self) -> cholesky.Analysis:
        return cholesky.analyse(len(self.effects), self.hessian.rows, self.hessian.cols)

    @cached_property
    def diagonal(self) -> Ints:
        """Which of G's entries are on it. Each is the last of its row."""
        return ids(np.flatnonzero(self.hessian.rows == self.hessian.cols))

    def program(self, groups: list[Ints], plain: Ints | tuple[()] = (), tape: Tape | None = None) -> Program:
        """For these groups of nodes, with derivatives in the parameters and the effects. `tape` extends its own."""
        tiers = np.full(len(self.tape.inputs), DATA)
        tiers[self.parameters], tiers[self.effects] = OUTER, INNER
        moving = self.tape.inputs[np.append(self.parameters, self.effects)]
        return Program(self.tape if tape is None else tape, tiers, moving, groups, plain)


class Marginal:
    """It does not change, and gives each thread an `Objective` of its own. `report` is a node that a profile holds."""

    def __init__(self, derived: Derived, report: int = ZERO, correction: Correction | None = None) -> None:
        self.derived, self.correction = derived, correction
        self.program = derived.program(
            [derived.slopes, ids([derived.value, report]), derived.hessian.entries]
        )
        self._threads = threading.local()
        self.work = self.program.size_of(OUTER, ENTRIES) + 1.0
        """The time of one pass through it and one factorisation, in nodes."""
        self._reuse = False
        if len(derived.effects):
            self.work += _NODES_A_FLOP * derived.analysis.flops
            cheap = self.program.size_of(SLOPES, VALUE) + _NODES_AN_ENTRY * derived.analysis.entries
            dear = self.program.size_of(ENTRIES, ENTRIES) + _NODES_A_FLOP * derived.analysis.flops
            self._reuse = self._varies() and cheap + dear > _CHEAP_STEPS_A_NEWTON_STEP * cheap

    @cached_property
    def slopes_in_parameters(self) -> Jacobian:
        return Jacobian(self.program, self.program.groups[0], self.derived.parameters)

    def objective(self, inputs: Reals) -> Objective:
        """This thread's, at these values of the tape's inputs, of which the effects are a guess at the mode.

        It remembers nothing from earlier calls, so results do not depend on their order.
        """
        own, derived = vars(self._threads), self.derived
        objective = own.get("objective") or own.setdefault("objective", self._new_objective())
        inner = objective.inner
        inner.v[: len(inputs)], objective.mode[:] = inputs, inputs[derived.effects]
        inner.logdet, objective.constraint = np.nan, 0
        forward(inner.code, inner.v, DATA, DATA)
        return objective

    def _varies(self) -> bool:
        """Whether G depends on the effects."""
        entries, code = self.program.groups[2], self.program.code
        inputs = entries[entries < self.program.inputs]
        return bool(
            (entries >= code.starts[code.tiers[INNER]]).any() or np.isin(inputs, self.derived.effects).any()
        )

    def _new_objective(self) -> Objective:
        derived, program = self.derived, self.program
        slopes, (value, report), entries = program.groups
        size, count = len(derived.effects), len(entries)
        inner = Inner(code=program.code, v=program.blank(), size=size, count=count, reuse=self._reuse)
        inner.value, inner.effects, inner.slopes, inner.entries = value, derived.effects, slopes, entries
        objective = Objective(inner=inner, size=len(derived.parameters), parameters=derived.parameters)
        objective.adjoints, objective.absorbing = np.zeros(program.code.size), derived.tape.absorbing
        objective.report = report
        objective.pull, objective.mode, inner.u, inner.gradient, inner.direction = np.zeros((5, size))
        if size:
            inner.diagonal, inner.factor = derived.diagonal, cholesky.new_factor(derived.analysis)
            inner.matrix, inner.scratch = np.zeros((2, count))
            for name in ("trial", "trial_gradient", "newton", "move", "old_gradient", "old_newton"):
                setattr(inner, name, np.zeros(size))
        if (correction := self.correction) is not None:
            inputs, matrix = inner.v[: program.inputs], inner.matrix
            host = HostFunction(
                lambda _: correction(inputs, matrix), None, 0, 1 + objective.size + size + count
            )
            self._threads.host, objective.correct, objective.correction = (
                host,
                host.routine.function,
                host.initial,
            )
        return objective
