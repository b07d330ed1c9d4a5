"""Operations of our own that JAX treats as its own: with a rule for derivatives, for `vmap` and for the CPU."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[[Array], Array]


def define(
    name: str,
    on_cpu: Function,
    elsewhere: Function,
    jvp: Callable[..., Any] | None = None,
    vmap: Callable[..., Any] | None = None,
) -> Function:
    """A function from an array to one of the same shape. Without rules it is taken to be an identity.

    As a primitive it keeps both rules inside a `scan` and in derivatives of any order.
    """
    primitive = Primitive(f"admbpy_{name}")
    primitive.def_impl(on_cpu)
    primitive.def_abstract_eval(lambda value: value)
    if jvp is None:
        ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    else:
        ad.primitive_jvps[primitive] = jvp
    if vmap is None:
        batching.defvectorized(primitive)
    else:
        batching.primitive_batchers[primitive] = vmap
    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return primitive.bind


def _through_a_loop(value: Array) -> Array:
    # `lax.optimization_barrier` is removed before fusion. A loop stays, though this one never takes a step.
    # It carries a pair: XLA emits invalid code for a loop over one bare array that it would split between cores.
    origin, one = (0,) * value.ndim, (1,) * value.ndim

    def never(state: tuple[Array, Array]) -> Array:
        return lax.slice(state[0], origin, one).reshape(()) > jnp.inf

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.dynamic_update_slice(*state, origin, allow_negative_indices=False), state[1] + 1

    return lax.while_loop(never, step, (value, jnp.zeros(one, value.dtype)))[0] if value.size else value


materialised = define("barrier", _through_a_loop, lambda value: value)
"""The same floats, but stored. XLA would otherwise compute each again wherever a gather reads it."""
