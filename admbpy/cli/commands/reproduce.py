"""`admbpy reproduce`"""

import math
import textwrap
from argparse import Namespace

import pandas as pd

from admbpy.cli import console
from admbpy.cli.outputs import JSON_VERSION, Destinations
from admbpy.models import published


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
    numbers = [
        "published",
        "ours",
        "gap",
        *(["held_to"] if rows["held_to"].notna().any() else []),
        "tolerance",
    ]
    head = ["", *(name.replace("_", " ") for name in numbers), "verdict"]
    body = [
        [
            row["quantity"],
            *(_number(row[name], 2 if name in ("gap", "tolerance") else 6) for name in numbers),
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
    counts = ", ".join(f"{count} {verdict}" for verdict, count in table["verdict"].value_counts().items())
    failed = table.loc[table["verdict"] == published.FAILED, "check"].unique()
    verdict = f"OUT OF TOLERANCE: {', '.join(failed)}." if len(failed) else "None is out of tolerance."
    return f"{len(table)} values: {counts}. {verdict}"
