"""The first point of a search, or an error that says why the objective is not finite there."""

import numpy as np

from admbpy.core.backend import Mode, Point
from admbpy.core.errors import ModelError
from admbpy.core.parameters import Vector
from admbpy.core.problem import Problem, Stage
from admbpy.search.surface import Surface

_INSIDE = 1e-3
"""How far a start is moved off a bound, as a share of its range: enough to be defined, and still the user's start."""
_MOST_DECOMPOSED = 2000
"""Random effects for which a dense eigendecomposition takes no more than a few seconds."""


def first_point(
    problem: Problem,
    stage: Stage,
    surface: Surface,
    x: np.ndarray,
    u: np.ndarray,
    integrates: bool,
    where: str,
) -> Point:
    """A finite point at or just inside `x`. `where` begins the message of the error if there is none."""
    point = surface.at(x, u)
    if not point.finite:
        point = _off_bounds(surface, point, u)
    if point.finite:
        return point
    reason = problem.explain(stage, x, u)
    if reason is None and integrates and not (mode := surface.backend.mode(x, u)).found:
        reason = _why_no_mode(problem.random, mode, u)
    if reason is None and np.isfinite(point.value):
        names = problem.parameters.names(np.flatnonzero(~np.isfinite(point.gradient)))
        reason = f"The gradient is not finite for {names}."
    raise ModelError(f"{where}: {reason or f'the objective is {point.value}.'}")


def _off_bounds(surface: Surface, point: Point, u: np.ndarray) -> Point:
    """A start on a bound where the model is undefined, such as a standard deviation of 0, begins just inside."""
    x, lower, upper = point.x, surface.lower, surface.upper
    inward = surface.free * ((x == lower).astype(float) - (x == upper))
    if not inward.any():
        return point
    room = np.where(np.isfinite(upper - lower), upper - lower, np.where(x == 0, 1.0, np.abs(x)))
    inside = surface.at(x + _INSIDE * inward * room, u)
    return inside if inside.finite else point


def _why_no_mode(random: Vector, failure: Mode, guess: np.ndarray) -> str:
    _, end, gradient, _, rows, cols, entries = failure
    broken = np.unique(rows[~np.isfinite(entries)])
    if len(broken):
        return f"The second derivatives in the random effects {random.names(broken)} are not finite."
    diagonal = np.ones(len(guess))  # Held effects have no entries.
    diagonal[rows[rows == cols]] = entries[rows == cols]
    unused = np.flatnonzero((diagonal == 0) & (gradient == 0))
    if len(unused):
        return (
            f"The likelihood does not depend on the random effects {random.names(unused)}, so they cannot be "
            "integrated out. Give each a distribution with `self.process`, or shorten the array."
        )
    # The effects that weigh most in the Hessian's weakest direction or, if that is too dear, that ran furthest.
    weights = np.abs(end - guess) + np.abs(gradient)
    if len(weights) <= _MOST_DECOMPOSED:
        matrix = np.diag(diagonal)
        matrix[rows, cols] = entries
        weights = np.abs(np.linalg.eigh(matrix)[1][:, 0])
    worst = random.names(np.flatnonzero(weights >= 0.5 * weights.max()))
    return (
        f"No mode was found for the random effects; the trouble is greatest in {worst}. The objective "
        "is flat or falls without limit there. Check that each has a proper distribution from `self.process`, "
        "or try other starting values."
    )
