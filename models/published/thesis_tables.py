"""What the checks against Bergh (1986) share."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from admbpy import data
from admbpy.models.published.comparison import NOT_REPRODUCIBLE, UNPUBLISHED_INPUTS, Comparison

THESIS = "Bergh 1986"

STAGE_B = {"catch": "residual", "effort": "residual"}
"""The thesis's bootstrap: these residuals are resampled, and ages are drawn from the fitted multinomial."""

NO_WEIGHT = 1e6
"""An `effort_sd` that removes effort from a fit, yet shares the compiled program of fits with effort."""


def printed(file: str, table: str, case: str, quantity: str | None = None) -> pd.DataFrame:
    """Published rows: those of one quantity by year, or else all by quantity."""
    rows = pd.read_csv(data.path(f"published/{file}.csv"), dtype={"table": str})
    rows = rows[(rows["table"] == table) & (rows["case"] == case)]
    if quantity is None:
        return rows.set_index("quantity")
    rows = rows[rows["quantity"] == quantity]
    return rows.set_index(rows["year"].astype(int))


def unmatched(
    table: str,
    quantity: str,
    published: float,
    ours: float | None,
    reason: str,
    held_to: float | None = None,
    tolerance: float = math.inf,
    status: str = NOT_REPRODUCIBLE,
) -> Comparison:
    """A number that ours need not equal. With no independent value to hold it to, only NaN fails."""
    tolerance = math.inf if held_to is None else tolerance
    return Comparison(THESIS, table, quantity, published, ours, tolerance, status, reason, held_to)


def unmatched_series(
    table: str,
    name: str,
    published: pd.Series,
    ours: Any,
    reason: str,
    held: Mapping[int, float] | None = None,
) -> Iterator[Comparison]:
    """`unmatched` for each year, held to within 1 in the years of `held`."""
    for (year, theirs), value in zip(published.items(), ours, strict=True):
        yield unmatched(table, f"{name} {year}", theirs, value, reason, (held or {}).get(year), 1.0)


def unavailable(table: str, quantity: str, reason: str) -> Comparison:
    """A table of which nothing can be computed."""
    return Comparison(THESIS, table, quantity, math.nan, None, status=UNPUBLISHED_INPUTS, reason=reason)
