"""Bias correction: a quantity's mean over the random effects, in place of its value at their mode."""

from dataclasses import replace

import numpy as np

from admbpy.core import memory, progress
from admbpy.core.errors import ModelError
from admbpy.core.quantities import Quantities
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum

_STEP = 1e-3
"""Of a central difference, in standard errors."""


def corrected(optimum: Optimum, results: Results, name: str, errors: bool) -> Results:
    """The results with the means of a random effect or report, by the epsilon method (Thorson & Kristensen 2016).

    With `errors` it has the standard errors of those means too.
    """
    rows = Quantities([*optimum.problem.random.quantities, *optimum.stage.reports]).span(name)
    span, estimates, spreads = results.quantities.span(name), results.estimates.copy(), results.errors.copy()
    with (
        progress.doing(f"correcting `{name}` for bias"),
        memory.needing(f"correct `{name}` for bias", "Report a part of it, or a total, and correct that."),
    ):
        estimates[span] = optimum.backend.means(optimum.point.x, optimum.point.u, rows)
        if not np.isfinite(estimates[span]).all():
            raise ModelError(
                f"`{name}` cannot be bias-corrected: its derivatives at the estimates are not finite."
            )
        if errors and (known := np.isfinite(spreads[span]) & (spreads[span] > 0)).any():
            variances = _variances(optimum, results.covariance, rows, np.where(known, spreads[span], 0.0))
            spreads[span] = np.where(known, np.sqrt(variances), spreads[span])
    return replace(results, estimates=estimates, errors=spreads)


def _variances(optimum: Optimum, covariance: np.ndarray, rows: slice, scales: np.ndarray) -> np.ndarray:
    """The variance given the parameters, which is minus the mean's slope in its own epsilon, plus theirs."""
    backend, surface, (x, _, _, u) = optimum.backend, optimum.surface, optimum.point
    given = backend.sensitivities(x, u).variances[rows]
    for k in np.flatnonzero(scales):
        tilt = (np.arange(len(scales)) == k) * _STEP / scales[k]
        slope = (backend.means(x, u, rows, tilt) - backend.means(x, u, rows, -tilt))[k] / (2 * tilt[k])
        # A quantity that links every effect keeps the delta method's variance, which is right to first order.
        given[k] = -slope if slope <= 0 else given[k]
    slopes = np.zeros((len(x), len(scales)))
    for k in np.flatnonzero(covariance.diagonal()):
        move = (np.arange(len(x)) == k) * _STEP * np.sqrt(covariance[k, k])
        ends = np.clip([x + move, x - move], surface.lower, surface.upper)
        high, low = (backend.means(end, backend.evaluate(end[None], u)[2], rows) for end in ends)
        slopes[k] = (high - low) / (ends[0, k] - ends[1, k])
    return given + np.einsum("ki,kl,li->i", slopes, covariance, slopes, optimize=True)
