"""Nested dissection into a complete tree, so that each level is one batch of similar fronts."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from admbpy.xla.linalg import costs
from admbpy.xla.linalg.layout import ZERO, Pattern

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Level(NamedTuple):
    """The variables of the fronts at one depth, padded with ZERO. Siblings are adjacent rows."""

    pivots: np.ndarray
    boundary: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of fronts, and of the pivots and boundary variables in each."""
        return len(self.pivots), self.pivots.shape[1], self.boundary.shape[1]


class Depth(NamedTuple):
    """The 2^d domains that d rounds of cuts leave, and the separators' variables that each touches."""

    domain_of: np.ndarray  # for each variable; ZERO if it is in a separator already
    boundary: np.ndarray


def dissect(pattern: Pattern, budget: float) -> tuple[float, list[Level]]:
    """The cost and the levels, root first, of a dissection; a poor one if `budget` is out of reach."""
    depths = _cut_repeatedly(pattern, budget)
    # Several rounds of cuts may share a level: more arithmetic, but fewer levels to compile.
    best: dict[int, tuple[float, list[Level]]] = {}
    for top in reversed(range(len(depths))):
        leaves = _level(depths[top], None)
        options = [(_cost(leaves.shape, 0), [leaves])]
        for bottom in range(top + 1, min(top + costs.CUTS_PER_LEVEL + 1, len(depths))):
            level = _level(depths[top], depths[bottom])
            cost, rest = best[bottom]
            options.append((cost + _cost(level.shape, 2 ** (bottom - top)), [level, *rest]))
        best[top] = min(options, key=lambda option: option[0])
    return best[0]


def _cut_repeatedly(pattern: Pattern, budget: float) -> list[Depth]:
    coordinates = _lattice(pattern)
    domains = [np.arange(pattern.size)]
    depths: list[Depth] = []
    least_cost = 0.0
    while True:
        neighbours = [pattern.graph[own] for own in domains]
        domain_of = np.full(pattern.size, ZERO)
        domain_of[np.concatenate(domains)] = np.repeat(np.arange(len(domains)), [len(own) for own in domains])
        boundaries = [np.unique(rows.indices[domain_of[rows.indices] == ZERO]) for rows in neighbours]
        # Below the root a spare slot, always zero, stands for the parent's variables that a child lacks.
        depths.append(Depth(domain_of, _table(boundaries, max(map(len, boundaries)) + bool(depths))))
        finished = max(map(len, domains)) <= costs.SMALLEST_DOMAIN or len(domains) >= pattern.size
        if finished or least_cost >= budget:
            return depths
        sides = [
            _bisect(rows[:, own], None if coordinates is None else coordinates[:, own])
            for rows, own in zip(neighbours, domains, strict=True)
        ]
        widest = max(int(np.count_nonzero(side == ZERO)) for side in sides)
        least_cost += len(domains) * costs.front_cost(widest, depths[-1].boundary.shape[1])
        domains = [own[side == half] for own, side in zip(domains, sides, strict=True) for half in (0, 1)]


def _level(top: Depth, bottom: Depth | None) -> Level:
    """The fronts that eliminate what is in a domain at `top` and no longer at `bottom`."""
    wanted = top.domain_of != ZERO
    variables = np.flatnonzero(wanted if bottom is None else wanted & (bottom.domain_of == ZERO))
    owners = top.domain_of[variables]
    counts = np.bincount(owners, minlength=len(top.boundary))
    pivots = np.split(variables[np.argsort(owners, kind="stable")], np.cumsum(counts)[:-1])
    return Level(_table(pivots, max(1, counts.max())), top.boundary)


def _cost(shape: tuple[int, int, int], children: int) -> float:
    count, pivots, boundary = shape
    moves = 3 * boundary**2 + children * ((pivots + boundary) * pivots + boundary**2)
    return costs.LEVEL_STAGE + count * (costs.front_cost(pivots, boundary) + costs.MOVE * moves)


def _table(rows: list[np.ndarray], width: int) -> np.ndarray:
    table = np.full((len(rows), width), ZERO)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def _lattice(pattern: Pattern) -> np.ndarray | None:
    """Each variable's row and column, if they are the cells of a matrix and only nearby cells are joined.

    Straight cuts through such a field give smaller and more even fronts than a graph partitioner finds.
    """
    counts = np.bincount(np.abs(pattern.rows - pattern.cols))
    counts[: 2 * costs.LATTICE_RADIUS + 2] = 0
    # The width of the matrix is the distance to the cell below, which is about the commonest long one.
    for width in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 8)]:
        coordinates = np.array(np.divmod(np.arange(pattern.size), width))
        if np.abs(coordinates[:, pattern.rows] - coordinates[:, pattern.cols]).max() <= costs.LATTICE_RADIUS:
            return coordinates
    return None


def _bisect(graph: csr_array, coordinates: np.ndarray | None) -> np.ndarray:
    """Label each vertex 0 or 1, so that no edge joins the two sides, or ZERO if it separates them."""
    if graph.nnz == 0:
        return np.arange(graph.shape[0]) % 2
    if coordinates is not None:
        along = coordinates[np.ptp(coordinates, axis=1).argmax()]
        side = (2 * along > along.min() + along.max()).astype(int)
        side[(side == 0) & (graph @ side > 0)] = ZERO
        return side

    try:
        import pymetis
    except ImportError:
        side = _halves_by_distance(graph)
    else:
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
        options = pymetis.Options(seed=0, ncuts=costs.BISECTION_TRIALS)
        side = np.array(pymetis.part_graph(2, adjacency, recursive=True, options=options)[1], int)
    side[_cover(graph, side)] = ZERO
    return side


def _halves_by_distance(graph: csr_array) -> np.ndarray:
    """Two equal sides by SciPy alone: of the cuts midway between far-apart vertices, the one with fewest edges."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    size = graph.shape[0]
    graph = csr_array(
        (np.ones(graph.nnz), graph.indices.astype(np.int32), graph.indptr.astype(np.int32)), graph.shape
    )
    component = connected_components(graph, directed=False)[1]
    # Each source is the vertex of the largest component that is furthest from all the sources before it.
    largest = component == np.bincount(component).argmax()
    source, distances = int(largest.argmax()), []
    for _ in range(costs.BISECTION_SOURCES):
        distances.append(np.where(largest, dijkstra(graph, indices=source, unweighted=True), 0.0))
        source = int(np.min(distances, axis=0).argmax())
    pairs = [(first - second, first) for first, second in combinations(distances, 2)]
    sides = np.zeros((len(pairs), size), int)
    for side, (across, ties) in zip(sides, pairs, strict=True):
        side[np.lexsort((ties, across, component))[size // 2 :]] = 1
    return min(sides, key=lambda side: side @ (graph @ (1 - side)))


def _cover(graph: csr_array, side: np.ndarray) -> np.ndarray:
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
