"""The report's advice: the catch options, the reference points and the procedures that were tested."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

from admbpy import plots
from admbpy.plots.options import STATISTICS
from admbpy.plots.status import percent
from admbpy.report.estimates import frame_rows, number
from admbpy.report.page import Page
from admbpy.results.result import about, record_of

if TYPE_CHECKING:
    from admbpy.results.forecast import Forecast
    from admbpy.results.sweeps.evaluation import Evaluation

_MOST_YEARS = 12


def add_forecast(page: Page, forecast: Forecast) -> None:
    table, (quantities, settings) = forecast.table(), (about(forecast).quantities, about(forecast).settings)
    year, size = int(table.columns[0].split()[-1]), quantities["biomass"]
    unit = f" ({size.unit})" * bool(size.unit)
    head = [
        "",
        f"Catch in {year}{unit}",
        f"F in {year}",
        f"{size.title} in {year + 1}{unit}",
        "2.5%",
        "97.5%",
    ]
    head += [
        "Change in biomass",
        "Change in catch",
        *[f"Risk of being below {number(settings.get('limit', 0))}"] * ("risk" in table),
    ]
    rows = [
        [
            label,
            *map(number, row[:5]),
            *(f"{change:+.0f}%".replace("+nan%", "–") for change in row[5:7]),
            *map(percent, row[7:]),
        ]
        for label, *row in table.itertuples(name=None)
    ]
    page.table("Catch options", head, rows)
    page.paragraph(
        f"These are the medians {settings['basis']}."
        if len(record_of(forecast).last_catch) > 1
        else f"This is {settings['basis']}."
    )
    page.problems(forecast.problems)
    with page.side_by_side():
        for name in ("biomass", "catch"):
            page.picture(f"{quantities[name].title} under each option", "", plots.futures, forecast, name)
    references = record_of(forecast).references
    if {"Bmsy", "Fmsy"} <= references.keys():
        _add_chances(
            page,
            "The chance of a biomass of at least Bmsy with an F of at most Fmsy",
            forecast.strategy_matrix(),
        )
    if "limit" in references:
        _add_chances(page, "The chance of being below the limit", forecast.risk())


def add_reference_points(page: Page, table: pd.DataFrame) -> None:
    head = [name if name == "F" else name.replace("_", " ").capitalize() for name in table.columns]
    page.table("Reference points", ("", *head), frame_rows(table))
    page.problems(table.attrs.get("problems", []))


def add_evaluation(page: Page, evaluation: Evaluation) -> None:
    table = evaluation.performance()
    page.table(
        f"Procedures in {len(evaluation):,} closed loops",
        ("", *map(STATISTICS.get, table.columns)),
        frame_rows(table),
    )
    page.problems(evaluation.problems)
    with page.side_by_side():
        page.picture(
            "Catch against safety",
            "",
            plots.trade_off,
            evaluation,
            y="risk" if "risk" in table else "final_biomass",
        )
        page.picture("Catch against its variation", "", plots.trade_off, evaluation, y="catch_variation")
        for name in ("biomass", "catch"):
            page.picture(
                f"{about(evaluation).quantities[name].title} under each procedure",
                "",
                plots.futures,
                evaluation,
                name,
            )


def _add_chances(page: Page, caption: str, table: pd.DataFrame) -> None:
    step = math.ceil(table.shape[1] / _MOST_YEARS)
    shown = table.iloc[:, (table.shape[1] - 1) % step :: step]
    page.table(
        caption,
        ("", *shown.columns),
        [[label, *map(percent, row)] for label, *row in shown.itertuples(name=None)],
    )
