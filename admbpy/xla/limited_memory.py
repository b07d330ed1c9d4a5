"""jaxopt's L-BFGS-B, which stores no n x n matrix, for models with thousands of parameters."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.search.surface import Descent, Point, Surface
from admbpy.xla import bfgs
from admbpy.xla.compiled import compiled
from admbpy.xla.objective import Objective

_GRADIENT_TOLERANCE = 1e-6
_MOST_ITERATIONS = 1000
_MOST_RESTARTS = 20


def descend(surface: Surface, start: Point, budget: int) -> Descent:
    """L-BFGS-B has no notion of units, so it works on logs and multiples of each parameter's size."""
    point, used = start, 0
    for _ in range(_MOST_RESTARTS):
        log = surface.searched_as_log(point.x)
        size = surface.size(point.x)
        scale = np.where(log | (size == 0), 1.0, size)
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = (
                np.where(log, np.log(bound / point.x), (bound - point.x) / scale)
                for bound in (surface.lower, surface.upper)
            )
        table = np.array([point.x, lower, upper, surface.free, log, scale])
        x, value, gradient, u, error, count = _run(
            surface.objective, surface.inputs, table, point.u, budget - used
        )
        end = Point(np.clip(x, surface.lower, surface.upper), float(value), gradient, u)
        used += int(count)
        improved = end.finite and end.value < point.value
        point = end if improved else point
        if error <= _GRADIENT_TOLERANCE or used >= budget or not improved:
            break
    status = bfgs.EXHAUSTED if used >= budget else bfgs.STALLED
    return Descent(
        point, bfgs.CONVERGED if error <= 1e3 * _GRADIENT_TOLERANCE else status, used, np.zeros(len(x))
    )


@compiled
def _run(
    objective: Objective, inputs: Any, table: jax.Array, u: jax.Array, budget: jax.Array
) -> tuple[Any, ...]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It announces on import that it is no longer maintained.
        import jaxopt

    origin, lower, upper, free, log, scale = table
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
        return within & (state.error > _GRADIENT_TOLERANCE) & ~state.failed_linesearch

    z = jnp.zeros_like(origin)
    first = jaxopt.OptStep(z, solver.init_state(z, bounds))
    z, state = jax.lax.while_loop(unfinished, lambda step: solver.update(*step, bounds), first)
    return natural(z), state.value, *state.aux, state.error, state.num_fun_eval
