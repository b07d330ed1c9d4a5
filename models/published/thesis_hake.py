"""Chapter 8 of Bergh (1986): hake."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import admbpy as ad
from admbpy.fisheries import f01_quota
from admbpy.models.published.comparison import SHOWN, Comparison
from admbpy.models.published.thesis_tables import (
    NO_WEIGHT,
    THESIS,
    compared,
    compared_series,
    printed,
    shown,
    unavailable,
)
from admbpy.models.published.tolerances import carried_rounding
from admbpy.models.stocks import thesis_stocks

_BIOMASS = "mid_year_biomass"
_NOT_PRINTED = "Not printed; held to an independent implementation."
_NOT_OPTIMUM = "The printed series is not the optimum of the stated likelihood."

# Values from an independent implementation of the thesis's equations.
_YEARS = (1964, 1968, 1972, 1976, 1980, 1982, 1984)
_HELD = {
    "effort_all_ages": (1356.189, (968, 433, 332, 200, 199, 209, 229)),
    "effort_adjusted": (380.145, (735, 501, 445, 350, 315, 296, 281)),
    "tuned": (983.315, (601, 360, 295, 168, 176, 256, 533)),
}
_RICKER = {
    "MSY_kt": "129",
    "B_msy_kt": "335",
    "K_kt": "776",
    "spawning_biomass_1984_kt": "124",
    "Q01_kt": "42",
}


def biomass() -> Iterator[Comparison]:
    """Tables 8.3 and 8.5."""
    tuned = thesis_stocks.hake(sample_size=250).fit(fixed={"b": [0.964, 0.0558, 6.84]})
    diagnosis = "Selectivity and sample size were tuned to this table: a diagnosis, not a reproduction."
    cases = (
        ("effort_all_ages", "effort_all_ages", thesis_stocks.hake().fit(), _NOT_OPTIMUM),
        ("effort_adjusted", "effort_adjusted", thesis_stocks.hake(adjusted=True).fit(), _NOT_OPTIMUM),
        ("tuned", "effort_all_ages", tuned, diagnosis),
    )
    for case, column, fit, reason in cases:
        (misfit, held), name = _HELD[case], f"hake, {case.replace('_', ' ')}"
        yield shown("8.5", f"{name}: misfit", fit.estimate("misfit"), _NOT_PRINTED).held(f"{misfit:.3f}")
        theirs, by_year = printed("hake", "8.5", column, "biomass_kt"), dict(zip(_YEARS, held, strict=True))
        for row in compared_series(
            "8.5", f"{name}: biomass", theirs, fit.estimate(_BIOMASS), reason, by_year
        ):
            yield replace(row, status=SHOWN) if fit is tuned else row

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ad.AdmbpyWarning)  # The verdict is a row of the table.
        fit = thesis_stocks.hake(effort_sd=NO_WEIGHT).fit()
    reason = "Without effort there is no usable estimate: the stock collapses or runs away, by the start."
    flag = shown("8.3", "hake, no effort: poorly determined (1 if so)", not fit.converged, reason)
    yield replace(flag, held_to=1, held_within=0)
    theirs = printed("hake", "8.3", "no_effort", "biomass_kt")
    yield from compared_series("8.3", "hake, no effort: biomass", theirs, fit.estimate(_BIOMASS), reason, {})


def recruitment() -> Iterator[Comparison]:
    """The reference points of the text, from our own fits."""
    reason = "It rests on the biomass series, which is not reproduced."
    for form, M in (("ricker", 0.3), ("ricker", 0.4), ("deriso", 0.3)):
        model = thesis_stocks.hake_recruitment(
            thesis_stocks.hake(M=M).fit(), M=M, form=form, spawners_now=None
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*`shape` is on its upper bound", ad.AdmbpyWarning)
            fit = model.fit()
        now, (MSY, Bmsy, K) = model.spawners[-1], map(fit.estimate, ("MSY", "Bmsy", "K"))
        ours = dict(zip(_RICKER, (MSY, Bmsy, K, now, f01_quota(now, MSY, Bmsy, K)), strict=True))
        ours |= {"B1984_over_B_msy": now / Bmsy, "skew": K / Bmsy - 1, "shape": fit.estimate("shape")}
        held = _RICKER | {"shape": "0.00"} if M == 0.3 else {}
        for quantity, theirs in printed("hake", "text", f"{form}_M{M}").iterrows():
            name = f"hake, {form}, M {M}: {quantity}"
            yield compared("text", name, theirs.value, ours[quantity], theirs.rounding, reason).held(
                held.get(quantity)
            )
    yield unavailable("8.5", "hake, Fox and Schaefer columns", "They are quoted from other work.")


def quota() -> Iterator[Comparison]:
    """The f0.1 quota from the thesis's own MSY, Bmsy and K."""

    def from_ratio(ratio: float, MSY: float, Bmsy: float, K: float) -> float:
        return float(f01_quota(ratio * Bmsy, MSY, Bmsy, K))

    for M in (0.3, 0.4):
        theirs = printed("hake", "text", f"ricker_M{M}")
        given, Q01 = theirs.loc[["B1984_over_B_msy", "MSY_kt", "B_msy_kt", "K_kt"]], theirs.loc["Q01_kt"]
        rounding = Q01.rounding + carried_rounding(
            from_ratio, given.value.to_numpy(), given.rounding.to_numpy()
        )
        name = f"hake, M {M}: f0.1 quota from the printed reference points"
        yield Comparison(THESIS, "text", name, Q01.value, from_ratio(*given.value), rounding)


CHECKS = {"thesis-hake-biomass": biomass, "thesis-hake-recruitment": recruitment, "thesis-hake-quota": quota}
