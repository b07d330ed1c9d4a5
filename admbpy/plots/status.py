"""The Kobe plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.intervals import normal_quantile
from admbpy.core.quantities import RANDOM
from admbpy.inference import delta
from admbpy.plots import canvas
from admbpy.plots.canvas import INK
from admbpy.plots.sources import Source, single_line
from admbpy.plots.trajectories import mark_ends
from admbpy.results.result import record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from admbpy.plots.kinds import Entry, Estimates, Look, Where
    from admbpy.results.fit import Fit

_ADVICE = "Report biomass and fishing relative to MSY by year, or name them with `biomass=` and `fishing=`."
_FEWEST_DRAWS = 50
_CELLS = 160
# By (biomass is at least Bmsy, fishing is above Fmsy). The worse the quadrant, the darker it is in grey.
_QUADRANTS = {(1, 0): "#e4f3de", (0, 0): "#f7eeb4", (1, 1): "#f8d9ae", (0, 1): "#eeb0a8"}


def kobe(
    result: Estimates,
    biomass: str = "B_over_Bmsy",
    fishing: str = "F_over_Fmsy",
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Where = None,
) -> Axes:
    """The stock's path, and regions for where it is in the last year.

    A posterior or bootstrap gives the densest regions that hold these shares of the draws, and the share in
    each quadrant. A fit gives the normal approximation on the log scale, which for one parameter is a line.

    Args:
        result: A fit, a posterior or a bootstrap.
        biomass, fishing: The series of biomass and of fishing, each relative to its value at MSY.
        levels: The probability that each region holds.
        ax: Axes to draw on, or a figure to fill.

    >>> from admbpy.models.stocks import kingklip
    >>> ad.plots.kobe(kingklip.aspm().fit()).get_xlabel()
    'B / Bmsy'
    """
    from matplotlib.patches import Patch, Rectangle

    source = Source(result)
    levels = sorted(np.ravel(levels).tolist(), key=normal_quantile, reverse=True)
    (across, b_row), (up, f_row) = (single_line(source.quantity(n, _ADVICE)) for n in (biomass, fishing))
    shared = [
        (year, b, f_row[up.x == year][0]) for year, b in zip(across.x, b_row, strict=True) if year in up.x
    ]
    if not shared:
        raise AdmbpyError(f"`{biomass}` and `{fishing}` have no year in common.")
    years, b_row, f_row = map(np.array, zip(*shared, strict=True))
    x, y = source.centre(biomass)[b_row], source.centre(fishing)[f_row]
    if source.kind == "fit":
        draws, outlines = None, _ellipses(source.result, [(biomass, b_row[-1]), (fishing, f_row[-1])], levels)
    else:
        draws = np.column_stack([source.draws(biomass)[:, b_row[-1]], source.draws(fishing)[:, f_row[-1]]])
        outlines = densest_regions(draws, levels)

    (panel,) = axes = canvas.panels(ax)
    edge = np.concatenate([np.zeros((0, 2)), *(ring for rings in outlines for ring in rings)])
    right, top = (
        1.1
        * max(2.0, *canvas.finite(path), min(edge[:, i].max(initial=0), 2.5 * max(1, *canvas.finite(path))))
        for i, path in enumerate((x, y))
    )
    for (large, hard), colour in _QUADRANTS.items():
        size = (right - 1 if large else 1, top - 1 if hard else 1)
        panel.add_patch(
            Rectangle((large, hard), *size, facecolor=colour, edgecolor="#555555", lw=0.7, zorder=0)
        )
        if draws is not None:
            share = np.mean(((draws[:, 0] >= 1) == large) & ((draws[:, 1] > 1) == hard))
            canvas.remark(
                panel, percent(share), 0.985 if large else 0.015, 0.98 if hard else 1 / top - 0.02, va="top"
            )
    (path,) = panel.plot(x, y, color=INK, lw=0.9, marker="o", ms=2.5, zorder=5, clip_on=False)
    entries: list[Entry] = [(path, source.centre_words)]
    greys = np.linspace(0.97, 0.45, len(levels)) if len(levels) > 1 else [0.8] * len(levels)
    for number, (level, rings) in enumerate(zip(levels, outlines, strict=False)):
        look: Look = {"facecolor": str(greys[number]), "edgecolor": "#333333", "lw": 0.6}
        for ring in rings:
            _fill(panel, ring, look, 2 + number / len(levels))
        entries.append((Patch(**look), f"{100 * level:g}%"))
    mark_ends(panel, x, y, years)
    panel.set(xlim=(0, right), ylim=(0, top))
    canvas.amounts(panel.xaxis)
    canvas.amounts(panel.yaxis)
    canvas.dress(panel, source.caption(biomass), source.caption(fishing))
    kind = source.band_words(0, "regions").partition(" ")[2]
    title = (
        f"{kind} for {years[-1]}"
        if outlines
        else f"no region for {years[-1]}: its covariance is 0 or unknown"
    )
    canvas.finish(ax, axes, entries, title, sound=source.sound)
    return panel


def percent(share: float) -> str:
    """Never rounded to a certainty."""
    if np.isnan(share):
        return "unknown"
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def _fill(panel: Axes, ring: np.ndarray, look: Look, zorder: float) -> None:
    (x, y), (dx, dy) = ring[:-1].T, np.diff(ring, axis=0).T
    area, perimeter = abs((x * dy - y * dx).sum()) / 2, np.hypot(dx, dy).sum()
    if area > 0.003 * perimeter**2:
        panel.fill(*ring.T, zorder=zorder, **look)
        return
    # A region with no width, as of a model with one parameter, would vanish under the path.
    for colour, width in ((look["edgecolor"], 8.2), (look["facecolor"], 7)):
        panel.plot(*ring.T, color=colour, lw=width, solid_capstyle="butt", zorder=zorder)


def _ellipses(fit: Fit, elements: list[tuple[str, int]], levels: Sequence[float]) -> list[list[np.ndarray]]:
    record = record_of(fit)
    results = record.results
    at = np.array([results.quantities.span(name).start + position for name, position in elements])
    centre, errors = results.estimates[at], results.errors[at]
    if not np.isfinite([centre, errors]).all() or not errors.any():
        return []
    if results.quantities.of(RANDOM) and record.optimum is None:
        return []
    covariance = delta.covariance(results, at, lambda: record.live("The Kobe plot"))
    logged = centre > 0
    scale = np.where(logged, centre, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    flat = variances[0] < 1e-9 * variances[1]
    angles = np.linspace(0, 2 * np.pi, 121)
    unit = (
        np.column_stack([np.sin(angles), np.cos(angles)]) * np.sqrt(np.maximum(variances, 0)) @ directions.T
    )
    # Chi-squared quantiles, with one degree of freedom or two.
    radii = [normal_quantile(level) if flat else math.sqrt(-2 * math.log1p(-level)) for level in levels]
    return [[np.where(logged, centre * np.exp(np.minimum(r * unit, 20)), centre + r * unit)] for r in radii]


def densest_regions(draws: np.ndarray, levels: Sequence[float]) -> list[list[np.ndarray]]:
    """For each level, the closed outlines of a kernel density that hold that share of the (n, 2) draws."""
    from contourpy import contour_generator
    from scipy import ndimage

    if not np.isfinite(draws).all():
        raise AdmbpyError("Some draws of the last year's status are not finite, so they have no region.")
    if len(draws) < _FEWEST_DRAWS:
        raise AdmbpyError(f"A region needs {_FEWEST_DRAWS} draws or more, and there are {len(draws)}.")
    logged = (draws > 0).all(axis=0)
    points = np.where(logged, np.log(np.where(logged, draws, 1.0)), draws)
    middle = np.median(points, axis=0)
    variances, directions = np.linalg.eigh(np.cov(points.T))
    if not np.ptp(points, axis=0).any():
        return []
    # Along the cloud's own axes, so that a thin slanting one is not smeared into a fat one.
    scale = np.sqrt(np.maximum(variances, 1e-8 * variances[1]))
    white = (points - middle) @ directions / scale
    width = len(draws) ** (-1 / 6)
    low, high = np.quantile(white, [0.002, 0.998], axis=0) + np.array([[-4.0], [4.0]]) * width
    counts, *edges = np.histogram2d(white[:, 0], white[:, 1], _CELLS, np.column_stack([low, high]))
    cell = (high - low) / _CELLS
    density = ndimage.gaussian_filter(counts, width / cell, mode="constant")
    density[[0, -1]] = density[:, [0, -1]] = 0  # So that every outline closes.
    at_draws = ndimage.map_coordinates(density, ((white - low) / cell - 0.5).T, order=1)
    across, up = ((e[1:] + e[:-1]) / 2 for e in edges)
    contours = contour_generator(across, up, density.T, line_type="Separate")

    def natural(ring: Any) -> np.ndarray:
        back = ring * scale @ directions.T + middle
        return np.where(logged, np.exp(np.where(logged, back, 0.0)), back)

    return [[natural(ring) for ring in contours.lines(np.quantile(at_draws, 1 - level))] for level in levels]
