"""A model's components and reported quantities at a point, with their derivatives in the parameters."""

from typing import Any

import jax
import jax.numpy as jnp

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


def _jacobian(joint: Joint, x: jax.Array, u: jax.Array, reports: int) -> jax.Array:
    # Reverse mode takes longer to compile, so it must save many passes.
    if len(x) > max(_BATCH, 3 * reports):
        return in_batches(lambda w: joint.report_pullbacks(x, u, w)[0], reports)
    return in_batches(lambda dx: joint.report_tangents(x, u, dx, jnp.zeros((len(dx), 0))), len(x)).T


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
