"""A traced procedure's objective and its derivatives, arranged for XLA's CPU compiler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from admbpy.runtime import jax_internals
from admbpy.runtime.graph import Graph
from admbpy.runtime.staging import staged
from admbpy.template import mistakes
from admbpy.template.program import Array, Joint, Outputs

_MANY_ROWS = 12
_MANY_COLOURS = 6


class GraphJoint(Joint):
    """`graph` is a `ModelProgram`'s."""

    def __init__(self, graph: Graph, arguments: list[Array]) -> None:
        self._graph, self._arguments = graph, arguments
        self._value = graph.only([0]).given(*arguments)

    def value(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self._value(x, u)[0])

    def value_and_gradient(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        return staged(super().value_and_gradient)(x, u)

    def hessian_rows(self, x: Array, u: Array, dx: Array, count: Array) -> Array:
        if not _one_at_a_time(dx, _MANY_ROWS):
            return super().hessian_rows(x, u, dx, count)
        linear = staged(jax.linearize(jax.grad(lambda x: self.value(x, u)), x)[1])

        def fill(i: Array, rows: Array) -> Array:
            row = linear(jax.lax.dynamic_index_in_dim(dx, i, keepdims=False))
            return jax.lax.dynamic_update_index_in_dim(rows, row, i, 0)

        return jax.lax.fori_loop(0, count, fill, jnp.zeros_like(dx))

    def reports(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self._graph.only([2])(*self._arguments, x, u)[0])

    def outputs(self, x: Array, u: Array) -> Outputs:
        graph = self._graph.only([1, 2, 3])
        components, reports, supported = graph(*self._arguments, x, u)
        faulty = jnp.logical_not(supported)
        if mistakes.has_indexing(graph):
            faulty |= jax_internals.any_index_out_of_range(graph, *self._arguments, x, u)
        return Outputs(jnp.asarray(components), jnp.asarray(reports), faulty)

    def split(self, x: Array) -> tuple[Joint, Any, Callable[[Any], Array]]:
        first, second = self._value.cut()
        shared, pull, discrete = jax.vjp(lambda x: _partition(first(x)), x, has_aux=True)
        rest = _Rest(lambda shared, u: second(*_combine(shared, discrete), u)[0])
        return rest, shared, lambda gradient: pull(gradient)[0]

    def inner(self, x: Array) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        graph = self._value.given(x)
        return lambda u, du: _to_second_order(lambda u: graph(u)[0], u, du)


class _Rest(Joint):
    """What `split` leaves."""

    def __init__(self, value: Callable[[Any, Array], Array]) -> None:
        self._value = value

    def inner(self, x: Any) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        return lambda u, du: _to_second_order(lambda u: self._value(x, u), u, du)

    def laplace_gradient(self, x: Any, u: Array, du: Array, weights: Array) -> tuple[Any, Array]:
        if not _one_at_a_time(du, _MANY_COLOURS):

            def total(x: Any, u: Array) -> Array:
                value, _, products = self.inner(x)(u, du)
                return value + jnp.sum(weights * products)

            return jax.grad(total, argnums=(0, 1))(x, u)

        # A Hessian product is a linear map with coefficients that depend on x and u. The gradients in those
        # coefficients are summed over the directions, and carried back to x and u once.
        def linearised(x: Any, u: Array) -> tuple[Any, Any]:
            (value, _), linear = jax.linearize(jax.value_and_grad(lambda u: self._value(x, u)), u)
            real, discrete = _partition(linear)
            return (value, real), discrete

        (_, coefficients), pull, discrete = jax.vjp(linearised, x, u, has_aux=True)

        def add(sums: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
            part = jax.grad(lambda real: jnp.sum(row[1] * _combine(real, discrete)(row[0])[1]))(coefficients)
            return jax.tree.map(jnp.add, sums, part), None

        sums, _ = jax.lax.scan(staged(add), jax.tree.map(jnp.zeros_like, coefficients), (du, weights))
        return pull((jnp.ones(()), sums))

    def cross_product(self, x: Any, u: Array, du: Array) -> Any:
        return jax.jvp(lambda u: jax.grad(self._value)(x, u), (u,), (du,))[1]


def _to_second_order(function: Callable[[Array], Array], u: Array, du: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian's product with each row of `du`."""
    both = jax.value_and_grad(function)
    if not len(du):
        return *both(u), du
    push = jax.vmap(lambda v: jax.jvp(both, (u,), (v,)), out_axes=((None, None), 0))
    (value, gradient), (_, products) = (staged(push) if len(du) >= _MANY_COLOURS else push)(du)
    return value, gradient, products


def _one_at_a_time(directions: Array, fewest: int) -> bool:
    """One direction stays in the processor's cache, and needs no sums across a batch, which XLA does slowly."""
    return len(directions) >= fewest and jax.default_backend() == "cpu"


def _partition(tree: Any) -> tuple[list[Any], Any]:
    """The leaves that have derivatives, and the tree with None in their places."""

    def is_real(leaf: Any) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)

    real = [leaf for leaf in jax.tree.leaves(tree) if is_real(leaf)]
    return real, jax.tree.map(lambda leaf: None if is_real(leaf) else leaf, tree)


def _combine(real: list[Any], discrete: Any) -> Any:
    leaves = iter(real)
    return jax.tree.map(
        lambda leaf: next(leaves) if leaf is None else leaf, discrete, is_leaf=lambda leaf: leaf is None
    )
