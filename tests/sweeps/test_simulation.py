"""Simulated data against the moments that the model implies. Tolerances are about four Monte Carlo SEs."""

import jax.numpy as jnp
import numpy as np
import pytest
from sweeps import cases

import admbpy as ad


def test_observations_follow_the_fit_and_gaps_stay(line):
    y = line.simulate(4000, seed=1).values("y")
    assert y.shape == (4000, 20) and np.isnan(y[:, 3]).all()
    z = np.delete((y - line.estimate("mean")) / line.estimate("sd"), 3, axis=1)
    assert np.abs(z.mean(axis=0)).max() < 0.07
    np.testing.assert_allclose(np.cov(z.T), np.eye(19), atol=0.09)


def test_truth_replaces_estimates_and_inputs(line):
    simulation = line.simulate(2, seed=1, truth={"level": 1, "slope": 0, "sd": 1e-9, "offset": 10})
    np.testing.assert_allclose(np.delete(simulation.values("y"), 3, axis=1), 11)
    np.testing.assert_allclose(simulation.values("mean"), 11)
    assert simulation.model(1).offset == 10 and list(simulation.model(1).labels("year")) == list(cases.YEARS)
    with pytest.raises(ad.ModelError, match="`slop`"):
        line.simulate(truth={"slop": 1})
    with pytest.raises(ad.ModelError, match="outside its bounds"):
        line.simulate(truth={"sd": -1})


def test_observations_follow_the_redrawn_states_whatever_the_order(walk):
    simulation = walk.simulate(4000, seed=2)
    states, expected = simulation.values("state"), cases.walk_covariance(walk.estimate("step"))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.cov(states.T) / scale, expected / scale, atol=0.09)
    assert np.std(simulation.values("y") - states) == pytest.approx(walk.estimate("noise"), rel=0.01)


def test_states_can_be_held(walk):
    simulation = walk.simulate(4000, seed=2, redraw=False)
    assert (simulation.values("state") == walk.estimate("state")).all()
    np.testing.assert_allclose(simulation.values("y").mean(axis=0), walk.estimate("state"), atol=0.08)


def test_closed_form_q_and_sigma_are_those_of_the_original_data(index):
    level, slope, sd = cases.least_squares(np.log(cases.index_data()), np.arange(20))
    errors = np.log(index.simulate(2000, seed=3).values("index")) - level - slope * np.arange(20)
    assert abs(errors.mean()) < 0.02 * sd and errors.std() == pytest.approx(sd, rel=0.015)
    with pytest.warns(ad.AdmbpyWarning, match="closed-form"):
        index.simulate(truth={"rate": 0.5})


class Mixed(ad.Model):
    """Every awkward kind of statement at once. All is fixed or simple, as only the draws matter."""

    total = ad.Data("year")
    marked = ad.Data("year")
    ages = ad.Data("year", "age")
    catch = ad.Data("year")
    rate = ad.Parameter(30.0, lower=0)
    walk = ad.Parameter(0.0, "year")
    devs = ad.Parameter(0.0, "year", sum_to_zero=True)

    def procedure(self):
        self.observe("marked", ad.Binomial(self.total, 0.5))
        self.observe("total", ad.Poisson(self.rate))
        self.observe("ages", ad.Multinomial(10, jnp.array([0.5, 0.3, 0.2])))
        self.observe("catch", ad.LogNormal(1 + self.walk + self.devs, 0.2))
        self.process("walk", ad.Normal(jnp.concatenate([jnp.zeros(1), self.walk[:-1]]), 0.5))
        self.process("devs", ad.Normal(0.0, 0.1))


@pytest.fixture(scope="module")
def mixed():
    ages = np.tile([5, 3, 2], (4, 1))
    return Mixed(total=[28, 33, 30, 25], marked=[14, 20, 11, 12], ages=ages, catch=[3, 4, 2, 3]).fit()


def test_awkward_statements(mixed):
    simulation = mixed.simulate(4000, seed=4, redraw=True)
    total, marked, ages, catch, walk, devs = map(
        simulation.values, ["total", "marked", "ages", "catch", "walk", "devs"]
    )
    assert total.dtype == ages.dtype == np.int64 and (ages.sum(axis=-1) == 10).all()
    assert catch.dtype == float, "whole numbers with a continuous distribution must not be rounded"
    # Half of the new totals are marked, not half of the old.
    assert np.var(marked - total / 2) == pytest.approx(29 / 4, rel=0.05)
    np.testing.assert_allclose(np.cov(walk.T), 0.25 * (1 + np.minimum.outer(range(4), range(4))), atol=0.08)
    np.testing.assert_allclose(devs.sum(axis=1), 0, atol=1e-14)
    assert devs.var() == pytest.approx(0.01 * 3 / 4, rel=0.05)
    assert np.std(np.log(catch) - 1 - walk - devs) == pytest.approx(0.2, rel=0.025)


def test_a_choice_for_each_data_set(mixed):
    with pytest.raises(ad.ModelError, match="`marked` follows a Binomial"):
        mixed.bootstrap(2, resample="residual")
    choice = {"catch": "residual", "marked": "unchanged", "total": "unchanged"}
    simulation = mixed.simulate(50, seed=4, resample=choice)
    fitted = 1 + mixed.estimate("walk") + mixed.estimate("devs")
    drawn = np.log(simulation.values("catch")) - fitted
    np.testing.assert_allclose(np.unique(drawn.round(9)), np.sort(np.log([3, 4, 2, 3]) - fitted), atol=1e-8)
    assert (simulation.values("ages") == mixed.simulate(50, seed=4, redraw=True).values("ages")).all()


def test_an_effect_without_a_process_is_not_redrawn_silently():
    class Raw(ad.Model):
        y = ad.Data("year")
        sd = ad.Parameter(1.0, lower=0)
        effect = ad.RandomEffect(0.0, "year")

        def procedure(self):
            self.add_nll("effect", self.effect**2 / 2)
            self.observe("y", ad.Normal(self.effect, self.sd))

    fit = Raw(y=[3.0, -2.0, 1.0]).fit(hessian="none")
    with pytest.raises(ad.ModelError, match="`effect` has no `self.process`.*redraw=False"):
        fit.simulate()
    with pytest.warns(ad.AdmbpyWarning, match="add_nll"):
        assert fit.simulate(redraw=False).values("y").shape == (1, 3)
