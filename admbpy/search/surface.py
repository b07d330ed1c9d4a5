"""A back end with the parameters' bounds and which of them are free: what the search moves over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Backend, Course, Descent, Point

_SAMPLE = np.array([0, 0.1, 0.4, 0.75, 0.92, 1])
"""Where a long array is sampled: mostly near its ends, which the data of a time series see least."""
_EXACT_ERROR, _LEAST_DIFFERENCE_ERROR = 1e-13, 1e-8
"""Of a Hessian scaled to a unit diagonal: some hundreds of roundings if it is exact, and otherwise half the digits."""
_LEAST_EFFECT = 1e-3
"""A parameter whose whole size is less than this many standard errors has a Hessian row of mere noise."""
_BLIND_STEP, _LONGEST_STEP = 1e-5, 1e-3
"""For differences, as shares of a parameter's size: about the cube root of rounding, and the most that is taken."""
_KNOWN_STEP = 3e-4
"""The step in standard errors, where a descent has estimated them."""
_FINEST, _AIM, _COARSEST = 1e-7, 1e-3, 0.03
"""In conditional standard errors. A step outside these ends is lost in rounding or sees the curvature change."""
_ZERO_STEP = 1e-4
"""The longest step for a parameter that started at zero, and so gives no hint of its units."""
_MOST_STEP_TRIALS = 4


class Curvature(NamedTuple):
    hessian: np.ndarray
    """On the natural scale; zero for parameters that are not free."""
    skew: np.ndarray | None = None
    """For one from differences, how unsymmetric each entry was, once scaled to a unit diagonal. None if exact."""

    def error(self, among: np.ndarray) -> float:
        """A bound on the scaled error among these parameters. One on a singular bound must not spoil the rest."""
        if self.skew is None:
            return _EXACT_ERROR
        return float(self.skew[np.ix_(among, among)].max(initial=_LEAST_DIFFERENCE_ERROR))


