"""What a fit gives beyond its estimates: intervals, the AIC, its printout, new quantities, draws and pickles."""

import math
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import admbpy as ad
from admbpy.core.intervals import within_bounds

SPECIMENS = Path(__file__).parents[1] / "specimens"
YEARS = range(1991, 2021)
Y = pd.Series(
    np.cumsum(np.random.default_rng(3).normal(0, 0.3, 30)) + np.random.default_rng(4).normal(0, 0.2, 30),
    YEARS,
)


class Walk(ad.Model):
    y = ad.Data("year")
    level = ad.Parameter(0.0)
    sigma = ad.Parameter(0.5, lower=0)
    tau = ad.Parameter(0.5, lower=0)
    walk = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("walk", ad.Markov(ad.Normal(0, 1), lambda last: ad.Normal(last, self.sigma)))
        self.observe("y", ad.Normal(self.level + self.walk, self.tau))
        biomass = jnp.exp(self.level + self.walk)
        self.report("biomass", biomass, "year", lower=0, title="Biomass", unit="t")
        self.report("change", self.tau * biomass[-1] / biomass[:5].mean(), title="Scaled change")
        self.report("one", (self.tau * 3.3) / self.tau / 3.3, title="A constant")
        self.report("misfit", jnp.sum((self.y - self.level - self.walk) ** 2))


class Mean(ad.Model):
    y = ad.Data("i")
    mean = ad.Parameter(1.0, upper=10)

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, 2.0))
        self.doubt(self.mean > 5, "The mean is too large.")


@pytest.fixture(scope="module")
def fit():
    return Walk(y=Y).fit()


@pytest.mark.parametrize("far", [1e12, 1e16, 1e20, 1e308, np.inf])
def test_a_far_bound_does_not_bend_an_interval(far):
    value, move = np.full(2, 2.1), np.array([-0.2, 0.2])
    np.testing.assert_allclose(within_bounds(value, move, -far, far), [1.9, 2.3], rtol=1e-11)
    np.testing.assert_allclose(within_bounds(value, move, -far, np.inf), [1.9, 2.3], rtol=1e-11)
    np.testing.assert_allclose(within_bounds(value, move, 0, far), 2.1 * np.exp(move / 2.1), rtol=1e-11)
    np.testing.assert_allclose(
        within_bounds(value, move, -far, 2.2), 2.2 - 0.1 * np.exp(-move / 0.1), rtol=1e-11
    )


def test_near_bounds_give_the_logit_and_keep_their_digits():
    move = np.array([-30, -0.1, 0, 0.1, 3])
    exact = special.expit(special.logit(0.2) + move / 0.16)
    np.testing.assert_allclose(within_bounds(np.full(5, 0.2), move, 0, 1), exact, rtol=1e-12)
    ends = within_bounds(np.array([0.2, 0.2, 0.2, 0.0]), np.array([-np.inf, np.inf, np.nan, -1]), 0, 1)
    np.testing.assert_array_equal(ends, [0, 1, np.nan, 0])


def test_the_aic_counts_parameters_however_they_were_estimated(fit, tmp_path):
    class Profiled(ad.Model):
        x, y = ad.Data("i"), ad.Data("i")
        slope = ad.Parameter(0.0)

        def procedure(self):
            intercept = jnp.mean(self.y - self.slope * self.x)
            mean = intercept + self.slope * self.x
            sd = jnp.sqrt(jnp.mean((self.y - mean) ** 2))
            self.observe("y", ad.Normal(mean, sd))
            self.report("intercept", intercept, estimated=True)
            self.report("sd", sd, estimated=True)

    x, y = np.arange(30.0), Y.to_numpy()
    line, variance = Profiled(x=x, y=y).fit(), np.polyfit(x, y, 1, full=True)[1][0] / 30
    assert line.aic == pytest.approx(30 * (np.log(2 * np.pi * variance) + 1) + 2 * 3)
    assert "3 parameters (1 searched, 2 estimated in closed form)" in str(line)
    reml = Walk(y=Y).fit(reml="level")
    assert (reml.aic - 2 * reml.nll, fit.aic - 2 * fit.nll) == pytest.approx((6, 6))
    for each in (line, reml):
        each.save(tmp_path / "fit.zip")
        assert ad.load(tmp_path / "fit.zip").aic == each.aic


