"""The search for a minimum: BFGS descents, each restarted from the true Hessian until it is satisfied.

The first step of a restart is a Newton step, so the last rounds are the polish.
"""

from typing import NamedTuple

import numpy as np

from admbpy.core.backend import Course, Descent, Ending, Point
from admbpy.search import edges
from admbpy.search.quadratic import CONVERGED_DECREMENT, NOTICEABLE, Quadratic
from admbpy.search.surface import Surface

# Each pair is a tolerance on g' inv(H) g, relative to the objective and absolute. Its root is in standard errors.
DESCENT = (1e-17, 1e-13)
"""Tighter than the polish, because a descent's H is only a guess. One descent then mostly suffices."""
_POLISH = (1e-15, 1e-11)
"""With the exact Hessian: three millionths of a standard error, or the objective's own rounding."""
_NOISY_POLISH = (1e-12, 1e-8)
"""Where the Hessian is from differences, the gradient has noise of its own, that of an inner search."""
_ROUGH = (1e-6, 1e-5)
"""For an early phase, whose optimum the next phase moves anyway."""
_MOST_ROUNDS = 30
"""Of a Hessian and a descent. Newton's method needs a few; the rest are for leaving saddles and plateaus."""
_STRIDE, _CAUTIOUS = 0.25, 0.05
"""The longest first step, as a share of each parameter's size: in the first search, and in a second try."""
_OTHER_OPTIMUM = 1e-6
"""The gain by which a second try shows that it has not merely found the same point."""
_ROUNDING, _SAME_DIGITS = 1e-13, 1e-12
"""Relative changes, in the objective and in a parameter, that are no more than rounding error."""
_SAME_HESSIAN = 1e-10
"""A squared move in standard errors over which a Hessian is not worth computing again."""
_WELL_CONDITIONED, _ILL_CONDITIONED = 1e4, 1e6
"""Variance inflation factors: below the first a Hessian may be reused, and above the second it may hide a ridge."""
_LAST_STEP, _LAST_EVALUATIONS = 1e-9, 4
"""Within this g' inv(H) g, one Newton step finishes the search, so its descent gets only a few evaluations."""
_FIRMLY_PRESSED = 1e-3
"""The rise over a typical move inwards beyond which a bound holds its parameter firmly."""
_MOST_SADDLE_PROBES, _MOST_PRESSED_PROBES, _MOST_INERT_PROBES = 3, 5, 20
"""They keep the cost of looking around to that of a short descent, however many parameters there are."""
_NOISY_HESSIAN = 1e-3
"""An error in the scaled Hessian that only a gradient spoiled by rounding gives."""
_CLIFF = 1e3
"""A descent whose slope grows to so many times its first has met a cliff: the Hessian of the random effects is turning
singular, and the Laplace approximation falls without limit."""
_MOST_LIMITED_RUNS = 20
_LIMITED_SLOPE, _LIMITED_ENOUGH = 1e-6, 1e-3
"""The projected gradient that L-BFGS-B aims for, and the one that counts as converged if rounding stops it first."""


class Minimum(NamedTuple):
    point: Point
    quadratic: Quadratic | None
    """At the point, unless no Hessian was asked for. Its surface has any bounds that `edges` moved inwards."""
    ending: Ending
    """Of the last descent."""
    evaluations: int

    @property
    def arrived(self) -> bool:
        """Whether the gradient is small enough for an optimum."""
        return self.ending == Ending.CONVERGED if self.quadratic is None else self.quadratic.arrived

    def is_lost(self, start: np.ndarray) -> bool:
        """Whether the search from `start` stopped short, or ended on a plateau, a ridge or a saddle."""
        local = self.quadratic
        if local is None:
            return not self.arrived
        ran_away = (local.inert & (self.point.x != start)).any()
        return bool(
            ran_away or local.flat.size or local.falling.size or local.decrement > CONVERGED_DECREMENT
        )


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
    best = _searched(surface, start, budget, _ROUGH if rough else DESCENT, hessian, limited, thorough)
    if rough or best.evaluations >= budget or not _may_be_noise(surface, best):
        return best
    inside = edges.narrowed(surface, best.point)
    if inside is None:
        return best
    other = _searched(*inside, budget - best.evaluations, DESCENT, hessian, limited, thorough)
    return (other if other.arrived else best)._replace(evaluations=best.evaluations + other.evaluations)


