"""One point of a profile: the minimum of the objective with a quantity held at a value."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.problem import Stage
from admbpy.inference import outputs
from admbpy.search import search
from admbpy.search.phases import Optimum, surface_for
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Point, Surface
from admbpy.xla import bfgs
from admbpy.xla.objective import Objective
from admbpy.xla.program import Program

Array = jax.Array

_DECREMENT = 1e-11
"""On g' inv(H) g: far below what an interval needs, as the H of a descent is only a guess."""
_MOST_RESTAGES = 20
_MOST_MULTIPLIERS = 25
_FIRST_WEIGHT, _LARGEST_WEIGHT = 1e2, 1e7
_MISS = 3e-6
"""How near a reported quantity is brought to its target, in standard errors."""


class Target(NamedTuple):
    """What is profiled: `weights @ x`, or the reported element `report`."""

    name: str
    weights: np.ndarray
    report: int | None
    lower: float
    upper: float


class Slice(NamedTuple):
    value: float
    nll: float
    components: np.ndarray
    x: np.ndarray
    u: np.ndarray
    stage: Stage
    slope: float = 0.0
    """Of the profile, where a Lagrange multiplier tells it."""
    extreme: bool = False
    """Whether the model cannot take the quantity beyond `value`, which falls short of what was asked."""


