"""How the nodes of a primitive's results follow from those of its operands.

A rule takes the graph, the equation and the operands, and returns nodes that broadcast to the result (a list
of them if there are several). Rules also run on operands without derivatives, to follow their zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.graph import equations
from admbpy.xla.laplace.sparsity import linear_algebra, movement
from admbpy.xla.laplace.sparsity.graph import CONSTANT, NODE, ZERO, Graph
from admbpy.xla.laplace.sparsity.values import Value

Rule = Callable[..., Any]


def opaque(graph: Graph, equation: JaxprEqn, *operands: Value) -> list[np.ndarray]:
    """The rule for anything else: every result is a nonlinear function of every operand."""
    parts = [graph.merge(x.nodes.ravel(), (0,)).reshape(()) for x in operands if x.active]
    return [graph.curved(graph.union(*parts))] * len(equation.outvars)


def _move(graph: Graph, equation: JaxprEqn, *operands: Value) -> Any:
    return movement.MOVES[equation.primitive.name](equation.params, *(x.nodes for x in operands))


def _linear(graph: Graph, equation: JaxprEqn, *operands: Value) -> np.ndarray:
    nodes = graph.union(*(x.nodes for x in operands if not x.known))
    # Known operands matter only where the others are zero, so they are seldom evaluated.
    return nodes if nodes.all() else graph.union(nodes, *(x.nodes for x in operands if x.known))


def _curved(graph: Graph, equation: JaxprEqn, *operands: Value) -> np.ndarray:
    return graph.curved(graph.union(*(x.nodes for x in operands if not x.known)))


def _curved_through_zero(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return graph.curved(x.nodes, keeps_zero=True)


def _absolute(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return graph.curved(x.nodes) if x.dtype.kind == "c" else x.nodes


def _integer_power(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    power = equation.params["y"]
    return x.nodes if power == 1 else graph.curved(x.nodes, keeps_zero=power > 0)


def _multiply(graph: Graph, equation: JaxprEqn, x: Value, y: Value) -> np.ndarray:
    return graph.product(x.nodes, y.nodes)


def _divide(graph: Graph, equation: JaxprEqn, x: Value, y: Value) -> np.ndarray:
    if x.dtype.kind in "iu":
        return np.array(CONSTANT, NODE)  # for integers 0 / 0 is -1
    return graph.product(x.nodes, graph.curved(y.nodes)) if y.active else x.nodes


def _select(graph: Graph, equation: JaxprEqn, which: Value, *cases: Value) -> np.ndarray:
    if not which.known:
        return np.where(which.nodes == ZERO, cases[0].nodes, graph.union(*(case.nodes for case in cases)))
    nodes = cases[0].nodes
    for number, case in enumerate(cases[1:], 1):
        nodes = np.where(which.contents >= number, case.nodes, nodes)
    return nodes


def _sum(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    axes = tuple(equation.params["axes"])
    return graph.merge(x.nodes, axes).squeeze(axes)


def _extreme(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return np.maximum(_sum(graph, equation, x), CONSTANT)


def _product(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return graph.curved(_sum(graph, equation, x))


def _cumulative_sum(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    axis, step = equation.params["axis"], -1 if equation.params["reverse"] else 1
    terms = np.moveaxis(x.nodes, axis, 0)[::step]
    if x.active:
        sums = graph.new(terms.shape)
        graph.link(sums, terms)
        graph.link(sums[1:], sums[:-1])
    else:
        sums = np.maximum.accumulate(terms)
    return np.moveaxis(sums[::step], 0, axis)


def _cumulative_product(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return graph.curved(_cumulative_sum(graph, equation, x))


def _sort(graph: Graph, equation: JaxprEqn, *operands: Value) -> list[np.ndarray]:
    return [graph.merge(x.nodes, (equation.params["dimension"],)) for x in operands]


def _top(graph: Graph, equation: JaxprEqn, x: Value) -> list[np.ndarray]:
    return [graph.merge(x.nodes, (equation.params.get("axis", -1),)), np.array(CONSTANT, NODE)]


def _fourier(graph: Graph, equation: JaxprEqn, x: Value) -> np.ndarray:
    return graph.merge(x.nodes, range(-len(equation.params["fft_lengths"]), 0))


def _anywhere(graph: Graph, nodes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """What an element may be after a shift of unknown size along `axes`."""
    return np.broadcast_to(graph.merge(nodes, axes), nodes.shape) if axes else nodes


def _window(
    shape: tuple[int, ...], starts: Sequence[Value], sizes: Sequence[int]
) -> tuple[tuple[slice, ...], list[int]]:
    """The slices of a dynamic slice with unknown starts taken as zero, and the axes that have those."""
    unsure = [axis for axis, start in enumerate(starts) if not start.known and sizes[axis] < shape[axis]]
    return movement.window(shape, [start.contents if start.known else 0 for start in starts], sizes), unsure


def _dynamic_slice(graph: Graph, equation: JaxprEqn, x: Value, *starts: Value) -> np.ndarray:
    window, unsure = _window(x.shape, starts, equation.params["slice_sizes"])
    return _anywhere(graph, x.nodes, unsure)[window]


def _update_slice(graph: Graph, equation: JaxprEqn, x: Value, update: Value, *starts: Value) -> np.ndarray:
    window, unsure = _window(x.shape, starts, update.shape)
    nodes = np.zeros(x.shape, NODE) if unsure else x.nodes.copy()
    nodes[window] = update.nodes
    return graph.union(x.nodes, _anywhere(graph, nodes, unsure)) if unsure else nodes


def _gather(graph: Graph, equation: JaxprEqn, x: Value, indices: Value) -> np.ndarray:
    p = equation.params
    if indices.known:
        return movement.gather(p, x.nodes, indices.contents, NODE(CONSTANT))
    unsure = [
        axis for axis in p["dimension_numbers"].start_index_map if p["slice_sizes"][axis] < x.shape[axis]
    ]
    nodes = movement.gather(p, _anywhere(graph, x.nodes, unsure), np.zeros(indices.shape, int), CONSTANT)
    return np.maximum(nodes, CONSTANT)


def _scatter(graph: Graph, equation: JaxprEqn, x: Value, indices: Value, updates: Value) -> np.ndarray:
    p = equation.params
    where = indices.contents if indices.known else np.zeros(indices.shape, int)
    positions, nodes = movement.scatter(p, x.shape, where, updates.nodes)
    # Where updates collide, which of them survives is not defined, so all count.
    arrived = graph.collect(x.nodes.size, positions, nodes).reshape(x.shape)
    touched = np.zeros(x.shape, bool)
    touched.reshape(-1)[positions] = True
    if not indices.known:
        arrived = _anywhere(graph, arrived, p["dimension_numbers"].scatter_dims_to_operand_dims)
        touched[...] = True
    overwrites = equations.scatter_overwrites(equation)
    if overwrites and indices.known:
        return np.where(touched, arrived, x.nodes)
    nodes = graph.union(x.nodes, arrived)
    if overwrites or equation.primitive.name not in ("scatter", "scatter-mul"):
        return nodes
    return np.where(touched, graph.curved(nodes), nodes)


def _each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


# Functions of floats whose derivative JAX takes to be zero.
FLAT = frozenset({"ceil", "floor", "round", "sign", "stop_gradient"})

RULES: dict[str, Rule] = {
    **dict.fromkeys(movement.MOVES, _move),
    **linear_algebra.RULES,
    **_each("add add_any clamp complex conj convert_element_type imag max min neg or real", _linear),
    **_each("reduce_precision rem stop_gradient sub", _linear),
    **_each("asin asinh atan atanh cbrt erf erf_inv expm1 log1p sin sinh sqrt", _curved_through_zero),
    **_each("square tan tanh", _curved_through_zero),
    **_each("acos acosh acospi asinpi atan2 atan2pi atanpi bessel_i0e bessel_i1e cos cosh cospi", _curved),
    **_each("digamma erfc exp exp2 exp2m1 fma fmuladd igamma igamma_grad_a igammac lgamma log", _curved),
    **_each("log2 log2p1 logistic nextafter one_minus_square polygamma polynomial pow", _curved),
    **_each("regularized_incomplete_beta rsqrt sinpi tanpi zeta", _curved),
    **_each("and mul", _multiply),
    **_each("reduce_max reduce_min", _extreme),
    **_each("cummax cummin cumsum", _cumulative_sum),
    **_each("cumlogsumexp cumprod", _cumulative_product),
    **_each("scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub", _scatter),
    "abs": _absolute,
    "div": _divide,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "fft": _fourier,
    "gather": _gather,
    "integer_pow": _integer_power,
    "reduce_prod": _product,
    "reduce_sum": _sum,
    "select_n": _select,
    "sort": _sort,
    "top_k": _top,
}
