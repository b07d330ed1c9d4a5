"""Correlated normal distributions and Markov series, against dense covariance matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from admbpy.core.errors import ModelError
from admbpy.model import distributions as d

KEY = jax.random.key(3)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def covariance(size):
    return noise(size, size) @ noise(size, size).T + np.eye(size)


def autoregressive(size, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def ring(size):
    """A singular precision matrix."""
    forward = np.roll(np.eye(size), 1, 0)
    return 2 * np.eye(size) - forward - forward.T


def field(a, b, size=6):
    return d.GMRF([sparse.csr_matrix(ring(size)), sparse.eye_array(size)], weights=[a, b])


def field_covariance(a, b, size=6):
    return np.linalg.inv(a * ring(size) + b * np.eye(size))


def dense(x, cov):
    seen = ~np.isnan(x.ravel())
    return stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(x.ravel()[seen])


# Name: (shape, the distribution given t, its covariance given t, entries that may be missing).
CASES = {
    "small MVN": (
        (3,),
        lambda t: d.MultivariateNormal(0, t * covariance(3)),
        lambda t: t * covariance(3),
        [1],
    ),
    "large MVN": (
        (6,),
        lambda t: d.MultivariateNormal(0, t * covariance(6)),
        lambda t: t * covariance(6),
        [0, 4],
    ),
    "AR1": (
        (9, 2),
        lambda t: d.AR1(-t, [1, 3]),
        lambda t: np.kron(autoregressive(9, -t), np.diag([1, 9])),
        [0, 4, 5, 6, 8, 10, 17],
    ),
    "Markov": (
        (6,),
        lambda t: d.Markov(d.Normal(0, 1), lambda x, c: d.Normal(c * t * x, jnp.sqrt(1 - t**2)), [-1] * 5),
        lambda t: autoregressive(6, -t),
        [4, 5],
    ),
    "vector Markov": (
        (4, 2),
        lambda t: d.Markov(d.Normal(0, 1), lambda x: d.MultivariateNormal(x, t * covariance(2))),
        lambda t: (
            np.kron(np.ones((4, 4)), np.eye(2)) + np.kron(np.minimum(*np.indices((4, 4))), t * covariance(2))
        ),
        [5, 6, 7],
    ),
    "GMRF": ((6,), lambda t: field(t, t**2), lambda t: field_covariance(t, t**2), []),
    "one-matrix GMRF": (
        (6,),
        lambda t: d.GMRF(sparse.coo_array(ring(6) + np.diag(np.arange(6))), weights=t),
        lambda t: np.linalg.inv(t * (ring(6) + np.diag(np.arange(6)))),
        [],
    ),
    "Separable": (
        (3, 6, 2),
        lambda t: d.Separable(d.AR1(t, [1, 2, 3]), field(t, 1), d.MultivariateNormal(0, covariance(2))),
        lambda t: np.kron(
            np.kron(autoregressive(3, t) * np.outer([1, 2, 3], [1, 2, 3]), field_covariance(t, 1)),
            covariance(2),
        ),
        [],
    ),
    "AR1 x AR1": (
        (4, 3),
        lambda t: d.Separable(d.AR1(t, 2), d.AR1(-0.3, t)),
        lambda t: 4 * t**2 * np.kron(autoregressive(4, t), autoregressive(3, -0.3)),
        [],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_the_dense_normal(jit, name):
    shape, make, cov, gaps = CASES[name]
    x = noise(*shape)
    gappy = x.copy()
    gappy.flat[gaps] = np.nan

    @jit
    def evaluate(t, x, gappy):
        law = make(t)
        law.check_shape("x", shape)
        observed = jax.value_and_grad(lambda t: make(t).observed_log_density(gappy).sum())(t)
        r = law.residual(gappy)
        return law.log_density(x).sum(), observed, r, law.from_residual(r), law.in_support(gappy)

    density, observed, r, back, support = evaluate(0.6, x, gappy)
    assert_allclose(density, dense(x, cov(0.6)), rtol=1e-12)
    slope = (dense(gappy, cov(0.6 + 1e-6)) - dense(gappy, cov(0.6 - 1e-6))) / 2e-6
    assert_allclose(observed, [dense(gappy, cov(0.6)), slope], rtol=1e-7)
    assert_allclose(np.nansum(np.square(r)), 2 * (dense(0 * gappy, cov(0.6)) - dense(gappy, cov(0.6))))
    assert_allclose(back, gappy, atol=1e-12)
    assert np.all(support)
    assert not evaluate(-1.5, x, gappy)[0] > -np.inf
    gappy = x.copy()
    gappy.flat[1] = np.nan
    bridged = name in ("small MVN", "large MVN", "AR1")
    assert_array_equal(evaluate(0.6, x, gappy)[-1], bridged | ~np.isnan(gappy))


@pytest.mark.parametrize("name", ["large MVN", "AR1", "vector Markov", "AR1 x AR1"])
def test_draws_have_the_covariance(jit, name):
    shape, make, cov, _ = CASES[name]
    draw = jit(lambda key: jax.vmap(lambda k: make(0.6).sample(k, shape))(jax.random.split(key, 10_000)))
    draws = np.asarray(draw(KEY)).reshape(10_000, -1)
    white = np.linalg.solve(np.linalg.cholesky(cov(0.6)), draws.T)
    assert_allclose(white @ white.T / 10_000, np.eye(len(white)), atol=0.06)  # Over four standard errors.


@pytest.mark.parametrize("size", [2, 5])
def test_rows_of_a_multivariate_normal_with_shared_or_separate_covariances(jit, size):
    x, mean, cov = noise(3, size), np.arange(size), covariance(size)
    gappy = np.vstack([x[0], np.full(size, np.nan), np.append(np.nan, x[2, 1:])])
    each = np.stack([2 * cov, np.nan * cov, cov])
    shared, separate = jit(
        lambda x, gappy: (
            d.MultivariateNormal(mean, cov).log_density(x),
            d.MultivariateNormal(mean, each).observed_log_density(gappy),
        )
    )(x, gappy)
    assert_allclose(shared, stats.multivariate_normal(mean, cov).logpdf(x))
    assert_allclose(separate, [dense(x[0] - mean, 2 * cov), 0, dense(gappy[2] - mean, cov)])


@pytest.mark.parametrize(
    ("at", "make", "cov", "x"),
    [
        (0.0, lambda t: d.AR1(t, 1), lambda t: autoregressive(4, t), np.array([0.3, 1, np.nan, 2])),
        (1.0, lambda t: field(1, t), lambda t: field_covariance(1, t), noise(6)),
    ],
    ids=["AR1 across a gap at zero", "GMRF"],
)
def test_third_derivatives(jit, at, make, cov, x):
    third = jit(jax.jacfwd(jax.jacfwd(jax.grad(lambda t: make(t).observed_log_density(x).sum()))))(at)
    values = [dense(x, cov(at + 1e-3 * k)) for k in (-2, -1, 1, 2)]
    assert_allclose(third, np.dot([-0.5, 1, -1, 0.5], values) / 1e-9, rtol=1e-4)


def test_markov_without_a_first_density_keeps_its_first_state(jit):
    law = d.Markov(None, lambda x, catch: d.Normal(x - catch, 1e-9), [1, 2, 3])
    x = np.array([10.0, 9, 7, 4])
    terms, drawn, predicted = jit(
        lambda x: (law.log_density(x), law.redraw(KEY, x * np.array([1, 0, 0, 0])), law.predicted(x))
    )(x)
    assert_allclose(terms, [0] + 3 * [stats.norm(0, 1e-9).logpdf(0)])
    assert_allclose([drawn, predicted], [x, x])


def test_unobserved_last_steps_may_have_missing_inputs(jit):
    def density(t):
        law = d.Markov(None, lambda x, c: d.Normal(t * x * c, 1), [2, np.nan, np.nan])
        return law.observed_log_density(np.array([1, 3, np.nan, np.nan])).sum()

    assert_allclose(jit(jax.grad(density))(1.0), 2.0)


@pytest.mark.parametrize("size", [2, 5])
def test_an_asymmetric_covariance_that_depends_on_parameters_gives_nan(jit, size):
    density = jit(lambda cov: d.MultivariateNormal(0, cov).log_density(np.zeros(size)))
    assert np.isnan(density(np.linalg.cholesky(covariance(size))))


MISTAKES = {
    "needs 3 entries": lambda: d.Markov(None, d.Normal, np.ones(4)).check_shape("x", (4,)),
    "must return the distribution": lambda: d.Markov(None, lambda x: x).check_shape("x", (4,)),
    r"`x\[t\]` has shape": lambda: d.Markov(None, lambda x: d.Normal(x, np.ones(3))).check_shape("x", (4,)),
    "Markov takes": lambda: d.Markov(0.0, d.Normal),
    "not over time": lambda: d.AR1(np.zeros(4), 1).check_shape("x", (4,)),
    "square matrix": lambda: d.MultivariateNormal(0, [1, 2]),
    "not its factor": lambda: d.MultivariateNormal(0, [[1, 0], [0.5, 1]]),
    "has 3 entries": lambda: d.MultivariateNormal(0, np.eye(2)).check_shape("x", (2, 3)),
    "positive definite": lambda: d.GMRF(sparse.csr_array(0.1 * ring(50))),
    "must be positive": lambda: d.GMRF(ring(5) - 0.1 * np.eye(5)),
    "both its triangles": lambda: d.GMRF(np.tril(ring(5))),
    "one weight for each": lambda: d.GMRF([ring(5), np.eye(5)], weights=[1]),
    r"`x\[0, :\]` has shape \(5,\)": lambda: d.Separable(d.AR1(0, 1), field(1, 1)).check_shape("x", (6, 5)),
    "2 or more axes": lambda: d.Separable(d.AR1(0, 1), d.AR1(0, 1)).check_shape("x", (6,)),
    "plain number 0": lambda: d.Separable(d.AR1(0, 1, mean=2)),
    "Separable takes": lambda: d.Separable(d.Poisson(1)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_explained(message):
    with pytest.raises(ModelError, match=message):
        MISTAKES[message]()
