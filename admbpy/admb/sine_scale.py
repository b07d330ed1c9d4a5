"""A phase's objective as ADMB's minimiser sees it: each bounded parameter is a sine, with a slight barrier."""

import numpy as np

from admbpy.admb.internal import BARRIER
from admbpy.search.surface import Surface

_AMPLITUDE = 0.4999999999999999
"""Just short of a half, as in ADMB, so that the barrier is finite everywhere."""


class SineScale:
    """A function of `y`, the free parameters on ADMB's scale. It remembers the random effects at its lowest point."""

    def __init__(
        self, surface: Surface, x: np.ndarray, u: np.ndarray, factors: np.ndarray, integrates: bool
    ) -> None:
        self._integrates = integrates
        self._backend, self._x, self.u, self._lowest = surface.backend, x, u, np.inf
        self._free = np.flatnonzero(surface.free)
        width = (surface.upper - surface.lower)[self._free]
        self._bounded = np.flatnonzero(np.isfinite(width) & (width > 0))
        self._places = self._free[self._bounded]
        self._lower, self._width = surface.lower[self._places], width[self._bounded]
        self._weight = BARRIER / self._width
        self.start = x[self._free]
        share = np.clip((x[self._places] - self._lower) / self._width, 0, 1)
        self.start[self._bounded] = np.arcsin(2 * share - 1) / (np.pi / 2)
        self._factors = factors[self._free]
        self.start *= self._factors

    def __call__(self, y: np.ndarray) -> tuple[float, np.ndarray]:
        x, share, rate = self._mapped(y)
        (value,), (gradient,), u = self._backend.evaluate(x[None], self.u)
        if not np.isfinite(value):
            # ADMB gives up the phase here, unless it has random effects. A recording that fails proves nothing.
            steps_back = self._integrates or self._backend.outputs(x, self.u).faulty
            return np.inf if steps_back else np.nan, 0 * y
        gradient, rest = gradient[self._free], 1 - share
        value -= self._weight @ np.log(4 * share * rest)
        pushed = gradient[self._bounded] * self._width - self._weight * (1 / share - 1 / rest)
        gradient[self._bounded] = pushed * rate
        if value < self._lowest:
            self._lowest, self.u = value, u
        return value, gradient / self._factors

    def natural(self, y: np.ndarray) -> np.ndarray:
        """All of x."""
        return self._mapped(y)[0]

    def natural_inverse(self, y: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """An inverse Hessian in y, as one in all of x."""
        scale, full = np.ones(len(y)), np.zeros((len(self._x),) * 2)
        scale[self._bounded] = self._width * self._mapped(y)[2]
        scale /= self._factors
        full[np.ix_(self._free, self._free)] = inverse * np.outer(scale, scale)
        return full

    def _mapped(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, each bounded parameter's share of the way across its range, and that share's derivative."""
        y = y / self._factors
        angle, x = np.pi / 2 * y[self._bounded], self._x.copy()
        share = _AMPLITUDE * np.sin(angle) + 0.5
        x[self._free] = y
        x[self._places] = self._lower + self._width * share
        return x, share, _AMPLITUDE * np.pi / 2 * np.cos(angle)
