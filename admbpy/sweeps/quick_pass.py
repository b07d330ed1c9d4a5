"""BFGS from the base fit's inverse Hessian, for many replicates, with no Hessian of their own.

It gives a verdict only where a replicate ends much as the base fit did, far inside the tolerance of an ordinary
fit, or has plainly failed. The rest are left to the search and verdict of an ordinary fit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Backend, Course, Ending, Outputs
from admbpy.core.verdict import Check, Finding, Status, Verdict
from admbpy.inference.verdict import CONVERGED_DECREMENT, model_findings
from admbpy.search.warm_start import WarmStart
from admbpy.sweeps import rows
from admbpy.sweeps.engines import Ends, Route, Starts
from admbpy.sweeps.origin import Origin, Portable
from admbpy.sweeps.outcome import why_failed

_TOLERANCE, _CEILING = 1e-10, CONVERGED_DECREMENT / 1000
"""On g' inv(H) g, relative to the objective and absolute. The margin allows for the error in BFGS's matrix."""
_STEEPEST = CONVERGED_DECREMENT**0.5
"""A gradient in units of the base fit's curvature: a check that does not rest on BFGS's matrix."""
_PRESSING = 1e-3
"""A gradient, in those units, that is clearly not zero."""
_CLIFF = 1e2
"""A gradient, in those units, that a descent from a gradient of about 1 does not reach on a smooth slope."""
_FLATTENING = 1e3
"""The growth of a variance, or the approach to a bound, beyond which a parameter may have run away."""
_WIDENING = 30
"""The growth of a variance that shows a likelihood of quite another shape than the base fit's."""
_DISPLACEMENT, _RETURNED = 0.5, 1e-3
"""In the base fit's standard errors: how far from an optimum a second descent starts, and how near it must end."""


class Refits(NamedTuple):
    """Replicates along the first axis."""

    facts: np.ndarray
    """The columns `rows.FACTS`."""
    elements: np.ndarray
    """Of all the origin's quantities."""
    messages: dict[int, str]

    def write(self, block: rows.Block, kept: np.ndarray) -> None:
        """Fill in the verdicts, and as the section "value" the elements at the positions `kept`."""
        block.rows[:, rows.FACTS], block.section("value")[:] = self.facts, self.elements[:, kept]
        block.explain(self.messages)


