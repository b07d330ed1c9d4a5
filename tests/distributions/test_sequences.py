"""Proportions, AR(p), and the one-step-ahead residuals of compositions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, special, stats

import admbpy as ad
from admbpy.graph.interpreter import interpret

SHARES = np.array([0.4, 0.3, 0.2, 0.1])
COMPOSITIONS = {
    "multinomial": lambda p: ad.Multinomial(60, p),
    "Dirichlet-multinomial": lambda p: ad.DirichletMultinomial(60, 25 * p),
    "Dirichlet": lambda p: ad.Dirichlet(25 * p),
    "logistic-normal": lambda p: ad.LogisticNormal(p, 0.3, 0.5),
}


def test_the_densities_of_proportions():
    x, steps = np.array([0.3, 0.35, 0.1, 0.25]), np.hstack([np.eye(3), -np.ones((3, 1))])
    found = interpret(
        lambda x: [COMPOSITIONS[name](SHARES).log_density(x) for name in list(COMPOSITIONS)[2:]], x
    )
    ratios = stats.multivariate_normal(
        steps @ np.log(SHARES), steps @ (0.09 * linalg.toeplitz(0.5 ** np.arange(4))) @ steps.T
    )
    assert_allclose(
        found, [stats.dirichlet.logpdf(x, 25 * SHARES), ratios.logpdf(steps @ np.log(x)) - np.log(x).sum()]
    )


@pytest.mark.parametrize("random", [False, True], ids=["fixed", "with effects"])
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_one_step_residuals_of_compositions_are_independent_standard_normals(name, random):
    class Ages(ad.Model):
        ages, slope = ad.Data("year", "age"), ad.Parameter(-0.4)
        if random:
            u = ad.RandomEffect(0.0, "year")

        def procedure(self):
            if random:
                self.process("u", ad.AR1(0.7, 0.2))
            slope = self.slope + (self.u[:, None] if random else 0.0)
            self.observe("ages", COMPOSITIONS[name](jax.nn.softmax(slope * np.arange(4))))

    years = 120 if random else 400
    u = signal.lfilter([0.2 * np.sqrt(0.51)], [1, -0.7], np.random.default_rng(1).normal(size=years))
    p = special.softmax((-0.4 + random * u[:, None]) * np.arange(4), axis=1)
    ages = np.array(interpret(lambda p: COMPOSITIONS[name](p).sample(jax.random.key(2), p.shape), p))
    ages[5] = np.nan
    fit = Ages(ages=ages).fit()
    residuals = fit.residuals("ages", one_step=True, seed=4)["residual"].to_numpy().reshape(years, 4)
    assert fit.converged and np.isnan(residuals[:, 3]).all() and np.isnan(residuals[5]).all()
    kept = np.delete(residuals, 5, axis=0)[:, :3]
    assert stats.kstest(kept.ravel(), "norm").pvalue > 0.005
    assert np.abs(np.corrcoef(np.hstack([kept[1:], kept[:-1]]).T) - np.eye(6)).max() < 3.3 / np.sqrt(years)
    assert np.nanstd(fit.residuals("ages")["residual"]) == pytest.approx(1, abs=0.25)


def test_an_autoregression_has_the_covariance_of_its_impulse_response():
    coefficients, size = np.array([0.5, -0.3, 0.2]), 7
    impulse = signal.lfilter([1], np.append(1, -coefficients), np.eye(300)[0])
    lags = np.array([impulse[k:] @ impulse[: 300 - k] for k in range(size)])
    covariance, x = 4 * linalg.toeplitz(lags / lags[0]), np.random.default_rng(0).normal(size=(size, 2))

    def each(x):
        law = ad.AR(coefficients, 2.0, mean=0.5)
        field = ad.Separable(ad.AR(coefficients, 2.0), ad.AR1(0.0, 1.0), mean=0.5)
        unstable = ad.AR([0.8, 0.4]).log_density(x)
        return (
            law.log_density(x).sum(),
            field.log_density(x),
            law.from_residual(jnp.eye(size)),
            field.from_residual(field.residual(x)),
            unstable,
        )

    density, separable, root, again, unstable = interpret(each, x)
    assert_allclose(
        [density, separable], stats.multivariate_normal(np.full(size, 0.5), covariance).logpdf(x.T).sum()
    )
    assert_allclose((root - 0.5) @ (root - 0.5).T, covariance, atol=1e-12)
    assert_allclose(again, x)
    assert np.isnan(unstable[2:]).all()
