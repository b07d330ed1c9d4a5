"""Closed loops beside known equilibria and ordinary fits, and as sweeps."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import admbpy as ad
from admbpy.cli import main
from admbpy.results.result import record_of


def follow(data):
    return data.advice * (np.nanmean(data.index[-2:]) / np.nanmean(data.index[-4:])) ** 0.5


def assessed(data, estimates):
    return {"F": 0.8 * estimates.Fmsy}


def test_without_error_a_constant_catch_reaches_its_equilibrium(starter_fit):
    r, K = starter_fit.estimate("r"), starter_fit.estimate("K")
    found = starter_fit.mse(0.75 * r * K / 4, n=2, years=150, uncertainty=None)
    assert_allclose(found.values("biomass")[:, 0, -1], 0.75 * K, rtol=1e-8)
    assert found.performance(years=range(2100, 2150)).iloc[0].to_dict() == pytest.approx(
        {
            "risk": 0,
            "ever_below": 0,
            "mean_catch": 0.75 * r * K / 4,
            "catch_variation": 0,
            "final_biomass": 0.75 * K,
            "green": 1,
        }
    )


def test_with_exact_surveys_an_assessed_rule_reaches_its_equilibrium(starter_fit):
    model = record_of(starter_fit).model_problem("").model
    exact = model.replace(index=starter_fit.estimate("q") * starter_fit.estimate("biomass")[:-1, None])
    fit = exact.fit(fixed={"sigma": 1e-4})
    found = fit.mse(assessed, n=2, years=45, uncertainty=None, seed=1)
    assert_allclose(found.values("biomass")[:, 0, -1], 0.6 * fit.estimate("K"), rtol=1e-3)


def test_each_refit_is_the_ordinary_fit_of_the_data_so_far_and_compiles_nothing(starter_fit):
    model, seen, compiled = record_of(starter_fit).model_problem("").model, [], []

    def watched(data, estimates):
        seen.append((data.year, data.catch.copy(), data.index.copy(), estimates.MSY))
        return 0.9 * estimates.MSY

    def listen(event, duration, **_):
        compiled.append("backend_compile" in event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = starter_fit.mse(watched, n=1, years=6, implementation_sd=0.2, seed=1)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    years, catch, index, MSY = seen[-1]
    again = model.replace(catch=pd.Series(catch, years), index=pd.DataFrame(index, years)).fit()
    assert again.estimate("MSY") == pytest.approx(MSY, rel=1e-5) and compiled and not any(compiled)
    assert_array_equal(catch[-5:], found.values("catch")[0, 0, :5])


def test_errors_have_their_stated_sizes_and_are_common_to_procedures(starter_fit):
    seen = []

    def watched(data):
        seen.append(data.index[-1, 0])
        return 1000.0

    found = starter_fit.mse(
        [watched, 2000], n=3000, years=2, implementation_sd=0.3, uncertainty="process", seed=1, workers=1
    )
    factors = found.values("catch") / found.values("advice")
    assert_allclose(factors[:, 0], factors[:, 1])
    assert factors.mean() == pytest.approx(1, abs=0.015) and np.log(factors).std() == pytest.approx(
        0.3, rel=0.04
    )
    drawn = np.log([each for each in set(seen) if each != seen[0] and np.isfinite(each)])
    assert drawn.std() == pytest.approx(starter_fit.estimate("sigma")[0], rel=0.05)
    assert drawn.mean() == pytest.approx(
        np.log(starter_fit.estimate("q")[0] * starter_fit.estimate("biomass")[-1]), abs=0.02
    )


def test_the_runs_are_the_same_wherever_and_however_they_are_made(starter_fit, tmp_path):
    def run(n=9, procedures=(follow, assessed), **options):
        return starter_fit.mse(procedures, n, years=3, implementation_sd=0.1, seed=4, **options)

    whole = run(workers=1).table()
    run(4, path=tmp_path / "loop")
    for other in (run(workers=2, chunk=2), run(path=tmp_path / "loop"), ad.load(tmp_path / "loop")):
        pd.testing.assert_frame_equal(other.table(), whole, check_exact=True)
    pd.testing.assert_frame_equal(run(devices=jax.devices()).table(), whole, rtol=1e-5)
    with pytest.raises(ad.AdmbpyError):
        run(12, {"follow": lambda data: data.advice, "assessed": assessed}, path=tmp_path / "loop")
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(run(client=client, chunk=3).table(), whole, check_exact=True)


def test_the_specimen_opens():
    saved = ad.load(Path(__file__).parents[1] / "specimens" / "closed-loop")
    assert saved.values("catch").shape == (3, 2, 4) and saved.performance().mean_catch["catch 3000"] == 3000


def test_a_procedure_that_fails_is_named_and_its_run_left_out(starter_fit):
    with pytest.raises(ad.AdmbpyError, match="'bad' returned nan for 20"):
        starter_fit.mse({"bad": lambda data: np.nan}, n=2)

    def fussy(data):
        return 1 / float(not 1.6 < data.catch[-1] < 10)

    with pytest.warns(ad.AdmbpyWarning, match="ZeroDivisionError.*procedure 'fussy'"):
        found = starter_fit.mse(fussy, n=100, years=8, implementation_sd=0.2, seed=2)
    assert 0 < found.counts["error"] < 100


def test_tuning_finds_the_catch_that_just_keeps_to_the_risk(starter_fit):
    options = {"n": 200, "years": 10, "seed": 1}
    catch, found = starter_fit.tune(lambda catch: catch, (2000, 9000), 0.1, **options)
    assert (
        found.performance().risk.item()
        <= 0.1
        < starter_fit.mse(catch + 7, **options).performance().risk.item()
    )


@pytest.mark.filterwarnings("ignore::admbpy.AdmbpyWarning")
def test_an_age_structured_assessment_is_refitted_in_the_loop(aged):
    found = aged[1].mse(lambda data, estimates: {"F": 0.3}, n=4, years=2, seed=1)
    assert found.converged.all() and found.values("failed_refits").sum() <= 2
    assert 0.2 < np.median(found.values("F")) < 0.45


def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rules.py").write_text("def steady(data):\n    return data.advice\n")
    assert main("mse kingklip-ry --procedures rules.py --catch 0 -n 20 --years 3 -o r.html".split()) == 0
    assert (
        "could not be made" not in (page := (tmp_path / "r.html").read_text(encoding="utf-8"))
        and "steady" in page
    )
    capsys.readouterr()
    assert main("forecast kingklip-ry --catch 0 100 --draws 1000 --seed 1 --json".split()) == 0
    printed = capsys.readouterr()
    assert printed.err.count("Sampling 4 chains") == 1
    assert [row["option"] for row in json.loads(printed.out)["forecast"]["options"]] == [
        "catch 0",
        "catch 100",
    ]
