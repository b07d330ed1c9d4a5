"""Seeded properties of the engine on a nonlinear stock model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy.results.result import record_of

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")


class Production(ad.Model):
    catch = ad.Data("year")
    index = ad.Data("year")
    r = ad.Parameter(0.5, lower=0, upper=2)
    K = ad.Parameter(lambda data: 12 * data.catch.max(), lower=0)
    q = ad.Parameter(lambda data: data.index[0] / (12 * data.catch.max()))
    spare = ad.Parameter(1.0, phase=-1)
    offset = ad.Parameter(0.0)
    sd = ad.Parameter(lambda data: data.index[0] / 5, lower=0)

    def procedure(self):
        def step(biomass, catch):
            return biomass + self.r * biomass * (1 - biomass / self.K) - catch, biomass

        biomass = jax.lax.scan(step, self.K, self.catch)[1]
        trend = self.offset * jnp.cos(jnp.arange(len(biomass)))
        self.observe("index", ad.Normal(self.spare * self.q * biomass + trend, self.sd))
        self.report("MSY", self.r * self.K / 4)


class Confounded(Production):
    spare = ad.Parameter(1.0)


def simulate(seed):
    rng = np.random.default_rng(seed)
    catch = np.r_[np.linspace(20, 150, 14), np.linspace(60, 20, 16)] * rng.uniform(0.9, 1.1, 30)
    biomass = [1000.0]
    for each in catch[:-1]:
        biomass.append(biomass[-1] * (1.4 - 0.4 * biomass[-1] / 1000) - each)
    index = 0.01 * np.array(biomass) + rng.normal(0, 0.3, 30)
    index[rng.integers(1, 30, 3)] = np.nan
    return catch, index


@pytest.mark.parametrize("seed", range(5))
def test_gradients_and_hessians_match_finite_differences(seed):
    catch, index = simulate(seed)
    optimum = record_of(Confounded(catch=catch, index=index).fit(max_evaluations=0)).optimum
    surface, u = optimum.surface, optimum.point.u
    x = (optimum.point.x + 0.1 * (optimum.point.x == 0)) * np.random.default_rng(seed).uniform(0.9, 1.1, 6)
    ends = [(surface.at(x + step, u), surface.at(x - step, u)) for step in np.diag(1e-6 * x)]
    point = surface.at(x, u)
    np.testing.assert_allclose(point.gradient * x, [(a.value - b.value) / 2e-6 for a, b in ends], atol=1e-6)
    differences = np.array([(a.gradient - b.gradient) * x / 2e-6 for a, b in ends])
    np.testing.assert_allclose(surface.curvature(point).hessian * np.outer(x, x), differences, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("mass", "survey"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e6, 1e-6), (1e-6, 1e6)])
def test_rescaling_rescales_the_answers_and_changes_no_verdict(seed, mass, survey):
    catch, index = simulate(seed)
    base = Production(catch=catch, index=index).fit()
    scaled = Production(catch=catch * mass, index=index * survey).fit()
    assert base.converged and scaled.converged and scaled.problems == []
    for name, factor in {
        "r": 1,
        "K": mass,
        "q": survey / mass,
        "offset": survey,
        "sd": survey,
        "MSY": mass,
    }.items():
        assert scaled.estimate(name) / factor == pytest.approx(base.estimate(name), abs=1e-5 * base.se(name))
        assert scaled.se(name) / factor == pytest.approx(base.se(name), rel=1e-5)

    flat = Confounded(catch=catch * mass, index=index * survey).fit()
    assert not flat.converged and len(flat.problems) == 1 and "`q`, `spare`:" in flat.problems[0]
    assert flat.se("MSY") / mass == pytest.approx(base.se("MSY"), rel=1e-4)
