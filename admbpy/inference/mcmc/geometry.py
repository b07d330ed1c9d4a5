"""Where chains start and how their coordinates are scaled, from the curvature of a fit."""

import numpy as np

from admbpy.core.backend import Mode, Point
from admbpy.core.errors import AdmbpyError
from admbpy.inference.mcmc import bends
from admbpy.inference.mcmc.bounds import Box
from admbpy.inference.mcmc.target import Frame, Metric, Target
from admbpy.inference.random_effects import Precision
from admbpy.search.phases import Optimum
from admbpy.search.quadratic import Quadratic
from admbpy.search.surface import Surface

_PROBE = 1e-3
"""The step of a finite difference, in conditional standard deviations."""
_STRETCH = 0.8
"""The share of the local stretch that is used: in one tail or the other, the true one levels off."""
_FLAT = 1e-3
"""The curvature, on a unit diagonal, given to a direction that has none."""
_FAR, _RARE = 12.0, 8.0
"""A tail is long if, so many standard deviations out, the objective has risen by less than a normal's does in four."""


def precondition(target: Target, covariance: np.ndarray | None) -> tuple[Frame, Metric]:
    """`covariance`, of the free parameters on the natural scale, takes the place of the fit's curvature."""
    optimum, free = target.optimum, target.free
    surface, point = optimum.surface, optimum.point
    lower, upper, mode = surface.lower[free], surface.upper[free], point.x[free]
    if covariance is None:
        hessian, gradient = _curvature(optimum, free), point.gradient[free]
    else:
        hessian, gradient = _inverse_of(covariance, len(free)), np.zeros(len(free))
    centre = _barrier_centre(hessian, gradient, lower, mode, upper)

    x = balanced(target, point.x)
    # The quadratic expects a rise of at most 1 for each bound; far more shows that it does not hold.
    base = point if np.array_equal(x, point.x) else surface.at(x, point.u)
    ceiling = base.value + 2 * len(free) + 10
    for fraction in 4.0 ** -np.arange(12):
        trial = x.copy()
        trial[free] += fraction * (centre - mode)
        trial[free] = _inside(trial[free], lower, upper, 1e-6 * np.abs(centre - mode))
        there = surface.at(balanced(target, trial), point.u)
        if there.finite and not there.value > ceiling:
            break
    box = Box(lower, there.x[free], upper, np.zeros(len(free)))
    slope = box.slope
    precision = (hessian + np.diag(_barrier(lower, there.x[free], upper)[1])) * np.outer(slope, slope)
    probes = _PROBE / np.sqrt(np.diagonal(precision))
    root = _inverse_root(precision)
    edges = _soft_edges(surface, there, box, precision, root) if there.finite else box.edge
    frame = frame_at(target, there.x, there.u if there.finite else point.u, edges, probes)
    return frame, Metric(root, np.ones(len(target.effects)))


def frame_at(target: Target, x: np.ndarray, u: np.ndarray, edges: np.ndarray, probes: np.ndarray) -> Frame:
    """The coordinates centred on x, where `u` is the mode of the effects."""
    optimum, free = target.optimum, target.free
    box = Box(optimum.surface.lower[free], x[free], optimum.surface.upper[free], edges)
    if not optimum.integrated.any():
        return Frame(x, u, box, probes)
    mode = optimum.backend.mode(x, u)
    if not mode.found:
        raise AdmbpyError(
            "The random effects have no mode at the estimates, so their chains cannot be scaled. "
            "Deal with `fit.problems` first."
        )
    precision = Precision(mode)
    if target.integrates:
        return Frame(x, u, box, probes, precision)
    moves = (np.arange(len(x)) == free[:, None]) * (box.slope * probes)[:, None]
    shifts, stretches = _changes(precision, mode, [optimum.backend.mode(x + move, mode.u) for move in moves])
    # These only precondition, so any finite value is valid. A large stretch comes from a kink in the model.
    tangents = np.where(np.isfinite(shifts), shifts, 0.0) / probes[:, None]
    stretch = np.where(np.abs(stretches) < 3 * _PROBE, stretches, 0.0) / probes[:, None]
    return Frame(x, u, box, probes, precision, tangents, _STRETCH * stretch)


