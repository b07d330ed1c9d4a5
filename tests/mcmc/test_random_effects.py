"""Random effects, sampled and integrated out, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import admbpy as ad
from admbpy.results.result import record_of

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")

Y = np.array([0.1, 1.4, 0.9, 2.6, 1.1, 3.0, 4.2, 3.1])


class Walk(ad.Model):
    y = ad.Data("year")
    sigma = ad.Parameter(1.0, lower=0, prior=ad.LogNormal(0, 0.4))
    level = ad.RandomEffect(0.5, "year", phase=[-1, 1, 1, 1, 1, 1, 1, 1])

    def procedure(self):
        self.add_nll("walk", -ad.Normal(self.level[:-1], self.sigma).log_density(self.level[1:]))
        self.observe("y", ad.Normal(self.level, 0.7))
        self.report("square", self.level[-1] ** 2)


def exact_means():
    """Given sigma the model is Gaussian, which leaves an integral in one dimension."""
    sigmas, rows = np.linspace(0.05, 5, 500), []
    for sigma in sigmas:
        prior = sigma**2 * np.minimum.outer(np.arange(1, 8), np.arange(1, 8))
        total = prior + 0.49 * np.eye(7)
        gain = np.linalg.solve(total, prior[-1])
        mean, variance = 0.5 + gain @ (Y[1:] - 0.5), prior[-1, -1] - gain @ prior[-1]
        weight = stats.multivariate_normal.pdf(Y[1:] - 0.5, cov=total) * stats.lognorm.pdf(sigma, 0.4)
        rows.append([weight, sigma, mean, mean**2 + variance])
    weights, *columns = np.transpose(rows)
    return dict(zip(["sigma", "level[7]", "square"], np.average(columns, 1, weights), strict=True))


@pytest.fixture(scope="module")
def fit():
    return Walk(y=Y).fit()


@pytest.mark.parametrize("random_effects", ["sample", "integrate"])
def test_posterior_means(fit, random_effects):
    options = {"chains": 2, "seed": 1, "warmup": 200, "random_effects": random_effects}
    posterior = fit.sample(2000, **options)
    assert posterior.problems == []
    table = posterior.summary()
    for name, exact in (means := exact_means()).items():
        assert abs(table.loc[name, "mean"] - exact) < 4 * table.loc[name, "mcse"], name
    # Recording the modes of integrated effects would give a fraction of this.
    assert table.loc["level[7]", "sd"] ** 2 == pytest.approx(
        means["square"] - means["level[7]"] ** 2, rel=0.1
    )
    assert (posterior.values("level")[..., 0] == 0.5).all()
    assert (fit.sample(7, **options).extend(13).values("level") == posterior.values("level")[:, :20]).all()


def test_a_start_of_the_effects_is_where_the_chain_begins(fit):
    from admbpy.inference.mcmc import run
    from admbpy.inference.mcmc.plan import Plan

    start = np.array([1.7]), np.linspace(0.5, 4, 8)
    chains = run.sample(record_of(fit).optimum, Plan(1, warmup=0, step_size=1e-13), 1, starts=[start])
    for found, given in zip(chains.free_values(), start, strict=True):
        np.testing.assert_allclose(found[0, 0], given, rtol=1e-8)
    with pytest.raises(ad.AdmbpyError, match=r"`level\[0\]`, which the fit holds"):
        fit.sample(start={"level": 2.0})
