"""The data beside their fitted values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.quantities import RANDOM, Quantity
from admbpy.inference.fitted import LEVEL, Fitted
from admbpy.plots import canvas
from admbpy.plots.canvas import BAND, BLUE, INK, RULE
from admbpy.plots.sources import Lines, dims_of, fitted, is_ordered, is_size, lines_of, main_axis
from admbpy.results.fit_record import fit_record
from admbpy.results.result import about

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Drawn, Entry, Labels, Look, Where
    from admbpy.results.fit import Fit

MOST_SERIES = 18
_MANY_POINTS = 1500
_BIGGEST_BUBBLE = 8
_FILLS = (
    (BLUE, ""),
    ("#f0c9a0", ""),
    ("white", "////"),
    ("#7fb596", "...."),
    ("#333333", ""),
    ("white", "xxxx"),
)


def indices(fit: Fit, name: str | None = None, label: Labels = None, *, ax: Where = None) -> Drawn:
    """Observations and their fitted values, a panel for each series or for those in `label`.

    Bars give the range that should hold 95% of observations. Data in no order, such as those of a
    regression, are drawn against their fitted values.

    Args:
        fit: The result of `model.fit`.
        name: The data, as given to `self.observe`. It can be left out if only one input could be meant.
        label: The series to draw, or a list of them; by default all.
        ax: Axes, one for each panel, or a figure to fill.

    >>> ad.plots.indices(fit).get_ylabel()
    'cpue'
    """
    data = fitted(fit, name, composition=False)
    predicted, quantity = data.need("predicted"), data.quantity
    axis = main_axis(quantity)
    lines, ordered = _observed_lines(data, axis, label), is_ordered(quantity, axis)
    axes, span = canvas.panels(ax, len(lines.rows)), _observed_span(data, lines)
    for panel, row in zip(axes, lines.rows.values(), strict=True):
        seen = ~np.isnan(data.observed[row])
        if ordered:
            x, near = _place(panel, lines, span, len(axes)), span
        else:
            x, near = predicted[row], np.flatnonzero(seen)[np.argsort(predicted[row][seen])]
            canvas.amounts(panel.xaxis)
        many = bool(seen.sum() > _MANY_POINTS)
        (points,) = panel.plot(
            x[seen],
            data.observed[row][seen],
            "o",
            color=INK,
            ms=_size(seen, len(axes)),
            zorder=3,
            rasterized=many,
        )
        (line,) = panel.plot(x[near], predicted[row][near], color=BLUE, lw=1.6, zorder=4 if many else 2.5)
        entries: list[Entry] = [(points, "observed"), (line, "fitted")]
        ends = []
        if data.lower is not None and data.upper is not None:
            ends = [data.lower[row][seen], data.upper[row][seen]]
            bars = panel.vlines(
                x[seen],
                *ends,
                color=BAND,
                lw=min(5, max(1, 400 / min(len(axes), 4) / len(near) - 1)),
                zorder=1,
                rasterized=many,
            )
            entries.append((bars, f"{LEVEL:.0%} range of data"))
        canvas.frame(panel, np.append(data.observed[row], predicted[row][near]), *ends)
    canvas.dress_grid(
        axes, lines.dim if ordered else f"fitted {quantity.caption}", quantity.caption, lines.titles()
    )
    return canvas.finish(ax, axes, entries, sound=fit.converged)


def residuals(
    fit: Fit, name: str | None = None, label: Labels = None, *, one_step: bool = False, ax: Where = None
) -> Drawn:
    """The standardised residuals of `fit.residuals`, a panel for each series or for those in `label`.

    A table by age or length is drawn as bubbles, filled where more was observed than fitted.

    Args:
        fit: The result of `model.fit`.
        name: The data, as given to `self.observe`. It can be left out if only one input could be meant.
        label: The series to draw, or a list of them; by default all.
        one_step: Whether to draw one-step-ahead residuals, which suit a model with random effects.
        ax: Axes, one for each panel, or a figure to fill.

    >>> ad.plots.residuals(fit).get_ylabel()
    'residual at the mode'
    """
    data = fitted(fit, name)
    quantity = data.quantity
    if one_step:
        values = data.arranged(fit.residuals(quantity.name, one_step=True)["residual"].to_numpy())
        words = "one-step residual"
    else:
        values, words = data.need("residual"), "Pearson residual" if data.discrete else "residual"
        words += " at the mode" if about(fit).quantities.of(RANDOM) else ""
    if is_table(data) and (label is None or data.composition):
        return _bubbles(fit, quantity, values, words, label, ax)
    axis = main_axis(quantity)
    lines, ordered = _observed_lines(data, axis, label), is_ordered(quantity, axis)
    axes, span = canvas.panels(ax, len(lines.rows)), _observed_span(data, lines)
    height = 1.1 * np.abs(canvas.finite(values[np.concatenate(list(lines.rows.values()))])).max(initial=2.5)
    for panel, row in zip(axes, lines.rows.values(), strict=True):
        seen = ~np.isnan(values[row])
        x, y = _place(panel, lines, span, len(axes))[seen], values[row][seen]
        many = bool(len(x) > _MANY_POINTS)
        canvas.rule(panel, 0)
        for limit in (-2, 2):
            panel.axhline(limit, color=RULE, lw=0.8, ls=":", zorder=1)
        if ordered and not many:
            panel.vlines(x, 0, np.clip(y, -height, height), color=BLUE, lw=1)
        panel.plot(x, y, "o", color=INK, ms=_size(seen, len(axes)), rasterized=many)
        if np.isinf(y).any():
            canvas.remark(panel, f"{np.isinf(y).sum()} infinite", color=canvas.ALARM)
        panel.set_ylim(-height, height)
        canvas.amounts(panel.yaxis, 6)
    canvas.dress_grid(axes, lines.dim, words, [title or quantity.name for title in lines.titles()])
    return canvas.finish(ax, axes, sound=fit.converged)


def compositions(fit: Fit, name: str | None = None, label: Labels = None, *, ax: Where = None) -> Drawn:
    """Observed and fitted proportions by age or length, a panel for each sample or for those in `label`.

    Args:
        fit: The result of `model.fit`.
        name: The data, as given to `self.observe`. It can be left out if only one input could be meant.
        label: The sample to draw, such as a year, or a list of them; by default all.
        ax: Axes, one for each panel, or a figure to fill.

    >>> class Ages(ad.Model):
    ...     aged, Z = ad.Data("year", "age"), ad.Parameter(0.5)
    ...     def procedure(self):
    ...         self.observe("aged", ad.Multinomial(100, jnp.exp(-self.Z * self.labels("age"))))
    >>> ad.plots.compositions(Ages(aged=[[60, 30, 10], [55, 30, 15]]).fit()).shape
    (2,)
    """
    data = fitted(fit, name, composition=True)
    predicted, quantity = data.need("predicted"), data.quantity
    main_axis(quantity)
    lines = _observed_lines(data, len(quantity.shape) - 1, label)
    columns = 3 if len(lines.rows) <= 6 else 4 if len(lines.rows) <= 12 else 6
    axes = canvas.panels(ax, len(lines.rows), columns, share=True)
    for panel, row in zip(axes, lines.rows.values(), strict=True):
        x, seen = canvas.place(panel.xaxis, lines.x, 4), ~np.isnan(data.observed[row])
        observed, expected = (
            np.where(seen, v[row], np.nan) / v[row][seen].sum() for v in (data.observed, predicted)
        )
        bars = panel.stairs(
            np.nan_to_num(observed), _edges(x), fill=True, facecolor=BAND, edgecolor=RULE, lw=0.6
        )
        (line,) = panel.plot(x, expected, color=INK, lw=1.2, marker="o", ms=2.5 if len(x) < 20 else 0)
        canvas.amounts(panel.yaxis, 3)
    canvas.dress_grid(axes, lines.dim, "proportion", lines.titles())
    for panel in axes:
        if panel.get_shared_x_axes().joined(panel, axes[0]) and len(axes) > 1:
            panel.tick_params(labelbottom=bool(panel.get_xlabel()), labelleft=bool(panel.get_ylabel()))
    entries = [(bars, f"{quantity.name}: observed"), (line, "fitted")]
    return canvas.finish(ax, axes, entries, sound=fit.converged)


def catches(fit: Fit, name: str = "catch", *, ax: Where = None) -> Axes:
    """An input by year as bars, stacked by fleet.

    Args:
        fit: The result of `model.fit`.
        name: The input.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.catches(fit).get_ylabel()
    'catch'
    """
    problem = fit_record(fit, "A picture of the data").model_problem("A picture of the data")
    if not isinstance(problem.data.get(name), np.ndarray) or problem.data[name].dtype.kind not in "iuf":
        raise AdmbpyError(f"The model has no numbers called `{name}`.{suggest(str(name), problem.data)}")
    quantity, values = problem.data_quantity(name), np.nan_to_num(np.ravel(problem.data[name]).astype(float))
    lines = lines_of(quantity, main_axis(quantity))
    parts = {label: values[row] for label, row in lines.rows.items() if values[row].any() or not label}
    if len(parts) > len(_FILLS):
        parts = {f"all {len(parts)} together": np.sum(list(parts.values()), axis=0)}
    (panel,) = axes = canvas.panels(ax)
    edges, below, entries = _edges(canvas.place(panel.xaxis, lines.x)), np.zeros(len(lines.x)), []
    for (label, part), (colour, hatch) in zip(parts.items(), _FILLS, strict=False):
        look: Look = {"facecolor": colour, "hatch": hatch, "edgecolor": INK, "lw": 0.4}
        entries.append((panel.stairs(below + part, edges, baseline=below, fill=True, **look), label))
        below = below + part
    canvas.frame(panel, np.append(below, 0))
    canvas.dress(panel, lines.dim, quantity.caption)
    canvas.finish(ax, axes, entries if lines.across else [])
    return panel


def is_table(data: Fitted) -> bool:
    """Whether the data are better seen as one table than as separate series."""
    quantity = data.quantity
    if len(quantity.shape) < 2:
        return False
    series = quantity.size // quantity.shape[main_axis(quantity)]
    return data.composition or series > MOST_SERIES or (is_size(dims_of(quantity)[-1]) and series > 3)


def sampled_labels(data: Fitted) -> list[str]:
    """Those of the rows, along the last axis, that hold observations."""
    return list(_observed_lines(data, len(data.quantity.shape) - 1, None).rows)


def _observed_lines(data: Fitted, axis: int, label: Labels) -> Lines:
    lines = lines_of(data.quantity, axis, label)
    empty = np.isnan(data.observed) | ((data.observed == 0) & data.composition)
    rows = {name: row for name, row in lines.rows.items() if not empty[row].all()}
    if not rows:
        raise AdmbpyError(f"`{data.quantity.name}` has no observations{'' if label is None else ' there'}.")
    return lines._replace(rows=rows)


def _bubbles(fit: Fit, quantity: Quantity, values: np.ndarray, words: str, label: Labels, ax: Where) -> Drawn:
    """The last axis runs up each panel, and time along it."""
    last = len(quantity.shape) - 1
    rest = Quantity(quantity.name, quantity.shape[:last], quantity.dims[:last], quantity.labels[:last])
    lines, classes = lines_of(rest, main_axis(rest), label), quantity.axis_labels(last)
    table = values.reshape(-1, len(classes))
    sampled = ~np.isnan(table).all(axis=1)
    rows = {name: row for name, row in lines.rows.items() if sampled[row].any()}
    if not rows:
        raise AdmbpyError(f"`{quantity.name}` has no residuals{'' if label is None else ' there'}.")
    largest = float(np.nanmax(np.abs(table), initial=2.0))
    used = max(int(np.ptp(np.flatnonzero(sampled[row]))) + 1 for row in rows.values())
    area = np.clip(300 / max(used, 1.4 * len(classes)), 3, 13) ** 2 / min(largest, 4.0)
    axes = canvas.panels(ax, len(rows), 2)
    for panel, row in zip(axes, rows.values(), strict=True):
        x, y = np.meshgrid(
            canvas.place(panel.xaxis, lines.x), canvas.place(panel.yaxis, classes), indexing="ij"
        )
        for side, face in ((table[row] > 0, BLUE), (table[row] < 0, "white")):
            size = area * np.minimum(np.abs(table[row][side]), _BIGGEST_BUBBLE)
            many = bool(table[row].size > _MANY_POINTS)
            panel.scatter(x[side], y[side], size, facecolor=face, edgecolor=INK, lw=0.5, rasterized=many)
    look: Look = {"ls": "", "marker": "o", "markeredgecolor": INK, "markeredgewidth": 0.5}
    marks = [(2, "+2"), (-2, "−2")]
    if largest > _BIGGEST_BUBBLE:
        marks.append((_BIGGEST_BUBBLE, f"{_BIGGEST_BUBBLE} or more (largest {largest:.3g})"))
    entries = [
        (axes[0].plot([], [], ms=np.sqrt(area * abs(r)), mfc=BLUE if r > 0 else "white", **look)[0], text)
        for r, text in marks
    ]
    canvas.dress_grid(axes, lines.dim, dims_of(quantity)[last] or "position", list(rows))
    return canvas.finish(ax, axes, entries, f"{quantity.name}: {words}", sound=fit.converged)


def _observed_span(data: Fitted, lines: Lines) -> np.ndarray:
    """From the first observation of any series to the last, so that all panels cover the same years."""
    seen = ~np.isnan(data.observed[np.array(list(lines.rows.values()))]).all(axis=0)
    first, last = np.flatnonzero(seen)[[0, -1]]
    return np.arange(first, last + 1)


def _place(panel: Axes, lines: Lines, span: np.ndarray, panels: int) -> np.ndarray:
    x = canvas.place(panel.xaxis, lines.x, 7 if panels < 3 else 4)
    margin = 0.04 * np.ptp(x[span]) or 1
    panel.set_xlim(x[span[0]] - margin, x[span[-1]] + margin)
    return x


def _size(seen: np.ndarray, panels: int) -> float:
    return 1.2 if seen.sum() > 400 else 2.5 if seen.sum() > 60 else 3.2 if panels > 2 else 4.0


def _edges(x: np.ndarray) -> np.ndarray:
    halves = np.diff(x) / 2 if len(x) > 1 else np.array([0.5])
    return np.concatenate([[x[0] - halves[0]], x[:-1] + halves[: len(x) - 1], [x[-1] + halves[-1]]])
