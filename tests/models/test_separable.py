"""Separable least squares, against the truth and against SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import admbpy as ad
from admbpy.models.stocks import thesis_stocks


@pytest.mark.parametrize("ratios", ["plain", "log"])
def test_exact_catches_return_the_true_numbers(ratios):
    _, numbers, caught = thesis_stocks.simulated_truth()
    if ratios == "log":
        caught.loc[1970, 2] = np.nan
    fit = thesis_stocks.simulated_separable(caught=caught, ratios=ratios).fit(fixed={"sigma": 1})
    assert fit.converged
    np.testing.assert_allclose(fit.estimate("numbers"), numbers, rtol=1e-8)


def test_noisy_catches_give_scipys_minimum():
    model = thesis_stocks.simulated_separable()

    def errors(x):
        fishing = np.outer([*x[:14], model.last_F], [x[14], x[15], 1, x[16], model.oldest_selectivity])
        Z = fishing + 1
        U = fishing * (1 - np.exp(-Z)) / Z
        return (
            model.caught[1:, 1:] / model.caught[:-1, :-1] - U[1:, 1:] * np.exp(-Z[:-1, :-1]) / U[:-1, :-1]
        ).ravel()

    peer, fit = least_squares(errors, np.full(17, 0.5), ftol=1e-14, xtol=1e-14, gtol=1e-14), model.fit()
    assert fit.estimate("sum_of_squares") == pytest.approx(2 * peer.cost, rel=1e-8)
    np.testing.assert_allclose(fit.estimate("F")[:14], peer.x[:14], rtol=1e-4)


def test_bad_input_is_named():
    with pytest.raises(ad.DataError, match="`reference_age` is 4"):
        thesis_stocks.simulated_separable(reference_age=4)
    caught = thesis_stocks.simulated_truth()[2]
    with pytest.raises(ad.DataError, match="has no year 1970"):
        thesis_stocks.simulated_separable(caught=caught.drop(1970))
    caught.loc[1970] = 0
    with pytest.raises(ad.DataError, match="Nothing is `caught` in 1970"):
        thesis_stocks.simulated_separable(caught=caught)
