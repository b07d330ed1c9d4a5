"""The posterior density in the coordinates z that a chain moves in, where it is close to a standard normal.

    y = root z_x,    x = constrain(y),    u = mode + tangents' y + exp(stretch' y) M (spread z_u)

where M M' is the inverse of the effects' sparse Hessian. This is the joint precision of the Laplace fit in
factored form, and the stretch straightens the funnel between a variance and its effects.

Only `Joint` hooks and `Objective.bind` are called, so JAX never differentiates the model here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.inference.mcmc.bounds import Box
from admbpy.search.phases import Optimum
from admbpy.xla.backend import xla_form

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
    probes: Any
    """For each sampled parameter, a small step in y."""
    factor: Any = None
    tangents: Any = None
    stretch: Any = None
    """How the log of each effect's spread about its mode changes with y. Zero for held effects."""


class Metric(NamedTuple):
    """The part that each chain adapts."""

    root: Any
    spread: Any


class Target:
    """What a compiled program takes for granted about a posterior."""

    def __init__(self, optimum: Optimum, integrate: bool) -> None:
        form = xla_form(optimum)
        self.program, self.objective, self.inputs = form.program, form.objective, form.inputs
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
        x, u, extra, _ = self._map(z)
        nll = self.marginal(x, u)[0] if self.target.integrates else self.joint.value(x, u)
        return self._screen(x, extra - nll)

    def value_and_gradient(self, z: Array) -> tuple[Array, Array]:
        x, u, extra, pull_back = self._map(z)
        # The inner search always starts from the same guess, so that the density depends on z alone.
        nll, in_x, in_u = (self.marginal if self.target.integrates else self.joint.value_and_gradient)(x, u)
        return self._screen(x, extra - nll), pull_back(in_x, in_u)

    def _map(self, z: Array) -> tuple[Array, Array, Array, Callable[[Array, Array], Array]]:
        """x, u, what the map adds to the log density, and the chain rule from the objective's gradient.

        The chain rule is written out, as JAX's own would hold scatters, which stop a loop from fusing.
        """
        frame, metric, count = self.frame, self.metric, len(self.frame.free)
        y = _times(metric.root, z[:count])
        sampled, slope, bend = frame.box.constrain(y)
        log_slope = jnp.log(slope)
        x = jnp.where(frame.slots < count, _take(jnp.append(sampled, 0.0), frame.slots), frame.x)

        def in_y(in_x: Array) -> Array:
            return bend - slope * _take(in_x, frame.free) if count else bend

        if not self.target.samples_effects:
            return x, frame.u, log_slope.sum(), lambda in_x, _: _times(metric.root.T, in_y(in_x))

        inner, factor = self.inner, (self.inner.tables.plan, frame.factor)
        log_scale = _times(frame.stretch.T, y)
        scale = jnp.exp(log_scale)
        noise = scale * inner.plan.colour_noise(*factor, metric.spread * z[count:])
        u = frame.u + inner.masked(_times(frame.tangents.T, y) + noise)
        # A held effect keeps its place in the sparse factor, as a normal variable that nothing reads.
        idle = jnp.where(inner.integrated, 0.0, noise)

        def pull_back(in_x: Array, in_u: Array) -> Array:
            in_u = inner.masked(in_u)
            through_u = _times(frame.stretch, 1 - in_u * noise) - _times(frame.tangents, in_u)
            in_noise = inner.plan.colour_noise_transpose(*factor, scale * in_u + idle)
            return jnp.concatenate([_times(metric.root.T, in_y(in_x) + through_u), -metric.spread * in_noise])

        return x, u, log_slope.sum() + log_scale.sum() - jnp.sum(idle**2) / 2, pull_back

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
