"""Stock-recruit fits, MSY, quota and risk, against regression, SciPy and brute force."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import admbpy as ad
from admbpy.fisheries.yield_per_recruit import AgeSchedule, log_deriso, reference_points
from admbpy.models.collapse_risk import collapse_risk
from admbpy.models.estimator_trials import estimator_trial
from admbpy.models.published import FAILED, thesis_hake, thesis_pilchard
from admbpy.models.stock_recruit import StockRecruit, resample_pairs
from admbpy.models.stocks import thesis_stocks

SCHEDULE = AgeSchedule(*map(np.asarray, thesis_stocks.hake_schedule()))._replace(
    selectivity=np.linspace(0.1, 2, 10)
)
CURVE = {"alpha": 0.013, "beta": 0.0054}
points_of = jax.jit(reference_points)


def deriso(y, alpha, beta, shape):
    return alpha * y * (np.exp(-beta * y) if shape == 0 else (1 - shape * beta * y) ** (1 / shape))


def pairs(shape=0.0, sd=0.15):
    rng = np.random.default_rng(1)
    spawners = rng.lognormal(np.log(200), 0.9, 21)
    return {
        "spawners": spawners,
        "recruits": deriso(spawners, **CURVE, shape=shape) * rng.lognormal(0, sd, 21),
    }


@pytest.fixture(scope="module")
def hake():
    return thesis_stocks.hake_recruitment()


def test_the_curve_is_smooth_through_ricker():
    y, curve = np.array([1.0, 100.0, 900.0]), jax.jit(log_deriso)
    for shape in (0.0, -1e-4, -0.01, -1.0, -3.0):
        np.testing.assert_allclose(
            np.exp(curve(y, np.log(0.013), 0.0054, shape)), deriso(y, **CURVE, shape=shape), 1e-10
        )


@pytest.mark.parametrize("shape", [0.0, -0.4, -1.0])
def test_msy_is_the_best_long_run_catch(shape):
    def long_run(F):
        fishing, N = F * SCHEDULE.selectivity, np.ones(10)
        Z = fishing + SCHEDULE.M
        for _ in range(1500):
            N[1:] = (N * np.exp(-Z))[:-1]
            spawners = N @ (SCHEDULE.mass_start * SCHEDULE.maturity)
            N[0] = deriso(spawners, 0.005, 0.0054, shape)
        return N * fishing / Z * (1 - np.exp(-Z)) @ SCHEDULE.mass_mid, spawners

    best = optimize.minimize_scalar(lambda F: -long_run(F)[0], bounds=(0, 0.4), options={"xatol": 1e-7})
    expected = [-best.fun, long_run(best.x)[1], best.x, long_run(0.0)[1]]
    np.testing.assert_allclose(points_of(np.log(0.005), 0.0054, shape, SCHEDULE), expected, rtol=1e-4)


def test_a_stock_with_no_msy_gets_no_number():
    assert np.isnan(points_of(np.log(1e-5), 0.0054, 0.0, SCHEDULE)).all()
    assert np.isinf(points_of(np.log(0.005), 0.0, 0.0, SCHEDULE).MSY)
    only_the_oldest = SCHEDULE._replace(selectivity=np.eye(10)[-1])
    assert np.isnan(points_of(np.log(0.005), 0.0054, 0.0, only_the_oldest).MSY)


def test_without_observation_error_ricker_is_a_regression():
    data = pairs()
    data["spawners"][4] = data["recruits"][4] = data["recruits"][7] = np.nan
    fit, known = StockRecruit(**data).fit(), ~np.isnan(data["recruits"])
    y, log_ratio = data["spawners"][known], np.log(data["recruits"] / data["spawners"])[known]
    line = stats.linregress(y, log_ratio)
    v = np.sum((log_ratio - line.intercept - line.slope * y) ** 2) / (19 - 3)
    assert fit.estimate("beta") == pytest.approx(-line.slope, rel=1e-6)
    assert fit.estimate("mean_alpha") == pytest.approx(np.exp(line.intercept + v / 2), rel=1e-6)
    assert fit.se("beta") == pytest.approx(line.stderr * np.sqrt(17 / 16), rel=1e-5)


@pytest.mark.parametrize("form", ["beverton-holt", "deriso"])
def test_errors_in_variables_give_scipys_minimum(hake, form):
    data = pairs(shape=-0.6, sd=0.02)  # Precise enough to put the shape inside its bound.

    def errors(x):
        shape = x[2] if form == "deriso" else -1.0
        curve = deriso(data["spawners"] * np.exp(-x[3:]), *np.exp(x[:2]), shape)
        return np.r_[np.log(data["recruits"] / curve), x[3:] / np.sqrt(0.5)]

    peer = optimize.least_squares(
        errors, np.r_[np.log([0.013, 0.0054]), -0.6, np.zeros(21)], ftol=1e-14, xtol=1e-14
    )
    fit = hake.replace(**data, form=form).fit()
    np.testing.assert_allclose([fit.estimate("alpha"), fit.estimate("beta")], np.exp(peer.x[:2]), rtol=1e-4)
    assert fit.estimate("process_sd") == pytest.approx(np.sqrt(2 * peer.cost / 18 / 2), rel=1e-6)


def test_hake_reference_points(hake):
    fit = hake.fit()
    found = [fit.estimate(name) for name in ("mean_alpha", "beta", "MSY", "Bmsy", "K", "quota")]
    np.testing.assert_allclose(found, [0.00741, 0.00288, 129, 335, 776, 42], rtol=0.01)


def test_pairs_are_resampled_together():
    data = pairs()
    data["recruits"][7] = np.nan
    drawn = resample_pairs(np.random.default_rng(0), StockRecruit(**data))
    partner = dict(zip(data["spawners"], data["recruits"], strict=True))
    np.testing.assert_array_equal(drawn["recruits"], [partner[y] for y in drawn["spawners"]])
    assert np.flatnonzero(np.isnan(drawn["recruits"])).tolist() == [7] and len(set(drawn["spawners"])) < 21


def test_trial_A_of_pilchard():
    truth = {"alpha": 0.0378, "beta": 0.000644, "process_sd": 0.6, "spawner_spread": 1.9, "years": 34}
    summary = (
        estimator_trial(thesis_stocks.pilchard_schedule(), **truth, progress=False).summary("MSY").iloc[0]
    )
    assert summary["mean"] == pytest.approx(434, rel=0.1)
    assert summary["cv"] == pytest.approx(0.15, abs=0.04)


@pytest.mark.parametrize("check", [thesis_hake.quota, thesis_pilchard.yields])
def test_published_quota_and_risk(check):
    verdicts = [row.verdict for row in check()]
    assert verdicts and FAILED not in verdicts


def test_collapsed_runs_are_kept_and_their_shortfall_counted():
    MSY = float(points_of(np.log(0.005), 0.0054, 0.0, SCHEDULE).MSY)
    table = collapse_risk(
        [0, 0.5 * MSY, 1e9], SCHEDULE, alpha=0.005, beta=0.0054, process_sd=0, runs=3, years=300
    )
    assert table.risk.tolist() == table.short.tolist() == [0, 0, 1]
    np.testing.assert_allclose(table.not_taken, [0, 0, 1e9], rtol=1e-6)
    assert table.depletion[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"recruits": np.zeros(21)}, r"`recruits\[0\]` is 0"),
        ({"spawners": np.full(21, np.nan)}, "that year has `recruits`"),
        ({"spawners": np.ones(21)}, "the same in every year"),
        ({"error_ratio": 1.0}, "below 1"),
        ({"M": 0.3}, "`selectivity` is needed"),
        ({"form": "shepherd"}, "'ricker', 'beverton-holt', 'deriso'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ad.DataError, match=message):
        StockRecruit(**pairs() | change)
