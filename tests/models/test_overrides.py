"""Subclasses written for version 0.1 still change the fit through the methods that they override."""

import numpy as np
import pandas as pd
import pytest

import admbpy as ad
from admbpy.models.aspm import ASPM
from admbpy.models.aspm_recruitment import StochasticASPM
from admbpy.models.catch_at_age import CatchAtAge

STOCK = {"catch": [200, 900, 1500, 1400], "index": [2.1, 2.0, 1.7, 1.3]}
STOCK |= {"M": 0.25, "steepness": 0.7, "maturity_age": 4, "linf": 90, "kappa": 0.2}
AGES = {"proportions": pd.DataFrame([[0.6, 0.3, 0.1]] * 4), "sample_size": 200, "M": 0.4}
AGES |= {"catch": [40, 55, 50, 35], "effort": [1.0, 2, 1, 3], "effort_sd": 0.2}


@pytest.mark.parametrize("base", [ASPM, StochasticASPM])
def test_recruitment_multipliers_scale_the_recruits(base):
    class Doubled(base):
        def recruitment_luck(self):
            return super().recruitment_luck()[0] * np.array([2.0, 1, 1, 1]), None

    plain, doubled = (kind(**STOCK).inspect().reports["recruits"] for kind in (base, Doubled))
    assert np.asarray(doubled)[:3] / np.asarray(plain)[:3] == pytest.approx([1, 2, 1])


def test_the_errors_of_an_index_can_be_overridden():
    class Wider(CatchAtAge):
        def observe_index(self, name, log_size, sd, q=None, zero=False):
            return super().observe_index(name, log_size, 2 * sd, q, zero)

        def lognormal(self, name, log_mean, sd, zero):
            return super().lognormal(name, log_mean, 3 * sd, zero)

    wider = Wider(**AGES).inspect()
    same = CatchAtAge(**AGES | {"effort_sd": 1.2, "catch_sd": 0.15}).inspect()
    assert wider.reports["misfit"] == pytest.approx(same.reports["misfit"])
    assert wider.components == pytest.approx(same.components)


def test_each_recruit_index_needs_an_sd():
    index = pd.DataFrame({"spring": [1.0, 2, 3, 2], "autumn": [2.0, 3, 5, 3]})
    with pytest.raises(ad.DataError, match=r"`recruit_sd\[autumn\]` is missing"):
        CatchAtAge(**AGES, recruit_index=index, recruit_sd={"spring": 0.3})
