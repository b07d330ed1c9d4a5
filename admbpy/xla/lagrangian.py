"""The augmented Lagrangian that holds a quantity at a value, as `core.backend.Constraint` defines it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.backend import Constraint
from admbpy.xla import bfgs
from admbpy.xla.objective import Objective
from admbpy.xla.program import Program

Array = jax.Array


def lagrangian_inputs(inputs: Any, constraint: Constraint) -> Any:
    """The inputs of a `Lagrangian`, from those of the objective that it is built on."""
    weights, report, *numbers = constraint
    return inputs, np.array(numbers, float), weights, np.array(report or 0)


class Lagrangian(Objective):
    """Which report is held is an input, so that one program serves them all.

    `forward` takes the report's gradient in forward mode, which is slower but which no other report can spoil.
    """

    def __init__(self, base: Any, program: Program, reported: bool, forward: bool) -> None:
        self.base, self.program, self.reported, self.forward = base, program, reported, forward
        self.key = f"lagrangian {reported} {forward} {base.key}"

    def bind(self, inputs: Any) -> bfgs.Evaluate:
        own, (share, multiplier, weight, target, scale), weights, index = inputs
        base = self.base.bind(own)
        report = self._report(own, index) if self.reported else lambda x, u: (jnp.sum(weights * x), weights)

        def evaluate(x: Array, u: Array) -> tuple[Array, Array, Array]:
            value, gradient, u = base(x, u)
            quantity, slope = report(x, u)
            miss = (quantity - target) / scale
            value = share * value + (multiplier + weight * miss / 2) * miss
            return value, share * gradient + (multiplier + weight * miss) / scale * slope, u

        return evaluate

    def _report(self, inputs: Any, index: Array) -> Any:
        """A function of x and the mode, giving the report and its total derivative in x."""
        inner = self.base.inner(inputs) if hasattr(self.base, "inner") else None
        joint = inner.joint if inner else self.program.bind(inputs)

        def report(x: Array, u: Array) -> tuple[Array, Array]:
            if inner:
                _, gradient, entries = inner.given(x)(u)
                factor = inner.factor(entries)
                # The Newton step that the inner search left would be noise in the report, to first order.
                u = u - inner.solve(factor, gradient)
            reports = joint.reports(x, u)
            if self.forward:
                dx = jnp.eye(len(x))
                du = inner.mode_tangents(x, u, factor, dx) if inner else jnp.zeros((len(x), 0))
                return reports[index], joint.report_tangents(x, u, dx, du)[:, index]
            (in_x,), (in_u,) = joint.report_pullbacks(x, u, jax.nn.one_hot(index, len(reports))[None])
            return reports[index], in_x - joint.cross_product(
                x, u, inner.solve(factor, in_u)
            ) if inner else in_x

        return report
