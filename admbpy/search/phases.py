"""Fitting a problem phase by phase."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.problem import Problem, Stage
from admbpy.inference import outputs
from admbpy.model.blocks import starting_point
from admbpy.search import search
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Point, Surface
from admbpy.xla.objective import JointObjective

_MOST_RESTAGES = 50
_prepared: WeakKeyDictionary[Stage, bytes] = WeakKeyDictionary()
"""The start from which each stage was last prepared."""


@dataclass(frozen=True)
class Settings:
    """Everything that decides a fit besides the problem. `Model.fit` describes the public ones."""

    start: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    optimizer: Literal["bfgs", "lbfgs"] = "bfgs"
    max_evaluations: int | Sequence[int] | None = None
    """For each phase; the last of a sequence serves all later phases."""
    hessian: Literal["auto", "exact", "differences", "none"] = "auto"
    integration: Any = None
    """How random effects are integrated out; None for the Laplace approximation."""
    first_phase: int = 1
    last_phase: int | None = None
    thorough: bool = False
    """Whether to drive the gradient down to rounding, for readers who judge a fit by its size."""

    def __post_init__(self) -> None:
        for name, known in (
            ("optimizer", ("bfgs", "lbfgs")),
            ("hessian", ("auto", "exact", "differences", "none")),
        ):
            if getattr(self, name) not in known:
                raise ModelError(
                    f"`{name}` must be one of {', '.join(map(repr, known))}, not {getattr(self, name)!r}."
                )

    def budget(self, phase: int, parameters: int) -> int:
        if self.max_evaluations is None:
            return 10_000 + 20 * parameters
        budgets = np.atleast_1d(self.max_evaluations)
        return int(budgets[min(phase, len(budgets)) - 1])


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a phase ended, with all that is needed to go on from there."""

    problem: Problem
    settings: Settings
    phase: int
    stage: Stage
    surface: Surface
    integrated: np.ndarray
    """Which random effects are integrated out; the others are held."""
    point: Point
    quadratic: Quadratic | None
    status: int
    evaluations: int
    """Over all phases so far."""


def surface_for(
    problem: Problem,
    stage: Stage,
    free: np.ndarray,
    integrated: np.ndarray,
    settings: Settings,
    varying: Collection[str] = (),
) -> Surface:
    """The objective of a stage. `varying` names unobserved data that the caller will replace in its inputs.

    The surface's inputs are the stage's own, or with random effects a `MarginalInputs` that holds them.
    """
    parameters = problem.parameters
    objective: Any = JointObjective(stage.program)
    inputs = stage.inputs
    if problem.random.size:
        from admbpy.xla.laplace.marginal import marginal_objective

        objective, inputs = marginal_objective(problem, stage, integrated, settings.integration, varying)
    if settings.hessian in ("exact", "differences"):
        objective.exact = settings.hessian == "exact"
    return Surface(
        objective,
        inputs,
        parameters.lower,
        parameters.upper,
        free,
        parameters.start,
        list(parameters.spans.values()),
    )


