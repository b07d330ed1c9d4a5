import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import admbpy as ad
from admbpy import fisheries
from admbpy.models.aspm import ASPM
from admbpy.models.published import reproduce
from admbpy.models.stocks import kingklip, simulated
from admbpy.models.stocks.catalogue import ASSESSMENTS

BIOLOGY = {"M": 0.3, "steepness": 0.8, "maturity_age": 3, "linf": 60.0, "kappa": 0.3}
BIOLOGY |= {"t0": 0.0, "weight_a": 1.0, "weight_b": 3.0}
AGES = np.arange(11)
WEIGHT, MID_WEIGHT = ((60 * (1 - np.exp(-0.3 * age))) ** 3 for age in (AGES, AGES + 0.5))
CATCH = np.array([50, 200, 400, 0, 600, 700, 650, 500, 300, 200, 0, 150.0])


def selectivity(a50):
    return 1 / (1 + np.exp(-(AGES - a50) / 0.5))


def own_stock(unit=1.0):
    """One fleet and one exact index with gaps, from a Ksp of 3000."""
    a50 = 3.0
    numbers = simulated.numbers_at_age(BIOLOGY, 3000.0, CATCH[:, None], selectivity(a50)[None])
    index = pd.Series(numbers[:-1] @ (selectivity(a50) * MID_WEIGHT), range(1990, 2002)).drop([1990, 1995])
    catch = pd.Series(CATCH * unit, range(1990, 2002))
    future = [2500 * unit] * 3
    return ASPM(catch=catch, index=index, cv=0.1, plus_age=10, a50=a50, future_catch=future, **BIOLOGY)


def test_table_5_is_reproduced_but_for_the_misprint_and_msy():
    verdicts = reproduce("kingklip-aspm")["verdict"].value_counts().to_dict()
    assert verdicts == {"reproduced": 81, "not reproduced": 6, "misprint": 1}


@pytest.mark.parametrize(
    ("stock", "Ksp", "interval", "MSY"),
    [
        ("west", 67326.3, "67326  (55888; 78764)", 1836.6),
        ("south", 57639.2, "57639  (55122; 60156)", 1497.4),
        ("combined", 128142.3, "128142  (113004; 143280)", 3383.8),
    ],
)
def test_kingklip_converges_from_far_on_either_side_of_the_cliff(stock, Ksp, interval, MSY):
    model = kingklip.aspm(stock)
    for factor in np.geomspace(0.3, 10, 15):
        fit = model.fit(start={"Ksp": factor * Ksp})
        assert not fit.problems
        assert fit.estimate("Ksp") == pytest.approx(Ksp, abs=0.1)
    assert fit.estimate("MSY") == pytest.approx(MSY, abs=0.1)
    series, cpue = len(model.labels("series")), 4 if stock == "combined" else 2
    assert fit.aic == pytest.approx(
        2 * fit.nll + 2 * (1 + series + cpue)
    )  # Ksp, each q and each CPUE's sigma.
    assert interval in ASSESSMENTS[
        "kingklip-aspm" if stock == "combined" else f"kingklip-aspm-{stock}"
    ].table(fit)


def test_a_stock_too_small_for_its_catches_is_not_a_fit():
    with pytest.warns(ad.AdmbpyWarning, match="catch not taken"):
        assert not kingklip.aspm("south").fit(fixed={"Ksp": 50_000}).converged


def test_a_projection_leaves_the_estimate_alone():
    fit = kingklip.aspm("south").replace(future_catch=[[1000, 120]] * 20).fit()
    assert fit.estimate("Ksp") == pytest.approx(57639.2, abs=0.1)
    depletion = fit.summary("projected_depletion")
    assert list(depletion.loc[[2013, 2018, 2028], "estimate"]) == pytest.approx(
        [0.115, 0.101, 0.048], abs=0.001
    )
    assert depletion.loc[2009, "se"] == pytest.approx(fit.se("depletion")[-1])


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
def test_an_exact_stock_is_recovered_in_any_unit(unit):
    with pytest.warns(ad.AdmbpyWarning, match="the catch of 2002 cannot be taken"):
        fit = own_stock(unit).fit()
    assert fit.converged
    assert fit.estimate("Ksp") / unit == pytest.approx(3000, rel=1e-6)
    assert (fit.estimate("projected_catch") < 2500 * unit).all()
    assert (fit.estimate("projected_biomass") > 0).all()


@pytest.mark.parametrize("a50", [2.0, 3.0, 7.0])
def test_msy_is_the_best_long_run_catch(a50):
    """With `a50=7` the spawners are spared, and the best harvest is the heaviest allowed."""
    S = selectivity(a50)

    def long_run(F):
        unfished = simulated.numbers_at_age(BIOLOGY, 3000.0, np.zeros((0, 1)), S[None])[0]
        N = unfished
        for _ in range(300):
            left = N * np.exp(-0.3) * (1 - F * S)
            N = np.concatenate([[0], left[:-2], [left[-2:].sum()]])
            spawners = N[3:] @ WEIGHT[3:]
            N[0] = 3.2 * unfished[0] * spawners / (600 + 3 * spawners)
        return F * N @ (S * MID_WEIGHT) * np.exp(-0.15), spawners

    limit = 0.95 / S.max()
    F = minimize_scalar(lambda F: -long_run(F)[0], bounds=(0, limit), options={"xatol": 1e-9}).x
    fit = own_stock().replace(a50=a50, catch=CATCH / 10, future_catch=None).fit(fixed={"Ksp": 3000})
    assert [fit.estimate(name) for name in ("MSY", "Bmsy", "Fmsy")] == pytest.approx(
        [*long_run(F), F], rel=1e-6
    )


def test_the_parts_in_fisheries_follow_the_same_equations():
    S, multiplier = selectivity(3.0)[None], np.linspace(0.5, 1.5, len(CATCH))
    stock = fisheries.AgeStructure(0.3, 0.8, WEIGHT * (AGES >= 3), MID_WEIGHT)
    fished = stock.fish(4000.0, stock.unfished(4000.0), S, CATCH[:, None], luck=multiplier)
    np.testing.assert_allclose(
        fished.numbers, simulated.numbers_at_age(BIOLOGY, 4000.0, CATCH[:, None], S, multiplier)
    )
    np.testing.assert_allclose(fished.taken, CATCH)
    assert fished.overdraft() == fished.excess_harvest() == 0


def test_one_step_takes_a_catch_from_the_unfished_stock():
    class Stepped(ASPM):
        @ad.reports
        def one_year(self):
            self.report("next", self.step(self.N[0], np.array([500.0]), np.log(2))[0])

    model = Stepped(catch=CATCH, index=np.ones(12), cv=0.1, plus_age=10, **BIOLOGY)
    expected = simulated.numbers_at_age(BIOLOGY, 3000.0, np.array([[500.0]]), selectivity(3.0)[None], 2.0)[1]
    np.testing.assert_allclose(model.fit(fixed={"Ksp": 3000}).estimate("next"), expected)
