"""Chapter 4 of Bergh (1986): the catch-at-age estimator on a simulated stock."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import admbpy as ad
from admbpy import data
from admbpy.models.published.comparison import UNPUBLISHED_INPUTS, Comparison
from admbpy.models.published.thesis_tables import NO_WEIGHT, STAGE_B, THESIS, printed, unavailable, unmatched
from admbpy.models.stocks import thesis_stocks

_FILE, _BIOMASS, _SETS = "simulation_catch_at_age", "spawning_biomass", 200
_STUDY: dict[str, Any] = {"seed": 1, "coverage": False, "progress": False}


def stages() -> Iterator[Comparison]:
    """Tables 4.2, 4.6 and 4.13, and stage C."""
    fit = thesis_stocks.simulated().fit()
    truth = data.read("simulated_anchovy/years.csv").set_index("year").spawning_biomass_kt
    for (year, theirs), ours in zip(truth.items(), fit.estimate(_BIOMASS), strict=True):
        yield Comparison(
            THESIS, "4.2", f"simulated, without noise: spawning biomass {year}", theirs, ours, 0.5
        )

    study = _study(fit, keep=_BIOMASS, bootstrap=90, resample=STAGE_B)
    ours = study.summary(_BIOMASS)
    A, B = (printed(_FILE, "4.13", stage, "mean_biomass_kt") for stage in ("stage_A", "stage_B"))
    for year, row in ours.iterrows():
        name = f"simulated, stage A: mean spawning biomass {year}"
        reason = "Each mean is of other random sets, so ours is held to the truth."
        yield Comparison(
            THESIS,
            "4.6, 4.13",
            name,
            A.value[year],
            row["mean"],
            0.07 * truth[year],
            reason=reason,
            held_to=truth[year],
        )
    for table, stage, theirs, column in (("4.6, 4.13", "A", A, "cv"), ("4.13", "B", B, "bootstrap_cv")):
        for year, cv in theirs.cv_percent.items():
            name = f"simulated, stage {stage}: CV (%) {year}"
            yield Comparison(THESIS, table, name, cv, 100 * ours[column][year], 0.3 * cv)

    ratios = np.sqrt(np.nanmean(study.se(_BIOMASS, bootstrap=True) ** 2, axis=0)) / ours["sd"]
    results = (("bootstrap SD over true SD", ratios, 1.0), ("95% coverage", ours["bootstrap_coverage"], 0.95))
    for name, values, ideal in results:
        reason = f"The thesis never ran stage C. A perfect bootstrap would give {ideal:g}; any result passes."
        for when, value in (("mean of all years", values.mean()), ("1978", values[1978])):
            quantity = f"simulated, stage C: {name}, {when}"
            yield unmatched("stage C", quantity, math.nan, value, reason, ideal, status=UNPUBLISHED_INPUTS)
    for table in ("4.3", "4.4", "4.7", "4.8", "4.10", "4.11"):
        yield unavailable(table, "one simulated set", "It rests on one random draw, which was not printed.")


def without_effort() -> Iterator[Comparison]:
    """Table 4.5."""
    model = thesis_stocks.simulated(sample_size=1000, catch_sd=0.05)
    truth = model.fit()
    values = _study(model.replace(effort_sd=NO_WEIGHT).fit(), truth=truth, keep=_BIOMASS).values(_BIOMASS)
    theirs = printed(_FILE, "4.5", "no_effort", "mean_biomass_kt").cv_percent
    reason = "A few fits run away, so the CV, taken here over all of them, is unstable. The pattern agrees."
    for (year, cv), ours in zip(
        theirs.items(), values.std(axis=0, ddof=1) / values.mean(axis=0), strict=True
    ):
        yield unmatched("4.5", f"simulated, no effort: CV (%) {year}", cv, 100 * ours, reason)
    # The tolerances are three standard errors of the difference between two such quantiles of 200 sets.
    for level, held, tolerance in ((0.1, 0.46, 0.15), (0.5, 0.97, 0.3), (0.9, 3.3, 2.0)):
        ours = np.quantile(values[:, -1], level) / truth.estimate(_BIOMASS)[-1]
        name = f"simulated, no effort: estimate over truth in 1978, {level:.0%} point"
        yield unmatched("4.5", name, math.nan, ours, reason, held, tolerance)


def extra_parameters() -> Iterator[Comparison]:
    """Tables 4.9 and 4.12. Means are over every set, including those whose fit ran to an extreme."""
    cases = (
        ("4.9", "estimate_effort_sd", "sigma_effort", "mean_sigma_effort", {0.2: "0.198", 0.3: "0.3"}, 0.04),
        ("4.12", "estimate_M", "natural_mortality", "mean_M", {0.2: "0.2", 0.3: "0.3"}, 0.25),
    )
    for table, option, name, quantity, labels, tolerance in cases:
        for sd, label in labels.items():
            truth = thesis_stocks.simulated(sample_size=1000, catch_sd=0.05, effort_sd=sd).fit()
            fit = truth.simulate(seed=0, progress=False).model().replace(**{option: True}).fit()
            ours = _study(fit, truth=truth, keep=name).values(name).mean()
            theirs = printed(_FILE, table, f"sigma_effort_{label}").value[quantity]
            yield Comparison(
                THESIS, table, f"simulated, effort SD {sd}: mean {name}", theirs, ours, tolerance
            )


def _study(fit: ad.Fit, **options: Any) -> Any:
    with warnings.catch_warnings():
        # That some sets have no optimum is part of what these tables show.
        warnings.filterwarnings("ignore", ".*failed", ad.AdmbpyWarning)
        return fit.simulation_study(_SETS, **_STUDY, **options)


CHECKS = {
    "thesis-simulation-stages": stages,
    "thesis-simulation-no-effort": without_effort,
    "thesis-simulation-parameters": extra_parameters,
}
