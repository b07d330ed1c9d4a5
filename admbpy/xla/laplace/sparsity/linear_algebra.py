"""Rules for matrix products, convolutions, triangular solves and factorisations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from scipy.sparse.csgraph import connected_components

from admbpy.xla.laplace.sparsity import movement
from admbpy.xla.laplace.sparsity.graph import CONSTANT, FIRST, NODE, ZERO, Graph
from admbpy.xla.laplace.sparsity.values import Value

# An operation with more scalar products than this is treated as if its matrices had no zeros.
_MOST_TERMS = 30_000_000


def _dot(graph: Graph, equation: JaxprEqn, x: Value, y: Value) -> np.ndarray:
    aval: Any = equation.outvars[0].aval
    return _matmul(graph, *movement.as_matrices(equation.params, x.nodes, y.nodes)).reshape(aval.shape)


def _matmul(graph: Graph, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = (*left.shape[:2], right.shape[2])
    if left.max(initial=ZERO) < FIRST and right.max(initial=ZERO) < FIRST:
        return (left.astype(np.float32) @ right.astype(np.float32) > 0).astype(NODE)
    by_left, by_right = np.count_nonzero(left) * shape[2], np.count_nonzero(right) * shape[1]
    if (left == CONSTANT).all() or (right == CONSTANT).all() or min(by_left, by_right) > _MOST_TERMS:
        return graph.product(graph.merge(left, (2,)), graph.merge(right, (1,)))
    if by_right < by_left:
        return _matmul(graph, right.mT, left.mT).mT
    batch, row, inner = np.nonzero(left)
    terms = graph.product(left[batch, row, inner][:, None], right[batch, inner])
    positions = ((batch * shape[1] + row) * shape[2])[:, None] + np.arange(shape[2])
    return graph.collect(math.prod(shape), positions.ravel(), terms.ravel()).reshape(shape)


def _convolve(graph: Graph, equation: JaxprEqn, x: Value, y: Value) -> np.ndarray:
    p = equation.params
    signal_axes, kernel_axes, result_axes = p["dimension_numbers"]
    signal, kernel = x.nodes.transpose(signal_axes), y.nodes.transpose(kernel_axes)
    aval: Any = equation.outvars[0].aval
    grouped = p["feature_group_count"] > 1 or p["batch_group_count"] > 1
    if grouped or not 0 < aval.size * math.prod(kernel.shape[1:]) <= _MOST_TERMS:
        return graph.product(graph.merge(signal, range(signal.ndim)), graph.merge(kernel, range(kernel.ndim)))
    padding = [(*ends, gap - 1) for ends, gap in zip(p["padding"], p["lhs_dilation"], strict=True)]
    signal = movement.MOVES["pad"]({"padding_config": [(0, 0, 0), (0, 0, 0), *padding]}, signal, ZERO)
    spans = [(size - 1) * gap + 1 for size, gap in zip(kernel.shape[2:], p["rhs_dilation"], strict=True)]
    spatial: Any = tuple(range(2, signal.ndim))
    steps: Any = [slice(None, None, step) for step in (*p["window_strides"], *p["rhs_dilation"])]
    windows = np.lib.stride_tricks.sliding_window_view(signal, spans, spatial)[:, :, *steps]
    # Axes: batch, result feature, signal feature, position..., offset...
    terms = graph.product(windows[:, None], np.expand_dims(kernel, spatial)[None])
    summed = (2, *range(3 + len(spans), terms.ndim))
    return graph.merge(terms, summed).squeeze(summed).transpose(np.argsort(result_axes))


def _triangular_solve(graph: Graph, equation: JaxprEqn, a: Value, b: Value) -> np.ndarray:
    p = equation.params
    if not (a.active or b.active):
        return np.array(CONSTANT, NODE)
    # Every case becomes L X = B, since X A = B is A' X' = B' and an upper triangle reversed is a lower one.
    transposed = p["transpose_a"] == p["left_side"]
    step = 1 if p["lower"] != transposed else -1
    matrix = (a.nodes.mT if transposed else a.nodes)[..., ::step, ::step]
    sides = (b.nodes if p["left_side"] else b.nodes.mT)[..., ::step, :]
    batches = math.prod(sides.shape[:-2])
    lower = np.tril(matrix, -1 if p["unit_diagonal"] else 0).reshape(batches, *matrix.shape[-2:])
    solution = _substitute(graph, lower, sides.reshape(batches, *sides.shape[-2:]))
    solution = solution.reshape(sides.shape)[..., ::step, :]
    return solution if p["left_side"] else solution.mT


def _substitute(graph: Graph, lower: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Forward substitution. Row i of L X = B ties X[i] to B[i] and to each product L[i, k] X[k]."""
    solution = graph.new(sides.shape)
    graph.link(solution, sides)
    rows = graph.merge(lower, (2,))
    graph.link(solution, rows)
    below = np.diagonal(lower, -1, 1, 2)
    if below.all() or np.count_nonzero(lower) * sides.shape[2] > _MOST_TERMS:
        graph.link(solution[:, 1:], solution[:, :-1])  # this chain implies every other link
    else:
        batch, row, column = np.nonzero(np.tril(lower, -1))
        graph.link(solution[batch, row], solution[batch, column])
    graph.interact(solution, rows, solution)
    return solution


def _cholesky(graph: Graph, equation: JaxprEqn, a: Value) -> np.ndarray:
    """Blocks of the matrix that only zeros connect are factorised apart."""
    nodes = a.nodes.reshape(math.prod(a.shape[:-2]), *a.shape[-2:])
    count, labels = connected_components(nodes.any(axis=0), directed=False)
    blocks = np.arange(len(nodes))[:, None] * count + labels
    rows = graph.merge(nodes, (2,))
    factors = graph.curved(graph.collect(len(nodes) * count, blocks.ravel(), rows.ravel()))
    return np.where(labels[:, None] == labels, factors[blocks][..., None], NODE(ZERO)).reshape(a.shape)


def _each_matrix(graph: Graph, equation: JaxprEqn, a: Value) -> list[np.ndarray]:
    """A factorisation of a stack of matrices: dense within each matrix, and nothing between them."""
    batch = a.shape[:-2]
    whole = graph.curved(graph.merge(a.nodes, (-2, -1)))
    avals: list[Any] = [variable.aval for variable in equation.outvars]
    return [whole.reshape(batch + (1,) * (aval.ndim - len(batch))) for aval in avals]


RULES: dict[str, Callable[..., Any]] = {
    "admbpy_roots": _cholesky,
    "cholesky": _cholesky,
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "triangular_solve": _triangular_solve,
    **dict.fromkeys(["eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd"], _each_matrix),
}
