"""Winker, Booth, Kerwath and Attwood's assessment of carpenter and silver kob."""

import math
from collections.abc import Iterator

from admbpy import data, fisheries
from admbpy.models.published.comparison import (
    MISPRINT,
    NOT_REPRODUCIBLE,
    UNPUBLISHED_INPUTS,
    Comparison,
    coverage,
)
from admbpy.models.stocks import linefish, simulated

SOURCE = "Winker et al."
_UNPUBLISHED = "The catch and CPUE series were never published."

# From an independent implementation: the mean and SD of log r, and r at the mean M and steepness.
_PRIORS = {"carpenter": (-1.80, 0.43, 0.17187), "silver_kob": (-0.91, 0.39, 0.41707)}
_SPREAD = "The published spread needs about half the stated CV of steepness."
_CENTRE = {
    "carpenter": f"The centre is within 6% of the paper's. {_SPREAD}",
    "silver_kob": "The printed t* of -4.5 repeats carpenter's t0 and is probably a copying error.",
}


def r_prior() -> Iterator[Comparison]:
    """The Leslie-matrix priors of Table 1."""
    table = data.read("published/linefish_schaefer.csv").set_index(["table", "case", "quantity"])["value"]
    for species, (log_mean, log_sd, rate) in _PRIORS.items():
        life, fecundity = linefish.life_history(species), linefish.fecundity(species)
        M, h = life["M"], life["steepness"]
        prior = fisheries.leslie_prior(fecundity, M, h, cv_M=life["cv_M"], cv_steepness=life["cv_steepness"])
        central = float(fisheries.leslie_rate(fecundity, M, h))
        for place, name, ours, tolerance, reason, held in (
            ("1", "r_prior_meanlog", prior.log_mean, 0.03, _CENTRE[species], log_mean),
            ("1", "r_prior_sdlog", prior.log_sd, 0.03, _SPREAD, log_sd),
            ("text", "r_prior_centre", central, 1e-4, _CENTRE[species], rate),
        ):
            quantity, printed = f"{species}: {name}", table[place, species, name]
            yield Comparison(
                SOURCE, place, quantity, printed, ours, tolerance, NOT_REPRODUCIBLE, reason, held
            )


def management() -> Iterator[Comparison]:
    """Table 3 cannot be refitted, but its reference points must follow from its r and K."""
    table = data.read("published/linefish_schaefer.csv")
    for stock, rows in table[table["table"] == "3"].groupby("case", sort=False):
        printed = rows.set_index("quantity")["value"]
        K, best = printed["K"], fisheries.production_msy(printed["r"])
        for name, ours, tolerance, note in (
            ("B_msy", best.Bmsy * K, 0.1, "From the published K."),
            ("H_msy", best.Fmsy, 0.001, "From the published r."),
            ("MSY", best.MSY * K, 0.015 * printed["MSY"], "From the medians of r and K, so not exact."),
        ):
            quantity, reason = f"{stock}: {name}", f"{_UNPUBLISHED} {note}"
            yield Comparison(
                SOURCE, "3", quantity, printed[name], ours, tolerance, UNPUBLISHED_INPUTS, reason
            )
        for name in rows.loc[rows["upper"].isna(), "quantity"]:
            reason = "The lower limit is printed in its place."
            yield Comparison(
                SOURCE, "3", f"{stock}: {name}, upper limit", math.nan, None, math.nan, MISPRINT, reason
            )


def recovery(stocks: int = 100) -> Iterator[Comparison]:
    """Stocks simulated from the medians for southern carpenter, fitted by Laplace with the paper's priors."""
    true = simulated.CARPENTER
    truths = {"K": true["K"], "r": true["r"], "MSY": true["r"] * true["K"] / 4}
    covered: dict[str, list[bool]] = {name: [] for name in (*truths, "depletion in 2012")}
    for seed in range(stocks):
        model, depletion = simulated.carpenter(seed)
        fit = model.fit()
        lower, upper = fit.interval("depletion")
        covered["depletion in 2012"].append(fit.converged and lower[-1] <= depletion[-1] <= upper[-1])
        for name, truth in truths.items():
            lower, upper = fit.interval(name)
            covered[name].append(fit.converged and lower <= truth <= upper)
    for name, hits in covered.items():
        yield coverage(SOURCE, "3", name, hits, _UNPUBLISHED)


CHECKS = {"linefish-prior": r_prior, "linefish-management": management, "linefish-recovery": recovery}
