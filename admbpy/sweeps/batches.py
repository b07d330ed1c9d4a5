"""A function of one replicate, applied to many: in a loop on a CPU, or vectorised over accelerators.

Rows are padded to a capacity that depends on the model alone, so no number of replicates compiles anything.
"""

import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from admbpy.graph.graph import Graph
from admbpy.xla.compiled import Keyed, compiled

Devices = Sequence[Any] | None
"""The devices to vectorise over, or None for the loop."""

_NUMBERS_IN_A_BATCH = 1 << 19
"""Each call waits some milliseconds for a core when all are busy, so calls must be few."""
_KEPT = 16


def capacity(numbers: int, devices: Devices) -> int:
    """The rows of a batch, for replicates that hold this many numbers each."""
    rows = int(np.clip(_NUMBERS_IN_A_BATCH // max(numbers, 1), 2, 1024))
    if devices is None:
        return rows
    return len(devices) * (min(rows, 16) if devices[0].platform == "cpu" else 4 * rows)


class batched:
    """Decorates `function(static, shared, row)`. In a call, rows and results lie along a first axis."""

    def __init__(self, function: Callable[[Any, Any, Any], Any]) -> None:
        self.function = function
        self._looped = compiled(functools.wraps(function)(lambda *arguments: self._loop(*arguments)))
        self._sharded: OrderedDict[Hashable, Any] = OrderedDict()

    def __call__(self, static: Keyed, shared: Any, rows: Any, size: int, devices: Devices) -> Any:
        """`size` is the capacity. There may be more rows than that, or fewer."""
        total, parts = len(jax.tree.leaves(rows)[0]), []
        for start in range(0, total, size):
            count = min(size, total - start)
            batch = jax.tree.map(functools.partial(_padded, start=start, size=size), rows)
            if devices is None:
                result = self._looped(static, shared, batch, np.array(count))
            else:
                result = self.sharded(static, devices)(shared, batch)
            parts.append(jax.tree.map(lambda leaf, count=count: np.asarray(leaf)[:count], result))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def prepare(self, static: Keyed, shared: Any, rows: Any, size: int) -> None:
        """Start compiling the loop on another core."""
        self._looped.prepare(
            static, shared, jax.tree.map(lambda leaf: _padded(leaf, 0, size), rows), np.array(0)
        )

    def sharded(self, static: Keyed, devices: Sequence[Any]) -> Any:
        """The jitted function of (shared, rows). Each device loops by itself, waiting for no other."""
        key = (static.key, tuple(devices))
        if key not in self._sharded:
            each, whole = PartitionSpec("replicates"), PartitionSpec()
            vectorised = jax.vmap(functools.partial(self.function, static), (None, 0))
            mesh = Mesh(np.array(devices), ("replicates",))
            mapped = jax.shard_map(
                vectorised, mesh=mesh, in_specs=(whole, each), out_specs=each, check_vma=False
            )
            self._sharded[key] = jax.jit(mapped)
            if len(self._sharded) > _KEPT:
                self._sharded.popitem(last=False)
        return self._sharded[key]

    def _loop(self, static: Keyed, shared: Any, rows: Any, count: jax.Array) -> Any:
        size = len(jax.tree.leaves(rows)[0])
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
        closed, shapes = jax.make_jaxpr(functools.partial(self.function, static), return_shape=True)(
            shared, example
        )
        # What all replicates share, such as the fitted distributions, is computed before the loop.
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


def _padded(rows: np.ndarray, start: int, size: int) -> np.ndarray:
    """Repeating the last row costs a vectorised loop no further iteration."""
    if start + size <= len(rows):
        return np.ascontiguousarray(rows[start : start + size])
    return rows[np.minimum(np.arange(start, start + size), len(rows) - 1)]
