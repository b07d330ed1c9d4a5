"""The Laplace approximation: g(x, û) + log det G / 2 - q log(2 pi) / 2, with its exact gradient.

The gradient takes the entries of inv(G) on G's own pattern, one reverse pass through the coloured Hessian
products and one more solve (Kristensen et al. 2016, J. Stat. Softw. 70(5)). Nothing is differentiated
through the inner iterations.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from admbpy.xla.bfgs import Evaluate
from admbpy.xla.compiled import compiled
from admbpy.xla.laplace.curvature import Inner, MarginalInputs
from admbpy.xla.laplace.mode import FOUND, find_mode
from admbpy.xla.laplace.structure import Structure
from admbpy.xla.objective import Objective
from admbpy.xla.program import Program

Array = jax.Array

_FEWEST_COLOURS_TO_REUSE = 6
"""With fewer, a new Hessian and its factor cost too little more than a gradient and a solve."""


class _Warm(NamedTuple):
    u: Array
    factor: Any


class Laplace(Objective):
    """Its inputs are `MarginalInputs`. The value is NaN where no mode is found."""

    def __init__(self, program: Program, structure: Structure) -> None:
        self.program, self.structure = program, structure
        self.key = f"laplace {program.key} {structure.key}"

    def inner(self, inputs: MarginalInputs) -> Inner:
        return Inner(self.program, self.structure, inputs)

    def bind(self, inputs: MarginalInputs) -> Evaluate:
        inner = self.inner(inputs)
        constant = log_normaliser(inner)

        def evaluate(x: Array, memory: Array | _Warm) -> tuple[Array, Array, Any]:
            given, shared, pull = inner.split(x)
            warm = isinstance(memory, _Warm)
            mode = find_mode(given, shared, *(memory if warm else (memory,)))
            gradient, adjoint = _gradient(given, shared, mode.u, mode.factor)
            # The last two terms carry the value over the Newton step that is left, to first order in log det G.
            rest = mode.decrement / 2 - jnp.sum(adjoint * mode.gradient)
            value = mode.value + mode.factor.logdet / 2 - constant + rest
            memory = _Warm(mode.u, mode.factor) if warm else mode.u
            return jnp.where(mode.status == FOUND, value, jnp.nan), pull(gradient), memory

        return evaluate

    def memory(self, inputs: MarginalInputs, u: Array) -> Any:
        if self.structure.colouring.count < _FEWEST_COLOURS_TO_REUSE:
            return u
        return _Warm(u, self.inner(inputs).no_factor())

    def effects(self, memory: Any) -> Array:
        return memory.u if isinstance(memory, _Warm) else memory

    def hessian_products(self, inputs: MarginalInputs, x: Array, u: Array, dx: Array, count: Array) -> Array:
        inner = self.inner(inputs)

        def factor(x: Array, u: Array) -> Any:
            return inner.factor(inner.given(x)(u)[2])

        def push(dx: Array, du: Array) -> Array:
            return jax.jvp(lambda x, u: _gradient(inner, x, u, factor(x, u))[0], (x, u), (dx, du))[1]

        return jax.vmap(push)(dx, inner.mode_tangents(x, u, factor(x, u), dx))


def log_normaliser(inner: Inner) -> Array:
    return jnp.sum(inner.integrated) * math.log(2 * math.pi) / 2


def _gradient(inner: Inner, x: Any, u: Array, factor: Any) -> tuple[Any, Array]:
    """The total derivative in x, and inv(G) times the partial derivative in u."""
    weights = inner.selected_inverse(factor) * jnp.where(inner.on_diagonal, 0.5, 1.0)
    in_x, in_u = inner.gradient_with(x, u, weights)
    adjoint = inner.solve(factor, in_u)
    return jax.tree.map(jnp.subtract, in_x, inner.joint.cross_product(x, u, adjoint)), adjoint


@compiled
def attempt_mode(objective: Laplace, inputs: MarginalInputs, x: Array, u: Array) -> tuple[Array, ...]:
    """Whether the mode is found from `u`, and the other parts of a `Mode` but for the pattern."""
    inner = objective.inner(inputs)
    mode = find_mode(inner, x, u)
    _, gradient, entries = inner.given(x)(mode.u)
    mean = mode.u - _gradient(inner, x, mode.u, mode.factor)[1]
    return mode.status == FOUND, mode.u, gradient, mean, entries
