"""Diagnostics that refit the model: profiles, retrospectives, hindcasts and jitter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.intervals import normal_quantile
from admbpy.plots import canvas
from admbpy.plots.canvas import ALARM, BLUE, INK, RULE
from admbpy.plots.sources import Lines, kind_of, lines_of
from admbpy.results.result import about, record_of
from admbpy.results.sweeps.retrospective import last_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Drawn, Entry, Labels, Where
    from admbpy.results.profile import Profile
    from admbpy.results.sweeps.jitter import Jitter
    from admbpy.results.sweeps.retrospective import Retrospective

_NEGLIGIBLE = 0.01
_YEARS_BEFORE_PEELS = 15


def profile(profile: Profile, *, level: float = 0.95, ax: Where = None) -> Axes:
    """The objective and each of its components, as the rise from their values at the optimum.

    Where the total crosses the level line are the ends of the interval. Components that barely move are
    left out, and beyond the eight that move most the rest are summed.

    Args:
        profile: The result of `fit.profile`.
        level: The confidence level of the line.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.profile(fit.profile("MSY")).get_xlabel()
    'MSY'
    """
    if kind_of(profile) != "profile":
        raise AdmbpyError(
            f"This picture needs the result of `fit.profile(name)`, not a {type(profile).__name__}."
        )
    table, height = profile.table().sort_index(), normal_quantile(level) ** 2 / 2
    total, parts = table.iloc[:, 0], table.iloc[:, 1:]
    if total.isna().all():
        raise AdmbpyError(f"The profile of `{profile.name}` found no minimum at any value.")
    moves = parts.abs().max()
    chosen = moves[moves > _NEGLIGIBLE * min(height, total.abs().max())].sort_values(ascending=False).index
    if len(chosen) > canvas.DISTINCT:
        chosen, rest = chosen[: canvas.DISTINCT - 1], chosen[canvas.DISTINCT - 1 :]
        parts = parts[chosen].assign(**{f"{len(rest)} others": parts[rest].sum(axis=1, skipna=False)})
    else:
        parts = parts.loc[:, parts.columns.isin(chosen) & (parts.shape[1] > 1)]

    (panel,) = axes = canvas.panels(ax)
    x = table.index.to_numpy(float)
    entries = [
        (panel.plot(x, total, color=INK, lw=2.6, marker="." if len(x) < 8 else "", zorder=4)[0], "total")
    ]
    for number, (name, values) in enumerate(parts.items()):
        entries.append((panel.plot(x, values, **{**canvas.style(number, len(x)), "lw": 1.2})[0], name))
    entries.append((panel.axhline(height, color=RULE, lw=1, ls="--"), f"{100 * level:g}% limit"))
    canvas.rule(panel, 0)
    # A cliff at one end must not flatten the part that matters, unless the values were chosen far out.
    top = max(1.3 * height, min(1.05 * total.max(), max(3 * height, 2 * total.median())))
    lowest = min(canvas.finite(parts).min(initial=0), total.min())
    panel.set_ylim(max(lowest, -2 * top) - 0.05 * top, top)
    if np.ptp(x) and x.min() > 0 and x.max() > 50 * x.min():
        canvas.logarithmic(panel)
    else:
        canvas.amounts(panel.xaxis)
    canvas.amounts(panel.yaxis)
    canvas.dress(panel, profile.name, "change in negative log-likelihood")
    canvas.finish(ax, axes, entries, sound=record_of(profile).best.results.verdict.converged)
    return panel


def retrospective(
    peels: Retrospective, name: str, label: Labels = None, *, level: float = 0.95, ax: Where = None
) -> Drawn:
    """A series from the fit to all the years, with its band, and from each peel up to its last year.

    Args:
        peels: The result of `fit.retrospective`.
        name: A quantity by year.
        label: The series to draw, or a list of them; by default all.
        level: The probability that the band holds.
        ax: Axes, one for each panel, or a figure to fill.

    >>> ad.plots.retrospective(fit.retrospective(2), "biomass").get_ylabel()
    'biomass'
    """
    _require(peels, "retrospective")
    lines = _along_clock(peels, "value", name, label)
    base, values = np.ravel(peels.estimate(name)), peels.values(name).reshape(len(peels), -1)
    lower, upper = _base_interval(peels, name, level)
    try:
        rho = np.ravel(peels.mohns_rho(name))
    except AdmbpyError:  # No peel converged, or the series stops early; the key or the lines show which.
        rho = None
    axes, every = canvas.panels(ax, len(lines.rows)), list(_along_clock(peels, "value", name, None).rows)
    for panel, (words, row) in zip(axes, lines.rows.items(), strict=True):
        x = canvas.place(panel.xaxis, lines.x)
        canvas.frame(panel, np.append(base[row], values[peels.converged][:, row]), lower[row], upper[row])
        entries: list[Entry] = [(panel.plot(x, base[row], color=INK, lw=2.2)[0], f"all {lines.dim}s")]
        shade = canvas.band(panel, x, lower[row], upper[row], color="#dcdcdc")
        entries += _peel_lines(panel, peels, [(x, peel[row]) for peel in values])
        if (upper[row] > lower[row]).any():
            entries.append((shade, f"{100 * level:g}% confidence interval"))
        canvas.remark(panel, "no Mohn's rho" if rho is None else f"Mohn's rho {rho[every.index(words)]:.3f}")
    canvas.dress_grid(axes, lines.dim, about(peels).quantities[name].caption, lines.titles())
    return canvas.finish(ax, axes, entries)


def hindcast(
    peels: Retrospective, name: str | None = None, label: Labels = None, *, ax: Where = None
) -> Drawn:
    """Each peel's fitted values, ending in its prediction of the next year, beside the observations.

    There is a panel for each series that has an observation to predict, or for those in `label`.

    Args:
        peels: The result of `fit.retrospective`.
        name: The data, as given to `self.observe`. It can be left out if only one input could be meant.
        label: The series to draw, or a list of them; by default all.
        ax: Axes, one for each panel, or a figure to fill.

    >>> ad.plots.hindcast(fit.retrospective(2)).get_ylabel()
    'cpue'
    """
    _require(peels, "retrospective")
    names = hindcast_names(peels)
    if name is None and len(names) > 1:
        raise AdmbpyError(f"Say which data to draw: {', '.join(map(repr, names))}.")
    name = name or next(iter(names), "")
    predicted = peels.predictions(name).reshape(len(peels), -1)
    lines, observed = (
        _along_clock(peels, "observation", name, label),
        record_of(peels).of_base("observation", name),
    )
    mase, every = np.ravel(peels.mase(name)), list(_along_clock(peels, "observation", name, None).rows)
    ends = last_places(record_of(peels)) + 2
    rows = {words: row for words, row in lines.rows.items() if not np.isnan(observed[row][ends - 1]).all()}
    if not rows:
        raise AdmbpyError(f"`{name}` has no observation there in the years that were peeled.")
    axes, start = canvas.panels(ax, len(rows)), max(0, ends.min() - _YEARS_BEFORE_PEELS)
    for panel, (words, row) in zip(axes, rows.items(), strict=True):
        x = canvas.place(panel.xaxis, lines.x[start : ends.max()], 5)
        seen = observed[row][start : ends.max()]
        paths = [(x[: end - start], peel[row][start:end]) for peel, end in zip(predicted, ends, strict=True)]
        entries = [
            (panel.plot(x, seen, "o", color=INK, ms=4)[0], "observed"),
            *_peel_lines(panel, peels, paths),
        ]
        good = [y for (_, y), converged in zip(paths, peels.converged, strict=True) if converged]
        canvas.frame(panel, 1.12 * np.concatenate([seen, *good]))
        canvas.remark(panel, f"MASE {mase[every.index(words)]:.2f}")
    canvas.dress_grid(axes, lines.dim, name, lines._replace(rows=rows).titles())
    return canvas.finish(ax, axes, entries)


def jitter(starts: Jitter, *, ax: Where = None) -> Axes:
    """Where the fit from each scattered start ended, above or below the base fit.

    Args:
        starts: The result of `fit.jitter`.
        ax: Axes to draw on, or a figure to fill.

    >>> ad.plots.jitter(fit.jitter(3, seed=1)).get_xlabel()
    'start'
    """
    _require(starts, "jitter")
    rise, good = starts.nll - about(starts).nll, starts.converged
    (panel,) = axes = canvas.panels(ax)
    x, shown = canvas.place(panel.xaxis, np.arange(len(rise))), np.isfinite(rise)
    entries = [(panel.axhline(0, color=RULE, lw=1), "base fit")]
    for chosen, words, marker, colour, size in (
        (good, "converged", "o", BLUE, 4),
        (~good & shown, "not converged", "x", ALARM, 6),
    ):
        if chosen.any():
            entries.append(
                (
                    panel.plot(x[chosen], rise[chosen], ls="", marker=marker, color=colour, ms=size)[0],
                    f"{words} ({chosen.sum()})",
                )
            )
    if not shown.all():
        canvas.remark(panel, f"{(~shown).sum()} ended with no objective")
    low, high = rise[shown].min(initial=0), rise[shown].max(initial=0)
    if max(high, -low) > 100:
        canvas.logarithmic(panel, both_signs=True)
        panel.set_ylim(min(-0.5, 3 * low), max(1, 3 * high))
    else:
        panel.set_ylim(min(-0.5, 1.15 * low), max(1, 1.15 * high))
        canvas.amounts(panel.yaxis)
    canvas.dress(panel, "start", "objective less that of the base fit")
    canvas.finish(ax, axes, entries)
    return panel


def hindcast_names(peels: Retrospective) -> list[str]:
    record = record_of(peels)
    return [
        each.name for each in record.section("observation") if record.header["options"]["dim"] in each.dims
    ]


def _require(sweep: object, kind: str) -> None:
    if kind_of(sweep) != kind:
        raise AdmbpyError(f"This picture needs the result of `fit.{kind}()`, not a {type(sweep).__name__}.")


def _along_clock(peels: Retrospective, section: str, name: str, label: Labels) -> Lines:
    quantity, options = record_of(peels).quantity(section, name), record_of(peels).header["options"]
    if name not in options["axes"]:
        raise AdmbpyError(f"This picture needs a series by {options['dim']}, and `{name}` is not one.")
    return lines_of(quantity, options["axes"][name][0], label)


def _base_interval(peels: Retrospective, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
    """As `Fit.interval` gives it, so that this band is the one in the other pictures."""
    record = record_of(peels)
    return (
        about(peels)
        .quantities[name]
        .interval(record.of_base("value", name), record.of_base("se", name), level)
    )


def _peel_lines(panel: Axes, peels: Retrospective, paths: list[tuple[np.ndarray, np.ndarray]]) -> list[Entry]:
    """Each ends in its own marker. A peel that failed is named in the key and not drawn."""
    entries: list[Entry] = []
    for number, ((x, y), year, converged) in enumerate(zip(paths, peels.years, peels.converged, strict=True)):
        if not converged:
            entries.append((panel.plot([], [], "x", color=ALARM)[0], f"to {year}: failed"))
            continue
        look = {**canvas.style(number, 1), "markevery": np.flatnonzero(np.isfinite(y))[-1:].tolist()}
        entries.append((panel.plot(x, y, **{**look, "lw": 1.1, "markersize": 5.5})[0], f"to {year}"))
    return entries
