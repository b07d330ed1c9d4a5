"""Axes, styles and lettering. Matplotlib is imported only when something is drawn."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from admbpy.core.errors import AdmbpyError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.text import Text
    from numpy.typing import ArrayLike

    from admbpy.plots.kinds import Drawn, Entry, Look, Where

INK, BLUE, BAND, RULE, ALARM = "#111111", "#17507d", "#c3d5e4", "#808080", "#a3162b"
MOST_PANELS = 60

# Colour only repeats what the dashes and markers say, so nothing is lost in grey.
_COLOURS = (BLUE, "#c25a10", "#2b7d4f", "#7a3b8f", "#8c6d1f", ALARM, "#1f8a99", "#555555")
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.3)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 2.5)))
_MARKERS = "os^Dv<>"
DISTINCT = len(_COLOURS)
"""The most lines that one panel can tell apart at a glance."""


def style(number: int, points: int = 0) -> Look:
    """Keywords for one of several lines. Given its number of `points`, it gets a few markers."""
    line = {"color": _COLOURS[number % DISTINCT], "linestyle": _DASHES[number % len(_DASHES)], "lw": 1.6}
    if not points:
        return line
    step = max(1, points // 8)
    marker = {"marker": _MARKERS[number % len(_MARKERS)], "markevery": (number % step, step)}
    return {**line, **marker, "markersize": 4.5, "markerfacecolor": "white" if number % 2 else line["color"]}


def panels(ax: Where, count: int = 1, columns: int | None = None, share: bool = False) -> list[Axes]:
    """`count` axes: those given, or a grid in the figure given, or in a new one."""
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

    if count > MOST_PANELS:
        raise AdmbpyError(f"This picture would have {count} panels. Choose at most {MOST_PANELS} of them.")
    if ax is not None and not isinstance(ax, FigureBase):
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(each, Axes) for each in given):
            raise AdmbpyError(f"`ax` must be matplotlib axes or a figure, not {ax!r:.60}.")
        if len(given) < count:
            raise AdmbpyError(
                f"This picture has {count} panels, but `ax` holds {len(given)}. Pass as many axes, or a "
                "figure, or choose fewer panels."
            )
        return given[:count]
    rows = math.ceil(count / (columns or (4 if count > 12 else 3)))
    columns = math.ceil(count / rows)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(
            figsize=(6.4, 4.2) if count == 1 else grid_size(rows, columns), layout="constrained"
        )
    grid = ax.add_gridspec(rows, columns)
    made: list[Axes] = []
    for number in range(count):
        first = made[0] if share and made else None
        made.append(ax.add_subplot(grid[number], sharex=first, sharey=first))
    return made


def grid_size(rows: int, columns: int) -> tuple[float, float]:
    """Inches for a grid of panels across a page."""
    return 9.6, 0.4 + rows * {1: 3.2, 2: 2.8, 3: 2.2, 4: 1.9}.get(columns, 1.35)


def plain(label: object, longest: int = 48) -> str:
    """One printable line."""
    text = "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in str(label))
    # Long names tend to differ at their ends.
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def as_text(text: Text) -> Text:
    """Stop matplotlib from reading a label as a formula."""
    text.set(parse_math=False, usetex=False)
    return text


def dress(ax: Axes, x: object = "", y: object = "", title: object = "") -> None:
    as_text(ax.set_xlabel(plain(x), fontsize=9))
    as_text(ax.set_ylabel(plain(y), fontsize=9))
    if str(title):
        as_text(ax.set_title(plain(title), fontsize=9.5, pad=4, y=1.0))
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8.5, length=3)


def dress_grid(axes: Sequence[Axes], x: object, y: object, titles: Sequence[object]) -> None:
    """Panels that show the same thing have their axes named only at the edges of the grid."""
    columns = _columns(axes)
    for number, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        lowest, first = columns == 1 or number >= len(axes) - columns, number % columns == 0
        dress(ax, x if lowest else "", y if first else "", title)


def _columns(axes: Sequence[Axes]) -> int:
    grid = axes[0].get_gridspec()
    return 1 if grid is None else min(grid.ncols, len(axes))


def amounts(axis: Axis, ticks: int = 5) -> None:
    """Numbers in full on each tick, since an offset or a factor in the corner is easily missed."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    def written(value: float, _: object) -> str:
        low, high = axis.get_view_interval()
        if abs(value) < 1e-9 * abs(high - low):
            return "0"
        if 1e-3 <= max(abs(low), abs(high)) < 1e7:
            return f"{value:,.10g}".replace("-", "−")
        digits, power = f"{value:.9e}".split("e")
        return f"{float(digits):.10g}e{int(power)}".replace("-", "−")

    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(written))


