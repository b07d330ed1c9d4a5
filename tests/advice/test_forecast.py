"""Forecasts and reference points beside calculations written out here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import admbpy as ad
from admbpy.models.aspm import ASPM
from admbpy.models.stocks import hake_production, kingklip

QUIET = pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")


class Cohorts:
    """The fitted stock in plain NumPy."""

    def __init__(self, model, fit):
        self.S, self.weight = fit.estimate("selectivity")[0], model.stock_weight[0]
        self.fecundity = self.weight * model.maturity[0]
        self.alpha, self.beta = np.exp([fit.estimate("log_alpha"), fit.estimate("log_beta")])

    def catch(self, N, F):
        Z = 0.25 + F * self.S
        return N * F * self.S / Z * (1 - np.exp(-Z)) @ self.weight

    def later(self, N, F):
        left, spawners = N * np.exp(-0.25 - F * self.S), N @ self.fecundity
        return np.array([self.alpha * spawners / (1 + self.beta * spawners), *left[:-2], left[-2:].sum()])

    def per_recruit(self, F):
        Z = 0.25 + F * self.S
        N = np.exp(Z - np.cumsum(Z))
        N[-1] /= 1 - np.exp(-Z[-1])
        return self.catch(N, F), N @ self.fecundity

    def equilibrium_catch(self, F):
        catch, spawners = self.per_recruit(F)
        return catch / spawners * (self.alpha * spawners - 1) / self.beta


def test_each_kind_of_option_after_an_intermediate_year(aged):
    (_, fit), stock = aged, Cohorts(*aged)
    rule, latest = ad.fisheries.hockey_stick(0.4, 90_000), fit.estimate("F")[-1]
    options = {"catch": {"steps": [3000, 9000]}, "F": 0.2, "multiplier": 1.5, "rule": rule}
    forecast = fit.forecast(**options, years=2, intermediate={"catch": 5000}, uncertainty=None)
    assert forecast.options == ["steps", "F 0.2", "F × 1.5", "F 0.4 above 90000"]

    def taking(catch):
        return lambda N: optimize.brentq(lambda F: stock.catch(N, F) - catch, 0, 5, xtol=1e-14)

    plans = [
        [taking(3000), taking(9000)],
        [lambda N: 0.2] * 2,
        [lambda N: 1.5 * latest] * 2,
        [lambda N: rule(N @ stock.fecundity)] * 2,
    ]
    for k, plan in enumerate(plans):
        N, rows = np.exp(fit.estimate("log_N")[-1]), []
        for choose in (lambda N: latest, taking(5000), *plan):
            rows.append([N @ stock.fecundity, F := choose(N), stock.catch(N, F), N[0]])
            N = stock.later(N, F)
        assert_allclose(
            [forecast.values(name)[k, 0, :4] for name in ("biomass", "F", "catch", "recruits")],
            np.transpose(rows),
            rtol=1e-9,
        )
        row = forecast.table().iloc[k]
        assert_allclose(
            row[["catch 2022", "biomass 2023", "catch change %"]],
            [rows[2][2], rows[3][0], rows[2][2] / 50 - 100],
        )


def test_options_share_their_draws_and_recruits_are_resampled(aged):
    _, fit = aged
    forecast = fit.forecast(
        F={"a": 0.3, "b": 0.3, "c": 0.6},
        recruitment=[2001, 2010],
        uncertainty="process",
        seed=1,
        limit=25_000,
    )
    biomass, recruits = forecast.values("biomass"), forecast.values("recruits")[..., 1:]
    assert (biomass[0] == biomass[1]).all() and (biomass[2, :, 2:] < biomass[0, :, 2:]).all()
    assert_allclose(np.unique(recruits), np.sort(fit.estimate("recruits")[[10, 19]]))
    assert abs(np.mean(recruits == recruits.min()) - 0.5) < 0.03
    assert forecast.risk().loc["c", 2024] == np.mean(biomass[2, :, -1] < 25_000)


@QUIET
def test_kobe_chances_with_process_error_are_those_of_the_lognormal():
    fit = hake_production.surplus_production().fit()
    r, K, B, sd = (
        fit.estimate("r"),
        fit.estimate("K"),
        fit.estimate("biomass")[-1],
        fit.estimate("sigma2") ** 0.5,
    )
    median = B + r * B * (1 - B / K) - 200
    Bmsy, Fmsy = 0.98 * median, 300 / (1.02 * median)
    forecast = fit.forecast(
        catch=[[200, 300]], years=2, uncertainty="process", draws=20_000, seed=1, Bmsy=Bmsy, Fmsy=Fmsy
    )
    chances = [forecast.strategy_matrix(goal).iloc[0, 1] for goal in ("biomass", "F", "green")]
    assert_allclose(chances, stats.lognorm(sd, scale=median).sf([Bmsy, 300 / Fmsy, 300 / Fmsy]), atol=0.012)
    assert_allclose(forecast.kobe().sum(axis=1), 1)


@QUIET
@pytest.mark.parametrize(
    "build", [kingklip.aspm, kingklip.replacement_yield, hake_production.surplus_production]
)
def test_a_forecast_at_the_estimates_is_the_models_own_projection(build):
    model = build()
    catch = 0.8 * model.catch[-1].sum()
    projected = model.replace(future_catch=[catch] * 6).fit().estimate("projected_biomass")
    assert_allclose(
        model.fit().forecast(catch=catch, years=6, uncertainty=None).values("biomass")[0, 0],
        projected,
        rtol=1e-5,
    )


@QUIET
def test_a_posterior_or_a_bootstrap_gives_the_draws(starter_fit):
    for source in (starter_fit.sample(200, seed=1), starter_fit.bootstrap(40, seed=1)):
        last = source.values("biomass")[..., -1].ravel()
        forecast = starter_fit.forecast(catch=3000, uncertainty=source, draws=len(last), seed=1)
        assert_allclose(np.sort(forecast.values("biomass")[0, :, 0]), np.sort(last))
    with pytest.raises(ad.AdmbpyError, match="of another model"):
        kingklip.aspm().fit().forecast(catch=1, uncertainty=source)


def test_a_catch_that_cannot_be_taken_is_said_to_be(aged):
    with pytest.warns(ad.AdmbpyWarning, match="cannot always be taken in 100.0%"):
        assert aged[1].forecast(catch=1e7, uncertainty=None).values("F").max() == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs options"),
        ({"catch": -1}, "0 or more"),
        ({"F": [[0.1, 0.2]]}, "each of the 3 years"),
        ({"F": 0.1, "recruitment": [1950]}, "years from 1991 to 2020"),
        ({"F": 0.1, "intermediate": 0.3}, "`intermediate` is one of"),
        ({"rule": lambda biomass: np.nan}, "A rule gave an F of nan"),
    ],
)
def test_bad_options(aged, options, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        aged[1].forecast(**options, uncertainty=None)


def test_a_model_without_dynamics_is_told_what_to_add():
    class Mean(ad.Model):
        y, mean = ad.Data("year"), ad.Parameter(0.0)

        def procedure(self):
            self.observe("y", ad.Normal(self.mean, 1.0))

    with pytest.raises(ad.ModelError, match="a method `dynamics`"):
        Mean(y=[1.0, 2.0]).fit().forecast(catch=1)


def test_reference_points_per_recruit_and_by_simulation(aged):
    stock, found = Cohorts(*aged), aged[1].reference_points(spr=[0.35], uncertainty=None)

    def slope(F):
        return stock.per_recruit(F + 1e-30j)[0].imag / 1e-30

    best = optimize.minimize_scalar(
        lambda F: -stock.equilibrium_catch(F), bounds=(0.05, 1), options={"xatol": 1e-9}
    )
    wanted = {
        "F0.1": optimize.brentq(lambda F: slope(F) - 0.1 * slope(0), 0, 3),
        "Fmax": optimize.brentq(slope, 0, 3),
        "F35%": optimize.brentq(lambda F: stock.per_recruit(F)[1] - 0.35 * stock.per_recruit(0)[1], 0, 3),
        "Fmsy": best.x,
    }
    assert found.F.to_dict() == pytest.approx(wanted, rel=1e-4)
    assert found.catch["Fmsy"] == pytest.approx(-best.fun, rel=1e-6)


def test_fp05_leaves_the_stock_below_the_limit_in_one_year_of_twenty(aged):
    F = aged[1].reference_points(limit=20_000, draws=100).F["Fp05"]
    long_run = aged[1].forecast(F=F, years=150, limit=20_000, uncertainty="process", draws=400, seed=2).risk()
    assert long_run.iloc[0, 50:].mean() == pytest.approx(0.05, abs=0.012)


@QUIET
def test_fmsy_by_simulation_is_the_age_structured_production_models_own():
    biology = {"M": 0.25, "steepness": 0.7, "maturity_age": 4, "linf": 90, "kappa": 0.2}
    fit = ASPM(catch=[200, 900, 1500, 1400], index=[2.1, 2.0, 1.7, 1.3], **biology).fit()
    found = fit.reference_points(uncertainty=None).loc["Fmsy"]
    assert_allclose(found[["F", "catch"]], [fit.estimate("Fmsy"), fit.estimate("MSY")], rtol=2e-3)
