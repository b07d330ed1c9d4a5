"""Distribution functions and quantiles over wide ranges, and their derivatives, against SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import admbpy as ad
from admbpy.graph.interpreter import interpret

SHAPES = [0.02, 0.3, 1.0, 2.5, 40.0, 3000.0, 1e5]
LEVELS = np.array([1e-100, 1e-20, 1e-6, 0.02, 0.3, 0.5])
CONTINUOUS = {
    "gamma": (lambda a, b: ad.Gamma(a, b), lambda a, b: stats.gamma(a, scale=1 / b)),
    "inverse gamma": (ad.InverseGamma, lambda a, b: stats.invgamma(a, scale=b)),
    "beta": (ad.Beta, stats.beta),
    "t": (lambda a, b: ad.StudentT(a + 0.9, 0.0, b), lambda a, b: stats.t(a + 0.9, 0.0, b)),
    "Weibull": (lambda a, b: ad.Weibull(a**0.3, b), lambda a, b: stats.weibull_min(a**0.3, scale=b)),
    "lognormal": (
        lambda a, b: ad.LogNormal(a / 1e4, b**0.1),
        lambda a, b: stats.lognorm(b**0.1, scale=np.exp(a / 1e4)),
    ),
}
COUNTS = {
    "Poisson": (lambda a, b: ad.Poisson(a), lambda a, b: stats.poisson(a)),
    "negative binomial": (ad.NegativeBinomial, lambda a, b: stats.nbinom(b, b / (a + b))),
    "on the log scale": (
        lambda a, b: ad.NegativeBinomial(log_mean=jnp.log(a), size=b),
        lambda a, b: stats.nbinom(b, b / (a + b)),
    ),
    "on the logit scale": (
        lambda a, b: ad.Binomial(jnp.ceil(a), logit=jnp.log(b / 10)),
        lambda a, b: stats.binom(np.ceil(a), b / (10 + b)),
    ),
}
A, B = (each[:, None] for each in np.transpose(list(itertools.product(SHAPES, SHAPES))))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_tails_and_quantiles_far_out_on_both_sides(name):
    ours, peer = CONTINUOUS[name][0], CONTINUOUS[name][1](A, B)
    x = np.hstack([peer.ppf(LEVELS), peer.isf(LEVELS)])
    with np.errstate(all="ignore"):
        expected = np.log([peer.cdf(x), peer.sf(x)])
    # Where a quantile rounds to the end of its range, SciPy has nothing to compare with.
    kept = (np.abs(x) > 1e-200) & (np.abs(x) < 1e50) & (np.abs(x - 1) > 1e-6) & np.isfinite(expected).all(0)

    def both(a, b, x):
        return ours(a, b).log_tails(x), ours(a, b).from_residual(ours(a, b).residual(x))

    tails, again = interpret(both, A, B, x)
    assert kept.mean() > 0.6
    assert_allclose(np.array(tails)[:, kept], expected[:, kept], rtol=1e-9, atol=2e-9)
    assert_allclose(again[kept], x[kept], rtol=1e-6, atol=1e-12 * (name == "t"))


@pytest.mark.parametrize("name", COUNTS)
def test_counts(name):
    ours, peer = COUNTS[name][0], COUNTS[name][1](A, B)
    levels = np.array([1e-12, 1e-3, 0.4, 0.9, 1 - 1e-6])
    x = peer.ppf(levels)

    def each(a, b, x):
        law = ours(a, b)
        return law.log_density(x), law.log_tails(x), law.quantile(levels)

    density, tails, quantiles = interpret(each, A, B, x)
    assert_allclose(density, peer.logpmf(x), rtol=1e-7, atol=1e-7)
    assert_allclose(np.exp(tails), [peer.cdf(x), peer.sf(x)], rtol=1e-7)
    assert_allclose(quantiles, x, rtol=1e-7)


def test_quantiles_at_the_ends_and_of_impossible_levels():
    levels = np.array([0.0, 1.0, -0.1, 1.1, np.nan])
    laws = [
        ad.Gamma(2, 1),
        ad.Beta(2, 3),
        ad.StudentT(3, 0, 1),
        ad.Normal(0, 1),
        ad.Binomial(5, 0.3),
        ad.Poisson(2),
    ]
    found = np.array(interpret(lambda p: [law.quantile(p) for law in laws], levels))
    ends = [[0, np.inf], [0, 1], [-np.inf, np.inf], [-np.inf, np.inf], [0, 5], [0, np.inf]]
    assert_allclose(found[:, :2], ends)
    assert np.isnan(found[:, 2:]).all()


@pytest.mark.parametrize("method", ["cdf", "quantile"])
@pytest.mark.parametrize("name", ["gamma", "beta", "t", "negative binomial"])
def test_three_derivatives_in_the_shapes_and_the_point(name, method):
    """They are found on the tape, through the Laplace approximation of a model whose effect moves all three."""
    ours, theirs = (CONTINUOUS | COUNTS)[name]
    discrete, points = name in COUNTS, np.array([0.1, 0.45, 0.8])
    points = np.array([0.0, 2, 5]) if discrete and method == "cdf" else points

    def joint(law, method, shift, u):
        at = points if discrete else points + 0.02 * u
        return u**2 / 2 + getattr(law(2.3 + shift + 0.4 * u, 1.7 + 0.3 * u - shift), method)(at).sum()

    class Model(ad.Model):
        shift, u = ad.Parameter(0.1), ad.RandomEffect(0.0)

        def procedure(self):
            self.add_nll("all", joint(ours, method, self.shift, self.u))

    def laplace(shift, u=0.0, h=0.01):
        for _ in range(6):
            f = np.array(
                [joint(theirs, method.replace("quantile", "ppf"), shift, u + k * h) for k in range(-2, 3)]
            )
            slope, bend = f @ [1, -8, 0, 8, -1] / (12 * h), f @ [-1, 16, -30, 16, -1] / (12 * h * h)
            u -= slope / bend
        return f[2] + np.log(bend / (2 * np.pi)) / 2

    objective = Model().objective(engine="tape")
    assert objective.value([0.1]) == pytest.approx(laplace(0.1), abs=1e-8)
    assert objective.gradient([0.1])[0] == pytest.approx((laplace(0.101) - laplace(0.099)) / 0.002, abs=2e-6)


def test_a_quantile_has_the_same_derivatives_on_xla(jit):
    def quantile(a):
        return ad.Gamma(a, 2.0).quantile(0.1 * a)

    h, third = 0.02, jit(jax.grad(jax.jacfwd(jax.jacfwd(quantile))))(3.0)
    values = [stats.gamma.ppf(0.1 * a, a, scale=0.5) for a in 3 + h * np.arange(-2, 3)]
    assert third == pytest.approx(np.dot(values, [-1, 2, 0, -2, 1]) / (2 * h**3), rel=1e-3)
