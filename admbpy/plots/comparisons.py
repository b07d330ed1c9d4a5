"""The runs of a comparison, one over another."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.plots import canvas
from admbpy.plots.canvas import ALARM, INK
from admbpy.plots.sources import Lines, Source, kind_of, lines_of, main_axis
from admbpy.plots.trajectories import REFERENCES
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Drawn, Entry, Labels, Where
    from admbpy.results.comparison import Comparison


def comparison(
    runs: Comparison, name: str, label: Labels = None, *, level: float = 0.95, ax: Where = None
) -> Drawn:
    """A series from each run over the band of the base run, or each run's interval for a single number.

    A run that did not converge is named in the key and not drawn.

    Args:
        runs: The result of `ad.compare`.
        name: A quantity of any of the runs.
        label: The series to draw, if there are several, such as fleets. Each has a panel.
        level: The confidence level.
        ax: Axes, or a figure to fill.

    >>> ad.plots.comparison(ad.compare(fit, sensitivity={"r": [0.2]}), "biomass").get_ylabel()
    'biomass'
    """
    if kind_of(runs) != "comparison":
        raise AdmbpyError(
            f"This picture needs the result of `ad.compare(fits)`, not a {type(runs).__name__}."
        )
    quantities = about(runs).quantities
    if name not in quantities:
        raise AdmbpyError(f"None of these fits has `{name}`.{suggest(name, quantities.names)}")
    sources = {
        words: Source(fit) for words, fit in runs.fits.items() if fit.converged and name in Source(fit)
    }
    if not sources:
        raise AdmbpyError(f"No run that has `{name}` converged.")
    if len({source.quantity(name).unit for source in sources.values()} - {""}) > 1:
        raise AdmbpyError(f"These runs give `{name}` in different units, so it cannot share an axis.")
    if len({len(source.quantity(name).shape) for source in sources.values()}) > 1:
        raise AdmbpyError(f"`{name}` has different dimensions in these runs, so it cannot share an axis.")
    failed = [words for words, run in record_of(runs).items() if run.fit is None or not run.fit.converged]
    if next(iter(sources.values())).quantity(name).shape:
        axes, entries = _series(sources, list(record_of(runs)), name, label, level, ax)
    else:
        axes, entries = _numbers(sources, name, level, ax)
    entries += [(axes[0].plot([], [], "x", color=ALARM)[0], f"{words}: failed") for words in failed]
    return canvas.finish(ax, axes, entries)


def _series(
    sources: dict[str, Source], order: list[str], name: str, label: Labels, level: float, ax: Where
) -> tuple[list[Axes], list[Entry]]:
    """`order` has every run, so that each keeps one style in all pictures."""
    lines: dict[str, Lines] = {
        words: lines_of(source.quantity(name), main_axis(source.quantity(name)))
        for words, source in sources.items()
    }
    first, base = next(iter(sources.items()))
    shown = lines_of(base.quantity(name), main_axis(base.quantity(name)), label)
    numeric = all(canvas.is_numeric(each.x) for each in lines.values())
    labels = np.concatenate([each.x if numeric else each.x.astype(str) for each in lines.values()])
    labels = np.array(list(dict.fromkeys(labels)))
    axes, band, entries = canvas.panels(ax, len(shown.rows)), base.band(name, level), {}
    for panel, (key, base_row) in zip(axes, shown.rows.items(), strict=True):
        place = dict(zip(labels, canvas.place(panel.xaxis, labels), strict=True))
        paths = {
            words: (
                np.array([place[x if numeric else str(x)] for x in each.x]),
                sources[words].centre(name)[each.rows[key]],
            )
            for words, each in lines.items()
            if key in each.rows
        }
        heights = np.concatenate([[REFERENCES.get(name, np.nan)], *(y for _, y in paths.values())])
        canvas.frame(panel, heights, band.lower[base_row], band.upper[base_row])
        for words, (x, y) in paths.items():
            look = (
                canvas.style(order.index(words) - 1, len(x))
                if order.index(words)
                else {"color": INK, "lw": 2.4}
            )
            if not numeric or len(x) == 1:  # Names have no order, so they are not joined.
                look = {"marker": "o", **look, "linestyle": "", "markevery": None}
            (entries[words],) = panel.plot(x, y, **look)
        ends = (paths[first][0], band.lower[base_row], band.upper[base_row])
        if numeric and len(ends[0]) > 1:
            shade = canvas.band(panel, *ends, color="#dcdcdc")
        else:
            shade = panel.vlines(*ends, color="#dcdcdc", lw=6, zorder=1)
        if name in REFERENCES:
            canvas.rule(panel, REFERENCES[name])
    canvas.dress_grid(axes, shown.dim, base.caption(name), shown.titles())
    return axes, [
        *((line, words) for words, line in entries.items()),
        (shade, f"{100 * level:g}% interval of {first}"),
    ]


def _numbers(
    sources: dict[str, Source], name: str, level: float, ax: Where
) -> tuple[list[Axes], list[Entry]]:
    (panel,) = axes = canvas.panels(ax)
    centre, lower, upper = np.hstack([np.array(source.band(name, level)) for source in sources.values()])
    x = canvas.place(panel.xaxis, np.array(list(sources)), len(sources))
    canvas.frame(panel, centre, lower, upper)
    panel.set_xlim(-0.5, len(x) - 0.5)
    panel.tick_params(axis="x", labelrotation=35 * (sum(map(len, sources)) > 30))
    bars = panel.vlines(
        x, *(np.clip(end, *panel.get_ylim()) for end in (lower, upper)), color=canvas.BAND, lw=6
    )
    canvas.rule(panel, centre[0])
    (points,) = panel.plot(x, centre, "o", color=INK)
    canvas.dress(panel, "", next(iter(sources.values())).caption(name))
    return axes, [(points, "estimate"), (bars, f"{100 * level:g}% confidence interval")]
