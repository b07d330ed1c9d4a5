"""`admbpy profile`"""

from argparse import Namespace
from typing import Any

from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, table_text

_WIDEST = 110


def run(options: Namespace) -> int:
    return analyse(options, [step])


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    import pandas as pd

    from admbpy.results.display import bullets, number
    from admbpy.results.result import record_of

    for name in options.profile:
        fitted.fit.estimate(name.partition("[")[0])  # A misspelling is found before the first long profile.
    profiles, texts, tables = [], [], []
    intervals: list[dict[str, Any]] = []
    for name in options.profile:
        console.say(f"Profiling {name} ...")
        profile = fitted.fit.profile(name, values=options.values or None)
        line = f"Profile of {profile.name}: estimate {number(profile.estimate)}"
        # A parameter that was fixed has a table of refits, but no interval.
        if record_of(profile).estimated:
            ends, sides = profile.interval(options.level), profile.sides(options.level)
            words = [
                number(end) + f" ({side})" * (side != "found") for end, side in zip(ends, sides, strict=True)
            ]
            line += f", {100 * options.level:g}% likelihood-ratio interval {words[0]} to {words[1]}"
            intervals.append(
                {
                    "quantity": profile.name,
                    "estimate": profile.estimate,
                    "lower": ends[0],
                    "upper": ends[1],
                    "sides": sides,
                }
            )
        table = profile.table().rename_axis("value").reset_index()
        texts.append("\n".join([line, *bullets(profile.problems), "", _slices_text(table)]))
        table.insert(0, "quantity", profile.name)
        profiles.append(profile)
        tables.append(table)
    followed = not any("failed" in each["sides"] for each in intervals)
    return StepResult(
        name="profile",
        text="\n\n".join(texts),
        table=pd.concat(tables, ignore_index=True),
        problems=[problem for profile in profiles for problem in profile.problems],
        sound=followed and all(profile.better is None for profile in profiles),
        for_report={"profiles": profiles},
        facts={"intervals": intervals},
    )


def _slices_text(table: Any) -> str:
    """The table of refits as text, with the likelihood's components if they fit on a screen."""
    table = table.round(dict.fromkeys(table.columns[1:], 4))
    text = table_text(table)
    if text.index("\n") <= _WIDEST:
        return text
    return f"{table_text(table.iloc[:, :2])}\n--csv and --report give each component too."
