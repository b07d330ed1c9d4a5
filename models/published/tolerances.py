"""The two sources of a tolerance: the rounding of printed numbers, and Monte Carlo error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from admbpy import data
from admbpy.models.published.comparison import PUBLISHED_ERRORS, SHOWN, Comparison, half_unit

_RESAMPLES = 400
"""Enough to give a standard error to about 4%."""
_WIDEST = 0.25
"""Agreement within a Monte Carlo error beyond this share of the value is too weak to call a reproduction."""


def read_published(file: str) -> pd.DataFrame:
    """A file of `data/published`, with the `rounding` of each `value` and the `cv_rounding` of each CV."""
    path = data.path(f"published/{file}.csv")
    text = pd.read_csv(path, dtype=str)
    return pd.read_csv(path, dtype={"table": str}).assign(
        rounding=text["value"].map(half_unit, na_action="ignore"),
        cv_rounding=text["cv_percent"].map(half_unit, na_action="ignore"),
    )


def carried_rounding(
    function: Callable[..., float], values: Sequence[float], rounding: Sequence[float]
) -> float:
    """The most by which the `rounding` of its arguments changes `function(*values)`, to first order.

    >>> round(carried_rounding(lambda slope, x: slope * x, [0.35, 600.0], [0.005, 0.0]), 6)
    3.0
    """
    return float(sum(abs(function(*(values + step)) - function(*values)) for step in np.diag(rounding)))


def standard_error(statistic: Callable[[np.ndarray], float], replicates: np.ndarray) -> float:
    """The Monte Carlo standard error of `statistic(replicates)`, by resampling along their first axis.

    >>> round(standard_error(np.mean, np.tile([-1.0, 1.0], 50)), 1)
    0.1
    """
    picks = np.random.default_rng(0).integers(len(replicates), size=(_RESAMPLES, len(replicates)))
    return float(np.std([statistic(replicates[rows]) for rows in picks], ddof=1))


def with_monte_carlo_error(row: Comparison, error: float, ours: int, theirs: int) -> Comparison:
    """`row`, whose tolerance is its rounding, with the error of the gap between two simulations added.

    `error` is the standard error of our value, from `ours` replicates. The source ran `theirs`.
    """
    tolerance = row.tolerance + PUBLISHED_ERRORS * error * math.sqrt(1 + ours / theirs)
    if tolerance > max(_WIDEST * abs(row.published), abs(row.gap)):
        reason = "The Monte Carlo error is too large to show whether the values agree."
        return replace(row, tolerance=tolerance, status=SHOWN, reason=reason)
    return replace(row, tolerance=tolerance)
