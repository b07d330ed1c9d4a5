"""A picture as an SVG image, sized for the page."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from admbpy.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_HALF_PAGE = (4.8, 3.4)
_SETTINGS = {
    "svg.fonttype": "none",
    "svg.hashsalt": "admbpy",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}
# In inches, for the sizes of lettering that the plots use.
_LETTER, _LINE, _TICK = 0.076, 0.2, 0.11


def drawn(draw: Callable[[Any], Any]) -> tuple[bytes, bool]:
    """The image, and whether it needs the page's whole width. Pyplot never hears of the figure."""
    from matplotlib import style
    from matplotlib.figure import Figure

    # The user's own settings, such as a dark background or TeX, are for their own figures.
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser draws the letters, in its fonts.
        figure: Any = Figure(figsize=_HALF_PAGE)
        draw(figure)
        grid = figure.axes[0].get_subplotspec().get_topmost_subplotspec().get_gridspec()
        wide = grid.nrows * grid.ncols > 1
        _lay_out(figure, grid, canvas.grid_size(grid.nrows, grid.ncols) if wide else _HALF_PAGE)
        image, undated = io.BytesIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(image, format="svg", dpi=160, metadata=undated)
    svg = image.getvalue()
    return svg[svg.index(b"<svg") :], wide


def _lay_out(figure: Any, grid: Any, size: tuple[float, float]) -> None:
    """Margins from counting letters. Matplotlib's layout measures them, which is slow."""
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    ticks = [_TICK + _LETTER * _longest_tick(ax.yaxis) for ax in panels]
    beside = max(ticks)
    slanted = panels[0].xaxis.majorTicks[0].label1.get_rotation()
    below = _TICK + 0.15 + (0.6 * _LETTER * _longest_tick(panels[0].xaxis) if slanted else 0)
    above = 0.08 + _LINE * any(ax.get_title() for ax in panels)
    key = sum(each.get_window_extent().height / figure.dpi + 0.05 for each in figure.legends)
    left, right, bottom = (
        max(ticks[:: grid.ncols]) + _LINE + 0.08,
        0.2 if len(panels) == len(figure.axes) else 0.6,
        below + _LINE + key,
    )
    width, height = size[0], size[1] + max(0.0, key - 0.3)
    if len(panels) > 1 and panels[0].get_shared_x_axes().joined(*panels[:2]):
        beside = below = 0.03
    across, down = beside + 0.15, below + above + 0.04
    figure.set_size_inches(width, height)
    figure.subplots_adjust(
        left / width,
        bottom / height,
        1 - right / width,
        1 - above / height,
        across * grid.ncols / (width - left - right - across * (grid.ncols - 1)),
        down * grid.nrows / (height - bottom - above - down * (grid.nrows - 1)),
    )
    for ax in panels:  # A label with a place of its own spares a measurement of every tick.
        box = ax.get_position()
        ax.xaxis.set_label_coords(0.5, -(bottom - key - _LINE + 0.02) / (box.height * height))
        ax.yaxis.set_label_coords(-(left - _LINE) / (box.width * width), 0.5)


def _longest_tick(axis: Axis) -> int:
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(ticks))
    return max((len(label) for label, at in zip(labels, ticks, strict=True) if low <= at <= high), default=0)
