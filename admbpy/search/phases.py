"""Fitting a problem phase by phase."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np

from admbpy.core import memory, progress
from admbpy.core.backend import Backend, Ending, Engine, Point, Request
from admbpy.core.errors import ModelError
from admbpy.core.integration import Integration
from admbpy.core.problem import Problem, Stage
from admbpy.core.starts import starting_point
from admbpy.core.verdict import Finding
from admbpy.search import search
from admbpy.search.first_point import first_point
from admbpy.search.other_start import joint_value, other_start
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Surface
from admbpy.search.warm_start import WarmStart

Found = TypeVar("Found")

_MOST_RESTAGES = 50
"""Real templates settle in a few new recordings; one that has not in so many is cycling."""
_SQUARES = 5
"""The fewest n x n matrices that BFGS, or a Hessian and its inverse, holds at once."""
_CLEARLY_LOWER = 1e-3
"""The gain in the objective for which an optimum from another start replaces that from the user's."""
_USUAL_EVALUATIONS = 25
"""For each parameter, and for three more. A smooth objective seldom takes over half as many."""


@dataclass(frozen=True)
class Settings:
    """Everything that decides a fit besides the problem. `Model.fit` describes the public ones."""

    start: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    optimizer: Literal["bfgs", "lbfgs"] = "bfgs"
    max_evaluations: int | Sequence[int] | None = None
    """For each phase; the last of a sequence serves all later phases."""
    hessian: Literal["auto", "exact", "differences", "none"] = "auto"
    integration: Integration | None = None
    """How random effects are integrated out; None for the Laplace approximation."""
    first_phase: int = 1
    last_phase: int | None = None
    thorough: bool = False
    """Whether to drive the gradient down to rounding, for readers who judge a fit by its size."""
    engine: Engine = "auto"
    search: str = "own"
    """Only a template has another search, which follows ADMB's."""
    criteria: Sequence[float] = ()
    """By phase, the largest slope at which that search stops, if not the template's own."""

    def __post_init__(self) -> None:
        for name, known in (
            ("optimizer", ("bfgs", "lbfgs")),
            ("hessian", ("auto", "exact", "differences", "none")),
            ("engine", ("auto", "tape", "xla")),
        ):
            if getattr(self, name) not in known:
                raise ModelError(
                    f"`{name}` must be one of {', '.join(map(repr, known))}, not {getattr(self, name)!r}."
                )
        if self.integration is not None and not isinstance(self.integration, Integration):
            raise ModelError(
                "`integration` must be `ad.GaussHermite(nodes)` or `ad.ImportanceSampling(draws)`."
            )

    def request(self, integrated: np.ndarray, varying: Collection[str] = (), final: bool = True) -> Request:
        """What these settings ask of a back end. The arguments are those of `Request`."""
        limited = self.optimizer == "lbfgs"
        return Request(
            integrated, self.integration, self.hessian, self.engine, tuple(varying), limited, final
        )

    def budget(self, phase: int, parameters: int) -> int:
        if self.max_evaluations is None:
            return 10_000 + 20 * parameters
        budgets = np.atleast_1d(self.max_evaluations)
        return int(budgets[min(phase, len(budgets)) - 1])


