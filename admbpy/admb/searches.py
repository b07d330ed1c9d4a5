"""The two searches of a template: one that follows ADMB's, and admbpy's own. The lower optimum is kept.

ADMB's leads, so the template's variables and the files of early phases are as they would be in ADMB. The other runs
beside it on the same recordings, from its own estimates of the phase before.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from admbpy.admb import quasi_newton
from admbpy.admb.sine_scale import SineScale
from admbpy.core.backend import Ending, Point
from admbpy.core.errors import ModelError
from admbpy.core.problem import Stage
from admbpy.core.verdict import Check, Finding
from admbpy.search import search
from admbpy.search.phases import Minimisation, Optimum
from admbpy.search.surface import Surface

Choice = Literal["auto", "admb", "own", "both"]
CHOICES = ("auto", "admb", "own", "both")

_CRITERION, _BUDGET = 1e-4, 1000
"""ADMB's, for a phase that is given none."""
_AFFORDABLE = 5e9
"""In operations of the tape times evaluations, some seconds. Once ADMB's search has cost more, it goes on alone."""
_LAPLACE = 10
"""Roughly the passes over a tape in one evaluation with random effects."""
_DISTINCT = 1e-4
"""Objectives that differ by less count as one optimum."""
_CENTRING = 1e-4
"""Between phases a dev vector is centred, which moves it by less than this."""
_FAR, _NO_GAIN = 1e-2, 1e-9
"""A move as a share of a parameter's range, and a fall in the objective that is nothing beside ADMB's barrier."""
_FURTHER_STARTS = 4
_MOST_PARAMETERS = 2000
"""With more, the matrix costs more than the objective, and 1000 evaluations a phase lead nowhere."""


