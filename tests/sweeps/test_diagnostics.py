"""Peels, grids, jitter and the Laplace check, against calculations made separately."""

import jax.numpy as jnp
import numpy as np
import pytest
from sweeps import cases

import admbpy as ad
from admbpy.xla.compiled import compilations


def peeled_lines(y, x, peels):
    """The fitted line over all years, from the full data and then from each peel."""
    fits = [cases.least_squares(y[: 20 - peel], x[: 20 - peel]) for peel in range(peels + 1)]
    return np.array([level + slope * x for level, slope, _ in fits])


def rho(series, ahead=0):
    return np.mean([series[p, 19 - p + ahead] / series[0, 19 - p + ahead] - 1 for p in range(1, len(series))])


def test_mohns_rho_and_mase(line):
    y = cases.line_data()["y"].to_numpy()
    before = compilations["admbpy.xla.evaluation._descend"]
    retro, lines = line.retrospective(5), peeled_lines(y, cases.X, 5)
    assert compilations["admbpy.xla.evaluation._descend"] == before
    assert retro.method == "mask" and retro.years == [2019, 2018, 2017, 2016, 2015]
    assert retro.mohns_rho("mean") == pytest.approx(rho(lines), rel=1e-6)
    assert retro.mohns_rho("mean", ahead=1) == pytest.approx(rho(lines, 1), rel=1e-6)
    assert retro.summary().loc["mean", "mohns_rho"] == pytest.approx(rho(lines), rel=1e-6)
    np.testing.assert_allclose(retro.values("mean")[1], [*lines[2, :18], np.nan, np.nan], rtol=1e-7)
    for horizon in (1, 2):
        peels = range(horizon, 6)
        errors = [abs(y[19 - p + horizon] - lines[p, 19 - p + horizon]) for p in peels]
        naive = [abs(y[19 - p + horizon] - y[19 - p]) for p in peels]
        assert retro.mase("y", horizon=horizon) == pytest.approx(sum(errors) / sum(naive), rel=1e-6)
    assert "mohns_rho" in repr(retro)


def test_peels_skip_unobserved_years_and_keep_fixed_values():
    data = cases.line_data()
    data["y"].iloc[[17, 19]] = np.nan
    y = data["y"].to_numpy()
    retro = cases.Line(**data).fit(fixed={"slope": 2.0}).retrospective(3)
    assert retro.years == [2018, 2017, 2016] and (retro.values("slope") == 2).all()
    levels = [np.nanmean((y - 2 * cases.X)[:end]) for end in (18, 17, 16)]
    np.testing.assert_allclose(retro.values("level"), levels, rtol=1e-7)
    errors = abs(y[18] - levels[0] - 2 * cases.X[18]) + abs(y[16] - levels[2] - 2 * cases.X[16])
    assert retro.mase("y") == pytest.approx(errors / (abs(y[18] - y[16]) + abs(y[16] - y[15])), rel=1e-6)


def test_closed_form_q_is_computed_from_each_peel(index):
    logs = np.log(cases.index_data().to_numpy())
    retro, lines = index.retrospective(4), peeled_lines(logs, np.arange(20.0), 4)
    assert retro.mohns_rho("depletion") == pytest.approx(rho(np.exp(lines - lines[:, :1])), rel=1e-6)
    errors = sum(abs(logs[20 - p] - lines[p, 20 - p]) for p in range(1, 5))
    assert retro.mase("index") == pytest.approx(errors / np.abs(np.diff(logs[-5:])).sum(), rel=1e-6)


def test_peels_of_a_state_space_model_are_fits_to_shorter_series(walk):
    retro, y = walk.retrospective(2), cases.walk_data().to_numpy()[:18]
    step, noise = cases.walk_optimum(y)
    assert (retro.values("step")[1], retro.values("noise")[1]) == pytest.approx((step, noise), rel=1e-5)
    covariance = cases.walk_covariance(step)
    smoothed = covariance[:, :18] @ np.linalg.solve(covariance[:18, :18] + noise**2 * np.eye(18), y)
    np.testing.assert_allclose(retro.predictions("y")[1], smoothed, atol=1e-5)


def test_a_model_written_with_add_nll_is_truncated(squares):
    retro = squares.retrospective(2)
    y = 5 + 2 * cases.X + np.random.default_rng(0).normal(size=20)
    assert retro.method == "truncate"
    assert retro.mohns_rho("mean") == pytest.approx(rho(peeled_lines(y, cases.X, 2)), rel=1e-6)
    with pytest.raises(ad.AdmbpyError, match="add_nll"):
        retro.mase("y")
    with pytest.raises(ad.ModelError, match="nothing to mask"):
        squares.retrospective(2, method="mask")


