"""Brandão and Butterworth's two kingklip papers of 2008."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.models.published.comparison import (
    MISPRINT,
    NOT_REPRODUCED,
    SHOWN,
    UNPUBLISHED_INPUTS,
    Comparison,
    coverage,
)
from admbpy.models.published.tolerances import read_published, standard_error, with_monte_carlo_error
from admbpy.models.stocks import kingklip, kingklip_tables, simulated

FEBRUARY, NOVEMBER = "Brandão & Butterworth 2008a", "Brandão & Butterworth 2008b"

# The values that ours are held to come from an independent implementation of the papers' equations.
_TREND: dict[str, tuple[Callable[[np.ndarray], float], str]] = {
    "mean": (np.mean, "-6.53"),
    "median": (np.median, "-6.40"),
    "5%": (partial(np.quantile, q=0.05), "-10.21"),
    "95%": (partial(np.quantile, q=0.95), "-3.32"),
}
_THEIR_DRAWS = 10_000
_MSY_REASON = "The paper's equations give 0.37 Ksp; its 0.44 Ksp is unexplained."
_HELD = {
    ("west", "q_summer_nansen"): ("0.474", MISPRINT, "Printed as the Nansen multiplier times the winter q."),
    ("west", "Bsp_msy"): ("24931", NOT_REPRODUCED, _MSY_REASON),
    ("south", "Bsp_msy"): ("21534", NOT_REPRODUCED, _MSY_REASON),
    ("combined", "Bsp_msy"): ("47736", NOT_REPRODUCED, _MSY_REASON),
    ("west", "Bsp_msy_over_Ksp"): ("0.3703", NOT_REPRODUCED, _MSY_REASON),
    ("south", "Bsp_msy_over_Ksp"): ("0.3736", NOT_REPRODUCED, _MSY_REASON),
    ("combined", "Bsp_msy_over_Ksp"): ("0.3725", NOT_REPRODUCED, _MSY_REASON),
}
# Stock, trawl and longline catches, the paper's words, and depletion in 2013, 2018 and 2028.
_PROJECTIONS = (
    ("west", 1300, 200, "a slow rise", ("0.526", "0.544", "0.573")),
    ("south", 1000, 120, "a further fall", ("0.115", "0.101", "0.048")),
    ("combined", 3600, 320, "a slow fall", ("0.360", "0.343", "0.307")),
    ("combined", 3100, 320, "a bare rise", ("0.377", "0.379", "0.385")),
)


def replacement_yield() -> Iterator[Comparison]:
    """Table 3."""
    printed = read_published("kingklip_replacement_yield").set_index("quantity")
    for row in kingklip_tables.replacement_yield_rows(kingklip.replacement_yield().fit()):
        yield from _to_last_digit(FEBRUARY, "3", row.quantity, printed.loc[row.quantity], row)


def posterior_trend() -> Iterator[Comparison]:
    """Table 4, by Metropolis as in the paper."""
    printed = read_published("kingklip_replacement_yield").set_index("quantity")
    median = printed.loc["trend_percent_median"]
    published = (printed.loc["trend_percent_mean", "value"], *median[["value", "lower", "upper"]])
    fit = kingklip.replacement_yield().fit()
    posterior = fit.sample(2500, method="metropolis", thin=100, warmup=10_000, seed=1, progress=False)
    blocks = posterior.values("trend").reshape(-1, 50)  # Resampling whole blocks allows for autocorrelation.
    reason = "Quadrature confirms ours, whose interval is twice as wide as the paper's."
    for (name, (statistic, held)), theirs in zip(_TREND.items(), published, strict=True):
        quantity, error = f"trend 2004-2008 (% a year), {name}", standard_error(statistic, blocks)
        row = Comparison(
            FEBRUARY, "4", quantity, theirs, statistic(blocks), median["rounding"], NOT_REPRODUCED, reason
        )
        yield with_monte_carlo_error(row, error, blocks.size, _THEIR_DRAWS).held(held, error)


def aspm() -> Iterator[Comparison]:
    """The three columns of Table 5 that use no lengths."""
    table = read_published("kingklip_aspm")
    for stock in kingklip.COASTS:
        rows = {row.quantity: row for row in kingklip_tables.aspm_rows(stock, kingklip.aspm(stock).fit())}
        for name, printed in table[table["case"] == stock].set_index("quantity").iterrows():
            for each in _to_last_digit(NOVEMBER, "5", f"{stock}: {name}", printed, rows[name]):
                if (stock, name) in _HELD:
                    held, status, reason = _HELD[stock, name]
                    each = replace(each, status=status, reason=reason).held(held)
                yield each


def projections() -> Iterator[Comparison]:
    """Constant catches for 20 years, which the paper shows only as figures."""
    for stock, trawl, longline, direction, expected in _PROJECTIONS:
        fit = kingklip.aspm(stock).replace(future_catch=[[trawl, longline]] * 20).fit()
        depletion = fit.summary("projected_depletion")["estimate"]
        reason = f"Only a figure was published; it shows {direction}."
        for year, held in zip((2013, 2018, 2028), expected, strict=True):
            quantity = f"{stock}: depletion in {year} at {trawl} + {longline} t"
            yield _in_figure(quantity, depletion[year], reason).held(held)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*collapses", ad.AdmbpyWarning)  # That is what this row shows.
        fit = kingklip.aspm("south").replace(future_catch=[[2300, 120]] * 20).fit()
    taken = fit.summary("projected_catch")["estimate"]
    quantity, first = (
        "south: first year that 2300 + 120 t cannot be taken",
        taken.index[taken < 2419.99].min(),
    )
    reason = "Only a figure was published; it shows that this catch is unsustainable."
    yield replace(_in_figure(quantity, first, reason), held_to=2012, held_within=0)


def _in_figure(quantity: str, ours: float, reason: str) -> Comparison:
    return Comparison(NOVEMBER, "figures", quantity, math.nan, ours, status=SHOWN, reason=reason)


def lengths(stocks: int = 40) -> Iterator[Comparison]:
    """The length column of Table 5 cannot be computed, so the model must recover simulated values."""
    reason = "The length compositions were never published."
    table = read_published("kingklip_aspm")
    for row in table[(table["case"] == "combined_length") & table["lower"].notna()].itertuples():
        quantity = f"with lengths: {row.quantity}"
        yield Comparison(NOVEMBER, "5", quantity, row.value, None, status=UNPUBLISHED_INPUTS, reason=reason)

    covered: dict[str, list[bool]] = {name: [] for name in simulated.KINGKLIP}
    for seed in range(stocks):
        # A fit that fails, or a parameter on a bound, has no interval and counts as a miss.
        with warnings.catch_warnings(action="ignore", category=ad.AdmbpyWarning):
            fit = simulated.kingklip_lengths(seed).fit()
        for name, truth in simulated.KINGKLIP.items():
            lower, upper = fit.interval(name)
            covered[name].append(fit.converged and np.ravel((lower <= truth) & (truth <= upper))[0])
    for name, hits in covered.items():
        yield coverage(NOVEMBER, "5", name if name in ("Ksp", "length_cv") else f"trawl {name}", hits, reason)


def _to_last_digit(
    source: str, table: str, name: str, printed: pd.Series, row: kingklip_tables.Row
) -> Iterator[Comparison]:
    rounding = printed["rounding"]  # The limits have as many decimals as the value.
    yield Comparison(source, table, name, printed["value"], row.value, rounding)
    for end, ours in zip(("lower", "upper"), row.interval or (), strict=False):
        yield Comparison(source, table, f"{name}, {end} limit", printed[end], ours, rounding)


CHECKS = {
    "kingklip-ry": replacement_yield,
    "kingklip-trend": posterior_trend,
    "kingklip-aspm": aspm,
    "kingklip-projections": projections,
    "kingklip-lengths": lengths,
}
