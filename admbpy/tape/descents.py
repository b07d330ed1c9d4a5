"""The two descents of a `Backend`, on one thread's `Objective`."""

import numpy as np

from admbpy.core.backend import Course, Ending
from admbpy.tape import bfgs
from admbpy.tape.objective import Objective, evaluate, keep_mode
from admbpy.tape.routines import raise_pending
from admbpy.tape.tape import ids

_MOST_LIMITED_ITERATIONS = 1000
"""Of one run. The search then rescales the parameters where they have got to, and runs again."""


def quasi_newton(
    objective: Objective, x: np.ndarray, inverse: np.ndarray, course: Course, at_once: int
) -> tuple[np.ndarray, float, np.ndarray, Ending, int, np.ndarray]:
    """The x, value and gradient where BFGS ends, and then the rest of a `Descent`."""
    chosen = ids(np.flatnonzero(course.free))
    search = bfgs.Search(size=len(chosen), chosen=chosen, tolerance=course.tolerance, ceiling=course.ceiling)
    search.budget, search.value, search.step, search.radius = min(course.budget, 1 << 62), np.inf, 1.0, 1.0
    log = course.log[chosen]
    natural = np.array([course.lower, course.upper, x], float)[:, chosen].copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        search.low, search.high, search.z = np.where(log, np.log(natural), natural)
    search.lower, search.upper, search.log = natural[0], natural[1], log.view(np.uint8)
    search.first_step = np.asarray(course.first_step, float)[chosen]
    search.steepest = np.broadcast_to(np.asarray(course.steepest, float), x.shape)[chosen]
    search.inverse = np.ascontiguousarray(inverse[chosen][:, chosen], float)
    search.x, search.trial_x, search.gradient, search.trial_gradient = np.array([x] * 4, float)
    for name in ("slope", "direction", "trial_z", "trial_slope", "moved", "change", "image", "pull"):
        setattr(search, name, np.zeros(len(chosen)))
    while search.status == Ending.RUNNING:
        bfgs.descend(objective, search, at_once)
        raise_pending()
    spread = np.zeros(len(x))
    spread[chosen] = np.sqrt(np.abs(search.inverse.diagonal()))
    gradient = np.where(course.free, search.gradient, 0.0)
    return search.x, search.value, gradient, Ending(search.status), search.evaluations, spread


def limited_memory(
    objective: Objective, origin: np.ndarray, scale: np.ndarray, course: Course, tolerance: float
) -> tuple[np.ndarray, float, np.ndarray, float, int]:
    """The x, value and gradient where SciPy's L-BFGS-B ends, the projected slope there, and its evaluations."""
    from scipy import optimize

    free = course.free
    start, log, unit = origin[free], course.log[free], scale[free]
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (
            np.where(log, np.log(bound[free] / start), (bound[free] - start) / unit)
            for bound in (course.lower, course.upper)
        )
    best: tuple[np.ndarray, float, np.ndarray, float] = origin, np.inf, np.zeros(len(origin)), np.inf

    def value_and_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        x, gradient = origin.astype(float), np.empty(len(origin))
        x[free] = np.where(log, start * np.exp(np.where(log, z, 0.0)), start + unit * z)
        x = np.clip(x, course.lower, course.upper)
        value = evaluate(objective, x, gradient)
        raise_pending()
        slope = gradient[free] * np.where(log, x[free], unit)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # It backs off from a high value, but stops at one that is not finite.
            return best[1] + max(1.0, abs(best[1])), np.zeros(len(z))
        if value <= best[1]:
            keep_mode(objective)
            best = x, value, np.where(free, gradient, 0.0), np.abs(np.clip(z - slope, low, high) - z).max()
        return value, slope

    options = {"maxfun": course.budget, "maxiter": _MOST_LIMITED_ITERATIONS, "gtol": tolerance, "ftol": 0.0}
    bounds = optimize.Bounds(low, high)
    result = optimize.minimize(
        value_and_slope, 0 * start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return *best, result.nfev
