"""Diagonal, block-diagonal and dense matrices: batches of independent dense blocks."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.xla.linalg import costs, fronts
from admbpy.xla.linalg.direct_sum import join
from admbpy.xla.linalg.layout import (
    Candidate,
    Factor,
    Layout,
    Pattern,
    fetch,
    group_table,
    identity_table,
    logdet_of,
    take,
)


@dataclass(frozen=True)
class Diagonal:
    def factor(self, tables: Any, values: Array) -> Factor:
        scales = lax.rsqrt(take(values, tables))
        return Factor(logdet_of(scales), scales)

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        return parts * b

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        return parts * y

    def inverse(self, tables: Any, parts: Any) -> Array:
        return parts * parts


@dataclass(frozen=True)
class NarrowBlocks:
    """Small blocks, stored as (width, width, count) so that arithmetic runs along the batch.

    The factor kept is inv(L), which makes a solve or an inverse one multiplication and one sum.
    """

    count: int
    width: int

    def factor(self, tables: Any, values: Array) -> Factor:
        root, pivots = fronts.invert_narrow(fetch(values, tables))
        return Factor(jnp.log(pivots).sum(), root)

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        return (parts * b.reshape(self.count, self.width).T[None]).sum(1).T.ravel()

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        return (parts * y.reshape(self.count, self.width).T[:, None]).sum(0).T.ravel()

    def inverse(self, tables: Any, parts: Any) -> Array:
        return (parts[:, :, None] * parts[:, None]).sum(0).ravel()


@dataclass(frozen=True)
class WideBlocks:
    """Blocks that are worth a LAPACK call each, stored as (count, width, width)."""

    count: int
    width: int

    def factor(self, tables: Any, values: Array) -> Factor:
        root = fronts.roots(fetch(values, tables))
        return Factor(fronts.logdet(root), root)

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        return fronts.apply_transposed(parts, b.reshape(self.count, self.width)).ravel()

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        return fronts.apply(parts, y.reshape(self.count, self.width)).ravel()

    def inverse(self, tables: Any, parts: Any) -> Array:
        return fronts.product(parts, parts, (2, 2)).ravel()


def block_diagonal(pattern: Pattern) -> Candidate:
    """One block for each connected component, in a few batches of similar widths."""
    sizes = np.bincount(pattern.components)
    cost, batches = _batch_widths(sizes)

    def build() -> Layout:
        terms = []
        size_of = sizes[pattern.components]
        for narrowest, widest in batches:
            variables = np.flatnonzero((size_of >= narrowest) & (size_of <= widest))
            labels = np.unique(pattern.components[variables], return_inverse=True)[1]
            terms.append((variables, _layout(pattern.restrict(variables)[0], group_table(labels))))
        return join(pattern, terms)

    if sizes.max() == 1:
        return Candidate("diagonal", "diagonal", pattern.size, cost, build)
    noun = "block" if len(sizes) == 1 else "blocks"
    width = f"{sizes.max()}" if sizes.min() == sizes.max() else f"up to {sizes.max()}"
    description = f"block diagonal ({len(sizes):,} {noun} of {width})"
    return Candidate("block diagonal", description, float((sizes**3.0).sum() / 3), cost, build)


def dense(pattern: Pattern) -> Candidate:
    size = pattern.size
    return Candidate(
        "dense", "dense", size**3 / 3, batch_cost(1, size), lambda: _layout(pattern, np.arange(size)[None])
    )


def batch_cost(count: int, width: int) -> float:
    if width <= costs.NARROW_BLOCK:
        return costs.FUSED_STAGE + count * (4 * costs.VECTOR_FLOP * width**3 + 2 * costs.MOVE * width**2)
    return costs.LAPACK_STAGE + count * costs.front_cost(width, 0)


def _batch_widths(sizes: np.ndarray) -> tuple[float, list[tuple[int, int]]]:
    """The cheapest division of the blocks into ranges of widths, each padded to its widest."""
    widths, counts = (array.tolist() for array in np.unique(sizes, return_counts=True))
    before = [0, *np.cumsum(counts).tolist()]
    best: list[tuple[float, list[tuple[int, int]]]] = [(0.0, [])]
    for stop, widest in enumerate(widths, 1):
        cost, start = min((best[i][0] + batch_cost(before[stop] - before[i], widest), i) for i in range(stop))
        best.append((cost, [*best[start][1], (widths[start], widest)]))
    return best[-1]


def _layout(pattern: Pattern, blocks: np.ndarray) -> Layout:
    count, width = blocks.shape
    slots = blocks.ravel()
    later, earlier = pattern.in_slots(slots)
    block, row, col = later // width, later % width, earlier % width
    table = identity_table(count, width, width)
    table[block, row, col] = table[block, col, row] = pattern.ids
    if width == 1:
        return Layout(Diagonal(), table.ravel(), slots, later, count)
    if width <= costs.NARROW_BLOCK:
        table = np.ascontiguousarray(table.transpose(1, 2, 0))
        return Layout(
            NarrowBlocks(count, width), table, slots, (row * width + col) * count + block, table.size
        )
    return Layout(WideBlocks(count, width), table, slots, later * width + col, table.size)
