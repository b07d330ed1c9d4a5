"""Forecasts, and procedures tested in a closed loop."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.intervals import normal_quantile
from admbpy.plots import canvas
from admbpy.plots.outlook import MOST_BANDS
from admbpy.plots.sources import kind_of
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Entry, Look, Where
    from admbpy.results.forecast import Forecast
    from admbpy.results.sweeps.evaluation import Evaluation

STATISTICS = {
    "risk": "Highest yearly risk",
    "ever_below": "Chance of ever being below the limit",
    "mean_catch": "Mean catch",
    "catch_variation": "Yearly variation in catch",
    "final_biomass": "Median final biomass",
    "green": "Share of years in the green",
}


def futures(
    result: Forecast | Evaluation, name: str = "biomass", *, level: float = 0.9, ax: Where = None
) -> Axes:
    """The median "biomass", "F", "catch" or "recruits" under each option of a forecast, or each procedure of an MSE.

    With more than three, only the highest and the lowest have bands.

    Args:
        result: The result of `fit.forecast` or `fit.mse`.
        name: The quantity.
        level: The share of the draws that a band holds.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.futures(stock.forecast(catch=[2000, 4000], draws=50, seed=1)).get_xlabel()
    'year'
    """
    normal_quantile(level)
    if (kind := kind_of(result)) not in ("forecast", "closed loop"):
        raise AdmbpyError("This picture needs the result of `fit.forecast(...)` or `fit.mse(...)`.")
    either: Any = result  # Its `kind` says which methods it has.
    values, quantity = result.values(name), about(either).quantities[name]
    values = values if kind == "forecast" else values[either.converged].swapaxes(0, 1)
    lower, median, upper = np.quantile(
        values, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="inverted_cdf"
    )
    (panel,) = axes = canvas.panels(ax)
    years = canvas.place(panel.xaxis, quantity.axis_labels(1))
    entries: list[Entry] = []
    banded = (
        range(len(median)) if len(median) <= MOST_BANDS else [median[:, -1].argmin(), median[:, -1].argmax()]
    )
    canvas.frame(panel, median.ravel(), lower[banded].ravel(), upper[banded].ravel())
    for number, label in enumerate(quantity.axis_labels(0)):
        look = canvas.style(number, len(years))
        entries.append((panel.plot(years, median[number], **look)[0], label))
        if number in banded:
            shade = canvas.band(panel, years, lower[number], upper[number], color=look["color"], alpha=0.15)
    entries.append((shade, f"{level:.0%} of the draws"))
    limit = (
        about(either).settings.get("limit")
        if kind == "forecast"
        else record_of(either).header["options"]["limit"]
    )
    if name == "biomass" and limit:
        entries.append((canvas.rule(panel, float(limit)), "limit"))  # type: ignore[arg-type]
    canvas.dress(panel, "year", quantity.caption)
    canvas.finish(ax, axes, entries)
    return panel


def trade_off(evaluation: Evaluation, x: str = "mean_catch", y: str = "risk", *, ax: Where = None) -> Axes:
    """Two columns of `evaluation.performance()`, with a point for each procedure.

    Args:
        evaluation: The result of `fit.mse`.
        x, y: The statistics along each axis.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.trade_off(stock.mse([2000, 4000], 20, years=3, seed=1)).get_xlabel()
    'Mean catch'
    """
    if kind_of(evaluation) != "closed loop":
        raise AdmbpyError("This picture needs the result of `fit.mse(...)`.")
    table = evaluation.performance()
    for name in {x, y} - set(table):
        raise AdmbpyError(
            f"This evaluation has no statistic `{name}`.{suggest(name, list(table))} A risk needs a `limit`."
        )
    (panel,) = axes = canvas.panels(ax)
    entries = []
    for number, (label, row) in enumerate(table.iterrows()):
        look: Look = canvas.style(number, 1) | {"linestyle": "none", "markersize": 8, "markevery": None}
        entries.append((panel.plot(row[x], row[y], clip_on=False, **look)[0], label))
    panel.set_ylim(bottom=0)
    canvas.amounts(panel.xaxis)
    canvas.amounts(panel.yaxis)
    canvas.dress(panel, STATISTICS[x], STATISTICS[y])
    canvas.finish(ax, axes, entries)
    return panel
