"""What follows from draws of the free values: reported quantities, and effects that were integrated out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.problem import Stage
from admbpy.xla.compiled import compiled
from admbpy.xla.program import JointOutputs, Program

Array = jax.Array


def evaluate_draws(stage: Stage, x: np.ndarray, u: np.ndarray) -> JointOutputs:
    """The outputs, as NumPy arrays, at each row of `x` (draws, n) and `u` (draws, q)."""
    return _in_batches(lambda *rows: _outputs(stage.program, stage.inputs, *rows), _batch(stage, u), x, u)


def prepare(stage: Stage, x: np.ndarray, u: np.ndarray) -> None:
    """Start compiling `evaluate_draws` for points like this one."""
    size = _batch(stage, u)
    _outputs.prepare(
        stage.program, stage.inputs, np.array(0), np.empty((size, len(x))), np.empty((size, len(u)))
    )


def effects_given(
    objective: Any, inputs: Any, guess: np.ndarray, x: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For each row of `x`, effects from their Laplace approximation: the mode, plus `noise` coloured."""
    size = int(np.clip(2**16 // len(guess), 1, 256))
    return _in_batches(lambda *rows: _effects(objective, inputs, guess, *rows), size, x, noise)


def _batch(stage: Stage, u: np.ndarray) -> int:
    return int(np.clip(2**17 // (1 + u.shape[-1] + sum(report.size for report in stage.reports)), 1, 512))


def _in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Batches are padded to one shape, so that one program serves any number of draws."""
    parts = []
    for start in range(0, len(arrays[0]), size):
        count = min(size, len(arrays[0]) - start)
        padded = [np.pad(array[start : start + size], ((0, size - count), (0, 0))) for array in arrays]
        parts.append(jax.tree.map(lambda leaf, count=count: leaf[:count], function(np.array(count), *padded)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _map_first(count: Array, function: Callable[..., Any], *arrays: Array) -> Any:
    """`lax.map` over the first `count` rows only."""
    function = jax.jit(function)  # It is traced for its shapes and for the loop, and this makes that once.
    shapes = jax.eval_shape(function, *(array[0] for array in arrays))
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(arrays[0]), *leaf.shape), leaf.dtype), shapes)

    def fill(row: Array, results: Any) -> Any:
        new = function(*(jax.lax.dynamic_index_in_dim(array, row, keepdims=False) for array in arrays))
        return jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, row, 0), results, new)

    return jax.lax.fori_loop(0, count, fill, empty)


@compiled
def _outputs(program: Program, inputs: Any, count: Array, x: Array, u: Array) -> JointOutputs:
    joint = program.bind(inputs)
    return _map_first(count, lambda x, u: joint.outputs(x, u), x, u)


@compiled
def _effects(objective: Any, inputs: Any, guess: Array, count: Array, x: Array, noise: Array) -> Array:
    from admbpy.xla.laplace.mode import find_mode

    inner = objective.inner(inputs)

    def draw(x: Array, noise: Array) -> Array:
        mode = find_mode(inner, x, guess)
        return mode.u + inner.masked(inner.plan.colour_noise(inner.tables.plan, mode.factor, noise))

    return _map_first(count, draw, x, noise)
