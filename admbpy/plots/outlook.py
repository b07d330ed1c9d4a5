"""Projections, and risk against catch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.plots import canvas
from admbpy.plots.canvas import INK, RULE
from admbpy.plots.sources import Band, Source, single_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Entry, Estimates, Where

ADVICE = "Fit `model.replace(future_catch=[...])`, or name a projected series with `name=`."
_HISTORIES = {"projected_biomass": ("spawning_biomass", "biomass"), "projected_depletion": ("depletion",)}
MOST_BANDS = 3


def projections(
    results: Estimates | Mapping[Any, Estimates],
    name: str = "projected_biomass",
    *,
    history: str | None = None,
    level: float = 0.95,
    ax: Where = None,
) -> Axes:
    """Projected series after the `history` that they continue.

    With more than three, only the highest and the lowest have bands.

    Args:
        results: A fit, posterior or bootstrap of a model with `future_catch`, or a dict of them by catch or by
            any label.
        name: The projected series.
        history: The series that it continues; by default the spawning biomass, the biomass or the depletion.
        level: The probability that the band holds.
        ax: Axes to draw on, or a figure to fill.

    >>> from admbpy.models.replacement_yield import ReplacementYield
    >>> model = ReplacementYield(catch=[90, 120, 60, 30, 40], index=[500, 480, 430, 440, 480], cv=0.01)
    >>> fits = {catch: model.replace(future_catch=[catch] * 3).fit() for catch in (60, 90)}
    >>> ad.plots.projections(fits).get_xlabel()
    'year'
    """
    sources = scenarios(results)
    paths = {label: _path(source, name, level) for label, source in sources.items()}
    first = next(iter(sources.values()))
    history = history or next((past for past in _HISTORIES.get(name, ()) if past in first), None)
    past = _path(first, history, level) if history else None
    every = [*paths.values(), *([past] if past else [])]
    if not all(canvas.is_numeric(years) for years, _ in every):
        raise AdmbpyError(f"The labels of `{name}` and of its history must be years.")

    (panel,) = axes = canvas.panels(ax)
    canvas.place(panel.xaxis, np.concatenate([years for years, _ in every]))
    canvas.frame(panel, *(np.concatenate([band[part] for _, band in every]) for part in range(3)))
    entries: list[Entry] = []
    shade = None
    if past is not None:
        panel.plot(past[0], past[1].centre, color=INK, lw=1.6)
        shade = canvas.band(panel, past[0], past[1].lower, past[1].upper, color="#d5d5d5")
        panel.axvline(past[0][-1], color=RULE, lw=0.8, ls=":")
    ranked = sorted(paths, key=lambda label: paths[label][1].centre[-1])
    for number, (label, (years, band)) in enumerate(paths.items()):
        look = canvas.style(number, len(years))
        entries.append((panel.plot(years, band.centre, **look)[0], catch_words(label)))
        if len(paths) <= MOST_BANDS or label in (ranked[0], ranked[-1]):
            ahead = canvas.band(panel, years, band.lower, band.upper, color=look["color"], alpha=0.15)
            shade = shade or ahead
    entries.append((shade, first.band_words(level)))
    canvas.dress(panel, "year", first.caption(history or name))
    canvas.finish(ax, axes, entries, sound=all(source.sound for source in sources.values()))
    return panel


def risk(
    results: Mapping[float, Estimates] | pd.DataFrame,
    below: float | Sequence[float] = (0.2, 0.4),
    name: str = "projected_depletion",
    *,
    ever: bool = False,
    ax: Where = None,
) -> Axes:
    """The chance that `name` ends `below` each limit, or is `ever` below it, against the catch.

    Args:
        results: A dict by catch of posteriors or bootstraps; or of fits, for the normal approximation to the last
            year. It may instead be a table by catch with the column `risk`, such as `collapse_risk` returns.
        below: A limit, or several. Each has a line.
        name: The projected series.
        ever: Whether any year below the limit counts, and not only the last.
        ax: Axes to draw on, or a figure to fill.

    >>> from admbpy.models.replacement_yield import ReplacementYield
    >>> model = ReplacementYield(catch=[90, 120, 60, 30, 40], index=[500, 480, 430, 440, 480], cv=0.01)
    >>> fits = {catch: model.replace(future_catch=[catch] * 3).fit() for catch in (60, 90)}
    >>> ad.plots.risk(fits, below=0.9).get_ylabel()
    'probability'
    """
    if isinstance(results, pd.DataFrame):
        if "risk" not in results:
            raise AdmbpyError("A table of risks needs the column `risk`, and catches for its index.")
        table, sound, title = results[["risk"]].sort_index(), True, ""
        errors = results["risk_se"].sort_index() if "risk_se" in results else None
    else:
        table, errors, sources = risk_table(results, below, name, ever), None, scenarios(results).values()
        sound = all(source.sound for source in sources)
        kinds = sorted({"normal approximation" if s.kind == "fit" else s.kind for s in sources})
        title = (
            f"{next(iter(sources)).quantity(name).title or name} {table.attrs['when']} ({', '.join(kinds)})"
        )
    (panel,) = axes = canvas.panels(ax)
    x = canvas.place(panel.xaxis, table.index.to_numpy())
    if canvas.is_numeric(table.index.to_numpy()):
        canvas.amounts(panel.xaxis)
    entries: list[Entry] = [
        (panel.plot(x, table[column], clip_on=False, **canvas.style(number, 1))[0], column)
        for number, column in enumerate(table)
    ]
    if errors is not None:
        ends = (np.clip(table["risk"] + z * errors, 0, 1) for z in (-1.96, 1.96))
        entries.append(
            (panel.vlines(x, *ends, color=canvas.BAND, lw=5, zorder=1), "95% Monte Carlo interval")
        )
    panel.set_ylim(0, 1)
    canvas.amounts(panel.yaxis)
    panel.grid(axis="y", color="#e3e3e3", lw=0.6)
    canvas.dress(panel, table.index.name or "catch", "probability")
    canvas.finish(ax, axes, entries, title, sound)
    return panel


def risk_table(
    results: Mapping[float, Estimates], below: float | Sequence[float], name: str, ever: bool = False
) -> pd.DataFrame:
    """A row for each catch and a column for each limit."""
    if not isinstance(results, Mapping):
        raise AdmbpyError(
            "Risk against catch needs a dict of results by catch, as in `{3000: fit_a, 4000: fit_b}`."
        )
    sources, limits = scenarios(results), np.ravel(below).astype(float)
    rows, ends = [], set()
    for source in sources.values():
        lines, row = single_line(source.quantity(name, ADVICE))
        ends.add(str(lines.x[-1]))
        rows.append(_chances(source, name, row if ever else row[-1:], limits))
    if len(ends) > 1:
        raise AdmbpyError(
            f"To compare risks, end the projections in one year, not in {' and '.join(sorted(ends))}."
        )
    table = pd.DataFrame(
        rows,
        pd.Index(list(sources), name="catch", tupleize_cols=False),
        [f"below {limit:g}" for limit in limits],
    )
    table.attrs["when"] = f"in any year to {ends.pop()}" if ever else f"in {ends.pop()}"
    return table


def scenarios(results: Estimates | Mapping[Any, Estimates]) -> dict[Any, Source]:
    given = results if isinstance(results, Mapping) else {"projection": results}
    if not given:
        raise AdmbpyError(f"There are no projections to draw. {ADVICE}")
    labels = sorted(given) if all(isinstance(label, Real) for label in given) else given
    return {label: Source(given[label]) for label in labels}


def catch_words(label: object) -> str:
    return f"catch {float(label):,.10g}" if isinstance(label, Real) else str(label)


def _path(source: Source, name: str, level: float) -> tuple[np.ndarray, Band]:
    lines, row = single_line(source.quantity(name, ADVICE))
    return lines.x, Band(*(part[row] for part in source.band(name, level)))


def _chances(source: Source, name: str, row: np.ndarray, limits: np.ndarray) -> list[float]:
    if source.kind != "fit":
        lowest = source.draws(name)[:, row].min(axis=1)
        if np.isnan(lowest).any():
            raise AdmbpyError(f"`{name}` is NaN in {np.isnan(lowest).sum()} draws, so its risk is unknown.")
        return [float(np.mean(lowest < limit)) for limit in limits]
    if len(row) > 1:
        raise AdmbpyError("The chance of ever falling below a limit needs a posterior or a bootstrap.")
    value, error = (float(np.ravel(part)[row[0]]) for part in (source.centre(name), source.result.se(name)))
    if not math.isfinite(value + error):
        message = (
            f"`{name}` has no standard error in its last year, as after a collapse, so its risk is unknown."
        )
        warnings.warn(f"{message} A posterior or a bootstrap gives it.", AdmbpyWarning, stacklevel=2)
        return [math.nan] * len(limits)
    return [NormalDist(value, error).cdf(limit) if error else float(value < limit) for limit in limits]
