"""JAX's reductions, products and factorisations, on the tape."""

import math
from collections.abc import Callable

import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.tape import operations as ops
from admbpy.tape.lowering.elementwise import Rule, minimum
from admbpy.tape.lowering.taped import Taped
from admbpy.tape.native import Ints
from admbpy.tape.nodes import ONE, ZERO

Combine = Callable[[Taped, Taped], Taped]


def _grouped(nodes: Ints, *groups: tuple[int, ...] | list[int]) -> Ints:
    """The array with each group of axes made into one."""
    lengths = [math.prod(nodes.shape[axis] for axis in group) for group in groups]
    return nodes.transpose([axis for group in groups for axis in group]).reshape(lengths)


def _others(x: Taped, *axes: int) -> list[int]:
    return [axis for axis in range(x.nodes.ndim) if axis not in axes]


def _reduction(function: Callable[[Taped], Taped]) -> Rule:
    """A rule from a function that reduces each row of a matrix."""

    def rule(equation: JaxprEqn, x: Taped) -> Taped:
        axes = equation.params["axes"]
        rows = function(x.like(_grouped(x.nodes, _others(x, *axes), axes)))
        return x.like(rows.nodes.reshape(equation.outvars[0].aval.shape))  # type: ignore[attr-defined]

    return rule


