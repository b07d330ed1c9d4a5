"""The parameters' covariance, and the delta method, with infinite errors for what the data do not determine."""

from typing import NamedTuple

import numpy as np

from admbpy.search.quadratic import Quadratic

INVOLVED = 1e-4
"""The share of a gradient that must lie along an undetermined direction to be more than the Hessian's noise."""
_INERT_SCALE = 100
"""Stands for an inert parameter's standard error, in multiples of its size, so that it outweighs the others."""
_HUGE_ERROR = 300
"""A standard error of so many times its estimate's size suggests a parameter on its way to infinity."""
_ENTANGLED, _LARGE_ERROR = 30, 10
"""So does a smaller one, if correlation with the others has multiplied it by the first of these."""
_INDEPENDENT = 1.001
"""The most that correlation multiplies the standard error of a parameter that is in effect independent."""
_SAME_DIRECTION = 0.99
"""The cosine beyond which two runaway directions are one."""
_MOST_PROBES = 30


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    """Of the free values `x`, (n, n), leaving out undetermined directions. Zero for those held or on a bound."""
    scale: np.ndarray
    """Each parameter's standard error if the others were known."""
    undetermined: np.ndarray
    """Unit directions as columns, (n, m), in multiples of `scale`, along which the data say nothing."""
    inert: np.ndarray
    """Parameters that are such a direction on their own."""

    def variances(self, jacobian: np.ndarray) -> np.ndarray:
        """Of quantities with these gradients in x as rows; infinite for any that is not determined."""
        variances = np.maximum(np.vecdot(jacobian @ self.covariance, jacobian), 0.0)
        return np.where(self.is_undetermined(jacobian), np.inf, variances)

    def is_undetermined(self, jacobian: np.ndarray) -> np.ndarray:
        if not self.undetermined.size:
            return np.zeros(len(jacobian), bool)
        scaled = jacobian * self.scale
        return np.linalg.norm(scaled @ self.undetermined, axis=1) > INVOLVED * np.linalg.norm(scaled, axis=1)


def uncertainty_at(local: Quadratic) -> Uncertainty:
    n, moving = len(local.point.x), local.moving
    covariance = local.inverse * (local.scale * local.scale[:, None])
    if len(moving) < n:
        covariance, block = np.zeros((n, n)), covariance
        covariance[np.ix_(moving, moving)] = block
    # An inert parameter has no standard error to scale by: anything that changes over its own size is affected.
    scale = np.where(local.inert, _INERT_SCALE * local.size, 0.0)
    scale[moving] = local.scale

    directions = [*local.flat.T, *local.falling.T, *_runaways(local)]
    (inert,) = local.inert.nonzero()
    undetermined = np.zeros((n, len(directions) + len(inert)))
    for column, direction in enumerate(directions):
        undetermined[moving, column] = direction
    for column, alone in enumerate(inert, len(directions)):
        undetermined[alone, column] = 1
    return Uncertainty(covariance, scale, undetermined, local.inert)


def _runaways(local: Quadratic) -> list[np.ndarray]:
    """Directions whose small curvature only marks where the search gave up on the way to infinity.

    There a standard error dwarfs its estimate, and the objective is nothing like the Hessian's parabola.
    """
    spread = np.sqrt(local.inverse.diagonal())
    size = np.where(local.surface.searched_as_log(local.point.x), local.point.x, local.size)
    ratio = spread * local.scale / size[local.moving]
    # An estimate that merely lies near zero has a large ratio too, but is neither huge nor entangled.
    odd = (ratio > _HUGE_ERROR) | ((spread > _ENTANGLED) & (ratio > _LARGE_ERROR))
    # A parameter that is independent of the rest would be moved just as it has been.
    odd &= ~local.probed[local.moving] | (spread > _INDEPENDENT)
    found: list[np.ndarray] = []
    if not odd.any():
        return found
    suspects = np.argsort(-np.where(odd, ratio, 0.0))[: min(_MOST_PROBES, odd.sum())]
    moves = local.inverse[suspects] / spread[suspects, None]
    for move in moves[~local.describes(np.array([local.along(move) for move in moves]))]:
        direction = move / np.linalg.norm(move)
        if all(abs(direction @ other) < _SAME_DIRECTION for other in found):
            found.append(direction)
    return found
