"""The local quadratic model of a surface: what is on a bound, what is flat, and the Newton step for the rest.

Everything is judged on the Hessian scaled to a unit diagonal, or in units of the objective, so that no
conclusion depends on the units of a parameter.
"""

from functools import cached_property

import numpy as np

from admbpy.core.backend import Point
from admbpy.search.surface import Curvature, Surface

_NEGLIGIBLE = 1e-8
"""A change in the objective that no inference would notice."""


class Quadratic:
    def __init__(self, surface: Surface, point: Point, curvature: Curvature) -> None:
        self.surface, self.point = surface, point
        self.hessian, self.error = curvature
        self.negligible = _NEGLIGIBLE * min(1.0, max(abs(point.value), 1e-200))
        self.on_bound = self._on_bound()
        self.inert, self.probed = self._inert()
        """Parameters that, each taken alone, have no effect on the objective here; and those seen to have one."""
        (self.moving,) = (surface.free & ~(self.on_bound | self.inert)).nonzero()
        block = (
            self.hessian
            if len(self.moving) == len(point.x)
            else self.hessian[np.ix_(self.moving, self.moving)]
        )
        diagonal = np.abs(block.diagonal())
        self.scale = np.power(diagonal, -0.5, out=self.size[self.moving], where=diagonal > 0)
        self.inverse, self.flat, self.falling = _invert(
            block * (self.scale * self.scale[:, None]), self.error
        )
        """Scaled, among the moving: a positive definite inverse, and directions as columns."""
        slope = point.gradient[self.moving] * self.scale
        step = self.inverse @ slope
        self.step = -step * self.scale
        self.decrement = float(slope @ step + ((slope @ self.flat) ** 2).sum())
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

    def describes(self, standard_errors: np.ndarray) -> np.ndarray:
        """Whether the objective really is near this parabola, a little way along each row: a move of one SE."""
        surface, point = self.surface, self.point
        fraction = 0.01 * min(1.0, np.sqrt(abs(point.value)))
        points = point.x + fraction * np.array([standard_errors, -standard_errors])
        inside = ((points >= surface.lower) & (points <= surface.upper)).all(axis=2)
        rises = np.ones(inside.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            rises[inside] = (surface.values(points[inside], point.u) - point.value) / (fraction**2 / 2)
        return inside.any(axis=0) & ((rises > 0.1) & (rises < 10)).all(axis=0)

    def _on_bound(self) -> np.ndarray:
        """Pressed against a bound, or so near that the rest of the way is nothing to the objective."""
        distance = np.minimum(self.point.x - self.surface.lower, self.surface.upper - self.point.x)
        near = self.surface.free & np.isfinite(distance)
        if not near.any():
            return near
        distance = np.where(near, np.abs(distance), 0.0)
        near &= distance <= 1e-3 * np.abs(self.inward)
        gradient, diagonal = self.point.gradient, self.hessian.diagonal()
        near &= np.abs(gradient) * distance + np.abs(diagonal) * distance**2 <= self.negligible
        return near & ((distance > 0) | (gradient * np.sign(self.inward) >= 0))

    def _inert(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = self.hessian.diagonal()
        effect = (np.abs(self.point.gradient) + np.abs(diagonal) * self.size) * self.size
        slight = self.surface.free & ~self.on_bound & (effect <= 100 * self.negligible)
        # An estimate of nearly zero from a start of zero has no size to go by, so look.
        probed = slight & (diagonal > 0)
        if len(unsure := probed.nonzero()[0]):
            alone = unsure[:, None] == np.arange(len(slight))
            probed[unsure] = self.describes(alone * diagonal[unsure, None] ** -0.5)
        return slight & ~probed, probed


def _invert(scaled: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse with curvatures taken as positive and flat directions left out; those; and the falling ones."""
    none = np.zeros((len(scaled), 0))
    threshold = 10 * error
    try:
        np.linalg.cholesky(scaled)
        inverse = np.linalg.inv(scaled)
        if np.abs(inverse.diagonal()).sum() * threshold < 1:
            return (inverse + inverse.T) / 2, none, none
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(scaled)
    curved = np.abs(values) > threshold
    inverse = (vectors[:, curved] / np.abs(values[curved])) @ vectors[:, curved].T
    return inverse, vectors[:, ~curved], vectors[:, values < -threshold]
