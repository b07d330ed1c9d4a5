"""Check a pattern, and choose the cheapest way to factorise it."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from admbpy.core.errors import ModelError
from admbpy.xla.linalg import costs
from admbpy.xla.linalg.banded import banded
from admbpy.xla.linalg.blocks import block_diagonal, dense
from admbpy.xla.linalg.bordered import border_cost, bordered, dense_row_sets
from admbpy.xla.linalg.direct_sum import join
from admbpy.xla.linalg.layout import Candidate, Layout, Pattern
from admbpy.xla.linalg.multifrontal import sparse
from admbpy.xla.linalg.plan import CholeskyPlan

KINDS = ("diagonal", "block diagonal", "banded", "block tridiagonal", "bordered", "sparse", "dense")


def plan_cholesky(size: int, rows: ArrayLike, cols: ArrayLike, *, kind: str | None = None) -> CholeskyPlan:
    """Plan the factorisation of symmetric matrices whose lower triangle has entries at `rows`, `cols`.

    The entries may be in any order, must be unique and must include the whole diagonal. The kind of
    factorisation is chosen by estimated cost, unless `kind` forces one.

    >>> plan = plan_cholesky(3, [0, 1, 2, 2], [0, 1, 2, 0])
    >>> plan.description
    'block diagonal (2 blocks of up to 2)'
    >>> factor = plan.factor(plan.tables, [2.0, 4.0, 1.0, 1.0])
    >>> plan.solve(plan.tables, factor, [3.0, 4.0, 2.0]).round(8).tolist()
    [1.0, 1.0, 1.0]
    """
    pattern = _checked(int(size), np.asarray(rows), np.asarray(cols))
    return CholeskyPlan(pattern, _choose(pattern) if kind is None else _force(pattern, kind))


def _cheapest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: (candidate.cost, candidate.flops))


def _choose(pattern: Pattern, *, border: bool = True, budget: float = np.inf) -> Candidate:
    """The cheapest candidate. `budget` is the cost of a rival, above which searching on is pointless."""
    if 2 * len(pattern.ids) == pattern.size * (pattern.size + 1) > 2:
        return dense(pattern)
    sizes = np.bincount(pattern.components)
    best = block_diagonal(pattern) if len(sizes) > 1 or pattern.size == 1 else dense(pattern)
    if best.kind != "dense" and sizes.max() <= costs.NARROW_BLOCK:
        # A band is never much cheaper, and quadrature needs to be told of independent groups.
        return best
    best = _cheapest([best, *banded(pattern)])
    for is_dense in dense_row_sets(pattern) if border else []:
        spare = best.cost - border_cost(pattern, int(is_dense.sum()))
        if spare > 0:
            best = _cheapest([best, _with_border(pattern, is_dense, spare)])
    budget = min(budget, best.cost)
    is_small = sizes[pattern.components] <= costs.NARROW_BLOCK
    if is_small.any() and not is_small.all():
        return _cheapest([best, _beside_blocks(pattern, is_small, border, budget)])
    if budget > 2 * costs.LEVEL_STAGE + pattern.size * costs.DISSECTION_PER_VARIABLE:
        best = _cheapest([best, sparse(pattern, budget)])
    return best


def _with_border(pattern: Pattern, is_dense: np.ndarray, budget: float = np.inf) -> Candidate:
    core = pattern.restrict(np.flatnonzero(~is_dense))[0]
    return bordered(pattern, is_dense, _choose(core, border=False, budget=budget))


def _beside_blocks(pattern: Pattern, is_small: np.ndarray, border: bool, budget: float) -> Candidate:
    """Keep small independent groups out of the band or the fronts of the larger components."""
    large, small = np.flatnonzero(~is_small), np.flatnonzero(is_small)
    main = _choose(pattern.restrict(large)[0], border=border, budget=budget)
    groups = block_diagonal(pattern.restrict(small)[0])

    def build() -> Layout:
        return join(pattern, [(large, main.build()), (small, groups.build())])

    kind = "sparse" if main.kind == "dense" else main.kind
    description = f"{main.description} for {len(large):,} and {groups.description} for {len(small):,}"
    # The 1 leaves a tie to the block-diagonal candidate, which does the same work under a simpler name.
    return Candidate(kind, description, main.flops + groups.flops, main.cost + groups.cost + 1, build)


def _force(pattern: Pattern, kind: str) -> Candidate:
    if kind not in KINDS:
        raise ModelError(f"There is no factorisation called {kind!r}. Choose from: {', '.join(KINDS)}.")
    if kind == "dense":
        return dense(pattern)
    if kind == "sparse":
        return sparse(pattern)
    if kind in ("banded", "block tridiagonal"):
        return _cheapest(candidate for candidate in banded(pattern) if candidate.kind == kind)
    if kind == "bordered":
        if pattern.size == 1:
            raise ModelError("A matrix with one row cannot have a border.")
        masks = dense_row_sets(pattern) or [np.arange(pattern.size) == pattern.size - 1]
        return _cheapest(_with_border(pattern, is_dense) for is_dense in masks)
    if kind == "diagonal" and len(pattern.ids) > pattern.size:
        raise ModelError("A diagonal factorisation was asked for, but there are entries off the diagonal.")
    return block_diagonal(pattern)


def _checked(size: int, rows: np.ndarray, cols: np.ndarray) -> Pattern:
    if size < 1:
        raise ModelError(f"A sparse matrix needs at least one row, not {size}.")
    if rows.ndim != 1 or rows.shape != cols.shape or not {rows.dtype.kind, cols.dtype.kind} <= {"i", "u"}:
        raise ModelError("The rows and columns of a sparse matrix must be two integer vectors of one length.")
    rows, cols = rows.astype(np.int64), cols.astype(np.int64)
    wrong = np.flatnonzero((cols < 0) | (rows < cols) | (rows >= size))
    if len(wrong):
        raise ModelError(
            f"Entry ({rows[wrong[0]]}, {cols[wrong[0]]}) is not in the lower triangle of a {size} x {size} "
            "matrix. Count from 0, and give each pair with row >= column."
        )
    keys = np.sort(rows * size + cols)
    repeated = keys[1:][keys[1:] == keys[:-1]]
    if len(repeated):
        row, col = divmod(int(repeated[0]), size)
        raise ModelError(
            f"Entry ({row}, {col}) of the sparse matrix is given twice. Add up its values first."
        )
    missing = np.flatnonzero(np.bincount(rows[rows == cols], minlength=size) == 0)
    if len(missing):
        raise ModelError(
            f"The sparse matrix has no entry at ({missing[0]}, {missing[0]}). "
            "A positive definite matrix needs its whole diagonal."
        )
    return Pattern(size, rows, cols, np.arange(len(rows)))
