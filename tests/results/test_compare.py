"""Comparing runs, against weighted means in closed form."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import admbpy as ad
from admbpy.cli import main
from admbpy.models.stocks import kingklip

INDEX = pd.DataFrame(
    {"spring": [1.0, 2, 4, 5], "autumn": [3.0, np.nan, 5, 9], "winter": 2.0}, range(2001, 2005)
)


class Surveys(ad.Model):
    index = ad.Data("year", "survey")
    sd = ad.Data(default=1.0, above=0)
    offset = ad.Parameter(0.0, "survey")
    trend = ad.Parameter(0.0)

    def procedure(self):
        path = self.trend * (self.labels("year") - 2001)
        self.observe("index", ad.Normal(path[:, None] + self.offset, self.sd))
        self.report("path", path, "year", title="Change in stock", unit="t")


def slope(table):
    """The least-squares slope with an intercept for each survey."""
    long = table.stack().dropna().rename("y").rename_axis(["year", "survey"]).reset_index()
    x, y = (long[part] - long.groupby("survey")[part].transform("mean") for part in ("year", "y"))
    return (x * y).sum() / (x * x).sum()


@pytest.fixture(scope="module")
def fit():
    return Surveys(index=INDEX).fit()


@pytest.fixture(scope="module")
def runs(fit):
    with pytest.warns(ad.AdmbpyWarning, match="1 NOT CONVERGED.*sd = -1: It could not be fitted"):
        return ad.compare(fit, sensitivity={"sd": [2.0, -1], "flat": {"trend": 0}}, leave_out="index")


def test_each_survey_is_left_out_in_turn(runs):
    table = runs.summary("trend")
    for survey in INDEX:
        row = table.loc[f"without index[{survey}]"]
        assert (row.status, row.parameters) == ("converged", 3) and np.isnan(row.delta_aic)
        assert row.trend == pytest.approx(slope(INDEX.drop(columns=survey)))
    assert "without index[autumn]: Nothing in this run bears on `offset[autumn]`" in " ".join(runs.problems)


def test_sensitivity_runs_change_inputs_and_fix_parameters(fit, runs):
    table = runs.summary()
    assert runs.fits["sd = 2"].se("trend") == pytest.approx(2 * fit.se("trend"))
    flat = ((INDEX - INDEX.mean()) ** 2).sum().sum() + 11 * np.log(2 * np.pi) + 2 * 3
    assert table.loc["flat", "delta_aic"] == pytest.approx(flat - fit.aic)
    assert table.loc["base", "path[2004]"] == pytest.approx(3 * slope(INDEX))
    assert table.loc["sd = -1", "status"] == "error" and not runs.converged and "sd = -1" not in runs.fits
    assert runs.components.loc["flat", "index"] == pytest.approx(table.loc["flat", "nll"])
    assert str(runs).startswith("Comparison of 7 runs: 1 NOT CONVERGED") and "ERROR" in runs._repr_html_()


def test_fits_to_other_years_are_matched_by_label(fit, tmp_path):
    Surveys(index=INDEX[1:]).fit().save(tmp_path / "short.zip")
    both = ad.compare([fit, ad.load(tmp_path / "short.zip")])
    table = both.summary("path[2001]", "path[2004]")
    assert table.index.tolist() == ["Surveys 1", "Surveys 2"] and np.isnan(table["delta_aic"].iloc[1])
    np.testing.assert_allclose(table.iloc[1, -2:].astype(float), [np.nan, 3 * slope(INDEX[1:])])
    ax = ad.plots.comparison(both, "path", ax=Figure())
    assert [line.get_xdata().tolist() for line in ax.lines] == [[2001, 2002, 2003, 2004], [2002, 2003, 2004]]
    assert ax.get_ylabel() == "Change in stock (t)"


def test_observations_in_long_form_are_left_out_by_another_input():
    class Long(ad.Model):
        y, fleet = ad.Data("row"), ad.Data("row")
        mean = ad.Parameter(0.0)

        def procedure(self):
            self.observe("y", ad.Normal(self.mean, 1))

    runs = ad.compare(Long(y=[1.0, 3, 8, 10], fleet=[1, 1, 2, 2]).fit(), leave_out={"y": "fleet"})
    assert runs.summary()["mean"].to_dict() == pytest.approx(
        {"base": 5.5, "without y[1]": 9, "without y[2]": 2}
    )


def test_one_report_holds_every_run(runs, tmp_path):
    assert ad.write_report(tmp_path / "runs.html", runs) == []
    page = (tmp_path / "runs.html").read_text(encoding="utf-8")
    assert 'class="bad"' in page and "Change in stock[2004] (t)" in page and "without index[winter]" in page
    assert page.count("<img") == 2


def test_mistakes_are_found_before_any_run(fit, runs):
    for call, message in (
        (lambda: ad.compare(fit, sensitivity={"trnd": [1]}), "Did you mean `trend`"),
        (lambda: ad.compare(fit, sensitivity={"sd": [2, 2]}), "both be called"),
        (lambda: ad.compare(fit, leave_out="sd"), "not given to `self.observe`"),
        (lambda: ad.compare(fit, leave_out={"index": "fleet"}), "neither a dim"),
        (lambda: ad.compare([fit, Surveys(index=INDEX)]), "needs the result of `model.fit"),
        (lambda: ad.compare({}), "no fits"),
        (lambda: runs.summary("path[1990]"), "runs from path"),
    ):
        with pytest.raises(ad.AdmbpyError, match=message):
            call()


def test_the_command_compares_models_and_saved_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split("fit kingklip-ry --save old.zip")) == 0
    assert (
        main(shlex.split("compare kingklip-ry old.zip --vary RY=3000,4000 --json runs.json --csv runs.csv"))
        == 0
    )
    assert "Comparison of 4 runs: all converged" in capsys.readouterr().out
    rows = {row["run"]: row for row in json.loads((tmp_path / "runs.json").read_text())["comparison"]["runs"]}
    assert rows["old.zip"]["delta_aic"] == pytest.approx(0, abs=1e-6) and rows["RY = 4000"]["RY"] == 4000
    assert set(pd.read_csv("runs.csv")["run"]) == rows.keys()
    assert main(["compare", "kingklip-ry"]) == 2


@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
def test_a_survey_is_left_out_of_a_model_that_refuses_an_empty_series():
    model = kingklip.aspm()
    gone, runs = model.labels("series")[0], ad.compare(model.fit(), leave_out="index")
    assert len(runs.fits) == 1 + len(model.labels("series"))
    assert gone not in runs.fits[f"without index[{gone}]"].summary("q").index
