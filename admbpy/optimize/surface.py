"""An objective with its inputs and bounds, as the host sees it: two compiled programs behind NumPy calls."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.optimize import bfgs
from admbpy.optimize.objective import Objective
from admbpy.runtime.compiled import compiled

_MOST_DIRECTIONS = 128
"""Hessian columns computed at once, which bounds the memory that they take."""


class Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray
    """Zero for parameters that are not free."""
    u: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Descent(NamedTuple):
    point: Point
    status: int
    evaluations: int
    spread: np.ndarray
    """The quasi-Newton guess at each parameter's standard error, on the search scale."""


class Curvature(NamedTuple):
    hessian: np.ndarray
    """On the natural scale; zero for parameters that are not free."""
    error: float
    """A bound on its error once scaled to a unit diagonal."""


@compiled
def _descend(
    objective: Objective, inputs: Any, table: jax.Array, limits: jax.Array, inverse: jax.Array, u: jax.Array
) -> tuple[jax.Array, jax.Array]:
    # Few arrays in and out: each one costs more in dispatch than a small model's gradient does.
    x, lower, upper, free, log, reach = table
    settings = bfgs.Settings(lower, upper, free > 0, log > 0, reach, *limits)
    end = bfgs.minimise(objective.bind(inputs), x, u, inverse, settings)
    scalars = jnp.array([end.value, end.status, end.evaluations], float)
    return jnp.concatenate([scalars, end.x, end.gradient, jnp.diagonal(end.inverse)]), end.memory


@compiled
def _hessian_products(
    objective: Objective, inputs: Any, x: jax.Array, u: jax.Array, dx: jax.Array
) -> jax.Array:
    return objective.hessian_products(inputs, x, u, dx)


@dataclass(frozen=True, eq=False)
class Surface:
    objective: Objective
    inputs: Any
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    typical: np.ndarray
    """The declared start of each parameter, which says something of its units."""

    def holding(self, held: np.ndarray) -> "Surface":
        return replace(self, free=self.free & ~held)

    def prepare(self, u: np.ndarray) -> None:
        """Start compiling both programs side by side."""
        n = len(self.free)
        _descend.prepare(self.objective, self.inputs, np.empty((6, n)), np.empty(3), np.empty((n, n)), u)
        if self.objective.exact and n:
            _hessian_products.prepare(
                self.objective, self.inputs, self.typical, u, np.empty((self._width, n))
            )

    def at(self, x: np.ndarray, u: np.ndarray) -> Point:
        n = len(x)
        return self.descend(x, u, np.zeros((n, n)), np.zeros(n, bool), np.ones(n), 0.0, 0.0, 1).point

    def descend(
        self,
        x: np.ndarray,
        u: np.ndarray,
        inverse: np.ndarray,
        log: np.ndarray,
        reach: np.ndarray,
        tolerance: float,
        ceiling: float,
        budget: int,
    ) -> Descent:
        """Run BFGS in one compiled loop. The arguments are those of `bfgs.Settings`."""
        table = np.array([x, self.lower, self.upper, self.free, log, reach], float)
        limits = np.array([tolerance, ceiling, budget], float)
        packed, u = _descend(self.objective, self.inputs, table, limits, inverse, u)
        x, gradient, variances = packed[3:].reshape(3, -1)
        spread = np.sqrt(np.abs(variances))
        return Descent(Point(x, float(packed[0]), gradient, u), int(packed[1]), int(packed[2]), spread)

    def searched_as_log(self, x: np.ndarray) -> np.ndarray:
        return (self.lower >= 0) & (x > 0)

    def size(self, x: np.ndarray) -> np.ndarray:
        """The order of magnitude of each parameter; 0 where nothing tells."""
        return np.maximum(np.abs(x), np.abs(self.typical))

    def curvature(self, point: Point, spread: np.ndarray | None = None) -> Curvature:
        """The Hessian. Without `spread`, from a descent that ended here, differences may be rough ones."""
        if self.objective.exact:
            hessian = self._exact_hessian(point)
            # A held parameter with an infinite derivative, such as a zero under a root, spoils every column.
            if np.isfinite(hessian).all():
                return Curvature(hessian, 1e-13)
        return self._differenced_hessian(point, spread)

    @property
    def _width(self) -> int:
        n = len(self.free)
        return -(-n // -(-n // _MOST_DIRECTIONS))

    def _exact_hessian(self, point: Point) -> np.ndarray:
        n, columns = len(self.free), np.flatnonzero(self.free)
        hessian = np.zeros((n, n))
        for start in range(0, len(columns), self._width if n else 1):
            chosen = columns[start : start + self._width]
            directions = np.zeros((self._width, n))
            directions[np.arange(len(chosen)), chosen] = 1
            products = _hessian_products(self.objective, self.inputs, point.x, point.u, directions)
            hessian[chosen] = products[: len(chosen)]
        hessian[:, ~self.free] = 0
        return (hessian + hessian.T) / 2

    def _differenced_hessian(self, point: Point, spread: np.ndarray | None) -> Curvature:
        size = np.where(self.searched_as_log(point.x), point.x, self.size(point.x))
        size = np.minimum(np.where(size > 0, size, 1.0), self.upper - self.lower)
        steps = 1e-5 * size
        if spread is not None:
            natural = spread * np.where(self.searched_as_log(point.x), point.x, 1.0)
            steps = np.where(natural > 0, np.minimum(3e-4 * natural, 1e-3 * size), steps)
        hessian = np.zeros((len(size), len(size)))
        for i in np.flatnonzero(self.free):
            step = steps[i]
            for _ in range(4):
                hessian[i] = self._difference(point, i, step, central=spread is not None)
                # The step in conditional standard errors, which must be neither coarse nor lost in rounding.
                length = step * np.sqrt(np.abs(hessian[i, i]))
                if not np.isfinite(hessian[i]).all():
                    step /= 100
                elif length > 0.03 or (length < 1e-7 and self.typical[i] == 0 and step < 1e-4):
                    step = min(step * 1e-3 / length, max(step, 1e-4)) if length else 1e-4
                else:
                    break
        hessian = np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
        # What should be symmetric shows the error, in the rows that matter at all.
        root = np.sqrt(np.abs(np.diagonal(hessian)))
        matter = np.flatnonzero(root * size > 1e-3)
        skew = np.abs(hessian - hessian.T)[np.ix_(matter, matter)] / np.outer(root[matter], root[matter])
        return Curvature((hessian + hessian.T) / 2, max(1e-8, float(skew.max(initial=0.0))))

    def _difference(self, point: Point, i: int, step: float, central: bool) -> np.ndarray:
        ends = []
        for sign in (1, -1):
            x = point.x.copy()
            x[i] += sign * step
            if self.lower[i] <= x[i] <= self.upper[i] and (central or not ends):
                end = self.at(x, point.u)
                ends += [end] if end.finite else []
        if not ends:
            return np.full(len(point.x), np.nan)
        first, second = [*ends, point][:2]
        with np.errstate(invalid="ignore", divide="ignore"):
            return (first.gradient - second.gradient) / (first.x[i] - second.x[i])
