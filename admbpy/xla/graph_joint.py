"""A traced procedure's objective and its derivatives, arranged for XLA's CPU compiler."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph
from admbpy.graph.outputs import GraphOutputs
from admbpy.xla.primitives import materialised
from admbpy.xla.program import Array, Joint, JointOutputs, Parts
from admbpy.xla.staging import staged

_MANY_ROWS = 12
_MANY_COLOURS = 6


class GraphJoint(Joint):
    """`graph` is a `ModelProgram`'s."""

    def __init__(self, graph: Graph, places: GraphOutputs[int], arguments: list[Array]) -> None:
        self._graph, self._places, self._arguments = graph, places, arguments
        self._terms = graph.only([places.value, *places.terms]).given(*arguments)
        self._value = self._terms.only([0])

    def value(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self._value(x, u)[0])

    def terms(self, x: Array, u: Array) -> list[Array]:
        return [jnp.sum(values) for values in self._terms(x, u)[1:]]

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
        return jnp.asarray(self._graph.only([self._places.reports])(*self._arguments, x, u)[0])

    def some_reports(self, x: Array, u: Array, span: slice) -> Array:
        graph, span = self._graph.part_of(self._places.reports, span)
        return jnp.concatenate(graph(*self._arguments, x, u))[span]

    def outputs(self, x: Array, u: Array) -> JointOutputs:
        places = self._places
        graph = self._graph.only([places.components, places.reports, places.flags, places.supported])
        components, reports, flags, supported = graph(*self._arguments, x, u)
        faulty = jnp.logical_not(supported)
        if graph.has_indexing:
            faulty |= jax_internals.any_index_out_of_range(graph, *self._arguments, x, u)
        return JointOutputs(jnp.asarray(components), jnp.asarray(reports), jnp.asarray(flags), faulty)

    def split(self, x: Array, parts: Parts = ()) -> tuple[Joint, Any, Callable[[Any], Array]]:
        first, second = (self._terms if parts else self._value).cut(1)
        shared, pull, discrete = jax.vjp(lambda x: _partition(first(x)), x, has_aux=True)

        def sum_of(outputs: list[int]) -> Callable[[Any, Array], Array]:
            graph = second.only(outputs)
            return lambda shared, u: _add(*map(jnp.sum, graph(*_combine(shared, discrete), u)))

        rest: Joint = _Rest(sum_of([0]))
        if parts:
            rest = _Divided(sum_of([0]), [(_Rest(sum_of([1 + t for t in terms])), n) for terms, n in parts])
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
            return super().laplace_gradient(x, u, du, weights)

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


class _Divided(_Rest):
    """The same, where each part of the objective has directions of its own."""

    def __init__(self, value: Callable[[Any, Array], Array], parts: list[tuple[_Rest, int]]) -> None:
        super().__init__(value)
        self._parts = parts

    def inner(self, x: Any) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        whole = super().inner(x)

        def evaluate(u: Array, du: Array) -> tuple[Array, Array, Array]:
            if not len(du):
                return whole(u, du)
            each = [part.inner(x)(u, du[rows]) for part, rows in self._spans()]
            values, gradients, products = zip(*each, strict=True)
            return _add(*values), _add(*gradients), jnp.concatenate([materialised(p) for p in products])

        return evaluate

    def laplace_gradient(self, x: Any, u: Array, du: Array, weights: Array) -> tuple[Any, Array]:
        each = [part.laplace_gradient(x, u, du[rows], weights[rows]) for part, rows in self._spans()]
        return jax.tree.map(_add, *each)

    def _spans(self) -> Iterator[tuple[_Rest, slice]]:
        start = 0
        for part, count in self._parts:
            yield part, slice(start, start + count)
            start += count


def _add(*arrays: Array) -> Array:
    return reduce(jnp.add, arrays)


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