@dataclass(frozen=True, eq=False)
class Surface:
    backend: Backend
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    typical: np.ndarray
    """The declared start of each parameter, which says something of its units."""
    arrays: Sequence[slice] = ()
    """The places of parameters that are elements of one array."""

    def holding(self, held: np.ndarray) -> "Surface":
        return replace(self, free=self.free & ~held)

    def at(self, x: np.ndarray, u: np.ndarray) -> Point:
        """The point at `x`, from the guess `u`. Its gradient is zero for parameters that are not free."""
        values, gradients, u = self.backend.evaluate(x[None], u)
        return Point(x, float(values[0]), np.where(self.free, gradients[0], 0.0), u)

    def values(self, points: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The objective at each row of `points`."""
        return self.backend.evaluate(points, u)[0] if len(points) else np.zeros(0)

    def descend(
        self,
        x: np.ndarray,
        u: np.ndarray,
        inverse: np.ndarray,
        log: np.ndarray,
        first_step: np.ndarray,
        tolerance: float,
        ceiling: float,
        budget: int,
        steepest: float = np.inf,
    ) -> Descent:
        """Bounded BFGS from a guess at the inverse Hessian. The later arguments are those of `Course`."""
        course = Course(
            self.lower, self.upper, self.free, log, first_step, tolerance, ceiling, budget, steepest
        )
        return self.backend.descend(x, u, inverse, course)

    def searched_as_log(self, x: np.ndarray) -> np.ndarray:
        return (self.lower >= 0) & (x > 0)

    def size(self, x: np.ndarray) -> np.ndarray:
        """The order of magnitude of each parameter; 0 where nothing tells."""
        return np.maximum(np.abs(x), np.abs(self.typical))

    def nearest_bound(self, x: np.ndarray) -> np.ndarray:
        return np.where(x - self.lower <= self.upper - x, self.lower, self.upper)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """For parameters with a bound, a typical move away from the nearest."""
        bound, size = self.nearest_bound(x), self.size(x)
        length = np.abs(self.typical - bound)
        length = np.where(length > 0, length, np.where(size > 0, size, 1.0))
        length = np.minimum(length, (self.upper - self.lower) / 2)
        return np.where(bound == self.lower, length, -length)

    def curvature(self, point: Point, spread: np.ndarray | None = None) -> Curvature:
        """The Hessian. Without `spread`, from a descent that ended here, differences may be rough ones."""
        (chosen,) = self.free.nonzero()
        if not len(chosen):
            return Curvature(np.zeros((len(self.free),) * 2))
        hessian, exact = self._rows(point, chosen, spread)
        if len(chosen) < len(self.free):
            hessian, rows = np.zeros((len(self.free),) * 2), hessian
            hessian[chosen] = rows
        if exact:
            return Curvature((hessian + hessian.T) * 0.5)
        # What should be symmetric shows the error, in the rows that matter at all.
        root = np.sqrt(np.abs(hessian.diagonal()))
        root[~(root * self._extent(point.x) > _LEAST_EFFECT)] = np.inf
        skew = np.abs(hessian - hessian.T) / root / root[:, None]
        return Curvature((hessian + hessian.T) * 0.5, skew)

    def rough_diagonal(self, point: Point) -> np.ndarray:
        """A cheap guess at the size of the Hessian's diagonal on the search scale: long arrays are sampled."""
        wanted, sampled = self.free.copy(), []
        for span in self.arrays:
            if span.stop - span.start > 2 * len(_SAMPLE):
                members = span.start + self.free[span].nonzero()[0]
                if len(members) > 2 * len(_SAMPLE):
                    sample = members[(_SAMPLE * (len(members) - 1)).astype(int)]
                    wanted[members], wanted[sample] = False, True
                    sampled.append((members, sample))
        (chosen,), diagonal = wanted.nonzero(), np.zeros(len(wanted))
        diagonal[chosen] = np.abs(self._rows(point, chosen, None)[0][np.arange(len(chosen)), chosen])
        diagonal *= np.where(self.searched_as_log(point.x), point.x, 1.0) ** 2
        for members, sample in sampled:
            if len(known := sample[diagonal[sample] > 0]):
                diagonal[members] = np.exp(np.interp(members, known, np.log(diagonal[known])))
        return diagonal

    def _extent(self, x: np.ndarray) -> np.ndarray:
        size = np.where(self.searched_as_log(x), x, self.size(x))
        return np.minimum(np.where(size > 0, size, 1.0), self.upper - self.lower)

    def _rows(self, point: Point, chosen: np.ndarray, spread: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """The chosen rows of the Hessian, and whether they are exact."""
        if self.backend.exact_hessian and len(chosen):
            rows = np.where(self.free, self.backend.hessian_rows(point.x, point.u, chosen), 0.0)
            # A held parameter with an infinite derivative, such as a zero under a root, spoils every row.
            if np.isfinite(rows).all():
                return rows, True
        return self._differenced_rows(point, chosen, spread), False

    def _differenced_rows(self, point: Point, chosen: np.ndarray, spread: np.ndarray | None) -> np.ndarray:
        size = self._extent(point.x)
        steps = _BLIND_STEP * size
        if spread is not None:
            natural = spread * np.where(self.searched_as_log(point.x), point.x, 1.0)
            steps = np.where(natural > 0, np.minimum(_KNOWN_STEP * natural, _LONGEST_STEP * size), steps)
        rows, todo = np.zeros((len(chosen), len(size))), np.arange(len(chosen))
        for _ in range(_MOST_STEP_TRIALS):
            which = chosen[todo]
            rows[todo] = self._differences(point, which, steps[which], central=spread is not None)
            # The step in conditional standard errors, which must be neither coarse nor lost in rounding.
            step, failed = steps[which], ~np.isfinite(rows[todo]).all(axis=1)
            length = np.maximum(step * np.sqrt(np.abs(rows[todo, which])), 1e-100)
            lost = (length < _FINEST) & (self.typical[which] == 0) & (step < _ZERO_STEP)
            if not len(todo := todo[failed | (length > _COARSEST) | lost]):
                return rows
            better = np.minimum(step * _AIM / length, np.maximum(step, _ZERO_STEP))
            steps[which] = np.where(failed, step / 100, better)
        return np.where(np.isfinite(rows), rows, 0.0)

    def _differences(self, point: Point, which: np.ndarray, steps: np.ndarray, central: bool) -> np.ndarray:
        """One-sided where the other side is out of bounds or not finite."""
        own = point.x[which]
        places = np.array([own + steps, own - steps])
        usable = (places >= self.lower[which]) & (places <= self.upper[which])
        usable[1] &= central | ~usable[0]
        moved = which[usable.nonzero()[1], None] == np.arange(len(point.x))
        points = np.where(moved, places[usable, None], point.x)
        gradients = np.full((2, len(which), len(point.x)), np.nan)
        if len(points):
            values, found, _ = self.backend.evaluate(points, point.u)
            gradients[usable] = np.where(
                np.isfinite(values)[:, None], np.where(self.free, found, 0.0), np.nan
            )
        usable = np.isfinite(gradients).all(axis=2)
        gradients[~usable], places = point.gradient, np.where(usable, places, own)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (gradients[0] - gradients[1]) / (places[0] - places[1])[:, None]