class Searches:
    """For one fit. `find_optimum` calls it with each phase in turn.

    `runtime` gives a list of the RUNTIME_SECTION by its name, and `scales` the template's scale factor for each of x.
    They are asked in each phase, as the template may change them.
    """

    def __init__(
        self, choice: str, runtime: Callable[[str], Sequence[float]], scales: Callable[[], np.ndarray]
    ) -> None:
        if choice not in CHOICES:
            raise ModelError(f"`search` must be one of {', '.join(map(repr, CHOICES))}, not {choice!r}.")
        self._choice, self._runtime, self._scales = choice, runtime, scales
        self._cost, self._alone = 0.0, choice == "admb"
        self._starts: list[np.ndarray] = []
        self._ends: tuple[Point, Point] | None = None
        """Where ADMB's search and ours ended the phase before."""

    def __call__(self, task: Minimisation, x: np.ndarray, u: np.ndarray) -> Optimum | None:
        """None leaves the phase to admbpy's own search."""
        ends, self._ends = self._ends, None
        large = self._choice == "auto" and task.surface.free.sum() > _MOST_PARAMETERS
        if self._choice == "own" or task.settings.optimizer == "lbfgs" or task.budget <= 0 or large:
            return None
        self._starts.append(x)
        # Where the template has assigned to a parameter since the last phase, both searches take its value.
        own_x, own_u = x, u
        if ends is not None:
            kept = task.surface.free & np.isclose(x, ends[0].x, rtol=0, atol=_CENTRING)
            own_x = np.where(kept & (ends[1].x != ends[0].x), ends[1].x, x)
            own_u = np.where(task.integrated, ends[1].u, u)
        try:
            lead = self._as_admb(task, x, u)
        except ModelError:
            return None
        passes = _LAPLACE if task.integrated.any() else 1
        self._cost += len(lead.stage.program.tape) * passes * lead.evaluations
        self._alone |= self._choice == "auto" and self._cost > _AFFORDABLE
        own = None if self._alone else _own_search(lead, own_x, own_u)
        if own is None:
            return lead
        lead = replace(lead, evaluations=lead.evaluations + own.evaluations)
        self._ends = lead.point, own.point
        return _lowest(lead, own, self._starts) if task.final else lead

    def _as_admb(self, task: Minimisation, x: np.ndarray, u: np.ndarray) -> Optimum:
        criterion = _of_phase(
            task.settings.criteria or self._runtime("convergence_criteria"), task.phase, _CRITERION
        )
        stated = task.settings.max_evaluations is not None
        limit = _of_phase(self._runtime("maximum_function_evaluations"), task.phase, _BUDGET)
        budget, used = task.budget if stated else int(min(limit, 1e9)), 0

        def run(stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[Optimum, Point | None]:
            nonlocal used
            surface = task.surface_of(stage)
            scale = SineScale(surface, x, u, self._scales(), bool(task.integrated.any()))
            path = quasi_newton.minimise(scale, scale.start, criterion, budget - used)
            used += path.evaluations
            point = surface.at(scale.natural(path.y) if path.evaluations else x, scale.u)
            if not point.finite:
                raise ModelError("ADMB's search cannot begin where the objective is not finite.")
            # Our search will end the last phase, and make the dearer checks of the recording where it stops.
            holds = task.final and not surface.backend.outputs(point.x, point.u).faulty
            if holds and path.ending == Ending.CONVERGED:
                point = _refined(
                    surface, point, scale.natural_inverse(path.y, path.root @ path.root.T), task.budget
                )
            head = task.problem, task.settings, task.phase, stage, surface, task.integrated
            return Optimum(*head, point, None, path.ending, used), None if holds else point

        stopped = task.until_stage_holds(run, task.stage, x, u)
        if not task.final:
            return stopped
        best = _without_drift(stopped.search_from(stopped.point.x, stopped.point.u), stopped.point.x)
        findings: tuple[Finding, ...] = ()
        if best.point.value < stopped.point.value - _DISTINCT:
            message = (
                f"ADMB's way of searching stops short, at an objective of {stopped.point.value:.10g}. admbpy went on "
                f"from there to {best.point.value:.10g}, so ADMB's results may differ."
            )
            findings = (Finding(Check.START, message),)
        return replace(best, evaluations=used + best.evaluations, findings=findings)


def _of_phase(values: Sequence[float], phase: int, default: float) -> float:
    return values[min(phase, len(values)) - 1] if len(values) else default


def _refined(surface: Surface, point: Point, inverse: np.ndarray, budget: int) -> Point:
    """Further down with the matrix that the search has learned, which a new search would have to learn again."""
    step, log = np.sqrt(np.abs(inverse.diagonal())), np.zeros(len(point.x), bool)
    end = surface.descend(
        point.x, point.u, inverse, log, np.where(step > 0, step, 1.0), *search.DESCENT, budget
    )
    return end.point if end.point.finite and end.point.value <= point.value else point


def _without_drift(best: Optimum, start: np.ndarray) -> Optimum:
    """Puts back bounded parameters that have moved far for no gain. ADMB's barrier keeps those off their bounds."""
    surface, (x, value, _, u) = best.surface, best.point
    drifted = np.abs(x - start) > _FAR * (surface.upper - surface.lower)
    if not drifted.any():
        return best
    point = surface.at(np.where(drifted, start, x), u)
    if not point.finite or point.value > value + _NO_GAIN or surface.backend.outputs(point.x, point.u).faulty:
        return best
    there = search.minimise(surface, point, 0, hessian=best.quadratic is not None)
    return replace(best, point=point, quadratic=there.quadratic)


def _own_search(lead: Optimum, x: np.ndarray, u: np.ndarray) -> search.Minimum | None:
    start = lead.surface.at(x, u)
    if not start.finite:
        return None
    return search.minimise(lead.surface, start, lead.budget, rough=not lead.final, hessian=False)


def _lowest(lead: Optimum, own: search.Minimum, starts: list[np.ndarray]) -> Optimum:
    """The optimum to report, with a finding if the searches disagree. `starts` are those of the phases."""
    theirs, free = lead.point.value, lead.surface.free
    if not (
        own.point.value < theirs - _DISTINCT
        or (own.point.value > theirs + _DISTINCT and _is_sound(lead, own))
    ):
        return lead
    # Where there are two optima there are often more, and another search now needs no new recording.
    further = [(lead.point.x + own.point.x) / 2, *starts][:_FURTHER_STARTS]
    found = [_own_search(lead, np.where(free, x, lead.point.x), lead.point.u) for x in further]
    ends = [each for each in found if each is not None]
    best, lowest = lead, min(own, *ends, key=lambda each: each.point.value) if ends else own
    spent = lead.evaluations + sum(each.evaluations for each in ends)
    if lowest.point.value < theirs - _DISTINCT:
        with contextlib.suppress(ModelError):
            # The recording may not hold there, so the template itself must confirm the lower value.
            best = lead.search_from(lowest.point.x, lowest.point.u)
            spent += best.evaluations
    if best.point.value < theirs - _DISTINCT:
        message = (
            f"The searches ended apart. These results are the lowest, at an objective of {best.point.value:.10g}. "
            f'The search that follows ADMB\'s ended at {theirs:.10g}: to get its results, use `search="admb"`.'
        )
        return replace(best, evaluations=spent, findings=(Finding(Check.START, message),))
    if own.point.value < theirs:
        return replace(lead, evaluations=spent)
    message = (
        f"The searches ended apart. These results are the lowest, from the search that follows ADMB's, at an "
        f"objective of {theirs:.10g}. admbpy's own ended at {own.point.value:.10g}. Try a jitter for other optima."
    )
    return replace(lead, evaluations=spent, findings=(*lead.findings, Finding(Check.START, message)))


def _is_sound(lead: Optimum, own: search.Minimum) -> bool:
    return own.arrived and not lead.backend.outputs(own.point.x, own.point.u).faulty
