"""A pattern's graph, its elimination tree in a given order, and its breadth-first order."""

from __future__ import annotations

from admbpy.tape.cholesky.records import Graph, Tree
from admbpy.tape.native import Ints, Record, inline, kernel


class Band(Record):
    """A graph's shape without its dense rows: the connected blocks, and the half-width in breadth-first order."""

    dense_rows: int
    blocks: int
    largest: int
    half_width: int


@kernel
def connect(graph: Graph, rows: Ints, cols: Ints, count: int) -> bool:
    """Fill in a graph whose `starts` are zero. False unless the entries are a lower triangle with its diagonal."""
    n, starts, on_diagonal = graph.size, graph.starts, 0
    for p in range(count):
        if not 0 <= cols[p] <= rows[p] < n:
            return False
        if rows[p] == cols[p]:
            graph.diagonal[rows[p]] = p
            on_diagonal += 1
        else:
            starts[rows[p]] += 1
            starts[cols[p]] += 1
    for v in range(n):
        starts[v + 1] += starts[v]
    for p in range(count - 1, -1, -1):
        if rows[p] != cols[p]:
            _link(graph, rows[p], cols[p], p)
            _link(graph, cols[p], rows[p], p)
    return on_diagonal == n


@inline
def _link(graph: Graph, v: int, other: int, entry: int) -> None:
    p = graph.starts[v] - 1
    graph.starts[v], graph.neighbours[p], graph.entries[p] = p, other, entry


@kernel
def grow_tree(graph: Graph, tree: Tree, seen: Ints, most: int) -> bool:
    """Complete a tree from its order, or return False once the factor has over `most` entries.

    Row k of the factor is the union of the paths to k from its earlier neighbours (Liu 1990, SIAM J. Matrix Anal.
    Appl. 11).
    """
    n, position, parents, counts = graph.size, tree.position, tree.parents, tree.counts
    for k in range(n):
        position[tree.order[k]] = k
    entries = n
    for k in range(n):
        v = tree.order[k]
        parents[k], counts[k], seen[k] = -1, 0, k
        for p in range(graph.starts[v], graph.starts[v + 1]):
            j = position[graph.neighbours[p]]
            while j < k and seen[j] != k:
                if parents[j] < 0:
                    parents[j] = k
                counts[j] += 1
                entries += 1
                seen[j], j = k, parents[j]
        if entries > most:
            return False
    tree.entries, tree.flops = entries, 0.0
    for k in range(n):
        tree.flops += (counts[k] + 1.0) * (counts[k] + 1.0)
    return True


@kernel
def spread(graph: Graph, root: int, queue: Ints, levels: Ints) -> int:
    """Search breadth first through the variables whose level is -1, and set it. Returns how many are in the queue."""
    queue[0], levels[root], head, end = root, 0, 0, 1
    while head < end:
        v = queue[head]
        head += 1
        for p in range(graph.starts[v], graph.starts[v + 1]):
            other = graph.neighbours[p]
            if levels[other] == -1:
                levels[other], queue[end] = levels[v] + 1, other
                end += 1
    return end


@kernel
def breadth_first(graph: Graph, dense: int, order: Ints, levels: Ints, band: Band) -> None:
    """Order each block towards one of its ends (reverse Cuthill-McKee), and then rows of over `dense` neighbours."""
    n, starts, done = graph.size, graph.starts, 0
    for v in range(n):
        levels[v] = -1
        if starts[v + 1] - starts[v] > dense:
            band.dense_rows += 1
            levels[v], order[n - band.dense_rows] = n, v
    for v in range(n):
        if levels[v] != -1:
            continue
        block = order[done:]
        count = spread(graph, v, block, levels)
        root = block[count - 1]
        depth = levels[root]
        for k in range(count):
            other = block[k]
            if levels[other] == depth and starts[other + 1] - starts[other] < starts[root + 1] - starts[root]:
                root = other
            levels[other] = -1
        spread(graph, root, block, levels)
        for k in range(count // 2):
            block[k], block[count - 1 - k] = block[count - 1 - k], block[k]
        done += count
        band.blocks += 1
        band.largest = max(band.largest, count)
    for k in range(done):
        levels[order[k]] = k
    for k in range(done):
        for p in range(starts[order[k]], starts[order[k] + 1]):
            band.half_width = max(band.half_width, k - levels[graph.neighbours[p]])