def logarithmic(ax: Axes, both_signs: bool = False) -> None:
    """A log scale along x; or, with `both_signs`, one up y that is linear from -1 to 1."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    if both_signs:
        ax.set_yscale("symlog", linthresh=1)
    else:
        ax.set_xscale("log")
    axis = ax.yaxis if both_signs else ax.xaxis
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.7g}".replace("-", "−")))
    axis.set_minor_formatter(NullFormatter())


def is_numeric(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "iuf"


def place(axis: Any, labels: np.ndarray, ticks: int = 6) -> np.ndarray:
    """Put years, ages or names along an axis, and return where each is."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    if is_numeric(labels):
        whole = bool((labels % 1 == 0).all())
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 10) + 0.0:.10g}"))
        return labels.astype(float)
    at = np.arange(len(labels), dtype=float)
    step = math.ceil(len(labels) / (3 * ticks))
    names = [plain(label, 20) for label in labels[::step]]
    crowded = axis.axis_name == "x" and sum(map(len, names)) > 5 * ticks
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(at[::step], names, parse_math=False, usetex=False, **slant)
    return at


def frame(ax: Axes, centre: ArrayLike, lower: ArrayLike = (), upper: ArrayLike = ()) -> None:
    """Limits that start at 0 for what is positive, and that a very wide band cannot stretch without end."""
    amounts(ax.yaxis)
    centre, ends = finite(centre), np.concatenate([finite(lower), finite(upper)])
    if not centre.size:
        return
    room = 3 * max(np.ptp(centre), np.abs(centre).max()) or np.inf
    shown = np.concatenate([centre, np.clip(ends, centre.min() - room, centre.max() + room)])
    low, high = shown.min(), shown.max()
    if centre.min() >= 0 and low > -0.1 * high and (low < 0.8 * high or low == high):
        ax.set_ylim(0, 1.06 * high or 1)
    else:
        margin = 0.06 * (high - low) or abs(high) or 1
        ax.set_ylim(low - margin, high + margin)


def finite(values: ArrayLike) -> np.ndarray:
    flat = np.ravel(np.asarray(values, float))
    return flat[np.isfinite(flat)]


def band(ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **look: Any) -> Artist:
    """Shade between the ends. An infinite end runs off the panel, so set the limits first."""
    bottom, top = ax.get_ylim()
    lower, upper = (np.clip(end, 2 * bottom - top, 2 * top - bottom) for end in (lower, upper))
    return ax.fill_between(x, lower, upper, **{"color": BAND, "lw": 0, **look})


def rule(ax: Axes, y: float) -> Artist:
    return ax.axhline(y, color=RULE, lw=0.8, zorder=1)


def legend(axes: Sequence[Axes], entries: Sequence[Entry], title: str = "", own: bool = False) -> None:
    """A key of (artist, label). It goes below the panels if we `own` the figure, and else in the first."""
    if not entries:
        return
    handles = [handle for handle, _ in entries if handle is not None]
    labels = [plain(label, 60) for handle, label in entries if handle is not None]
    look: Look = {"fontsize": 8.5, "handlelength": 2.8, "title_fontsize": 8.5, "columnspacing": 1.4}
    # Matplotlib drops a label that begins with an underscore, so the words are put in afterwards.
    blanks, heading = ["x"] * len(labels), plain(title, 70) or None
    if own:
        room = 62 if len(axes) == 1 else 125
        columns = max(1, min(len(labels), room // (max(map(len, labels)) + 8)))
        if sum(len(label) + 8 for label in labels) <= room:
            columns = len(labels)
        key = axes[0].figure.legend(
            handles, blanks, loc="outside lower center", ncols=columns, frameon=False, title=heading, **look
        )
    else:
        key = axes[0].legend(handles, blanks, framealpha=0.8, edgecolor="none", title=heading, **look)
    for text, label in zip(key.get_texts(), labels, strict=True):
        as_text(text).set_text(label)
    as_text(key.get_title())


def remark(ax: Axes, words: str, x: float = 0.98, y: float = 0.97, **look: Any) -> None:
    """Words in a corner of a panel."""
    place = {"ha": "right" if x > 0.5 else "left", "va": "top" if y > 0.5 else "bottom"}
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 1.5}
    look = {"fontsize": 8.5, "bbox": box, "zorder": 10, "in_layout": False, **place, **look}
    as_text(ax.text(x, y, plain(words, 70), transform=ax.transAxes, **look))


def finish(
    ax: Where,
    axes: Sequence[Axes],
    entries: Sequence[Entry] = (),
    title: str = "",
    sound: bool = True,
) -> Drawn:
    """Add the key, and return the one axes or an array of them. `ax` is what the caller gave.

    A picture travels without its verdict, so one that is not `sound` says so itself.
    """
    legend(axes, entries, title, own=ax is None or hasattr(ax, "add_gridspec"))
    if not sound:
        remark(axes[0], "NOT CONVERGED", 0.02, 0.03, color=ALARM, weight="bold")
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)
