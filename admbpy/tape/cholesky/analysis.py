"""Choosing a pattern's order of elimination, and laying out its factor."""

import functools
import math

import numpy as np

from admbpy.tape.cholesky import ordering, symbolic
from admbpy.tape.cholesky.graph import Band, breadth_first, connect, grow_tree
from admbpy.tape.cholesky.records import Factor, Graph, Layout, Tree
from admbpy.tape.cholesky.tiles import GROUP, PRODUCT
from admbpy.tape.native import LANES, Ints, Reals

_LARGEST_ADDRESS = 2**31 - 1
_LANE_NUMBERS = np.arange(LANES, dtype=np.float64)


class Analysis:
    """All that follows from a pattern alone. It never changes, so threads can share it.

    Attributes:
        entries: The number of non-zeros in the factor.
        flops: The additions and multiplications of one factorisation.
    """

    def __init__(self, graph: Graph, tree: Tree, layout: Layout) -> None:
        self._graph, self.layout = graph, layout
        self.size: int = graph.size
        self.entries: int = tree.entries
        self.flops: float = tree.flops

    @functools.cached_property
    def description(self) -> str:
        """The pattern's structure in a few words."""
        size, degrees = self.size, np.diff(self._graph.starts)
        if self.entries == size:
            return "diagonal"
        if self.entries >= 0.9 * size * (size + 1) / 2:
            return "dense"
        for dense in (size, 4 * int(np.median(degrees)) + 8):
            band = _breadth_first(self._graph, dense)[1]
            core = size - band.dense_rows
            if band.largest == 1:
                words = "diagonal"
            elif band.blocks > 1 and band.largest <= 2 * band.half_width + 1:
                width = f"{'' if band.blocks * band.largest == core else 'up to '}{band.largest}"
                words = f"block diagonal ({band.blocks:,} blocks of {width})"
            elif core * (band.half_width + 1) <= 2 * self.entries and band.half_width**2 <= core:
                words = f"banded (half-width {band.half_width})"
            else:
                continue
            if band.dense_rows == 0:
                return words
            if band.dense_rows <= 2 * math.sqrt(size):
                return f"{words} with {band.dense_rows:,} dense {'row' if band.dense_rows == 1 else 'rows'}"
        return f"sparse ({self.entries:,} entries in the factor)"


def analyse(size: int, rows: Ints, cols: Ints) -> Analysis:
    """Analyse a symmetric pattern: its lower triangle and whole diagonal, in any order, with no entry twice."""
    count = len(rows)
    graph = Graph(
        size=size,
        starts=np.zeros(size + 1, np.int32),
        neighbours=_ints(2 * count),
        entries=_ints(2 * count),
        diagonal=_ints(size),
    )
    if len(cols) != count or not connect(graph, rows, cols, count):
        raise ValueError("A pattern must be a lower triangle with its whole diagonal.")
    tree = _best_tree(graph, count)
    return Analysis(graph, tree, _lay_out(graph, tree, count))


def new_factor(analysis: Analysis) -> Factor:
    """The memory for one thread's factorisations."""
    layout = analysis.layout
    return Factor(
        layout=layout,
        values=_aligned(layout.length),
        reciprocals=_aligned(layout.size),
        inverse=_aligned(layout.length),
        front=_aligned(layout.tallest * max(layout.tallest, GROUP + 1)),
        sums=_aligned(PRODUCT * GROUP // LANES),
        lane_numbers=_LANE_NUMBERS,
    )


def _best_tree(graph: Graph, count: int) -> Tree:
    """The order that takes the fewest operations, of those that are worth trying."""
    size = graph.size
    natural = np.arange(size, dtype=np.int32)
    if without_fill := _tree(graph, natural, count):
        return without_fill
    best = _tree(graph, _minimum_degree(graph, count), _LARGEST_ADDRESS)
    if best is None:
        raise _too_large(size)
    if best.entries > count:
        for order in (natural, _breadth_first(graph, int(10 * math.sqrt(size)))[0]):
            other = _tree(graph, order, best.entries)
            if other and other.flops < best.flops:
                best = other
    return best


def _tree(graph: Graph, order: Ints, most: int) -> Tree | None:
    position, parents, counts, seen = np.empty((4, graph.size), np.int32)
    tree = Tree(order=order, position=position, parents=parents, counts=counts)
    return tree if grow_tree(graph, tree, seen, most) else None


def _minimum_degree(graph: Graph, count: int) -> Ints:
    size = graph.size
    order, work, marks = _ints(size), _ints(ordering.WORK_ARRAYS * size), np.empty(size, np.int64)
    room = 4 * count + 16 * size
    while not ordering.minimum_degree(graph, order, _ints(room), min(room, _LARGEST_ADDRESS), work, marks):
        if room > _LARGEST_ADDRESS:
            raise _too_large(size)
        room *= 4
    return order


def _breadth_first(graph: Graph, dense: int) -> tuple[Ints, Band]:
    order, band = _ints(graph.size), Band()
    breadth_first(graph, dense, order, _ints(graph.size), band)
    return order, band


def _lay_out(graph: Graph, tree: Tree, count: int) -> Layout:
    size = graph.size
    order, starts, widths, heights, offsets = np.empty((5, size + 1), np.int32)
    layout = Layout(
        size=size,
        order=order[:size],
        count=count,
        addresses=_ints(count),
        starts=starts,
        widths=widths,
        heights=heights,
        offsets=offsets,
    )
    work = _ints(symbolic.WORK_ARRAYS * size)
    length = symbolic.group_columns(tree, layout, work, np.empty(size))
    if max(layout.length, layout.pair_count) > _LARGEST_ADDRESS:
        raise _too_large(size)
    layout.rows, layout.columns, layout.target_columns, layout.target_maps = np.empty((4, length), np.int32)
    layout.pairs = _ints(layout.pair_count)
    map_length = symbolic.find_rows(graph, layout, tree.position, work)
    if map_length > _LARGEST_ADDRESS:
        raise _too_large(size)
    layout.maps = _ints(map_length)
    symbolic.map_updates(layout, work)
    return layout


def _too_large(size: int) -> MemoryError:
    return MemoryError(
        f"The Cholesky factor for these {size:,} random effects would take over 16 GB. Use a coarser mesh or "
        "grid, or write the model so that each effect depends on fewer others."
    )


def _ints(count: int) -> Ints:
    return np.empty(count, np.int32)


def _aligned(count: int) -> Reals:
    """Zeros in which no vector straddles two lines of the cache."""
    memory = np.zeros(count + LANES)
    return memory[-memory.ctypes.data // memory.itemsize % LANES :][:count]