@dataclass(frozen=True, eq=False)
class Minimisation:
    """One stage of a problem, ready to be searched from any start."""

    problem: Problem
    settings: Settings
    phase: int
    stage: Stage
    surface: Surface
    integrated: np.ndarray
    """Which random effects are integrated out; the others are held."""

    @property
    def backend(self) -> Backend:
        """What computes the objective. Its `engine` says which kind it is."""
        return self.surface.backend

    @property
    def request(self) -> Request:
        return self.settings.request(self.integrated, final=self.final)

    @property
    def final(self) -> bool:
        """Whether this is the last phase, whose optimum is the one reported."""
        return self.phase >= (self.settings.last_phase or self.problem.last_phase)

    @property
    def budget(self) -> int:
        return self.settings.budget(self.phase, self.problem.parameters.size)

    def surface_of(self, stage: Stage) -> Surface:
        """The surface of another stage of the same phase, or this one's own."""
        if stage is self.stage:
            return self.surface
        return replace(self.surface, backend=self.problem.backend(stage, self.request))

    def search_from(
        self, x: np.ndarray, u: np.ndarray, warm: WarmStart | None = None, *, rough: bool = False
    ) -> "Optimum":
        """The optimum that a search from (x, u) reaches, or a `ModelError` if the objective is not finite there.

        With a `warm` start the search begins from the Hessian of another optimum, and otherwise finds its own.
        A `rough` optimum is only good enough to start the next phase.
        """
        settings, evaluations = self.settings, 0
        first = self.phase <= settings.first_phase
        where = "At the starting values" if first else f"At the start of phase {self.phase}"

        def run(stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[Optimum, Point]:
            nonlocal evaluations
            surface, used = self.surface_of(stage), 0
            if warm is not None:
                start, _, used, _ = warm.descend(surface, x, u, search.DESCENT, self.budget)
            if warm is None or not start.finite:
                start = first_point(self.problem, stage, surface, x, u, bool(self.integrated.any()), where)
            end = search.minimise(
                surface,
                start,
                self.budget - used,
                rough=rough,
                hessian=self.final and settings.hessian != "none",
                limited=settings.optimizer == "lbfgs",
                thorough=settings.thorough,
            )
            evaluations += used + end.evaluations
            head = self.problem, settings, self.phase, stage, surface, self.integrated
            return Optimum(*head, end.point, end.quadratic, end.ending, evaluations), end.point

        return self.until_stage_holds(run, self.stage, x, u)

    def until_stage_holds(
        self,
        run: Callable[[Stage, np.ndarray, np.ndarray], tuple[Found, Point | None]],
        stage: Stage,
        x: np.ndarray,
        u: np.ndarray,
    ) -> Found:
        """What `run(stage, x, u)` finds, restarting it on a new stage while the old one fails where it ends.

        `run` gives its result and the point at which to check the stage, or None if that needs no check.
        """
        for _ in range(_MOST_RESTAGES):
            found, end = run(stage, x, u)
            if end is None or (fresh := self.problem.restage(stage, end.x, end.u)) is None:
                return found
            stage, x, u = fresh, end.x, end.u
        raise ModelError(
            f"The model's branches kept changing in phase {self.phase}, so its optimum probably lies on a jump "
            "of the objective. Replace the branch on a parameter by a smooth function."
        )


@dataclass(frozen=True, eq=False)
class Optimum(Minimisation):
    """Where a minimisation ended, with all that is needed to go on from there."""

    point: Point
    quadratic: Quadratic | None
    """None if no Hessian was asked for."""
    ending: Ending
    evaluations: int
    """Over all phases so far."""
    findings: tuple[Finding, ...] = ()
    """What the user must know of the way here, such as that the search began elsewhere."""

    @property
    def minimum(self) -> search.Minimum:
        return search.Minimum(self.point, self.quadratic, self.ending, self.evaluations)

    def warm_start(self) -> WarmStart:
        """For searches of like objectives. It computes the Hessian if the fit did not."""
        surface, point = self.surface, self.point
        return WarmStart.of(
            self.quadratic or Quadratic(surface, point, surface.curvature(point, 0 * point.x))
        )


def surface_for(
    problem: Problem,
    stage: Stage,
    free: np.ndarray,
    integrated: np.ndarray,
    settings: Settings,
    varying: Collection[str] = (),
    final: bool = True,
) -> Surface:
    """A stage's objective in the `free` parameters. `integrated`, `varying` and `final` are those of `Request`."""
    parameters = problem.parameters
    return Surface(
        problem.backend(stage, settings.request(integrated, varying, final)),
        parameters.lower,
        parameters.upper,
        free,
        parameters.start,
        list(parameters.spans.values()),
    )


OtherSearch = Callable[[Minimisation, np.ndarray, np.ndarray], Optimum | None]
"""Finds a phase's optimum from (x, u), or gives None to leave that to the usual search."""


def find_optimum(
    problem: Problem,
    settings: Settings,
    each_phase: Callable[[Optimum], None] | None = None,
    other: OtherSearch | None = None,
) -> Optimum:
    """Fit phase by phase, from the declared starts and those in `settings`. `each_phase` gets each phase's optimum."""
    n, dense = problem.parameters.size, settings.optimizer == "bfgs" or settings.hessian != "none"
    with (
        progress.doing(f"fitting {problem.name}"),
        memory.needing(f"fit {problem.name}", _memory_advice(problem), dense * _SQUARES * 8 * n**2),
    ):
        return _through_phases(problem, settings, each_phase, other)


def _memory_advice(problem: Problem) -> str:
    """How to fit this problem in less memory."""
    n, q = problem.parameters.size, problem.random.size
    if n**2 > 1000 * max(
        q, 1000
    ):  # The parameters' matrices then outweigh a sparse Hessian and a small model.
        return (
            f'Its {n:,} parameters need {n:,} x {n:,} matrices. Use `optimizer="lbfgs"` with `hessian="none"`, '
            "or declare the long arrays as random effects."
        )
    sparse = ", and see that each random effect is linked to few others" if q else ""
    return f"Look for an outer product or another very large array in the model{sparse}."


def _through_phases(
    problem: Problem,
    settings: Settings,
    each_phase: Callable[[Optimum], None] | None,
    other: OtherSearch | None,
) -> Optimum:
    (x, x_phases), (u, u_phases) = starting_point(
        (problem.parameters, problem.random), settings.start, settings.fixed
    )
    last, start = settings.last_phase or problem.last_phase, (x, u)
    evaluations, findings = 0, list[Finding]()
    for phase in range(min(settings.first_phase, last), last + 1):
        free, integrated = ((phases >= 0) & (phases <= phase) for phases in (x_phases, u_phases))
        stage = problem.stage(phase, phase == last, x, u)
        surface = surface_for(problem, stage, free, integrated, settings, final=phase == last)
        surface.backend.prepare(x, u)
        if phase == last and surface.backend.outputs(x, u).faulty:
            raise ModelError(
                problem.explain(stage, x, u) or "The model cannot be evaluated at its starting values."
            )
        minimisation = Minimisation(problem, settings, phase, stage, surface, integrated)
        with progress.doing(f"searching for the optimum of {problem.name}, in phase {phase} of {last}"):
            found = other(minimisation, x, u) if other else None
            optimum = found or _past_a_crash(minimisation, x, u, rough=phase < last and each_phase is None)
            # A caller that follows the phases, as ADMB's command does, has been told of this start already.
            if phase == last and each_phase is None and not findings:
                optimum = _off_a_floor(optimum, *start)
        evaluations += optimum.evaluations
        findings += optimum.findings
        problem.reached(optimum.point.value)
        x, u = problem.after_phase(phase, optimum.point.x, optimum.point.u, optimum.point.gradient)
        stage = problem.reporting(optimum.stage, x, u) if phase == last else optimum.stage
        surface = optimum.surface_of(stage)
        optimum = replace(
            optimum, stage=stage, surface=surface, evaluations=evaluations, findings=tuple(findings)
        )
        if each_phase is not None:
            each_phase(optimum)
    return optimum


def _past_a_crash(task: Minimisation, x: np.ndarray, u: np.ndarray, rough: bool) -> Optimum:
    """The optimum from (x, u) or, if the joint objective is not finite there, from another start."""
    try:
        return task.search_from(x, u, rough=rough)
    except ModelError:
        outputs = task.backend.outputs(x, u)
        if task.budget > 0 and not outputs.faulty and not np.isfinite(outputs.components).all():
            other = other_start(task.problem.parameters, task.stage, task.surface, x, u)
            with contextlib.suppress(ModelError):
                if other is not None:
                    return replace(task.search_from(other.x, u, rough=rough), findings=(other.finding,))
        raise


def _off_a_floor(optimum: Optimum, x: np.ndarray, u: np.ndarray) -> Optimum:
    """A sound and lower optimum from another start, if this one is unsound or its start (x, u) was on a penalty.

    From a crashed stock a search can also converge on nonsense, such as a chaotic rate of growth. Where the floor
    has no penalty, the sign of that is a long search.
    """

    def is_penalised(each: Optimum, x: np.ndarray, u: np.ndarray) -> bool:
        return bool(each.stage.penalties) and np.isinf(joint_value(each.stage, each.surface, x, u))

    def is_sound(each: Optimum) -> bool:
        inert = each.quadratic is not None and each.quadratic.inert.any()
        return not (inert or each.minimum.is_lost(x) or is_penalised(each, each.point.x, each.point.u))

    spent = optimum.ending == Ending.EXHAUSTED and optimum.settings.max_evaluations is not None
    laborious = optimum.evaluations > _USUAL_EVALUATIONS * (3 + optimum.surface.free.sum())
    if spent or optimum.findings or (is_sound(optimum) and not (laborious or is_penalised(optimum, x, u))):
        return optimum
    other = other_start(optimum.problem.parameters, optimum.stage, optimum.surface, x, u)
    if other is None or not optimum.surface.at(other.x, u).finite:
        return optimum
    try:
        second = optimum.search_from(other.x, u)
    except ModelError:
        return optimum
    if is_sound(second) and second.point.value < optimum.point.value - _CLEARLY_LOWER:
        return replace(
            second, evaluations=optimum.evaluations + second.evaluations, findings=(other.finding,)
        )
    return replace(optimum, evaluations=optimum.evaluations + second.evaluations)
