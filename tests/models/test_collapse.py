"""A projection that collapses has no standard errors from then on, and says so."""

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy.cli import main
from admbpy.models.stocks import kingklip
from admbpy.plots.outlook import risk_table


def test_the_years_before_a_collapse_keep_their_errors_and_the_risk_is_unknown():
    model = kingklip.replacement_yield()
    light = model.replace(future_catch=[1000.0] * 5).fit()
    with pytest.warns(
        ad.AdmbpyWarning, match="collapses at the estimates: the catch of 2010 cannot be taken"
    ):
        heavy = model.replace(future_catch=[4500.0] * 5).fit()
    assert heavy.converged and not light.problems

    # Until then the biomass is the same line in the parameters under either catch.
    np.testing.assert_allclose(heavy.se("projected_biomass")[:3], light.se("projected_biomass")[:3])
    assert np.isnan(heavy.summary("projected_biomass").loc[2011:, ["se", "lower", "upper"]]).all(axis=None)
    assert np.isnan(heavy.se("projected_catch")).tolist() == [False, False, True, True, True]
    np.testing.assert_allclose(heavy.covariance("RY", "biomass"), light.covariance("RY", "biomass"))
    with pytest.warns(ad.AdmbpyWarning, match="risk is unknown"):
        risks = risk_table({1000: light, 4500: heavy}, 0.2, "projected_depletion")
    assert risks.iloc[:, 0].isna().tolist() == [False, True]


def test_a_users_model_that_only_holds_its_stock_at_0():
    class Mined(ad.Model):
        survey = ad.Data("year")
        future_catch = ad.Data("future_year")
        stock = ad.Parameter(1.0)

        def procedure(self):
            self.observe("survey", ad.Normal(self.stock, 2.0))
            left = jnp.maximum(self.stock - jnp.cumsum(self.future_catch), 0)
            self.report("projected_biomass", left, "future_year")

    with pytest.warns(ad.AdmbpyWarning, match="`projected_biomass` is 0 from 2"):
        fit = Mined(survey=[9, 11, 10, 10], future_catch=[4, 4, 4, 4]).fit()
    np.testing.assert_allclose(fit.se("projected_biomass"), [1, 1, np.nan, np.nan])


def test_the_command_gives_no_interval_and_names_the_option_that_would(capsys):
    assert main(["project", "kingklip-ry", "--catch", "4500", "--years", "5"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "0 (no interval)" in printed and "the catch of 2010 cannot be taken" in printed
    assert "use --draws N" in printed
