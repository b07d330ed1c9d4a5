"""jaxopt's L-BFGS-B, which stores no n x n matrix, for models with thousands of parameters."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.backend import Course, Point
from admbpy.xla.compiled import compiled
from admbpy.xla.objective import Objective

_MOST_ITERATIONS = 1000
"""Of one run. The search then rescales the parameters where they have got to, and runs again."""


def descend(
    objective: Objective,
    inputs: Any,
    x: np.ndarray,
    u: np.ndarray,
    scale: np.ndarray,
    course: Course,
    slope: float,
) -> tuple[Point, float, int]:
    """As `Backend.descend_limited`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = (
            np.where(course.log, np.log(bound / x), (bound - x) / scale)
            for bound in (course.lower, course.upper)
        )
    table = np.array([x, lower, upper, course.free, course.log, scale])
    x, value, gradient, u, error, count = _run(objective, inputs, table, u, np.array([course.budget, slope]))
    return Point(np.clip(x, course.lower, course.upper), float(value), gradient, u), float(error), int(count)


@compiled
def _run(
    objective: Objective, inputs: Any, table: jax.Array, u: jax.Array, limits: jax.Array
) -> tuple[Any, ...]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It announces on import that it is no longer maintained.
        import jaxopt

    (origin, lower, upper, free, log, scale), (budget, tolerance) = table, limits
    evaluate = objective.bind(inputs)

    def natural(z: jax.Array) -> jax.Array:
        return jnp.where(log > 0, origin * jnp.exp(z), origin + scale * z)

    def value_and_slope(z: jax.Array) -> tuple[tuple[jax.Array, Any], jax.Array]:
        x = natural(z)
        value, gradient, mode = evaluate(x, u)
        gradient = jnp.where(free > 0, gradient, 0.0)
        slope = gradient * jnp.where(log > 0, x, scale)
        finite = jnp.isfinite(value) & jnp.isfinite(slope).all()
        return (jnp.where(finite, value, jnp.inf), (gradient, mode)), jnp.where(finite, slope, 0.0)

    solver = jaxopt.LBFGSB(value_and_slope, value_and_grad=True, has_aux=True, history_size=10)
    bounds = (lower, upper)

    def unfinished(step: Any) -> jax.Array:
        state = step.state
        within = (state.num_fun_eval < budget) & (state.iter_num < _MOST_ITERATIONS)
        return within & (state.error > tolerance) & ~state.failed_linesearch

    z = jnp.zeros_like(origin)
    first = jaxopt.OptStep(z, solver.init_state(z, bounds))
    z, state = jax.lax.while_loop(unfinished, lambda step: solver.update(*step, bounds), first)
    return natural(z), state.value, *state.aux, state.error, state.num_fun_eval
