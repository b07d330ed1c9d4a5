"""Posteriors with closed forms, and what can be done with their draws."""

import dataclasses
import json
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admbpy as ad
from admbpy.inference.mcmc import run, runner
from admbpy.inference.mcmc.plan import Plan
from admbpy.results.posterior import PosteriorRecord
from admbpy.results.result import record_of

pytestmark = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")

SPECIMEN = Path(__file__).parents[1] / "specimens" / "posterior-1.zip"
Y = pd.Series([1.2, np.nan, 0.4, 2.3], index=range(2001, 2005))


class Conjugate(ad.Model):
    y = ad.Data("year")
    counts = ad.Data(3)
    successes = ad.Data()
    none = ad.Data()

    mean = ad.Parameter(0.0, prior=ad.Normal(0, 1))
    rate = ad.Parameter(1.0, lower=0, prior=ad.Gamma(2, 1))
    share = ad.Parameter(0.5, lower=0, upper=1, prior=ad.Beta(2, 3))
    rare = ad.Parameter(0.5, lower=0, upper=1)
    capped = ad.Parameter(0.0, upper=1)
    unused = ad.Parameter(3.0, lower=2, upper=5)
    tiny = ad.Parameter(1e-9, lower=-1e20, upper=1e20, prior=ad.Normal(3e-9, 1e-9))
    tied = ad.Parameter(0.0, 2, tie=[0, 0], prior=ad.Normal(1, 2))
    held = ad.Parameter(7.0, phase=-1)

    def procedure(self):
        self.observe("y", ad.Normal(self.mean, 1))
        self.observe("counts", ad.Poisson(self.rate))
        self.observe("successes", ad.Binomial(10, self.share))
        self.observe("none", ad.Binomial(12, self.rare))
        self.add_nll("beyond the cap", (self.capped - 2) ** 2 / 2)
        self.report("scaled", self.held * self.rate * jnp.arange(4.0), "year")


EXACT = {
    "mean": stats.norm(3.9 / 4, 0.5),
    "rate": stats.gamma(2 + 4, scale=1 / (1 + 3)),
    "share": stats.beta(2 + 7, 3 + 3),
    "rare": stats.beta(1, 1 + 12),  # flat, with its mode on the lower bound
    "capped": stats.truncnorm(-np.inf, -1, loc=2),  # with its mode on the upper bound
    "unused": stats.uniform(2, 3),  # a singular Hessian
    "tiny": stats.norm(3e-9, 1e-9),
    "tied": stats.norm(1, 2),
}


class Edges(ad.Model):
    gap = ad.Data()

    devs = ad.Parameter(0.0, 3, lower=-1, upper=1, sum_to_zero=True)
    root = ad.Parameter(1.0)
    either = ad.Parameter(1.0)

    def procedure(self):
        # Alone, this would put the last deviation at 2.
        self.add_nll("pull", (self.devs[2] - 2) ** 2 / 2)
        self.add_nll("normal, but NaN below 0", (jnp.sqrt(self.root) ** 2 - 1) ** 2 / 2)
        modes = (-((self.either - centre) ** 2) / 2 for centre in (self.gap, -self.gap))
        self.add_nll("two modes", -jnp.logaddexp(*modes))
        self.penalty("floor", 1e-9 * jnp.maximum(self.root - 2, 0))
        self.doubt(self.root > 3, "The root is large.")
        self.report("sometimes", jnp.log(self.either))


@pytest.fixture(scope="module")
def fit():
    return Conjugate(y=Y, counts=[1, 0, 3], successes=7, none=0).fit()


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.sample(draws=1500, chains=4, seed=1, warmup=400, target_acceptance=0.9)


@pytest.fixture(scope="module")
def edges():
    return Edges(gap=0.0).fit()


def assert_follows(posterior, name, cdf):
    """At five points, the share of draws below is within four of its Monte Carlo errors."""
    for share in (0.025, 0.25, 0.5, 0.75, 0.975):
        values = posterior.values(name)
        below = cdf(values if values.ndim == 2 else values[..., -1]) < share
        error = np.sqrt(
            share * (1 - share) / posterior.summary(name)[["ess_bulk", "ess_tail"]].min(axis=None)
        )
        assert abs(below.mean() - share) < 4 * error < 0.08, (name, share)


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_conjugate_posteriors(fit, posterior, method):
    if method == "metropolis":
        posterior = fit.sample(draws=1500, seed=1, method=method, warmup=30_000, thin=50)
    assert posterior.problems == [] and posterior.converged
    for name, exact in EXACT.items():
        row = posterior.summary(name).iloc[0]
        assert abs(row["mean"] - exact.mean()) < 4 * row["mcse"], name
        assert_follows(posterior, name, exact.cdf)
    assert (posterior.values("held") == 7).all()
    assert (posterior.values("tied")[..., 0] == posterior.values("tied")[..., 1]).all()
    np.testing.assert_allclose(
        posterior.values("scaled"), 7 * posterior.values("rate")[..., None] * np.arange(4)
    )


