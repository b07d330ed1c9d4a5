"""The sections of a report that compares several runs."""

import math

from admbpy import plots
from admbpy.core.quantities import DERIVED, REPORT
from admbpy.plots.sources import Source
from admbpy.report import pictures
from admbpy.report.estimates import number
from admbpy.report.page import Page
from admbpy.results import comparison, display
from admbpy.results.result import about

_MOST_PICTURES = 12


def add_table(page: Page, runs: comparison.Comparison) -> None:
    head, *rows = comparison.table(runs, number)
    quantities, names = about(runs).quantities, comparison.main_elements(runs)
    for row in rows:
        if row[0] in names:
            quantity = quantities[names[row[0]]]
            unit = f" ({quantity.unit})" if quantity.unit else ""
            row[0] = (quantity.title or quantity.name) + row[0].removeprefix(quantity.name) + unit
    page.table("Estimates in each run", head, rows)
    if note := comparison.aic_note(runs):
        page.paragraph(note)
    terms = runs.components.T
    with page.folded("Terms of the negative log-likelihood"):
        rows = [
            [name, *("–" if math.isnan(value) else f"{value:.3f}" for value in values)]
            for name, *values in terms.itertuples(name=None)
        ]
        page.table("Terms in each run", ("", *terms.columns), rows)


def add_pictures(page: Page, runs: comparison.Comparison) -> None:
    quantities = about(runs).quantities
    series = [
        name for fit in runs.fits.values() if fit.converged for name in pictures.series_names(Source(fit))
    ]
    series = [name for name in dict.fromkeys(series) if len(quantities[name].shape) == 1]
    singles = [name for name in comparison.main_elements(runs).values() if not quantities[name].shape]
    singles.sort(key=lambda name: quantities.kinds[name] not in (REPORT, DERIVED))
    for names in (series, singles):
        with page.side_by_side():
            for name in names[:_MOST_PICTURES]:
                page.picture(pictures.title_of(quantities[name]), "", plots.comparison, runs, name)
        if rest := names[_MOST_PICTURES:]:
            count = display.counted(len(rest), "more picture")
            page.paragraph(f"`plots.comparison` draws {count}: {', '.join(f'`{name}`' for name in rest)}.")
