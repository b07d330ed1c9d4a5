"""Nested dissection into a complete binary tree, so that each level is one batch of similar fronts."""

from typing import Any, NamedTuple

import numpy as np

from admbpy.linalg import costs
from admbpy.linalg.layout import ZERO


class Level(NamedTuple):
    """The variables of the fronts at one depth, padded with ZERO. Front i's children are 2i and 2i+1."""

    pivots: np.ndarray
    boundary: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, and of the pivots and boundary variables in each."""
        return len(self.pivots), self.pivots.shape[1], self.boundary.shape[1]


def dissect(graph: Any, budget: float) -> tuple[float, list[Level]]:
    """The cost and the levels, root first, of the cheapest depth. Gives up once `budget` is out of reach."""
    domains = [np.arange(graph.shape[0])]
    above: list[Level] = []
    spent = 0.0
    best: tuple[float, list[Level]] = (np.inf, [])
    while True:
        neighbours = [graph[domain] for domain in domains]
        boundaries = [np.setdiff1d(rows.indices, own) for rows, own in zip(neighbours, domains, strict=True)]
        # Below the root a spare slot, always zero, stands for the parent's variables that a child lacks.
        boundary = _table(boundaries, max(map(len, boundaries)) + bool(above))
        leaves = Level(_table(domains, max(1, *map(len, domains))), boundary)
        cost = spent + _cost(leaves, children=False)
        # A graph that falls apart only at its second or third cut can cost more before it costs less.
        if cost >= best[0] and (leaves.shape[1] <= costs.LARGEST_LEAF or len(above) > len(best[1]) + 1):
            return best
        if cost < best[0]:
            best = (cost, [*above, leaves])
        if leaves.shape[1] <= costs.SMALLEST_LEAF or spent >= budget:
            return best
        sides = [_bisect(rows[:, own]) for rows, own in zip(neighbours, domains, strict=True)]
        separators = [own[side == ZERO] for own, side in zip(domains, sides, strict=True)]
        above.append(Level(_table(separators, max(1, *map(len, separators))), boundary))
        spent += _cost(above[-1], children=True)
        domains = [own[side == half] for own, side in zip(domains, sides, strict=True) for half in (0, 1)]


def _cost(level: Level, *, children: bool) -> float:
    count, pivots, boundary = level.shape
    moves = 3 * boundary**2 + 3 * children * (pivots + boundary) ** 2
    return costs.LEVEL_STAGE + count * (costs.front_cost(pivots, boundary) + costs.MOVE * moves)


def _table(rows: list[np.ndarray], width: int) -> np.ndarray:
    table = np.full((len(rows), width), ZERO)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _bisect(graph: Any) -> np.ndarray:
    """Label each vertex 0 or 1, so that no edge joins the two sides, or ZERO if it separates them."""
    import pymetis

    size = graph.shape[0]
    if graph.nnz == 0:
        return np.arange(size) % 2
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    options = pymetis.Options(seed=0, ncuts=costs.BISECTION_TRIALS)
    side = np.array(pymetis.part_graph(2, adjacency, recursive=True, options=options)[1], int)
    side[_cover(graph, side)] = ZERO
    return side


def _cover(graph: Any, side: np.ndarray) -> np.ndarray:
    """The fewest vertices that touch every edge between the sides, by Kőnig's theorem."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    size = len(side)
    tails = np.repeat(np.arange(size, dtype=np.int32), np.diff(graph.indptr))
    cut = side[tails] < side[graph.indices]
    tails, heads = tails[cut], graph.indices[cut].astype(np.int32)
    crossing = csr_array((np.ones(len(tails), np.int8), (tails, heads)), shape=(size, size))
    partner = maximum_bipartite_matching(crossing, perm_type="row")  # of each head

    # The cover is the heads that alternating paths reach from unmatched tails, and the tails that they miss.
    matched = np.zeros(size, bool)
    matched[partner[partner >= 0]] = True
    reached = ~matched
    while True:
        reached_heads = heads[reached[tails]]
        if reached[partner[reached_heads]].all():
            return np.union1d(reached_heads, np.flatnonzero(~reached))
        reached[partner[reached_heads]] = True
