"""Small models whose answers are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import admbpy as ad

YEARS = np.arange(2001, 2021)
X = np.linspace(0, 3, 20)


def series(values):
    return pd.Series(values, YEARS[: len(values)])


class Line(ad.Model):
    x = ad.Data("year")
    y = ad.Data("year")
    offset = ad.Data(default=0.0)
    level = ad.Parameter(0.0)
    slope = ad.Parameter(1.0)
    sd = ad.Parameter(1.0, lower=0, phase=2)

    def procedure(self):
        mean = self.offset + self.level + self.slope * self.x
        self.observe("y", ad.Normal(mean, self.sd))
        self.report("mean", mean, "year")


def line_data():
    y = 5 + 2 * X + np.random.default_rng(0).normal(size=20)
    y[3] = np.nan
    return {"x": series(X), "y": series(y)}


def least_squares(y, x=X):
    """The level, slope and maximum-likelihood SD."""
    y, x = np.asarray(y), np.asarray(x)
    seen = ~np.isnan(y)
    slope, level = np.polyfit(x[seen], y[seen], 1)
    return level, slope, np.sqrt(np.mean((y[seen] - level - slope * x[seen]) ** 2))


class Walk(ad.Model):
    y = ad.Data("year")
    step = ad.Parameter(1.0, lower=0, prior=ad.LogNormal(-0.5, 0.3))
    noise = ad.Parameter(1.0, lower=0)
    state = ad.RandomEffect(0.0, "year")

    def procedure(self):
        # The observation comes first, so a single pass would draw it around the old states.
        self.observe("y", ad.Normal(self.state, self.noise))
        self.process("state", ad.Markov(ad.Normal(0.0, 1.0), lambda state: ad.Normal(state, self.step)))


def walk_data():
    rng = np.random.default_rng(3)
    return series(np.cumsum(0.8 * rng.normal(size=20)) + rng.normal(size=20))


def walk_covariance(step, size=20):
    return 1 + step**2 * np.minimum.outer(np.arange(size), np.arange(size))


def walk_optimum(y):
    """(step, noise) from the exact marginal likelihood, by SciPy."""
    from scipy import optimize, stats

    def nll(logs):
        step, noise = np.exp(logs)
        covariance = walk_covariance(step, len(y)) + noise**2 * np.eye(len(y))
        prior = stats.lognorm.logpdf(step, 0.3, scale=np.exp(-0.5))
        return -stats.multivariate_normal.logpdf(y, cov=covariance) - prior

    return np.exp(optimize.minimize(nll, [-0.5, 0.0], method="BFGS", jac="3-point", tol=1e-8).x)


class Index(ad.Model):
    """An exponential decline, seen by an index with closed-form q and sigma."""

    index = ad.Data("year")
    rate = ad.Parameter(0.1)

    def procedure(self):
        log_biomass = -self.rate * jnp.arange(len(self.index))
        residuals = jnp.log(self.index) - log_biomass
        log_q = jnp.nanmean(residuals)
        sigma = jnp.sqrt(jnp.nanmean((residuals - log_q) ** 2))
        self.observe("index", ad.LogNormal(log_q + log_biomass, sigma))
        self.report("depletion", jnp.exp(log_biomass), "year")


def index_data():
    return series(3 * np.exp(-0.08 * np.arange(20) + 0.2 * np.random.default_rng(1).normal(size=20)))


class Squares(ad.Model):
    x = ad.Data("year")
    y = ad.Data("year")
    level = ad.Parameter(0.0)
    slope = ad.Parameter(1.0)

    def procedure(self):
        mean = self.level + self.slope * self.x
        self.add_nll("squares", len(self.y) / 2 * jnp.log(jnp.sum((self.y - mean) ** 2)))
        self.report("mean", mean, "year")
