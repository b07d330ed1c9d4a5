"""A model's components and reported quantities at a point, with their derivatives in the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.xla.compiled import compiled_for_few_calls
from admbpy.xla.program import Joint, Program

_BATCH = 128
"""Directions taken at once, which bounds the memory that they need."""


@compiled_for_few_calls
def outputs_and_jacobian(
    program: Program, inputs: Any, x: jax.Array, u: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, ...]:
    """The fields of `Outputs`, and then the reports' Jacobian in x if it is `wanted` and there are no effects.

    One program gives both, because a fit would wait longer for two.
    """
    joint = program.bind(inputs)
    outputs = joint.outputs(x, u)
    shape = (len(outputs.reports), 0 if len(u) else len(x))
    if not all(shape):
        return *outputs, jnp.zeros(shape)
    return *outputs, jax.lax.cond(wanted, lambda: _jacobian(joint, x, u, shape[0]), lambda: jnp.zeros(shape))


def report_jacobian(program: Program, inputs: Any, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Of the reports in x, for a model without random effects."""
    jacobian = outputs_and_jacobian(program, inputs, x, u, np.array(True))[-1]
    if _is_reversed(len(x), len(jacobian)) and not np.isfinite(jacobian).all():
        # In reverse mode one report that is not finite spoils the gradients of all the others.
        return _forward_jacobian(program, inputs, x, u)
    return jacobian


def _jacobian(joint: Joint, x: jax.Array, u: jax.Array, reports: int) -> jax.Array:
    if _is_reversed(len(x), reports):
        return in_batches(lambda w: joint.report_pullbacks(x, u, w)[0], reports)
    return _forward(joint, x, u)


def _is_reversed(parameters: int, reports: int) -> bool:
    """Reverse mode takes longer to compile, so it must save many passes."""
    return parameters > max(_BATCH, 3 * reports)


def _forward(joint: Joint, x: jax.Array, u: jax.Array) -> jax.Array:
    return in_batches(lambda dx: joint.report_tangents(x, u, dx, jnp.zeros((len(dx), 0))), len(x)).T


@compiled_for_few_calls
def _forward_jacobian(program: Program, inputs: Any, x: jax.Array, u: jax.Array) -> jax.Array:
    return _forward(program.bind(inputs), x, u)


def in_batches(linear: Any, size: int, most: int = _BATCH) -> jax.Array:
    """`linear` applied to the rows of the identity matrix, a batch at a time to bound the memory."""
    count = -(-size // most)
    if count == 1:
        return linear(jnp.eye(size))
    width = -(-size // count)
    rows = jax.lax.map(
        lambda i: linear(jax.nn.one_hot(i * width + jnp.arange(width), size)), jnp.arange(count)
    )
    return rows.reshape(count * width, *rows.shape[2:])[:size]
