"""Winker, Booth, Kerwath and Attwood's assessment of carpenter and silver kob."""

import math
from collections.abc import Iterator

from admbpy import fisheries
from admbpy.models.published.comparison import (
    MISPRINT,
    NOT_REPRODUCED,
    PUBLISHED_ERRORS,
    SHOWN,
    Comparison,
    coverage,
    identity,
)
from admbpy.models.published.tolerances import read_published
from admbpy.models.stocks import linefish, simulated

SOURCE = "Winker et al."
_UNPUBLISHED = "The catch and CPUE series were never published."

# From an independent implementation: the mean and SD of log r, and r at the mean M and steepness.
_PRIORS = {"carpenter": ("-1.80", "0.43", "0.17187"), "silver_kob": ("-0.91", "0.39", "0.41707")}
_DRAWS, _INDEPENDENT_DRAWS = 20_000, 5000
_SPREAD = "The published spread needs about half the stated CV of steepness."
_CENTRE = {
    "carpenter": _SPREAD,
    "silver_kob": "The printed t* of -4.5 repeats carpenter's t0 and is probably a copying error.",
}


def r_prior() -> Iterator[Comparison]:
    """The Leslie-matrix priors of Table 1."""
    table = read_published("linefish_schaefer").set_index(["table", "case", "quantity"])
    for species, (log_mean, log_sd, rate) in _PRIORS.items():
        life, fecundity = linefish.life_history(species), linefish.fecundity(species)
        M, h = life["M"], life["steepness"]
        prior = fisheries.leslie_prior(
            fecundity, M, h, cv_M=life["cv_M"], cv_steepness=life["cv_steepness"], draws=_DRAWS
        )
        central = float(fisheries.leslie_rate(fecundity, M, h))
        # This is the standard error of the mean. That of the SD is no larger, up to a kurtosis of 5.
        error = prior.log_sd / math.sqrt(_DRAWS)
        for place, name, ours, se, reason, held in (
            ("1", "r_prior_meanlog", prior.log_mean, error, _CENTRE[species], log_mean),
            ("1", "r_prior_sdlog", prior.log_sd, error, _SPREAD, log_sd),
            ("text", "r_prior_centre", central, 0.0, _CENTRE[species], rate),
        ):
            quantity, printed = f"{species}: {name}", table.loc[(place, species, name)]
            tolerance = printed["rounding"] + PUBLISHED_ERRORS * se
            row = Comparison(
                SOURCE, place, quantity, printed["value"], ours, tolerance, NOT_REPRODUCED, reason
            )
            yield row.held(held, se * math.sqrt(1 + _DRAWS / _INDEPENDENT_DRAWS))


def management() -> Iterator[Comparison]:
    """Table 3 cannot be refitted, but its reference points must follow from its r and K."""
    table = read_published("linefish_schaefer")
    for stock, rows in table[table["table"] == "3"].groupby("case", sort=False):
        printed, rounding = (rows.set_index("quantity")[column] for column in ("value", "rounding"))
        K, best = printed["K"], fisheries.production_msy(printed["r"])
        for name, ours, half_of in (("B_msy", best.Bmsy * K, "K"), ("H_msy", best.Fmsy, "r")):
            reason = f"{_UNPUBLISHED} Ours is half the published {half_of}."
            within = rounding[name] + rounding[half_of] / 2
            yield identity(SOURCE, "3", f"{stock}: {name}", printed[name], ours, within, reason)
        reason = "Ours is rK/4 at the published medians, which is not the median of rK/4."
        yield Comparison(
            SOURCE, "3", f"{stock}: MSY", printed["MSY"], best.MSY * K, status=SHOWN, reason=reason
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
