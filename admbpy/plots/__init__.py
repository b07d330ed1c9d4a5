"""Pictures of fits and their diagnostics, legible in grey. Matplotlib is imported on first use.

Each function returns its axes: one, or an array of them if the picture has several panels. `ax` may be as
many axes as there are panels, or a figure to fill. Without it a new pyplot figure is made.
"""

from admbpy.plots.comparisons import comparison
from admbpy.plots.draws import histograms, prior_posterior, traces
from admbpy.plots.observations import catches, compositions, indices, residuals
from admbpy.plots.options import futures, trade_off
from admbpy.plots.outlook import projections, risk
from admbpy.plots.refits import hindcast, jitter, profile, retrospective
from admbpy.plots.status import kobe
from admbpy.plots.trajectories import selectivity, series, stock_recruit

__all__ = [
    "catches",
    "comparison",
    "compositions",
    "futures",
    "hindcast",
    "histograms",
    "indices",
    "jitter",
    "kobe",
    "prior_posterior",
    "profile",
    "projections",
    "residuals",
    "retrospective",
    "risk",
    "selectivity",
    "series",
    "stock_recruit",
    "traces",
    "trade_off",
]
