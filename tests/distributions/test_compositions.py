"""Compositions and the count samplers, against scipy.stats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from admbpy.core.errors import ModelError
from admbpy.model import distributions as d
from admbpy.model.distributions import sampling

WEIGHTS = np.array([2.0, 0.5, 5, 1])
X = np.array([[3.0, 0, 6, 1], [np.nan] * 4, [0, 0, 4, 0]])
N = X.sum(1)
PEERS = {
    d.Multinomial: lambda n: stats.multinomial(n, WEIGHTS / WEIGHTS.sum()),
    d.DirichletMultinomial: lambda n: stats.dirichlet_multinomial(WEIGHTS, n),
}
each_kind = pytest.mark.parametrize("kind", PEERS)


@each_kind
def test_density_residuals_and_missing_rows(jit, kind):
    @jit
    def evaluate(weights, x):
        law = kind(N, weights)
        slope = jax.grad(lambda w: kind(N, w).observed_log_density(x).sum())(weights)
        return law.observed_log_density(x), law.residual(x), law.in_support(x), slope

    weights = np.where(np.isnan(X), np.nan, WEIGHTS)
    density, residual, support, slope = evaluate(weights, X)
    first = PEERS[kind](10)
    assert_allclose(density, [first.logpmf(X[0]), 0, PEERS[kind](4).logpmf(X[2])], rtol=1e-12)
    assert_allclose(residual[0], (X[0] - first.mean()) / np.sqrt(np.diag(first.cov())))
    assert np.all(support) and np.isfinite(slope).all() and not np.any(np.asarray(slope)[1])

    def first_row(values, weights=weights):
        density, _, support, _ = evaluate(weights, np.vstack([values, X[1:]]))
        return np.asarray(density)[0], np.asarray(support)[0].tolist()

    assert first_row([2.5, 0.5, 6, 1.05])[1] == [True] * 4
    assert first_row([0.3, 0, 0.6, 0.1]) == (-np.inf, [False] * 4)
    assert first_row([4, -1, 6, 1])[1] == [True, False, True, True]
    assert first_row([3, np.nan, 6, 1])[1] == [True, False, True, True]
    assert np.isnan(first_row(X[0], weights * [1, -1, 1, 1])[0])
    assert first_row(X[0], weights * [0, 1, 1, 1])[0] == -np.inf


@each_kind
def test_draws(jit, kind):
    n = np.array([3, 200, 12.4, 0.3, 0, np.nan])
    law = kind(n, np.insert(WEIGHTS, [2, 4], 0))
    draws = np.asarray(jit(lambda key: law.sample(key, (5000, 6, 6)))(jax.random.key(2)))
    assert_allclose(draws.sum(-1), np.broadcast_to(n, (5000, 6)))
    assert not draws[:, :5, [2, 5]].any()
    draws = draws[..., [0, 1, 3, 4]]
    outcomes, counts = np.unique(draws[:, 0], axis=0, return_counts=True)
    mass = PEERS[kind](3).pmf(outcomes)
    assert mass.sum() > 0.995 and stats.chisquare(counts, 5000 * mass / mass.sum()).pvalue > 1e-3
    peer = PEERS[kind](200)
    sd = np.sqrt(np.diag(peer.cov()))
    assert_allclose((draws[:, 1].mean(0) - peer.mean()) / sd, 0, atol=0.06)  # Four standard errors.
    assert_allclose((np.cov(draws[:, 1].T) - peer.cov()) / np.outer(sd, sd), 0, atol=0.14)


def test_count_samplers_give_each_count_its_exact_share_of_the_unit_interval(jit):
    size = 4000
    u = (np.arange(size) + 0.5) / size

    def check(counts, peer):
        values, found = np.unique(counts, return_counts=True)
        assert np.abs(found - size * peer.pmf(values)).max() <= 1

    poisson, binomial = jit(sampling.poisson), jit(sampling.binomial)
    for mean in [0.0, 1e-3, 1.0, 15.5, 32.0, 4e4]:
        check(poisson(u, mean), stats.poisson(mean))
    for n, p in [(0, 0.3), (1, 0.5), (5, 0.0), (5, 1.0), (9, 0.5), (40, 0.97), (2500, 0.1), (1e12, 1e-11)]:
        check(binomial(u, float(n), p), stats.binom(n, p))
    # Beyond the search, the quantile's error is far below the mass of one count.
    assert np.mean(np.asarray(poisson(u, 2e8)) == _poisson_quantile(u, 2e8)) > 0.999
    assert_allclose(poisson(u, 1e40), 1e40)
    assert np.isnan(poisson(u, np.inf)).all()


def _poisson_quantile(u, mean):
    counts = mean + np.arange(-1e5, 1e5)
    mass = np.exp(np.cumsum(np.log(mean / counts)))
    return counts[np.searchsorted(np.cumsum(mass) / mass.sum(), u)]


@each_kind
def test_shapes(kind):
    kind(N, WEIGHTS).check_shape("ages", (3, 4))
    for n, weights in [(N[:, None], WEIGHTS), (N, np.ones((3, 1))), (N, np.ones((4, 3))), (WEIGHTS, WEIGHTS)]:
        with pytest.raises(ModelError, match="`ages` has"):
            kind(n, weights).check_shape("ages", (3, 4))


class Dirichlet(d.Distribution):
    event_ndim = 1
    parameter_ndim = {"n": 0}

    def __init__(self, n, p, theta):
        self.n, self.p, self.theta = n, p, theta

    def log_density(self, x):
        alpha = self.theta * self.n[..., None] * self.p
        return lax.lgamma(alpha.sum(-1)) + ((alpha - 1) * jnp.log(x) - lax.lgamma(alpha)).sum(-1)


def test_a_users_multivariate_distribution_skips_missing_rows(jit):
    x = (X + 1) / (X + 1).sum(1, keepdims=True)
    Dirichlet(N, WEIGHTS, 1.0).check_shape("x", x.shape)

    @jit
    def evaluate(theta):
        slope = jax.value_and_grad(lambda t: Dirichlet(N, WEIGHTS, t).observed_log_density(x).sum())(theta)
        return slope, Dirichlet(N, WEIGHTS, theta).in_support(x)

    def peer(theta):
        return sum(stats.dirichlet(theta * N[i] * WEIGHTS).logpdf(x[i]) for i in (0, 2))

    found, support = evaluate(0.3)
    assert_allclose(found, [peer(0.3), (peer(0.3 + 1e-6) - peer(0.3 - 1e-6)) / 2e-6], rtol=1e-7)
    assert_array_equal(support, True)
