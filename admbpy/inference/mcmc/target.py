"""A fit's posterior as a chain needs it: what moves, the coordinates, and the kernels' records."""

from typing import NamedTuple

import numpy as np

from admbpy.inference.mcmc.bounds import Box
from admbpy.inference.mcmc.density import Density
from admbpy.inference.random_effects import Precision
from admbpy.search.phases import Optimum
from admbpy.tape.backend import TapeBackend
from admbpy.tape.routines import HostFunction
from admbpy.tape.tape import ids


class Frame(NamedTuple):
    """The part of the coordinates that all chains share. `density` defines them."""

    x: np.ndarray
    """The centre, with the held parameters at their values."""
    u: np.ndarray
    """The mode of the effects there."""
    box: Box
    probes: np.ndarray
    """For each sampled parameter, a small step in y."""
    precision: Precision | None = None
    """Of the effects at the centre, if any are integrated out in the fit."""
    tangents: np.ndarray = np.zeros(0)
    stretch: np.ndarray = np.zeros(0)
    """How the mode of each sampled effect, and the log of its spread about it, change with y."""
    bends: np.ndarray = np.zeros(0)
    """As `bends` describes them, in the order in which they apply."""


class Metric(NamedTuple):
    """The part that each chain adapts."""

    root: np.ndarray
    spread: np.ndarray


class Target:
    """With `integrate`, chains move in the parameters alone."""

    def __init__(self, optimum: Optimum, integrate: bool) -> None:
        self.optimum, self.free = optimum, np.flatnonzero(optimum.surface.free)
        self.integrates = integrate and bool(optimum.integrated.any())
        self.effects = np.flatnonzero(optimum.integrated & (not integrate))
        """Those that the chains move."""
        self.size = len(self.free) + len(self.effects)
        parameters = optimum.problem.parameters
        self.balanced = [
            (parameters.spans[name], block.quantity)
            for name, block in parameters.blocks.items()
            if block.sum_to_zero
            and block.quantity.shape[-1] > 1
            and optimum.surface.free[parameters.spans[name]].any()
        ]

    def balances(self, x: np.ndarray) -> list[np.ndarray]:
        """The last element of each sum-to-zero row, by block."""
        return [-x[span].reshape(-1, quantity.shape[-1] - 1).sum(axis=1) for span, quantity in self.balanced]

    def limits(self) -> list[np.ndarray]:
        """Their lower and upper bounds."""
        return [
            np.array([np.broadcast_to(b, q.size).reshape(-1, q.shape[-1])[:, -1] for b in (q.lower, q.upper)])
            for _, q in self.balanced
        ]

    def density(self, frame: Frame, metric: Metric) -> tuple[Density, object]:
        """One for this thread, and what must be kept alive while it is in use."""
        count, effects, n = len(self.free), len(self.effects), len(frame.x)
        d = Density(count=count, effects=effects, box=frame.box.table, point=np.append(frame.x, frame.u))
        d.root, d.spread = (np.ascontiguousarray(each, float) for each in metric)
        d.mode, d.tangents, d.stretch = frame.u[self.effects], frame.tangents, frame.stretch
        d.places, d.results = ids([*self.free, *(n + self.effects)]), np.zeros(1 + len(d.point))
        d.x, d.slope, d.bend = np.zeros((3, count))
        d.w, d.back = np.zeros((2, self.size))
        d.bends, d.curves, d.along = (
            len(frame.bends),
            np.ascontiguousarray(frame.bends),
            np.zeros(len(frame.bends)),
        )
        d.scale, d.noise, d.pull = np.zeros((3, effects))
        if effects and frame.precision is not None:
            d.factor = frame.precision.copy().factor
        rows = [
            (start, start + quantity.shape[-1] - 1)
            for span, quantity in self.balanced
            for start in range(span.start, span.stop, quantity.shape[-1] - 1)
        ]
        d.balances, d.members = len(rows), ids(rows)
        d.limits = np.hstack([np.zeros((2, 0)), *self.limits()]).T.copy()

        backend, point = self.optimum.backend, d.point
        if isinstance(backend, TapeBackend):
            d.objective = backend.for_kernels(frame.x, frame.u, joint=effects > 0)
            return d, None

        def evaluate(_: np.ndarray) -> np.ndarray:
            if not self.integrates:
                return np.append(*backend.joint(point[:n], point[n:]))
            values, gradients, _ = backend.evaluate(point[None, :n], frame.u)
            return np.concatenate([values, gradients[0], frame.u])

        host = HostFunction(evaluate, None, 0, len(d.results))
        d.host = host.routine.function
        return d, host
