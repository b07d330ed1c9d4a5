"""Age-length keys, the seabird model and the guano analyses, against the thesis and against simulation."""

import numpy as np
import pandas as pd
import pytest

import admbpy as ad
from admbpy.models import age_length_key, seabirds
from admbpy.models.published import FAILED, thesis_anchovy, thesis_seabirds
from admbpy.models.stocks import thesis_stocks


@pytest.mark.parametrize("check", [thesis_anchovy.key, thesis_seabirds.cycles, thesis_seabirds.guano])
def test_published_tables(check):
    rows = list(check())
    assert len(rows) > 20 and not [row for row in rows if row.verdict == FAILED]


def test_a_key_that_is_certain_leaves_the_binomial_error_of_the_lengths():
    found = age_length_key.age_composition(np.eye(2), [10, 10], [30, 70], measured=400)
    np.testing.assert_allclose(found.sample_size, 400)


def test_a_key_is_unbiased_in_its_own_year():
    numbers = thesis_stocks.anchovy_catch_1966()
    caught = numbers.sum().to_frame().T
    np.testing.assert_allclose(age_length_key.through_one_key(caught, numbers), caught)


def test_a_bad_key_is_named():
    inputs = thesis_stocks.anchovy_key()
    with pytest.raises(ad.DataError, match="has the length 20"):
        age_length_key.age_composition(**inputs | {"lengths": pd.Series({20.0: 5})})
    inputs["key"].loc[9.25] = 0
    with pytest.raises(ad.DataError, match="length 9.25 sums to 0"):
        age_length_key.age_composition(**inputs)


def test_exceedance_is_that_of_white_noise():
    power = np.random.default_rng(0).exponential(size=(20_000, 150))
    ranked = -np.sort(-power / power.sum(axis=1, keepdims=True))
    for rank in (1, 4, 60):
        # Four binomial standard errors. At rank 60 the terms reach 1e50, and floats would give nonsense.
        assert seabirds.exceedance(np.quantile(ranked[:, rank - 1], 0.9), rank, 150) == pytest.approx(
            0.1, abs=0.009
        )


def test_the_periodogram_finds_a_cycle():
    series = np.sin(2 * np.pi * np.arange(60) / 12) + np.random.default_rng(0).normal(0, 0.5, 60)
    top = seabirds.periodogram(series).query("rank == 1").iloc[0]
    assert top.period == 12 and top.p < 1e-6
    with pytest.raises(ad.DataError, match="no value for 1953"):
        seabirds.periodogram(pd.Series(series, 1950 + np.arange(60)).drop(1953))


def test_chance_exceeds_the_critical_coherency_as_often_as_stated():
    x, y = np.random.default_rng(0).normal(size=(2, 40_000))
    table = seabirds.coherency(x, y, half_width=3)
    assert (table.coherency > table.critical).mean() == pytest.approx(0.05, abs=0.015)
    np.testing.assert_allclose(seabirds.coherency(x[:50], 3 * x[:50]).coherency, 1)


def test_cohort_correlation_finds_the_ages_that_feed_the_birds():
    guano = pd.Series(np.random.default_rng(0).lognormal(size=60), 1900 + np.arange(60))
    mass = pd.Series(np.arange(1.0, 9), np.arange(1, 9))
    other = sum(mass[age] * np.exp(-0.5 * age) * guano.shift(age) for age in range(3, 7))
    found = seabirds.cohort_correlation(guano, other, mass)
    assert len(found) == 36 and found.correlation.idxmax() == (3, 6)
    assert found.loc[(3, 6)].tolist() == pytest.approx([1, 54])
    breeders = sum(guano[1930 - lag] * np.exp(-0.05 * lag) for lag in range(3, 15))
    assert seabirds.breeder_index(guano)[1930] == pytest.approx(breeders)
    assert seabirds.cohort_correlation(guano, other, mass, power=0.5).years[3, 6] == 40