def position_of(target: Target, frame: Frame, metric: Metric, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The z of a point."""
    y = frame.box.unconstrain(x[target.free])
    w = y
    if len(target.effects) and frame.precision is not None:
        noise = ((u - frame.u)[target.effects] - y @ frame.tangents) / np.exp(y @ frame.stretch)
        w = np.append(y, frame.precision.whiten(noise))
    for curve in frame.bends[::-1]:
        w = bends.undone(curve, w)
    return np.append(np.linalg.solve(metric.root, w[: len(y)]), w[len(y) :] / metric.spread)


def _changes(precision: Precision, centre: Mode, others: list[Mode]) -> np.ndarray:
    """For the mode at each of some nearby x, how far each effect has moved, and the log of its spread has.

    Scaling effect i by exp(s[i]) best imitates a change dG, in Kullback-Leibler divergence, if
    (I + G * inv(G)) s = -diag(inv(G) dG), with * elementwise. That matrix has the sparsity of G.
    """
    rows, cols, size = precision.rows, precision.cols, len(precision.places)
    inverse, normal, changes = (
        precision.selected_inverse(),
        precision.copy(),
        np.zeros((2, len(others), size)),
    )
    normal.take(centre.entries * inverse + (rows == cols))
    for k, other in enumerate(others):
        if other.found:
            terms = inverse * (other.entries - centre.entries)
            diagonal = np.bincount(rows, terms, size) + np.bincount(cols, terms * (rows != cols), size)
            changes[:, k] = (other.u - centre.u)[precision.places], -normal.solve(diagonal)
    return changes


def _curvature(optimum: Optimum, free: np.ndarray) -> np.ndarray:
    """The fit's Hessian made positive definite. Warm-up corrects what is only a guess."""
    surface, point = optimum.surface, optimum.point
    if not len(free):
        return np.zeros((0, 0))
    local = optimum.quadratic or Quadratic(surface, point, surface.curvature(point))
    hessian = np.nan_to_num(local.hessian[np.ix_(free, free)], nan=0.0, posinf=0.0, neginf=0.0)
    width = (surface.upper - surface.lower)[free]
    silent = local.inert[free] | (np.diagonal(hessian) == 0)
    hessian[silent] = hessian[:, silent] = 0
    hessian[silent, silent] = np.where(np.isfinite(width), width, local.size[free])[silent] ** -2.0
    scale = np.sqrt(np.abs(np.diagonal(hessian)))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    values = np.where(np.abs(values) > max(10 * local.error, 1e-12), np.abs(values), _FLAT)
    return (vectors * values) @ vectors.T * np.outer(scale, scale)


def _soft_edges(
    surface: Surface, centre: Point, box: Box, precision: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Give a parameter the linear scale if the posterior is then clearly nearer a normal along its ridge."""

    def rise(box: Box, y: np.ndarray) -> float:
        x = centre.x.copy()
        with np.errstate(all="ignore"):
            x[surface.free], slope, _ = box.constrain(y)
            return float(surface.at(x, centre.u).value - centre.value - np.log(slope / box.slope).sum())

    def misfit(box: Box, ridge: np.ndarray) -> float:
        """Two standard deviations out, a normal's objective has risen by 2."""
        return float(np.fmin(np.abs([rise(box, side * ridge) - 2 for side in (2, -2)]), 1e6).sum())

    def has_long_tail(box: Box, ridge: np.ndarray) -> bool:
        """Warm-up would widen the scale to suit such a tail, and the step would then be set by the bulk."""
        return any(rise(box, side * _FAR * ridge) < _RARE for side in (1, -1))

    spreads, room = np.linalg.norm(root, axis=1), np.minimum(box.centre - box.lower, box.upper - box.centre)
    # An edge narrower than the ridge that meets it would be the sharpest feature, and set the step size.
    widths = np.minimum(2 * box.slope / np.sqrt(np.diagonal(precision)), room / 3)
    for i in np.flatnonzero(np.isfinite(room) & (spreads > 0.03)):
        ridge = root @ root[i] / spreads[i]
        soft = box._replace(edge=np.where(np.arange(len(room)) == i, widths, box.edge))
        if (
            (usual := misfit(box, ridge)) > 2
            and misfit(soft, ridge) < 0.7 * usual
            and not has_long_tail(soft, ridge)
        ):
            box = soft
    return box.edge


def _inverse_of(covariance: np.ndarray, size: int) -> np.ndarray:
    covariance = np.asarray(covariance, float)
    if covariance.shape != (size, size):
        raise AdmbpyError(
            f"The proposal covariance has shape {covariance.shape}, but {size} parameters are free."
        )
    try:
        if np.isfinite(covariance).all():
            root = _inverse_root((covariance + covariance.T) / 2)
            return root @ root.T
    except np.linalg.LinAlgError:
        pass
    raise AdmbpyError("The proposal covariance is not positive definite.")


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R R' = inv(matrix)."""
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(matrix)).T)


def _barrier(lower: np.ndarray, x: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and second derivatives of -log(x - lower) - log(upper - x)."""
    below, above = 1 / (x - lower), 1 / (upper - x)
    return above - below, below**2 + above**2


def _barrier_centre(
    hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, mode: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The mode on the unconstrained scale, if the objective were its quadratic.

    The log-Jacobian is a logarithmic barrier, so this lies inside the bounds even if `mode` is on one. Damped
    Newton steps never cross such a barrier (Nesterov and Nemirovskii 1994).
    """
    x = _inside(mode, lower, upper, 1 / (np.abs(gradient) + np.sqrt(np.diagonal(hessian))))
    # Only a slope that presses on a bound counts: any other says that this is no mode, not where one is.
    gradient = np.where(x != mode, gradient, 0.0)
    for _ in range(50):
        first, second = _barrier(lower, x, upper)
        slope = gradient + hessian @ (x - mode) + first
        step = np.linalg.solve(hessian + np.diag(second), slope)
        distance = np.sqrt(abs(slope @ step))
        if distance < 0.05:
            break
        x = x - step / (1 + distance)
    return x


def _inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: np.ndarray) -> np.ndarray:
    margin = np.minimum(np.maximum(margin, 4 * np.spacing(np.abs(x))), (upper - lower) / 4)
    return np.clip(x, lower + margin, upper - margin)


def balanced(target: Target, x: np.ndarray) -> np.ndarray:
    """The fit cannot hold a balancing element within its bounds, so draw its block back towards its start."""
    x, surface = x.copy(), target.optimum.surface
    for index, ((span, _), (lower, upper)) in enumerate(zip(target.balanced, target.limits(), strict=True)):
        for _ in range(200):
            last = target.balances(x)[index]
            if ((last > lower) & (last < upper)).all():
                break
            x[span] += 0.1 * surface.free[span] * (surface.typical[span] - x[span])
    return x
