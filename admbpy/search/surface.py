"""An objective with its inputs and bounds, as the host sees it: two compiled programs behind NumPy calls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.xla import bfgs
from admbpy.xla.compiled import compiled, compiled_for_few_calls
from admbpy.xla.objective import Objective

_MOST_DIRECTIONS = 128
"""Hessian columns computed at once, which bounds the memory that they take."""
_STARTS = 16
_SAMPLE = np.array([0, 0.1, 0.4, 0.75, 0.92, 1])
"""Where a long array is sampled: mostly near its ends, which the data of a time series see least."""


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
    """A descent from each of several starts, so that differences too need only this one copy of the model.

    There are few arrays in and out: each costs more in dispatch than a small model's gradient does.
    """
    (lower, upper, free, log, reach), starts = table[:5], table[5:]
    settings = bfgs.Settings(lower, upper, free > 0, log > 0, reach, *limits[1:])
    evaluate = objective.bind(inputs)

    def one(i: jax.Array, results: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        x = jax.lax.dynamic_index_in_dim(starts, i, keepdims=False)
        end = bfgs.minimise(evaluate, x, results[1], inverse, settings)
        scalars = jnp.array([end.value, end.status, end.evaluations], float)
        variances = jnp.sum(jnp.where(jnp.eye(len(x), dtype=bool), end.inverse, 0.0), axis=0)
        row = jnp.concatenate([scalars, end.x, end.gradient, variances])
        memory = jax.tree.map(partial(jnp.where, jnp.isfinite(end.value)), end.memory, results[1])
        return jax.lax.dynamic_update_index_in_dim(results[0], row, i, 0), memory

    empty = jnp.zeros((len(starts), 3 + 3 * len(lower)))
    rows, memory = jax.lax.fori_loop(0, limits[0].astype(int), one, (empty, objective.memory(inputs, u)))
    return rows, objective.effects(memory)


@compiled_for_few_calls
def _hessian_products(
    objective: Objective, inputs: Any, x: jax.Array, u: jax.Array, *rows: jax.Array
) -> jax.Array:
    return objective.hessian_products(inputs, x, u, *rows)


@dataclass(frozen=True, eq=False)
class Surface:
    objective: Objective
    inputs: Any
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray
    typical: np.ndarray
    """The declared start of each parameter, which says something of its units."""
    arrays: Sequence[slice] = ()
    """The places of parameters that are elements of one array."""

    def holding(self, held: np.ndarray) -> "Surface":
        return replace(self, free=self.free & ~held)

    def prepare(self, u: np.ndarray) -> None:
        """Start compiling both programs side by side."""
        n, objective = len(self.free), self.objective
        _descend.prepare(objective, self.inputs, np.empty((5 + _STARTS, n)), np.empty(4), np.empty((n, n)), u)
        if objective.exact and n:
            _hessian_products.prepare(
                objective, self.inputs, self.typical, u, np.empty((self._width, n)), np.array(0)
            )

    def at(self, x: np.ndarray, u: np.ndarray) -> Point:
        (row,), u = self._evaluate(x[None], u)
        return _unpack(row, u).point

    def values(self, points: np.ndarray, u: np.ndarray) -> np.ndarray:
        """At each row of `points`, in few calls."""
        return self._evaluate_all(points, u)[:, 0]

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
        (row,), u = self._run(x[None], u, inverse, log, reach, tolerance, ceiling, budget)
        return _unpack(row, u)

    def searched_as_log(self, x: np.ndarray) -> np.ndarray:
        return (self.lower >= 0) & (x > 0)

    def size(self, x: np.ndarray) -> np.ndarray:
        """The order of magnitude of each parameter; 0 where nothing tells."""
        return np.maximum(np.abs(x), np.abs(self.typical))

    def curvature(self, point: Point, spread: np.ndarray | None = None) -> Curvature:
        """The Hessian. Without `spread`, from a descent that ended here, differences may be rough ones."""
        (chosen,) = self.free.nonzero()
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

    def stiffness(self, point: Point) -> np.ndarray:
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

    def _run(
        self, starts: np.ndarray, u: np.ndarray, inverse: np.ndarray, log: Any, reach: Any, *limits: float
    ) -> tuple[np.ndarray, np.ndarray]:
        table = np.zeros((5 + _STARTS, len(self.free)))
        table[0], table[1], table[2], table[3], table[4] = self.lower, self.upper, self.free, log, reach
        table[5 : 5 + len(starts)] = starts
        rows, u = _descend(
            self.objective, self.inputs, table, np.array([len(starts), *limits], float), inverse, u
        )
        return rows[: len(starts)], u

    def _evaluate(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._run(points, u, np.zeros((len(self.free),) * 2), False, 1.0, 0, 0, 1)

    def _evaluate_all(self, points: np.ndarray, u: np.ndarray) -> np.ndarray:
        parts = [self._evaluate(points[i : i + _STARTS], u)[0] for i in range(0, len(points), _STARTS)]
        return np.concatenate(parts) if parts else np.zeros((0, 3 + 3 * len(self.free)))

    @property
    def _width(self) -> int:
        n = len(self.free)
        return -(-n // -(-n // _MOST_DIRECTIONS)) if n else 1

    def _extent(self, x: np.ndarray) -> np.ndarray:
        size = np.where(self.searched_as_log(x), x, self.size(x))
        return np.minimum(np.where(size > 0, size, 1.0), self.upper - self.lower)

    def _rows(self, point: Point, chosen: np.ndarray, spread: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """The chosen rows of the Hessian, and whether they are exact."""
        if self.objective.exact:
            rows = self._exact_rows(point, chosen)
            rows[:, ~self.free] = 0.0
            # A held parameter with an infinite derivative, such as a zero under a root, spoils every row.
            if np.isfinite(rows).all():
                return rows, True
        return self._differenced_rows(point, chosen, spread), False

    def _exact_rows(self, point: Point, chosen: np.ndarray) -> np.ndarray:
        rows = np.empty((len(chosen), len(self.free)))
        for start in range(0, len(chosen), self._width):
            batch = chosen[start : start + self._width]
            directions = np.zeros((self._width, len(self.free)))
            directions[np.arange(len(batch)), batch] = 1
            arguments = (point.x, point.u, directions, np.array(len(batch)))
            rows[start : start + len(batch)] = _hessian_products(self.objective, self.inputs, *arguments)[
                : len(batch)
            ]
        return rows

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
        n, gradients = len(point.x), np.full((2, len(which), len(point.x)), np.nan)
        rows = self._evaluate_all(points, point.u)
        gradients[usable] = np.where(np.isfinite(rows[:, :1]), rows[:, 3 + n : 3 + 2 * n], np.nan)
        usable = np.isfinite(gradients).all(axis=2)
        gradients[~usable], places = point.gradient, np.where(usable, places, own)
        with np.errstate(invalid="ignore"):
            return (gradients[0] - gradients[1]) / (places[0] - places[1])[:, None]


def _unpack(row: np.ndarray, u: np.ndarray) -> Descent:
    x, gradient, variances = row[3:].reshape(3, -1)
    return Descent(Point(x, float(row[0]), gradient, u), int(row[1]), int(row[2]), np.sqrt(np.abs(variances)))
