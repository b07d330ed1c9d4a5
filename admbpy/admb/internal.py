"""The active parameters as ADMB counts them, and the scale on which it keeps their Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from admbpy.core.parameters import Vector
from admbpy.core.quantities import spans

BARRIER = 1e-6
"""ADMB adds -1e-6 log(distance) / width for each bound, which gives an estimate there its variance."""
_DEV_CURVATURE = 20_000.0
"""Of ADMB's penalty on the mean of a dev vector."""


class Active:
    """The elements that are estimated, in order.

    They are the free values, except that a sum-to-zero vector counts in full, as a dev vector does in ADMB:
    the model sees its elements less their mean, and a penalty holds that mean at zero.
    """

    def __init__(self, parameters: Vector, free: np.ndarray, logistic: bool = False) -> None:
        self._parameters, self.free, self.logistic = parameters, free, logistic
        leaders, self._rows = [np.zeros(0, int)], []
        for (quantity, span), (name, block) in zip(
            spans(parameters.quantities), parameters.blocks.items(), strict=True
        ):
            leaders.append(span.start + block.leaders[free[parameters.spans[name]]])
            if block.sum_to_zero:
                for row in np.arange(span.start, span.stop).reshape(-1, quantity.shape[-1]):
                    if len(own := np.intersect1d(row, leaders[-1])):
                        self._rows.append(np.append(own, row[-1]))
        self.positions = np.unique(np.concatenate([*leaders, *self._rows]))
        """Among all elements of the parameters."""
        self.leaders = np.searchsorted(self.positions, np.concatenate(leaders))
        """Which of them the free values are."""
        self.lower, self.upper = (self._bound(side) for side in ("lower", "upper"))
        self.width = self.upper - self.lower

    def __len__(self) -> int:
        return len(self.positions)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        return self._parameters.expand(x)[..., self.positions]

    def placed(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`x` with these active values, which lie along the last axis."""
        values, old = values.copy(), self.values(x)
        for row in self._own_rows():
            values[..., row] -= (values[..., row] - old[row]).mean(axis=-1, keepdims=True)
        new = np.tile(x, (*values.shape[:-1], 1))
        new[..., self.free] = values[..., self.leaders]
        return new

    def slopes(self, gradients: np.ndarray) -> np.ndarray:
        """Derivatives in x, along the last axis, as derivatives in the active elements."""
        slopes = np.zeros((*gradients.shape[:-1], len(self)))
        slopes[..., self.leaders] = gradients[..., self.free]
        for row in self._own_rows():
            slopes[..., row] -= slopes[..., row].mean(axis=-1, keepdims=True)
        return slopes

    def scale(self, values: np.ndarray) -> np.ndarray:
        """d(natural)/d(internal). ADMB has no one-sided bounds, so those count as none."""
        both = np.isfinite(self.width)
        room = np.maximum(
            np.where(both, values - self.lower, 1.0) * np.where(both, self.upper - values, 1.0), 0
        )
        return np.where(both, room / self.width if self.logistic else np.pi / 2 * np.sqrt(room), 1.0)

    def internal(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            share = np.clip((values - self.lower) / self.width, 0, 1)
            bounded = np.log(share / (1 - share)) if self.logistic else np.arcsin(2 * share - 1) * 2 / np.pi
        return np.where(np.isfinite(self.width), bounded, values)

    def largest_gradient(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """On the internal scale, where a slope that presses on a bound is nothing."""
        lower, upper = self._parameters.lower, self._parameters.upper
        pressing = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        slopes = self.slopes(np.where(pressing, 0.0, gradient)) * self.scale(self.values(x))
        return float(np.abs(slopes).max(initial=0.0))

    def curvature(self, local: Any) -> "NaturalHessian":
        """From the fit's `Quadratic`."""
        hessian, values = self.slopes(self.slopes(local.hessian).T), self.values(local.point.x)
        for row in self._own_rows():
            hessian[np.ix_(row, row)] += _DEV_CURVATURE / len(row) ** 2
        inside = values.copy()
        on_edge = local.on_bound | (local.point.x == local.nearest_bound)
        for i, own in zip(np.flatnonzero(self.free), self.leaders, strict=True):
            if on_edge[i]:
                # Where ADMB would stop: the distance at which its barrier balances the slope.
                push = BARRIER / (self.width[own] if np.isfinite(self.width[own]) else local.size[i])
                slope, bend = abs(local.point.gradient[i]), abs(hessian[own, own])
                balance = slope + np.sqrt(slope**2 + 4 * bend * push)
                if balance > 0:
                    distance = min(2 * push / balance, abs(local.inward[i]))
                    distance = max(distance, 4 * np.spacing(abs(local.nearest_bound[i])))
                    hessian[own, own] += push / distance**2
                    inside[own] = local.nearest_bound[i] + np.sign(local.inward[i]) * distance
        held = self._hold_flat(local, hessian)
        return NaturalHessian(values, (hessian + hessian.T) / 2, self.scale(inside), singular=not held)

    def _hold_flat(self, local: Any, hessian: np.ndarray) -> bool:
        """Add the barrier's curvature where the model has none. Returns whether that leaves nothing flat.

        Real templates estimate bounded parameters that they never use, and ADMB gives them a .std all the
        same: the barrier draws each to the middle of its range, where it has a huge standard error.
        """
        barrier = np.zeros(len(self.free))
        barrier[self.free] = 8 * BARRIER / self.width[self.leaders] ** 3
        unused = local.inert & (barrier > 0)
        rows = self.leaders[unused[self.free]]
        hessian[rows] = hessian[:, rows] = 0
        unused[local.moving] |= np.linalg.norm(local.flat, axis=1) > 1e-4
        hessian[self.leaders, self.leaders] += (barrier * unused)[self.free]
        along = local.flat.T * (barrier[local.moving] * local.scale**2) @ local.flat
        return bool((np.linalg.eigvalsh(along) > local.error).all())

    def _own_rows(self) -> list[np.ndarray]:
        return [np.searchsorted(self.positions, row) for row in self._rows]

    def _bound(self, side: str) -> np.ndarray:
        bounds = [np.broadcast_to(getattr(q, side), q.size) for q in self._parameters.quantities]
        return np.concatenate([np.zeros(0), *bounds])[self.positions]


@dataclass(frozen=True, eq=False)
class NaturalHessian:
    values: np.ndarray
    hessian: np.ndarray
    """On the natural scale."""
    scale: np.ndarray
    singular: bool
    """Whether it has a flat direction, which rounding may hide from a factorisation."""

    def inverted(self) -> tuple[np.ndarray, float] | None:
        """The covariance and the Hessian's log determinant, if it is positive definite."""
        diagonal = np.diagonal(self.hessian)
        if self.singular or not (np.isfinite(self.hessian).all() and (diagonal > 0).all()):
            return None
        units = np.outer(diagonal**-0.5, diagonal**-0.5)
        try:
            root = np.linalg.cholesky(self.hessian * units)
        except np.linalg.LinAlgError:
            return None
        inverse = np.linalg.inv(root)
        return inverse.T @ inverse * units, float(
            2 * np.log(np.diagonal(root)).sum() + np.log(diagonal).sum()
        )