def test_a_printed_fit_has_the_main_results_and_the_rest_on_request(fit, capsys):
    text = str(fit)
    assert len(text.splitlines()) < 22 and f"on the {fit.engine} engine" in text
    rows = {line.split()[0]: line for line in text.splitlines() if line}
    assert rows["biomass[2020]"].endswith("Biomass (t)") and {"sigma", "change"} <= rows.keys()
    assert not {"one", "misfit", "biomass[2019]", "walk[2020]"} & rows.keys()
    assert "biomass[2020]" in fit._repr_html_()
    fit.describe()
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if line}
    assert set(fit.summary().index) <= rows.keys() and rows["one"][1:3] == ["1", "0"]


def test_derived_quantities_have_the_errors_of_reported_ones(fit, tmp_path):
    more = fit.derive(
        again=lambda at: np.exp(at.level + at.walk),
        first=lambda at: at.again[:5].mean(),
        ratio=lambda at: at.tau * at["biomass"][-1] / at.first,
    )
    np.testing.assert_allclose(more.se("again"), fit.se("biomass"), rtol=1e-7)
    assert more.summary("again").index.tolist() == list(YEARS)
    assert (more.estimate("ratio"), more.se("ratio")) == pytest.approx(
        (fit.estimate("change"), fit.se("change"))
    )
    covariance = more.covariance("ratio", "change", "sigma")
    np.testing.assert_allclose(covariance["ratio"], covariance["change"], rtol=1e-6)
    assert "ratio" in str(more) and "ratio" not in fit.summary().index and more.aic == fit.aic

    more.save(tmp_path / "fit.zip")
    saved = ad.load(tmp_path / "fit.zip")
    assert str(saved) == str(more)
    assert saved.derive(log=lambda at: math.log(at.tau)).se("log") == pytest.approx(
        fit.se("tau") / fit.estimate("tau")
    )
    with pytest.raises(ad.AdmbpyError, match="needs the model"):
        saved.derive(last=lambda at: at.walk[-1])
    with pytest.raises(ad.AdmbpyError, match="derived after the fit"):
        more.profile("ratio")


def test_a_derived_quantity_without_a_slope_gets_no_standard_error():
    fit = Mean(y=[1e-6, 1e-6, 1e-6, 1e-6]).fit(start={"mean": 1e-6})
    mean = fit.estimate("mean")
    assert fit.derive(log=lambda at: math.log(at.mean)).se("log") == pytest.approx(1 / mean)
    assert fit.derive(shifted=lambda at: at.mean + 100).se("shifted") == pytest.approx(1)
    assert fit.derive(square=lambda at: (at.mean - mean) ** 2).se("square") == pytest.approx(0, abs=1e-9)
    for function in (lambda at: abs(at.mean - mean), lambda at: 1.0 * (at.mean > mean), lambda at: np.nan):
        with pytest.warns(ad.AdmbpyWarning, match="not finite or not smooth"):
            assert np.isnan(fit.derive(odd=function).se("odd"))
    for functions, message in (
        ({"high": lambda at: at.mean > 1}, "true or false"),
        ({"mean": lambda at: 1.0}, "already has"),
        ({"typo": lambda at: at.maen}, "Did you mean `mean`"),
    ):
        with pytest.raises(ad.AdmbpyError, match=message):
            fit.derive(**functions)
    with pytest.warns(ad.AdmbpyWarning):
        bounded = Mean(y=[20.0, 20, 20, 20]).fit()
    assert np.isnan(bounded.derive(twice=lambda at: 2 * at.mean).se("twice"))


