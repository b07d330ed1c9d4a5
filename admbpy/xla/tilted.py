"""The epsilon method (Thorson & Kristensen 2016): a report's mean over the random effects, not its mode.

Adding `epsilon * report` to the joint objective, the Laplace value's derivative at epsilon = 0 is that mean.
"""

from typing import Any

import jax
import jax.numpy as jnp

from admbpy.xla.program import Joint, Program


class TiltedProgram(Program):
    """Its parameters are the model's own, and then an epsilon for each row in `span` of the effects and reports."""

    def __init__(self, program: Program, span: slice) -> None:
        self.program, self.span = program, span
        self.key = f"{program.key} tilted {span}"

    def bind(self, inputs: Any) -> Joint:
        return _TiltedJoint(self.program.bind(inputs), self.span)


class _TiltedJoint(Joint):
    def __init__(self, joint: Joint, span: slice) -> None:
        self.joint, self.span = joint, span

    def value(self, x: jax.Array, u: jax.Array) -> jax.Array:
        own, epsilon = jnp.split(x, [len(x) - (self.span.stop - self.span.start)])
        start, stop = self.span.start, self.span.stop
        chosen = (
            u[self.span] if start < len(u) else self.joint.reports(own, u)[start - len(u) : stop - len(u)]
        )
        return self.joint.value(own, u) + jnp.sum(epsilon * chosen)
