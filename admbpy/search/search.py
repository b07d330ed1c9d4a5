"""The search for a minimum: BFGS descents, each restarted from the true Hessian until it is satisfied.

The first step of a restart is a Newton step, so the last rounds are the polish.
"""

from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Course, Descent, Ending, Point
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Surface

_MOST_ROUNDS = 30
# (relative to the objective, absolute) on g' inv(H) g. A decrement of 1e-12 is a millionth of a standard error.
DESCENT = (1e-17, 1e-13)
_POLISH = (1e-15, 1e-11)
# Where the Hessian is from differences, the gradient has noise of its own, that of an inner search.
_NOISY_POLISH = (1e-12, 1e-8)
_ROUGH = (1e-6, 1e-5)
# The longest first step, as a share of each parameter's size. It doubles with each step that goes well.
_STRIDE = 0.25
_CAUTIOUS = 0.05
_MOST_LIMITED_RUNS = 20
_LIMITED_SLOPE, _LIMITED_ENOUGH = 1e-6, 1e-3
"""The projected gradient that L-BFGS-B aims for, and the one that counts as converged if rounding stops it first."""


class Minimum(NamedTuple):
    point: Point
    quadratic: Quadratic | None
    """At the point, unless no Hessian was asked for."""
    ending: Ending
    """Of the last descent."""
    evaluations: int


@np.errstate(over="ignore", invalid="ignore")  # A parameter that runs to an extreme is for the verdict.
def minimise(
    surface: Surface,
    start: Point,
    budget: int,
    *,
    rough: bool = False,
    hessian: bool = True,
    limited: bool = False,
    thorough: bool = False,
) -> Minimum:
    """From a finite `start`. A `rough` minimum only starts the next phase; `limited` selects L-BFGS-B.

    A `thorough` search takes Newton steps even where they are negligible, so its gradient is down to rounding.
    """
    if not surface.free.any() or budget <= 0:
        quadratic = (
            Quadratic(surface, start, surface.curvature(start, np.zeros(len(start.x)))) if hessian else None
        )
        return Minimum(start, quadratic, Ending.EXHAUSTED if surface.free.any() else Ending.CONVERGED, 0)
    if limited:
        descent = _limited_descent(surface, start, budget)
    else:
        descent = _first_descent(surface, start, budget, _ROUGH if rough else DESCENT)
    if not hessian and (limited or descent.ending != Ending.STALLED):
        return Minimum(descent.point, None, descent.ending, descent.evaluations)
    best = _polish(surface, descent, budget, thorough)
    if limited or not hessian or best.evaluations >= budget or not _is_lost(best, start):
        return best

    # Bold first steps can land on a plateau or a ridge that a more cautious search never sees.
    left = budget - best.evaluations
    other = _polish(surface, _first_descent(surface, start, left, DESCENT, _CAUTIOUS), left, thorough)
    better = other.point.value < best.point.value - 1e-6 * min(1.0, abs(best.point.value))
    return (other if better else best)._replace(evaluations=best.evaluations + other.evaluations)


def _is_lost(minimum: Minimum, start: Point) -> bool:
    local = minimum.quadratic
    assert local is not None
    ran_away = (local.inert & (minimum.point.x != start.x)).any()
    return bool(ran_away or local.flat.size or local.falling.size or local.decrement > 1e-8)


def _first_descent(
    surface: Surface, start: Point, budget: int, tolerance: tuple[float, float], stride: float = _STRIDE
) -> Descent:
    """Far from the optimum the Hessian's diagonal is a safer guide than the whole of it."""
    log = surface.searched_as_log(start.x)
    diagonal = surface.rough_diagonal(start)
    slope = np.abs(start.gradient * np.where(log, start.x, 1.0))
    first_step = stride * _natural_step(surface, start.x, log, diagonal)
    curvature = np.maximum(diagonal, slope / first_step)
    inverse = np.diag(np.divide(1, curvature, out=first_step**2, where=curvature > 0))
    return surface.descend(start.x, start.u, inverse, log, first_step, *tolerance, budget)


def _limited_descent(surface: Surface, start: Point, budget: int) -> Descent:
    """Runs of L-BFGS-B. It has no notion of units, so each run works on logs and multiples of the present sizes."""
    point, used = start, 0
    for _ in range(_MOST_LIMITED_RUNS):
        log, size = surface.searched_as_log(point.x), surface.size(point.x)
        scale = np.where(log | (size == 0), 1.0, size)
        course = Course(surface.lower, surface.upper, surface.free, log, scale, 0.0, 0.0, budget - used)
        end, slope, count = surface.backend.descend_limited(point.x, point.u, scale, course, _LIMITED_SLOPE)
        used += count
        improved = end.finite and end.value < point.value
        point = end if improved else point
        if slope <= _LIMITED_SLOPE or used >= budget or not improved:
            break
    ending = Ending.EXHAUSTED if used >= budget else Ending.STALLED
    return Descent(
        point, Ending.CONVERGED if slope <= _LIMITED_ENOUGH else ending, used, np.zeros(len(point.x))
    )


