"""A sparse matrix with a few dense rows, which are eliminated last through their Schur complement."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.xla.linalg import blocks, costs
from admbpy.xla.linalg.layout import (
    ZERO,
    Candidate,
    Factor,
    Layout,
    Method,
    Pattern,
    check_size,
    fetch,
    rename_slots,
    take,
)


@dataclass(frozen=True)
class Bordered:
    """[[A, B'], [B, C]], with `core` factorising A and `corner` factorising C - B inv(A) B'."""

    core: Method
    corner: Method
    rows: int

    def factor(self, tables: Any, values: Array) -> Factor:
        core = self.core.factor(tables["core"], values)
        border = fetch(values, tables["border"])
        below = jax.vmap(partial(self.core.forward, tables["core"], core.parts))(border[:, : -self.rows])
        schur = border[:, -self.rows :] - below @ below.T
        corner = self.corner.factor(tables["corner"], schur.ravel())
        return Factor(core.logdet + corner.logdet, (core.parts, below, corner.parts))

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        core, below, corner = parts
        y = self.core.forward(tables["core"], core, b[: -self.rows])
        return jnp.concatenate(
            [y, self.corner.forward(tables["corner"], corner, b[-self.rows :] - below @ y)]
        )

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        core, below, corner = parts
        x = self.corner.backward(tables["corner"], corner, y[-self.rows :])
        return jnp.concatenate([self.core.backward(tables["core"], core, y[: -self.rows] - x @ below), x])

    def inverse(self, tables: Any, parts: Any) -> Array:
        # With M = B inv(A) and S the Schur complement's inverse, the blocks are inv(A) + M' S M, -S M and S.
        core, below, corner = parts
        multipliers = jax.vmap(partial(self.core.backward, tables["core"], core), out_axes=1)(below)
        last = self.corner.inverse(tables["corner"], corner).reshape(self.rows, self.rows)
        coupling = -multipliers @ last
        left = jnp.take(multipliers, tables["later"], axis=0, mode="clip")
        right = jnp.take(coupling, tables["earlier"], axis=0, mode="clip")
        first = take(self.core.inverse(tables["core"], core), tables["positions"]) - (left * right).sum(1)
        return jnp.concatenate([first, coupling.ravel(), last.ravel()])


def dense_row_sets(pattern: Pattern) -> list[np.ndarray]:
    """Masks of the variables that may be worth treating as dense rows."""
    degrees = np.diff(pattern.graph.indptr)
    ranked = np.sort(degrees)[::-1]
    gaps = (ranked[:-1] / np.maximum(ranked[1:], 1))[: pattern.size // 2]
    counts = np.argsort(-gaps, kind="stable")[: costs.BORDER_TRIALS]
    masks = [degrees >= ranked[count] for count in counts if gaps[count] >= costs.BORDER_GAP]
    # Unbalanced crossed effects show no gap. The busier end of every entry leaves a diagonal core.
    off = pattern.rows != pattern.cols
    rows, cols = pattern.rows[off], pattern.cols[off]
    cover = np.zeros(pattern.size, bool)
    cover[np.where(degrees[rows] >= degrees[cols], rows, cols)] = True
    if cover.any() and not any(np.array_equal(cover, mask) for mask in masks):
        masks.append(cover)
    return masks


def border_cost(pattern: Pattern, rows: int) -> float:
    """What dense rows cost, whatever the core."""
    products = (pattern.size - rows) * rows * (4 * rows * costs.DENSE_FLOP + 4 * costs.MOVE)
    return costs.FUSED_STAGE + blocks.batch_cost(1, rows) + products


def bordered(pattern: Pattern, is_dense: np.ndarray, core: Candidate) -> Candidate:
    """`core` is for the pattern restricted to the variables that are not dense, in their given order."""
    rows = int(is_dense.sum())
    size = pattern.size - rows
    # A solve costs about four operations for each number in the factor; this counts them as if in a band.
    solve_flops = 4 * np.sqrt(core.flops * size / 2)
    return Candidate(
        "bordered",
        f"{core.description} with {rows:,} dense {'row' if rows == 1 else 'rows'}",
        core.flops + rows * solve_flops / 2 + 2.0 * size * rows**2 + rows**3 / 3,
        core.cost + border_cost(pattern, rows) + rows * solve_flops * costs.SCALAR_FLOP,
        lambda: _layout(pattern, is_dense, core.build()),
    )


def _layout(pattern: Pattern, is_dense: np.ndarray, core: Layout) -> Layout:
    slots = np.concatenate([rename_slots(core.slots, np.flatnonzero(~is_dense)), np.flatnonzero(is_dense)])
    first, rows = len(core.slots), len(slots) - len(core.slots)
    later, earlier = pattern.in_slots(slots)
    in_core, in_corner = later < first, earlier >= first

    check_size(len(core.positions) + rows * len(slots))
    border = np.full((rows, len(slots)), ZERO, np.int32)
    border[later[~in_core] - first, earlier[~in_core]] = pattern.ids[~in_core]
    border[earlier[in_corner] - first, later[in_corner]] = pattern.ids[in_corner]
    i, j = np.tril_indices(rows)
    corner = blocks.dense(Pattern(rows, i, j, i * rows + j)).build()

    core_entries = len(core.positions)
    positions = core_entries + earlier * rows + later - first
    positions[in_core] = np.arange(core_entries)
    tables = {
        "core": core.tables,
        "corner": corner.tables,
        "border": border,
        "positions": core.positions.astype(np.int32),
        "later": later[in_core].astype(np.int32),
        "earlier": earlier[in_core].astype(np.int32),
    }
    method = Bordered(core.method, corner.method, rows)
    return Layout(method, tables, slots, positions, core_entries + border.size)