@pytest.mark.parametrize("method", ["nuts", "metropolis"])
def test_a_balancing_element_keeps_its_bounds_and_nan_is_rejected(edges, method):
    assert edges.estimate("devs")[2] > 1
    lengths = {"nuts": {"warmup": 600, "thin": 4, "target_acceptance": 0.9}, "metropolis": {"warmup": 20_000}}
    posterior = edges.sample(draws=2000, seed=2, method=method, **lengths[method])
    devs = posterior.values("devs")
    assert np.abs(devs).max() <= 1 and np.abs(devs.sum(axis=-1)).max() < 1e-12
    # Given the last deviation d, the other two can lie on a segment of length 2 - |d|.
    grid = np.linspace(-1, 1, 4001)
    mass = np.cumsum((2 - np.abs(grid)) * stats.norm.pdf(grid, 2))
    assert_follows(posterior, "devs", lambda d: np.interp(d, grid, mass / mass[-1]))
    assert_follows(posterior, "root", stats.truncnorm(-1, np.inf, loc=1).cdf)

    problems = " ".join(posterior.problems)
    assert f"`floor` is active at {np.sum(posterior.values('root') > 2):,} of 8,000 draws" in problems
    assert f"At {np.sum(posterior.values('root') > 3):,} of 8,000 draws: The root is large." in problems
    assert "no finite value of `sometimes`" in problems
    assert ("where the model is not finite" in problems) == (method == "nuts")


def test_chains_in_two_modes_are_flagged():
    fit = Edges(gap=8.0).fit()
    with pytest.warns(ad.AdmbpyWarning, match="NOT CONVERGED"):
        posterior = fit.sample(
            300, chains=2, seed=1, method="metropolis", warmup=3000, start=[{"either": -8}, {"either": 8}]
        )
    assert not posterior.converged
    assert "`either`" in posterior.problems[0] and "different modes" in posterior.problems[0]
    assert "NOT CONVERGED" in str(posterior).splitlines()[0] and "`either`" in str(posterior).splitlines()[1]


def test_sticky_stuck_short_and_divergent_chains_are_flagged(fit):
    sticky = fit.sample(500, seed=1, method="metropolis", thin=1, warmup=0)
    assert any("too few effective draws" in problem for problem in sticky.problems)
    assert "cannot be judged" in fit.sample(1, chains=1, seed=1, warmup=0).problems[0]

    def problems(method, step_size):
        chains = run.sample(
            record_of(fit).optimum, Plan(method=method, thin=1, warmup=0, step_size=step_size), 100
        )
        return " ".join(ad.Posterior(PosteriorRecord(chains, None, {})).problems)

    assert "never moved in `mean`" in problems("metropolis", 100.0)
    assert "Trajectories diverged" in problems("nuts", 3.0)


def test_the_seed_decides_the_draws_however_the_run_is_cut_up(fit, monkeypatch, tmp_path):
    options = {"chains": 2, "seed": 5, "warmup": 200, "thin": 2}
    whole = fit.sample(60, **options).to_pandas()
    monkeypatch.setattr(runner, "_SECONDS_A_LEG", 0.0)
    first = fit.sample(25, **options)
    first.derive(extra=lambda draw: draw.rate).save(tmp_path / "chains.zip")
    pd.testing.assert_frame_equal(first.extend(35).to_pandas(), whole, check_exact=True)
    resumed = ad.load(tmp_path / "chains.zip").extend(35, fit=fit)
    pd.testing.assert_frame_equal(resumed.to_pandas(), whole, check_exact=True)
    monkeypatch.undo()

    assert not (whole.loc[0, "rate"] == whole.loc[1, "rate"]).any()
    unseeded = fit.sample(10, chains=1, warmup=0)
    again = fit.sample(10, chains=1, warmup=0, seed=unseeded.provenance["sampling"]["seed"])
    assert (unseeded.values("rate") == again.values("rate")).all()
    assert (unseeded.values("rate") != fit.sample(10, chains=1, warmup=0).values("rate")).any()


