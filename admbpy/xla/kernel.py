"""A small program as one kernel with one result.

XLA hands any program of more than eight kernels to another thread, and wraps each result in an object of its own.
For a small model that takes longer than the arithmetic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.graph import equations

_MOST_WORK = 400_000
"""Numbers computed in one pass. Beyond it the gain is lost in the work, and one kernel takes longer to compile."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of floats and booleans, laid end to end."""

    values: Any
    structure: Any = field(metadata={"static": True})
    leaves: tuple[tuple[tuple[int, ...], Any], ...] = field(metadata={"static": True})

    def unpack(self) -> Any:
        values, start, leaves = np.asarray(self.values), 0, []
        for shape, dtype in self.leaves:
            end = start + math.prod(shape)
            leaves.append(values[start:end].reshape(shape).astype(dtype, copy=False))
            start = end
        return self.structure.unflatten(leaves)


def is_small(traced: Any) -> bool:
    return (
        jax.default_backend() == "cpu"
        and all(leaf.dtype in (float, bool) for leaf in jax.tree.leaves(traced.out_info))
        and equations.work(traced.jaxpr.eqns, unknown=1) <= _MOST_WORK
    )


def as_one_kernel(function: Callable[..., Any], results: Any) -> Callable[..., Packed]:
    """`results` has the shapes of the function's. It runs in a loop of one step, which XLA compiles whole."""
    leaves, structure = jax.tree.flatten(results)
    layout = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

    def call(*arguments: Any) -> Packed:
        def step(state: Any) -> tuple[Any, jax.Array]:
            count, tied = jax.lax.optimization_barrier((state[0], arguments))
            flat = [leaf.ravel() for leaf in jax.tree.leaves(function(*tied))]
            return count + 1, jnp.concatenate(flat, dtype=float)

        # The barriers hide that the loop takes one step, and that its work could be done outside it.
        first = jax.lax.optimization_barrier(jnp.zeros((), int)), jnp.zeros(sum(leaf.size for leaf in leaves))
        return Packed(jax.lax.while_loop(lambda state: state[0] < 1, step, first)[1], structure, layout)

    return call
