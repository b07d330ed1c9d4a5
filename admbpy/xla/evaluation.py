"""The compiled programs that evaluate an objective, descend it, and give rows of its Hessian.

They have few arrays in and out, packed into tables: each array costs more to pass than a small model's gradient.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.backend import Course, Descent, Ending, Point
from admbpy.xla import bfgs
from admbpy.xla.compiled import compiled, compiled_for_few_calls
from admbpy.xla.objective import Objective
from admbpy.xla.program import Program

Array = jax.Array

_POINTS = 16
"""Evaluated in one call."""
_MOST_DIRECTIONS = 128
"""Hessian rows computed at once, which bounds the memory that they take."""
_COURSE_ROWS = 6
"""The arrays of a `Course` that head the table of a descent."""


def evaluate(
    objective: Objective, inputs: Any, points: np.ndarray, u: np.ndarray, share: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `Backend.evaluate`.

    Compiling the model takes longer than a whole fit runs. So with `share`, the points are evaluated by the copy
    of the model that `descend` has compiled, stopped before its first step. That passes an n x n matrix.
    """
    n, parts, mode = points.shape[1], [np.zeros((0, 1 + points.shape[1]))], u
    for first in range(0, len(points), _POINTS):
        some = points[first : first + _POINTS]
        if share:
            everywhere = np.full(n, np.inf), np.ones(n, bool)
            stop = Course(-everywhere[0], *everywhere, np.zeros(n, bool), np.ones(n), 0.0, 0.0, 1)
            rows, mode = _run_descents(objective, inputs, some, u, np.zeros((n, n)), stop)
        else:
            padded = np.zeros((_POINTS, n))
            padded[: len(some)] = some
            rows, mode = _evaluate(objective, inputs, padded, np.array(len(some)), u)
        parts.append(rows[: len(some), : 1 + n])
    rows = np.concatenate(parts)
    return rows[:, 0], rows[:, 1:], mode


def descend(
    objective: Objective, inputs: Any, x: np.ndarray, u: np.ndarray, inverse: np.ndarray, course: Course
) -> Descent:
    """As `Backend.descend`, in one compiled loop."""
    rows, u = _run_descents(objective, inputs, x[None], u, inverse, course)
    value, ending, evaluations = rows[0, [0, -2, -1]].tolist()
    gradient, x, variances = rows[0, 1:-2].reshape(3, -1)
    return Descent(
        Point(x, value, gradient, u), Ending(int(ending)), int(evaluations), np.sqrt(np.abs(variances))
    )


def hessian_rows(
    objective: Objective, inputs: Any, x: np.ndarray, u: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """As `Backend.hessian_rows`."""
    rows, width = np.empty((len(chosen), len(x))), _width(len(x))
    for start in range(0, len(chosen), width):
        batch = chosen[start : start + width]
        directions = np.zeros((width, len(x)))
        directions[np.arange(len(batch)), batch] = 1
        products = _hessian_products(objective, inputs, x, u, directions, np.array(len(batch)))
        rows[start : start + len(batch)] = products[: len(batch)]
    return rows


def prepare(objective: Objective, inputs: Any, x: np.ndarray, u: np.ndarray, hessian: bool) -> None:
    """Start compiling the descent and, if wanted, the Hessian, side by side."""
    n = len(x)
    _descend.prepare(
        objective, inputs, np.empty((_COURSE_ROWS + _POINTS, n)), np.empty(4), np.empty((n, n)), u
    )
    if hessian and n:
        _hessian_products.prepare(objective, inputs, x, u, np.empty((_width(n), n)), np.array(0))


def _width(n: int) -> int:
    """Of the fewest equal batches that hold n directions."""
    return -(-n // -(-n // _MOST_DIRECTIONS)) if n else 1


def _run_descents(
    objective: Objective, inputs: Any, starts: np.ndarray, u: np.ndarray, inverse: np.ndarray, course: Course
) -> tuple[np.ndarray, np.ndarray]:
    table = np.zeros((_COURSE_ROWS + _POINTS, starts.shape[1]))
    table[0], table[1], table[2] = course.lower, course.upper, course.free
    table[3], table[4], table[5] = course.log, course.first_step, course.steepest
    table[_COURSE_ROWS : _COURSE_ROWS + len(starts)] = starts
    limits = np.array([len(starts), course.tolerance, course.ceiling, course.budget], float)
    return _descend(objective, inputs, table, limits, inverse, u)


@compiled
def _evaluate(
    objective: Objective, inputs: Any, points: Array, count: Array, u: Array
) -> tuple[Array, Array]:
    """For each of the first `count` points a row of its value and gradient; and the last mode found."""
    evaluate = objective.bind(inputs)

    def one(i: Array, results: tuple[Array, Any]) -> tuple[Array, Any]:
        value, gradient, memory = evaluate(
            jax.lax.dynamic_index_in_dim(points, i, keepdims=False), results[1]
        )
        return _stored(results, i, jnp.append(value, gradient), memory)

    empty = jnp.zeros((len(points), 1 + points.shape[1]))
    rows, memory = jax.lax.fori_loop(0, count, one, (empty, objective.memory(inputs, u)))
    return rows, objective.effects(memory)


@compiled
def _descend(
    objective: Objective, inputs: Any, table: Array, limits: Array, inverse: Array, u: Array
) -> tuple[Array, Array]:
    """From each start, a row: the value, gradient, x, the inverse's diagonal, the ending and the evaluations."""
    (lower, upper, free, log, first_step, steepest), starts = table[:_COURSE_ROWS], table[_COURSE_ROWS:]
    count, tolerance, ceiling, budget = limits
    settings = bfgs.Settings(
        lower, upper, free > 0, log > 0, first_step, tolerance, ceiling, budget, steepest
    )
    evaluate = objective.bind(inputs)

    def one(i: Array, results: tuple[Array, Any]) -> tuple[Array, Any]:
        x = jax.lax.dynamic_index_in_dim(starts, i, keepdims=False)
        end = bfgs.minimise(evaluate, x, results[1], inverse, settings)
        variances = jnp.sum(jnp.where(jnp.eye(len(x), dtype=bool), end.inverse, 0.0), axis=0)
        counts = jnp.array([end.status, end.evaluations], float)
        row = jnp.concatenate([end.value[None], end.gradient, end.x, variances, counts])
        return _stored(results, i, row, end.memory)

    empty = jnp.zeros((len(starts), 3 + 3 * len(lower)))
    rows, memory = jax.lax.fori_loop(0, count.astype(int), one, (empty, objective.memory(inputs, u)))
    return rows, objective.effects(memory)


def _stored(results: tuple[Array, Any], i: Array, row: Array, memory: Any) -> tuple[Array, Any]:
    """The results with this row, and with the new memory unless the row's value is not finite."""
    memory = jax.tree.map(partial(jnp.where, jnp.isfinite(row[0])), memory, results[1])
    return jax.lax.dynamic_update_index_in_dim(results[0], row, i, 0), memory


@compiled_for_few_calls
def _hessian_products(
    objective: Objective, inputs: Any, x: Array, u: Array, dx: Array, count: Array
) -> Array:
    return objective.hessian_products(inputs, x, u, dx, count)


@compiled
def joint(program: Program, inputs: Any, x: jax.Array, u: jax.Array) -> jax.Array:
    """The joint objective, followed by its gradient in x and in u."""
    value, in_x, in_u = program.bind(inputs).value_and_gradient(x, u)
    return jnp.concatenate([value[None], in_x, in_u])
