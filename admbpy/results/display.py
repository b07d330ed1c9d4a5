"""The one way that results are laid out, as text for a terminal and as HTML for a notebook."""

import html
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from admbpy.core.quantities import DERIVED, PARAMETER, RANDOM, REPORT, Quantities, Quantity, is_time
from admbpy.core.verdict import Verdict

Table = list[list[str]]
"""Rows of text, of which the first holds the headings."""

_WIDTH = 100
_SECTIONS = {PARAMETER: "Parameters", REPORT: "Reported", DERIVED: "Derived", RANDOM: "Random effects"}
# With the verdict and the headings, these keep a printout within a screen of about 40 lines.
_MOST_ROWS = 14
"""In each table of the first screen."""
_SHORT = 6
"""The longest array of parameters that a crowded first screen shows whole."""


@dataclass(frozen=True)
class Printout:
    """What printing a result shows, from top to bottom."""

    headline: str
    problems: Sequence[str]
    facts: Sequence[str]
    tables: Sequence[Table]
    footer: str = ""

    def text(self) -> str:
        blocks = [[self.headline, *bullets(self.problems)], self.facts, *map(aligned, self.tables)]
        blocks.append(textwrap.wrap(self.footer, _WIDTH))
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)

    def html(self) -> str:
        def tagged(tag: str, contents: Sequence[str]) -> str:
            return "".join(
                f"<{tag}>{html.escape(content)}</{tag}>" for content in contents if tag != "p" or content
            )

        colour = "#b00020" if self.problems else "inherit"
        parts = [f'<p style="color:{colour}">{tagged("strong", [self.headline])}</p>']
        parts += [f"<ul>{tagged('li', self.problems)}</ul>" if self.problems else "", tagged("p", self.facts)]
        for head, *body in self.tables:
            rows = [tagged("th", head), *(tagged("td", cells) for cells in body)]
            parts.append(f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>")
        return f"<div>{''.join(parts)}{tagged('p', [self.footer])}</div>"


def headline(subject: str, verdict: Verdict) -> str:
    """The first line of a result, such as `Schaefer: converged, with 1 problem`."""
    if not verdict.converged:
        return f"{subject}: NOT CONVERGED"
    count = len(verdict.findings)
    return f"{subject}: converged" + (f", with {counted(count, 'problem')}" if count else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float) -> str:
    """Five significant digits, without an exponent for the sizes that stocks have."""
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e10 else f"{value:.5g}"


def bullets(messages: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(
            message, _WIDTH, initial_indent="  ! ", subsequent_indent="    ", break_on_hyphens=False
        )
        for message in messages
    ]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as lines. The first column, and any other without a heading, is to the left; the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if i and heading else str.ljust for i, heading in enumerate(rows[0])]
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def index_of(quantity: Quantity) -> pd.Index:
    """The labels of a quantity's elements, flat."""
    if not quantity.shape:
        return pd.Index([quantity.name])
    axes = [quantity.axis_labels(axis) for axis in range(len(quantity.shape))]
    names = list(quantity.dims) or [None] * len(axes)
    return (
        pd.Index(axes[0], name=names[0]) if len(axes) == 1 else pd.MultiIndex.from_product(axes, names=names)
    )


def row_names(quantities: Quantities, names: Sequence[str]) -> pd.Index:
    """The index of a summary: the labels of a single array, and otherwise names like `B[1994]`."""
    if len(names) == 1:
        return index_of(quantities[names[0]])
    return pd.Index(quantities.elements(names or quantities.names))


def meaning(quantity: Quantity) -> str:
    """Its title and unit, to stand beside its name."""
    return quantity.caption if quantity.title else f"({quantity.unit})" if quantity.unit else ""


def main_elements(quantities: Quantities, varies: np.ndarray) -> dict[str, list[int]]:
    """By name, the flat positions of the parameters and main results, which a first screen shows.

    `varies` says of each element whether it is uncertain. The main results are single numbers and the last
    year of each series. If some reports have titles, those without are left out.
    """
    parameters = [quantities[name] for name in quantities.of(PARAMETER)]
    whole = {q.name: list(range(q.size)) for q in parameters}
    if sum(map(len, whole.values())) > _MOST_ROWS:
        whole = {q.name: np.flatnonzero(varies[quantities.span(q.name)]).tolist() for q in parameters}
        short_ones = [item for item in whole.items() if len(item[1]) <= _SHORT + 1]
        whole = dict(sorted(short_ones, key=lambda item: len(item[1])))
    chosen = _first_rows(whole)
    reports = [quantities[name] for name in quantities.of(REPORT)]
    reports = [q for q in reports if q.title] or reports
    latest = {q.name: [q.size - 1] for q in reports if _is_series(q) or not q.shape}
    short = {q.name: list(range(q.size)) for q in reports if q.size <= _SHORT and q.name not in latest}
    moving = {
        name: [i for i in positions if varies[quantities.span(name).start + i]]
        for name, positions in (latest | short).items()
    }
    derived = [quantities[name] for name in quantities.of(DERIVED)]
    ends = {q.name: list(range(q.size)) if q.size <= _SHORT else [0, q.size - 1] for q in derived}
    chosen |= _first_rows(moving) | ends
    if any(chosen.values()):
        return chosen
    # There are only long arrays, so their ends are the best that can be shown.
    return _first_rows({q.name: sorted({0, q.size - 1}) for q in quantities if q.size})


def tables(
    quantities: Quantities,
    chosen: dict[str, list[int]],
    headings: Sequence[str],
    cells: Callable[[np.ndarray], list[list[str]]],
) -> list[Table]:
    """A table for each kind of quantity. `cells` writes the elements at some positions of the flat vector."""
    made = []
    for kind, title in _SECTIONS.items():
        rows = []
        for name in quantities.of(kind):
            if positions := chosen.get(name):
                quantity, written = quantities[name], cells(quantities.span(name).start + np.array(positions))
                for i, row in zip(positions, written, strict=True):
                    rows.append([quantity.element(i), *row, meaning(quantity) if i == positions[0] else ""])
        if rows:
            table = [[title, *headings, ""], *rows]
            made.append(table if any(row[-1] for row in rows) else [row[:-1] for row in table])
    return made


def every_element(quantities: Quantities) -> dict[str, list[int]]:
    return {quantity.name: list(range(quantity.size)) for quantity in quantities}


def left_out(quantities: Quantities, chosen: dict[str, list[int]]) -> str:
    """The names, for a footer, of the quantities that are not shown whole; empty if there are none."""
    names = [q.name for q in quantities if len(chosen.get(q.name, ())) < q.size]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _is_series(quantity: Quantity) -> bool:
    return len(quantity.shape) == 1 and quantity.size > 0 and any(map(is_time, quantity.dims))


def _first_rows(elements: dict[str, list[int]]) -> dict[str, list[int]]:
    """The quantities, in order, that fit in one table."""
    kept, room = {}, _MOST_ROWS
    for name, positions in elements.items():
        if len(positions) <= room:
            kept[name], room = positions, room - len(positions)
    return kept
