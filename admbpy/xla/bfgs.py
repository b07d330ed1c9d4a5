"""Bounded BFGS as one pure step, which evaluates the objective exactly once.

With the line search folded into the step, a compiled loop holds a single copy of the model. Positive
parameters are searched on the log scale. Nothing here depends on the units of the parameters, given an
inverse Hessian and a `first_step` that scale with them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from admbpy.core import line_search
from admbpy.core.backend import Ending

Array = jax.Array
Evaluate = Callable[[Array, Any], tuple[Array, Array, Any]]
"""(x, memory) -> (value, gradient, memory). Memory, such as a warm start, is kept from accepted points only."""

RUNNING, CONVERGED, STALLED, EXHAUSTED, NOT_FINITE = map(int, Ending)


class Settings(NamedTuple):
    """`core.backend.Course` as traced arrays, so that changing any of them compiles nothing."""

    lower: Array
    upper: Array
    free: Array
    log: Array
    first_step: Array
    tolerance: Array
    ceiling: Array
    budget: Array
    steepest: Array | float = jnp.inf


class State(NamedTuple):
    """`z`, `slope`, `direction` and `inverse` are on the search scale; `x` and `gradient` on the natural one."""

    x: Array
    value: Array
    gradient: Array
    memory: Any
    z: Array
    slope: Array
    inverse: Array
    direction: Array
    step: Array
    radius: Array
    evaluations: Array
    rejections: Array
    idle: Array
    status: Array


def minimise(evaluate: Evaluate, x: Array, memory: Any, inverse: Array, settings: Settings) -> State:
    """Minimise from `x`, given a guess at the inverse Hessian on the search scale."""
    box = _to_search(settings.lower, settings.log), _to_search(settings.upper, settings.log)
    zeros, none = jnp.zeros_like(x), jnp.zeros((), int)
    z = _to_search(x, settings.log)
    one = jnp.ones(())
    first = State(x, one * jnp.inf, zeros, memory, z, zeros, inverse, zeros, one, one, none, none, none, none)
    return jax.lax.while_loop(
        lambda s: s.status == RUNNING, lambda s: advance(evaluate, s, settings, box), first
    )


def advance(evaluate: Evaluate, old: State, settings: Settings, box: tuple[Array, Array]) -> State:
    """Try one point. Accept it and choose a new direction, or reject it and shorten the step."""
    z = jnp.clip(old.z + old.step * old.direction, *box)
    x = jnp.where(z == old.z, old.x, _to_natural(z, settings, box))
    value, gradient, memory = evaluate(x, old.memory)
    gradient = jnp.where(settings.free, gradient, 0.0)
    slope = jnp.where(settings.log, gradient * x, gradient)

    first = old.evaluations == 0
    moved = z - old.z
    promised, after = _dot(old.slope, moved), _dot(slope, moved)
    finite = jnp.isfinite(value) & jnp.isfinite(after)
    noise = line_search.ROUNDING * jnp.abs(old.value)
    # Near the optimum differences in the value drown in rounding, but the slope still tells (Hager & Zhang 2005).
    level = (value <= old.value + line_search.WORST_ROUNDING * jnp.abs(old.value)) & (
        jnp.abs(after) <= -0.9 * promised
    )
    accept = finite & (
        first | ((promised < 0) & ((value <= old.value + line_search.SUFFICIENT_DECREASE * promised) | level))
    )

    inside = settings.free & ~(((z <= box[0]) & (slope > 0)) | ((z >= box[1]) & (slope < 0)))
    inverse, direction = _update(old, moved, slope, inside, accept & ~first)
    decrement = -_dot(direction, slope)
    cut_short = old.step < 1
    radius = jnp.where(
        old.rejections > 0, jnp.maximum(old.radius / 2, 1), old.radius * jnp.where(cut_short, 2, 1)
    )
    longest = jnp.max(jnp.abs(direction) / settings.first_step, initial=0.0)
    step = jnp.minimum(1.0, radius / longest)

    # The minimum of the parabola through what is known, within safe limits.
    shrink = -promised / (2 * (value - old.value - promised))
    shrink = jnp.where(finite & (promised < 0), jnp.clip(shrink, 0.1, 0.5), 0.2)

    evaluations = old.evaluations + 1
    rejections = jnp.where(accept, 0, old.rejections + 1)
    idle = jnp.where(accept, jnp.where(first | (value < old.value - noise), 0, old.idle + 1), old.idle)
    converged = accept & (decrement <= jnp.minimum(settings.tolerance * jnp.abs(value), settings.ceiling))
    patience = jnp.where(
        finite & (-promised < noise), line_search.MOST_REJECTIONS_IN_NOISE, line_search.MOST_REJECTIONS
    )
    stalled = (rejections > patience) | (idle > line_search.MOST_IDLE_STEPS) | (~first & jnp.all(moved == 0))
    stalled |= accept & jnp.any(
        inside & (jnp.abs(slope) > jnp.maximum(settings.steepest, jnp.abs(old.slope))) & ~first
    )
    status = jnp.where(evaluations >= settings.budget, EXHAUSTED, RUNNING)
    status = jnp.where(stalled | (accept & ~(decrement >= 0)), STALLED, status)
    status = jnp.where(converged & (decrement >= 0), CONVERGED, status)
    status = jnp.where(first & ~finite, NOT_FINITE, status)

    def keep(new: Any, previous: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(accept | first, a, b), new, previous)

    x, value, gradient, memory, z, slope = keep((x, value, gradient, memory, z, slope), old[:6])
    direction, step, radius = keep((direction, step, radius), (old.direction, old.step * shrink, old.radius))
    counts = evaluations, rejections, idle, status
    return State(x, value, gradient, memory, z, slope, inverse, direction, step, radius, *counts)


def _update(old: State, moved: Array, slope: Array, inside: Array, learn: Array) -> tuple[Array, Array]:
    """The inverse Hessian after this step, and the direction that it gives among the parameters `inside`."""
    change = jnp.where(learn & (moved != 0), slope - old.slope, 0.0)
    # Powell's damping keeps the matrix positive definite where the curvature is not. B s is -step * slope.
    pushed = jnp.where(moved != 0, -old.step * old.slope, 0.0)
    expected, found = _dot(moved, pushed), _dot(moved, change)
    share = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    change = jnp.where(learn, share * change + (1 - share) * pushed, 0.0)
    curvature = _dot(moved, change)
    rho = jnp.where(learn & (curvature > 0), 1 / curvature, 0.0)

    image = change @ old.inverse
    ratio = rho * _dot(change, image)
    # BFGS is slow to mend steps that are too short. The rank-one update is not, and here it stays definite.
    short = ratio < 0.9
    along = jnp.where(short, moved - image, moved)
    other = jnp.where(short, 0.5 * rho / (1 - ratio) * along, 0.5 * rho * (1 + ratio) * moved - rho * image)
    inverse = old.inverse + along[:, None] * other + other[:, None] * along
    pull = jnp.where(inside, slope, 0.0)
    return inverse, jnp.where(inside, -(pull @ inverse), 0.0)


def _dot(a: Array, b: Array) -> Array:
    # A reduction fuses with its neighbours, where `@` would be a call of its own.
    return jnp.sum(a * b)


def _to_search(x: Array, log: Array) -> Array:
    return jnp.where(log, jnp.log(x), x)


def _to_natural(z: Array, settings: Settings, box: tuple[Array, Array]) -> Array:
    """Exactly on a bound when `z` is, whatever the rounding of exp(log(bound))."""
    x = jnp.clip(jnp.where(settings.log, jnp.exp(z), z), settings.lower, settings.upper)
    return jnp.where(z <= box[0], settings.lower, jnp.where(z >= box[1], settings.upper, x))