def test_an_interruption_keeps_the_draws_so_far(fit, monkeypatch):
    options = {"chains": 2, "seed": 5, "warmup": 0}
    whole, recorded = fit.sample(200, **options), runner.Runner.recorded

    def interrupt(self, first, rows):
        if first > 0:
            raise KeyboardInterrupt
        return recorded(self, first, rows)

    monkeypatch.setattr(runner.Runner, "recorded", interrupt)
    with pytest.warns(ad.AdmbpyWarning, match="interrupted"):
        part = fit.sample(200, **options)
    monkeypatch.undo()
    completed = part.extend(200 - part.values("rate").shape[1])
    assert (completed.values("rate") == whole.values("rate")).all()
    assert "interrupted" not in str(completed)


def test_progress_goes_to_standard_error(fit, monkeypatch, capsys):
    monkeypatch.setattr(run, "_QUIET_SECONDS", 0)
    fit.sample(5, chains=1, seed=1, warmup=0, progress=False)
    assert capsys.readouterr() == ("", "")
    fit.sample(5, chains=1, seed=1, warmup=0)
    out, err = capsys.readouterr()
    assert out == "" and "0/5" in err


def test_chains_do_not_resume_on_another_posterior(fit, posterior, tmp_path):
    posterior.save(tmp_path / "chains.zip")
    saved, model = ad.load(tmp_path / "chains.zip"), record_of(fit).optimum.problem.model
    with pytest.raises(ad.AdmbpyError, match="needs the model"):
        saved.extend(1)
    with pytest.raises(ad.AdmbpyError, match="the data `successes` differ"):
        saved.extend(1, fit=model.replace(successes=6).fit())
    with pytest.raises(ad.AdmbpyError, match="same values"):
        saved.extend(1, fit=model.fit(fixed={"held": 8}))
    surface = record_of(fit).optimum.surface
    wider = dataclasses.replace(surface, upper=np.where(surface.upper == 5, 6, surface.upper))
    with pytest.raises(ad.AdmbpyError, match="density has changed"):
        run.extend(dataclasses.replace(record_of(fit).optimum, surface=wider), record_of(saved).chains, 1)


