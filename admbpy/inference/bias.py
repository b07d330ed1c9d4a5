"""The epsilon method (Thorson & Kristensen 2016): a report's mean over the random effects, not its mode.

Adding `epsilon * report` to the joint objective, the Laplace value's derivative at epsilon = 0 is that mean.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.parameters import Block, Vector
from admbpy.core.problem import Problem, Stage
from admbpy.core.quantities import Quantity, spans
from admbpy.search.phases import Optimum, Settings, surface_for
from admbpy.xla.program import Joint, Program


def corrected(optimum: Optimum, name: str) -> np.ndarray:
    """For a random effect or report, flat."""
    base, stage, (x, _, _, u) = optimum.problem, optimum.stage, optimum.point
    if base.known_inputs(stage) is None:
        raise ModelError("Bias correction is available for Python models, not for templates.")
    quantity, span = next(
        each for each in spans([*base.random.quantities, *stage.reports]) if each[0].name == name
    )
    problem = _TiltedProblem(base, stage, quantity.size)
    tilted = replace(stage, program=_TiltedProgram(stage.program, span))
    free = np.arange(problem.parameters.size) >= len(x)
    surface = surface_for(
        problem, tilted, free, optimum.integrated, Settings(integration=optimum.settings.integration)
    )
    point = surface.at(np.append(x, np.zeros(quantity.size)), u)
    if not point.finite:
        raise ModelError(
            f"`{name}` cannot be bias-corrected: its derivatives at the estimates are not finite."
        )
    return point.gradient[free]


class _TiltedProblem(Problem):
    def __init__(self, base: Problem, original: Stage, size: int) -> None:
        epsilon = Block(Quantity(" epsilon", (size,)), np.zeros(size), np.ones(size, int))
        self.base, self.original, self.random = base, original, base.random
        self.parameters = Vector([*base.parameters.blocks.values(), epsilon])

    def known_inputs(self, stage: Stage, varying: Collection[str] = ()) -> dict[str, np.ndarray] | None:
        return self.base.known_inputs(self.original, varying)


class _TiltedProgram(Program):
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
