"""Truncation, censoring, extra zeros, the Tweedie and the ordinal, against SciPy and their own definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import admbpy as ad
from admbpy.graph.interpreter import interpret

GAMMA, COUNT = stats.gamma(2.5, scale=2), stats.nbinom(3, 3 / 7)


def tweedie(y, mean, dispersion, power, part="logpdf"):
    """By brute force, as a Poisson mixture of gammas."""
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    peak = max(rate, y ** (2 - power) / (dispersion * (2 - power)))
    counts = np.arange(1, int(peak + 40 * peak**0.5 + 100))
    amounts = stats.gamma(counts * shape, scale=dispersion * (power - 1) * mean ** (power - 1))
    total = special.logsumexp(stats.poisson.logpmf(counts, rate) + getattr(amounts, part)(y))
    return -rate if y == 0 and part != "logsf" else np.logaddexp(total, -rate) if part == "logcdf" else total


# Each has our distribution, some values, and their probabilities or densities and cdf.
CASES = {
    "truncated": (
        lambda: ad.Truncated(ad.Gamma(2.5, 0.5), 1.0, 9.0),
        np.array([1.0, 4, 9]),
        lambda x: GAMMA.pdf(x) / (GAMMA.cdf(9) - GAMMA.cdf(1)),
        lambda x: (GAMMA.cdf(x) - GAMMA.cdf(1)) / (GAMMA.cdf(9) - GAMMA.cdf(1)),
    ),
    "truncated far out": (
        lambda: ad.Truncated(ad.Normal(0, 1), lower=45.0),
        np.array([45.001, 45.02, 45.1]),
        stats.truncnorm(45, np.inf).pdf,
        stats.truncnorm(45, np.inf).cdf,
    ),
    "truncated counts": (
        lambda: ad.Truncated(ad.NegativeBinomial(4.0, 3.0), 2, 8),
        np.array([2.0, 5, 8]),
        lambda x: COUNT.pmf(x) / (COUNT.cdf(8) - COUNT.cdf(1)),
        lambda x: (COUNT.cdf(x) - COUNT.cdf(1)) / (COUNT.cdf(8) - COUNT.cdf(1)),
    ),
    "censored": (
        lambda: ad.Censored(ad.Gamma(2.5, 0.5), 1.0, 9.0),
        np.array([1.0, 4, 9]),
        lambda x: [GAMMA.cdf(1), GAMMA.pdf(4), GAMMA.sf(9)],
        lambda x: [GAMMA.cdf(1), GAMMA.cdf(4), 1],
    ),
    "censored counts": (
        lambda: ad.Censored(ad.NegativeBinomial(4.0, 3.0), upper=6),
        np.array([0.0, 5, 6]),
        lambda x: [COUNT.pmf(0), COUNT.pmf(5), COUNT.sf(5)],
        lambda x: [COUNT.cdf(0), COUNT.cdf(5), 1],
    ),
    "delta": (
        lambda: ad.ZeroInflated(ad.Gamma(2.5, 0.5), logit=special.logit(0.3)),
        np.array([0.0, 1, 9]),
        lambda x: np.where(x == 0, 0.3, 0.7 * GAMMA.pdf(x)),
        lambda x: 0.3 + 0.7 * GAMMA.cdf(x),
    ),
    "inflated": (
        lambda: ad.ZeroInflated(ad.NegativeBinomial(4.0, 3.0), 0.3),
        np.array([0.0, 1, 9]),
        lambda x: 0.3 * (x == 0) + 0.7 * COUNT.pmf(x),
        lambda x: 0.3 + 0.7 * COUNT.cdf(x),
    ),
    "hurdle": (
        lambda: ad.ZeroInflated(ad.Truncated(ad.NegativeBinomial(4.0, 3.0), lower=1), 0.3),
        np.array([0.0, 1, 9]),
        lambda x: np.where(x == 0, 0.3, 0.7 * COUNT.pmf(x) / COUNT.sf(0)),
        lambda x: 1 - 0.7 * COUNT.sf(x) / COUNT.sf(0),
    ),
    "Tweedie": (
        lambda: ad.Tweedie(3.0, 2.0, 1.4),
        np.array([0.0, 0.5, 12]),
        lambda x: np.exp([tweedie(y, 3, 2, 1.4) for y in x]),
        lambda x: np.exp([tweedie(y, 3, 2, 1.4, "logcdf") for y in x]),
    ),
    "ordinal": (
        lambda: ad.Ordinal(0.4, [-1.0, 0.5, 2.0], "probit"),
        np.array([0.0, 2, 3]),
        lambda x: np.diff(stats.norm.cdf([-np.inf, -1.4, 0.1, 1.6, np.inf]))[[0, 2, 3]],
        lambda x: stats.norm.cdf([-1.4, 1.6, np.inf]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_density_cdf_quantile_and_sampler_agree(name):
    make, x, density, cdf = CASES[name]

    def everything(x):
        law = make()
        draws, gappy = law.sample(jax.random.key(3), (1500,)), x.at[1].set(jnp.nan)
        moments = (law.expected(), law.variance()) if law.discrete else ()
        jumps = jnp.exp(law.log_tails_before(draws).below), law.cdf(draws)
        back = law.quantile(law.cdf(x) * (1 - 1e-12))
        return (
            law.log_density(x),
            law.observed_log_density(gappy),
            law.cdf(x),
            back,
            law.in_support(draws),
            jumps,
            moments,
        )

    logs, observed, below, back, possible, (before, after), moments = interpret(everything, x)
    assert_allclose(np.exp(logs), density(x), rtol=1e-9)
    assert_allclose(observed, logs * [1, 0, 1], rtol=1e-12)
    assert_allclose(below, cdf(x), rtol=1e-9, atol=1e-15)
    assert_allclose(back, x, rtol=1e-8)
    uniform = before + np.random.default_rng(0).random(1500) * (after - before)
    assert possible.all() and stats.kstest(uniform, "uniform").pvalue > 1e-3
    if moments:
        counts = np.arange(7.0 if name == "censored counts" else 200.0)
        masses = np.exp(interpret(lambda k: make().log_density(k), counts))
        assert_allclose(moments, [masses @ counts, masses @ counts**2 - (masses @ counts) ** 2], rtol=1e-9)


def test_the_tweedie_series_adapts_to_its_arguments():
    grid = np.meshgrid([1e-8, 0.3, 5, 60, 4000], [0.003, 0.08, 1, 50], [1.02, 1.2, 1.5, 1.9, 1.99])
    y, dispersion, power = (each.ravel() for each in grid)
    kept = y ** (2 - power) / (dispersion * (2 - power)) < 3e5
    y, dispersion, power = y[kept], dispersion[kept], power[kept]
    found = interpret(lambda y, *rest: ad.Tweedie(1.1 * y, *rest).log_density(y), y, dispersion, power)
    assert_allclose(found, list(map(tweedie, y, 1.1 * y, dispersion, power)), rtol=1e-8, atol=1e-8)


def test_far_tails_of_the_tweedie():
    y, dispersion = np.array([0.01, 300, 1.5, 4]), np.array([0.3, 2, 0.01, 0.01])
    tails = interpret(lambda y, dispersion: ad.Tweedie(3.0, dispersion, 1.6).log_tails(y), y, dispersion)
    parts = ["logcdf", "logsf"] * 2
    expected = [
        tweedie(at, 3.0, each, 1.6, part) for at, each, part in zip(y, dispersion, parts, strict=True)
    ]
    assert_allclose(np.minimum(*tails), expected, rtol=1e-8)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("dispersion", [1.5, 0.01])
def test_three_derivatives_of_the_tweedie(dispersion):
    y = np.array([0.0, 2.0, 3.5]) if dispersion > 1 else np.array([2.8, 3.3])

    def arguments(xp, shift, u):
        return 3 * xp.exp(0.02 * u), dispersion * xp.exp(0.3 * u + shift), 1.5 + 0.05 * u - 0.1 * shift

    class Model(ad.Model):
        y, shift, u = ad.Data("i"), ad.Parameter(0.1), ad.RandomEffect(0.0)

        def procedure(self):
            self.process("u", ad.Normal(0, 1))
            self.observe("y", ad.Tweedie(*arguments(jnp, self.shift, self.u)))

    def laplace(shift, u=0.0, h=0.05):
        for _ in range(5):
            f = [
                v * v / 2 - sum(tweedie(each, *arguments(np, shift, v)) for each in y)
                for v in u + h * np.arange(-2, 3)
            ]
            slope, bend = (
                np.dot(f, [1, -8, 0, 8, -1]) / (12 * h),
                np.dot(f, [-1, 16, -30, 16, -1]) / (12 * h * h),
            )
            u -= slope / bend
        return f[2] + np.log(bend) / 2

    objective = Model(y=y).objective()
    assert objective.value([0.1]) == pytest.approx(laplace(0.1), abs=1e-7)
    assert objective.gradient([0.1])[0] == pytest.approx((laplace(0.102) - laplace(0.098)) / 0.004, abs=1e-5)


def test_the_tweedie_density_of_a_real_survey_is_mgcvs(peer_cases):
    density = pd.read_csv(peer_cases / "pcod" / "pcod.csv")["density"].to_numpy()
    assert interpret(ad.Tweedie(40.0, 12.0, 1.55).log_density, density).sum() == pytest.approx(
        -7090.662, abs=1e-3
    )


@pytest.mark.usefixtures("each_engine")
def test_a_censored_gamma_with_gaps_is_fitted_as_by_scipy():
    class Lifetimes(ad.Model):
        y, limit = ad.Data("animal"), ad.Data("animal")
        shape, rate = ad.Parameter(1.0, lower=0), ad.Parameter(1.0, lower=0)

        def procedure(self):
            self.observe("y", ad.Censored(ad.Gamma(self.shape, self.rate), upper=self.limit))

    rng = np.random.default_rng(4)
    limit = np.where(rng.random(80) < 0.6, rng.uniform(3, 8, 80), np.inf)
    y = np.minimum(rng.gamma(2.5, 2, 80), limit)
    fit = Lifetimes(y=np.append(np.nan, y), limit=np.append(np.nan, limit)).fit()
    shape, _, scale = stats.gamma.fit(stats.CensoredData.right_censored(y, y == limit), floc=0)
    assert fit.converged
    assert_allclose([fit.estimate("shape"), 1 / fit.estimate("rate")], [shape, scale], rtol=1e-3)
    assert stats.kstest(fit.residuals("y", one_step=True)["residual"][1:], "norm").pvalue > 0.01
    assert fit.bootstrap(3, seed=1).converged.all()


def test_a_logistic_regression_with_a_point_where_p_rounds_to_one():
    class Logistic(ad.Model):
        x, y, b = ad.Data("i"), ad.Data("i"), ad.Parameter(0.0)

        def procedure(self):
            self.observe("y", ad.Binomial(1, logit=self.b * self.x))

    rng = np.random.default_rng(1)
    x = np.append(rng.normal(size=2000), 30.0)
    y = np.append(rng.random(2000) < special.expit(2 * x[:-1]), 0).astype(int)
    expected = optimize.minimize_scalar(lambda b: np.logaddexp(0, (1 - 2 * y) * b * x).sum()).x
    assert Logistic(x=x, y=y).fit().estimate("b") == pytest.approx(expected, rel=1e-6)


def test_mistakes_are_named():
    with pytest.raises(ad.ModelError, match="either `p` or `logit`"):
        ad.Binomial(3, 0.5, logit=0.0)
    with pytest.raises(ad.ModelError, match="distribution of single numbers"):
        ad.Truncated(ad.AR1(0.5, 1.0), lower=0)
    with pytest.raises(ad.ModelError, match="needs a `lower` or an `upper`"):
        ad.Censored(ad.Normal(0, 1))