def _polish(surface: Surface, descent: Descent, budget: int, thorough: bool) -> Minimum:
    point, used, previous = descent.point, descent.evaluations, np.inf
    local: Quadratic | None = None
    measured = point
    for rounds in range(_MOST_ROUNDS + 1):
        if local is None or not _still_holds(local, point.x - measured.x):
            curvature, measured = surface.curvature(point, descent.spread), point
        local = Quadratic(surface, point, curvature)
        if used >= budget or rounds == _MOST_ROUNDS:
            break
        gain, previous = previous - point.value, point.value
        owed = thorough and rounds == 0 and local.step.any()
        if (_is_settled(local) and not owed) or (rounds > 1 and gain <= 1e-13 * abs(point.value)):
            better = _look_around(local)
            if better is None:
                break
            descent = _first_descent(surface, better, budget - used, DESCENT)
        else:
            descent = _newton_descent(local, budget - used)
        point, used = descent.point, used + descent.evaluations
        if not descent.point.finite:
            return Minimum(local.point, local, descent.ending, used)
    return Minimum(point, local, Ending.EXHAUSTED if used >= budget else descent.ending, used)


def _still_holds(local: Quadratic, move: np.ndarray) -> bool:
    """Whether a well-determined Hessian serves a point that is within 1e-5 standard errors of its own."""
    doubtful = local.flat.size or local.falling.size or local.inert.any() or move[local.on_bound].any()
    return (
        not doubtful
        and np.diagonal(local.inverse).max(initial=0.0) < 1e4
        and move @ local.hessian @ move <= 1e-10
    )


def _is_settled(local: Quadratic) -> bool:
    point = local.point
    if (np.abs(local.step) <= 1e-12 * np.abs(point.x[local.moving])).all() and not local.flat.size:
        return True
    # Off a curved ridge the smallest curvature is of the order of the gradient, so a flat direction shows
    # itself only once the gradient is down to rounding.
    ill_conditioned = local.error < 1e-10 and local.inverse.diagonal().max(initial=0.0) > 1e6
    relative, absolute = _POLISH if local.error < 1e-10 else _NOISY_POLISH
    return local.decrement <= min(relative * abs(point.value), absolute) and not ill_conditioned


def _newton_descent(local: Quadratic, budget: int) -> Descent:
    surface, x, moving = local.surface, local.point.x, local.moving
    log = surface.searched_as_log(x)
    unit = np.where(log, x, 1.0)
    first_step = _natural_step(surface, x, log, np.abs(np.diagonal(local.hessian)) * unit**2)
    scale = local.scale / unit[moving]
    inverse = np.zeros_like(local.hessian)
    inverse[np.ix_(moving, moving)] = (local.inverse + local.flat @ local.flat.T) * np.outer(scale, scale)
    # A tolerance of zero takes the Newton step however small it is.
    tolerance = DESCENT if local.decrement > 1e-9 * min(1.0, abs(local.point.value)) else (0.0, 0.0)
    budget = budget if tolerance[0] else min(budget, 4)
    return surface.descend(x, local.point.u, inverse, log, first_step, *tolerance, budget)


def _look_around(local: Quadratic) -> Point | None:
    """A better point that the gradient does not point to: off a saddle, a plateau or a bound."""
    if not (local.falling.size or local.on_bound.any() or local.inert.any()):
        return None
    surface, point = local.surface, local.point
    moves = [local.along(direction) for direction in local.falling.T[:3]]
    moves = [sign * length * move for move in moves for length in (1, 0.1, 0.01) for sign in (1, -1)]

    def alone(i: int | np.integer, length: float) -> np.ndarray:
        return np.where(np.arange(len(point.x)) == i, length, 0.0)

    # A bound that holds a parameter firmly may still be only a local minimum, but seldom: try a few of those.
    pressed = point.gradient * np.where(local.on_bound, local.inward, 0.0) > 1e-3
    for i in [*np.flatnonzero(local.on_bound & ~pressed), *np.flatnonzero(pressed)[:5]]:
        moves += [alone(i, fraction * local.inward[i]) for fraction in (0.1, 1e-2, 1e-4)]
    for i in np.flatnonzero(local.inert & (point.x != surface.typical))[:20]:
        moves += [alone(i, fraction * (surface.typical[i] - point.x[i])) for fraction in (1, 0.75, 0.5)]
    if moves:
        points = np.clip(point.x + np.array(moves), surface.lower, surface.upper)
        target = point.value - 100 * local.negligible
        for x in points[surface.values(points, point.u) < target]:
            if (trial := surface.at(x, point.u)).finite and trial.value < target:
                return trial

    # On the log scale zero is never reached, so finish the way there if the model allows it.
    x = np.where(local.on_bound, local.nearest_bound, point.x)
    if (x != point.x).any():
        trial = surface.at(x, point.u)
        if trial.finite and trial.value <= point.value + 1e-13 * abs(point.value):
            return trial
    return None


def _natural_step(surface: Surface, x: np.ndarray, log: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A factor of e on the log scale; else a parameter's own size or, started at zero, its standard error."""
    spread = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    step = np.maximum(surface.size(x), np.where(surface.typical == 0, spread, 0.0))
    return np.where(log, 1.0, np.minimum(step, surface.upper - surface.lower))
