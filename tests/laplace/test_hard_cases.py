"""Singular bounds, heavy tails, undefined reports and bias correction, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad

pytestmark = pytest.mark.filterwarnings("ignore:.*(bound|is nan):admbpy.AdmbpyWarning")

X = np.linspace(-1, 1, 6)
DESIGN = np.column_stack([np.ones(6), X])


class Slopes(ad.Model):
    y = ad.Data("group", "x")
    b, sd = ad.Parameter(0.0, 2), ad.Parameter(1.0, 2, lower=0)
    r, noise = ad.Parameter(0.0, lower=-1, upper=1), ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(0.0, "group", 2)

    def procedure(self):
        cov = jnp.outer(self.sd, self.sd) * jnp.array([[1, self.r], [self.r, 1]])
        self.process("u", ad.MultivariateNormal(jnp.zeros(2), cov))
        self.observe("y", ad.Normal((self.b + self.u) @ DESIGN.T, self.noise))


@pytest.mark.parametrize(("seed", "sign"), [(0, 1), (1, -1), (2, 1), (3, -1), (4, 1), (5, -1)])
def test_a_correlation_at_its_limit_keeps_the_likelihood_and_the_other_errors(seed, sign):
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.5, (15, 6))
    noise -= 0.7 * np.outer(
        noise @ X / (X @ X), X
    )  # The slopes then vary less than chance alone would make them.
    y = 1 + rng.normal(size=(15, 1)) * (1 + sign * 0.5 * X) + noise

    def covariance(p):
        return np.outer(DESIGN @ p[2:4], DESIGN @ p[2:4]) + p[4] ** 2 * np.eye(6)

    exact = optimize.minimize(
        lambda p: -stats.multivariate_normal.logpdf(y, DESIGN @ p[:2], covariance(p)).sum(),
        [1, 0, 1, sign / 2, 0.5],
    )
    errors = np.sqrt(np.diag(np.linalg.inv(15 * DESIGN.T @ np.linalg.solve(covariance(exact.x), DESIGN))))
    fit = Slopes(y=y).fit()
    assert fit.converged and "`r` is on its" in fit.problems[0]
    assert exact.fun - 1e-6 < fit.nll < exact.fun + 2e-4
    np.testing.assert_allclose(fit.se("b"), errors, rtol=0.01)
    if not seed:
        profile = fit.profile("noise")
        assert profile.sides() == ("found", "found") and profile.better is None


@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
def test_a_likelihood_without_limit_at_a_bound_is_not_converged():
    class Pairs(ad.Model):
        y, r = ad.Data("i", 2), ad.Parameter(0.0, lower=-1, upper=1)

        def procedure(self):
            self.observe("y", ad.MultivariateNormal(jnp.zeros(2), jnp.array([[1, self.r], [self.r, 1]])))

    assert not Pairs(y=np.column_stack([X, X])).fit().converged


class Walk(ad.Model):
    y = ad.Data("year")
    step, noise = ad.Parameter(1.0, lower=0), ad.Parameter(1.0, lower=0)
    x = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("x", ad.Markov(None, lambda last: ad.Normal(last, self.step)))
        self.observe("y", ad.StudentT(3, self.x, self.noise))


@pytest.mark.parametrize(("level", "start"), [(20, 0.01), (1000, 0.1), (-50, 0.003)])
def test_the_mode_is_reached_from_far_out_in_heavy_tails(level, start):
    rng = np.random.default_rng(1)
    y = np.cumsum(rng.normal(0, 0.3, 50)) + 0.2 * rng.standard_t(3, 50)
    # The walk has no first density, so its likelihood does not depend on the level.
    fit = Walk(y=y + level).fit(start={"step": start, "noise": start})
    assert fit.converged and fit.nll == pytest.approx(Walk(y=y).fit().nll, abs=1e-6)


class Series(ad.Model):
    y = ad.Data("t")
    mean = ad.Parameter(0.0)
    u = ad.RandomEffect(0.0, "t")

    def procedure(self):
        self.process("u", ad.AR1(0.7, 1.0))
        self.observe("y", ad.Normal(self.mean + self.u, 0.5))
        self.report("undefined", jnp.sqrt(self.u[3] - 100))
        self.report("total", jnp.exp(self.u).sum())
        self.report("squared", self.u.sum() ** 2)


@pytest.fixture(scope="module")
def series():
    """The fit, and the covariance of its effects given the mean and in all."""
    size = 400
    with pytest.warns(ad.AdmbpyWarning, match="`undefined` is nan"):
        fit = Series(y=np.random.default_rng(0).normal(size=size) + np.sin(np.arange(size) / 9)).fit()
    given = np.linalg.inv(
        np.linalg.inv(0.7 ** np.abs(np.subtract.outer(*2 * [np.arange(size)]))) + 4 * np.eye(size)
    )
    shift = 4 * given.sum(axis=1)
    return fit, given, given + np.outer(shift, shift) * fit.se("mean") ** 2


def test_an_undefined_report_spoils_no_other_error_or_covariance(series):
    fit, _, covariance = series
    gradient = np.exp(fit.estimate("u"))
    assert fit.se("total") ** 2 == pytest.approx(gradient @ covariance @ gradient)
    assert np.asarray(fit.covariance("total")).item() == pytest.approx(gradient @ covariance @ gradient)
    assert np.isnan(fit.se("undefined"))


def test_bias_correction_of_quantities_that_use_every_effect(series):
    fit, given, _ = series
    u = fit.estimate("u")
    assert fit.estimate("total", bias_correct=True) == pytest.approx(np.exp(u) @ (1 + np.diag(given) / 2))
    assert fit.estimate("squared", bias_correct=True) == pytest.approx(u.sum() ** 2 + given.sum())


def test_an_undefined_report_spoils_no_error_among_many_parameters():
    class Means(ad.Model):
        y, mean = ad.Data("i"), ad.Parameter(0.0, "i")

        def procedure(self):
            self.observe("y", ad.Normal(self.mean, 1.0))
            self.report("undefined", jnp.sqrt(self.mean[0] - 100))
            self.report("total", self.mean.sum())

    assert Means(y=np.linspace(1, 2, 144)).fit().se("total") == pytest.approx(12)
