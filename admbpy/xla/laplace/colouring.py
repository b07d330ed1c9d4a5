"""Group the columns of a sparse matrix so that a few matrix-vector products give all of its entries.

See Gebremedhin, Manne and Pothen (2005), What color is your Jacobian?, SIAM Review 47. The colourings
are greedy, with sets of colours held as the bits of an integer so that a pass is linear in the entries.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array, tril
from scipy.sparse.csgraph import reverse_cuthill_mckee


@dataclass(frozen=True, eq=False)
class HessianColouring:
    """How to read a symmetric matrix H from the products `H @ (colours == c)` for c below `count`.

    With the products stacked in an array of shape (count, q), `H[rows, cols]` is `products.ravel()[source]`.
    The entries are those of the lower triangle, diagonal included, sorted by row and then by column.
    """

    colours: np.ndarray
    count: int
    rows: np.ndarray
    cols: np.ndarray
    source: np.ndarray


def colour_columns(pattern: csr_array | np.ndarray) -> np.ndarray:
    """A colour for each column, from 0 up, such that no two columns of one colour share a row."""
    matrix = _boolean(pattern)
    width = matrix.shape[1]
    fewest = max(np.diff(matrix.indptr).max(initial=0), 1)
    best = np.arange(width)
    columns = matrix.T.tocsr()
    orders = _column_orders(columns)
    while _count(best) > fewest and (order := next(orders, None)) is not None:
        colours = _distance_two(columns, order, _count(best))
        best = best if colours is None else colours
    return best


def colour_hessian(pattern: csr_array | np.ndarray) -> HessianColouring:
    """Colour a symmetric pattern, using the symmetry: an entry is read from its row or from its column."""
    matrix = _boolean(pattern)
    size = matrix.shape[0]
    if matrix.shape[1] != size:
        raise ValueError(f"The pattern of a Hessian must be square, but this has shape {matrix.shape}.")
    matrix = csr_array(matrix + matrix.T + eye_array(size, dtype=bool, format="csr"))
    colours = np.arange(size)
    nearly_dense = matrix.nnz >= (0.9 if size > 200 else 1) * size**2
    if not nearly_dense:
        for order, shared in _hessian_strategies(matrix):
            better = _star(matrix, order, shared, _count(colours))
            colours = colours if better is None else better
    lower = csr_array(tril(matrix)).sorted_indices()
    rows, cols = np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices.astype(np.int64)
    # `_star` leaves each entry alone in the product of the lower of its two colours.
    source = np.where(
        colours[cols] <= colours[rows], colours[cols] * size + rows, colours[rows] * size + cols
    )
    return HessianColouring(colours, _count(colours), rows, cols, source)


def _boolean(pattern: csr_array | np.ndarray) -> csr_array:
    matrix = csr_array(pattern, dtype=bool, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


def _column_orders(columns: csr_array) -> Iterator[np.ndarray]:
    width = columns.shape[0]
    yield np.arange(width)
    order = _along_bands(block_array([[None, columns], [columns.T, None]], format="csr"))
    yield order[order < width]
    yield np.argsort(-np.diff(columns.indptr), kind="stable")


def _hessian_strategies(matrix: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Orders in which to colour, each with the rows in which columns may share a colour.

    Sharing only in the few dense rows is best for bands and grids; sharing everywhere is best for crossed and
    nested effects and for meshes. A pass that cannot win stops early, so trying them all costs little.
    """
    degree = np.diff(matrix.indptr)
    by_degree = np.argsort(-degree, kind="stable")
    dense = degree > 2 * np.median(degree)
    first, rest = by_degree[: np.count_nonzero(dense)], np.flatnonzero(~dense)
    orders = [np.concatenate([first, order]) for order in (rest, rest[_along_bands(matrix[rest][:, rest])])]
    everywhere = np.ones(len(degree), bool)
    for shared in (dense, everywhere):
        for order in orders:
            yield order, shared
    yield by_degree, everywhere
    yield np.concatenate([first, rest[::-1]]), everywhere


def _along_bands(matrix: csr_array) -> np.ndarray:
    """A breadth-first order from an edge of the graph, which recovers a band however it was shuffled."""
    return reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]


def _distance_two(columns: csr_array, order: np.ndarray, limit: int) -> np.ndarray | None:
    """A greedy colouring of the columns with fewer than `limit` colours, or None."""
    pointers, indices = columns.indptr.tolist(), columns.indices
    colours = [0] * columns.shape[0]
    in_row = [0] * columns.shape[1]
    for column in order.tolist():
        rows = indices[pointers[column] : pointers[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= in_row[row]
        bit = ~taken & (taken + 1)  # the lowest that is not taken
        if bit.bit_length() >= limit:
            return None
        colours[column] = bit.bit_length() - 1
        for row in rows:
            in_row[row] |= bit
    return np.array(colours)


def _star(matrix: csr_array, order: np.ndarray, shared: np.ndarray, limit: int) -> np.ndarray | None:
    """A greedy star colouring with fewer than `limit` colours, or None.

    Neighbours differ, and two columns in a `shared` row may have the same colour if it is higher than the
    colour of that row, because both entries can then be read from that row's own product.
    """
    pointers, indices, may_share = matrix.indptr.tolist(), matrix.indices, shared.tolist()
    colours = [0] * len(order)
    barred = [0] * len(order)  # the colours that no further column in this row may take
    exclusive = [-1] * len(order)  # the colours that may appear only once in this row
    for column in order.tolist():
        rows = indices[pointers[column] : pointers[column + 1]].tolist()
        taken = 0
        for row in rows:
            taken |= barred[row]
        bit = ~taken & (taken + 1)
        if bit.bit_length() >= limit:
            return None
        colours[column] = bit.bit_length() - 1
        if may_share[column]:
            exclusive[column] = 2 * bit - 1
            barred[column] &= exclusive[column]
        for row in rows:
            barred[row] |= bit & exclusive[row]
    return np.array(colours)
