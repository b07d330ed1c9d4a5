"""Storing arrays changes no number, at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from admbpy.runtime import jax_internals
from admbpy.runtime.primitives import materialised
from admbpy.runtime.staging import staged


@pytest.mark.parametrize("shape", [(0,), (3,), (7, 50_000)])
def test_a_stored_array_and_its_derivatives_are_unchanged(shape):
    x = np.random.default_rng(0).normal(size=shape)
    gradient = jax.grad(lambda x: jnp.sum(materialised(jnp.sin(x)) ** 2))
    found = jax.jit(gradient, compiler_options=jax_internals.compiler_options())(x)
    np.testing.assert_allclose(found, np.sin(2 * x), atol=1e-14)


def test_a_shared_result_is_stored_once():
    def function(x):
        shared = (x * x + 1) / (x + 2)
        return shared.sum(0), shared.sum(1)

    x = np.linspace(0, 1, 60).reshape(6, 10)
    assert str(jax.make_jaxpr(staged(function))(x)).count("admbpy_barrier") == 1
    for found, expected in zip(jax.jit(staged(function))(x), function(x), strict=True):
        np.testing.assert_allclose(found, expected)
