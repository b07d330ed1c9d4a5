"""Patterns against JAX's own dense derivatives at random points."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax

from admbpy.core.errors import ModelError
from admbpy.model.distributions import AR1, GMRF, Markov, MultivariateNormal, Normal, Separable
from admbpy.model.roots import find_root
from admbpy.xla.laplace.sparsity import evaluate, hessian_pattern, jacobian_pattern, loops
from admbpy.xla.laplace.sparsity.graph import Graph
from admbpy.xla.laplace.sparsity.interpreter import Interpreter
from admbpy.xla.laplace.sparsity.values import Value
from admbpy.xla.options import compiler_options

QUICK = {**compiler_options(), "xla_backend_optimization_level": 0}
Q = 12
RNG = np.random.default_rng(3)
GROUP = RNG.integers(0, Q, 30)
ROW, COLUMN = RNG.integers(0, 4, 14), RNG.integers(4, Q, 14)
DESIGN = RNG.normal(size=(15, Q)) * (RNG.random((15, Q)) < 0.15)
EDGES = np.concatenate([[np.arange(Q)] * 2, RNG.integers(0, Q, (2, 10))], axis=1)
MASK = RNG.random(Q) < 0.6
DATA = {"group": GROUP, "row": ROW, "column": COLUMN, "design": DESIGN, "edges": EDGES, "mask": MASK}


def squares(x):
    return jnp.sum(x**2)


def covariance(p, size=3):
    return jnp.eye(size) * (1 + p[0] ** 2) + 0.3 * jnp.tanh(p[1])


def walk_by_scan(u, p, d, reverse=False):
    def step(carry, x):
        previous, total = carry
        return (x, total + (x - p[0] * jnp.sin(previous)) ** 2), None

    return p[1] * lax.scan(step, (0.0, 0.0), u, reverse=reverse)[0][1]


def innovations(u, p, d):
    return squares(lax.scan(lambda x, e: (p[0] * x + e, x + e), 0.0, u)[1] - p[1])


def second_order_scan(u, p, d):
    return squares(lax.scan(lambda c, x: (jnp.stack([c[1], x]), x - c @ p[:2]), jnp.zeros(2), u)[1])


def nested_scan(u, p, d):
    return lax.scan(lambda total, x: (total + walk_by_scan(x, p, d, True), None), 0.0, u.reshape(3, 4))[0]


def index_in_carry(u, p, d):
    def step(carry, jump):
        i, total = carry
        j = (i * 5 + jump) % Q
        return (j, total + jnp.exp(u[i] - u[j])), None

    return lax.scan(step, (1, 0.0), d["row"][:6], reverse=True)[0][1]


def filled_in_loop(u, p, d):
    filled = lax.fori_loop(1, Q, lambda i, x: x.at[i].set(u[i] - p[0] * u[i - 1]), jnp.zeros(Q))
    return squares(filled)


def alternate_pairs(u, p, d):
    def step(i, total):
        return total + lax.cond(i % 2 == 1, lambda: (u[i] - u[i - 1]) ** 2, lambda: u[i])

    return lax.fori_loop(0, len(u), step, 0.0)


def cohorts(u, p, d):
    def year(numbers, recruits):
        numbers = jnp.concatenate([jnp.exp(recruits)[None], numbers[:-1] * p[0]])
        return numbers, numbers.sum()

    return squares(lax.scan(year, jnp.ones(3), u)[1])


def shared_cholesky(u, p, d):
    x = u.reshape(4, 3)
    return squares(
        jsp.linalg.solve_triangular(jnp.linalg.cholesky(covariance(p)), (x[1:] - x[:-1]).T, lower=True)
    )


def shared_solve(u, p, d):
    x = u.reshape(4, 3).T
    return jnp.sum(x * jnp.linalg.solve(covariance(p), x))


def own_covariance(u, p, d):
    def density(x):
        return jsp.stats.multivariate_normal.logpdf(x[:2], jnp.zeros(2), covariance(p, 2) * jnp.exp(x[2]))

    return jax.vmap(density)(u.reshape(4, 3)).sum()


def own_matrix(u, p, d):
    def term(x):
        matrix = x[:4].reshape(2, 2) + 5 * jnp.eye(2)
        return squares(jnp.linalg.solve(matrix, x[4:]))

    return jax.vmap(term)(u.reshape(2, 6)).sum()


def grid(u, p, d):
    x = u.reshape(3, 4)
    x = jnp.concatenate([x[:1], x[1:] - p[0] * x[:-1]])
    return squares(jnp.concatenate([x[:, :1], x[:, 1:] - p[1] * x[:, :-1]], axis=1))


def sparse_precision(u, p, d):
    rows, columns = d["edges"]
    return jnp.sum(u * jax.ops.segment_sum(p[0] * u[columns], rows, Q))


@jax.custom_jvp
def hidden_jvp(x):
    return lax.stop_gradient(x * jnp.roll(x, 1))


hidden_jvp.defjvps(lambda t, result, x: t * jnp.roll(x, 1) + x * jnp.roll(t, 1))


@jax.custom_vjp
def hidden_vjp(x):
    return lax.stop_gradient(x * jnp.roll(x, 2))


hidden_vjp.defvjp(lambda x: (x * jnp.roll(x, 2), x), lambda x, g: (g * jnp.roll(x, 2) + jnp.roll(g * x, -2),))


@jax.custom_jvp
def bilinear(x, y):
    return x * y


bilinear.defjvp(lambda xs, ts: (bilinear(*xs), bilinear(ts[0], xs[1]) + bilinear(xs[0], ts[1])))

EXACT = {
    "walk by slices": lambda u, p, d: squares(u[1:] - p[0] * u[:-1]) / p[1] + p[2],
    "walk by vmap": lambda u, p, d: jax.vmap(lambda i: (u[i] - u[i - 1]) ** 2)(jnp.arange(1, Q)).sum(),
    "walk by scan": walk_by_scan,
    "walk by fori_loop": lambda u, p, d: lax.fori_loop(1, Q, lambda i, s: s + (u[i] - u[i - 1]) ** 2, 0.0),
    "second-order scan": second_order_scan,
    "nested scan": nested_scan,
    "index in the carry": index_in_carry,
    "array filled in a loop": filled_in_loop,
    "branch in a loop": alternate_pairs,
    "cohorts": cohorts,
    "innovations": innovations,
    "cumulative sums": lambda u, p, d: squares(jnp.cumsum(u.reshape(3, 4), axis=1)),
    "groups": lambda u, p, d: jnp.sum(jnp.exp(p[0] + u[d["group"]])),
    "crossed": lambda u, p, d: jnp.sum(jax.nn.softplus(u[d["row"]] + u[d["column"]])),
    "design matrix": lambda u, p, d: jnp.sum(jnp.exp((p[0] * d["design"]) @ u)),
    "shared Cholesky factor": shared_cholesky,
    "shared solve": shared_solve,
    "own covariance": own_covariance,
    "own matrix": own_matrix,
    "determinant": lambda u, p, d: jnp.linalg.slogdet(u[:9].reshape(3, 3))[1],
    "solve is linear in b": lambda u, p, d: jnp.linalg.solve(u[:4].reshape(2, 2), u[4:6]).sum(),
    "diagonal covariance": lambda u, p, d: jsp.stats.multivariate_normal.logpdf(
        u.reshape(4, 3), jnp.zeros(3), jnp.diag(jnp.exp(p))
    ).sum(),
    "grid": grid,
    "sparse precision": sparse_precision,
    "batched product": lambda u, p, d: jnp.einsum(
        "ti,ij,tj->", u.reshape(4, 3), covariance(p), u.reshape(4, 3)
    ),
    "known mask": lambda u, p, d: jnp.sum(jnp.where(d["mask"], u * u[::-1], 0) + ~d["mask"] * u * u[3]),
    "unused and stopped": lambda u, p, d: (
        jnp.exp(jnp.outer(u, u))[1, 2] + u[0] * lax.stop_gradient(squares(u))
    ),
    "convolution": lambda u, p, d: squares(jnp.convolve(u, np.array([1.0, 0, 0, -2]), "same")),
    "rule shows more": lambda u, p, d: hidden_jvp(u).sum() + hidden_vjp(u).sum(),
    "rule calls itself": lambda u, p, d: bilinear(u[:6], u[6:]).sum(),
    "known branch": lambda u, p, d: lax.cond(d["row"][0] < 9, lambda: u[0] * u[1], lambda: squares(u.sum())),
}

CONSERVATIVE = {
    "unknown branch": lambda u, p, d: lax.cond(p[0] > 0, lambda: u[0] * u[1], lambda: u[2] * u[3]),
    "unknown index": lambda u, p, d: u.reshape(3, 4)[p.argmax(), 1] * u[0] + u[p.argsort()[:2]].prod(),
    "unknown scatter": lambda u, p, d: squares(
        u[:3].at[p.argsort()].add(u[3:6]).at[p.argmin()].set(u[7] * u[8])
    ),
    "unknown update": lambda u, p, d: lax.dynamic_update_slice(u[:5], u[5:7], (p.argmax(),)) @ u[7:],
    "order statistics": lambda u, p, d: jnp.sort(u[:4])[1] * u[4:7].max() + lax.top_k(u[7:], 2)[0].prod(),
    "no rule": lambda u, p, d: squares(lax.reduce_window(u, 0.0, lax.add, (3,), (2,), "VALID")),
    "scatter of products": lambda u, p, d: (
        u.at[:3].multiply(u[5:8]).sum() + jax.checkpoint(jnp.cumprod)(u)[1]
    ),
    "eigenvalues": lambda u, p, d: jnp.linalg.eigvalsh(u.reshape(3, 2, 2))[:, 0].sum(),
    "complex": lambda u, p, d: jnp.abs(jnp.fft.fft(u.reshape(3, 4))).sum(),
}


def detect(function, detector=hessian_pattern):
    jaxpr = jax.make_jaxpr(function)(np.zeros(Q), np.zeros(3), DATA)
    return detector(jaxpr, [None, None, *jax.tree.leaves(DATA)], 0).toarray()


def observe(derivative, points=8):
    """The entries that are non-zero at any of some random points."""
    rng = np.random.default_rng(0)
    program = jax.jit(derivative, compiler_options=QUICK)
    values = [np.asarray(program(rng.normal(size=Q), rng.normal(size=3), DATA)) for _ in range(points)]
    assert np.isfinite(values).all()
    return (np.abs(values) > 1e-13).any(axis=0)


def observe_hessian(function):
    return observe(jax.hessian(function)) | np.eye(Q, dtype=bool)


@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_exact(name):
    np.testing.assert_array_equal(detect(EXACT[name]), observe_hessian(EXACT[name]))


@pytest.mark.parametrize("name", CONSERVATIVE)
def test_no_entry_is_lost(name):
    observed = observe_hessian(CONSERVATIVE[name])
    assert observed.sum() > Q
    assert not (observed & ~detect(CONSERVATIVE[name])).any()


def random_steps(seed):
    """A random chain of operations on vectors of length Q, each taking two earlier results."""
    rng = np.random.default_rng(seed)
    index = rng.integers(-2, Q + 2, Q)
    matrix = rng.normal(size=(Q, Q)) * (rng.random((Q, Q)) < 0.1)
    triangle = np.eye(4) + rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.4)
    flags = dict(zip(["left_side", "lower", "transpose_a"], map(bool, rng.integers(0, 2, 3)), strict=True))
    sides = (4, 3) if flags["left_side"] else (3, 4)
    operations = [
        lambda x, y, p: x * y,
        lambda x, y, p: x - p[0] * y,
        lambda x, y, p: jnp.sin(x) * MASK,
        lambda x, y, p: x / (2 + y**2),
        lambda x, y, p: jnp.where(p[1] > 0, x, y),
        lambda x, y, p: jnp.maximum(x, y),
        lambda x, y, p: x.at[index].get(mode="fill", fill_value=1.0),
        lambda x, y, p: x.at[index].add(y, mode="clip"),
        lambda x, y, p: x.at[index[:5]].set(y[:5], mode="drop"),
        lambda x, y, p: lax.pad(x[:7], y[0], [(-2, 1, 1)]),
        lambda x, y, p: matrix @ x,
        lambda x, y, p: (x.reshape(3, 2, 2) @ y.reshape(3, 2, 2)).T.ravel(),
        lambda x, y, p: lax.cumsum(x.reshape(6, 2), 1, reverse=True).ravel(),
        lambda x, y, p: lax.linalg.triangular_solve(triangle, x.reshape(sides), **flags).ravel(),
        lambda x, y, p: lax.scan(lambda c, z: (z[0], c * z[1]), y[0], (x, y), reverse=flags["lower"])[1],
        lambda x, y, p: lax.dynamic_update_slice(x, y[2:5], (index[0],)),
    ]
    steps = [(operations[i], rng.integers(n + 1)) for n, i in enumerate(rng.permutation(len(operations))[:5])]

    def function(u, p, d):
        values = [u[::-1]]
        for operation, other in steps:
            values.append(operation(values[-1], jnp.roll(values[other], 1), p))
        return values[-1][::3]

    return function


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_lose_no_entry(seed):
    function = random_steps(seed)

    def total(u, p, d):
        return function(u, p, d).sum()

    observed = observe(
        lambda *args: jnp.concatenate([jax.hessian(total)(*args), jax.jacfwd(function)(*args)])
    )
    assert not (observed & ~np.concatenate([detect(total), detect(function, jacobian_pattern)])).any()


def test_jacobian_concatenates_its_outputs():
    def outputs(u, p, d):
        swapped = lax.while_loop(
            lambda c: c[2] < p[0] + 1, lambda c: (c[1], c[0] * 2, c[2] + 1), (u[:2], u[2:4], 0.0)
        )
        return jnp.cumsum(u), p, d["design"] @ jax.nn.softplus(u), swapped[0], u.reshape(3, 4).T

    expected = observe(jax.jacfwd(lambda *args: jnp.concatenate([x.ravel() for x in outputs(*args)])))
    np.testing.assert_array_equal(detect(outputs, jacobian_pattern), expected)


def test_unknown_data_are_not_relied_on():
    jaxpr = jax.make_jaxpr(lambda design, u: squares(design @ u))(np.eye(3), np.zeros(3))
    assert hessian_pattern(jaxpr, [np.eye(3), None], 1).nnz == 3
    assert hessian_pattern(jaxpr, [None, None], 1).nnz == 9


@pytest.mark.parametrize("name", ["walk by scan", "cohorts", "array filled in a loop"])
def test_scan_too_large_to_vectorise_loses_no_entry(name, monkeypatch):
    exact = detect(EXACT[name])
    monkeypatch.setattr(loops, "_MOST_ELEMENTS", 0)
    assert not (exact & ~detect(EXACT[name])).any()


def test_mutable_array_loses_no_entry():
    def function(u, p, d):
        store = jax.new_ref(jnp.zeros(2))
        store[...] = u[:2]
        return store[...].prod()

    assert detect(function)[0, 1]


def test_standard_shapes_compile_nothing(monkeypatch):
    monkeypatch.setattr(evaluate.jax, "ensure_compile_time_eval", None)
    for name in ["walk by fori_loop", "crossed", "design matrix", "shared solve", "sparse precision"]:
        assert detect(EXACT[name]).sum() > Q


def band(size):
    return sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).toarray()


def field(p):
    return GMRF([sp.csr_array(band(6)), sp.eye_array(6)], weights=p[:2])


def states(size):
    def law(p):
        return Markov(None, lambda x: MultivariateNormal(p[0] * x, covariance(p, size)))

    return (4, size), law, np.kron(band(4), np.ones((size, size)))


DISTRIBUTIONS = {
    "AR1": ((6, 2), lambda p: AR1(p[0], p[1]), np.kron(band(6), np.eye(2))),
    "Markov": ((6,), lambda p: Markov(Normal(0.0, p[0]), lambda x: Normal(jnp.sin(x), p[1])), band(6)),
    "Markov, 3 states": states(3),
    "Markov, 7 states": states(7),
    "MVN": (
        (3, 6),
        lambda p: MultivariateNormal(p[0], covariance(p, 6)),
        np.kron(np.eye(3), np.ones((6, 6))),
    ),
    "GMRF": ((2, 6), field, np.kron(np.eye(2), band(6))),
    "AR1 x AR1": ((4, 5), lambda p: Separable(AR1(p[0], p[1]), AR1(p[2], 1.0)), np.kron(band(4), band(5))),
    "AR1 x GMRF": ((4, 6), lambda p: Separable(AR1(p[2], 1.0), field(p)), np.kron(band(4), band(6))),
    "GMRF x MVN": (
        (6, 3),
        lambda p: Separable(field(p), MultivariateNormal(0.0, covariance(p))),
        np.kron(band(6), np.ones((3, 3))),
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distribution_has_the_pattern_of_its_precision(name):
    shape, law, precision = DISTRIBUTIONS[name]
    pattern = large(lambda u, p, d: law(p).log_density(u.reshape(shape)).sum(), len(precision))
    np.testing.assert_array_equal(pattern.toarray(), precision != 0)


def test_roots_of_separate_equations_stay_separate():
    def function(u, p, d):
        return find_root(lambda x: x**3 + x * jnp.exp(u[:3]) - u[3:], -9.0, 9.0).sum()

    np.testing.assert_array_equal(large(function, 6).toarray(), np.kron(np.ones((2, 2)), np.eye(3)))


def test_numpy_agrees_with_jax_on_known_values():
    def function(x, i):
        table = x.reshape(3, 4)
        return [
            *(lax.div(i, 3), lax.rem(i, 3), i // 3, i % 3, x.astype(int), lax.round(x), jnp.round(x)),
            *(x[i], x.at[i].get(mode="fill"), x.at[i].add(x), x.at[i[:4]].set(x[:4], mode="drop")),
            *(table[i[:2], 1:], jnp.take_along_axis(table, i.reshape(3, 4) % 4, 1), table.at[:, i].add(1.0)),
            *(lax.dynamic_slice(x, (i[0],), (3,)), lax.dynamic_update_slice(x, x[:3], (i[-1],))),
            *(lax.pad(table, 7.0, [(1, -1, 2), (-1, 0, 0)]), jnp.tile(table, (2, 1)), jnp.tril(table)),
            *(lax.cumsum(table, 1, reverse=True), table.argmax(0), (table > 0).any(1), jnp.clip(x, -1, 2)),
            *(jnp.einsum("ij,kj->jik", table, table), jsp.special.gammaln(abs(x) + 1), jnp.diag(x), x**-2),
        ]

    inputs = [np.arange(Q) - 5.5, np.array([-15, -7, -2, 20, 0, 1, 3, 3, 5, 11, 12, 14])]
    jaxpr = jax.make_jaxpr(function)(*inputs)
    values = Interpreter(Graph(0), 1).run(jaxpr, list(map(Value.of_array, jaxpr.in_avals, inputs)))
    for value, expected in zip(values, jax.jit(function, compiler_options=QUICK)(*inputs), strict=True):
        np.testing.assert_allclose(value.contents, expected, rtol=1e-12, strict=True)


def large(function, size):
    jaxpr = jax.make_jaxpr(lambda u, p: function(u, p, None))(np.zeros(size), np.zeros(3))
    return hessian_pattern(jaxpr, [None, None], 0)


def test_long_series():
    size = 100_000
    assert large(walk_by_scan, size).nnz == 3 * size - 2
    assert large(lambda u, p, d: u[0] * jnp.cumsum(u)[-1], size).nnz == 3 * size - 2
    assert large(alternate_pairs, size).nnz == 2 * size
    assert large(innovations, 1000).nnz == 1000**2
    assert large(lambda u, p, d: squares(jnp.cumsum(u.reshape(100, 150), axis=1)), 15_000).nnz == 100 * 150**2
    with pytest.raises(ModelError, match="Declare the states"):
        large(innovations, size)


def test_long_recursion_of_few_effects():
    def function(u, p, d):
        _, path = lax.scan(lambda x, _: (jnp.sin(x) + u[0], x), u[1], length=len(u))
        return squares(u - path)

    expected = np.eye(500, dtype=bool)
    expected[:2] = expected[:, :2] = True
    np.testing.assert_array_equal(large(function, 500).toarray(), expected)


def test_jacobian_of_long_recursions():
    jaxpr = jax.make_jaxpr(lambda u: (jnp.cumsum(u), u.sum()))(np.zeros(500))
    np.testing.assert_array_equal(jacobian_pattern(jaxpr, [None], 0).toarray(), np.tri(501, 500))


def test_long_unrolled_loop():
    def function(u, p, d):
        total = u[0]
        for _ in range(1500):
            total = lax.neg(total)
        return total * u[1]

    assert large(function, 3).nnz == 5
