"""A GMRF's density by each route to its determinant, against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, sparse, stats

import admbpy as ad
from admbpy.graph import equations
from admbpy.model.distributions import AR1, GMRF, Separable
from admbpy.model.trace_key import TraceKey

SIZE = 24
RNG = np.random.default_rng(0)
LINKS = np.triu(RNG.random((SIZE, SIZE)) < 0.1, 1) | np.eye(SIZE, k=1, dtype=bool)
LINKS[0, 1:] = True  # A hub, whose row is far longer than the others.
W = 1.0 * (LINKS | LINKS.T)
D, C = np.diag(W.sum(1)), np.diag(RNG.uniform(0.5, 2, SIZE))
G = D - W
SLIVER = C * np.where(np.arange(SIZE) == 3, 1e-8, 1)

# Name: (matrices, weights, whether eigenvalues serve).
CASES = {
    "conditional autoregression": ([W, D], [-0.7, 1.3], True),
    "SPDE": ([C, G, G @ np.linalg.inv(C) @ G], [0.5, 0.9, 0.2], True),
    "nearly SPDE": ([C, G, G @ np.linalg.inv(C) @ G + 1e-6 * W], [0.5, 0.9, 0.2], False),
    "two diagonals": ([C, D, G], [0.5, 0.9, 0.2], False),
    "no diagonal": ([G + C, W], [1.0, 0.1], False),
    "a sliver": ([SLIVER, G], [0.5, 0.9], False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_density_and_its_gradients(name, jit):
    matrices, weights, spectral = CASES[name]
    parts, x = [sparse.csr_array(each) for each in matrices], np.cos(np.arange(2.0 * SIZE)).reshape(2, SIZE)
    assert (GMRF(parts)._determinant.spectra is not None) == spectral

    both = jit(jax.value_and_grad(lambda w, x: GMRF(parts, weights=w).log_density(x).sum(), (0, 1)))
    value, (in_weights, in_x) = both(np.array(weights), x)
    precision = np.tensordot(weights, matrices, 1)
    covariance = np.linalg.inv(precision)
    assert value == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(x).sum(), rel=1e-11)
    np.testing.assert_allclose(in_x, -x @ precision, atol=1e-10)
    np.testing.assert_allclose(in_weights, np.tensordot(matrices, covariance - x.T @ x / 2), rtol=1e-9)
    assert not both(-np.array(weights), x)[0] > -np.inf


def traced(matrices, **options):
    return jax.make_jaxpr(lambda w, x: GMRF(matrices, weights=w, **options).log_density(x))(
        np.ones(len(matrices)), np.ones(len(matrices[0]))
    )


def equation_named(name, graph):
    (found,) = [each for each in graph.eqns if each.primitive.name == name]
    return found


def test_the_host_gives_each_thread_its_value_and_gradient():
    matrices = [2 * C, D, G]
    host = equation_named("admbpy_log_determinant", traced(matrices)).params["host"]
    points = np.random.default_rng(1).uniform(0.1, 2, (40, 3)).repeat(2, axis=0)
    with ThreadPoolExecutor(4) as pool:
        for weights, answer in zip(points, pool.map(host, points), strict=True):
            precision = np.tensordot(weights, matrices, 1)
            expected = [np.linalg.slogdet(precision)[1], *np.tensordot(matrices, np.linalg.inv(precision))]
            np.testing.assert_allclose(answer, expected, rtol=1e-11)
    assert np.isnan(host(-points[0])).all()
    assert not {"plan", "spectra"} & vars(host).keys()


def test_the_tape_need_not_follow_the_quadratic_forms_rule():
    assert not equations.needs_its_rule(equation_named("custom_jvp_call", traced([C, G])))
    assert equations.needs_its_rule(equation_named("custom_jvp_call", jax.make_jaxpr(jax.nn.relu)(1.0)))


def test_a_digest_covers_the_determinants_matrices():
    def of(second):
        return TraceKey(
            jax.make_jaxpr(lambda w: GMRF([C, second], weights=w)._log_scale(SIZE))(np.ones(2))
        ).digest

    assert of(G) == of(G.copy()) != of(2 * G)


def test_the_determinant_under_vmap(jit):
    points = np.array([[0.5, 0.9], [2.0, 0.1], [1.0, 3.0]])
    values = jit(jax.vmap(lambda w: GMRF([C, G], weights=w).log_density(np.zeros(SIZE)), 1))(points.T)
    expected = [np.linalg.slogdet((a * C + b * G) / (2 * np.pi))[1] / 2 for a, b in points]
    np.testing.assert_allclose(values, expected, rtol=1e-11)


def walk(size, order=1):
    steps = np.diff(np.eye(size), order, axis=0)
    return steps.T @ steps


# Name: (matrices, weights, rank).
INTRINSIC = {
    "ICAR": ([0.1 * G], [1.7], SIZE - 1),
    "second-order walk": ([walk(40, 2)], [0.3], 38),
    "islands": ([linalg.block_diag(G, 0, walk(3))], [2.0], SIZE + 1),
    "anisotropic": ([np.kron(walk(4), np.eye(5)), np.kron(np.eye(4), walk(5))], [0.4, 3.0], 19),
}


def intrinsic_density(precision, rank, x):
    eigenvalues = np.linalg.eigvalsh(precision)[-rank:]
    return (np.log(eigenvalues / (2 * np.pi)).sum() - x @ precision @ x) / 2


@pytest.mark.parametrize("name", INTRINSIC)
def test_an_intrinsic_fields_density_draws_and_residuals(name, jit):
    matrices, weights, rank = INTRINSIC[name]
    precision = np.tensordot(weights, matrices, 1)
    x, covariance = np.cos(np.arange(len(precision))), np.linalg.pinv(precision, 1e-12)

    def results(weights, x):
        field = GMRF(matrices, weights=weights, rank=rank)
        redrawn = field.redraw(jax.random.key(0), x)
        return field.log_density(x), field.from_residual(np.eye(len(x))), field.residual(x), redrawn

    density, root, residuals, redrawn = jit(results)(np.array(weights), x)
    assert density == pytest.approx(intrinsic_density(precision, rank, x), rel=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8 * covariance.max())
    assert np.isfinite(residuals).sum() == rank
    assert np.nansum(residuals**2) == pytest.approx(x @ precision @ x)
    np.testing.assert_allclose((redrawn - x) @ linalg.null_space(precision, 1e-12), 0, atol=1e-7)


def test_a_long_second_order_walk_has_its_known_determinant():
    n = 3000
    steps = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    density = GMRF(steps.T @ steps, rank=n - 2).log_density(np.zeros(n))
    assert 2 * density + (n - 2) * np.log(2 * np.pi) == pytest.approx(
        np.log(n**2 * (n**2 - 1) / 12), abs=1e-3
    )


def test_an_intrinsic_factor_of_a_separable_field(jit):
    def results(x):
        field = Separable(AR1(0.6, 1.5), GMRF(G, weights=2.0, rank=SIZE - 1))
        return field.log_density(x), field.redraw(jax.random.key(0), x)

    x = np.cos(np.arange(3.0 * SIZE)).reshape(3, SIZE)
    density, redrawn = jit(results)(x)
    precision = np.kron(np.linalg.inv(1.5**2 * linalg.toeplitz(0.6 ** np.arange(3))), 2 * G)
    assert density == pytest.approx(intrinsic_density(precision, 3 * (SIZE - 1), x.ravel()), rel=1e-10)
    np.testing.assert_allclose(redrawn.mean(1), x.mean(1), atol=1e-12)


@pytest.mark.parametrize(
    ("matrices", "rank", "message"),
    [
        ([0.1 * walk(300, 2)], None, "give its rank"),
        ([0.1 * walk(300, 2)], 299, "lower rank"),
        ([walk(300, 2)], 297, "higher rank"),
        ([G], SIZE - 2, "higher rank"),
        ([G, C], SIZE - 1, "higher rank"),
        ([-G], SIZE - 1, "not positive semi-definite"),
        ([G], SIZE + 1, "whole number from 1 to 24"),
    ],
)
def test_a_wrong_rank_is_refused(matrices, rank, message):
    with pytest.raises(ad.ModelError, match=message):
        GMRF(matrices, rank=rank)


def test_an_intrinsic_field_is_fitted_by_its_contrasts():
    eigenvalues, vectors = np.linalg.eigh(G)
    y = 2 + np.random.default_rng(2).normal(size=SIZE)

    class Field(ad.Model):
        y = ad.Data("cell")
        tau = ad.Parameter(1.0, lower=0)
        u = ad.RandomEffect(0.0, "cell")

        def procedure(self):
            self.process("u", ad.GMRF(G, weights=self.tau, rank=SIZE - 1))
            self.observe("y", ad.Normal(self.u, 0.3))

    def nll(tau):
        return -stats.norm.logpdf((y @ vectors)[1:], 0, np.sqrt(1 / (tau * eigenvalues[1:]) + 0.09)).sum()

    best, fit = optimize.minimize_scalar(nll, bounds=(0.01, 50), method="bounded"), Field(y=y).fit()
    assert (fit.estimate("tau"), fit.nll) == pytest.approx((best.x, best.fun), abs=1e-4)
