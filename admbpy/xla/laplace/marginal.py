"""The Laplace approximation: g(x, û) + log det G / 2 - q log(2 pi) / 2, with its exact gradient.

The gradient takes the entries of inv(G) on G's own pattern, one reverse pass through the coloured Hessian
products and one more solve (Kristensen et al. 2016, J. Stat. Softw. 70(5)). Nothing is differentiated
through the inner iterations.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError
from admbpy.core.integration import Integration
from admbpy.core.problem import Problem, Stage
from admbpy.xla.bfgs import Evaluate
from admbpy.xla.compiled import compiled
from admbpy.xla.laplace.curvature import Inner, MarginalInputs
from admbpy.xla.laplace.mode import FOUND, find_mode
from admbpy.xla.laplace.structure import Structure, structure_of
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

    def explain(self, problem: Problem, inputs: MarginalInputs, x: np.ndarray, u: np.ndarray) -> str | None:
        found, end, gradient, entries = _attempt(self, inputs, x, u)
        if found:
            return None
        rows, cols, names = self.structure.colouring.rows, self.structure.colouring.cols, problem.random.names
        broken = np.unique(rows[~np.isfinite(entries)])
        if len(broken):
            return f"The second derivatives in the random effects {names(broken)} are not finite."
        diagonal = entries[rows == cols]
        unused = np.flatnonzero((diagonal == 0) & (gradient == 0))
        if len(unused):
            return (
                f"The likelihood does not depend on the random effects {names(unused)}, so they cannot be "
                "integrated out. Give each a distribution with `self.process`, or shorten the array."
            )
        worst = _least_determined(rows, cols, entries, gradient, end - u)
        return (
            f"No mode was found for the random effects; the trouble is greatest in {names(worst)}. The objective "
            "is flat or falls without limit there. Check that each has a proper distribution from `self.process`, "
            "or try other starting values."
        )


def log_normaliser(inner: Inner) -> Array:
    return jnp.sum(inner.integrated) * math.log(2 * math.pi) / 2


def _gradient(inner: Inner, x: Any, u: Array, factor: Any) -> tuple[Any, Array]:
    """The total derivative in x, and inv(G) times the partial derivative in u."""
    weights = inner.selected_inverse(factor) * jnp.where(inner.on_diagonal, 0.5, 1.0)
    in_x, in_u = inner.gradient_with(x, u, weights)
    adjoint = inner.solve(factor, in_u)
    return jax.tree.map(jnp.subtract, in_x, inner.joint.cross_product(x, u, adjoint)), adjoint


@compiled
def _attempt(objective: Laplace, inputs: MarginalInputs, x: Array, u: Array) -> tuple[Array, ...]:
    inner = objective.inner(inputs)
    mode = find_mode(inner, x, u)
    return mode.status == FOUND, mode.u, *inner.given(x)(mode.u)[1:]


def _least_determined(
    rows: np.ndarray, cols: np.ndarray, entries: np.ndarray, gradient: np.ndarray, moved: np.ndarray
) -> np.ndarray:
    """The effects that weigh most in G's weakest direction or, if that is too dear, that ran furthest."""
    weights = np.abs(moved) + np.abs(gradient)
    if len(weights) <= 2000:
        matrix = np.zeros((len(weights), len(weights)))
        matrix[rows, cols] = entries
        weights = np.abs(np.linalg.eigh(matrix)[1][:, 0])
    return np.flatnonzero(weights >= 0.5 * weights.max())


def marginal_objective(
    problem: Problem,
    stage: Stage,
    integrated: np.ndarray,
    integration: Any = None,
    varying: Collection[str] = (),
) -> tuple[Laplace, MarginalInputs]:
    structure = structure_of(problem, stage, varying)
    inputs = MarginalInputs(stage.inputs, structure.tables, integrated)
    if stage.frequencies is not None:
        from admbpy.xla.laplace.integration import Replicated

        if integration is not None:
            raise ModelError("Groups with weights can be integrated out only by the Laplace approximation.")
        return Replicated(stage.program, structure, stage.frequencies), inputs
    if integration is None:
        return Laplace(stage.program, structure), inputs
    if not isinstance(integration, Integration):
        raise ModelError("`integration` must be `ad.GaussHermite(nodes)` or `ad.ImportanceSampling(draws)`.")
    from admbpy.xla.laplace.integration import corrected

    return corrected(stage.program, structure, integration), inputs
