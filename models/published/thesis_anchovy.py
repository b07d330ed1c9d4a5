"""Chapter 5 of Bergh (1986): anchovy, and its age-length key."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import admbpy as ad
from admbpy import data
from admbpy.models import age_length_key
from admbpy.models.published.comparison import MISPRINT, Comparison
from admbpy.models.published.thesis_tables import (
    NO_WEIGHT,
    STAGE_B,
    THEIR_SETS,
    compared,
    compared_series,
    cv_percent,
    printed,
    printed_cvs,
    sd,
    shown,
    simulated_series,
    unavailable,
)
from admbpy.models.stocks import thesis_stocks

_BIOMASS = "spawning_biomass"


class Case(NamedTuple):
    """Settings, and the results of an independent implementation: `biomass` is that of `HELD_YEARS`."""

    table: str
    name: str
    sample_size: int
    catch_variance: float
    effort_variance: float
    misfit: float
    biomass: tuple[int, ...]


HELD_YEARS = (1968, 1972, 1974, 1977, 1980, 1983)
_NONE = NO_WEIGHT**2
CASES = (
    Case("5.10", "", 2500, 0.0025, 0.039, 819.490, (130, 304, 404, 555, 446, 230)),
    Case("5.10", "", 2500, 0.0025, 0.148, 798.444, (130, 306, 406, 563, 453, 205)),
    Case("5.10", "", 2500, 0.0223, 0.039, 772.508, (112, 428, 373, 684, 368, 196)),
    Case("5.10", "", 2500, 0.0223, 0.148, 740.109, (117, 534, 372, 700, 382, 181)),
    Case("5.8", "no_effort_Q500", 500, 0.0025, _NONE, 159.243, (133, 297, 411, 558, 459, 189)),
    Case("5.8", "no_effort_Q2500", 2500, 0.0025, _NONE, 789.988, (131, 307, 408, 567, 455, 186)),
    Case("5.9", "effort_Q2500", 2500, 0.0025, 0.09, 803.568, (130, 306, 405, 561, 451, 213)),
)
_ROUNDED_KEY = "Ours is computed from the printed key and catch at length, which are rounded."
_GAP = "The stated model gives more biomass in 1971-74, perhaps because the printed proportions are rounded."
_CONFLICT = (
    "Tables 5.8 and 5.9 lie up to 24% below Table 5.10 at like settings, so no model matches them all."
)


def fit_of(case: Case) -> ad.Fit:
    sds = {"catch_sd": case.catch_variance**0.5, "effort_sd": case.effort_variance**0.5}
    return thesis_stocks.anchovy(sample_size=case.sample_size, **sds).fit()


def biomass() -> Iterator[Comparison]:
    """Tables 5.8 to 5.10."""
    for case in CASES:
        name = case.name or f"var_catch_{case.catch_variance}_var_effort_{case.effort_variance}"
        theirs, fit = printed("anchovy", case.table, name, "spawning_biomass_kt"), fit_of(case)
        ours, name = fit.estimate(_BIOMASS), f"anchovy, {name.replace('_', ' ')}"
        reason = _CONFLICT if case.name.endswith("Q2500") else _GAP
        unprinted = "Not printed; held to an independent implementation."
        yield shown(case.table, f"{name}: misfit", fit.estimate("misfit"), unprinted).held(
            f"{case.misfit:.3f}"
        )
        held = dict(zip(HELD_YEARS, case.biomass, strict=True))
        yield from compared_series(case.table, f"{name}: biomass", theirs, ours, reason, held)
        replicates, lost = _stage_B(fit, 200)
        reason = f"A bootstrap of a fit that differs from the thesis's.{lost}"
        yield from simulated_series(
            case.table, f"{name}: CV (%)", printed_cvs(theirs), cv_percent, replicates, reason
        )


def selectivity() -> Iterator[Comparison]:
    """Table 5.11."""
    for size in (1000, 400):
        theirs = {}
        for form in ("free", "hyperbolic"):
            model = thesis_stocks.anchovy(sample_size=size, effort_sd=NO_WEIGHT, form=form)
            replicates, lost = _stage_B(model.fit(max_evaluations=1000), THEIR_SETS)
            theirs[form] = printed("anchovy", "5.11", f"Q{size}", f"sd_{form}_selectivity_kt")
            name = f"anchovy, {size} aged, {form}: SD"
            reason = f"A bootstrap of a fit without effort, which is poorly determined.{lost}"
            yield from simulated_series("5.11", name, theirs[form], sd, replicates, reason)
        ratios = printed("anchovy", "5.11", f"Q{size}", "sd_ratio").dropna(subset="note")
        for year, row in ratios.iterrows():
            name, reason = (
                f"anchovy, {size} aged: ratio of the printed SDs {year}",
                "It is not the printed SDs' ratio.",
            )
            ratio = theirs["free"].value[year] / theirs["hyperbolic"].value[year]
            yield replace(shown("5.11", name, ratio, reason, row.value), status=MISPRINT)


def key() -> Iterator[Comparison]:
    """Tables 5.1, 5.2 and 5.4."""
    ours = age_length_key.age_composition(**thesis_stocks.anchovy_key())
    shares = printed("anchovy", "5.1", "age_length_key", "proportion").loc[1966]
    sizes = printed("anchovy", "5.2", "age_length_key", "equivalent_sample_size").loc[1966]
    for share, size in zip(shares.itertuples(), sizes.itertuples(), strict=True):
        row, name = ours.loc[share.age], f"anchovy 1966, age {share.age:g}"
        yield compared(
            "5.1", f"{name}: proportion", share.value, row.proportion, share.rounding, _ROUNDED_KEY
        )
        yield compared(
            "5.1", f"{name}: CV (%)", share.cv_percent, 100 * row.cv, share.cv_rounding, _ROUNDED_KEY
        )
        yield compared(
            "5.2", f"{name}: sample size", size.value, row.sample_size, size.rounding, _ROUNDED_KEY
        )
    yield unavailable(
        "5.1, 5.2", "anchovy 1965 and 1967", "The catches at length were printed for 1966 only."
    )
    numbers = thesis_stocks.anchovy_catch_1966()
    lengths = age_length_key.length_given_age(numbers)
    for cell in data.read("published/anchovy_length_given_age.csv").itertuples():
        value = lengths.at[cell.length_cm, cell.age]
        if value or cell.proportion:
            name = f"anchovy: share of age {cell.age} at {cell.length_cm} cm"
            rounding = 0.0005 + 0.5 / numbers[cell.age].sum()  # Of the share, and of the number behind it.
            yield compared("5.4", name, cell.proportion, value, rounding, _ROUNDED_KEY)


def single_key() -> Iterator[Comparison]:
    """The bias from one year's key, which the thesis shows only as a figure."""
    column = "F_single_key_experiment"
    model = thesis_stocks.simulated(column, sample_size=2500, catch_sd=0.05)
    truth = model.fit().estimate(_BIOMASS)
    aged = age_length_key.through_one_key(
        thesis_stocks.simulated_truth(column)[2], thesis_stocks.anchovy_catch_1966()
    )
    model = model.replace(proportions=aged.div(aged.sum(axis=1), axis=0))
    for name, effort_sd, held in (
        ("with effort", 0.3, ("1.20", "1.38")),
        ("no effort", NO_WEIGHT, ("1.29", "8.0")),
    ):
        ratios = model.replace(effort_sd=effort_sd).fit().estimate(_BIOMASS) / truth
        for end, ours, value in zip(("least", "greatest"), (ratios.min(), ratios.max()), held, strict=True):
            quantity = f"simulated, one key, {name}: {end} estimate over truth"
            yield shown("figure", quantity, ours, "Only a figure was published.").held(value)


def _stage_B(fit: ad.Fit, sets: int) -> tuple[np.ndarray, str]:
    """The spawning biomass of the replicates that converged, and a sentence on any that did not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*failed", ad.AdmbpyWarning)
        bootstrap = fit.bootstrap(sets, seed=1, resample=STAGE_B, keep=_BIOMASS, progress=False)
    lost = int((~bootstrap.converged).sum())
    note = f" Of {sets} replicates, {lost} have no optimum and are left out." if lost else ""
    return bootstrap.values(_BIOMASS)[bootstrap.converged], note


CHECKS = {
    "thesis-anchovy-biomass": biomass,
    "thesis-anchovy-selectivity": selectivity,
    "thesis-key-variance": key,
    "thesis-key-bias": single_key,
}