def find_optimum(
    problem: Problem, settings: Settings, each_phase: Callable[[Optimum], None] | None = None
) -> Optimum:
    (x, x_phases), (u, u_phases) = starting_point(
        (problem.parameters, problem.random), settings.start, settings.fixed
    )
    last = settings.last_phase or problem.last_phase
    evaluations = 0
    for phase in range(min(settings.first_phase, last), last + 1):
        free, integrated = ((phases >= 0) & (phases <= phase) for phases in (x_phases, u_phases))
        stage: Stage | None = problem.stage(phase, phase == last, x, u)
        for _ in range(_MOST_RESTAGES):
            assert stage is not None
            surface = surface_for(problem, stage, free, integrated, settings)
            if phase < last and not integrated.any():
                surface = _without_integration(surface, stage)
            _prepare(problem, stage, surface, x, u, phase == last, settings)
            start = _begin(problem, stage, surface, x, u, phase, settings)
            minimum = search.minimise(
                surface,
                start,
                settings.budget(phase, len(x)),
                rough=phase < last and each_phase is None,
                hessian=phase == last and settings.hessian != "none",
                limited=settings.optimizer == "lbfgs",
                thorough=settings.thorough,
            )
            evaluations += minimum.evaluations
            optimum = Optimum(problem, settings, phase, stage, surface, integrated, *minimum[:3], evaluations)
            x, u = minimum.point.x, minimum.point.u
            if (stage := problem.restage(stage, x, u)) is None:
                break
        else:
            raise ModelError(
                f"The model's branches kept changing in phase {phase}, so its optimum probably lies on a jump "
                "of the objective. Replace the branch on a parameter by a smooth function."
            )
        x, u = problem.after_phase(phase, x, u)
        if phase == last and (reported := problem.reporting(optimum.stage, x, u)) is not optimum.stage:
            surface = surface_for(problem, reported, free, integrated, settings)
            optimum = replace(optimum, stage=reported, surface=surface)
        if each_phase is not None:
            each_phase(optimum)
    return optimum


def _without_integration(surface: Surface, stage: Stage) -> Surface:
    """The plain joint objective, where it saves more than compiling it costs."""
    if isinstance(surface.objective, JointObjective) or surface.objective.structure.colouring.count < 20:  # type: ignore[attr-defined]
        return surface
    objective = JointObjective(stage.program)
    objective.exact = False
    return replace(surface, objective=objective, inputs=stage.inputs)


def _prepare(
    problem: Problem,
    stage: Stage,
    surface: Surface,
    x: np.ndarray,
    u: np.ndarray,
    last: bool,
    settings: Settings,
) -> None:
    """Start compiling, and refuse a faulty model before the search. The verdict checks the end again."""
    if _prepared.get(stage) == (start := x.tobytes() + u.tobytes()):
        return
    if settings.optimizer == "bfgs":
        surface.prepare(u)
    # Only a traced model's last stage is known to be the one that is reported.
    if last and len(u) and settings.hessian != "none" and problem.known_inputs(stage) is not None:
        from admbpy.inference import random_effects

        random_effects.prepare(problem, stage, surface, x, u)
    if last and outputs.evaluate(stage, x, u).faulty:
        raise ModelError(
            problem.explain(stage, x, u) or "The model cannot be evaluated at its starting values."
        )
    _prepared[stage] = start


def _begin(
    problem: Problem,
    stage: Stage,
    surface: Surface,
    x: np.ndarray,
    u: np.ndarray,
    phase: int,
    settings: Settings,
) -> Point:
    """The first point of a phase, or an error that says what is wrong there."""
    point = surface.at(x, u)
    if not point.finite:
        point = _off_bounds(surface, point, u)
    if not point.finite:
        reason = problem.explain(stage, x, u) or surface.objective.explain(problem, surface.inputs, x, u)
        if reason is None and np.isfinite(point.value):
            names = problem.parameters.names(np.flatnonzero(~np.isfinite(point.gradient)))
            reason = f"The gradient is not finite for {names}."
        where = (
            "At the starting values" if phase <= settings.first_phase else f"At the start of phase {phase}"
        )
        raise ModelError(f"{where}: {reason or f'the objective is {point.value}.'}")
    return point


def _off_bounds(surface: Surface, point: Point, u: np.ndarray) -> Point:
    """A start on a bound where the model is undefined, such as a standard deviation of 0, begins just inside."""
    x, lower, upper = point.x, surface.lower, surface.upper
    inward = surface.free * ((x == lower).astype(float) - (x == upper))
    if not inward.any():
        return point
    room = np.where(np.isfinite(upper - lower), upper - lower, np.where(x == 0, 1.0, np.abs(x)))
    inside = surface.at(x + 1e-3 * inward * room, u)
    return inside if inside.finite else point