def test_a_given_start_and_proposal_and_a_kept_warm_up(edges):
    x, u = np.array([0.2, -0.3, 1.5, -0.7]), np.zeros(0)
    sd = np.array([1e-6, 2e-6, 3e-6, 4e-6])
    plan = Plan(1, method="metropolis", warmup=95, thin=10, keep_warmup=True, step_size=1.0, adapt_step=False)
    chains = run.sample(record_of(edges).optimum, plan, 990, starts=[(x, u)], covariance=np.diag(sd**2))
    path = chains.free_values(warmup=True)[0][0]
    assert path.shape == (1000, 4) and chains.free_values()[0].shape == (1, 990, 4)
    np.testing.assert_allclose(path[0], x, atol=1e-4)
    # Steps so small are all accepted, so they show the proposal; near a bound it is bent by the logit.
    np.testing.assert_allclose(np.diff(path, axis=0).std(axis=0)[2:], np.sqrt(10) * sd[2:], rtol=0.1)
    with pytest.raises(ad.AdmbpyError, match="not positive definite"):
        run.sample(record_of(edges).optimum, plan, 1, covariance=np.ones((4, 4)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws` must be a whole number"),
        ({"chains": 2.5}, "`chains` must be a whole number"),
        ({"seed": -1}, "`seed`"),
        ({"thin": 0}, "`thin`"),
        ({"method": "gibbs"}, "'nuts' or 'metropolis'"),
        ({"target_acceptance": 95}, "between 0 and 1"),
        ({"start": [{}, {}]}, "2 starts for 4 chains"),
        ({"start": {"rot": 1}}, "`rot`"),
        ({"start": {"root": -1}}, "Chain 0 cannot begin"),
        ({"start": {"devs": [-0.9, -0.9, 1.8]}}, r"`devs\[2\]` is 1.8"),
    ],
)
def test_bad_options(edges, options, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        edges.sample(**options)


def test_functions_of_the_draws(posterior):
    derived = posterior.derive(
        high=lambda draw: draw.rate > 2, pair=lambda draw: [draw["scaled"][1], draw.high]
    )
    assert (derived.values("high") == (posterior.values("rate") > 2)).all()
    assert (derived.values("pair")[..., 0] == posterior.values("scaled")[..., 1]).all()
    row = derived.summary("high").iloc[0]
    assert abs(row["mean"] - EXACT["rate"].sf(2)) < 4 * row["mcse"]
    for functions, message in (
        ({"rate": lambda draw: 1}, "already has `rate`"),
        ({"new": lambda draw: draw.rat}, "`rat` is not"),
        ({"new": lambda draw: None}, "must return a number"),
    ):
        with pytest.raises(ad.AdmbpyError, match=message):
            posterior.derive(**functions)


def test_posterior_predictive_data(posterior):
    data = posterior.simulate(seed=1)
    assert data["y"].shape == (4, 1500, 4) and np.isnan(data["y"][..., 1]).all()
    # Given its draw, each residual is an independent standard normal; overall, counts are negative binomial.
    residuals = (data["y"] - posterior.values("mean")[..., None])[..., [0, 2, 3]]
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 0.001
    assert np.mean(data["counts"] == 0) == pytest.approx(stats.nbinom(6, 0.8).pmf(0), abs=0.015)
    assert (posterior.simulate(seed=1)["counts"] == data["counts"]).all()


def test_tables(posterior):
    assert posterior.values("scaled").shape == (4, 1500, 4) and not posterior.values("rate").flags.writeable
    assert list(posterior.summary("scaled").index) == [2001, 2002, 2003, 2004]
    assert posterior.summary().loc["held", ["mean", "sd"]].tolist() == [7, 0]
    assert posterior.interval("rate", 0.5) == pytest.approx(EXACT["rate"].interval(0.5), abs=0.05)
    assert posterior.to_pandas().loc[(2, 17), "scaled[2003]"] == posterior.values("scaled")[2, 17, 2]
    assert posterior.statistics()["acceptance"].mean() > 0.8
    assert str(posterior).startswith("Conjugate posterior: converged\n")
    assert "<td>scaled[2004]</td>" in posterior._repr_html_()
    assert len(posterior.geweke()) == 4 * 9 and posterior.geweke()["passed"].mean() > 0.8
    # Like Geweke's, this test fails a sound chain now and then.
    assert posterior.heidelberger_welch("rate").loc["rate", "precise"].sum() >= 3


def test_arviz_gets_the_draws_and_agrees_on_the_diagnostics(fit):
    arviz = pytest.importorskip("arviz")
    # A sticky chain has ties and long autocorrelations, which an ESS must both get right.
    for posterior in (
        fit.sample(500, seed=1, warmup=0),
        fit.sample(2000, seed=1, method="metropolis", thin=1),
    ):
        data = posterior.to_arviz()
        assert (data.posterior["scaled"].sel(year=2003) == posterior.values("scaled")[..., 2]).all()
        for name in ("rate", "rare"):
            theirs = [
                float(function(data, var_names=[name], method=method)[name])
                for function, method in ((arviz.mcse, "mean"), (arviz.ess, "bulk"), (arviz.rhat, "rank"))
            ]
            ours = posterior.summary(name).iloc[0]
            np.testing.assert_allclose(ours[["mcse", "ess_bulk", "r_hat"]], theirs, rtol=1e-6)
            # Where draws tie at a quantile, ArviZ's interpolation can round to just below them and lose
            # them all. So it is given the indicators of the two tails, and not the draws.
            draws = posterior.values(name)
            tails = [1.0 * (draws <= np.quantile(draws, p, method="lower")) for p in (0.05, 0.95)]
            tail = min(arviz.ess(each, method="mean") for each in tails)
            assert ours["ess_tail"] == pytest.approx(tail, rel=1e-6)


def test_the_specimen_opens(tmp_path):
    saved = ad.load(SPECIMEN)
    assert saved.values("scaled").shape == (2, 10, 4) and saved.provenance["sampling"]["seed"] == 7
    np.testing.assert_allclose(saved.to_pandas()["scaled[2002]"], 7 * saved.values("rate").ravel())
    assert "too few effective draws" in " ".join(saved.problems)

    with zipfile.ZipFile(SPECIMEN) as source, zipfile.ZipFile(tmp_path / "cut.zip", "w") as cut:
        cut.writestr("header.json", header := source.read("header.json"))
    assert json.loads(header)["version"] == 1
    with pytest.raises(ad.DataError, match="damaged"):
        ad.load(tmp_path / "cut.zip")
