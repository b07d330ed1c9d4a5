"""A back end with the parameters' bounds and which of them are free: what the search moves over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Backend, Course, Descent, Point

_SAMPLE = np.array([0, 0.1, 0.4, 0.75, 0.92, 1])
"""Where a long array is sampled: mostly near its ends, which the data of a time series see least."""


class Curvature(NamedTuple):
    hessian: np.ndarray
    """On the natural scale; zero for parameters that are not free."""
    error: float
    """A bound on its error once scaled to a unit diagonal."""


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
    ) -> Descent:
        """Bounded BFGS from a guess at the inverse Hessian. The later arguments are those of `Course`."""
        course = Course(self.lower, self.upper, self.free, log, first_step, tolerance, ceiling, budget)
        return self.backend.descend(x, u, inverse, course)

    def searched_as_log(self, x: np.ndarray) -> np.ndarray:
        return (self.lower >= 0) & (x > 0)

    def size(self, x: np.ndarray) -> np.ndarray:
        """The order of magnitude of each parameter; 0 where nothing tells."""
        return np.maximum(np.abs(x), np.abs(self.typical))

    def curvature(self, point: Point, spread: np.ndarray | None = None) -> Curvature:
        """The Hessian. Without `spread`, from a descent that ended here, differences may be rough ones."""
        (chosen,) = self.free.nonzero()
        if not len(chosen):
            return Curvature(np.zeros((len(self.free),) * 2), 1e-13)
        hessian, exact = self._rows(point, chosen, spread)
        if len(chosen) < len(self.free):
            hessian, rows = np.zeros((len(self.free),) * 2), hessian
            hessian[chosen] = rows
        if exact:
            return Curvature((hessian + hessian.T) * 0.5, 1e-13)
        # What should be symmetric shows the error, in the rows that matter at all.
        root = np.sqrt(np.abs(hessian.diagonal()))
        root[~(root * self._extent(point.x) > 1e-3)] = np.inf
        skew = np.abs(hessian - hessian.T) / root / root[:, None]
        return Curvature((hessian + hessian.T) * 0.5, max(1e-8, float(skew.max(initial=0.0))))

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
        steps = 1e-5 * size
        if spread is not None:
            natural = spread * np.where(self.searched_as_log(point.x), point.x, 1.0)
            steps = np.where(natural > 0, np.minimum(3e-4 * natural, 1e-3 * size), steps)
        rows, todo = np.zeros((len(chosen), len(size))), np.arange(len(chosen))
        for _ in range(4):
            which = chosen[todo]
            rows[todo] = self._differences(point, which, steps[which], central=spread is not None)
            # The step in conditional standard errors, which must be neither coarse nor lost in rounding.
            step, failed = steps[which], ~np.isfinite(rows[todo]).all(axis=1)
            length = np.maximum(step * np.sqrt(np.abs(rows[todo, which])), 1e-100)
            lost = (length < 1e-7) & (self.typical[which] == 0) & (step < 1e-4)
            if not len(todo := todo[failed | (length > 0.03) | lost]):
                return rows
            better = np.minimum(step * 1e-3 / length, np.maximum(step, 1e-4))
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
        with np.errstate(invalid="ignore"):
            return (gradients[0] - gradients[1]) / (places[0] - places[1])[:, None]
