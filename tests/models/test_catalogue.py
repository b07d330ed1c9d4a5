import importlib
import math
import subprocess
import sys

import pytest

import admbpy as ad
from admbpy import data
from admbpy.models.published import FAILED, NOT_REPRODUCIBLE, REPRODUCED, Comparison, reproduce
from admbpy.models.stocks.catalogue import ASSESSMENTS


def test_listing_the_catalogue_loads_nothing_heavy():
    code = "import sys, admbpy.models.stocks.catalogue; print({'jax', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ASSESSMENTS)
def test_every_assessment_builds(name):
    assert isinstance(ASSESSMENTS[name].build(), ad.Model)


def test_unknown_names_list_the_known():
    with pytest.raises(ad.AdmbpyError, match="kingklip-aspm"):
        reproduce("kingfish")
    with pytest.raises(ad.DataError, match="kingklip/catch.csv"):
        data.path("catch.csv")


@pytest.mark.parametrize(
    ("ours", "held_to", "verdict"),
    [
        (1.05, None, REPRODUCED),
        (1.2, None, FAILED),
        (math.nan, None, FAILED),
        (None, None, FAILED),
        (2.05, 2.0, NOT_REPRODUCIBLE),
        (1.0, 2.0, FAILED),
    ],
)
def test_a_number_that_cannot_be_reproduced_can_still_fail(ours, held_to, verdict):
    status = REPRODUCED if held_to is None else NOT_REPRODUCIBLE
    assert Comparison("paper", "1", "K", 1.0, ours, 0.1, status, "why", held_to).verdict == verdict


@pytest.mark.parametrize(
    ("module", "name"),
    [("kingklip", "aspm_inputs"), ("linefish", "priors"), ("thesis_stocks", "simulated_truth")],
)
def test_a_stock_can_be_imported_beside_the_models(module, name):
    assert callable(getattr(importlib.import_module(f"admbpy.models.{module}"), name))
