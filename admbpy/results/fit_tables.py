"""A fit's numbers as tables and as a printout."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from admbpy.core.quantities import PARAMETER
from admbpy.inference.results import Results
from admbpy.results import display

_HEADINGS = ("estimate", "se", "2.5%", "97.5%")
_ROUNDING = 1e-13
"""A standard error below this share of its estimate is the rounding error of a constant, such as K / K."""


def summary(results: Results, names: Sequence[str], level: float, symmetric: bool) -> pd.DataFrame:
    quantities = results.quantities
    positions = quantities.positions(names or quantities.names)
    lower, upper = results.intervals(positions, level, symmetric)
    columns = {"estimate": results.estimates[positions], "se": results.errors[positions]}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, display.row_names(quantities, names))


def varying(results: Results) -> np.ndarray:
    """For each element, whether it is neither fixed nor a constant."""
    return results.estimated & ~(results.errors <= _ROUNDING * np.abs(results.estimates))


def distinct(results: Results) -> np.ndarray:
    """For each element, whether it varies and is not tied to an earlier one."""
    shown = varying(results)
    for name in results.quantities.of(PARAMETER):
        span = results.quantities.span(name)
        first = np.unique(
            np.column_stack([results.estimates[span], results.errors[span]]), axis=0, return_index=True
        )[1]
        shown[span] &= np.isin(np.arange(span.stop - span.start), first)
    return shown


def cells(
    results: Results, positions: np.ndarray, write: Callable[[float], str] = display.number
) -> list[list[str]]:
    """The estimate, standard error and 95% interval of these elements, as text."""
    lower, upper = results.intervals(positions, 0.95)
    rows, varies = [], varying(results)
    for at, low, high in zip(positions, lower, upper, strict=True):
        if varies[at]:
            rest = [write(results.errors[at]), write(low), write(high)]
        else:
            rest = ["0" if results.estimated[at] else "fixed", "", ""]
        rows.append([write(results.estimates[at]), *rest])
    return rows


def parameter_count(results: Results) -> str:
    """The parameters that the AIC counts, in words."""
    parts = {
        "integrated out for REML": results.reml_parameters,
        "estimated in closed form": results.closed_form_parameters,
    }
    others = [f"{count} {how}" for how, count in parts.items() if count]
    if not others:
        return display.counted(results.free_parameters, "free parameter")
    return (
        f"{results.counted_parameters} parameters ({results.free_parameters} searched, {', '.join(others)})"
    )


def printout(results: Results, full: bool = False) -> display.Printout:
    """The first screen, or with `full` every component and element."""
    quantities, details = results.quantities, results.details
    facts = [
        f"nll {results.nll:.4f}, AIC {results.aic:.2f}, {parameter_count(results)}",
        f"Largest gradient {details['max_gradient']:.1e} after {details['evaluations']} evaluations "
        f"on the {details['engine']} engine",
    ]
    if "structure" in details:
        facts.append(f"Random effects: {details['structure']}")
    chosen = (
        display.every_element(quantities) if full else display.main_elements(quantities, distinct(results))
    )
    tables = display.tables(quantities, chosen, _HEADINGS, lambda positions: cells(results, positions))
    if full:
        terms = [[name, f"{value:.4f}"] for name, value in results.components.items()]
        tables.insert(0, [["Components", "nll"], *terms])
    rest = display.left_out(quantities, chosen)
    return display.Printout(
        display.headline(results.model, results.verdict),
        results.verdict.problems,
        facts,
        tables,
        f"Not shown in full: {rest}. `fit.describe()` prints everything." if rest else "",
    )
