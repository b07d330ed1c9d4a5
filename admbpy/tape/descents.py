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
    search, inverse = _search(inverse, course)
    bfgs.restart(search, np.ascontiguousarray(x, float), len(x), inverse)
    while search.status == Ending.RUNNING:
        bfgs.descend(objective, search, at_once)
        raise_pending()
    spread = np.zeros(len(x))
    spread[search.chosen] = np.sqrt(np.abs(search.inverse.diagonal()))
    gradient = np.where(course.free, search.gradient, 0.0)
    return search.x, search.value, gradient, Ending(search.status), search.evaluations, spread


def quasi_newton_each(
    objective: Objective, inputs: np.ndarray, inverse: np.ndarray, course: Course, at_once: int
) -> tuple[np.ndarray, ...]:
    """The endings, values, evaluations, gradients and variances of a descent from each row of the tape's `inputs`.

    Those rows are left with their optima.
    """
    search, inverse = _search(inverse, course)
    ends, step = np.empty((len(inputs), 3 + 2 * search.size)), 1 + at_once // course.budget
    for start in range(0, len(inputs), step):
        some = inputs[start : start + step]
        bfgs.descend_each(objective, search, inverse, some, some.shape[1], len(some), ends[start:])
        raise_pending()
    gradients, variances = np.zeros((2, len(inputs), len(course.free)))
    gradients[:, search.chosen], variances[:, search.chosen] = np.hsplit(ends[:, 3:], 2)
    return ends[:, 0].astype(int), ends[:, 1], ends[:, 2].astype(int), gradients, variances


def _search(inverse: np.ndarray, course: Course) -> tuple[bfgs.Search, np.ndarray]:
    """One that is yet to be given a start, and the free parameters' part of `inverse`."""
    chosen = ids(np.flatnonzero(course.free))
    search = bfgs.Search(size=len(chosen), chosen=chosen, tolerance=course.tolerance, ceiling=course.ceiling)
    search.budget, log = min(course.budget, 1 << 62), course.log[chosen]
    natural = np.array([course.lower, course.upper], float)[:, chosen].copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        search.low, search.high = np.where(log, np.log(natural), natural)
    search.lower, search.upper, search.log = natural[0], natural[1], log.view(np.uint8)
    search.first_step = np.asarray(course.first_step, float)[chosen]
    search.steepest = np.broadcast_to(np.asarray(course.steepest, float), course.free.shape)[chosen]
    search.inverse = np.empty((len(chosen), len(chosen)))
    search.x, search.trial_x, search.gradient, search.trial_gradient = np.zeros((4, len(course.free)))
    for name in ("z", "slope", "direction", "trial_z", "trial_slope", "moved", "change", "image", "pull"):
        setattr(search, name, np.zeros(len(chosen)))
    return search, np.ascontiguousarray(inverse[chosen][:, chosen], float)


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