def test_draws_follow_the_joint_normal_approximation(fit):
    draws = fit.draws(4000, seed=1)
    np.testing.assert_allclose(draws["biomass"], np.exp(draws["level"][:, None] + draws["walk"]))
    # On the log scale a bounded parameter is normal, with the delta method's covariances.
    tau = fit.estimate("tau")
    joint = np.column_stack([draws["level"], tau * np.log(draws["tau"] / tau), draws["walk"]])
    exact = fit.covariance("level", "tau", "walk").to_numpy()
    errors = np.sqrt(exact.diagonal())
    centre = np.concatenate([[fit.estimate("level"), 0], fit.estimate("walk")])
    # Four and a half Monte Carlo errors, which are 1 / sqrt(n) for a mean and at most sqrt(2 / n) for a covariance.
    assert np.abs((joint.mean(axis=0) - centre) / errors).max() < 4.5 / 4000**0.5
    assert np.abs((np.cov(joint.T) - exact) / np.outer(errors, errors)).max() < 4.5 * (2 / 4000) ** 0.5
    contrast = fit.derive(step=lambda at: at.walk[10] - at.walk[9]).se("step")
    assert np.std(draws["walk"][:, 10] - draws["walk"][:, 9]) == pytest.approx(contrast, rel=0.05)
    np.testing.assert_array_equal(fit.draws(5, seed=1)["walk"], fit.draws(5, seed=1)["walk"])


def test_a_doubt_counts_in_draws_and_in_chains(tmp_path):
    fit = Mean(y=[4.0, 4, 4, 4]).fit()
    with pytest.warns(ad.AdmbpyWarning, match="of 200 draws: The mean is too large"):
        fit.draws(200, seed=1)
    with pytest.warns(ad.AdmbpyWarning, match="NOT CONV"):
        posterior = fit.sample(seed=1, engine="tape")
    assert posterior.problems == [
        f"At {np.sum(posterior.values('mean') > 5):,} of 4,000 draws: The mean is too large."
    ]
    posterior.save(tmp_path / "chains.zip")
    for again in (ad.load(tmp_path / "chains.zip"), pickle.loads(pickle.dumps(posterior))):
        assert not again.converged and again.problems == posterior.problems
    with pytest.raises(ad.AdmbpyError, match="`engine` must be"):
        fit.sample(engine="gpu")


def test_a_pickled_fit_can_still_use_its_model(fit):
    fit = fit.derive(half=lambda at: at.tau / 2)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert str(again) == str(fit) and again.provenance == fit.provenance
    pd.testing.assert_frame_equal(
        again.covariance("change", "walk"), fit.covariance("change", "walk"), rtol=1e-5
    )
    held = pickle.loads(pickle.dumps(Walk(y=Y).fit(fixed={"tau": 0.3})))
    assert (held.draws(3, seed=1)["tau"] == 0.3).all()


def test_specimens_with_titles_flags_and_reml_open():
    saved = ad.load(SPECIMENS / "fit-2.zip")
    assert "Biomass (t)" in str(saved) and saved.se("half") == pytest.approx(saved.se("tau") / 2)
    for version, each in ((1, ad.load(SPECIMENS / "fit-1-reml.zip")), (2, saved)):
        assert each.aic - 2 * each.nll == pytest.approx(6), version
    for name in ("posterior-1-doubt.zip", "posterior-2.zip"):
        chains = ad.load(SPECIMENS / name)
        assert (
            f"At {np.sum(chains.values('mean') > 5)} of 40 draws: The mean is too large." in chains.problems
        )
    with pytest.warns(ad.AdmbpyWarning):
        longer = ad.load(SPECIMENS / "posterior-1-doubt.zip").extend(5, fit=Mean(y=[4.0, 4, 4, 4]).fit())
    assert longer.values("mean").shape == (2, 25)