def _fold(combine: Combine, rows: Taped) -> Taped:
    while (half := rows.shape[-1] // 2) > 0:
        pairs = combine(rows[..., :half], rows[..., half : 2 * half])
        rows = rows.like(np.concatenate([pairs.nodes, rows.nodes[..., 2 * half :]], axis=-1))
    return rows[..., 0]


def _extreme(combine: Combine, rows: Taped) -> Taped:
    """Elements that tie share the derivative equally."""
    best = _fold(combine, rows)
    ties = rows.equals(best[..., None])
    return best.with_derivatives_of(ties.keep(rows).sum() / ties.sum())


def _position(combine: Combine, rows: Taped) -> Taped:
    """Of the first extreme element, or of the first NaN."""
    found = rows.equals(_fold(combine, rows)[..., None]) + ~rows.equals(rows)
    return _fold(minimum, found.select(np.arange(rows.shape[-1]), rows.shape[-1]))


def _cumulative(combine: Combine) -> Rule:
    def rule(equation: JaxprEqn, x: Taped) -> Taped:
        axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
        items = np.moveaxis(x.nodes, axis, 0)[::order].copy()
        for k in range(1, len(items)):
            items[k] = combine(x.like(items[k - 1]), x.like(items[k])).nodes
        return x.like(np.moveaxis(items[::order], 0, axis))

    return rule


def _dot(equation: JaxprEqn, a: Taped, b: Taped) -> Taped:
    contracted, batch = equation.params["dimension_numbers"]
    left, right = (
        _grouped(x.nodes, batch[k], _others(x, *batch[k], *contracted[k]), contracted[k])
        for k, x in enumerate((a, b))
    )
    a.tape.check_size(int(((left != ZERO).sum(1) * (right != ZERO).sum(1)).sum()))
    return a.like(a.tape.products(left, right).reshape(equation.outvars[0].aval.shape))  # type: ignore[attr-defined]


def _stacked(x: Taped) -> Ints:
    return x.nodes.reshape(-1, *x.shape[-2:])


def _cholesky(_: JaxprEqn, x: Taped) -> Taped:
    matrices, size = _stacked(x), x.shape[-1]
    x.tape.check_size(len(matrices) * size**3 // 3)
    factor = np.full_like(matrices, ZERO)
    for j in range(size):
        known = x.tape.products(factor[:, j:, :j], factor[:, j : j + 1, :j])[..., 0]
        column = x.like(matrices[:, j:, j]) - x.like(known)
        pivot = column[:, :1].map(ops.SQRT)
        factor[:, j, j : j + 1], factor[:, j + 1 :, j] = pivot.nodes, (column[:, 1:] * (1.0 / pivot)).nodes
    # As in JAX, all is NaN unless the matrix is positive definite.
    failed = (1.0 / x.like(factor[:, -1:, -1:])).map(ops.NOUGHT)
    return x.like(np.tril((x.like(factor) + failed).nodes).reshape(x.shape))


def _roots(equation: JaxprEqn, x: Taped) -> Taped:
    """The transposed inverses of a stack of matrices' Cholesky factors."""
    factor, root = _cholesky(equation, x), np.full(x.shape, ZERO, np.int32)
    for i in range(x.shape[-1]):
        reciprocal = 1.0 / factor[:, i, i, None]
        known = x.tape.products(root[:, :i, :i], factor.nodes[:, i : i + 1, :i])[..., 0]
        root[:, :i, i], root[:, i, i : i + 1] = (x.like(known) * -reciprocal).nodes, reciprocal.nodes
    return x.like(root)


def _triangular_solve(equation: JaxprEqn, a: Taped, b: Taped) -> Taped:
    params, matrices, sides = equation.params, _stacked(a), _stacked(b)
    transposed = bool(params["transpose_a"]) == bool(params["left_side"])
    matrices = matrices.mT if transposed else matrices
    sides = sides.mT if params["left_side"] else sides
    order = 1 if params["lower"] != transposed else -1
    matrices, sides = matrices[:, ::order, ::order], sides[..., ::order].copy()
    a.tape.check_size(sides.size * a.shape[-1])
    for i in range(a.shape[-1]):
        rest = a.like(sides[..., i]) - a.like(
            a.tape.products(sides[..., :i], matrices[:, i : i + 1, :i])[..., 0]
        )
        sides[..., i] = (
            rest if params["unit_diagonal"] else rest * (1.0 / a.like(matrices[:, i, i, None]))
        ).nodes
    sides = sides[..., ::order]
    return a.like((sides.mT if params["left_side"] else sides).reshape(b.shape))


def _lu(_: JaxprEqn, x: Taped) -> list[Taped]:
    """With partial pivoting, where each exchange of rows is a selection. The permutation rides as a last column."""
    (rows, columns), batch, tape = x.shape[-2:], x.shape[:-2], x.tape
    tape.check_size(2 * x.nodes.size * rows)
    numbers = np.broadcast_to(tape.constants(np.arange(rows))[:, None], (*batch, rows, 1))
    table, pivots = np.concatenate([x.nodes, numbers], axis=-1), []
    for j in range(min(rows, columns)):
        rest = x.like(table[..., j:, :])
        place = _position(Taped.maximum, rest[..., j].map(ops.ABS))
        chosen = place[..., None].equals(np.arange(rows - j))[..., None]
        top = x.like(chosen.keep(rest).nodes.mT).sum()
        table[..., j + 1 :, :] = chosen.select(rest[..., :1, :], rest).nodes[..., 1:, :]
        table[..., j, :] = top.nodes
        pivot = top[..., j, None]
        ratios = x.like(table[..., j + 1 :, j]) / (pivot + pivot.equals(0.0))
        left = x.like(table[..., j + 1 :, j + 1 : -1]) - ratios[..., None] * top[..., None, j + 1 : -1]
        table[..., j + 1 :, j], table[..., j + 1 :, j + 1 : -1] = ratios.nodes, left.nodes
        pivots.append((place + float(j)).nodes)
    return [x.like(table[..., :-1]), x.like(np.stack(pivots, axis=-1)), x.like(table[..., -1])]


def _product(rows: Taped) -> Taped:
    return _fold(Taped.__mul__, rows) if rows.shape[-1] else rows.like(np.full(rows.shape[:-1], ONE))


RULES: dict[str, Rule] = {
    "reduce_sum": _reduction(Taped.sum),
    "reduce_prod": _reduction(_product),
    "reduce_max": _reduction(lambda rows: _extreme(Taped.maximum, rows)),
    "reduce_min": _reduction(lambda rows: _extreme(minimum, rows)),
    "reduce_or": _reduction(lambda rows: rows.sum() > 0.0),
    "reduce_and": _reduction(lambda rows: (~rows).sum().equals(0.0)),
    "argmax": _reduction(lambda rows: _position(Taped.maximum, rows)),
    "argmin": _reduction(lambda rows: _position(minimum, rows)),
    "cumsum": _cumulative(Taped.__add__),
    "cumprod": _cumulative(Taped.__mul__),
    "cummax": _cumulative(Taped.maximum),
    "cummin": _cumulative(minimum),
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
    "admbpy_roots": _roots,
}
