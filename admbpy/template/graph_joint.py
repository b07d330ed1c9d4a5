"""A traced procedure's objective and its derivatives, arranged for XLA's CPU compiler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from admbpy.runtime import jax_internals
from admbpy.runtime.graph import Graph
from admbpy.template import mistakes
from admbpy.template.program import Array, Joint, Outputs

_MOST_VECTORISED = 12


class GraphJoint(Joint):
    """`graph` is a `ModelProgram`'s."""

    def __init__(self, graph: Graph, arguments: list[Array]) -> None:
        self._graph, self._arguments = graph, arguments
        self._value = graph.only([0]).given(*arguments)

    def value(self, x: Array, u: Array) -> Array:
        return jnp.asarray(self._value(x, u)[0])

    def hessian_rows(self, x: Array, u: Array, dx: Array, count: Array) -> Array:
        if len(dx) < _MOST_VECTORISED or jax.default_backend() != "cpu":
            return super().hessian_rows(x, u, dx, count)
        # One direction at a time stays in the processor's cache, which a batch of them does not.
        linear = jax.linearize(jax.grad(lambda x: self.value(x, u)), x)[1]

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
        real = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in first.outputs]

        def early(x: Array) -> tuple[list[Any], list[Any]]:
            pairs = list(zip(first(x), real, strict=True))
            return [v if flag else None for v, flag in pairs], [None if flag else v for v, flag in pairs]

        shared, pull, discrete = jax.vjp(early, x, has_aux=True)

        def value(shared: list[Any], u: Array) -> Array:
            return second(*(b if a is None else a for a, b in zip(shared, discrete, strict=True)), u)[0]

        return _Rest(value), shared, lambda gradient: pull(gradient)[0]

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
        def total(x: Any, u: Array) -> Array:
            value, _, products = self.inner(x)(u, du)
            return value + jnp.sum(weights * products)

        return jax.grad(total, argnums=(0, 1))(x, u)

    def cross_product(self, x: Any, u: Array, du: Array) -> Any:
        return jax.jvp(lambda u: jax.grad(self._value)(x, u), (u,), (du,))[1]


def _to_second_order(function: Callable[[Array], Array], u: Array, du: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian's product with each row of `du`."""
    both = jax.value_and_grad(function)
    if not len(du):
        return *both(u), du
    (value, gradient), (_, products) = jax.vmap(
        lambda v: jax.jvp(both, (u,), (v,)), out_axes=((None, None), 0)
    )(du)
    return value, gradient, products
