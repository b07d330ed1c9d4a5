"""What is minimised: a function of the parameters alone, with random effects held or integrated out."""

from typing import Any

import jax

from admbpy.xla.bfgs import Evaluate
from admbpy.xla.program import Program

Array = jax.Array


class Objective:
    """Static, like a `Program`: its arrays come as `inputs`."""

    key: str

    def bind(self, inputs: Any) -> Evaluate:
        """A function (x, u) -> (value, gradient, u), where `u` goes in as a guess and comes out as the mode."""
        raise NotImplementedError

    def memory(self, inputs: Any, u: Array) -> Any:
        """What may stand for `u` in a series of evaluations, so that each can build on the one before."""
        return u

    def effects(self, memory: Any) -> Array:
        """The `u` in such a memory."""
        return memory

    def hessian_products(self, inputs: Any, x: Array, u: Array, dx: Array, count: Array) -> Array:
        """The Hessian times each of the first `count` rows of `dx`, given the mode `u`."""
        raise NotImplementedError


class JointObjective(Objective):
    """A model without random effects."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.key = f"joint {program.key}"

    def bind(self, inputs: Any) -> Evaluate:
        joint = self.program.bind(inputs)
        return lambda x, u: (*joint.value_and_gradient(x, u)[:2], u)

    def hessian_products(self, inputs: Any, x: Array, u: Array, dx: Array, count: Array) -> Array:
        return self.program.bind(inputs).hessian_rows(x, u, dx, count)
