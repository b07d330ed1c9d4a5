import numpy as np
import pytest
from scipy import stats

import admbpy as ad
from admbpy.models.published import reproduce
from admbpy.models.stocks import simulated


def test_a_window_is_weighted_least_squares_through_the_origin():
    model = simulated.calibration()
    x, y = model.survey[-10:], model.spawners[-10:]
    (slope,), (squares,), *_ = np.linalg.lstsq(np.sqrt(x)[:, None], y / np.sqrt(x))
    lower, upper = stats.t.interval(0.9, 9, slope, np.sqrt(squares / 9 / x.sum()))
    table = model.table([(2006, 2015)], level=0.9)
    assert list(table["survey"]) == [150, 300, 600]
    found = table.iloc[-1][["slope", "spawners", "spawners_lower", "spawners_upper"]]
    assert list(found) == pytest.approx([slope, 600 * slope, 600 * lower, 600 * upper])


def test_the_fit_is_the_ratio_of_sums_over_the_years_with_both():
    model = simulated.calibration()
    survey, spawners = model.survey.copy(), model.spawners.copy()
    survey[3] = spawners[3] = spawners[5] = np.nan
    model = model.replace(survey=survey, spawners=spawners)
    ratio = np.nansum(spawners) / survey[~np.isnan(spawners)].sum()
    assert model.fit().estimate("spawner_threshold") == pytest.approx(ratio * np.array([150, 300, 600]))
    assert list(model.table().iloc[0][["years", "slope"]]) == pytest.approx([30, ratio])


def test_bad_inputs_are_named():
    model = simulated.calibration()
    with pytest.raises(ad.DataError, match="2014 to 2020 holds 2 years"):
        model.table([(2014, 2020)])
    with pytest.raises(ad.DataError, match=r"`survey\[1984\]` is 0"):
        model.replace(survey=np.arange(32.0))


def test_all_but_two_published_cells_follow_from_their_slope():
    verdicts = reproduce("calibration-thresholds")["verdict"].value_counts().to_dict()
    assert verdicts == {"checked": 88, "misprint": 2}
