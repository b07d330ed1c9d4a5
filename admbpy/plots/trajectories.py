"""Estimated series with their bands, selectivity, and recruits against spawners."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.plots import canvas
from admbpy.plots.canvas import BLUE, INK, RULE
from admbpy.plots.sources import (
    Band,
    Lines,
    Source,
    dims_of,
    inputs_of,
    is_size,
    lines_of,
    main_axis,
    single_line,
)
from admbpy.results.result import record_of

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from admbpy.plots.kinds import Entry, Estimates, Labels, Look, Where

REFERENCES = {"B_over_Bmsy": 1.0, "F_over_Fmsy": 1.0}


def series(
    result: Estimates,
    name: str,
    label: Labels = None,
    *,
    along: str | None = None,
    level: float = 0.95,
    ax: Where = None,
) -> Axes:
    """A reported, estimated or random series with its band, from a fit, a posterior or a bootstrap.

    It runs `along` the years, or else the ages. Other dims give a line each, or those in `label`; more than
    eight lines are drawn as a shaded table of the estimates.

    Args:
        result: A fit, a posterior or a bootstrap.
        name: The quantity.
        label: The series to draw, or a list of them; by default all.
        along: The dim of the horizontal axis.
        level: The probability that the band holds.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.series(fit, "biomass").get_xlabel()
    'year'
    """
    source = Source(result)
    quantity = source.quantity(name)
    lines, band = lines_of(quantity, main_axis(quantity, along), label), source.band(name, level)
    (panel,) = axes = canvas.panels(ax)
    if len(lines.rows) > canvas.DISTINCT:
        _shaded_table(panel, quantity.caption, lines, band.centre)
        canvas.finish(ax, axes, sound=source.sound)
        return panel
    x, several = canvas.place(panel.xaxis, lines.x), len(lines.rows) > 1
    shown = np.concatenate(list(lines.rows.values()))
    centre, lower, upper = (part[shown] for part in band)
    canvas.frame(panel, np.append(centre, REFERENCES.get(name, np.nan)), lower, upper)
    entries: list[Entry] = []
    shade = None
    for number, (words, row) in enumerate(zip(lines.titles(), lines.rows.values(), strict=True)):
        line, shade = _draw(panel, x, Band(*(part[row] for part in band)), lines, number, several)
        entries.append((line, words or source.centre_words))
    if (upper > lower).any():
        entries.append((shade, source.band_words(level)))
    if np.isnan(upper).any():
        canvas.remark(panel, "no interval" if np.isnan(upper).all() else "some values have no interval")
    elif np.isinf([lower, upper]).any():
        canvas.remark(panel, "the interval is unbounded", color=canvas.ALARM)
    if name in REFERENCES or panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
        canvas.rule(panel, REFERENCES.get(name, 0.0))
    canvas.dress(panel, lines.dim, quantity.caption)
    canvas.finish(ax, axes, entries, sound=source.sound)
    return panel


def selectivity(
    result: Estimates,
    name: str = "selectivity",
    label: Labels = None,
    *,
    level: float = 0.95,
    ax: Where = None,
) -> Axes:
    """Selectivity by age or length, a line for each fleet or for those in `label`.

    Args:
        result: A fit, a posterior or a bootstrap.
        name: The quantity.
        label: The fleet to draw, or a list of them; by default all.
        level: The probability that the band holds.
        ax: Axes to draw on, or a figure to fill.

    >>> from admbpy.models.stocks import kingklip
    >>> ad.plots.selectivity(kingklip.aspm().fit()).get_xlabel()
    'age'
    """
    quantity = Source(result).quantity(
        name, 'Report it with `self.report("selectivity", s, "fleet", "age")`.'
    )
    along = next((dim for dim in dims_of(quantity) if is_size(dim)), (None, *quantity.dims)[-1])
    panel = series(result, name, label, along=along, level=level, ax=ax)
    if panel.get_ylabel() == canvas.plain(quantity.caption):  # Not a shaded table.
        bottom, top = panel.get_ylim()
        panel.set_ylim(0, 1.05 * top if bottom > 0 else top)
    return panel


def stock_recruit(
    result: Estimates,
    spawners: str | None = None,
    recruits: str = "recruits",
    *,
    lag: int | None = None,
    curve: Callable[[np.ndarray], ArrayLike] | None = None,
    ax: Where = None,
) -> Axes:
    """Recruits against the spawners of `lag` years before, joined in order of time.

    Observed recruits are shown with their fitted values.

    Args:
        result: A fit, a posterior or a bootstrap.
        spawners, recruits: The two series. Each is an estimate or, for a fit, an input. `spawners` is by default
            `spawning_biomass`, or else `spawners`.
        lag: By default the model's youngest age for estimated recruits, and 0 for data, which are taken as pairs.
        curve: A function that gives recruits for an array of spawners.
        ax: Axes to draw on, or a figure to fill.

    >>> from admbpy.models.stocks import kingklip
    >>> ad.plots.stock_recruit(kingklip.aspm().fit()).get_ylabel()
    'Recruits'
    """
    source = Source(result)
    spawners = spawners or (
        "spawning_biomass" if recruits in source and "spawners" not in source else "spawners"
    )
    (born, stock, _), (counted, young, predicted) = (_by_year(source, name) for name in (spawners, recruits))
    if lag is None:
        lag = _youngest_age(source) if recruits in source else 0
    if lag and not canvas.is_numeric(counted):
        raise AdmbpyError(f"`lag` needs years for labels, and those of `{recruits}` are not numbers.")
    years, parents, offspring = np.intersect1d(born, counted - lag if lag else counted, return_indices=True)
    paired = np.isfinite(stock[parents] + young[offspring])
    if not paired.any():
        raise AdmbpyError(f"`{spawners}` and `{recruits}` have no year in common, with a lag of {lag}.")
    years, x, y = years[paired], stock[parents][paired], young[offspring][paired]

    (panel,) = axes = canvas.panels(ax)
    panel.plot(x, y, color=RULE, lw=0.5)
    entries = [
        (
            panel.plot(x, y, "o", color=INK, ms=3.5)[0],
            source.centre_words if recruits in source else "observed",
        )
    ]
    heights = [y, [0]]
    if predicted is not None:
        heights.append(predicted[offspring][paired])
        entries.append((panel.plot(x, heights[-1], "+", color=BLUE, ms=7, mew=1.4)[0], "fitted"))
    if curve is not None:
        grid = np.linspace(0, 1.05 * x.max(), 201)[1:]
        heights.append(np.asarray(curve(grid)))
        entries.append((panel.plot(grid, heights[-1], color=BLUE, lw=1.6)[0], "curve"))
    mark_ends(panel, x, y, years)
    canvas.frame(panel, 1.06 * np.concatenate(heights))
    panel.set_xlim(min(0, x.min()), 1.1 * x.max() or 1)
    canvas.amounts(panel.xaxis)
    later = f", {lag} year{'s' * (lag != 1)} later" if lag else ""
    canvas.dress(panel, source.caption(spawners), source.caption(recruits) + later)
    canvas.finish(ax, axes, entries, sound=source.sound)
    return panel


def mark_ends(panel: Axes, x: np.ndarray, y: np.ndarray, years: np.ndarray) -> None:
    """Name the first and last points of a path."""
    from matplotlib.patheffects import withStroke

    for end, marker in ((0, "s"), (-1, "^")):
        at = x[end], y[end]
        look: Look = {"zorder": 6, "clip_on": False}
        panel.plot(*at, marker, ms=7.5, color=INK, markerfacecolor="white", markeredgewidth=1.3, **look)
        words = panel.annotate(
            canvas.plain(years[end]),
            at,
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=8.5,
            **look,
        )
        canvas.as_text(words).set_path_effects([withStroke(linewidth=2.5, foreground="white")])


def _draw(
    panel: Axes, x: np.ndarray, band: Band, lines: Lines, number: int, several: bool
) -> tuple[Artist, Artist]:
    look = canvas.style(number, len(x) if several else 0)
    shade = {"color": look["color"], "alpha": 0.18} if several else {}
    if canvas.is_numeric(lines.x) and len(x) > 1:
        return panel.plot(x, band.centre, **look)[0], canvas.band(panel, x, band.lower, band.upper, **shade)
    # Names have no order, so they are not joined.
    x = x + 0.6 * ((number + 0.5) / len(lines.rows) - 0.5)
    bottom, top = panel.get_ylim()
    ends = (np.clip(end, bottom, top) for end in (band.lower, band.upper))
    bars = panel.vlines(x, *ends, **{"color": canvas.BAND, "lw": 5, **shade})
    return panel.plot(x, band.centre, **{**canvas.style(number, 1), "linestyle": ""})[0], bars


def _shaded_table(panel: Axes, name: str, lines: Lines, centre: np.ndarray) -> None:
    labels = np.array(list(lines.rows))
    if all(label.isdecimal() for label in labels) and (np.diff(labels.astype(float)) > 0).all():
        labels = labels.astype(float)
    x, y = canvas.place(panel.xaxis, lines.x), canvas.place(panel.yaxis, labels)
    # The lightness of cividis rises steadily, so it reads the same in grey.
    mesh = panel.pcolormesh(
        x, y, centre[np.array(list(lines.rows.values()))], cmap="cividis_r", rasterized=True
    )
    bar = panel.figure.colorbar(mesh, ax=panel)
    canvas.amounts(bar.ax.yaxis)
    canvas.dress(bar.ax, "", name)
    canvas.dress(panel, lines.dim, lines.across)


def _by_year(source: Source, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The years, values and any fitted values of an estimate or an input."""
    if name not in source and source.kind == "fit":
        data, record = inputs_of(source.result), record_of(source.result)
        if isinstance(data.get(name), np.ndarray):
            lines, row = single_line(record.model_problem("").data_quantity(name))
            observed = record.fitted.get(name)
            predicted = None if observed is None or observed.predicted is None else observed.predicted[row]
            return lines.x, np.ravel(data[name])[row].astype(float), predicted
    lines, row = single_line(source.quantity(name, "Name the series with `spawners=` and `recruits=`."))
    return lines.x, source.centre(name)[row], None


def _youngest_age(source: Source) -> int:
    for quantity in source.quantities:
        if "age" in quantity.dims and quantity.size:
            ages = quantity.axis_labels(quantity.dims.index("age"))
            return int(ages.min()) if canvas.is_numeric(ages) else 0
    return 0
