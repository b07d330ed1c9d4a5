"""Banded matrices: a fused loop over the rows of a narrow band, or LAPACK on the blocks of a wide one."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.linalg import costs, fronts
from admbpy.linalg.layout import ZERO, Candidate, Factor, Layout, Pattern, fetch, identity_table


def _shift(window: Array) -> Array:
    """Move a window one variable on: drop the first along each axis, and append a zero."""
    return lax.pad(window, np.zeros((), window.dtype), [(-1, 1, 0)] * window.ndim)


@dataclass(frozen=True)
class NarrowBand:
    """A = L D L' with a unit L; row j of the storage is column j, from the diagonal down.

    The loops hold no matrix product, scatter or library call, so each compiles to a single kernel.
    """

    half_width: int

    def factor(self, tables: Any, values: Array) -> Factor:
        # `pending` is what earlier columns subtract from the next `half_width` rows and columns.
        def step(pending: Array, column: Array) -> tuple[Array, tuple[Array, Array]]:
            pivot = column[0] - pending[0, 0]
            below = column[1:] - _shift(pending[0])
            multipliers = below / pivot
            return _shift(pending) + multipliers[:, None] * below[None], (pivot, multipliers)

        start = jnp.zeros((self.half_width, self.half_width), values.dtype)
        pivots, multipliers = lax.scan(step, start, fetch(values, tables))[1]
        return Factor(jnp.log(pivots).sum(), (lax.rsqrt(pivots), multipliers))

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        def step(pending: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            y = row[0] - pending[0]
            return _shift(pending) + row[1] * y, y

        scales, multipliers = parts
        return scales * lax.scan(step, jnp.zeros(self.half_width, b.dtype), (b, multipliers))[1]

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] - (row[1] * later).sum()
            return jnp.concatenate([x[None], later[:-1]]), x

        scales, multipliers = parts
        return lax.scan(step, jnp.zeros(self.half_width, y.dtype), (scales * y, multipliers), reverse=True)[1]

    def inverse(self, tables: Any, parts: Any) -> Array:
        # `later` is the inverse among the next `half_width` variables.
        def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            scale, multipliers = row
            below = -(later * multipliers[None]).sum(1)
            column = jnp.concatenate([(scale * scale - (multipliers * below).sum())[None], below])
            rest = jnp.concatenate([below[:-1, None], later[:-1, :-1]], axis=1)
            return jnp.concatenate([column[None, :-1], rest]), column

        start = jnp.zeros((self.half_width, self.half_width), parts[0].dtype)
        return lax.scan(step, start, parts, reverse=True)[1].ravel()


@dataclass(frozen=True)
class BlockTridiagonal:
    """Stored as (count, 1, 2 width, width): a diagonal block and the one below, as a batch of one."""

    count: int
    width: int

    def factor(self, tables: Any, values: Array) -> Factor:
        def step(pending: Array, table: Array) -> tuple[Array, tuple[Array, ...]]:
            panel = fetch(values, table)
            root = fronts.roots(panel[:, : self.width] - pending)
            below = fronts.product(panel[:, self.width :], root, (2, 1))
            return fronts.product(below, below, (2, 2)), (root, below)

        parts = lax.scan(step, jnp.zeros((1, self.width, self.width), values.dtype), tables)[1]
        return Factor(fronts.logdet(parts[0]), parts)

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        def step(pending: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            root, below, b = block
            y = fronts.apply_transposed(root, b - pending)
            return fronts.apply(below, y), y

        blocks = (*parts, b.reshape(self.count, 1, self.width))
        return lax.scan(step, jnp.zeros((1, self.width), b.dtype), blocks)[1].ravel()

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        def step(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            root, below, y = block
            x = fronts.apply(root, y - fronts.apply_transposed(below, later))
            return x, x

        blocks = (*parts, y.reshape(self.count, 1, self.width))
        return lax.scan(step, jnp.zeros((1, self.width), y.dtype), blocks, reverse=True)[1].ravel()

    def inverse(self, tables: Any, parts: Any) -> Array:
        def step(later: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            pivots, coupling = fronts.takahashi(block[0], block[1], later)
            return pivots, jnp.concatenate([pivots, coupling], axis=2)

        start = jnp.zeros((1, self.width, self.width), parts[0].dtype)
        return lax.scan(step, start, parts, reverse=True)[1].ravel()


def banded(pattern: Pattern) -> list[Candidate]:
    """Bands in the caller's order and, if that is narrower, in reverse Cuthill-McKee order."""
    order = np.arange(pattern.size)
    reach = _reach(pattern, order)
    candidates = _in_order(pattern, order, reach)
    if reach.max() > 1:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(pattern.graph, symmetric_mode=True).astype(int)
        narrower = _reach(pattern, order)
        if narrower.max() < reach.max():
            candidates += _in_order(pattern, order, narrower)
    return candidates


def _reach(pattern: Pattern, order: np.ndarray) -> np.ndarray:
    """How far left of the diagonal each row extends."""
    later, earlier = pattern.in_slots(order)
    reach = np.zeros(pattern.size, later.dtype)
    np.maximum.at(reach, later, later - earlier)
    return reach


def _in_order(pattern: Pattern, order: np.ndarray, reach: np.ndarray) -> list[Candidate]:
    size, half_width = pattern.size, max(int(reach.max()), 1)
    width = _block_width(reach)
    count = -(-size // width)
    wide = Candidate(
        "block tridiagonal",
        f"block tridiagonal ({count:,} blocks of {width})",
        count * costs.front_flops(width, width),
        costs.LAPACK_STAGE + count * (costs.LOOP_STEP + costs.front_cost(width, width)),
        lambda: _block_layout(pattern, order, count, width),
    )
    flops = size * (2.0 * half_width**2 + 2 * half_width + 1)
    cost = costs.FUSED_STAGE + size * costs.FUSED_STEP + 2 * flops * costs.SCALAR_FLOP
    narrow = Candidate(
        "banded",
        f"banded (half-width {half_width})",
        flops,
        cost if half_width <= costs.NARROW_BAND else np.inf,
        lambda: _band_layout(pattern, order, half_width),
    )
    return [narrow, wide]


def _block_width(reach: np.ndarray) -> int:
    """The least width of equal blocks that couples each only to the next: from half the band to all of it."""
    half_width = max(int(reach.max()), 1)
    rows = np.flatnonzero(2 * reach > half_width)
    for width in range(half_width // 2 + 1, half_width):
        if (reach[rows] <= width + rows % width).all():
            return width
    return half_width


def _band_layout(pattern: Pattern, order: np.ndarray, half_width: int) -> Layout:
    later, earlier = pattern.in_slots(order)
    table = np.full((pattern.size, half_width + 1), ZERO, np.int32)
    table[earlier, later - earlier] = pattern.ids
    return Layout(NarrowBand(half_width), table, order, earlier * half_width + later, table.size)


def _block_layout(pattern: Pattern, order: np.ndarray, count: int, width: int) -> Layout:
    slots = np.concatenate([order, np.full(count * width - pattern.size, ZERO)])
    later, earlier = pattern.in_slots(slots)
    block, col = np.divmod(earlier, width)
    row = later - block * width
    table = identity_table(count, 2 * width, width)
    table[block, row, col] = pattern.ids
    inside = row < width
    table[block[inside], col[inside], row[inside]] = pattern.ids[inside]
    positions = np.ravel_multi_index((block, col, row), (count, width, 2 * width))
    return Layout(BlockTridiagonal(count, width), table[:, None], slots, positions, table.size)
