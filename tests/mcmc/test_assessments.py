"""Two published Bayesian assessments."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from admbpy.models.stocks import kingklip

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")


@pytest.fixture(scope="module")
def replacement_yield():
    return kingklip.replacement_yield().fit()


@pytest.mark.parametrize(("method", "draws"), [("nuts", 5000), ("metropolis", 1600)])
def test_kingklip_trend_matches_quadrature(replacement_yield, method, draws):
    posterior = replacement_yield.sample(draws=draws, chains=4, seed=1, method=method)
    assert posterior.problems == []
    row = posterior.summary("trend", level=0.9).iloc[0]
    assert row["ess_bulk"] > 5000  # which the tolerances assume
    np.testing.assert_allclose(row[["mean", "median"]], [-6.53, -6.40], atol=0.15)
    np.testing.assert_allclose(row[["lower", "upper"]], [-10.21, -3.32], atol=0.3)


def test_albacore_matches_meyer_and_millar(peer_cases):
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "mcmc.py"))
    posterior = benchmark["albacore"](peer_cases).fit().sample(draws=1000, chains=4, seed=1, warmup=300)
    table = posterior.summary()
    assert table["r_hat"].max() < 1.01 and table["ess_bulk"].min() > 1000

    published = {
        "K": 279.8,
        "r": 0.293,
        "q": 0.2389,
        "MSP": 19.26,
        "EMSP": 0.6086,
        "P1990": 0.297,
        "B1990": 83.97,
    }
    np.testing.assert_allclose(table.loc[list(published), "mean"], list(published.values()), rtol=0.05)

    # Means and Monte Carlo errors of 500 Metropolis chains on the same equations, written apart in NumPy.
    # The peer case's run with ADMB's NUTS agrees on K and r only: it has sigma2 0.00290 and P1990 0.3020.
    separate = {
        "K": (274.7, 0.4),
        "r": (0.3002, 0.0006),
        "q": (0.2437, 0.0004),
        "sigma2": (0.00309, 0.00002),
        "tau2": (0.01226, 0.00003),
        "P1990": (0.2963, 0.0003),
    }
    for name, (mean, error) in separate.items():
        assert abs(table.loc[name, "mean"] - mean) < 4 * np.hypot(error, table.loc[name, "mcse"]), name
