"""A function of one replicate, compiled for many: in a loop on a CPU, or vectorised over accelerators."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from admbpy.core.backend import Course
from admbpy.core.memo import Memo
from admbpy.graph.graph import Graph
from admbpy.xla import bfgs
from admbpy.xla.backend import XlaBackend
from admbpy.xla.compiled import Keyed, compiled
from admbpy.xla.objective import Objective
from admbpy.xla.program import Program

RowFunction = Callable[[Any, Any, Any], Any]
"""Of (static, shared, row): an object with a `key`, the arrays that all rows share, and those of one row."""

_sharded: Memo[Any] = Memo(16)


@functools.cache
def looped(function: RowFunction) -> compiled:
    """A compiled function of (static, shared, rows, count), which does the first `count` rows in turn."""
    return compiled(functools.wraps(function)(lambda *arguments: _loop(function, *arguments)))


def sharded(function: RowFunction, static: Keyed, devices: Sequence[Any]) -> Any:
    """A jitted function of (shared, rows). Each device loops by itself, waiting for no other."""

    def make() -> Any:
        each, whole = PartitionSpec("replicates"), PartitionSpec()
        vectorised = jax.vmap(functools.partial(function, static), (None, 0))
        mesh = Mesh(np.array(devices), ("replicates",))
        return jax.jit(
            jax.shard_map(vectorised, mesh=mesh, in_specs=(whole, each), out_specs=each, check_vma=False)
        )

    return _sharded.get((function, static.key, tuple(devices)), make)


def _loop(function: RowFunction, static: Keyed, shared: Any, rows: Any, count: jax.Array) -> Any:
    size = len(jax.tree.leaves(rows)[0])
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    closed, shapes = jax.make_jaxpr(functools.partial(function, static), return_shape=True)(shared, example)
    # XLA moves nothing out of a loop, so what all rows share, such as the fitted distributions, is computed first.
    one = Graph.of(closed).given(*jax.tree.leaves(shared))
    leaves, structure = jax.tree.flatten(shapes)

    def step(i: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        row = [jax.lax.dynamic_index_in_dim(leaf, i, keepdims=False) for leaf in jax.tree.leaves(rows)]
        return [
            jax.lax.dynamic_update_index_in_dim(result, jnp.asarray(value, result.dtype), i, 0)
            for result, value in zip(results, one(*row), strict=True)
        ]

    empty = [jnp.zeros((size, *leaf.shape), leaf.dtype) for leaf in leaves]
    return jax.tree.unflatten(structure, jax.lax.fori_loop(0, count, step, empty))


class _Model(NamedTuple):
    objective: Objective
    program: Program
    key: str


def descent_arguments(backend: XlaBackend, inverse: np.ndarray, course: Course) -> tuple[Keyed, Any]:
    """The static and shared arguments of `descend`. They are packed, as each array adds to the cost of a call."""
    steepest = np.broadcast_to(course.steepest, course.free.shape)
    table = np.array(
        [course.lower, course.upper, course.free, course.log, course.first_step, steepest], float
    )
    limits = np.array([course.tolerance, course.ceiling, course.budget], float)
    objective = backend.objective
    return _Model(objective, backend.program, objective.key), (backend.inputs, table, limits, inverse)


def descend(model: _Model, shared: Any, row: tuple[Mapping[str, jax.Array], jax.Array, jax.Array]) -> Any:
    """`Backend.with_data`, `descend` and `outputs` as one `RowFunction` of (data, x, u)."""
    (inputs, (lower, upper, free, log, first_step, steepest), limits, inverse), (data, x, u) = shared, row
    own = {name: data.get(name, value) for name, value in (inputs.inputs if len(u) else inputs).items()}
    tolerance, ceiling, budget = limits
    objective, inputs = model.objective, inputs._replace(inputs=own) if len(u) else own
    course = bfgs.Settings(lower, upper, free > 0, log > 0, first_step, tolerance, ceiling, budget, steepest)
    end = bfgs.minimise(objective.bind(inputs), x, objective.memory(inputs, u), inverse, course)
    u, variances = objective.effects(end.memory), jnp.diagonal(end.inverse)
    outputs = model.program.bind(own).outputs(end.x, u)
    return end.status, end.value, end.evaluations, end.x, u, end.gradient, variances, *outputs
