"""The report's tables of estimates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.quantities import DERIVED, PARAMETER, REPORT, Quantity, is_time
from admbpy.inference.results import Results
from admbpy.plots.sources import dims_of, is_ordered
from admbpy.report.page import Page
from admbpy.results import fit_tables
from admbpy.results.display import counted

STATUS = ("spawning_biomass", "biomass", "depletion", "B_over_Bmsy", "F_over_Fmsy", "F", "recruits")
"""The series whose latest values a working group looks for first."""

_HEAD = ("estimate", "SE", "2.5%", "97.5%")
_MOST_LISTED, _MOST_SHARED = 400, 30


def number(value: Any) -> str:
    """Four significant digits, or every digit of the sizes that stocks have."""
    if isinstance(value, str | bool | np.bool_):
        return str(value)
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if isinstance(value, int | np.integer) or 999.95 <= abs(value) < 1e10:
        return f"{value:,.0f}"
    return f"{value:#.4g}" if value else "0"


def frame_rows(table: pd.DataFrame) -> list[list[str]]:
    return [[str(name), *map(number, row)] for name, *row in table.itertuples(name=None)]


def is_short(quantity: Quantity) -> bool:
    """Whether it reads better as a table than as a picture."""
    dims = dims_of(quantity)
    ordered = any(is_ordered(quantity, axis) for axis in range(len(dims)))
    return quantity.size <= (12 if ordered else 24) and not any(map(is_time, dims))


def key_elements(results: Results, *kinds: str) -> list[tuple[str, int]]:
    """The (name, position) of the latest status, and of each single number of these kinds."""
    status = [results.quantities[name] for name in STATUS if name in results.quantities.of(REPORT)]
    singles = [name for name in results.quantities.of(*kinds) if not results.quantities[name].shape]
    latest = [(q.name, q.size - 1) for q in status if len(q.shape) == 1 and q.size]
    return [(name, 0) for name in singles] + latest


def add_status(page: Page, results: Results) -> None:
    chosen = key_elements(results, REPORT, DERIVED)
    series_first = sorted(chosen, key=lambda element: not results.quantities[element[0]].shape)
    page.table(
        "Main results",
        ("", *_HEAD),
        [row for name, position in series_first for row in _rows(results, name, [position])],
    )


def add_estimates(page: Page, results: Results, text: str | None) -> None:
    distinct, parameters = fit_tables.distinct(results), []
    for name in results.quantities.of(PARAMETER):
        quantity, shown = (
            results.quantities[name],
            np.flatnonzero(distinct[results.quantities.span(name)]).tolist(),
        )
        if is_short(quantity) and (len(shown) or not quantity.shape):
            parameters += _rows(results, name)
        elif 0 < len(shown) <= min(_MOST_SHARED, quantity.size / 2):  # Many elements share a few values.
            parameters += _rows(results, name, shown)
    components = [[name, f"{value:.4f}"] for name, value in results.components.items()]
    with page.side_by_side():
        page.table("Parameters", ("", *_HEAD), parameters)
        total = ["total", f"{results.nll:.4f}"]
        page.table("Negative log-likelihood", ("component", "value"), [*components, total])
    page.paragraph(
        "Intervals come from the standard errors, on the log or logit scale where a quantity has bounds. "
        "Everything else that was estimated is under “Full tables”."
    )
    if text:
        page.preformatted(text)


def add_full_tables(page: Page, results: Results) -> None:
    for quantity, kind in zip(results.quantities, results.quantities.kinds.values(), strict=True):
        if quantity.shape and quantity.size and not (kind == PARAMETER and is_short(quantity)):
            with page.folded(f"{quantity.caption} ({kind}, {counted(quantity.size, 'value')})"):
                shown = range(min(quantity.size, _MOST_LISTED))
                part = f": the first {len(shown)}; `fit.summary` has them all" * (len(shown) < quantity.size)
                page.table(f"{quantity.caption}{part}", ("", *_HEAD), _rows(results, quantity.name, shown))


def _rows(results: Results, name: str, positions: Sequence[int] | None = None) -> list[list[str]]:
    quantity, first = results.quantities[name], results.quantities.span(name).start
    chosen = np.array(range(quantity.size) if positions is None else positions, int)
    cells = fit_tables.cells(results, first + chosen, number)
    return [[quantity.element_caption(int(i)), *row] for i, row in zip(chosen, cells, strict=True)]
