"""Making XLA's CPU compiler store an array, where it would compute each element again at every use."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def materialised(value: Array) -> Array:
    """The same array of floats. Worth it before a gather that reads the result of much other work."""
    return _BARRIER.bind(value) if value.size else value


def _through_a_loop(value: Array) -> Array:
    # `lax.optimization_barrier` is removed before fusion. A loop stays, though this one never takes a step.
    def never(array: Array) -> Array:
        return lax.slice(array, (0,) * array.ndim, (1,) * array.ndim).reshape(()) > jnp.inf

    return lax.while_loop(never, lax.neg, value) if value.size else value


_BARRIER = Primitive("admbpy_barrier")
_BARRIER.def_impl(lambda value: value)
_BARRIER.def_abstract_eval(lambda value: value)
ad.deflinear2(_BARRIER, lambda cotangent, _: [materialised(cotangent)])
batching.defvectorized(_BARRIER)
mlir.register_lowering(_BARRIER, lambda _, value: [value])
mlir.register_lowering(_BARRIER, mlir.lower_fun(_through_a_loop, multiple_results=False), platform="cpu")