class Slicer:
    """Holds one of the free values, which needs no program but those of the fit."""

    def __init__(self, optimum: Optimum, target: Target) -> None:
        self.optimum, self.target = optimum, target
        point, surface = optimum.point, optimum.surface
        self.log = surface.searched_as_log(point.x)
        self.covariance = _search_covariance(optimum, self.log)
        value, gradient = self.quantity(optimum.stage, point.x, point.u)
        self.centre = self.record(optimum.stage, value, point)
        gradient = gradient * self.unit(point.x)
        variance = float(gradient @ self.covariance @ gradient)
        self.spread = variance**0.5 or abs(value) or 1.0
        """A standard error or, failing that, some length in the quantity's units."""
        self.tangent = self.covariance @ gradient / (variance or np.inf)
        self.careful = False
        """Whether every minimum is checked against its Hessian."""

    def at(self, value: float, known: list[Slice], careful: bool = False) -> Slice | None:
        """None if no minimum was found. The search starts from the nearest of the slices that are known."""
        near = sorted(known, key=lambda each: abs(each.value - value))
        stage, guesses = near[0].stage, self._guesses(value, near)
        for _ in range(_MOST_RESTAGES):
            found = self.solve(stage, value, guesses, near[0], careful or self.careful)
            if found is None or np.isfinite(found.components).all():
                return found
            # A template's record of its branches holds only so far, and then is made again.
            try:
                fresh = self.optimum.problem.restage(stage, found.x, found.u)
            except ModelError:
                break
            if fresh is None:
                break
            stage, guesses = fresh, [(found.x, found.u)]
        return None

    def quantity(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        return float(self.target.weights @ x), self.target.weights

    def solve(
        self,
        stage: Stage,
        value: float,
        guesses: list[tuple[np.ndarray, np.ndarray]],
        near: Slice,
        careful: bool,
    ) -> Slice | None:
        held = self.target.weights != 0
        surface = self.surface(stage).holding(held)
        start = _best([surface.at(np.where(held, value, x), u) for x, u in guesses])
        point = start and self.minimise(surface, start, _stiffened(self.covariance, held * 1.0, 0.0), careful)
        return point and self.record(stage, value, point)

    def surface(self, stage: Stage) -> Surface:
        optimum = self.optimum
        if stage is optimum.stage:
            return optimum.surface
        return surface_for(optimum.problem, stage, optimum.surface.free, optimum.integrated, optimum.settings)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its value on the search scale."""
        return np.where(self.log, x, 1.0)

    def minimise(self, surface: Surface, start: Point, inverse: np.ndarray, careful: bool) -> Point | None:
        optimum = self.optimum
        if not surface.free.any():
            return start
        budget = optimum.settings.budget(optimum.phase, len(start.x))
        limited = optimum.settings.optimizer == "lbfgs"
        if not limited:
            log = self.log & (start.x > 0)
            inverse = inverse * np.outer(*2 * [np.where(log, 1.0, self.unit(optimum.point.x))])
            reach = np.where(log, 1.0, 3 * np.sqrt(np.diagonal(self.covariance)) * self.unit(optimum.point.x))
            descent = surface.descend(
                start.x, start.u, inverse, log, np.where(reach > 0, reach, 1.0), 1.0, _DECREMENT, budget
            )
            if descent.status == bfgs.CONVERGED and not careful:
                return descent.point
            start = descent.point if descent.point.finite else start
        end = search.minimise(surface, start, budget, hessian=careful or not limited, limited=limited)
        arrived = end.quadratic.decrement < 1e-6 if end.quadratic else end.status == bfgs.CONVERGED
        return end.point if arrived and end.point.finite else None

    def record(
        self, stage: Stage, value: float, point: Point, slope: float = 0.0, extreme: bool = False
    ) -> Slice:
        """Its components are NaN where the model's outputs cannot be trusted."""
        evaluation = outputs.evaluate(stage, point.x, point.u)
        components = np.where(evaluation.faulty, np.nan, evaluation.components)
        return Slice(value, point.value, components, point.x, point.u, stage, slope, extreme)

    def _guesses(self, value: float, near: list[Slice]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The nearest slices, the line through them, and the line that the fit's covariance gives."""
        surface, centre, first = self.optimum.surface, self.centre, near[0]
        with np.errstate(all="ignore"):
            moves = [(centre, self.tangent * (value - centre.value))]
            if len(near) > 1 and near[1].value != first.value:
                change = np.where(self.log, np.log(near[1].x / first.x), near[1].x - first.x)
                moves.append((first, change * (value - first.value) / (near[1].value - first.value)))
            lines = [np.where(self.log, origin.x * np.exp(move), origin.x + move) for origin, move in moves]
        lines = [np.where(surface.free, np.clip(x, surface.lower, surface.upper), centre.x) for x in lines]
        return [(each.x, each.u) for each in near[:2]] + [(x, first.u) for x in lines if np.isfinite(x).all()]


class ConstrainedSlicer(Slicer):
    """Holds any function of the parameters, by the method of multipliers (Nocedal & Wright 2006, 17.3)."""

    forward = False

    def quantity(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        point = self._lagrangian(stage, _Terms(0.0, 1.0, 0.0, 0.0, 1.0)).at(x, u)
        if not point.finite and not hasattr(self, "centre"):
            # Backwards, one report with an infinite derivative spoils those of all the others.
            if self.forward:
                raise ModelError(
                    f"`{self.target.name}` or its gradient is not finite, so it cannot be profiled."
                )
            self.forward = True
            return self.quantity(stage, x, u)
        return point.value, point.gradient

    def solve(
        self,
        stage: Stage,
        value: float,
        guesses: list[tuple[np.ndarray, np.ndarray]],
        near: Slice,
        careful: bool,
    ) -> Slice | None:
        gradient = np.nan_to_num(self.quantity(stage, near.x, near.u)[1]) * self.unit(near.x)
        scale = float(gradient @ self.covariance @ gradient) ** 0.5 or self.spread
        terms = _Terms(1.0, -near.slope * scale, _FIRST_WEIGHT, value, scale)
        miss = np.inf
        for _ in range(_MOST_MULTIPLIERS):
            surface = self._lagrangian(stage, terms)
            start = _best([surface.at(x, u) for x, u in guesses])
            if start is None:
                return None
            gradient = self.quantity(stage, start.x, start.u)[1] * self.unit(start.x) / scale
            point = self.minimise(
                surface, start, _stiffened(self.covariance, gradient, 1 / terms.weight), careful
            )
            if point is None:
                return None
            reached = self.quantity(stage, point.x, point.u)[0]
            miss, before = (reached - value) / scale, miss
            multiplier = terms.multiplier + terms.weight * miss
            slow = abs(miss) > abs(before) / 10
            if abs(miss) <= _MISS or (terms.weight >= _LARGEST_WEIGHT and abs(miss) > 0.99 * abs(before)):
                plain = self.surface(stage).at(point.x, point.u)
                if abs(miss) <= 10 * _MISS:
                    return self.record(stage, value, plain, -multiplier / scale)
                return self.record(stage, reached, plain, near.slope, extreme=True)
            weight = min(terms.weight * (10 if slow else 1), _LARGEST_WEIGHT)
            terms, guesses = terms._replace(multiplier=multiplier, weight=weight), [(point.x, point.u)]
        return None

    def _lagrangian(self, stage: Stage, terms: "_Terms") -> Surface:
        surface, target = self.surface(stage), self.target
        objective = _Lagrangian(surface.objective, stage.program, target.report is not None, self.forward)
        inputs = (surface.inputs, np.array(terms), target.weights, np.array(target.report or 0))
        return replace(surface, objective=objective, inputs=inputs)


class _Terms(NamedTuple):
    """`share * f + multiplier * c + weight * c**2 / 2`, where `c = (quantity - target) / scale`."""

    share: float
    multiplier: float
    weight: float
    target: float
    scale: float


class _Lagrangian(Objective):
    """Which report is held is an input, so that one program serves them all."""

    def __init__(self, base: Any, program: Program, reported: bool, forward: bool) -> None:
        self.base, self.program, self.reported, self.forward = base, program, reported, forward
        self.key = f"lagrangian {reported} {forward} {base.key}"

    def bind(self, inputs: Any) -> bfgs.Evaluate:
        own, (share, multiplier, weight, target, scale), weights, index = inputs
        base = self.base.bind(own)
        report = self._report(own, index) if self.reported else lambda x, u: (jnp.sum(weights * x), weights)

        def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
            value, gradient, u = base(x, u)
            quantity, slope = report(x, u)
            miss = (quantity - target) / scale
            value = share * value + (multiplier + weight * miss / 2) * miss
            return value, share * gradient + (multiplier + weight * miss) / scale * slope, u

        return evaluate

    def _report(self, inputs: Any, index: Array) -> Any:
        """A function of x and the mode, giving the report and its total derivative in x."""
        inner = self.base.inner(inputs) if hasattr(self.base, "inner") else None
        joint = inner.joint if inner else self.program.bind(inputs)

        def report(x: Array, u: Array) -> tuple[Array, Array]:
            if inner:
                _, gradient, entries = inner.given(x)(u)
                factor = inner.factor(entries)
                # The Newton step that the inner search left would be noise in the report, to first order.
                u = u - inner.solve(factor, gradient)
            reports = joint.reports(x, u)
            if self.forward:
                dx = jnp.eye(len(x))
                du = inner.mode_tangents(x, u, factor, dx) if inner else jnp.zeros((len(x), 0))
                return reports[index], joint.report_tangents(x, u, dx, du)[:, index]
            (in_x,), (in_u,) = joint.report_pullbacks(x, u, jax.nn.one_hot(index, len(reports))[None])
            return reports[index], in_x - joint.cross_product(
                x, u, inner.solve(factor, in_u)
            ) if inner else in_x

        return report


def slicer_for(optimum: Optimum, target: Target) -> Slicer:
    single = target.report is None and np.count_nonzero(target.weights) == 1 and target.weights.sum() == 1
    return (Slicer if single else ConstrainedSlicer)(optimum, target)


def _best(points: list[Point]) -> Point | None:
    return min((point for point in points if point.finite), key=lambda point: point.value, default=None)


def _stiffened(covariance: np.ndarray, gradient: np.ndarray, variance: float) -> np.ndarray:
    """The covariance once a quantity with this gradient is known to within `variance`."""
    image = covariance @ gradient
    return covariance - np.outer(image, image) / ((gradient @ image + variance) or np.inf)


def _search_covariance(optimum: Optimum, log: np.ndarray) -> np.ndarray:
    """On the search scale, with a moderate variance for what is flat or on a bound, so that it can move."""
    surface, point = optimum.surface, optimum.point
    local = optimum.quadratic or Quadratic(surface, point, surface.curvature(point))
    unit = np.where(log, point.x, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # From a bound the objective rises by its slope as well as its curvature.
        length = np.minimum(np.abs(np.diagonal(local.hessian)) ** -0.5, 1 / np.abs(point.gradient))
    size = np.where(log, 1.0, np.minimum(local.size, surface.upper - surface.lower))
    covariance = np.diag(np.where(surface.free, np.fmin(length / unit, size), 0.0) ** 2)
    scale = local.scale / unit[local.moving]
    block = (local.inverse + local.flat @ local.flat.T) * np.outer(scale, scale)
    covariance[np.ix_(local.moving, local.moving)] = block
    return covariance
