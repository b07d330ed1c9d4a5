"""A start that crashes the stock reaches the optimum that a good start does, and says what it did."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad

CATCH = np.array([60.0, 120, 180, 200, 170, 120, 80, 60, 50, 50, 60, 70])
CPUE = np.array([10.3, 9.0, 8.1, 7.5, 6.2, 4.6, 4.8, 4.4, 4.7, 5.7, 6.0, 6.9])


class Schaefer(ad.Model):
    catch, cpue = ad.Data("year"), ad.Data("year")
    r = ad.Parameter(0.3, lower=0)
    K = ad.Parameter(300.0, lower=0)
    q = ad.Parameter(0.01, lower=0)
    sd = ad.Parameter(0.2, lower=0)

    def floored(self, biomass):
        return biomass, 0.0

    def procedure(self):
        def step(biomass, catch):
            after, penalty = self.floored(biomass + self.r * biomass * (1 - biomass / self.K) - catch)
            return after, (biomass, penalty)

        biomass, penalties = jax.lax.scan(step, self.K, self.catch)[1]
        self.penalty("crash", 1000 * penalties.sum())
        self.observe("cpue", ad.LogNormal(jnp.log(self.q * biomass), self.sd))


class Smooth(Schaefer):
    def floored(self, biomass):
        return ad.posfun(biomass, 1.0)


class Clipped(Schaefer):
    def floored(self, biomass):
        return jnp.maximum(biomass, 1e-3), 0.0


def least_nll():
    def nll(logs):
        r, K, q, sd = np.exp(logs)
        biomass = [K]
        for catch in CATCH[:-1]:
            biomass.append(max(biomass[-1] * (1 + r - r * biomass[-1] / K) - catch, 1e-9))
        return -stats.lognorm.logpdf(CPUE, sd, scale=q * np.array(biomass)).sum()

    return optimize.minimize(nll, np.log([0.35, 1000, 0.01, 0.05])).fun


def test_an_undefined_start_is_left_with_a_warning():
    with pytest.warns(ad.AdmbpyWarning, match="began with `K` at"):
        fit = Schaefer(catch=CATCH, cpue=CPUE).fit()
    assert fit.converged and fit.nll == pytest.approx(least_nll(), abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*began with:admbpy.AdmbpyWarning")
@pytest.mark.parametrize("kind", [Schaefer, Smooth, Clipped])
def test_any_start_that_crashes_the_stock_reaches_the_optimum(kind):
    model, wanted = kind(catch=CATCH, cpue=CPUE), least_nll()
    for capacity in (1.0, 30, 100, 300, 500):
        fit = model.fit(start={"K": capacity})
        assert fit.converged and fit.nll == pytest.approx(wanted, abs=1e-5), capacity


def test_a_start_that_cannot_be_mended_is_still_an_error():
    with pytest.raises(ad.ModelError, match="At the starting values.*`cpue"):
        Schaefer(catch=CATCH, cpue=CPUE).fit(fixed={"K": 300, "r": 0.3})
