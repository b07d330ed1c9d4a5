"""From the graph of dependence to the pattern of a Jacobian or Hessian."""

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.csgraph import connected_components

from admbpy.xla.laplace.sparsity.graph import NODE, Graph
from admbpy.xla.laplace.sparsity.index_sets import IndexSets, boolean_matrix, check_size, multiply, reachable


def jacobian(graph: Graph, outputs: np.ndarray) -> csr_array:
    parents, labels = _acyclic(graph)
    targets, rows = np.unique(labels[outputs], return_inverse=True)
    sets = IndexSets(parents, labels[graph.inputs], targets).finish()
    check_size(np.diff(sets.indptr)[rows].sum())
    return sets[rows].sorted_indices()


def hessian(graph: Graph, output: np.ndarray) -> csr_array:
    """The union, over the interactions that reach the output, of (inputs of left) x (inputs of right)."""
    parents, labels = _acyclic(graph)
    inputs = labels[graph.inputs]
    results, left, right = labels[np.concatenate([np.empty((3, 0), NODE), *graph.interactions], axis=1)]
    # A node that interacts with itself makes a dense block, which covers every interaction beneath it.
    live = reachable(parents, labels[output])[results]
    beneath = reachable(parents, parents[left[live & (left == right)]].indices)
    keep = live & ~((left == right) & beneath[left])
    left, right = left[keep], right[keep]

    pattern = eye_array(len(inputs), dtype=bool, format="csr")
    targets = _distinct(parents, left, right)
    sets = IndexSets(parents, inputs, targets)
    if not sets.advance_cheaply():
        blocks, keep = _large_blocks(parents, inputs, left, right, ~sets.finished(left))
        pattern = pattern + multiply(blocks.T.tocsr(), blocks)
        left, right = left[keep], right[keep]
        targets = _distinct(parents, left, right)
        sets = IndexSets(parents, inputs, targets)
    members = sets.finish()

    left, right = np.searchsorted(targets, left), np.searchsorted(targets, right)
    sizes = np.diff(members.indptr).astype(np.int64)
    check_size((sizes[left] * sizes[right]).max(initial=0))
    # With the larger set on the left, a set shared by many interactions is never copied.
    swap = sizes[left] < sizes[right]
    pairs = boolean_matrix(np.where(swap, right, left), np.where(swap, left, right), (len(targets),) * 2)
    half = multiply(members.T.tocsr(), multiply(pairs, members))
    return csr_array(pattern + half + half.T).sorted_indices()


def _acyclic(graph: Graph) -> tuple[csr_array, np.ndarray]:
    """The matrix from nodes to their parents with each cycle made one node, and each node's new number."""
    children, parents = np.concatenate([np.empty((2, 0), NODE), *graph.links], axis=1)
    matrix = boolean_matrix(children, parents, (graph.size, graph.size))
    if not graph.cyclic:
        return matrix, np.arange(graph.size, dtype=NODE)
    count, labels = connected_components(matrix, connection="strong")
    children, parents = labels[children], labels[parents]
    between = children != parents
    return boolean_matrix(children[between], parents[between], (count, count)), labels


def _distinct(parents: csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    used = np.zeros(parents.shape[0], bool)
    used[left] = used[right] = True
    return np.flatnonzero(used)


def _large_blocks(
    parents: csr_array, inputs: np.ndarray, left: np.ndarray, right: np.ndarray, costly: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Dense blocks, one to a row, and which interactions they do not cover.

    In a recursion the last step's block usually covers all the earlier ones. Two searches of the graph show
    that, where forming the index set of every step would take quadratic time and their products cubic time.
    """
    children = parents.T.tocsr()
    keep = np.ones(len(left), bool)
    blocks = [csr_array((0, len(inputs)), dtype=bool)]
    for _ in range(32):
        candidates = left[keep & costly & (left == right)]
        if not candidates.size:
            break
        inside = reachable(parents, candidates.max(keepdims=True))[inputs]
        check_size(int(inside.sum()) ** 2)
        blocks.append(csr_array(inside[None]))
        outside = reachable(children, inputs[~inside])
        covered = keep & ~outside[left] & ~outside[right]
        keep &= ~covered
        if 64 * np.count_nonzero(covered) < candidates.size:
            break
    return csr_array(vstack(blocks)), keep
