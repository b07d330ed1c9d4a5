import numpy as np
import pandas as pd
import pytest

import admbpy as ad
from admbpy.models.published import REPRODUCED, reproduce
from admbpy.models.replacement_yield import ReplacementYield
from admbpy.models.stocks import kingklip
from admbpy.models.stocks.catalogue import ASSESSMENTS


@pytest.fixture(scope="module")
def fit():
    return kingklip.replacement_yield().fit()


def test_table_3_is_reproduced_and_printed_to_its_last_digit(fit):
    assert list(reproduce("kingklip-ry")["verdict"]) == [REPRODUCED] * 15
    text = ASSESSMENTS["kingklip-ry"].table(fit)
    for printed in ("4.037", "29340  (12569; 46111)", "1671  (1110; 2231)", "0.430  (0.109; 0.751)"):
        assert printed in text


def test_trend_is_the_slope_of_log_biomass_over_2004_to_2008(fit):
    biomass = fit.summary("biomass")["estimate"].loc[2004:2008]
    assert fit.estimate("trend") == pytest.approx(100 * np.polyfit(biomass.index, np.log(biomass), 1)[0])


def test_posterior_trend_matches_quadrature():
    table = reproduce("kingklip-trend")
    assert list(table["verdict"]) == ["close", "close", "not reproduced", "not reproduced"]


def test_a_biomass_below_zero_after_the_last_survey_has_no_density(fit):
    model = kingklip.replacement_yield()
    catch = model.catch.copy()
    catch[-1] = 50_000
    start = {name: fit.estimate(name) for name in ("log_B0", "RY")}
    with pytest.raises(ad.ModelError, match="positive biomass"):
        model.replace(catch=catch).fit(start=start, max_evaluations=0)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_an_exact_stock_is_recovered_and_projected_in_any_unit(unit):
    catch = pd.Series([900.0, 1100, 1250, 1200, 0, 500, 420, 400], range(2011, 2019)) * unit
    biomass = 5000 * unit + (700 * unit - catch).cumsum().shift(fill_value=0)
    model = ReplacementYield(catch=catch, index=3 * biomass.drop([2012, 2016]), cv=0.1)
    with pytest.warns(ad.AdmbpyWarning, match="the catch of 2021 cannot be taken"):
        fit = model.replace(future_catch=[2700 * unit] * 4).fit()
    assert fit.converged
    assert fit.estimate("RY") / unit == pytest.approx(700)
    projected = fit.summary("projected_biomass")["estimate"] / unit
    assert projected.to_dict() == pytest.approx(
        {2019: 4830, 2020: 2830, 2021: 830, 2022: 0, 2023: 0}, rel=1e-5
    )
    assert fit.estimate("projected_catch") / unit == pytest.approx([2700, 2700, 1530, 0], rel=1e-5)


def test_aic_counts_the_two_catchabilities(fit):
    assert fit.aic == pytest.approx(2 * fit.nll + 2 * 4)
