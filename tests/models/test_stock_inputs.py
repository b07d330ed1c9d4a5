"""Shorthand and mistakes in the inputs. Nothing here compiles."""

import importlib
import re

import numpy as np
import pandas as pd
import pytest

import admbpy as ad
from admbpy.cli.bundled import MODELS
from admbpy.models.aspm import ASPM
from admbpy.models.replacement_yield import ReplacementYield
from admbpy.models.stocks import kingklip, simulated
from admbpy.models.surplus_production import SurplusProduction

YEARS = range(2000, 2006)
CATCH = pd.Series([10.0, 20, 30, 0, 25, 20], YEARS)
INDEX = pd.Series({2001: 5.0, 2003: 4.0, 2005: 3.0}, name="survey")
FLEETS = pd.DataFrame({"trawl": CATCH, "line": [0, 0, 5, 0, 5, 60]})
BIOLOGY = {"M": 0.2, "steepness": 0.7, "maturity_age": 3, "linf": 80, "kappa": 0.2}
BASE = {ReplacementYield: {"cv": 0.2}, SurplusProduction: {}, ASPM: BIOLOGY}


def build(kind, **changes):
    return kind(**{"catch": CATCH, "index": INDEX, **BASE[kind], **changes})


@pytest.mark.parametrize("kind", BASE)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"catch": CATCH.drop(2002)}, "no row for 2002"),
        ({"catch": CATCH.replace(30, np.nan)}, "is missing, but every element needs a value"),
        ({"catch": CATCH.replace(30, -1)}, "is -1, but it must be 0 or more"),
        ({"catch": CATCH * 0}, "Every `catch` is 0"),
        ({"catch": CATCH.set_axis(list("abcdef")), "index": np.ones(6)}, "labelled by year"),
        ({"index": INDEX.replace(4, 0)}, "`index[2003, survey]` is 0, but it must be positive"),
        ({"index": INDEX * np.nan}, "'survey' of `index` has no observations"),
        ({"index": INDEX.rename({2005: 2006})}, "2006"),
        ({"future_catch": 10}, "one catch for each year ahead"),
        ({"future_catch": []}, "one catch for each year ahead"),
        ({"future_catch": [10, -1]}, "`future_catch[2007"),
        ({"future_catch": {2007: 10}}, "each year from 2006"),
    ],
)
def test_bad_catches_and_indices_are_named(kind, changes, message):
    with pytest.raises(ad.DataError, match=re.escape(message)):
        build(kind, **changes)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (ReplacementYield, {"cv": INDEX.drop(2003)}, "`cv[2003, survey]` is missing"),
        (ASPM, {"cv": INDEX.drop(2003)}, "for every observation, or for none"),
        (ASPM, {"index": INDEX[:2]}, "fewer than 3 observations"),
        (ASPM, {"steepness": 0.2}, "`steepness` is 0.2"),
        (ASPM, {"M": np.nan}, "`M` is missing"),
        (ASPM, {"plus_age": 10.5}, "whole number"),
        (ASPM, {"maturity_age": 0}, "`maturity_age` is 0"),
        (ASPM, {"timing": 6}, "fraction of the year"),
        (ASPM, {"timing": "mid"}, "must be a number"),
        (ASPM, {"a50": 45}, "`a50[catch]` is 45"),
        (ASPM, {"catch": FLEETS}, "Whose selectivity does the series 'survey' have?"),
        (ASPM, {"catch": FLEETS, "index_fleet": "net"}, "the fleets in `catch` are trawl, line"),
        (ASPM, {"catch": FLEETS, "index_fleet": "line", "a50": {"lines": 3, "trawl": 2}}, "lines"),
        (SurplusProduction, {"curve": "Fox"}, "must be one of"),
        (SurplusProduction, {"curve": "pella-tomlinson"}, "`shape` is missing"),
        (SurplusProduction, {"shape": 3}, "applies only to"),
        (SurplusProduction, {"r_prior": (-1, 0)}, "SD of the log"),
        (SurplusProduction, {"K_prior": (5000, 0.3)}, "SD of the log"),
        (SurplusProduction, {"se": -0.1}, "`se[2001, survey]` is -0.1"),
        (SurplusProduction, {"se": INDEX.drop(2003)}, "for every observation, or for none"),
    ],
)
def test_bad_settings_are_named(kind, changes, message):
    with pytest.raises(ad.DataError, match=re.escape(message)):
        build(kind, **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linf": 1326.0}, "Use one unit for both"),
        ({"minus_group": 60}, "beyond the fleet's `minus_group`"),
        ({"plus_group": 87}, "`plus_group[trawl]` is 87, but it must be one of 24"),
        ({"sample_year": np.full(75, 2020)}, "must be a catch year"),
        ({"sample_fleet": ["net"] * 75}, "the fleets in `catch`"),
        ({"lengths": pd.DataFrame(np.ones((75, 42)))}, "lower edges"),
    ],
)
def test_bad_length_samples_are_named(changes, message):
    with pytest.raises(ad.DataError, match=re.escape(message)):
        simulated.kingklip_lengths().replace(**changes)