class QuickPass(Portable):
    """`regular` says that only a runaway or a bound can leave a replicate's parameters undetermined."""

    def __init__(self, origin: Origin, warm: WarmStart, budget: int, numbers: int, regular: bool) -> None:
        self.origin, self.warm, self.numbers, self.regular = origin, warm, numbers, regular
        parameters = origin.problem.parameters
        # A very steep slope can then only be the Laplace approximation's. A penalty may be as steep.
        self._has_cliffs = bool(origin.integrated.any()) and not origin.stage.penalties
        steepest = (10 * _CLIFF if self._has_cliffs else np.inf) / warm.spread
        box = parameters.lower, parameters.upper, origin.free
        self.course = Course(*box, warm.log, warm.first_step, _TOLERANCE, _CEILING, budget, steepest)

    def prepare(self, backend: Backend, example: Starts, route: Route) -> None:
        route.prepare_descend(backend, example, self.warm.inverse, self.course, self.numbers)

    def run(self, backend: Backend, starts: Starts, route: Route) -> tuple[Refits, Starts, np.ndarray]:
        """The results, the starts for a further search, and the rows that need one."""
        ends = route.descend(backend, starts, self.warm.inverse, self.course, self.numbers)
        origin, warm, (lower, upper, free) = self.origin, self.warm, self.course[:3]
        with np.errstate(all="ignore"):
            slope = ends.gradient * np.where(warm.log, ends.x, 1.0) * warm.spread
            pressed = (np.where(slope > 0, lower, upper) == ends.x) & (np.abs(slope) > _PRESSING)
            run_off, growth = self.has_run_off(ends.x), ends.variances / np.diagonal(warm.inverse)
            odd = ~(np.abs(slope) <= _STEEPEST) | run_off | (growth > _FLATTENING)
            # A gradient of exactly zero, unless it came at once as on a parabola, means that no data bear on it.
            odd |= (ends.gradient == 0) & (ends.evaluations > 3)[:, None]
            unsure = (odd & free & ~pressed).any(axis=1) | self._is_unbalanced(ends.x)
            unsure |= (ends.ending != Ending.CONVERGED) | ends.faulty
            failures = self._plain_failures(ends, slope, growth, run_off)
            elements = origin.elements(ends.x, ends.u, ends.reports)

            suspect = ((growth > _WIDENING) & ~pressed).any(axis=1) | pressed.any(axis=1)
            suspect |= route.is_cheap_to_check or not self.regular
            if len(chosen := np.flatnonzero(suspect & ~unsure)):
                data = {name: values[chosen] for name, values in starts.data.items()}
                optima = Starts(data, ends.x[chosen], ends.u[chosen])
                unsure[chosen] = ~self._is_isolated(backend, optima, pressed[chosen], route)
        unsure[list(failures)] = False

        status = np.where(pressed.any(axis=1), Status.BOUND, Status.CONVERGED)
        stage, messages = origin.stage, {}
        penalties = ends.components[:, [name in stage.penalties for name in stage.components]]
        objected = ((penalties != 0).any(axis=1) | ends.flags[:, : len(stage.doubts)].any(axis=1)) & ~unsure
        for row in {*failures, *np.flatnonzero(objected).tolist()}:
            outputs = Outputs(ends.components[row], ends.reports[row], ends.flags[row], False)
            verdict = Verdict([*failures.get(row, ()), *model_findings(stage, outputs)])
            status[row], messages[row] = verdict.status, why_failed(verdict)
        steepest = np.abs(np.where(pressed, 0.0, ends.gradient)).max(axis=1)
        facts = np.column_stack([status, ends.value, steepest, ends.evaluations])
        if unsure.any():
            usable = (np.isfinite(ends.value) & ~run_off.any(axis=1))[:, None]
            starts = Starts(
                starts.data, np.where(usable, ends.x, starts.x), np.where(usable, ends.u, starts.u)
            )
        return Refits(facts, elements, messages), starts, unsure

    def has_run_off(self, x: np.ndarray) -> np.ndarray:
        """Which parameters are far nearer to a bound than in the base fit."""
        start, (lower, upper, free) = self.warm.x, self.course[:3]
        with np.errstate(invalid="ignore"):
            return free & (
                ((x - lower) * _FLATTENING < start - lower) | ((upper - x) * _FLATTENING < upper - start)
            )

    def _is_isolated(self, backend: Backend, optima: Starts, pressed: np.ndarray, route: Route) -> np.ndarray:
        """Whether a descent from nearby returns to each optimum. On a flat ridge it ends somewhere else."""
        (lower, upper, free, log), (move, whitening) = self.course[:4], self._metric
        x = optima.x
        moved = np.where(log, x * np.exp(move), x + move)
        moved = np.where(pressed, x, np.clip(moved, (x + lower) / 2, (x + upper) / 2))
        course = self.course._replace(tolerance=1.0, ceiling=CONVERGED_DECREMENT)
        again = route.descend(backend, optima._replace(x=moved), self.warm.inverse, course, self.numbers)
        gap = np.where(log, np.log(again.x / x), again.x - x)[:, free]
        return np.linalg.norm(gap @ whitening.T, axis=1) < _RETURNED

    @cached_property
    def _metric(self) -> tuple[np.ndarray, np.ndarray]:
        """A move in no special direction, and the matrix that turns any move into standard errors."""
        free, move = self.origin.free, np.zeros(len(self.origin.free))
        spread = self.warm.spread[free]
        values, vectors = np.linalg.eigh(self.warm.inverse[np.ix_(free, free)] / np.outer(spread, spread))
        roots = np.sqrt(np.maximum(values, values.max() * np.finfo(float).eps))
        move[free] = spread * (
            vectors @ (roots * (np.random.default_rng(0).normal(size=len(roots)) @ vectors))
        )
        return _DISPLACEMENT * move, (vectors / roots).T / spread

    def _plain_failures(
        self, ends: Ends, slope: np.ndarray, growth: np.ndarray, run_off: np.ndarray
    ) -> dict[int, list[Finding]]:
        """Two common failures, by row, which the full search would take hundreds of times as long to confirm.

        In a runaway, as of a last cohort with no fish sampled, the objective still falls outwards where a
        standard error is a hundred times the estimate. At a cliff the random effects' Hessian is turning
        singular, and the Laplace approximation falls without limit.
        """
        warm, names = self.warm, self.origin.problem.parameters.names
        steepest, size = np.abs(slope).max(axis=1), np.maximum(np.abs(ends.x), warm.first_step)
        away = (growth > _FLATTENING**2) & (ends.variances > (100 * np.where(warm.log, 1.0, size)) ** 2)
        away &= self.origin.free & ~run_off & (slope * (ends.x - warm.x) < 0)
        stopped = (ends.ending == Ending.STALLED) | (ends.ending == Ending.EXHAUSTED)
        cliff = self._has_cliffs & stopped & (steepest > _CLIFF) & ~run_off.any(axis=1)
        found = {}
        for row in np.flatnonzero(away.any(axis=1) & (steepest <= _PRESSING)).tolist():
            message = (
                f"The objective is flat in {names(np.flatnonzero(away[row]))}: it has run to an extreme."
            )
            found[row] = [Finding(Check.FLAT, message)]
        for row in np.flatnonzero(cliff).tolist():
            message = (
                "The search stopped short of an optimum: the Laplace approximation falls without limit in "
                f"{names([int(np.argmax(np.abs(slope[row])))])}."
            )
            found[row] = [Finding(Check.GRADIENT, message)]
        return found

    def _is_unbalanced(self, x: np.ndarray) -> np.ndarray:
        """Whether an element that makes a sum zero is outside its bounds."""
        parameters, outside = self.origin.problem.parameters, np.zeros(len(x), bool)
        for name, block in parameters.blocks.items():
            if block.sum_to_zero:
                values = block.expand(x[:, parameters.spans[name]])
                outside |= ((values < block.quantity.lower) | (values > block.quantity.upper)).any(axis=1)
        return outside
