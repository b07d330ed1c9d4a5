"""One point of a profile: the minimum of the objective with a quantity held at a value."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Constraint, Ending, Point
from admbpy.core.errors import ModelError
from admbpy.core.problem import Stage
from admbpy.search import search
from admbpy.search.phases import Optimum
from admbpy.search.surface import Surface

_DECREMENT = 1e-11
"""On g' inv(H) g: far below what an interval needs, as the H of a descent is only a guess."""
_ARRIVED = 1e-6
"""On g' inv(H) g with the true H: the slice's objective is then good to six decimals."""
_MOST_MULTIPLIERS = 25
_FIRST_WEIGHT, _LARGEST_WEIGHT = 1e2, 1e7
"""Of the squared miss in standard errors. Beyond the last, the penalty would swamp the objective's own curvature."""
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
    flags: np.ndarray
    """Whether each of the stage's doubts holds."""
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
        if optimum.quadratic is not None:
            # The search may have moved a bound inwards, out of the rounding error beside it.
            optimum = replace(optimum, surface=replace(optimum.quadratic.surface, backend=optimum.backend))
        self.optimum, self.target = optimum, target
        point, self.warm = optimum.point, optimum.warm_start()
        self.log, self.covariance = self.warm.log, self.warm.inverse.copy()
        # From a bound the objective rises by its slope as well as its curvature.
        pressed = np.flatnonzero(self.warm.on_bound & (point.gradient != 0))
        with np.errstate(over="ignore"):
            self.covariance[pressed, pressed] = np.minimum(
                self.covariance[pressed, pressed], point.gradient[pressed] ** -2
            )
        value, gradient = self.quantity(optimum.stage, point.x, point.u)
        if not np.isfinite([value, *gradient]).all():
            raise ModelError(f"`{target.name}` or its gradient is not finite, so it cannot be profiled.")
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

        def run(stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[Slice | None, Point | None]:
            guesses = self._guesses(value, near) if stage is near[0].stage else [(x, u)]
            found = self.solve(stage, value, guesses, near[0], careful or self.careful)
            if found is None or np.isfinite(found.components).all():
                return found, None
            return None, Point(found.x, found.nll, np.zeros(len(x)), found.u)

        try:
            return self.optimum.until_stage_holds(run, near[0].stage, near[0].x, near[0].u)
        except ModelError:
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
        surface = self.optimum.surface_of(stage).holding(held)
        start = _best([surface.at(np.where(held, value, x), u) for x, u in guesses])
        point = start and self.minimise(
            surface, start, _conditioned(self.covariance, held * 1.0, 0.0), careful
        )
        return point and self.record(stage, value, point)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its value on the search scale."""
        return np.where(self.log, x, 1.0)

    def minimise(self, surface: Surface, start: Point, inverse: np.ndarray, careful: bool) -> Point | None:
        optimum = self.optimum
        if not surface.free.any():
            return start
        budget, limited = optimum.budget, optimum.settings.optimizer == "lbfgs"
        if not limited:
            warm = self.warm._replace(inverse=inverse)
            descent = warm.descend(surface, start.x, start.u, (1.0, _DECREMENT), budget)
            if descent.ending == Ending.CONVERGED and not careful:
                return descent.point
            start = descent.point if descent.point.finite else start
        end = search.minimise(surface, start, budget, hessian=careful or not limited, limited=limited)
        arrived = end.quadratic.decrement < _ARRIVED if end.quadratic else end.ending == Ending.CONVERGED
        return end.point if arrived and end.point.finite else None

    def record(
        self, stage: Stage, value: float, point: Point, slope: float = 0.0, extreme: bool = False
    ) -> Slice:
        """Its components are NaN where the model's outputs cannot be trusted."""
        outputs = self.optimum.surface_of(stage).backend.outputs(point.x, point.u)
        components = np.where(outputs.faulty, np.nan, outputs.components)
        return Slice(
            value,
            point.value,
            components,
            outputs.flags[: len(stage.doubts)],
            point.x,
            point.u,
            stage,
            slope,
            extreme,
        )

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

    def quantity(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
        point = self._lagrangian(stage, self._constraint(0.0, 1.0, 0.0, 0.0, 1.0)).at(x, u)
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
        terms = self._constraint(1.0, -near.slope * scale, _FIRST_WEIGHT, value, scale)
        miss = np.inf
        for _ in range(_MOST_MULTIPLIERS):
            surface = self._lagrangian(stage, terms)
            start = _best([surface.at(x, u) for x, u in guesses])
            if start is None:
                return None
            gradient = self.quantity(stage, start.x, start.u)[1] * self.unit(start.x) / scale
            point = self.minimise(
                surface, start, _conditioned(self.covariance, gradient, 1 / terms.weight), careful
            )
            if point is None:
                return None
            reached = self.quantity(stage, point.x, point.u)[0]
            miss, before = (reached - value) / scale, miss
            multiplier = terms.multiplier + terms.weight * miss
            slow = abs(miss) > abs(before) / 10
            if abs(miss) <= _MISS or (terms.weight >= _LARGEST_WEIGHT and abs(miss) > 0.99 * abs(before)):
                plain = self.optimum.surface_of(stage).at(point.x, point.u)
                if abs(miss) <= 10 * _MISS:
                    return self.record(stage, value, plain, -multiplier / scale)
                return self.record(stage, reached, plain, near.slope, extreme=True)
            weight = min(terms.weight * (10 if slow else 1), _LARGEST_WEIGHT)
            terms, guesses = terms._replace(multiplier=multiplier, weight=weight), [(point.x, point.u)]
        return None

    def _constraint(
        self, share: float, multiplier: float, weight: float, value: float, scale: float
    ) -> Constraint:
        return Constraint(self.target.weights, self.target.report, share, multiplier, weight, value, scale)

    def _lagrangian(self, stage: Stage, constraint: Constraint) -> Surface:
        surface = self.optimum.surface_of(stage)
        return replace(surface, backend=surface.backend.constrained(constraint))


def slicer_for(optimum: Optimum, target: Target) -> Slicer:
    single = target.report is None and np.count_nonzero(target.weights) == 1 and target.weights.sum() == 1
    return (Slicer if single else ConstrainedSlicer)(optimum, target)


def _best(points: list[Point]) -> Point | None:
    return min((point for point in points if point.finite), key=lambda point: point.value, default=None)


def _conditioned(covariance: np.ndarray, gradient: np.ndarray, variance: float) -> np.ndarray:
    """The covariance once a quantity with this gradient is known to within `variance`."""
    image = covariance @ gradient
    return covariance - np.outer(image, image) / ((gradient @ image + variance) or np.inf)
