"""Chapter 4 of Bergh (1986): the catch-at-age estimator on a simulated stock."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import admbpy as ad
from admbpy import data
from admbpy.models.published.comparison import Comparison, identity
from admbpy.models.published.thesis_tables import (
    NO_WEIGHT,
    STAGE_B,
    THEIR_SETS,
    THESIS,
    compared,
    cv_percent,
    printed,
    printed_cvs,
    shown,
    simulated_series,
    unavailable,
)
from admbpy.models.published.tolerances import standard_error, with_monte_carlo_error
from admbpy.models.stocks import thesis_stocks

_FILE, _BIOMASS, _SETS = "simulation_catch_at_age", "spawning_biomass", 200
_OTHER_SETS = "Ours is from other random sets, of a stock whose recruitments and selectivity are inferred."
_STUDY: dict[str, Any] = {"seed": 1, "coverage": False, "progress": False}


def stages() -> Iterator[Comparison]:
    """Tables 4.2, 4.6 and 4.13, and stage C."""
    fit = thesis_stocks.simulated().fit()
    truth = data.read("simulated_anchovy/years.csv").set_index("year").spawning_biomass_kt
    reason = "The recruitments were not printed, and are derived from this table. The fit must return it."
    for (year, theirs), ours in zip(truth.items(), fit.estimate(_BIOMASS), strict=True):
        yield identity(
            THESIS, "4.2", f"simulated, without noise: spawning biomass {year}", theirs, ours, 0.5, reason
        )

    study = _study(fit, keep=_BIOMASS, bootstrap=THEIR_SETS, resample=STAGE_B)
    values, errors = study.values(_BIOMASS), study.se(_BIOMASS, bootstrap=True)
    A, B = (printed(_FILE, "4.13", stage, "mean_biomass_kt") for stage in ("stage_A", "stage_B"))
    name = "simulated, stage A: mean spawning biomass"
    yield from simulated_series("4.6, 4.13", name, A, np.mean, values, _OTHER_SETS)
    name = "simulated, stage A: CV (%)"
    yield from simulated_series("4.6, 4.13", name, printed_cvs(A), cv_percent, values, _OTHER_SETS)
    # The thesis ran stage B on one set, and ours is the mean over all the sets.
    name, cvs = "simulated, stage B: CV (%)", 100 * errors / values
    yield from simulated_series("4.13", name, printed_cvs(B), np.nanmean, cvs, _OTHER_SETS, their_sets=1)

    summary = study.summary(_BIOMASS)
    ratios = np.sqrt(np.nanmean(errors**2, axis=0)) / summary["sd"]
    results = (
        ("bootstrap SD over true SD", ratios, 1.0),
        ("95% coverage", summary["bootstrap_coverage"], 0.95),
    )
    for name, by_year, ideal in results:
        reason = f"The thesis never ran stage C. A perfect bootstrap would give {ideal:g}."
        for when, value in (("mean of all years", by_year.mean()), ("1978", by_year[1978])):
            yield shown("stage C", f"simulated, stage C: {name}, {when}", value, reason)
    for table in ("4.3", "4.4", "4.7", "4.8", "4.10", "4.11"):
        yield unavailable(table, "one simulated set", "It rests on one random draw, which was not printed.")


def without_effort() -> Iterator[Comparison]:
    """Table 4.5."""
    model = thesis_stocks.simulated(sample_size=1000, catch_sd=0.05)
    truth = model.fit()
    values = _study(model.replace(effort_sd=NO_WEIGHT).fit(), truth=truth, keep=_BIOMASS).values(_BIOMASS)
    theirs = printed_cvs(printed(_FILE, "4.5", "no_effort", "mean_biomass_kt"))
    reason = "A few fits run away, so the CV, taken here over all of them, is unstable."
    yield from simulated_series("4.5", "simulated, no effort: CV (%)", theirs, cv_percent, values, reason, 30)
    ratios = values[:, -1] / truth.estimate(_BIOMASS)[-1]
    for level, held in ((0.1, "0.46"), (0.5, "0.97"), (0.9, "3.3")):
        name = f"simulated, no effort: estimate over truth in 1978, {level:.0%} point"
        quantile = partial(np.quantile, q=level)
        error = math.sqrt(2) * standard_error(quantile, ratios)  # The independent run also had 200 sets.
        yield shown("4.5", name, quantile(ratios), reason).held(held, error)


def extra_parameters() -> Iterator[Comparison]:
    """Tables 4.9 and 4.12. Means are over every set, including those whose fit ran to an extreme."""
    cases = (
        ("4.9", "estimate_effort_sd", "sigma_effort", "mean_sigma_effort", {0.2: "0.198", 0.3: "0.3"}, 20),
        ("4.12", "estimate_M", "natural_mortality", "mean_M", {0.2: "0.2", 0.3: "0.3"}, THEIR_SETS),
    )
    for table, option, name, quantity, labels, their_sets in cases:
        for sd, label in labels.items():
            truth = thesis_stocks.simulated(sample_size=1000, catch_sd=0.05, effort_sd=sd).fit()
            fit = truth.simulate(seed=0, progress=False).model().replace(**{option: True}).fit()
            values = _study(fit, truth=truth, keep=name).values(name)
            theirs = printed(_FILE, table, f"sigma_effort_{label}").loc[quantity]
            title = f"simulated, effort SD {sd}: mean {name}"
            row = compared(table, title, theirs.value, values.mean(), theirs.rounding, _OTHER_SETS)
            yield with_monte_carlo_error(row, standard_error(np.mean, values), len(values), their_sets)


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
