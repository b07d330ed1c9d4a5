"""For Gaussian models the Laplace approximation is exact, so closed forms test all of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad
from admbpy.results.result import record_of

N = 25
RNG = np.random.default_rng(0)
Y = 0.8 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N))) @ RNG.normal(0, 0.7, N) + RNG.normal(
    2, 1.0, N
)
Y[[3, 11]] = np.nan


class States(ad.Model):
    y = ad.Data("t")
    mean = ad.Parameter(0.0)
    rho = ad.Parameter(0.5, lower=-1, upper=1)
    sigma = ad.Parameter(1.0, lower=0)
    tau = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "t")

    def states(self):
        self.process("u", ad.Markov(ad.Normal(0, 1), lambda u: ad.Normal(self.rho * u, self.sigma)))
        return self.u

    def procedure(self):
        level = self.mean + self.states()
        self.observe("y", ad.Normal(level, self.tau))
        self.report("level", level)
        self.report("change", jnp.diff(level))
        self.report("far", jnp.array([level[-1] - level[0], level.mean()]))
        self.report("abundance", jnp.exp(level))


class Innovations(States):
    def states(self):
        self.process("u", ad.Normal(0, 1))
        shocks = self.u * jnp.where(jnp.arange(N) == 0, 1, self.sigma)
        return jax.lax.scan(lambda state, shock: (self.rho * state + shock,) * 2, 0.0, shocks)[1]


def kalman_nll(x):
    mean, rho, sigma, tau = x
    state, variance, nll = 0.0, 1.0, 0.0
    for y in Y:
        if not np.isnan(y):
            nll -= stats.norm.logpdf(y, mean + state, np.sqrt(variance + tau**2))
            gain = variance / (variance + tau**2)
            state, variance = state + gain * (y - mean - state), (1 - gain) * variance
        state, variance = rho * state, rho**2 * variance + sigma**2
    return nll


def smooth(x):
    """The mean and covariance of the levels, given the data."""
    mean, rho, sigma, tau = x
    root = (np.eye(N) - rho * np.eye(N, k=-1)) / np.append(1, np.full(N - 1, sigma))[:, None]
    covariance = np.linalg.inv(root.T @ root + np.diag(~np.isnan(Y)) / tau**2)
    return mean + covariance @ np.nan_to_num(Y - mean) / tau**2, covariance


def differences(function, x, step=1e-4):
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]).T


@pytest.fixture(scope="module")
def fit():
    return States(y=Y).fit()


def estimates(fit):
    return np.array([fit.estimate(name) for name in ("mean", "rho", "sigma", "tau")])


def test_the_objective_and_its_gradient_are_the_kalman_filters(fit):
    assert fit.converged and "banded" in str(fit)
    assert fit.nll == pytest.approx(kalman_nll(estimates(fit)), abs=1e-8)
    assert fit.nll <= optimize.minimize(kalman_nll, estimates(fit)).fun + 1e-8
    assert sum(fit.components.values()) == pytest.approx(fit.nll)
    for x in RNG.uniform(0.2, 0.9, (5, 4)):
        point = record_of(fit).optimum.surface.at(x, RNG.normal(0, 100, N))
        assert point.value == pytest.approx(kalman_nll(x), abs=1e-8)
        np.testing.assert_allclose(point.gradient, differences(kalman_nll, x, 1e-6), atol=1e-6)


def test_standard_errors_include_the_uncertainty_of_the_parameters(fit):
    x = estimates(fit)
    covariance = np.linalg.inv(differences(lambda x: differences(kalman_nll, x), x))
    np.testing.assert_allclose(fit.covariance(), covariance, rtol=1e-4)
    jacobian = differences(lambda x: smooth(x)[0], x)
    levels = smooth(x)[1] + jacobian @ covariance @ jacobian.T
    np.testing.assert_allclose(fit.covariance("level"), levels, atol=1e-6)
    far = np.array([np.eye(N)[-1] - np.eye(N)[0], np.full(N, 1 / N)])
    for name, weights in {"level": np.eye(N), "change": np.diff(np.eye(N), axis=0), "far": far}.items():
        np.testing.assert_allclose(fit.estimate(name), weights @ smooth(x)[0], atol=1e-8)
        np.testing.assert_allclose(fit.se(name), np.sqrt(np.diag(weights @ levels @ weights.T)), rtol=1e-4)


def test_the_exact_outer_hessian_agrees_with_differences(fit):
    np.testing.assert_allclose(States(y=Y).fit(hessian="exact").covariance(), fit.covariance(), rtol=1e-5)


def test_states_and_innovations_give_one_answer(fit):
    other = Innovations(y=Y).fit()
    assert "dense" in str(other) and other.nll == pytest.approx(fit.nll, abs=1e-8)
    for name in ("rho", "sigma", "level", "far"):
        np.testing.assert_allclose(other.estimate(name), fit.estimate(name), atol=1e-5)
        np.testing.assert_allclose(other.se(name), fit.se(name), rtol=1e-4)


def test_bias_correction_is_the_lognormal_mean_to_first_order(fit):
    mean, covariance = smooth(estimates(fit))
    expected = np.exp(mean) * (1 + np.diag(covariance) / 2)
    np.testing.assert_allclose(fit.estimate("abundance", bias_correct=True), expected, rtol=1e-7)


def test_effects_can_be_held(fit):
    held = States(y=Y).fit(fixed={"u": 0, "rho": 0.5, "sigma": 1})
    assert held.estimate("tau") == pytest.approx(np.nanstd(Y)) and not held.se("u").any()


class OneWay(ad.Model):
    y = ad.Data("group", "repeat")
    mean = ad.Parameter(0.0)
    between = ad.Parameter(1.0, lower=0)
    within = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "group")

    def procedure(self):
        self.process("u", ad.Normal(0, self.between))
        self.observe("y", ad.Normal(self.mean + self.u[:, None], self.within))


class LogOneWay(OneWay):
    """With standardised effects."""

    between = ad.Parameter(0.0)

    def procedure(self):
        self.process("u", ad.Normal(0, 1))
        self.observe("y", ad.Normal(self.mean + jnp.exp(self.between) * self.u[:, None], self.within))


NOISE = RNG.normal(0, 1, (10, 5))


def test_reml_gives_the_analysis_of_variance():
    y = NOISE + np.linspace(0, 6, 10)[:, None]
    fit = OneWay(y=y).fit(reml="mean")
    within, means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var(ddof=1)
    assert (fit.estimate("within") ** 2, fit.estimate("between") ** 2) == pytest.approx(
        (within, means - within / 5)
    )
    assert (fit.estimate("mean"), fit.se("mean")) == pytest.approx((y.mean(), np.sqrt(means / 10)))


@pytest.mark.parametrize("model", [OneWay, LogOneWay])
def test_a_variance_that_runs_to_zero_is_named_and_the_other_errors_stay(model):
    y = NOISE - 0.8 * NOISE.mean(axis=1, keepdims=True)
    with pytest.warns(ad.AdmbpyWarning):
        fit = model(y=y).fit()
    assert len(fit.problems) == 1 and "`between`" in fit.problems[0] and not np.isfinite(fit.se("between"))
    assert (fit.se("mean"), fit.se("within")) == pytest.approx((y.std() / 50**0.5, y.std() / 10), rel=1e-4)
    if model is LogOneWay:
        np.testing.assert_allclose(fit.se("u"), 1, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    y = NOISE + np.linspace(0, 6, 10)[:, None]
    base, scaled = OneWay(y=y).fit(), OneWay(y=y * unit).fit(start={"between": unit, "within": unit})
    assert scaled.problems == []
    np.testing.assert_allclose(scaled.summary() / unit, base.summary(), rtol=1e-4, atol=1e-6)
