"""General sparse matrices: the multifrontal method (Duff and Reid 1983), a level of the tree at a time.

The fronts of a level are padded to one size and handled as a batch. A parent gathers from its children
and a child from its parent, so that nothing is scattered, which is slow in XLA on a CPU.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.xla.linalg import costs, fronts
from admbpy.xla.linalg.dissection import Level, dissect
from admbpy.xla.linalg.layout import (
    Candidate,
    Factor,
    Layout,
    Pattern,
    check_size,
    fetch,
    identity_table,
    take,
)
from admbpy.xla.primitives import materialised


class Places(NamedTuple):
    """Positions in a batch of fronts or boundaries, counted through the whole batch and within one member."""

    flat: Any
    local: Any


@dataclass(frozen=True)
class Multifrontal:
    """Levels, and slots, run from the leaves to the root. Each level has these tables:

    `panel`, (count, pivots + boundary, pivots): the matrix's own entries in the pivots' columns;
    `in_child`, (children, count, pivots + boundary): where each variable is in each child's boundary;
    `in_parent`, (count, boundary): where each boundary variable is in the parent's front.

    The last two are `Places`.
    """

    shapes: tuple[tuple[int, int, int], ...]

    def factor(self, tables: Any, values: Array) -> Factor:
        parts: list[tuple[Array, ...]] = []
        update: Array | None = None
        for (_, pivots, boundary), table in zip(self.shapes, tables, strict=True):
            panel = fetch(values, table["panel"])
            if update is not None:
                panel -= _extend_add(update, table["in_child"], slice(None), slice(pivots))
            panel = materialised(panel)
            root = fronts.roots(panel[:, :pivots])
            if not boundary:
                parts.append((root,))
                break
            below = fronts.product(panel[:, pivots:], root, (2, 1))
            parts.append((root, below))
            own = fronts.product(below, below, (2, 2))
            if update is not None:
                own += _extend_add(update, table["in_child"], slice(pivots, None), slice(pivots, None))
            update = materialised(own)
        return Factor(fronts.logdet(*(part[0] for part in parts)), parts)

    def forward(self, tables: Any, parts: Any, b: Array) -> Array:
        solved = []
        update: Array | None = None
        for (_, pivots, boundary), table, part, own in self._levels(tables, parts, b):
            inherited = None if update is None else take(update.ravel(), table["in_child"].flat).sum(0)
            y = fronts.apply_transposed(part[0], own if inherited is None else own - inherited[:, :pivots])
            solved.append(y.ravel())
            if boundary:
                update = fronts.apply(part[1], y)
                update = update if inherited is None else update + inherited[:, pivots:]
        return jnp.concatenate(solved)

    def backward(self, tables: Any, parts: Any, y: Array) -> Array:
        *levels, (_, _, (root,), own) = self._levels(tables, parts, y)
        front = fronts.apply(root, own)
        solved = [front.ravel()]
        for _, table, (root, below), own in reversed(levels):
            known = take(front.ravel(), table["in_parent"].flat)
            x = fronts.apply(root, own - fronts.apply_transposed(below, known))
            solved.append(x.ravel())
            front = jnp.concatenate([x, known], axis=1)
        return jnp.concatenate(solved[::-1])

    def inverse(self, tables: Any, parts: Any) -> Array:
        (root,) = parts[-1]
        front = fronts.product(root, root, (2, 2))
        panels = [front.ravel()]
        for table, (root, below) in zip(tables[-2::-1], parts[-2::-1], strict=True):
            # A padded slot reads some entry of the parent, which then meets only zeros of the factor.
            known = _submatrices(materialised(front), *table["in_parent"])
            pivots, coupling = fronts.takahashi(root, below, known)
            panel = jnp.concatenate([pivots, coupling], axis=2)
            panels.append(panel.ravel())
            front = jnp.concatenate([panel, jnp.concatenate([coupling.mT, known], axis=2)], axis=1)
        return materialised(jnp.concatenate(panels[::-1]))

    def _levels(self, tables: Any, parts: Any, vector: Array) -> list[tuple[Any, ...]]:
        pieces = jnp.split(vector, np.cumsum([count * pivots for count, pivots, _ in self.shapes])[:-1])
        own = [piece.reshape(shape[:2]) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return list(zip(self.shapes, tables, parts, own, strict=True))


def _submatrices(matrices: Array, flat_rows: Array, local_cols: Array) -> Array:
    return take(matrices.ravel(), (flat_rows * matrices.shape[-1])[..., :, None] + local_cols[..., None, :])


def _extend_add(updates: Array, in_child: Places, rows: slice, cols: slice) -> Array:
    """The sum of the children's updates, at some rows and columns of each parent's front."""
    return _submatrices(updates, in_child.flat[..., rows], in_child.local[..., cols]).sum(0)


def sparse(pattern: Pattern, budget: float = np.inf) -> Candidate:
    cost, levels = dissect(pattern, budget)
    shapes = [level.shape for level in levels]
    flops = sum(count * costs.front_flops(pivots, boundary) for count, pivots, boundary in shapes)
    widest = max(pivots + boundary for _, pivots, boundary in shapes)
    description = f"sparse (nested dissection, fronts of up to {widest:,})"
    return Candidate("sparse", description, flops, cost, lambda: _layout(pattern, levels[::-1]))


def _layout(pattern: Pattern, levels: list[Level]) -> Layout:
    slots = np.concatenate([level.pivots.ravel() for level in levels])
    later, earlier = pattern.in_slots(slots)
    members = [np.hstack(level) for level in levels]
    positions = np.empty(len(later), int)
    tables = []
    first_slot = offset = 0
    for depth, level in enumerate(levels):
        count, pivots, boundary = level.shape
        width = pivots + boundary
        check_size(count * width**2)
        own = (earlier >= first_slot) & (earlier < first_slot + count * pivots)
        front, col = np.divmod(earlier[own] - first_slot, pivots)
        row = _find(members[depth], front, slots[later[own]]).local
        panel = identity_table(count, width, pivots)
        panel[front, row, col] = pattern.ids[own]
        inside = row < pivots
        panel[front[inside], col[inside], row[inside]] = pattern.ids[own][inside]
        positions[own] = offset + np.ravel_multi_index((front, col, row), (count, pivots, width))
        first_slot, offset = first_slot + count * pivots, offset + panel.size

        table: dict[str, Any] = {"panel": panel}
        if depth > 0:
            below = levels[depth - 1].boundary
            children = np.arange(len(below)).reshape(count, -1).T[:, :, None]
            table["in_child"] = _find(below, children, members[depth])
        if depth + 1 < len(levels):
            above = members[depth + 1]
            table["in_parent"] = _find(
                above, np.arange(count)[:, None] // (count // len(above)), level.boundary
            )
        tables.append(table)
    return Layout(Multifrontal(tuple(level.shape for level in levels)), tables, slots, positions, offset)


def _find(table: np.ndarray, rows: np.ndarray, variables: np.ndarray) -> Places:
    """The place of each variable within a given row of a table; if absent, the row's last."""
    count, width = table.shape
    stride = max(table.max(), variables.max(initial=0)) + 2
    keys = (np.arange(count)[:, None] * stride + table).ravel()
    order = np.argsort(keys)
    wanted = rows * stride + variables
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    flat = np.where((keys[found] == wanted) & (variables >= 0), found, (rows + 1) * width - 1)
    return Places(flat.astype(np.int32, order="C"), (flat % width).astype(np.int32, order="C"))
