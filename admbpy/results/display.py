"""Results as tables and text, for a terminal or a notebook."""

import html
import textwrap
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from admbpy.core.quantities import Quantity
from admbpy.inference.results import PARAMETER, RANDOM, REPORT, Results

_LONGEST_SERIES = 12
_SECTIONS = {PARAMETER: "Parameters", REPORT: "Reported", RANDOM: "Random effects"}


def index_of(quantity: Quantity) -> pd.Index:
    """The labels of a quantity's elements, flat."""
    if not quantity.shape:
        return pd.Index([quantity.name])
    axes = [quantity.axis_labels(axis) for axis in range(len(quantity.shape))]
    names = list(quantity.dims) or [None] * len(axes)
    return (
        pd.Index(axes[0], name=names[0]) if len(axes) == 1 else pd.MultiIndex.from_product(axes, names=names)
    )


def summary(results: Results, names: Sequence[str], level: float, symmetric: bool) -> pd.DataFrame:
    positions = results.positions(names)
    ends = [results.interval(name, level, symmetric) for name in names]
    columns = {
        "estimate": results.estimates[positions],
        "se": results.errors[positions],
        "lower": np.concatenate([[], *(lower for lower, _ in ends)]),
        "upper": np.concatenate([[], *(upper for _, upper in ends)]),
    }
    return pd.DataFrame(
        columns, index=[element for name in names for element in results.find(name)[0].elements()]
    )


def number(value: float) -> str:
    """Five significant digits, without an exponent for the sizes that stocks have."""
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:.5g}"


def headline(results: Results) -> str:
    count = len(results.findings)
    if any(finding.fatal for finding in results.findings):
        return f"{results.model}: NOT CONVERGED"
    return f"{results.model}: converged" + (f", with {count} problem{'s' * (count > 1)}" if count else "")


def bullets(messages: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(message, 100, initial_indent="  ! ", subsequent_indent="    ", break_on_hyphens=False)
        for message in messages
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as lines: the first column to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


def fit_text(results: Results) -> str:
    lines = [
        headline(results),
        *bullets([finding.message for finding in results.findings]),
        "",
        *_facts(results),
    ]
    for rows in _tables(results):
        lines += ["", *aligned(rows)]
    return "\n".join(lines)


def fit_html(results: Results) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    colour = "#b00020" if results.findings else "inherit"
    parts = [f'<p style="color:{colour}"><strong>{html.escape(headline(results))}</strong></p>']
    if results.findings:
        parts += [
            "<ul>",
            *(f"<li>{html.escape(finding.message)}</li>" for finding in results.findings),
            "</ul>",
        ]
    parts += [f"<p>{html.escape(fact)}</p>" for fact in _facts(results)]
    for head, *body in _tables(results):
        parts += ["<table>", row(head, "th"), *(row(cells, "td") for cells in body), "</table>"]
    return f"<div>{''.join(parts)}</div>"


def _facts(results: Results) -> list[str]:
    count, details = results.free_parameters, results.details
    facts = [
        f"nll {results.nll:.4f}, AIC {2 * results.nll + 2 * count:.2f}, {count} free parameter{'s' * (count != 1)}, "
        f"largest gradient {details['max_gradient']:.1e} after {details['evaluations']} evaluations"
    ]
    return facts + ([f"Random effects: {details['structure']}"] if "structure" in details else [])


def _tables(results: Results) -> list[list[list[str]]]:
    tables = [
        [["Components", "nll"], *([name, f"{value:.4f}"] for name, value in results.components.items())]
    ]
    for kind, title in _SECTIONS.items():
        rows = [row for name in results.names(kind) for row in _rows(results, name)]
        if rows:
            tables.append([[title, "estimate", "se", "2.5%", "97.5%"], *rows])
    return tables


def element_rows(
    results: Results, name: str, positions: Iterable[int], write: Callable[[float], str]
) -> list[list[str]]:
    """The name, estimate, standard error and 95% interval of some elements, as text."""
    quantity, span = results.find(name)
    lower, upper = results.interval(name, 0.95, symmetric=False)
    rows = []
    for i in positions:
        at = span.start + i
        rest = (
            map(write, (results.errors[at], lower[i], upper[i]))
            if results.estimated[at]
            else ("fixed", "", "")
        )
        rows.append([quantity.element(i), write(results.estimates[at]), *rest])
    return rows


def _rows(results: Results, name: str) -> list[list[str]]:
    size = results.find(name)[0].size
    if size <= _LONGEST_SERIES:
        return element_rows(results, name, range(size), number)
    ends = element_rows(results, name, [0, 1, size - 2, size - 1], number)
    return [*ends[:2], [f"  ... {size - 4} more", "", "", "", ""], *ends[2:]]