class Yearly(ad.Model):
    """A parameter for each year, and observations in long form."""

    catch = ad.Data("year")
    sample = ad.Data("record")
    when = ad.Data("record")
    effort = ad.Parameter(1.0, "year")
    mean = ad.Parameter(0.0)

    def procedure(self):
        self.observe("catch", ad.Normal(self.effort, 1.0))
        self.observe("sample", ad.Normal(self.mean, 1.0))


def test_parameters_of_peeled_years_and_observations_in_long_form():
    data = {"sample": [1.0, 2.0, 6.0, 11.0], "when": [2001, 2002, 2003, 2004]}
    fit = Yearly(catch=cases.series([4.0, 5.0, 7.0, 6.0]), **data).fit()
    with pytest.raises(ad.ModelError, match="`sample` have no dimension 'year'"):
        fit.retrospective(2)
    retro = fit.retrospective(2, times={"sample": "when"})
    assert retro.converged.all()
    np.testing.assert_allclose(retro.values("mean"), [3, 1.5])
    np.testing.assert_allclose(retro.values("effort", ahead=2)[1], [4, 5, np.nan, np.nan])
    with pytest.raises(ad.AdmbpyError, match="only the peeled years determine"):
        retro.mase("catch")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"peels": 20}, "too few"), ({"dim": "years"}, "Did you mean `year`"), ({"method": "cut"}, "`method`")],
)
def test_impossible_peels_are_refused(line, options, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        line.retrospective(**options)


def test_a_grid_over_a_parameter_and_an_input(line):
    grid, y = line.grid({"slope": [1, 2, 3], "offset": [0, 0.5]}), cases.line_data()["y"].to_numpy()
    points = [(slope, offset) for slope in (1, 2, 3) for offset in (0, 0.5)]
    assert list(grid.summary().index) == points and grid.converged.all()
    residuals = np.array([y - slope * cases.X - offset for slope, offset in points])
    np.testing.assert_allclose(grid.values("level"), np.nanmean(residuals, axis=1), rtol=1e-7)
    np.testing.assert_allclose(grid.nll, 19 / 2 * (np.log(2 * np.pi * np.nanvar(residuals, axis=1)) + 1))
    np.testing.assert_allclose(grid.components["y"], grid.nll)
    with pytest.raises(ad.ModelError, match="outside its bounds"):
        line.grid({"sd": [1, -1]})
    assert "status" in repr(grid)


def test_jitter_returns_to_a_single_optimum(line):
    jitter = line.jitter(20, seed=1)
    assert list(jitter.optima()["count"]) == [20] and jitter.better is None and not jitter.problems
    assert len({float(jitter.start(k)["sd"]) for k in range(20)}) == 20
    assert line.jitter(4, seed=1, workers=1).table().equals(jitter.table().iloc[:4])


def test_jitter_announces_a_better_optimum():
    class Wells(ad.Model):
        position = ad.Parameter(1.0)

        def procedure(self):
            self.add_nll("wells", (self.position**2 - 1) ** 2 + 0.3 * self.position)

    fit = Wells().fit()
    with pytest.warns(ad.AdmbpyWarning, match="not the best optimum"):
        jitter = fit.jitter(20, seed=1, spread=1.5)
    left, _, right = np.sort(np.roots([4, 0, -4, 0.3]))
    np.testing.assert_allclose(
        jitter.values("position")[jitter.optima()["replicate"]], [left, right], rtol=1e-6
    )
    assert Wells().fit(start=jitter.better).estimate("position") == pytest.approx(left)


def test_the_laplace_check_passes_a_gaussian_model_in_spite_of_its_prior(walk, line):
    check = walk.check_laplace(600, seed=1)
    assert check.p_value > 0.01 and not check.problems
    assert check.summary()["bias_in_se"].abs().max() < 0.15
    with pytest.raises(ad.ModelError, match="no random effects"):
        line.check_laplace()


def test_the_laplace_check_finds_the_known_bias_for_binary_pairs():
    class Pairs(ad.Model):
        y = ad.Data("group", 2)
        sd = ad.Parameter(2.0, lower=0)
        effect = ad.RandomEffect(0.0, "group")

        def procedure(self):
            self.process("effect", ad.Normal(0.0, self.sd))
            self.observe("y", ad.Binomial(1, 1 / (1 + jnp.exp(-self.effect[:, None]))))

    fit = Pairs(y=np.repeat([[0, 0], [1, 1], [0, 1]], [80, 80, 40], axis=0)).fit()
    with pytest.warns(ad.AdmbpyWarning, match="biases the estimates"):
        check = fit.check_laplace(100, seed=1)
    assert check.p_value < 1e-6 and check.summary().loc["sd", "bias"] < 0
