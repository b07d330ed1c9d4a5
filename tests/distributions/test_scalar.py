"""Distributions of single numbers, against scipy.stats."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from admbpy.core.errors import ModelError
from admbpy.model import distributions as d

# Each case has two sets of parameters, side by side, and then invalid ones.
CASES = {
    d.Normal: (stats.norm, [[1, -3], [2, 0.1]], [[0, 0], [-1, 0]]),
    d.LogNormal: (lambda m, s: stats.lognorm(s, scale=np.exp(m)), [[1, -3], [2, 0.1]], [[0, 0], [-1, 0]]),
    d.StudentT: (stats.t, [[1.5, 5000], [1, -3], [2, 0.1]], [[-3, 3], [0, 0], [1, -1]]),
    d.Gamma: (lambda a, b: stats.gamma(a, scale=1 / b), [[0.3, 40], [2, 0.1]], [[-0.5, 2], [1, -1]]),
    d.InverseGamma: (lambda a, b: stats.invgamma(a, scale=b), [[1.3, 40], [2, 0.1]], [[-0.5, 2], [1, -1]]),
    d.Beta: (stats.beta, [[0.4, 30], [2, 7]], [[-0.5, 2], [2, -0.5]]),
    d.Weibull: (lambda k, s: stats.weibull_min(k, scale=s), [[0.6, 9], [2, 0.1]], [[-1, 2], [1, -1]]),
    d.Uniform: (lambda a, b: stats.uniform(a, b - a), [[0, -3], [2, -1]], [[2, 1], [0, 1]]),
    d.Poisson: (stats.poisson, [[0.7, 900]], [[-1, -0.1]]),
    d.Binomial: (stats.binom, [[7, 2500], [0.8, 0.3]], [[3, 3], [-0.1, 1.1]]),
    d.NegativeBinomial: (
        lambda m, k: stats.nbinom(k, k / (k + m)),
        [[3, 200], [0.6, 2000]],
        [[-0.5, 1], [1, -2.5]],
    ),
}


def third_order(f):
    """The value and first three derivatives of a function of one number; reverse mode comes first."""

    def lift(g):
        def higher(t):
            values, slopes = jax.jvp(g, (t,), (1.0,))
            return *values, slopes[-1]

        return higher

    return lift(lift(jax.value_and_grad(f)))


@pytest.fixture(scope="module", params=CASES, ids=lambda kind: kind.__name__)
def case(jit, request):
    kind = request.param
    peer, good, bad = CASES[kind]
    good = np.array(good, float)
    peer = peer(*good)
    x = peer.ppf(np.array([1e-6, 0.2, 0.5, 0.77, 1 - 1e-6])[:, None])

    @jit
    def evaluate(parameters, x):
        law = kind(*parameters)
        return {
            "density": law.log_density(x),
            "observed": law.observed_log_density(x),
            "support": law.in_support(x),
            "cdf": law.cdf(x),
            "residual": law.residual(x),
            "expected": law.expected(),
            "draws": law.sample(jax.random.key(1), (5000, 2)),
        }

    return kind, peer, x, evaluate(good, x), lambda x, p=good: evaluate(np.array(p, float), x), bad


def test_density_cdf_and_residual_match_scipy(case):
    kind, peer, x, found, *_ = case
    assert_allclose(found["density"], (peer.logpmf if kind.discrete else peer.logpdf)(x), rtol=1e-10)
    assert_allclose(found["cdf"], peer.cdf(x), rtol=1e-8)
    residual = (x - peer.mean()) / peer.std() if kind.discrete else stats.norm.ppf(peer.cdf(x))
    assert_allclose(found["residual"], residual, atol=1e-8)
    assert_allclose(found["expected"], peer.median() if kind is d.LogNormal else peer.mean())
    assert found["support"].all()


def test_draws_follow_the_cdf(case):
    kind, peer, _, found, *_ = case
    draws = np.asarray(found["draws"])
    assert draws.dtype == np.float64
    u = peer.cdf(draws)
    if kind.discrete:
        u -= np.random.default_rng(0).random(u.shape) * peer.pmf(draws)
    assert (stats.kstest(u, "uniform").pvalue > 1e-3).all()


def test_missing_terms_are_zero(case):
    _, _, x, found, evaluate, _ = case
    missing = np.arange(10).reshape(5, 2) % 3 == 0
    again = evaluate(np.where(missing, np.nan, x))
    assert_allclose(again["observed"], np.where(missing, 0, found["density"]), rtol=1e-13)
    assert again["support"].all()
    assert_array_equal(np.isnan(again["residual"]), missing)


def test_density_is_zero_outside_the_support(case):
    kind, peer, _, _, evaluate, _ = case
    x = np.array([-4, -0.5, 0.5, 1.5, 3000.0])[:, None] * np.ones(2)
    outside = np.isneginf((peer.logpmf if kind.discrete else peer.logpdf)(x))
    found = evaluate(x)
    assert_array_equal(np.isneginf(found["density"]), outside)
    assert_array_equal(found["support"], ~outside)
    assert_allclose(found["cdf"], peer.cdf(x), atol=1e-10)


def test_invalid_parameters_give_no_finite_number(case):
    *_, evaluate, bad = case
    found = evaluate(np.array([0, 0.5, 1, 2, 3])[:, None] * np.ones(2), bad)
    assert not (np.asarray(found["density"]) > -np.inf).any()
    assert np.isnan(found["draws"]).all()


def test_from_residual_inverts_residual_far_into_both_tails(jit):
    r = np.array([-12, -1, 0, 0.3, 12, np.nan])
    laws = [d.Normal(1, 2), d.LogNormal(1, 2), d.Gamma(3, 2)]
    found = jit(lambda r: [law.from_residual(r) for law in laws])(r)
    gamma = stats.gamma(3, scale=0.5)
    quantiles = np.where(r < 0, gamma.ppf(stats.norm.cdf(r)), gamma.isf(stats.norm.sf(r)))
    assert_allclose(found, [1 + 2 * r, np.exp(1 + 2 * r), quantiles], rtol=1e-10)
    with pytest.raises(ModelError, match="discrete"):
        d.Poisson(1).from_residual(r)


def test_derivatives_at_zeros_equal_their_limits(jit):
    terms = [
        lambda t: d.Poisson(t).log_density(0),
        lambda t: d.Binomial(4, t).log_density(0),
        lambda t: d.Binomial(4, 1 - t).log_density(4),
        lambda t: d.NegativeBinomial(t, 2).log_density(0),
        lambda t: d.Multinomial(4, [t, 1 - t]).log_density([0, 4]),
        lambda t: d.DirichletMultinomial(1, [t, 1]).log_density([0, 1]),
    ]
    found = jit(lambda t: [third_order(term)(t) for term in terms])(0.0)
    four_log_q = [0, -4, -4, -8]
    limits = [[0, -1, 0, 0], four_log_q, four_log_q, [0, -1, 0.5, -0.5], four_log_q, [0, -1, 1, -2]]
    assert_allclose(found, limits, atol=1e-11)


class Logistic(d.Distribution):
    def __init__(self, centre, scale):
        self.centre, self.scale = centre, scale

    def log_density(self, x):
        z = (x - self.centre) / self.scale
        return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(self.scale)


class Weighted(d.Distribution):
    def __init__(self, inner, weight):
        self.inner, self.weight = inner, weight

    def log_density(self, x):
        return self.weight * self.inner.log_density(x)


@pytest.mark.parametrize(
    "make",
    [d.LogNormal, Logistic, lambda a, t: d.Binomial(3, a / 4), lambda a, t: Weighted(d.Normal(a, t), t)],
    ids=["built-in", "user", "binomial", "nested"],
)
def test_broken_parameters_at_missing_data_harm_no_derivative(jit, make):
    x, shift = np.array([1, np.nan, 2, np.nan]), np.array([0.2, np.nan, 0.4, np.inf])

    @jit
    def both(t):
        gaps = third_order(lambda t: make(t + shift, t).observed_log_density(x).sum())(t)
        return gaps, third_order(lambda t: make(t + shift[::2], t).log_density(x[::2]).sum())(t)

    found, wanted = both(0.7)
    assert np.isfinite(wanted).all()
    assert_allclose(found, wanted, rtol=1e-12)


def test_a_shared_sd_is_not_broadcast_by_missing_data():
    jaxpr = jax.make_jaxpr(lambda sd, x: d.Normal(0, sd).observed_log_density(x))(1.0, np.zeros(5))
    assert [eq.outvars[0].aval.shape for eq in jaxpr.eqns if eq.primitive.name == "log"] == [()]


def test_limits_without_overdispersion_are_reached_without_rounding_noise(jit):
    x = np.array([0.0, 3, 40])
    laws = [
        d.NegativeBinomial(5, 1e14),
        d.StudentT(1e15, 1, 9),
        d.DirichletMultinomial(43, [1e14, 2e14, 7e14]),
    ]
    found = jit(lambda x: [law.log_density(x) for law in laws])(x)
    assert_allclose(found[0], stats.poisson(5).logpmf(x), atol=1e-9)
    assert_allclose(found[1], stats.norm(1, 9).logpdf(x), atol=1e-9)
    assert_allclose(found[2], stats.multinomial(43, [0.1, 0.2, 0.7]).logpmf(x), atol=1e-9)


def test_flat_priors_are_finite_on_their_edges(jit):
    found = jit(lambda x: [d.Beta(1, 1).log_density(x), d.Gamma(1, 2).log_density(x)])(np.array([0, 1]))
    assert_allclose(found, [[0, 0], [np.log(2), np.log(2) - 2]], atol=1e-14)


@pytest.mark.parametrize("kind", [d.Normal, Logistic])
def test_parameters_may_not_enlarge_the_data(kind):
    kind(np.zeros((3, 1)), pd.Series([1.0, 2.0])).check_shape("x", (3, 2))
    for parameter, data in [((3, 1), (3,)), ((3,), (3, 1)), ((3,), ()), ((2,), (3,))]:
        with pytest.raises(ModelError, match="`survey` has shape"):
            kind(np.zeros(parameter), 1.0).check_shape("survey", data)


def test_mistakes_in_a_users_distribution_are_named():
    with pytest.raises(ModelError, match="`sample.*Logistic lacks"):
        Logistic(0, 1).sample(None, ())
    with pytest.raises(ModelError, match="`cdf.*Logistic lacks"):
        Logistic(0, 1).residual(0.0)
    with pytest.raises(ModelError, match="must be a number"):
        d.Normal(None, 1)

    class Summed(Logistic):
        def log_density(self, x):
            return super().log_density(x).sum()

    with pytest.raises(ModelError, match="one term for each draw"):
        jax.eval_shape(Summed(0, 1).observed_log_density, np.zeros(3))


def test_building_priors_starts_no_backend_and_imports_no_scipy():
    code = """
import os, sys
os.environ["JAX_PLATFORMS"] = "none"  # Any use of a backend now raises.
from admbpy.model.distributions import *
import admbpy.model.roots
for kind in Normal, LogNormal, Gamma, InverseGamma, Beta, Uniform, Binomial, NegativeBinomial, Multinomial:
    repr(kind(1, [2, 3]))
Separable(AR1(0.5, 1), MultivariateNormal(0, [[1, 0], [0, 1]])), Markov(StudentT(3, 0, 1), Poisson, [1])
assert not {"scipy.stats", "scipy.sparse", "scipy.special", "jax.scipy.stats"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
