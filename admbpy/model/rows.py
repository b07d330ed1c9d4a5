"""A JAX function applied to many rows, in batches: interpreted by NumPy, or else compiled by XLA."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from admbpy.graph.interpreter import interpret
from admbpy.xla import batches
from admbpy.xla.batches import RowFunction
from admbpy.xla.compiled import Keyed

Batch = Callable[[Any, int], Any]
"""From a batch of rows, and how many of them are wanted, to the results along a first axis."""


def interpreted(function: RowFunction, static: Keyed, shared: Any) -> Batch:
    vectorised = jax.vmap(functools.partial(function, static), (None, 0))
    return lambda rows, _: interpret(vectorised, shared, rows, key=(function, static.key))


def compiled_loop(function: RowFunction, static: Keyed, shared: Any) -> Batch:
    return lambda rows, count: batches.looped(function)(static, shared, rows, np.array(count))


def in_batches(batch: Batch, rows: Any, size: int) -> Any:
    """The results for all the rows. Every batch has the same `size`, so that one trace serves them all."""
    total, parts = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, total, size):
        count = min(size, total - start)
        result = batch(padded(rows, start, size), count)
        parts.append(jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], result))
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def padded(rows: Any, start: int, size: int) -> Any:
    """`size` rows from `start`. The last is repeated if need be, which costs a vectorised loop no further step."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        if start + size <= len(leaf):
            return np.ascontiguousarray(leaf[start : start + size])
        return leaf[np.minimum(np.arange(start, start + size), len(leaf) - 1)]

    return jax.tree.map(pad, rows)
