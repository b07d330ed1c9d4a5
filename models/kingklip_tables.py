"""Kingklip fits laid out as the tables of their papers."""

from typing import NamedTuple

import numpy as np

import admbpy as ad


class Row(NamedTuple):
    quantity: str
    """Its name in the file of published values."""
    label: str
    decimals: int
    value: float
    interval: tuple[float, float] | None = None


def replacement_yield_rows(fit: ad.Fit) -> list[Row]:
    """Table 3 of February 2008."""
    spring, autumn = fit.estimate("index_nll")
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


def _with_interval(fit: ad.Fit, name: str, position: int = 0) -> tuple[float, tuple[float, float]]:
    # The papers multiply by 1.96, not by 1.95996..., which shows in the last digit of a biomass.
    value, se = (float(np.ravel(each)[position]) for each in (fit.estimate(name), fit.se(name)))
    return value, (value - 1.96 * se, value + 1.96 * se)


def _text(title: str, rows: list[Row]) -> str:
    width = max(len(row.label) for row in rows)
    lines = [title, ""]
    for _, label, decimals, value, interval in rows:
        ends = "" if interval is None else f"  ({interval[0]:.{decimals}f}; {interval[1]:.{decimals}f})"
        lines.append(f"{label:<{width}}  {value:>9.{decimals}f}{ends}")
    return "\n".join(
        [*lines, "", "Intervals are the estimate ± 1.96 standard errors; -ln L omits constants."]
    )
