"""The local quadratic model of a surface: what is on a bound, what is flat, and the Newton step for the rest.

Everything is judged on the Hessian scaled to a unit diagonal, or in units of the objective, so that no
conclusion depends on the units of a parameter.
"""

from functools import cached_property

import numpy as np

from admbpy.optimize.surface import Curvature, Point, Surface

_NEGLIGIBLE = 1e-8
"""A change in the objective that no inference would notice."""


class Quadratic:
    def __init__(self, surface: Surface, point: Point, curvature: Curvature) -> None:
        self.surface, self.point = surface, point
        self.hessian, self.error = curvature
        self.negligible = _NEGLIGIBLE * min(1.0, max(abs(point.value), 1e-200))
        self.on_bound = self._on_bound()
        self.inert = self._inert()
        """Parameters that, each taken alone, have no effect on the objective here."""
        self.moving = np.flatnonzero(surface.free & ~self.on_bound & ~self.inert)
        block = (
            self.hessian
            if len(self.moving) == len(point.x)
            else self.hessian[np.ix_(self.moving, self.moving)]
        )
        diagonal = np.abs(np.diagonal(block))
        self.scale = np.where(
            diagonal > 0, np.where(diagonal > 0, diagonal, 1) ** -0.5, self.size[self.moving]
        )
        self.inverse, self.flat, self.falling = _invert(block * np.outer(self.scale, self.scale), self.error)
        """Scaled, among the moving: a positive definite inverse, and directions as columns."""
        slope = point.gradient[self.moving] * self.scale
        step = self.inverse @ slope
        self.step = -step * self.scale
        self.decrement = float(slope @ step + np.sum((slope @ self.flat) ** 2))
        """g' inv(H) g: the squared distance to the optimum, in standard errors."""

    @cached_property
    def size(self) -> np.ndarray:
        size = self.surface.size(self.point.x)
        return np.where(size > 0, size, 1.0)

    @cached_property
    def nearest_bound(self) -> np.ndarray:
        surface, x = self.surface, self.point.x
        return np.where(x - surface.lower <= surface.upper - x, surface.lower, surface.upper)

    @cached_property
    def inward(self) -> np.ndarray:
        """For parameters with a bound, a typical move away from the nearest."""
        surface, bound = self.surface, self.nearest_bound
        length = np.abs(surface.typical - bound)
        length = np.minimum(np.where(length > 0, length, self.size), (surface.upper - surface.lower) / 2)
        return np.where(bound == surface.lower, length, -length)

    def along(self, scaled: np.ndarray) -> np.ndarray:
        """A scaled direction among the moving parameters, as a natural one among all."""
        direction = np.zeros(len(self.point.x))
        direction[self.moving] = scaled * self.scale
        return direction

    def value_after(self, move: np.ndarray) -> float | None:
        """The objective after a move, or None if that leaves the bounds."""
        x = self.point.x + move
        if (x < self.surface.lower).any() or (x > self.surface.upper).any():
            return None
        return self.surface.at(x, self.point.u).value

    def describes(self, standard_error: np.ndarray) -> bool:
        """Whether the objective really is near this parabola, a little way along a move of one standard error."""
        fraction = 0.01 * min(1.0, np.sqrt(abs(self.point.value)))
        values = [self.value_after(sign * fraction * standard_error) for sign in (1, -1)]
        rises = [(value - self.point.value) / (fraction**2 / 2) for value in values if value is not None]
        return bool(rises) and all(0.1 < rise < 10 for rise in rises)

    def _on_bound(self) -> np.ndarray:
        """Pressed against a bound, or so near that the rest of the way is nothing to the objective."""
        distance = np.abs(self.point.x - self.nearest_bound)
        near = self.surface.free & np.isfinite(distance)
        if not near.any():
            return near
        distance = np.where(near, distance, 0.0)
        near &= distance <= 1e-3 * np.abs(self.inward)
        gradient, diagonal = self.point.gradient, np.diagonal(self.hessian)
        near &= np.abs(gradient) * distance + np.abs(diagonal) * distance**2 <= self.negligible
        return near & ((distance > 0) | (gradient * np.sign(self.inward) >= 0))

    def _inert(self) -> np.ndarray:
        diagonal = np.diagonal(self.hessian)
        effect = np.abs(self.point.gradient) * self.size + np.abs(diagonal) * self.size**2
        inert = self.surface.free & ~self.on_bound & (effect <= 100 * self.negligible)
        # An estimate of nearly zero from a start of zero has no size to go by, so look.
        for i in np.flatnonzero(inert & (diagonal > 0)):
            inert[i] = not self.describes(np.where(np.arange(len(inert)) == i, diagonal[i] ** -0.5, 0.0))
        return inert


def _invert(scaled: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse with curvatures taken as positive and flat directions left out; those; and the falling ones."""
    none = np.zeros((len(scaled), 0))
    threshold = 10 * error
    try:
        np.linalg.cholesky(scaled)
        inverse = np.linalg.inv(scaled)
        if np.abs(np.diagonal(inverse)).sum() * threshold < 1:
            return (inverse + inverse.T) / 2, none, none
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(scaled)
    curved = np.abs(values) > threshold
    inverse = (vectors[:, curved] / np.abs(values[curved])) @ vectors[:, curved].T
    return inverse, vectors[:, ~curved], vectors[:, values < -threshold]
