"""The NumPy interpreter against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy.graph import interpreter


def moves(a, i):
    return [
        a[i],
        a[:, i[0]],
        a[i[:, None], i[None, :2]],
        a.at[i + 2].get(mode="fill"),
        a.at[i + 2].add(1.0),
        a.at[i[0], 1:3].set(7.0),
        a.at[i].max(0.5, mode="clip"),
        jax.lax.dynamic_slice(a, (i[0], 3), (2, 2)),
        jax.lax.dynamic_update_slice(a, a[:2, :2], (i[1], 0)),
        jax.lax.pad(a, 0.0, [(1, -1, 1), (-1, 2, 0)]),
        jnp.sort(jnp.where(a > 1, jnp.nan, a), axis=1),
        jnp.argsort(i, stable=True),
        jnp.tile(a.T[::-2], (2, 1)) @ a,
        jnp.cumsum(a, 1) + jax.lax.cummax(a, 0, reverse=True) + a.min(0) + a.argmax(1)[:, None],
        (i - 3) // 2 + (i - 3) % 2 + jax.lax.div(i - 3, 2),
        jnp.round(i / 2) + jax.lax.round(i / 2),
        jax.lax.scan(lambda c, row: (c * 0.5 + row, c.sum()), a[0], a, reverse=True),
        jax.lax.while_loop(lambda c: c[0] < i[0], lambda c: (c[0] + 1, c[1] * 2), (0, a)),
        jax.lax.switch(i[1], [jnp.sin, jnp.cos, jnp.tanh], a),
        jax.grad(lambda a: jax.nn.logsumexp(a[i] ** 3))(a),
        jnp.linalg.slogdet(a[:, :4] + 4 * jnp.eye(4))[1],
    ]


def draws(stream):
    key = jax.random.fold_in(jax.random.key(2**40 + 5), stream)
    means = jnp.array([0.3, 4.0, 900.0])
    return [
        jax.random.uniform(key, (2, 2), jnp.float32),
        jax.random.gamma(key, 2.0),
        ad.LogNormal(means / 900, 0.3).sample(key, (3,)),
        ad.Poisson(means).sample(key, (3,)),
        ad.Multinomial(50, means / means.sum()).sample(key, (2, 3)),
        ad.Markov(ad.Normal(0.0, 1.0), lambda last: ad.StudentT(4.0, last, 1.0)).sample(key, (4,)),
    ]


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (moves, (RNG.normal(size=(4, 5)), np.array([3, 0, 1]))),
        (jax.vmap(moves), (RNG.normal(size=(3, 4, 5)), np.array([[3, 0, 1], [1, 2, 0], [0, 1, 3]]))),
        (jax.vmap(draws), (np.arange(5, dtype=np.uint32),)),
    ],
    ids=["moves", "batched moves", "draws"],
)
def test_numpy_gives_what_jax_does(function, arguments, monkeypatch):
    left, by_jax = set(), interpreter._by_jax
    monkeypatch.setattr(
        interpreter, "_by_jax", lambda equation, *a: left.add(equation.primitive.name) or by_jax(equation, *a)
    )
    ours, theirs = interpreter.interpret(function, *arguments), jax.jit(function)(*arguments)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)
    assert left <= {"lu", "random_gamma", "random_poisson"}
