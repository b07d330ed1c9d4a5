"""Residuals against SciPy, the runs test against enumeration, and one-step residuals against filters."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admbpy as ad
from admbpy.inference.residuals import runs_test


class Surveys(ad.Model):
    index = ad.Data("fleet", "year")
    count = ad.Data("year")
    ages = ad.Data(2, 2)
    level = ad.Parameter(1.0, lower=0)

    def procedure(self):
        self.observe("index", ad.LogNormal(jnp.log(self.level), 0.5))
        self.observe("count", ad.Poisson(self.level))
        self.observe("ages", ad.Multinomial(4, jnp.array([1.0, self.level])))


def test_residuals_and_runs_by_series():
    index = pd.DataFrame([[1, 1, 1, 9, 9, 9], [1, 9, np.nan, 1, 9, 1]], ["trawl", "line"], range(2001, 2007))
    count = np.array([0, 3, 2, 5, 4, 1])
    fit = Surveys(index=index, count=count, ages=[[1, 3], [2, 2]]).fit()
    level, table = fit.estimate("level"), fit.residuals("index")
    assert table.loc[("trawl", 2004)].tolist() == pytest.approx([9, level, np.log(9 / level) / 0.5])
    assert np.isnan(table.loc[("line", 2003), "residual"])
    np.testing.assert_allclose(fit.residuals("count")["residual"], (count - level) / np.sqrt(level))

    runs = fit.runs_test("index")
    assert runs.loc["trawl"].tolist() == pytest.approx([6, 3, 2, 4, 0.1, 0.2])
    assert runs.loc["line", ["n", "runs"]].tolist() == [5, 5]
    assert list(fit.runs_test("index", along="fleet").index) == list(range(2001, 2007))

    chance = stats.norm.cdf(fit.residuals("count", one_step=True, seed=3)["residual"])
    expected = stats.poisson.cdf(count - 1, level) + np.random.default_rng(3).random(6) * stats.poisson.pmf(
        count, level
    )
    np.testing.assert_allclose(chance, expected, rtol=1e-8)
    with pytest.raises(ad.AdmbpyError, match="no residuals"):
        fit.residuals("level")
    with pytest.raises(ad.AdmbpyError, match="no dimension 'age'"):
        fit.runs_test("index", along="age")


def test_runs_probabilities_by_enumeration():
    orders = np.array([signs for signs in itertools.product([-1.0, 1.0], repeat=9) if sum(signs) == -1])
    runs = 1 + np.count_nonzero(np.diff(orders), axis=1)
    for signs, own in zip(orders, runs, strict=True):
        few, many = np.mean(runs <= own), np.mean(runs >= own)
        assert runs_test(signs) == pytest.approx((9, 4, own, runs.mean(), few, min(1, 2 * few, 2 * many)))
    assert np.isnan(runs_test(np.ones(5)).p_value)


COV = np.array([[0.3, 0.1], [0.1, 0.2]])


class Linear(ad.Model):
    """A diffuse first state, gaps, a covariate with gaps and correlated observations."""

    survey = ad.Data("year")
    effort = ad.Data("year")
    pair = ad.Data("year", 2)
    sd = ad.Parameter(0.5, lower=0)
    state = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("state", ad.Markov(None, lambda before: ad.Normal(0.8 * before, self.sd)))
        self.observe("survey", ad.LogNormal(self.effort * self.state, 0.01))
        self.observe("pair", ad.MultivariateNormal(self.state[:, None] * np.array([1.0, -2.0]), COV))


def test_one_step_equals_the_kalman_filter():
    rng, n = np.random.default_rng(1), 15
    state, effort = rng.normal(size=n), rng.uniform(1, 2, n)
    y = np.c_[effort * state, state, -2 * state] + rng.normal(size=(n, 3)) * [0.01, 0.5, 0.5]
    y[4, 0] = y[7, 0] = y[7, 1] = y[9, 2] = effort[4] = np.nan
    fit = Linear(survey=np.exp(y[:, 0]), effort=effort, pair=y[:, 1:]).fit()

    noise = np.zeros((3, 3))
    noise[0, 0], noise[1:, 1:] = 1e-4, COV
    mean, variance, expected, forecast = 0.0, 1e5, np.full((n, 3), np.nan), np.zeros(n)
    for t in range(n):
        seen = ~np.isnan(y[t])
        loading, forecast[t] = np.array([effort[t], 1, -2])[seen], mean
        root = np.linalg.cholesky(variance * np.outer(loading, loading) + noise[np.ix_(seen, seen)])
        expected[t, seen] = np.linalg.solve(root, y[t, seen] - loading * mean)
        gain = variance * np.linalg.solve(root, loading)
        mean, variance = (
            0.8 * (mean + gain @ expected[t, seen]),
            0.64 * (variance - gain @ gain) + fit.estimate("sd") ** 2,
        )
    expected[0, 0] = np.nan

    with pytest.warns(ad.AdmbpyWarning, match=r"no one-step-ahead residual for survey\[0\]:"):
        survey = fit.residuals("survey", one_step=True)
    np.testing.assert_allclose(survey["residual"], expected[:, 0], atol=1e-7)
    np.testing.assert_allclose(np.log(survey["predicted"][1:4]), (effort * forecast)[1:4], atol=1e-7)
    np.testing.assert_allclose(
        fit.residuals("pair", one_step=True)["residual"], expected[:, 1:].ravel(), atol=1e-7
    )
    assert fit.runs_test("pair")["runs"].tolist() == [runs_test(expected[:, i]).runs for i in (1, 2)]


class Counts(ad.Model):
    count = ad.Data("year")
    level = ad.Parameter(1.0)
    state = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("state", ad.AR1(0.7, 0.7))
        self.observe("count", ad.Poisson(jnp.exp(self.level + self.state)))


@pytest.mark.parametrize("level", [1.0, 7.0])
def test_one_step_counts_against_a_grid_filter(level):
    rng = np.random.default_rng(2)
    state = np.zeros(30)
    for t in range(30):
        state[t] = 0.7 * state[t - 1] + 0.5 * rng.normal()
    count = rng.poisson(np.exp(level + state))
    fit = Counts(count=count).fit()

    grid = np.linspace(-4, 4, 1201)
    moves = stats.norm.pdf(grid[:, None], 0.7 * grid, 0.7 * np.sqrt(1 - 0.49))
    weights, means, expected = stats.norm.pdf(grid, 0, 0.7), np.exp(fit.estimate("level") + grid), []
    for y, uniform in zip(count, np.random.default_rng(0).random(30), strict=True):
        chance = stats.poisson.cdf(y - 1, means) + uniform * stats.poisson.pmf(y, means)
        expected.append(stats.norm.ppf(weights @ chance / weights.sum()))
        weights = moves @ (weights * stats.poisson.pmf(y, means) / weights.sum())
    # The normal approximation to the state given the past is all that differs.
    np.testing.assert_allclose(fit.residuals("count", one_step=True)["residual"], expected, atol=0.02)
