"""What the checks against Bergh (1986) share."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from admbpy.models.published.comparison import NOT_REPRODUCED, SHOWN, UNPUBLISHED_INPUTS, Comparison
from admbpy.models.published.tolerances import read_published, standard_error, with_monte_carlo_error

THESIS = "Bergh 1986"

STAGE_B = {"catch": "residual", "effort": "residual"}
"""The thesis's bootstrap: these residuals are resampled, and ages are drawn from the fitted multinomial."""

NO_WEIGHT = 1e6
"""An `effort_sd` that removes effort from a fit, yet shares the compiled program of fits with effort."""

THEIR_SETS = 90
"""The number of replicates behind a table of the thesis, unless it states another."""


def printed(file: str, table: str, case: str, quantity: str | None = None) -> pd.DataFrame:
    """Published rows: those of one quantity by year, or else all by quantity."""
    rows = read_published(file)
    rows = rows[(rows["table"] == table) & (rows["case"] == case)]
    if quantity is None:
        return rows.set_index("quantity")
    rows = rows[rows["quantity"] == quantity]
    return rows.set_index(rows["year"].astype(int))


def compared(
    table: str, quantity: str, published: float, ours: float, tolerance: float, reason: str
) -> Comparison:
    """A row whose verdict follows from its gap. `reason` is what may explain a gap."""
    return Comparison(THESIS, table, quantity, published, float(ours), tolerance, NOT_REPRODUCED, reason)


def shown(table: str, quantity: str, ours: float, reason: str, published: float = math.nan) -> Comparison:
    """A row that is no test of the thesis, because nothing was printed or ours rests on a guess."""
    return Comparison(THESIS, table, quantity, published, float(ours), status=SHOWN, reason=reason)


def compared_series(
    table: str,
    name: str,
    published: pd.DataFrame,
    ours: Iterable[float],
    reason: str,
    held: Mapping[int, int],
) -> Iterator[Comparison]:
    """`compared` for each year, to its rounding, and held to the independent results in `held`."""
    for row, value in zip(published.itertuples(), ours, strict=True):
        recorded = str(held[row.Index]) if row.Index in held else None
        yield compared(table, f"{name} {row.Index}", row.value, value, row.rounding, reason).held(recorded)


def simulated_series(
    table: str,
    name: str,
    published: pd.DataFrame,
    statistic: Callable[[np.ndarray], float],
    replicates: np.ndarray,
    reason: str,
    their_sets: int = THEIR_SETS,
) -> Iterator[Comparison]:
    """`compared` for a `statistic` of each year's column of `replicates`, to its Monte Carlo error."""
    for row, values in zip(published.itertuples(), replicates.T, strict=True):
        each = compared(table, f"{name} {row.Index}", row.value, statistic(values), row.rounding, reason)
        yield with_monte_carlo_error(each, standard_error(statistic, values), len(values), their_sets)


def printed_cvs(published: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with their CVs as the values."""
    return published.assign(value=published["cv_percent"], rounding=published["cv_rounding"])


def sd(values: np.ndarray) -> float:
    """The sample standard deviation."""
    return float(values.std(ddof=1))


def cv_percent(values: np.ndarray) -> float:
    """The sample coefficient of variation, in per cent."""
    return 100 * sd(values) / float(values.mean())


def unavailable(table: str, quantity: str, reason: str) -> Comparison:
    """A table of which nothing can be computed."""
    return Comparison(THESIS, table, quantity, math.nan, None, status=UNPUBLISHED_INPUTS, reason=reason)
