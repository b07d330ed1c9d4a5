"""A sweep refits in the way that its base was fitted."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import admbpy as ad

GROUP = np.repeat(np.arange(12), 4)
EFFECTS = np.random.default_rng(0).normal(0, 1.5, 12)


class OneWay(ad.Model):
    y = ad.Data("row")
    mean = ad.Parameter(0.0)
    within = ad.Parameter(1.0, lower=0)
    between = ad.Parameter(1.0, lower=0)
    u = ad.RandomEffect(np.zeros(12))

    def procedure(self):
        self.process("u", ad.Normal(0.0, self.between))
        self.observe("y", ad.Normal(self.mean + self.u[GROUP], self.within))


class Counts(OneWay):
    within = None

    def procedure(self):
        self.process("u", ad.Normal(0.0, self.between))
        self.observe("y", ad.Poisson(jnp.exp(self.mean + self.u[GROUP])))


def test_replicates_of_a_reml_fit_are_the_analysis_of_variance():
    fit = OneWay(y=np.random.default_rng(1).normal(EFFECTS[GROUP])).fit(reml="mean")
    y = fit.simulate(5, seed=1).values("y").reshape(5, 12, 4)
    variance = y.mean(axis=2).var(axis=1, ddof=1) - y.var(axis=2, ddof=1).mean(axis=1) / 4
    np.testing.assert_allclose(fit.bootstrap(5, seed=1).values("between") ** 2, variance, rtol=1e-5)


def test_replicates_keep_the_quadrature():
    y = np.random.default_rng(1).poisson(np.exp(EFFECTS[GROUP] - 0.5))
    sweep = Counts(y=y).fit(integration=ad.GaussHermite(25)).bootstrap(1, seed=1)
    (mean,), (between,), grid = sweep.values("mean"), sweep.values("between"), np.linspace(-15, 15, 3001)
    counts = stats.poisson.logpmf(sweep.model(0).y.reshape(12, 4, 1), np.exp(mean + grid)).sum(axis=1)
    likelihoods = np.trapezoid(np.exp(counts) * stats.norm.pdf(grid, 0, between), grid)
    assert sweep.table()["nll"].iloc[0] == pytest.approx(-np.log(likelihoods).sum(), abs=1e-4)
