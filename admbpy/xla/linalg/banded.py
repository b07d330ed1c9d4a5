"""Banded matrices: a fused loop over the rows of a narrow band, or LAPACK on the blocks of a wide one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.xla.linalg import costs, fronts
from admbpy.xla.linalg.layout import (
    ZERO,
    Candidate,
    Factor,
    Layout,
    Pattern,
    fetch,
    identity_table,
    logdet_of,
)


@dataclass(frozen=True)
class NarrowBand:
    """A = L D L' with a unit L. Row j of the storage is column j: the entries below the diagonal, then that.

    Each loop carries a window on the next `half_width` variables. Variable i has place i % `half_width` in it,
    and in the storage, so nothing is ever shifted. The loops hold no library call, so each is a single kernel.
    """

    half_width: int

    def factor(self, tables: Any, values: Array) -> Factor:
        # The window holds the last columns of L, as rows, and their pivots.
        def step(window: tuple[Array, Array], place: Any, column: Array) -> tuple[Any, tuple[Array, Array]]:
            earlier, pivots = window
            row = self._times(_pick(earlier, place, 1) * pivots, earlier)
            pivot = column[-1] - _pick(row, place)
            multipliers = (column[:-1] - jnp.where(self._is_at(place), 0.0, row)) / pivot
            # The zeros are made from the multipliers so that XLA reads the window before it writes there.
            earlier = _put(_put(earlier, 0 * multipliers, place, 1), multipliers, place)
            return (earlier, _put(pivots, pivot, place)), (pivot, multipliers)

        pivots, multipliers = self._scan(step, (self._zeros(2), self._zeros(1)), (fetch(values, tables),))
        scales = lax.rsqrt(pivots)
        return Factor(logdet_of(scales), (scales, multipliers))

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        def step(pending: Array, place: Any, b: Array, multipliers: Array) -> tuple[Array, Array]:
            y = b - _pick(pending, place)
            return jnp.where(self._is_at(place), 0.0, pending) + multipliers * y, y

        return parts[0] * self._scan(step, self._zeros(1), (b, parts[1]))

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        def step(later: Array, place: Any, y: Array, multipliers: Array) -> tuple[Array, Array]:
            x = y - (multipliers * later).sum()
            return jnp.where(self._is_at(place), x, later), x

        return self._scan(step, self._zeros(1), (parts[0] * y, parts[1]), reverse=True)

    def inverse(self, tables: Any, parts: Any) -> Array:
        # `later` is the inverse within the window.
        def step(
            later: Array, place: Any, scale: Array, multipliers: Array
        ) -> tuple[Array, tuple[Array, Array]]:
            below = -self._times(multipliers, later)
            diagonal = scale * scale - (multipliers * below).sum()
            line = jnp.where(self._is_at(place), diagonal, below)
            return _put(_put(later, line, place), line, place, 1), (below, diagonal)

        below, diagonal = self._scan(step, self._zeros(2), parts, reverse=True)
        return jnp.column_stack([below, diagonal]).ravel()

    def _scan(
        self, step: Callable[..., Any], window: Any, rows: tuple[Array, ...], reverse: bool = False
    ) -> Any:
        places = None if self.half_width == 1 else lax.rem(lax.iota(int, len(rows[0])), self.half_width)
        unroll = 4 if self.half_width == 1 and jnp.shape(jax.tree.leaves(window)[0]) == (1,) else 1
        return lax.scan(
            lambda w, row: step(w, *row), window, (places, *rows), reverse=reverse, unroll=unroll
        )[1]

    def _zeros(self, rank: int) -> Array:
        return jnp.zeros((self.half_width,) * rank)

    def _times(self, vector: Array, matrix: Array) -> Array:
        return vector @ matrix if self.half_width > 4 else (vector[:, None] * matrix).sum(0)

    def _is_at(self, place: Array | None) -> Any:
        return np.ones(1, bool) if place is None else lax.iota(int, self.half_width) == place


def _pick(window: Array, place: Array | None, axis: int = 0) -> Array:
    if place is None:
        return window[0]
    return lax.dynamic_index_in_dim(window, place, axis, keepdims=False, allow_negative_indices=False)


def _put(window: Array, line: Array, place: Array | None, axis: int = 0) -> Array:
    if place is None:
        return line[None]
    return lax.dynamic_update_index_in_dim(window, line, place, axis, allow_negative_indices=False)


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
    widths = _row_widths(pattern, order)
    candidates = _in_order(pattern, order, widths)
    if widths.max() > 1:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(pattern.graph, symmetric_mode=True).astype(int)
        narrower = _row_widths(pattern, order)
        if narrower.max() < widths.max():
            candidates += _in_order(pattern, order, narrower)
    return candidates


def _row_widths(pattern: Pattern, order: np.ndarray) -> np.ndarray:
    """How far left of the diagonal each row extends."""
    later, earlier = pattern.in_slots(order)
    widths = np.zeros(pattern.size, later.dtype)
    np.maximum.at(widths, later, later - earlier)
    return widths


def _in_order(pattern: Pattern, order: np.ndarray, widths: np.ndarray) -> list[Candidate]:
    size, half_width = pattern.size, max(int(widths.max()), 1)
    width = _block_width(widths)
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


def _block_width(widths: np.ndarray) -> int:
    """The least width of equal blocks that couples each only to the next: from half the band to all of it."""
    half_width = max(int(widths.max()), 1)
    rows = np.flatnonzero(2 * widths > half_width)
    for width in range(half_width // 2 + 1, half_width):
        if (widths[rows] <= width + rows % width).all():
            return width
    return half_width


def _band_layout(pattern: Pattern, order: np.ndarray, half_width: int) -> Layout:
    later, earlier = pattern.in_slots(order)
    table = np.full((pattern.size, half_width + 1), ZERO, np.int32)
    places = np.where(later == earlier, half_width, later % half_width)
    table[earlier, places] = pattern.ids
    return Layout(NarrowBand(half_width), table, order, earlier * (half_width + 1) + places, table.size)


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
