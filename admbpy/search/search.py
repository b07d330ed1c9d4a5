"""The search for a minimum: compiled BFGS descents, each restarted from the true Hessian until it is satisfied.

The first step of a restart is a Newton step, so the last rounds are the polish.
"""

from typing import NamedTuple

import numpy as np

from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Descent, Point, Surface
from admbpy.xla import bfgs

_MOST_ROUNDS = 30
# (relative to the objective, absolute) on g' inv(H) g. A decrement of 1e-12 is a millionth of a standard error.
_DESCENT = (1e-17, 1e-13)
_POLISH = (1e-15, 1e-11)
# Where the Hessian is from differences, the gradient has noise of its own, that of an inner search.
_NOISY_POLISH = (1e-12, 1e-8)
_ROUGH = (1e-6, 1e-5)
# The longest first step, as a share of each parameter's size. It doubles with each step that goes well.
_STRIDE = 0.25
_CAUTIOUS = 0.05


class Minimum(NamedTuple):
    point: Point
    quadratic: Quadratic | None
    """At the point, unless no Hessian was asked for."""
    status: int
    """Of the last descent; see `bfgs`."""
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
        return Minimum(start, quadratic, bfgs.EXHAUSTED if surface.free.any() else bfgs.CONVERGED, 0)
    if limited:
        from admbpy.xla import limited_memory

        descent = limited_memory.descend(surface, start, budget)
    else:
        descent = _first_descent(surface, start, budget, _ROUGH if rough else _DESCENT)
    if not hessian and (limited or descent.status != bfgs.STALLED):
        return Minimum(descent.point, None, descent.status, descent.evaluations)
    best = _polish(surface, descent, budget, thorough)
    if limited or not hessian or best.evaluations >= budget or not _is_lost(best, start):
        return best

    # Bold first steps can land on a plateau or a ridge that a more cautious search never sees.
    left = budget - best.evaluations
    other = _polish(surface, _first_descent(surface, start, left, _DESCENT, _CAUTIOUS), left, thorough)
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
    diagonal = surface.stiffness(start)
    slope = np.abs(start.gradient * np.where(log, start.x, 1.0))
    reach = stride * _reach(surface, start.x, log, diagonal)
    stiffness = np.maximum(diagonal, slope / reach)
    inverse = np.diag(np.divide(1, stiffness, out=reach**2, where=stiffness > 0))
    return surface.descend(start.x, start.u, inverse, log, reach, *tolerance, budget)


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
            descent = _first_descent(surface, better, budget - used, _DESCENT)
        else:
            descent = _newton_descent(local, budget - used)
        point, used = descent.point, used + descent.evaluations
        if not descent.point.finite:
            return Minimum(local.point, local, descent.status, used)
    return Minimum(point, local, bfgs.EXHAUSTED if used >= budget else descent.status, used)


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
    reach = _reach(surface, x, log, np.abs(np.diagonal(local.hessian)) * unit**2)
    scale = local.scale / unit[moving]
    inverse = np.zeros_like(local.hessian)
    inverse[np.ix_(moving, moving)] = (local.inverse + local.flat @ local.flat.T) * np.outer(scale, scale)
    # A tolerance of zero takes the Newton step however small it is.
    tolerance = _DESCENT if local.decrement > 1e-9 * min(1.0, abs(local.point.value)) else (0.0, 0.0)
    budget = budget if tolerance[0] else min(budget, 4)
    return surface.descend(x, local.point.u, inverse, log, reach, *tolerance, budget)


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


def _reach(surface: Surface, x: np.ndarray, log: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A factor of e on the log scale; else a parameter's own size or, started at zero, its standard error."""
    spread = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    reach = np.maximum(surface.size(x), np.where(surface.typical == 0, spread, 0.0))
    return np.where(log, 1.0, np.minimum(reach, surface.upper - surface.lower))
