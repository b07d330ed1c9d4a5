"""The posterior density in the coordinates z that a chain moves in, where it is close to a standard normal.

    y = root z_x,    x = constrain(y),    u = mode + tangents' y + M (spread z_u)

where M M' is the inverse of the effects' sparse Hessian. This is the joint precision of the Laplace fit in
factored form. Only `Joint` hooks and `Objective.bind` are called, so JAX never differentiates the model here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.inference.mcmc.bounds import Box
from admbpy.inference.optimum import Optimum

Array = jax.Array


class Frame(NamedTuple):
    """The part of the coordinates that all chains share."""

    x: Any
    """The centre, with the held parameters at their values."""
    u: Any
    """The mode of the effects there."""
    box: Box
    free: Any
    """The positions in x that are sampled."""
    slots: Any
    """For each position in x, its place among those, or one past the last."""
    limits: Any
    """The lower and upper bounds of the elements that balance a sum."""
    tangents: Any = None
    factor: Any = None


class Metric(NamedTuple):
    """The part that each chain adapts."""

    root: Any
    spread: Any


class Target:
    """What a compiled program takes for granted about a posterior."""

    def __init__(self, optimum: Optimum, integrate: bool) -> None:
        self.program, self.objective = optimum.stage.program, optimum.surface.objective
        self.has_effects = bool(optimum.problem.random.size)
        moving = bool(optimum.integrated.any())
        self.integrates, self.samples_effects = moving and integrate, moving and not integrate
        parameters = optimum.problem.parameters
        self.balanced = [
            (parameters.spans[name], block.quantity)
            for name, block in parameters.blocks.items()
            if block.sum_to_zero
            and block.quantity.shape[-1] > 1
            and optimum.surface.free[parameters.spans[name]].any()
        ]
        layout = [(span.start, span.stop, quantity.shape) for span, quantity in self.balanced]
        self.key = f"{self.objective.key} {self.integrates} {self.samples_effects} {layout}"

    def balances(self, x: Any) -> list[Any]:
        """The last element of each sum-to-zero row, by block. Traceable."""
        return [-x[span].reshape(-1, quantity.shape[-1] - 1).sum(axis=1) for span, quantity in self.balanced]

    def limits(self) -> list[np.ndarray]:
        return [
            np.array([np.broadcast_to(b, q.size).reshape(-1, q.shape[-1])[:, -1] for b in (q.lower, q.upper)])
            for _, q in self.balanced
        ]


class Density:
    """A target with its arrays, inside a traced program.

    The log density is -inf where the objective is infinite or a balancing element is out of bounds, and NaN
    where the model is undefined.
    """

    def __init__(self, target: Target, inputs: Any, frame: Frame, metric: Metric) -> None:
        self.target, self.frame, self.metric = target, frame, metric
        if target.integrates:
            self.marginal = target.objective.bind(inputs)
        elif target.has_effects:
            self.inner = target.objective.inner(inputs)  # type: ignore[attr-defined]
            self.joint = self.inner.joint
        else:
            self.joint = target.program.bind(inputs)

    def place(self, z: Array) -> tuple[Array, Array]:
        """(x, u). Effects that are integrated out stay at the centre's mode."""
        return self._map(z)[:2]

    def value(self, z: Array) -> Array:
        x, u, _, extra, _, _ = self._map(z)
        nll = self.marginal(x, u)[0] if self.target.integrates else self.joint.value(x, u)
        return self._screen(x, extra - nll)

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        frame, metric = self.frame, self.metric
        x, u, slope, extra, bend, idle = self._map(z)
        # The inner search always starts from the same guess, so that the density depends on z alone.
        nll, in_x, in_u = (self.marginal if self.target.integrates else self.joint.value_and_gradient)(x, u)
        in_y, rest = bend - slope * _take(in_x, frame.free), []
        if self.target.samples_effects:
            inner, in_u = self.inner, self.inner.masked(in_u)
            in_y -= _times(frame.tangents, in_u)
            pulled = inner.plan.colour_noise_transpose(inner.tables.plan, frame.factor, in_u + idle)
            rest = [-metric.spread * pulled]
        return self._screen(x, extra - nll), jnp.concatenate([_times(metric.root.T, in_y), *rest])

    def _map(self, z: Array) -> tuple[Array, ...]:
        frame, metric, count = self.frame, self.metric, len(self.frame.free)
        y = _times(metric.root, z[:count])
        sampled, slope, log_slope, bend = frame.box.constrain(y)
        x = jnp.where(frame.slots < count, _take(jnp.append(sampled, 0.0), frame.slots), frame.x)
        u, extra, idle = frame.u, log_slope.sum(), jnp.zeros(())
        if self.target.samples_effects:
            inner = self.inner
            noise = inner.plan.colour_noise(inner.tables.plan, frame.factor, metric.spread * z[count:])
            u = u + inner.masked(_times(frame.tangents.T, y) + noise)
            # A held effect keeps its place in the sparse factor, as a normal variable that nothing reads.
            idle = jnp.where(inner.integrated, 0.0, noise)
            extra -= jnp.sum(idle**2) / 2
        return x, u, slope, extra, bend, idle

    def _screen(self, x: Array, value: Array) -> Array:
        value = jnp.where(value < jnp.inf, value, jnp.nan)
        for last, (lower, upper) in zip(self.target.balances(x), self.frame.limits, strict=True):
            value = jnp.where(jnp.any((last < lower) | (last > upper)), -jnp.inf, value)
        return value


def _times(matrix: Array, vector: Array) -> Array:
    # A small product written this way fuses with its neighbours, where a `dot` is a kernel of its own.
    return (matrix * vector).sum(axis=1) if matrix.size <= 4096 else matrix @ vector


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
