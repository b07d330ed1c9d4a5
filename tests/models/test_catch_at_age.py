"""Catch at age: the thesis's stocks against an independent implementation, and a user's against its truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import admbpy as ad
from admbpy.fisheries import Proportions, cohort_of, numbers_at_age
from admbpy.models import catch_at_age_starts as starts
from admbpy.models.catch_at_age import CatchAtAge
from admbpy.models.published import FAILED, thesis_anchovy, thesis_hake, thesis_pilchard
from admbpy.models.published.thesis_tables import NO_WEIGHT, STAGE_B, printed
from admbpy.models.stocks import thesis_stocks

YEARS, AGES, M = np.arange(2000, 2014), np.arange(2, 8), 0.25
MASS = pd.Series([0.2, 0.5, 0.9, 1.3, 1.6, 1.8], AGES)
SELECTIVITY = np.array([0.2, 0.6, 1.2, 1.3, 1.1, 1.0])


def failures(check):
    rows = list(check())
    assert rows
    return [row for row in rows if row.verdict == FAILED]


def own_stock():
    """Exact data with a closed year, gaps, two surveys and an early recruit index; and the true numbers."""
    rng = np.random.default_rng(3)
    F = pd.Series(rng.uniform(0.2, 0.7, len(YEARS)), YEARS)
    F[2005] = 0.0
    recruits = pd.Series(rng.lognormal(np.log(4e7), 0.5, len(YEARS) + 5), np.arange(1995, 2014))
    fishing = np.outer(F, SELECTIVITY)
    N = np.empty(fishing.shape)
    N[0] = recruits.loc[2000:1995:-1] * np.exp(-M * np.arange(6))
    for i in range(1, len(YEARS)):
        N[i] = [recruits[YEARS[i]], *(N[i - 1] * np.exp(-fishing[i - 1] - M))[:-1]]
    C = pd.DataFrame(N * fishing / (fishing + M) * (1 - np.exp(-fishing - M)), YEARS, AGES)
    spawners = pd.Series(N @ (0.8 * MASS * (AGES >= 4)), YEARS)
    inputs = {
        "proportions": C.div(C.sum(axis=1), axis=0).drop(2009),
        "sample_size": 300,
        "catch": (C @ MASS).drop(2002),
        "M": M,
        "mass_mid": MASS,
        "mass_start": 0.8 * MASS,
        "maturity": 1.0 * (AGES >= 4),
        "effort": (700 * F).drop(2011),
        "effort_sd": 0.2,
        "recruit_index": 1e-6 * recruits.loc[1997:2008].drop(2001),
        "recruit_sd": 0.3,
        "biomass_index": pd.DataFrame({"acoustic": spawners[::3], "trawl": 0.01 * spawners.loc[2004:]}),
        "biomass_sd": {"acoustic": 0.2, "trawl": 0.3},
        "biomass_q": {"acoustic": 1.0},
        "form": "free",
        "reference_age": 7,
    }
    return inputs, N


@pytest.fixture(scope="module")
def own():
    return CatchAtAge(**own_stock()[0]).fit()


@pytest.mark.parametrize("shape", [(2, 2), (3, 9), (12, 5)])
def test_cohorts_decay_as_in_a_loop(shape):
    rng = np.random.default_rng(0)
    Z, first = rng.uniform(size=shape), rng.lognormal(size=sum(shape) - 1)
    expected = first[cohort_of(*shape)]
    for year in range(1, shape[0]):
        expected[year, 1:] = expected[year - 1, :-1] * np.exp(-Z[year - 1, :-1])
    np.testing.assert_allclose(jax.jit(numbers_at_age)(first, Z), expected, atol=1e-13)


def test_proportions_have_the_multinomial_density():
    x = np.array([[0.2, 0.0, 0.8], [np.nan] * 3])
    found = jax.jit(lambda p: Proportions(np.array([50, np.nan]), p).observed_log_density(x))(
        np.array([3.0, 1, 6])
    )
    np.testing.assert_allclose(found, [stats.multinomial.logpmf([10, 0, 40], 50, [0.3, 0.1, 0.6]), 0])


def test_a_users_stock_is_recovered(own):
    assert own.converged and not own.problems
    np.testing.assert_allclose(own.estimate("numbers"), own_stock()[1], rtol=1e-5)
    np.testing.assert_allclose(own.estimate("selectivity"), SELECTIVITY, rtol=1e-5)
    np.testing.assert_allclose(own.estimate("q_biomass_index"), [1, 0.01], rtol=1e-5)
    np.testing.assert_allclose(own.estimate("q_recruit_index"), [1e-6], rtol=1e-5)
    assert own.estimate("q_effort") == pytest.approx(700, rel=1e-5)
    assert own.summary("F").loc[2005, "estimate"] == 0


def test_aic_counts_the_catchabilities_that_are_not_given(own):
    cohorts, fished_years, selectivities, catchabilities = 19, 13, 5, 3
    assert own.aic == pytest.approx(
        2 * own.nll + 2 * (cohorts + fished_years + selectivities + catchabilities)
    )


def test_units_do_not_matter(own):
    inputs = own_stock()[0]
    scaled = {name: inputs[name] * 1e-9 for name in ("catch", "biomass_index", "effort")}
    fit = CatchAtAge(**inputs).replace(**scaled).fit()
    np.testing.assert_allclose(fit.estimate("biomass"), 1e-9 * own.estimate("biomass"), rtol=1e-5)


def test_the_bootstrap_keeps_gaps_and_closures_and_agrees_with_the_hessian(own):
    bootstrap = own.bootstrap(200, seed=1, keep="spawning_biomass", progress=False)
    assert bootstrap.converged.all()
    # The SD of 200 replicates has a relative error of 5%.
    np.testing.assert_allclose(bootstrap.se("spawning_biomass"), own.se("spawning_biomass"), rtol=0.2)
    drawn = bootstrap.model(0)
    assert drawn.catch[5] == drawn.effort[5] == 0
    assert np.isnan(drawn.catch[2]) and np.isnan(drawn.proportions[9]).all()
    np.testing.assert_allclose(drawn.proportions[0] * 300, np.round(drawn.proportions[0] * 300), atol=1e-9)


def test_years_can_be_dropped_by_replacing_the_series():
    inputs = own_stock()[0]
    shorter = {name: inputs[name].loc[:2010] for name in ("proportions", "catch", "effort", "biomass_index")}
    model = CatchAtAge(**inputs).replace(**shorter)
    assert model.labels("year").tolist() == list(range(2000, 2011)) and model.sample_size[0] == 300


def test_unseen_cohorts_are_assumed_with_a_warning():
    shares = pd.DataFrame(thesis_stocks.simulated().proportions, np.arange(1964, 1979))
    shares.loc[1964, 4] = shares.loc[1978, 0] = 0
    with pytest.warns(ad.AdmbpyWarning, match="recruited in 1960, 1978"):
        model = thesis_stocks.simulated(proportions=shares.div(shares.sum(axis=1), axis=0), zeros="drop")
    fit = model.fit()
    recruits = fit.estimate("recruits")
    assert fit.converged and fit.estimate("numbers")[0, -1] == 0
    assert recruits[-1] == pytest.approx(stats.gmean(recruits[:-1]))


def test_the_simulated_stock_is_recovered_and_has_the_published_precision():
    fit = thesis_stocks.simulated().fit()
    np.testing.assert_allclose(fit.estimate("numbers"), thesis_stocks.simulated_truth()[1], rtol=1e-6)
    study = fit.simulation_study(200, seed=1, coverage=False, keep="spawning_biomass", progress=False)
    summary = study.summary("spawning_biomass")
    published = printed("simulation_catch_at_age", "4.13", "stage_A", "mean_biomass_kt")
    np.testing.assert_allclose(100 * summary["cv"], published.cv_percent, rtol=0.3)
    np.testing.assert_allclose(summary["mean"], summary["truth"], rtol=0.07)


def test_one_key_for_all_years_biases_the_biomass():
    assert not failures(thesis_anchovy.single_key)


@pytest.mark.parametrize("case", thesis_anchovy.CASES, ids=lambda case: str(case.misfit))
def test_anchovy(case):
    fit = thesis_anchovy.fit_of(case)
    assert fit.converged
    assert fit.estimate("misfit") == pytest.approx(case.misfit, abs=0.01)
    found = fit.summary("spawning_biomass").loc[list(thesis_anchovy.HELD_YEARS), "estimate"]
    np.testing.assert_allclose(found, case.biomass, atol=1)


def test_anchovy_stage_B():
    bootstrap = thesis_stocks.anchovy().fit().bootstrap(200, seed=1, resample=STAGE_B, progress=False)
    published = printed("anchovy", "5.10", "var_catch_0.0025_var_effort_0.039", "spawning_biomass_kt")
    gaps = np.abs(100 * bootstrap.cv("spawning_biomass") - published.cv_percent)
    assert gaps.iloc[:-1].max() <= 4 and gaps.iloc[-1] <= 6


def test_a_replicate_without_the_oldest_cohort_is_not_a_failure():
    # The first year's oldest age is 0.2% of the catch, so two in five samples of 400 have none.
    fit = thesis_stocks.anchovy(sample_size=400).fit()
    bootstrap = fit.bootstrap(20, seed=1, resample=STAGE_B, progress=False)
    assert bootstrap.converged.all() and bootstrap.values("first_N")[:, 0].min() < 1e-6


def test_hake():
    assert not failures(thesis_hake.biomass)


def test_both_optima_of_hake_without_effort_are_poorly_determined():
    model = thesis_stocks.hake(effort_sd=NO_WEIGHT)
    with pytest.warns(ad.AdmbpyWarning, match=r"log_F\[1984\]"):
        collapse = model.fit()
    growing = {
        "first_N": starts.first_N(model) * np.exp(0.3 * np.maximum(np.arange(30) - 9, 0)),
        "log_F": starts.log_F(model) - 0.3 * np.arange(21),
        "b": [2.5, 0.12, 4.7],
    }
    with pytest.warns(ad.AdmbpyWarning, match="poorly determined"):
        runaway = model.fit(start=growing)
    assert not collapse.converged and not runaway.converged
    np.testing.assert_allclose(
        [collapse.estimate("misfit"), runaway.estimate("misfit")], [1238.99, 1160.72], atol=0.01
    )


def test_pilchard_is_poorly_determined_even_with_its_selectivity_held():
    assert not failures(thesis_pilchard.biomass)
    with pytest.warns(ad.AdmbpyWarning, match="poorly determined"):
        assert not thesis_stocks.pilchard().fit(fixed={"b": {1950: 1e3}}).converged


def with_value(name, label, value):
    def change(inputs):
        inputs[name].loc[label] = value

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_value("proportions", (2003, 4), np.nan), r"`proportions\[2003, 4\]` is missing"),
        (with_value("proportions", (2003, 4), 5.0), "of 2003 sum to"),
        (with_value("catch", 2003, -1.0), r"`catch\[2003\]` is -1"),
        (with_value("catch", 2003, 0.0), "2003 is 0, but that year has `proportions`"),
        (with_value("catch", 2011, np.nan), "a year without effort needs a catch"),
        (with_value("effort", 2003, 0.0), r"`effort\[2003\]` is 0"),
        (with_value("effort", 2005, 3.0), r"`effort\[2005\]` is 3"),
        (with_value("biomass_index", (2006, "trawl"), 0.0), r"`biomass_index\[2006, trawl\]` is 0"),
        (with_value("recruit_index", 1990, 1.0), "from 1995 to 2013"),
        ({"effort_sd": None}, "`effort_sd` is needed"),
        ({"biomass_sd": {"trawl": 0.3}}, r"`biomass_sd\[acoustic\]` is missing"),
        ({"maturity": None}, "`maturity` is needed"),
        ({"mass_mid": MASS.drop(4)}, r"`mass_mid\[4\]` is missing"),
        ({"sample_size": 0}, r"`sample_size\[2000\]` is 0"),
        ({"form": "dome"}, "'hyperbolic', 'logistic', 'free'"),
        ({"new_selectivity_in": 2006}, "applies only to"),
        ({"new_selectivity_in": 2030, "form": "hyperbolic"}, "one of the years"),
        ({"M": -0.2}, "`M` is -0.2"),
    ],
)
def test_bad_input_is_named(change, message):
    inputs = own_stock()[0]
    change(inputs) if callable(change) else inputs.update(change)
    with pytest.raises(ad.DataError, match=message):
        CatchAtAge(**inputs)