def test_shorthand_is_matched_by_name_and_not_by_position():
    index = pd.DataFrame({"line": INDEX, "trawl": INDEX})
    model = build(ASPM, catch=FLEETS, index=index, cv={"trawl": 0.3}, a50={"line": 5, "trawl": 2}, delta=0.4)
    assert list(zip(model.labels("fleet"), model.a50, strict=True)) == [("trawl", 2), ("line", 5)]
    np.testing.assert_array_equal(
        model.replace(future_catch={"line": [1], "trawl": [2]}).future_catch, [[2, 1]]
    )
    np.testing.assert_array_equal(model.cv[1], [np.nan, 0.3])
    np.testing.assert_array_equal(model.delta, [0.4, 0.4])


def test_a_total_future_catch_is_split_as_in_the_last_year_fished():
    model = build(ASPM, catch=FLEETS, index_fleet="line").replace(future_catch=[100, 200])
    np.testing.assert_allclose(model.future_catch, [[25, 75], [50, 150]])
    assert list(model.projection_year) == [2006, 2007, 2008]
    assert kingklip.aspm().replace(future_catch=[1.0]).replace(future_catch=None).future_catch is None


def test_plain_arrays_serve_and_replacing_keeps_the_years():
    plain = ASPM(catch=[1, 2, 3, 4], index=[4, np.nan, 2, 1], future_catch=[1], **BIOLOGY)
    assert list(plain.projection_year) == [4, 5]
    model = build(ASPM).replace(catch=CATCH.to_numpy() * 2, index=INDEX.rename("other") * 2)
    assert list(model.labels("year")) == list(YEARS)
    assert (model.catch[1, 0], model.index[1, 0]) == (40, 10)


def test_a_fleet_that_a_dict_leaves_out_gets_the_default():
    model = build(ASPM, catch=FLEETS, index_fleet="line", a50={"line": 5})
    assert model.a50.tolist() == [BIOLOGY["maturity_age"], 5]
    assert model.replace(maturity_age=4).a50.tolist() == [4, 5]


def test_a_cv_of_0_is_allowed_where_there_is_no_index():
    assert build(ReplacementYield, cv=[0, 0.2, 0, 0.2, 0, 0.2]).cv[0, 0] == 0


@pytest.mark.parametrize("name", MODELS)
def test_every_input_is_described(name):
    module, kind = MODELS[name].home.split(":")
    model = getattr(importlib.import_module(f"admbpy.models.{module}"), kind)
    inputs = {name: each for name in dir(model) if isinstance(each := getattr(model, name), ad.Data)}
    assert inputs and [name for name, each in inputs.items() if not each.description] == []