def _searched(
    surface: Surface,
    start: Point,
    budget: int,
    tolerance: tuple[float, float],
    hessian: bool,
    limited: bool,
    thorough: bool,
) -> Minimum:
    cliff = _CLIFF * (1 + _steepness(surface, start)) if start.u.size else np.inf
    descent = (
        _limited_descent(surface, start, budget)
        if limited
        else _first_descent(surface, start, budget, tolerance, cliff=cliff)
    )
    if not hessian and (limited or descent.ending != Ending.STALLED):
        return Minimum(descent.point, None, descent.ending, descent.evaluations)
    best = _polish(surface, descent, budget, thorough, cliff)
    if limited or not hessian or best.evaluations >= budget or not best.is_lost(start.x):
        return best

    # Bold first steps can land on a plateau or a ridge that a more cautious search never sees.
    left = budget - best.evaluations
    other = _polish(
        surface, _first_descent(surface, start, left, DESCENT, _CAUTIOUS, cliff), left, thorough, cliff
    )
    better = other.point.value < best.point.value - _OTHER_OPTIMUM * min(1.0, abs(best.point.value))
    if (
        other.arrived != best.arrived
        and _steepness(surface, (best if other.arrived else other).point) > cliff
    ):
        better = other.arrived  # However low a cliff goes, it is no optimum.
    return (other if better else best)._replace(evaluations=best.evaluations + other.evaluations)


def _steepness(surface: Surface, point: Point) -> float:
    """The largest slope on the search scale, among parameters that are free and not on a bound."""
    inside = surface.free & (point.x > surface.lower) & (point.x < surface.upper)
    slopes = point.gradient * np.where(surface.searched_as_log(point.x), point.x, 1.0)
    return float(np.abs(slopes[inside]).max(initial=0.0))


def _may_be_noise(surface: Surface, minimum: Minimum) -> bool:
    """Whether the search ended as it does when it runs into the rounding error beside a bound."""
    local = minimum.quadratic
    noisy = local is not None and local.error > _NOISY_HESSIAN
    return noisy or not minimum.arrived or edges.is_lost_in_rounding(surface, minimum.point.x)


def _first_descent(
    surface: Surface,
    start: Point,
    budget: int,
    tolerance: tuple[float, float],
    stride: float = _STRIDE,
    cliff: float = np.inf,
) -> Descent:
    """Far from the optimum the Hessian's diagonal is a safer guide than the whole of it."""
    log = surface.searched_as_log(start.x)
    diagonal = surface.rough_diagonal(start)
    slope = np.abs(start.gradient * np.where(log, start.x, 1.0))
    first_step = stride * _natural_step(surface, start.x, log, diagonal)
    curvature = np.maximum(diagonal, slope / first_step)
    inverse = np.diag(np.divide(1, curvature, out=first_step**2, where=curvature > 0))
    return surface.descend(start.x, start.u, inverse, log, first_step, *tolerance, budget, cliff)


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


def _polish(surface: Surface, descent: Descent, budget: int, thorough: bool, cliff: float) -> Minimum:
    point, used, previous = descent.point, descent.evaluations, np.inf
    local: Quadratic | None = None
    measured = point
    for rounds in range(_MOST_ROUNDS + 1):
        if local is None or not _still_holds(local, point.x - measured.x):
            curvature, measured = surface.curvature(point, descent.spread), point
        local = Quadratic(surface, point, curvature)
        if used >= budget or rounds == _MOST_ROUNDS or (rounds > 0 and _steepness(surface, point) > cliff):
            break
        gain, previous = previous - point.value, point.value
        one_more = thorough and rounds == 0 and local.step.any()
        if (_is_settled(local) and not one_more) or (rounds > 1 and gain <= _ROUNDING * abs(point.value)):
            better = _look_around(local)
            if better is None:
                break
            descent = _first_descent(surface, better, budget - used, DESCENT)
        else:
            descent = _newton_descent(local, budget - used, cliff)
        point, used = descent.point, used + descent.evaluations
        if not descent.point.finite:
            return Minimum(local.point, local, descent.ending, used)
    return Minimum(point, local, Ending.EXHAUSTED if used >= budget else descent.ending, used)


