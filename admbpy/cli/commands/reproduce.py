"""`admbpy reproduce`: each published number beside ours, with the gap and a verdict."""

import math
import textwrap
from argparse import Namespace

import pandas as pd

from admbpy.cli import console
from admbpy.cli.outputs import JSON_VERSION, Destinations
from admbpy.models import published

_NUMBERS = {
    "published": ("published", 6),
    "ours": ("ours", 6),
    "gap": ("gap", 2),
    "gap_percent": ("gap %", 2),
    "tolerance": ("tolerance", 2),
    "held_to": ("held to", 6),
    "held_within": ("within", 2),
}
"""The heading and significant digits of each column of numbers."""


def run(options: Namespace) -> int:
    if options.list:
        console.show("\n".join(published.checks()))
        return console.SUCCESS
    outputs = Destinations(options)
    table = published.reproduce(options.checks, lambda name: console.say(f"Computing {name} ..."))
    passed = not (table["verdict"] == published.FAILED).any()
    parts = [_section(rows) for _, rows in table.groupby(["source", "table"], sort=False)]
    outputs.text("\n\n".join([*parts, _totals(table)]))
    document = {"format": "admbpy reproduction", "version": JSON_VERSION, "passed": passed, "table": table}
    # A value out of tolerance is a finding, not a failure to reach one, so the files are written as asked.
    outputs.write({"csv": lambda: table, "json": lambda: document})
    return console.SUCCESS if passed else console.NOT_CONVERGED


def _section(rows: pd.DataFrame) -> str:
    """One published table, with each reason given once, below it."""
    reasons = {reason: n for n, reason in enumerate(dict.fromkeys(filter(None, rows["reason"])), 1)}
    numbers = {name: style for name, style in _NUMBERS.items() if name == "ours" or rows[name].notna().any()}
    head = ["", *(heading for heading, _ in numbers.values()), "verdict"]
    body = [
        [
            row["quantity"],
            *(_number(row[name], digits) for name, (_, digits) in numbers.items()),
            row["verdict"] + (f" [{reasons[row['reason']]}]" if row["reason"] else ""),
        ]
        for row in rows.to_dict("records")
    ]
    widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
    cells = [[row[0], *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]] for row in [head, *body]]
    notes = [
        textwrap.fill(reason, 100, initial_indent=f"  [{n}] ", subsequent_indent=" " * 6)
        for reason, n in reasons.items()
    ]
    source, table = rows["source"].iloc[0], str(rows["table"].iloc[0])
    title = f"{source}: {'Table ' * table[:1].isdigit()}{table}"
    return "\n".join([title, console.columns(cells), *notes])


def _number(value: float, digits: int) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e10 else f"{value:.{digits}g}"


def _totals(table: pd.DataFrame) -> str:
    """The count of each verdict. Rows that do not test a source are counted apart from those that do."""
    counts = published.tally(table).sum()
    groups = {
        "Compared with a published value": (published.REPRODUCED, published.CLOSE, published.NOT_REPRODUCED),
        "Not a test of the source": (
            published.MISPRINT,
            published.CHECKED,
            published.SHOWN,
            published.UNPUBLISHED_INPUTS,
        ),
    }
    lines = [
        f"{title}: {', '.join(f'{counts[verdict]:.0f} {verdict}' for verdict in verdicts)}."
        for title, verdicts in groups.items()
    ]
    failed = table.loc[table["verdict"] == published.FAILED, "check"]
    if len(failed):
        lines.append(f"{len(failed)} FAILED. OUT OF TOLERANCE: {', '.join(failed.unique())}.")
    return "\n".join(lines)
