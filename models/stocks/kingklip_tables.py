"""Kingklip fits laid out as the tables of their papers."""

from typing import NamedTuple

import numpy as np

import admbpy as ad
from admbpy.models.stocks.kingklip import COASTS, FLEETS


class Row(NamedTuple):
    quantity: str
    """Its name in the file of published values."""
    label: str
    decimals: int
    value: float
    interval: tuple[float, float] | None = None


def replacement_yield_rows(fit: ad.Fit) -> list[Row]:
    """Table 3 of February 2008."""
    spring, autumn = np.asarray(fit.estimate("index_nll"))
    return [
        Row("nll_total", "-ln L: total", 3, spring + autumn),
        Row("nll_spring", "-ln L: spring survey", 3, spring),
        Row("nll_autumn", "-ln L: autumn survey", 3, autumn),
        Row("B1986", "B 1986 (t)", 0, *_with_interval(fit, "biomass")),
        Row("RY", "RY (t)", 0, *_with_interval(fit, "RY")),
        Row("q_spring", "q spring", 3, *_with_interval(fit, "q", 0)),
        Row("q_autumn", "q autumn", 3, *_with_interval(fit, "q", 1)),
    ]


def replacement_yield_text(fit: ad.Fit) -> str:
    """Table 3 of February 2008."""
    title = "Kingklip, South coast: Table 3 of Brandão & Butterworth (February 2008)"
    return _text(title, replacement_yield_rows(fit))


def aspm_rows(stock: str, fit: ad.Fit) -> list[Row]:
    """One column of Table 5 of November 2008."""
    nll, q, sigma = (fit.summary(name)["estimate"] for name in ("index_nll", "q", "sigma"))
    cpue = [name for name in nll.index if name.startswith(FLEETS)]
    surveys = [name for name in nll.index if name not in cpue]
    seasons = nll[surveys].groupby(lambda name: name.split("_")[0], sort=False).sum()
    in_2008 = list(fit.summary("depletion").index).index(2008)
    exploitable = np.asarray(fit.estimate("exploitable_biomass"))[:, FLEETS.index("trawl")]
    unfished, now = exploitable[0], exploitable[in_2008]
    Bmsy = float(fit.estimate("Bmsy"))

    def likelihood(quantity: str, label: str, value: float) -> Row:
        return Row(f"nll_{quantity}", f"-ln L: {label}", 3 if abs(value) < 10 else 2, value)

    return [
        likelihood("total", "total", nll.sum()),
        *(likelihood(season, f"{season} survey", value) for season, value in seasons.items()),
        *(likelihood(f"cpue_{name}", f"CPUE, {_words(name)}", nll[name]) for name in cpue),
        Row("Ksp", "Ksp (t)", 0, *_with_interval(fit, "Ksp")),
        Row("Bsp_2008", "Bsp 2008 (t)", 0, *_with_interval(fit, "spawning_biomass", in_2008)),
        Row("depletion_2008", "Bsp 2008 / Ksp", 3, *_with_interval(fit, "depletion", in_2008)),
        *(Row(f"Kexp_trawl_{coast}", f"Kexp, trawl {coast} (t)", 0, unfished) for coast in COASTS[stock]),
        Row("Bexp_trawl_2008", "Bexp 2008, trawl (t)", 0, now),
        Row("Bexp_over_Kexp_trawl", "Bexp 2008 / Kexp, trawl", 3, now / unfished),
        *(Row(f"q_{name}", f"q {_words(name)}", 3, q[name]) for name in surveys),
        *(Row(f"sigma_{name}", f"sigma CPUE, {_words(name)}", 3, sigma[name]) for name in cpue),
        Row("Bsp_msy", "Bsp at MSY (t)", 0, Bmsy),
        Row("Bsp_msy_over_Ksp", "Bsp at MSY / Ksp", 3, Bmsy / float(fit.estimate("Ksp"))),
        Row("MSY", "MSY, trawl (t)", 0, float(fit.estimate("MSY"))),
    ]


def aspm_text(stock: str, fit: ad.Fit) -> str:
    """One column of Table 5 of November 2008."""
    title = f"Kingklip, {stock} stock: Table 5 of Brandão & Butterworth (November 2008)"
    note = "The paper prints no MSY, and its Bsp at MSY (0.44 Ksp) does not follow from its equations."
    if stock == "west":
        note += "\nIts summer Nansen q, 0.166, is a misprint."
    return f"{_text(title, aspm_rows(stock, fit))}\n{note}"


def _words(name: str) -> str:
    return name.replace("_", " ")


def _with_interval(fit: ad.Fit, name: str, position: int = 0) -> tuple[float, tuple[float, float]]:
    value, se = (float(np.ravel(each)[position]) for each in (fit.estimate(name), fit.se(name)))
    # The papers' limits follow from figures rounded to five digits, as in ADMB's .std file. Unrounded,
    # two of them differ by a tonne.
    centre, margin = _five_digits(value), 1.96 * _five_digits(se)
    return value, (centre - margin, centre + margin)


def _five_digits(value: float) -> float:
    return float(f"{value:.5g}" if abs(value) < 1e5 else f"{value:.0f}")


def _text(title: str, rows: list[Row]) -> str:
    width = max(len(row.label) for row in rows)
    lines = [title, ""]
    for _, label, decimals, value, interval in rows:
        ends = "" if interval is None else f"  ({interval[0]:.{decimals}f}; {interval[1]:.{decimals}f})"
        lines.append(f"{label:<{width}}  {value:>9.{decimals}f}{ends}")
    return "\n".join(
        [*lines, "", "Intervals are the estimate ± 1.96 standard errors; -ln L omits constants."]
    )