def _still_holds(local: Quadratic, move: np.ndarray) -> bool:
    """Whether a well-determined Hessian serves a point that is this `move` away from its own."""
    doubtful = local.flat.size or local.falling.size or local.inert.any() or move[local.on_bound].any()
    return (
        not doubtful
        and np.diagonal(local.inverse).max(initial=0.0) < _WELL_CONDITIONED
        and move @ local.hessian @ move <= _SAME_HESSIAN
    )


def _is_settled(local: Quadratic) -> bool:
    point = local.point
    if (np.abs(local.step) <= _SAME_DIGITS * np.abs(point.x[local.moving])).all() and not local.flat.size:
        return True
    # Off a curved ridge the smallest curvature is of the order of the gradient, so a flat direction shows
    # itself only once the gradient is down to rounding.
    ill_conditioned = local.exact and local.inverse.diagonal().max(initial=0.0) > _ILL_CONDITIONED
    relative, absolute = _POLISH if local.exact else _NOISY_POLISH
    return local.decrement <= min(relative * abs(point.value), absolute) and not ill_conditioned


def _newton_descent(local: Quadratic, budget: int, cliff: float) -> Descent:
    surface, x, moving = local.surface, local.point.x, local.moving
    log = surface.searched_as_log(x)
    unit = np.where(log, x, 1.0)
    first_step = _natural_step(surface, x, log, np.abs(np.diagonal(local.hessian)) * unit**2)
    scale = local.scale / unit[moving]
    inverse = np.zeros_like(local.hessian)
    inverse[np.ix_(moving, moving)] = (local.inverse + local.flat @ local.flat.T) * np.outer(scale, scale)
    # A tolerance of zero takes the Newton step however small it is.
    tolerance = DESCENT if local.decrement > _LAST_STEP * min(1.0, abs(local.point.value)) else (0.0, 0.0)
    budget = budget if tolerance[0] else min(budget, _LAST_EVALUATIONS)
    return surface.descend(x, local.point.u, inverse, log, first_step, *tolerance, budget, cliff)


def _look_around(local: Quadratic) -> Point | None:
    """A better point that the gradient does not point to: off a saddle, a plateau or a bound."""
    if not (local.falling.size or local.on_bound.any() or local.inert.any()):
        return None
    surface, point = local.surface, local.point
    moves = [local.along(direction) for direction in local.falling.T[:_MOST_SADDLE_PROBES]]
    moves = [sign * length * move for move in moves for length in (1, 0.1, 0.01) for sign in (1, -1)]

    def alone(i: int | np.integer, length: float) -> np.ndarray:
        return np.where(np.arange(len(point.x)) == i, length, 0.0)

    # A bound that holds a parameter firmly may still be only a local minimum, but seldom: try a few of those.
    pressed = point.gradient * np.where(local.on_bound, local.inward, 0.0) > _FIRMLY_PRESSED
    for i in [*np.flatnonzero(local.on_bound & ~pressed), *np.flatnonzero(pressed)[:_MOST_PRESSED_PROBES]]:
        moves += [alone(i, fraction * local.inward[i]) for fraction in (0.1, 1e-2, 1e-4)]
    for i in np.flatnonzero(local.inert & (point.x != surface.typical))[:_MOST_INERT_PROBES]:
        moves += [alone(i, fraction * (surface.typical[i] - point.x[i])) for fraction in (1, 0.75, 0.5)]
    if moves:
        points = np.clip(point.x + np.array(moves), surface.lower, surface.upper)
        target = point.value - NOTICEABLE * local.negligible
        for x in points[surface.values(points, point.u) < target]:
            if (trial := surface.at(x, point.u)).finite and trial.value < target:
                return trial

    # On the log scale zero is never reached, so finish the way there if the model allows it.
    x = np.where(local.on_bound, local.nearest_bound, point.x)
    if (x != point.x).any():
        trial = surface.at(x, point.u)
        if trial.finite and trial.value <= point.value + _ROUNDING * abs(point.value):
            return trial
    return None


def _natural_step(surface: Surface, x: np.ndarray, log: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A factor of e on the log scale; else a parameter's own size or, started at zero, its standard error."""
    spread = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    step = np.maximum(surface.size(x), np.where(surface.typical == 0, spread, 0.0))
    return np.where(log, 1.0, np.minimum(step, surface.upper - surface.lower))
