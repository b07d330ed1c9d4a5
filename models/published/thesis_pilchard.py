"""Chapter 7 of Bergh (1986): pilchard. With it, the estimator trials for both pilchard and hake."""

import math
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import admbpy as ad
from admbpy.fisheries.yield_per_recruit import AgeSchedule, per_recruit, reference_points
from admbpy.models.collapse_risk import collapse_risk
from admbpy.models.estimator_trials import estimator_trial
from admbpy.models.published.comparison import UNPUBLISHED_INPUTS, Comparison
from admbpy.models.published.thesis_tables import THESIS, printed, unmatched
from admbpy.models.stocks import thesis_stocks

_MASSES = "The masses at age were never published, and ours are stand-ins."
_CURVE = {"alpha": 0.0378, "beta": 0.000644, "process_sd": 0.6}


def biomass() -> Iterator[Comparison]:
    """The fit, whose biomass the thesis shows only as a figure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ad.AdmbpyWarning)  # The verdict is a row of the table.
        fit = thesis_stocks.pilchard().fit()
    spawners = fit.summary("spawning_biomass")["estimate"]
    yield _stand_in("poorly determined (1 if so)", math.nan, 1.0 - fit.converged, 1, 0)
    yield _stand_in("misfit", math.nan, fit.estimate("misfit"), 8176.8, 0.05)
    yield _stand_in("b from 1964", 0.0, fit.estimate("b")[1], 0, 1e-6)
    yield _stand_in("fall in biomass, 1960-65 (%)", 80, 100 * (1 - spawners[1965] / spawners[1960]), 81, 0.5)
    for year, held in {1950: 26700, 1960: 3540, 1965: 676, 1968: 58, 1983: 100_000}.items():
        yield _stand_in(f"spawning biomass {year}", math.nan, spawners[year], held, 0.02 * held)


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
    yield _stand_in("MSY", theirs.MSY_kt, points.MSY, 442, 1, chosen)
    yield _stand_in("K", theirs.K_kt, points.K, 2424, 2, chosen)
    yield _stand_in("Bmsy", theirs.B_msy_kt, points.Bmsy, 1050, 5)
    yield _stand_in(
        "MSY after both corrections", theirs.MSY_final_kt, points.MSY * 433 / 473 * 0.8, 324, 1, chosen
    )
    reason = "The thesis reports lasting unfished cycles, which need this to be above 2."
    name = "pilchard: log(alpha SPR)"
    yield unmatched("text", name, math.nan, np.log(theirs.alpha_mean * spawning), reason, 1.56, 0.01)

    held = {200: 0.02, 255: 0.12, 300: 0.29, 350: 0.54, 442: 0.89}
    published = {255: 0.10, 442: theirs.risk_at_MSY}
    for catch, risk in collapse_risk(list(held), schedule, **_CURVE).risk.items():  # type: ignore[arg-type]
        yield _stand_in(f"risk at {catch:g} kt", published.get(catch, math.nan), risk, held[catch], 0.03)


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
        for name, label in (("MSY", "MSY"), ("Bmsy", "B_msy"), ("K", "K")):
            # A set that shows no density dependence has no finite MSY, so B and C are summarised by medians.
            low, middle, high = np.nanquantile(B.values(name), [0.1587, 0.5, 0.8413])
            results = (
                ("A", "mean", label, A.values(name).mean(), 0.10),
                ("A", "SD", f"sd_{label}", A.values(name).std(ddof=1), None),
                ("B", "median", label, middle, 0.15),
                ("B", "SD from quantiles", f"sd_{label}", (high - low) / 2, None),
                ("C", "median bootstrap SD", f"sd_{label}", np.nanmedian(B.se(name, bootstrap=True)), None),
            )
            for trial, summary, column, ours, tolerance in results:
                theirs = printed(stock, table, f"trial_{trial}").value.get(f"{column}_{unit}")
                quantity = f"simulated {stock}, trial {trial}: {name} (kt), {summary}"
                if theirs is not None and name == "MSY" and tolerance:
                    yield Comparison(
                        THESIS, table, quantity, scale * theirs, ours, tolerance * scale * theirs
                    )
                elif theirs is not None:
                    reason = (
                        "It depends on one draw of spawning biomasses and a selectivity, neither printed."
                    )
                    yield unmatched(table, quantity, scale * theirs, ours, reason, status=UNPUBLISHED_INPUTS)


def _stand_in(
    quantity: str, published: float, ours: float, held: float, tolerance: float, reason: str = _MASSES
) -> Comparison:
    name = f"pilchard, stand-in masses: {quantity}"
    return unmatched("text", name, published, float(ours), reason, held, tolerance, UNPUBLISHED_INPUTS)


CHECKS = {"thesis-pilchard-biomass": biomass, "thesis-pilchard-yield": yields, "thesis-trials": trials}
