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
CONVERGED_DECREMENT = 1e-8
"""On g' inv(H) g: the estimates are within a ten-thousandth of a standard error of the optimum."""
_TINY_OBJECTIVE = 1e-3
"""An objective below this is a sum of squares near a perfect fit, so the tolerance shrinks with it."""
_SAME_DIGITS = 1e-9
"""A relative Newton step that is too small to matter, however tiny the standard errors are."""
NOTICEABLE = 100
"""The multiple of a negligible change that is clearly no rounding error."""
_NEAR_BOUND = 1e-3
"""The share of a typical move within which a parameter can count as on its bound."""
_PROBE, _PROBE_SLACK = 0.01, 10
"""The parabola is tested this many standard errors out, and holds if the rise is right to within this factor."""
_FLAT_MARGIN = 10
"""A curvature counts as real if it is this many times the Hessian's error."""


class Quadratic:
    def __init__(self, surface: Surface, point: Point, curvature: Curvature) -> None:
        self.surface, self.point = surface, point
        self.hessian, self.exact = curvature.hessian, curvature.skew is None
        self.negligible = _NEGLIGIBLE * min(1.0, max(abs(point.value), 1e-200))
        self.on_bound = self._on_bound()
        self.inert, self.probed = self._inert()
        """Which parameters, each moved alone, have no effect here; and which a probe showed to have a slight one."""
        (self.moving,) = (surface.free & ~(self.on_bound | self.inert)).nonzero()
        self.error = curvature.error(self.moving)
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
        return self.surface.nearest_bound(self.point.x)

    @cached_property
    def inward(self) -> np.ndarray:
        """For parameters with a bound, a typical move away from the nearest."""
        return self.surface.inward(self.point.x)

    @property
    def arrived(self) -> bool:
        """Whether the point is an optimum as far as the gradient tells: the test of a converged fit."""
        point = self.point
        if self.decrement <= CONVERGED_DECREMENT * min(1.0, abs(point.value) / _TINY_OBJECTIVE):
            return True
        return not self.flat.size and bool(
            (np.abs(self.step) <= _SAME_DIGITS * np.abs(point.x[self.moving])).all()
        )

    def along(self, scaled: np.ndarray) -> np.ndarray:
        """A scaled direction among the moving parameters, as a natural one among all."""
        direction = np.zeros(len(self.point.x))
        direction[self.moving] = scaled * self.scale
        return direction

    def describes(self, standard_errors: np.ndarray) -> np.ndarray:
        """Whether the objective really is near this parabola, a little way along each row: a move of one SE."""
        surface, point = self.surface, self.point
        fraction = _PROBE * min(1.0, np.sqrt(abs(point.value)))
        points = point.x + fraction * np.array([standard_errors, -standard_errors])
        inside = ((points >= surface.lower) & (points <= surface.upper)).all(axis=2)
        rises = np.ones(inside.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            rises[inside] = (surface.values(points[inside], point.u) - point.value) / (fraction**2 / 2)
        return inside.any(axis=0) & ((rises > 1 / _PROBE_SLACK) & (rises < _PROBE_SLACK)).all(axis=0)

    def _on_bound(self) -> np.ndarray:
        """Pressed against a bound, or so near that the rest of the way is nothing to the objective."""
        distance = np.minimum(self.point.x - self.surface.lower, self.surface.upper - self.point.x)
        near = self.surface.free & np.isfinite(distance)
        if not near.any():
            return near
        distance = np.where(near, np.abs(distance), 0.0)
        near &= distance <= _NEAR_BOUND * np.abs(self.inward)
        gradient, diagonal = self.point.gradient, self.hessian.diagonal()
        near &= np.abs(gradient) * distance + np.abs(diagonal) * distance**2 <= self.negligible
        return near & ((distance > 0) | (gradient * np.sign(self.inward) >= 0))

    def _inert(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = self.hessian.diagonal()
        effect = (np.abs(self.point.gradient) + np.abs(diagonal) * self.size) * self.size
        slight = self.surface.free & ~self.on_bound & (effect <= NOTICEABLE * self.negligible)
        # An estimate of nearly zero from a start of zero has no size to go by, so look.
        probed = slight & (diagonal > 0)
        if len(unsure := probed.nonzero()[0]):
            alone = unsure[:, None] == np.arange(len(slight))
            probed[unsure] = self.describes(alone * diagonal[unsure, None] ** -0.5)
        return slight & ~probed, probed


def _invert(scaled: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inverse with curvatures taken as positive and flat directions left out; those; and the falling ones."""
    none = np.zeros((len(scaled), 0))
    threshold = _FLAT_MARGIN * error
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
