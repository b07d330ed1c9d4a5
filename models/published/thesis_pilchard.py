"""Chapter 7 of Bergh (1986): pilchard. With it, the estimator trials for both pilchard and hake."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

import admbpy as ad
from admbpy.fisheries import AgeSchedule, per_recruit, reference_points
from admbpy.models.collapse_risk import collapse_risk
from admbpy.models.estimator_trials import estimator_trial
from admbpy.models.published.comparison import PUBLISHED_ERRORS, Comparison
from admbpy.models.published.thesis_tables import THEIR_SETS, compared, printed, sd, shown
from admbpy.models.published.tolerances import standard_error, with_monte_carlo_error
from admbpy.models.stocks import thesis_stocks

_MASSES = "The masses at age were never published, and ours are stand-ins."
_NAME = "pilchard, stand-in masses"
_RUNS = 5000
"""Of a risk, both ours and the independent implementation's."""
_CURVE = {"alpha": 0.0378, "beta": 0.000644, "process_sd": 0.6}


def biomass() -> Iterator[Comparison]:
    """The fit, whose biomass the thesis shows only as a figure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ad.AdmbpyWarning)  # The verdict is a row of the table.
        fit = thesis_stocks.pilchard().fit()
    spawners = fit.summary("spawning_biomass")["estimate"]
    yield replace(_stand_in("poorly determined (1 if so)", not fit.converged), held_to=1, held_within=0)
    yield _stand_in("misfit", fit.estimate("misfit")).held("8176.8")
    yield _stand_in("b from 1964", fit.estimate("b")[1], 0.0).held("0.000000")
    yield _stand_in("fall in biomass, 1960-65 (%)", 100 * (1 - spawners[1965] / spawners[1960]), 80).held(
        "81"
    )
    for year, held in {1950: "2.67e4", 1960: "3.54e3", 1965: "676", 1968: "58", 1983: "1.0e5"}.items():
        yield _stand_in(f"spawning biomass {year}", spawners[year]).held(held)


def yields() -> Iterator[Comparison]:
    """MSY and risk from the thesis's own Ricker curve."""
    theirs, schedule = printed("pilchard", "text", "ricker").value, thesis_stocks.pilchard_schedule()
    arrays = AgeSchedule(*map(np.asarray, schedule))
    points, (spawning, _) = jax.device_get(
        jax.jit(
            lambda s: (
                reference_points(np.log(theirs.alpha_mean), _CURVE["beta"], 0.0, s),
                per_recruit(0.0, s),
            )
        )(arrays)
    )
    chosen = "The stand-in masses were chosen to give this."
    yield _stand_in("MSY", points.MSY, theirs.MSY_kt, chosen).held("442")
    yield _stand_in("K", points.K, theirs.K_kt, chosen).held("2424")
    corrected = points.MSY * 433 / 473 * 0.8
    yield _stand_in("MSY after both corrections", corrected, theirs.MSY_final_kt, chosen).held("324")
    # Bmsy is printed to three significant digits.
    yield compared("text", f"{_NAME}: Bmsy", theirs.B_msy_kt, points.Bmsy, 5.0, _MASSES).held("1.05e3")
    reason = "The thesis reports lasting unfished cycles, which need this to be above 2."
    yield shown("text", "pilchard: log(alpha SPR)", np.log(theirs.alpha_mean * spawning), reason).held("1.56")

    held = {200: "0.02", 255: "0.12", 300: "0.29", 350: "0.54", 442: "0.89"}
    published = {255: (0.10, 0.005), 442: (theirs.risk_at_MSY, 0.05)}  # Each with its rounding.
    risks = collapse_risk(list(held), schedule, **_CURVE, runs=_RUNS)  # type: ignore[arg-type]
    for catch, (risk, error) in risks[["risk", "risk_se"]].iterrows():
        value, rounding = published.get(catch, (math.nan, math.nan))
        tolerance = rounding + PUBLISHED_ERRORS * error  # The thesis's number of runs is not known.
        row = compared("text", f"{_NAME}: risk at {catch:g} kt", value, risk, tolerance, _MASSES)
        yield row.held(held[catch], math.sqrt(2) * error)


def trials() -> Iterator[Comparison]:
    """Tables 7.5 and 8.6, with flat selectivity."""
    hake = {"alpha": 0.013, "beta": 0.0054, "process_sd": 0.3, "spawner_spread": 0.8, "years": 21}
    stocks = (
        ("pilchard", "7.5", thesis_stocks.pilchard_schedule(), _CURVE | {"spawner_spread": 1.9, "years": 34}),
        ("hake", "8.6", thesis_stocks.hake_schedule(), hake),
    )
    for stock, table, schedule, truth in stocks:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(failed|bound|finite)", ad.AdmbpyWarning)
            A = estimator_trial(schedule, **truth, progress=False)  # type: ignore[arg-type]
            B = estimator_trial(schedule, **truth, observation_error=True, bootstrap=30, progress=False)  # type: ignore[arg-type]
        unit, scale = ("Mt", 1000) if stock == "pilchard" else ("kt", 1)
        theirs = {
            trial: scale * printed(stock, table, f"trial_{trial}")[["value", "rounding"]] for trial in "ABC"
        }
        for name, label in (("MSY", "MSY"), ("Bmsy", "B_msy"), ("K", "K")):
            if (centre := f"{label}_{unit}") not in theirs["A"].index:
                continue
            values, spread = A.values(name), f"sd_{centre}"
            reason = "It depends on one draw of spawning biomasses and a selectivity, neither printed."
            for summary, statistic, column in (("mean", np.mean, centre), ("SD", sd, spread)):
                quantity, (value, rounding) = (
                    f"simulated {stock}, trial A: {name} (kt), {summary}",
                    theirs["A"].loc[column],
                )
                row = compared(table, quantity, value, statistic(values), rounding, reason)
                yield with_monte_carlo_error(row, standard_error(statistic, values), len(values), THEIR_SETS)

            reason = "Some sets have no finite MSY, so ours are quantiles where the thesis has means and SDs."
            low, middle, high = np.nanquantile(B.values(name), [0.1587, 0.5, 0.8413])
            for trial, summary, column, ours in (
                ("B", "median", centre, middle),
                ("B", "SD from quantiles", spread, (high - low) / 2),
                ("C", "median bootstrap SD", spread, np.nanmedian(B.se(name, bootstrap=True))),
            ):
                quantity = f"simulated {stock}, trial {trial}: {name} (kt), {summary}"
                yield shown(table, quantity, ours, reason, theirs[trial].value[column])


def _stand_in(quantity: str, ours: float, published: float = math.nan, reason: str = _MASSES) -> Comparison:
    return shown("text", f"{_NAME}: {quantity}", ours, reason, published)


CHECKS = {"thesis-pilchard-biomass": biomass, "thesis-pilchard-yield": yields, "thesis-trials": trials}
