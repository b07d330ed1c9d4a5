"""What the kinds of factorisation share: patterns, index tables and the interface of a method.

A method keeps its variables in *slots*: the order of elimination, with padding wherever that makes arrays
rectangular. A padded slot has 1 on the diagonal and no neighbours, so it changes no result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.core.errors import ModelError

# What an index table holds where it stands for a constant.
ZERO = -1
ONE = -2


class Factor(NamedTuple):
    """A factorised matrix. `logdet` is not finite unless the matrix is positive definite."""

    logdet: Array
    parts: Any


def logdet_of(scales: Array) -> Array:
    """From the reciprocal roots of the pivots, with one logarithm for four: it costs as much as all the rest."""
    first, second, third, fourth = jnp.split(jnp.append(scales, np.ones(-scales.size % 4)), 4)
    return -2 * jnp.log(first * second * third * fourth).sum()


class Method(Protocol):
    """The traceable half of a factorisation A = L L'. It is hashable and holds only sizes."""

    def factor(self, tables: Any, values: Array) -> Factor: ...

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        """inv(L) b, with one number a slot."""

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        """inv(L)' y, with one number a slot."""

    def inverse(self, tables: Any, parts: Any) -> Array:
        """A flat array that holds inv(A) at every entry of the pattern, at `Layout.positions`."""


@dataclass(frozen=True)
class Pattern:
    """One triangle of a symmetric pattern. `ids` says where each entry is in the caller's values."""

    size: int
    rows: np.ndarray
    cols: np.ndarray
    ids: np.ndarray

    @cached_property
    def graph(self) -> Any:
        """The adjacency matrix, in compressed rows."""
        from scipy.sparse import csr_array

        off = self.rows != self.cols
        rows, cols = self.rows[off].astype(np.int32), self.cols[off].astype(np.int32)
        both = (np.concatenate([rows, cols]), np.concatenate([cols, rows]))
        return csr_array((np.ones(2 * len(rows), np.int8), both), shape=(self.size, self.size))

    @cached_property
    def components(self) -> np.ndarray:
        """The number of the connected component that holds each variable."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.graph, directed=False)[1]

    def restrict(self, variables: np.ndarray) -> tuple[Pattern, np.ndarray]:
        """The pattern among some variables, and a mask of the entries that it keeps."""
        local = invert_slots(variables, self.size)
        rows, cols = local[self.rows], local[self.cols]
        kept = (rows >= 0) & (cols >= 0)
        return Pattern(len(variables), rows[kept], cols[kept], self.ids[kept]), kept

    def in_slots(self, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The later and the earlier slot of each entry."""
        slot_of = invert_slots(slots, self.size)
        rows, cols = slot_of[self.rows], slot_of[self.cols]
        return np.maximum(rows, cols), np.minimum(rows, cols)


@dataclass(frozen=True)
class Layout:
    """A method with its tables for one pattern."""

    method: Method
    tables: Any
    slots: np.ndarray  # the variable in each slot, or ZERO
    positions: np.ndarray  # where each entry of the pattern is in the result of `method.inverse`
    inverse_size: int  # the length of that result


@dataclass(frozen=True)
class Candidate:
    """A way to factorise a pattern, priced before its tables (which may be huge) are built."""

    kind: str
    description: str
    flops: float
    cost: float
    build: Callable[[], Layout]


def invert_slots(slots: np.ndarray, size: int) -> np.ndarray:
    """The slot of each of `size` variables, or ZERO where it has none."""
    slot_of = np.full(size, ZERO)
    used = np.flatnonzero(slots >= 0)
    slot_of[slots[used]] = used
    return slot_of


def rename_slots(slots: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """The slots of a restricted pattern, in terms of the whole pattern's variables."""
    return np.where(slots >= 0, variables[slots], ZERO)


def group_table(labels: np.ndarray) -> np.ndarray:
    """One row for each of the labels 0, 1, ..., listing where it occurs, padded with ZERO."""
    counts = np.bincount(labels)
    table = np.full((len(counts), counts.max()), ZERO)
    table[np.arange(counts.max()) < counts[:, None]] = np.argsort(labels, kind="stable")
    return table


def check_size(numbers: int) -> None:
    """Refuse an array that the tables' 32-bit indices cannot reach."""
    if numbers >= 2**31:
        raise ModelError(
            f"Factorising this matrix needs an array of {8 * numbers / 1e9:,.0f} GB. Use fewer random "
            "effects, or write the model so that each is linked to only a few others."
        )


def identity_table(count: int, height: int, width: int) -> np.ndarray:
    """A table for `count` matrices with ones on the diagonal, on which to write a pattern's entries."""
    check_size(count * height * width)
    table = np.full((count, height, width), ZERO, np.int32)
    table[:, np.arange(width), np.arange(width)] = ONE
    return table


def unless_identity(table: np.ndarray, size: int) -> np.ndarray | None:
    """A flat table, or None if it would only copy an array of this size."""
    return None if np.array_equal(table, np.arange(size)) else table.astype(np.int32)


def take(values: Array, table: Array | None) -> Array:
    """Look up a table of valid indices in a flat array."""
    return values if table is None else jnp.take(values, table, mode="clip")


def fetch(values: Array, table: Array | None) -> Array:
    """Look up a table that may also hold ZERO and ONE."""
    if table is None:
        return values
    return jnp.where(table >= 0, take(values, jnp.maximum(table, 0)), (table == ONE).astype(values.dtype))
