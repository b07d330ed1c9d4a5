"""Finding the long tails and curved ridges of a posterior, and the bends that make them look normal.

No linear metric can do that, and a warm-up visits a tail too seldom to learn it. So each is followed by optimisation,
before the chains start. A bend is an exact change of variables: a poor one costs time, and never accuracy.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from admbpy.inference.mcmc import bends
from admbpy.inference.mcmc.density import log_density
from admbpy.inference.mcmc.target import Frame, Metric, Target
from admbpy.tape.routines import raise_pending

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_BENDS, _MOST_VALUES = 4, 500
_RADIUS, _LONG = 6.0, 7.0
"""A tail is long if, so many standard deviations out, the objective has risen by less than this; a normal's, by 18."""
_HIGHEST, _MOST_STEPS = 16.0, 40
"""A ridge is followed until the objective has risen by so much."""
_STARTS, _ITERATIONS, _PAIRS = 2, 40, 2
_FLATTEST = 1e-3
_OUTSIDE = 1e3
"""The rise that stands for a point where the density is zero or undefined."""


def straightened(target: Target, frame: Frame, metric: Metric) -> Frame:
    """The frame with a bend for each of the longest tails."""
    count = len(target.free)
    if (
        not count
        or target.size > _MOST_VALUES
        or (bulk := _bulk(_objective(target, frame, metric), target.size, count)) is None
    ):
        return frame
    mode, root = bulk
    mode[:count], metric = np.linalg.solve(root, mode[:count]), metric._replace(root=metric.root @ root)
    for _ in range(_MOST_BENDS):
        objective = _objective(target, frame, metric)
        floor, mode = _lowest(objective, mode)
        if (found := _longest_tail(objective, floor, mode, count)) is None:
            break
        v, points = found
        a = np.append(np.linalg.solve(metric.root.T, v[:count]), v[count:])
        rows, mode = np.array([v, *(points - mode + v * (v @ mode))]), mode - v * (v @ mode)
        rows[:, :count] = rows[:, :count] @ metric.root.T
        frame = frame._replace(bends=np.array([[a, *rows], *frame.bends]))
    return frame


def _bulk(objective: Objective, size: int, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Its centre, and a root of its parameters' covariance, by which tails are measured. None if it has no centre."""
    floor, mode = _lowest(objective, np.zeros(size))
    hessian = (
        np.array([objective(mode + step)[1] - objective(mode - step)[1] for step in np.eye(count, size)])[
            :, :count
        ]
        / 2
    )
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (
        (mode, vectors / np.sqrt(values))
        if -_HIGHEST < floor < _OUTSIDE and values.min() > _FLATTEST
        else None
    )


def _objective(target: Target, frame: Frame, metric: Metric) -> Objective:
    """Less its value at the centre. It is averaged over typical deviations of the effects, since their mode alone
    would favour the neck of a funnel."""
    held, signs = (
        target.density(frame, metric),
        np.random.default_rng(0).choice([-1.0, 1.0], (_PAIRS, target.size)),
    )
    signs[:, : len(target.free)] = 0.0
    deviations = np.vstack([signs, -signs]) if len(target.effects) else signs[:1]

    def averaged(z: np.ndarray) -> tuple[float, np.ndarray]:
        gradients = np.zeros(deviations.shape)
        values = [log_density(held[0], *pair, True) for pair in zip(z + deviations, gradients, strict=True)]
        raise_pending()
        return -sum(values) / len(values), -gradients.mean(axis=0)

    centre = averaged(np.zeros(target.size))[0]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = averaged(z)
        usable = value - centre < _OUTSIDE and np.isfinite(value + gradient.sum())
        return (value - centre, gradient) if usable else (_OUTSIDE, 0 * z)

    return objective


def _lowest(objective: Objective, start: np.ndarray) -> tuple[float, np.ndarray]:
    result = optimize.minimize(
        objective, start, method="L-BFGS-B", jac=True, options={"maxiter": _ITERATIONS, "ftol": 1e-5}
    )
    return float(result.fun), result.x


def _longest_tail(
    objective: Objective, floor: float, mode: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Its direction and the points of its ridge at the knots; None if there is no tail that a bend would serve."""
    size = len(mode)

    def on_sphere(direction: np.ndarray) -> tuple[float, np.ndarray]:
        unit, length = direction / np.linalg.norm(direction), np.linalg.norm(direction)
        value, gradient = objective(mode + _RADIUS * unit)
        return value - floor, _RADIUS / length * (gradient - unit * (unit @ gradient))

    axes = np.vstack([np.eye(count, size), -np.eye(count, size)])
    starts = sorted(axes, key=lambda axis: on_sphere(axis)[0])[:_STARTS]
    rise, v = min((_lowest(on_sphere, _RADIUS * start) for start in starts), key=lambda found: found[0])
    if not 1 < rise < _LONG:
        return None
    v /= np.linalg.norm(v)
    sides = [_ridge(objective, mode, floor, side * v) for side in (-1, 1)]
    if not all(sides):
        return None
    rises, points = map(np.array, zip(*[*sides[0][::-1], (0.0, mode), *sides[1]], strict=True))
    return v, _at_knots(points @ v, rises, points)


def _ridge(
    objective: Objective, mode: np.ndarray, floor: float, v: np.ndarray
) -> list[tuple[float, np.ndarray]]:
    """The rise and the lowest point at each distance along v. It is empty if the ridge has no end, or a lower point."""
    found, point, heading, step = list[tuple[float, np.ndarray]](), mode, v, 0.5
    for _ in range(_MOST_STEPS):
        guess = point + step * heading

        def across(move: np.ndarray, guess: np.ndarray = guess) -> tuple[float, np.ndarray]:
            value, gradient = objective(guess + move - v * (v @ move))
            return value - floor, gradient - v * (v @ gradient)

        rise, move = _lowest(across, 0 * v)
        if rise < 0:
            return []
        if rise > (found[-1][0] if found else 0.0) + _HIGHEST / 4 and step > 0.02:
            step /= 2
            continue
        heading = heading + (move - v * (v @ move)) / step
        point, step = point + step * heading, 1.3 * step
        found.append((rise, point))
        if rise > _HIGHEST:
            return found
    return []


def _at_knots(t: np.ndarray, rises: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The points whose distances have the quantiles of a standard normal's knots, if exp(-rise) is their density."""
    fine = np.interp(np.linspace(0, len(t) - 1, 50 * len(t)), np.arange(len(t)), t)
    shares = np.append(
        0.0, np.cumsum(np.exp(-np.interp((fine[1:] + fine[:-1]) / 2, t, rises)) * np.diff(fine))
    )
    wanted = np.interp(special.ndtr(bends.KNOTS), shares / shares[-1], fine)
    return np.column_stack([np.interp(wanted, t, column) for column in points.T])
