"""What is drawn is read back from the axes and compared with the fit's own numbers or with closed forms."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

import admbpy as ad
from admbpy import plots
from admbpy.core.quantities import Quantity
from admbpy.inference import fitted
from admbpy.plots import canvas
from admbpy.plots.status import densest_regions


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def key(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).get_texts()]


def remarks(ax):
    return [text.get_text() for text in ax.texts]


def band_at(ax, x):
    vertices = ax.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_matplotlib_is_not_imported_until_something_is_drawn():
    code = "import sys, admbpy as ad; ad.plots, ad.write_report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0


def test_indices_show_the_data_the_fit_and_the_lognormal_range(stock, stock_fit):
    first, second = plots.indices(stock_fit)
    assert [first.get_title(), second.get_title()] == list(stock.labels("series"))
    table = stock_fit.residuals("index").xs(stock.labels("series")[1], level="series")
    points, line = second.lines
    assert_allclose(points.get_xydata(), table["observed"].dropna().reset_index())
    assert_allclose(line.get_ydata(), table["predicted"])
    median = 0.01 * stock_fit.estimate("spawning_biomass")[4]
    assert_allclose(
        second.collections[0].get_segments()[0][:, 1], stats.lognorm(0.25, scale=median).interval(0.95)
    )
    first.figure.canvas.draw()  # The title is not valid mathtext.


def test_residuals_are_the_fits_own(stock, stock_fit):
    label, given = stock.labels("series")[0], plt.subplots()[1]
    assert plots.residuals(stock_fit, "index", label, ax=given) is given
    expected = stock_fit.residuals("index").xs(label, level="series")["residual"].dropna()
    assert_allclose(given.lines[-1].get_xydata(), expected.reset_index())


def test_compositions_and_their_bubbles(stock, stock_fit):
    counts = stock.ages[-1]
    shares = np.exp(-0.5 * np.arange(1, 6)) * stock_fit.estimate("selectivity")[0]
    shares /= shares.sum()
    ax = plots.compositions(stock_fit, label=2016)
    assert ax.get_title() == "2016"
    assert_allclose(ax.patches[0].get_data().values, counts / 50)
    assert_allclose(ax.lines[0].get_ydata(), shares)

    pearson = (stock.ages - 50 * shares) / np.sqrt(50 * shares * (1 - shares))
    filled = plots.residuals(stock_fit, "ages").collections[0]
    assert_allclose(filled.get_offsets(), np.argwhere(pearson > 0) + [2001, 1])
    assert_allclose(
        filled.get_sizes() / pearson[pearson > 0], filled.get_sizes()[0] / pearson[pearson > 0][0]
    )


def test_catches_are_stacked(stock, stock_fit):
    assert_allclose(plots.catches(stock_fit).patches[-1].get_data().values, stock.catch.sum(axis=1))


@pytest.mark.parametrize("kind", ["fit", "bootstrap", "posterior"])
def test_a_series_has_its_sources_band(stock_fit, ran, kind):
    result = ran.get(kind, stock_fit)
    ax = plots.series(result, "spawning_biomass", level=0.8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("year", "spawning_biomass")
    assert_allclose(band_at(ax, 2016), [end[-1] for end in result.interval("spawning_biomass", 0.8)])
    assert key(ax)[-1].startswith("80% ")
    assert ("NOT CONVERGED" in remarks(ax)) == (kind == "posterior")


def test_lines_differ_without_colour(stock, stock_fit):
    ax = plots.selectivity(stock_fit)
    assert key(ax)[:2] == list(stock.labels("fleet")) and ax.get_xlabel() == "age"
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], stock_fit.estimate("selectivity"))
    assert len({(canvas.style(i, 9)["linestyle"], canvas.style(i, 9)["marker"]) for i in range(35)}) == 35


def test_recruits_are_paired_with_their_parents(stock_fit):
    spawners, recruits = stock_fit.estimate("spawning_biomass"), stock_fit.estimate("recruits")
    ax = plots.stock_recruit(stock_fit)  # The youngest age is 1.
    assert_allclose(ax.lines[0].get_data(), [spawners[:-1], recruits[1:]])
    assert_allclose(plots.stock_recruit(stock_fit, lag=0).lines[0].get_data(), [spawners, recruits])


def test_kobe_shares_are_those_of_the_draws(ran):
    B, F = (ran["posterior"].values(name)[..., -1] for name in ("B_over_Bmsy", "F_over_Fmsy"))
    assert remarks(plots.kobe(ran["posterior"]))[0] == f"{np.mean((B >= 1) & (F <= 1)):.0%}"


@pytest.mark.parametrize("correlation", [0.0, -0.999])
def test_credible_regions_hold_their_share_of_fresh_draws(correlation):
    covariance = 0.09 * np.array([[1, correlation], [correlation, 1]])
    draws, fresh = np.exp(np.random.default_rng(1).multivariate_normal([0, 0], covariance, (2, 8000)))
    for level, rings in zip((0.5, 0.95), densest_regions(draws, (0.5, 0.95)), strict=True):
        # Three standard errors of the difference between two shares of 8000.
        error = 3 * np.sqrt(2 * level * (1 - level) / 8000)
        assert sum(Path(ring).contains_points(fresh).mean() for ring in rings) == pytest.approx(
            level, abs=error
        )


def test_kobe_ellipse_includes_the_random_effects(herd_fit):
    names = ["B_over_Bmsy", "F_over_Fmsy"]
    centre = np.array([herd_fit.estimate(name)[-1] for name in names])
    covariance = herd_fit.covariance(*names).to_numpy()[5::6, 5::6] / np.outer(centre, centre)
    away = np.log(plots.kobe(herd_fit, levels=[0.9]).patches[-1].get_xy() / centre)
    assert_allclose((away @ np.linalg.inv(covariance) * away).sum(axis=1), stats.chi2(2).ppf(0.9))


def test_projections_and_risk(ran):
    fits = ran["projections"]
    ax = plots.projections(fits)
    assert key(ax)[:3] == ["catch 60", "catch 75", "catch 90"]
    assert_allclose(ax.lines[-1].get_data(), [range(2017, 2023), fits[90].estimate("projected_biomass")])

    name = "projected_depletion"
    normal = [stats.norm(fits[c].estimate(name)[-1], fits[c].se(name)[-1]).cdf(0.3) for c in (60, 75, 90)]
    assert_allclose(plots.risk(fits, 0.3).lines[0].get_data(), [[60, 75, 90], normal])
    ever = np.mean(ran["posterior"].values("depletion").min(axis=-1) < 0.4)
    assert plots.risk({60: ran["posterior"]}, 0.4, "depletion", ever=True).lines[0].get_ydata() == [ever]
    table = pd.DataFrame({"risk": [0.5, 0.1], "risk_se": 0.01}, [20, 10])
    assert_allclose(plots.risk(table).lines[0].get_data(), [[10, 20], [0.1, 0.5]])


def test_profile_has_a_line_for_each_component_that_moves(stock, ran):
    (profile,) = ran["profiles"]
    ax = plots.profile(profile)
    assert key(ax)[:3] == ["total", *(f"index[{name}]" for name in stock.labels("series"))]
    assert "ages" not in key(ax)
    assert_allclose(sum(line.get_ydata() for line in ax.lines[1:-2]), profile.table()["total"], atol=1e-6)
    assert ax.lines[-2].get_ydata()[0] == pytest.approx(stats.chi2(1).ppf(0.95) / 2)


def test_peels_end_in_their_own_years(stock, stock_fit, ran):
    peels = ran["retrospective"]
    ax = plots.retrospective(peels, "depletion")
    assert [line.get_xdata()[line.get_markevery()[0]] for line in ax.lines[1:]] == [2015, 2014, 2013]
    assert remarks(ax) == [f"Mohn's rho {peels.mohns_rho('depletion'):.3f}"]
    assert_allclose(band_at(ax, 2016), [end[-1] for end in stock_fit.interval("depletion")])

    ax = plots.hindcast(peels, "index", stock.labels("series")[1])
    assert_allclose(ax.lines[-1].get_xydata()[-1], [2014, peels.predictions("index")[2, 13, 1]])
    assert remarks(ax) == [f"MASE {peels.mase('index')[1]:.2f}"]


def test_priors_are_cut_at_their_bounds(ran):
    K, decline, a50 = (ax.lines[0].get_data() for ax in plots.prior_posterior(ran["posterior"]))
    assert_allclose(K[1], stats.lognorm(0.3, scale=np.exp(7)).pdf(K[0]))
    assert_allclose(decline[1], stats.truncnorm(0, 2, scale=0.1).pdf(decline[0]))
    assert_allclose(a50[1], 1 / 5)


def test_traces_and_histograms(ran):
    ax = plots.traces(ran["posterior"], "depletion[2010]")
    assert ax.get_title() == "depletion[2010]"
    assert_allclose(ax.lines[2].get_ydata(), ran["posterior"].values("depletion")[1, :, 9])
    heights, edges, _ = plots.histograms(ran["bootstrap"], "MSY").patches[0].get_data()
    assert_allclose(heights, np.histogram(ran["bootstrap"].values("MSY"), edges, density=True)[0])


def test_unordered_data_are_drawn_against_their_fitted_values(herd_fit):
    ax = plots.indices(herd_fit, "weights")
    assert ax.get_xlabel() == "fitted weights"
    assert_allclose(ax.lines[0].get_xdata(), herd_fit.estimate("slope") * np.array([3, 1, 4, 2]))


def test_errors_say_what_is_lacking(stock_fit, herd_fit, ran, tmp_path):
    stock_fit.save(tmp_path / "fit.zip")
    for draw, message in [
        (lambda: plots.series(stock_fit, "depleton"), "Did you mean `depletion`"),
        (lambda: plots.series(stock_fit, "K"), "`K` is one number"),
        (lambda: plots.series(ran["jitter"], "K"), "needs the result of `model.fit"),
        (lambda: plots.indices(stock_fit, label="north"), "`index` has no label 'north'"),
        (lambda: plots.indices(stock_fit, ax=plt.subplots()[1]), "2 panels, but `ax` holds 1"),
        (lambda: plots.indices(ad.load(tmp_path / "fit.zip")), "a saved fit does not hold"),
        (lambda: plots.compositions(stock_fit, label=2001), "no observations there"),
        (lambda: plots.residuals(stock_fit), "Say which data.*'index', 'ages'"),
        (lambda: plots.residuals(herd_fit, "weights"), "`weights` needs the method `cdf`"),
        (lambda: plots.selectivity(herd_fit), "needs `selectivity`.*self.report"),
        (lambda: plots.stock_recruit(herd_fit), "needs `spawners`"),
        (lambda: plots.projections(herd_fit), "future_catch"),
        (lambda: plots.kobe(stock_fit, levels=[95]), "between 0 and 1"),
        (lambda: plots.risk(ran["projections"], ever=True), "needs a posterior or a bootstrap"),
        (lambda: plots.traces(stock_fit), "fit.sample"),
        (lambda: plots.traces(ran["posterior"], "depletion[1900]"), r"runs from depletion\[2001\]"),
        (lambda: plots.prior_posterior(ran["posterior"], fit=herd_fit), "other data"),
        (lambda: plots.retrospective(ran["retrospective"], "K"), "needs a series by year"),
    ]:
        with pytest.raises(ad.AdmbpyError, match=message):
            draw()


def test_samples_are_laid_out_by_their_fleets_and_years():
    quantity = Quantity("lengths", (3, 2), ("sample", "bin"), (None, np.array([10, 20])))
    data = fitted.Fitted(quantity, np.arange(6.0), True, True, predicted=-np.arange(6.0))
    keys = {"sample_year": np.array([1999, 1998, 1999]), "sample_fleet": np.array(["line", "net", "net"])}
    table = fitted._by_year(data, keys)
    assert table.quantity.element(2) == "lengths[line, 1999, 10]"
    assert_allclose(table.observed, [np.nan, np.nan, 0, 1, 2, 3, 4, 5])
    assert_allclose(table.predicted, -table.observed)
    assert fitted._by_year(data, {"sample_year": keys["sample_year"]}) is data  # Two samples would collide.
