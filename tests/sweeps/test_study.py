import numpy as np
import pytest
from scipy import stats
from sweeps import cases

import admbpy as ad

TRUTH = {"level": 1.0, "slope": 3.0, "sd": 0.5}
SXX = np.var(np.delete(cases.X, 3)) * 19


def test_bias_cv_and_coverage_against_closed_forms(line):
    study = line.simulation_study(200, seed=1, truth=TRUTH, level=0.8)
    exact = np.array([cases.least_squares(y) for y in line.simulate(200, seed=1, truth=TRUTH).values("y")])
    slopes, errors = exact[:, 1], exact[:, 2] / np.sqrt(SXX)
    np.testing.assert_allclose(study.values("slope"), slopes, rtol=1e-7)
    np.testing.assert_allclose(study.se("slope"), errors, rtol=1e-6)
    row = study.summary("slope").iloc[0]
    assert row["truth"] == 3 and row["failed"] == 0
    assert row["bias"] == pytest.approx(slopes.mean() - 3, abs=1e-7)
    assert row["cv"] == pytest.approx(slopes.std(ddof=1) / slopes.mean())
    assert row["coverage"] == pytest.approx(np.mean(np.abs(slopes - 3) < stats.norm.ppf(0.9) * errors))
    quick = line.simulation_study(200, seed=1, truth=TRUTH, coverage=False)
    np.testing.assert_allclose(quick.values("slope"), slopes, atol=1e-5)
    assert "coverage" not in quick.summary()


def test_a_nested_bootstrap_resamples_its_own_replicate(line):
    study = line.simulation_study(12, seed=2, truth=TRUTH, bootstrap=1000, keep=["slope"])
    # Each is 1000 normal draws, so the Monte Carlo error of an SD is 2.2%.
    np.testing.assert_allclose(study.se("slope", bootstrap=True), study.se("slope"), rtol=0.09)
    lower, upper = study.intervals("slope", bootstrap=True)
    assert np.abs(((lower + upper) / 2 - study.values("slope")) / study.se("slope")).max() < 0.25
    assert len(set((study.se("slope", bootstrap=True) / study.se("slope")).round(6))) == 12
    assert {"bootstrap_cv", "bootstrap_coverage"} <= set(study.summary())
    shorter = line.simulation_study(3, seed=2, truth=TRUTH, bootstrap=1000, keep=["slope"], workers=1)
    assert shorter.table().equals(study.table().iloc[:3])


def test_a_wrongly_fixed_parameter_gives_the_known_bias():
    fit = cases.Line(**cases.line_data()).fit(fixed={"slope": 2.0})
    study = fit.simulation_study(2000, seed=3, truth={"slope": 2.5}, coverage=False)
    assert (study.values("slope") == 2).all()
    assert study.summary("level")["bias"].item() == pytest.approx(
        0.5 * np.delete(cases.X, 3).mean(), abs=0.02
    )


def test_data_from_another_model(line, walk, index):
    study = line.simulation_study(20, seed=4, truth=walk)
    data = walk.simulate(20, seed=4).values("y").copy()
    data[:, 3] = np.nan
    np.testing.assert_allclose(study.values("slope"), [cases.least_squares(y)[1] for y in data], atol=1e-7)
    assert np.isnan(study.summary("slope")["coverage"].item())
    with pytest.raises(ad.DataError, match="same names"):
        line.simulation_study(2, truth=index)


def test_an_unfitted_model_is_the_truth_at_its_starting_values(line):
    study = line.simulation_study(5, seed=5, truth=cases.Line(**cases.line_data()), coverage=False)
    np.testing.assert_allclose(study.truth("mean"), np.tile(cases.X, (5, 1)))


def test_states_are_compared_with_their_own_truth(walk):
    study = walk.simulation_study(40, seed=6, bootstrap=20)
    assert 0.85 < study.summary("state")["coverage"].mean() < 0.98
    assert study.se("state", bootstrap=True).mean() == pytest.approx(study.se("state").mean(), rel=0.15)
