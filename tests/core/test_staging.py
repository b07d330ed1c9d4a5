"""Storing arrays changes no number, at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from admbpy.xla.options import compiler_options
from admbpy.xla.primitives import materialised
from admbpy.xla.staging import staged


@pytest.mark.parametrize("shape", [(0,), (3,), (7, 50_000)])
def test_a_stored_array_and_its_derivatives_are_unchanged(shape):
    x = np.random.default_rng(0).normal(size=shape)
    gradient = jax.grad(lambda x: jnp.sum(materialised(jnp.sin(x)) ** 2))
    found = jax.jit(gradient, compiler_options=compiler_options())(x)
    np.testing.assert_allclose(found, np.sin(2 * x), atol=1e-14)


def test_a_shared_result_is_stored_once():
    def function(x):
        shared = (x * x + 1) / (x + 2)
        return shared.sum(0), shared.sum(1)

    x = np.linspace(0, 1, 60).reshape(6, 10)
    assert str(jax.make_jaxpr(staged(function))(x)).count("admbpy_barrier") == 1
    for found, expected in zip(jax.jit(staged(function))(x), function(x), strict=True):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("sides", ["ij,jk", "ji,jk", "ij,kj", "ji,kj"])
def test_a_small_product_is_unchanged_in_every_arrangement(sides):
    sizes = [dict(zip("ijk", each, strict=True)) for each in ((30, 5, 21), (30, 21, 5), (5, 21, 30))]
    rng = np.random.default_rng(0)
    pairs = [[rng.normal(size=[size[axis] for axis in side]) for side in sides.split(",")] for size in sizes]
    products = staged(lambda pairs: [jnp.einsum(sides, *pair) for pair in pairs])
    assert str(jax.make_jaxpr(products)(pairs)).count("scan") == 2
    for found, pair in zip(jax.jit(products)(pairs), pairs, strict=True):
        np.testing.assert_allclose(found, np.einsum(sides, *pair), atol=1e-13)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_our_logarithms_agree_with_the_c_library(name):
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, -1, 1, -2, 2, 0.5**0.5, 2**0.5, 1e-300, 1.7e308, np.inf, -np.inf, np.nan]
    near = rng.normal(size=20_000) * 10 ** rng.uniform(-20, 0.5, 20_000)
    x = np.concatenate([edges, near, 1 + near, np.exp(rng.uniform(-700, 700, 20_000))])
    function = staged(getattr(jnp, name))
    assert f"admbpy_{name}" in str(jax.make_jaxpr(function)(x))
    both = jax.jit(lambda x: jax.jvp(function, (x,), (x,)), compiler_options=compiler_options())
    value, slope = map(np.asarray, both(x))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(value, getattr(np, name)(x), rtol=2 * np.finfo(float).eps)
        np.testing.assert_allclose(slope, x / (x + (name == "log1p")), rtol=1e-15)
