"""One small stock that supports every picture, with labels that do harm unless kept as text."""

import warnings

import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest

import admbpy as ad

matplotlib.use("agg")

YEARS, AGES, AHEAD = np.arange(2001, 2017), np.arange(1, 6), np.arange(2017, 2023)
SERIES = ["<img src=x onerror=document.title=1>", r"_US$\frac{ and R$"]
FLEETS = ["trawl", "</table><script>document.title=2</script>"]


class Stock(ad.Model):
    """Biomass falls at the rate `decline`, and in future by the catch too."""

    catch = ad.Data("year", "fleet")
    index = ad.Data("year", "series")
    ages = ad.Data("year", "age")
    future_catch = ad.Data()
    projection_year = ad.Dimension(lambda data: AHEAD)

    K = ad.Parameter(900.0, lower=0, prior=ad.LogNormal(7.0, 0.3))
    decline = ad.Parameter(0.05, lower=0, upper=0.2, prior=ad.Normal(0.0, 0.1))
    a50 = ad.Parameter(2.0, lower=0, upper=5)

    def procedure(self):
        depletion = jnp.exp(-self.decline * (YEARS - 2001))
        biomass = self.K * depletion
        selectivity = 1 / (1 + jnp.exp(2 * (self.a50 - AGES + np.array([[0.0], [1.0]]))))
        self.observe(
            "index", ad.LogNormal(jnp.log(biomass[:, None] * np.array([1, 0.01])), 0.25), by="series"
        )
        self.observe("ages", ad.Multinomial(50, selectivity[0] * np.exp(-0.5 * AGES)))
        self.report("spawning_biomass", biomass, "year", lower=0)
        self.report("depletion", depletion, "year", lower=0)
        self.report("recruits", 40 * biomass / (300 + biomass), "year", lower=0)
        self.report("selectivity", selectivity, "fleet", "age")
        self.report("B_over_Bmsy", depletion / 0.4, "year", lower=0)
        self.report("F_over_Fmsy", self.catch.sum(axis=1) / biomass / 0.2, "year", lower=0)
        self.report("MSY", 0.08 * self.K, lower=0)
        future = biomass[-1] + (60 - self.future_catch) * (AHEAD - 2016)
        self.report("projected_biomass", future, "projection_year")
        self.report("projected_depletion", future / self.K, "projection_year")


def make_stock():
    rng = np.random.default_rng(3)
    index = 1000 * np.exp(-0.06 * (YEARS - 2001))[:, None] * [1, 0.01] * rng.lognormal(0, 0.25, (16, 2))
    index[:4, 1] = index[7, 0] = np.nan
    shares = np.exp(-0.5 * AGES) / (1 + np.exp(2 * (2.4 - AGES)))
    ages = rng.multinomial(50, shares / shares.sum(), 16).astype(float)
    ages[:10] = np.nan
    return Stock(
        catch=pd.DataFrame({FLEETS[0]: np.linspace(20, 60, 16), FLEETS[1]: rng.uniform(5, 25, 16)}, YEARS),
        index=pd.DataFrame(index, YEARS, SERIES),
        ages=pd.DataFrame(ages, YEARS, AGES),
        future_catch=60.0,
    )


@pytest.fixture(scope="session")
def stock():
    return make_stock()


@pytest.fixture(scope="session")
def stock_fit(stock):
    return stock.fit()


@pytest.fixture(scope="session")
def ran(stock, stock_fit):
    """Every diagnostic, under the keywords of `write_report`. The chains are too short, on purpose."""
    with warnings.catch_warnings(action="ignore", category=ad.AdmbpyWarning):
        posterior = stock_fit.sample(
            150, chains=2, seed=11, method="metropolis", thin=2, warmup=100, progress=False
        )
    peels = stock_fit.retrospective(3, progress=False)
    return {
        "profiles": [stock_fit.profile("K")],
        "bootstrap": stock_fit.bootstrap(60, seed=12, progress=False),
        "posterior": posterior,
        "retrospective": peels,
        "hindcast": peels,
        "jitter": stock_fit.jitter(4, seed=13, progress=False),
        "projections": {catch: stock.replace(future_catch=float(catch)).fit() for catch in (90, 60, 75)},
    }


class Bare(ad.Distribution):
    """A user's distribution with fitted values but no residuals."""

    def __init__(self, mean):
        self.mean = mean

    def log_density(self, x):
        return -((x - self.mean) ** 2) / 2

    def expected(self):
        return self.mean


class Herd(ad.Model):
    """A user's class with random effects, and little that the plots know by name."""

    counts = ad.Data("year")
    weights = ad.Data("animal")
    slope = ad.Parameter(1.0)
    level = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("level", ad.Normal(0.0, 0.3))
        self.observe("counts", ad.Normal(self.level, 0.2))
        self.observe("weights", Bare(self.slope * np.array([3, 1, 4, 2])))
        self.report("B_over_Bmsy", jnp.exp(self.level), "year")
        self.report("F_over_Fmsy", self.slope * jnp.exp(-self.level), "year")


@pytest.fixture(scope="session")
def herd():
    return Herd(
        counts=pd.Series([0.4, 0.1, 0.3, -0.2, 0.0, -0.3], range(1990, 1996)), weights=[2.5, 1, 3, 1.4]
    )


@pytest.fixture(scope="session")
def herd_fit(herd):
    return herd.fit()
