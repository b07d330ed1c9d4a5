"""How a factorisation P A P' = L D L', with a unit diagonal in L, lies in memory.

The *thin* columns come first: those with few entries, all of whose descendants in the elimination tree are thin
too. They are worked one number at a time from tables of addresses, with no overhead for each.

The other columns form *supernodes*: dense blocks of columns that share their rows. A supernode's own columns are
padded to a multiple of `STRIP`, and are also its first rows. Its rows are stored in *tiles* of `LANES`, one
column of a tile after another, so that every product reads whole vectors in order.
"""

from __future__ import annotations

from admbpy.tape.native import LANES, Ints, Reals, Record, inline

STRIP = 4
"""The number of columns that the kernels work on at once."""


class Graph(Record):
    """Each variable's neighbours, at `starts[v]` to `starts[v + 1]`, and the number of the entry for each."""

    size: int
    starts: Ints
    neighbours: Ints
    entries: Ints
    diagonal: Ints


class Tree(Record):
    """An order of elimination, with each column's parent (-1 at a root) and its count of entries below the diagonal."""

    order: Ints
    position: Ints
    parents: Ints
    counts: Ints
    entries: int
    flops: float


class Layout(Record):
    """Where everything is in a factor's `values`: thin columns' pivots, their other entries, then the supernodes."""

    size: int
    order: Ints
    count: int
    addresses: Ints
    """Of each of the `count` entries of the matrix."""
    length: int

    thin: int
    starts: Ints
    """Where each thin column, and then each supernode, begins in `rows`."""
    rows: Ints
    """The variable of each row."""
    columns: Ints
    """The variable of each thin entry's column."""
    pair_count: int
    pairs: Ints
    """For each thin column in turn, the addresses of the lower triangle that it updates, by rows."""

    supernodes: int
    widths: Ints
    heights: Ints
    """The padded width, plus the number of rows below."""
    offsets: Ints
    tallest: int
    target_columns: Ints
    target_maps: Ints
    maps: Ints
    """A supernode updates its rows (i, k) at `target_columns[k] + maps[target_maps[k] + i]`, with k as in `rows`."""


class Factor(Record):
    """One thread's factorisation and workspace."""

    layout: Layout
    values: Reals
    reciprocals: Reals
    """Of the pivots, by variable."""
    inverse: Reals
    """The inverse on the factor's pattern, laid out as `values` is."""
    front: Reals
    sums: Reals
    lane_numbers: Reals


@inline
def round_up(n: int, step: int) -> int:
    return (n + step - 1) & -step


@inline
def row_offset(row: int, width: int) -> int:
    """Where a row begins in tiles of this width. Its elements are `LANES` apart."""
    return (row & -LANES) * width + (row & (LANES - 1))
