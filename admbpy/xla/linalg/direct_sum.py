"""Unconnected sets of variables, each factorised by its own method."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.xla.linalg.layout import Factor, Layout, Method, Pattern, check_size, rename_slots


@dataclass(frozen=True)
class DirectSum:
    methods: tuple[Method, ...]
    slot_counts: tuple[int, ...]

    def factor(self, tables: Any, values: Array) -> Factor:
        factors = [method.factor(own, values) for method, own in zip(self.methods, tables, strict=True)]
        return Factor(jnp.stack([f.logdet for f in factors]).sum(), tuple(f.parts for f in factors))

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        return jnp.concatenate([method.forward(*rest) for method, *rest in self._split(tables, parts, b)])

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        return jnp.concatenate([method.backward(*rest) for method, *rest in self._split(tables, parts, y)])

    def inverse(self, tables: Any, parts: Any) -> Array:
        terms = zip(self.methods, tables, parts, strict=True)
        return jnp.concatenate([method.inverse(*rest) for method, *rest in terms])

    def _split(self, tables: Any, parts: Any, vector: Array) -> Iterator[tuple[Method, Any, Any, Array]]:
        pieces = jnp.split(vector, np.cumsum(self.slot_counts)[:-1])
        return zip(self.methods, tables, parts, pieces, strict=True)


def join(pattern: Pattern, terms: Sequence[tuple[np.ndarray, Layout]]) -> Layout:
    """One layout from several, each given after the variables to which its pattern was restricted."""
    positions = np.empty(len(pattern.ids), int)
    offset = 0
    for variables, layout in terms:
        positions[pattern.restrict(variables)[1]] = offset + layout.positions
        offset += layout.inverse_size
    check_size(offset)
    slots = np.concatenate([rename_slots(layout.slots, variables) for variables, layout in terms])
    layouts = [layout for _, layout in terms]
    if len(layouts) == 1:
        return Layout(layouts[0].method, layouts[0].tables, slots, positions, offset)
    method = DirectSum(tuple(each.method for each in layouts), tuple(len(each.slots) for each in layouts))
    return Layout(method, tuple(each.tables for each in layouts), slots, positions, offset)
