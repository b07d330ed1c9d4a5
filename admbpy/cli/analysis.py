"""What the commands that fit a model share: read the inputs, fit, take further steps, write results."""

from __future__ import annotations

import contextlib
import io
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import admbpy as ad
from admbpy.cli import console
from admbpy.cli.assignments import parse_assignments
from admbpy.cli.declared import declared
from admbpy.cli.outputs import JSON_VERSION, Destinations
from admbpy.cli.subject import Subject, load
from admbpy.core.advice import as_options
from admbpy.core.errors import AdmbpyError

if TYPE_CHECKING:
    import pandas as pd

_SCREEN_LINES = 40


@dataclass(frozen=True)
class FittedSubject:
    """A command's model, with its fit."""

    subject: Subject
    fit: ad.Fit
    settings: Mapping[str, Any]
    """The arguments that `model.fit` was given."""
    made: dict[str, Any] = field(default_factory=dict)
    """What the steps so far have for the report, which later ones may use too."""


@dataclass(frozen=True)
class StepResult:
    """The result of one step after the fit."""

    name: str
    text: str
    table: pd.DataFrame
    problems: Sequence[str]
    sound: bool
    for_report: Mapping[str, Any]
    """Arguments of `write_report`."""
    facts: Mapping[str, object] = field(default_factory=dict)
    """For JSON, beside the table."""
    writers: Mapping[str, Callable[..., object]] = field(default_factory=dict)
    """The step's own outputs, as `Destinations.write` takes them."""


Step = Callable[[FittedSubject, Namespace], StepResult]


def analyse(
    options: Namespace, steps: Sequence[Step] = (), check: Callable[[Any], None] | None = None
) -> int:
    """Run a command. `check` sees the model before any long work, to refuse what the steps could not do."""
    outputs = Destinations(options)
    start, fixed = parse_assignments("--start", options.start), parse_assignments("--fix", options.fix)
    with outputs.aside():
        subject = load(options)
    outputs.protect(subject.files)
    _check_parameters(subject.model, {"--start": start, "--fix": fixed})
    if check is not None:
        check(subject.model)
    outputs.text(_heading(subject))
    if options.check:
        from admbpy.cli.inputs.display import data_text

        outputs.text(data_text(subject.model))
        return console.SUCCESS

    settings = {
        "start": start,
        "fixed": fixed,
        "max_evaluations": options.max_evaluations,
        "engine": options.engine,
    }
    with outputs.aside():
        fitted = _fit(subject, settings)
    fit = fitted.fit
    # `fit` and `report` are about the fit itself, so they show and write it whatever its verdict.
    about_fit = options.command in ("fit", "report")
    outputs.text(as_options(_fit_text(fitted, options) if about_fit else _verdict(fit)))
    if steps and not (fit.converged or options.anyway):
        console.say(
            "The fit did not converge, so nothing was computed from it. --anyway carries on regardless."
        )
        if not about_fit:
            return console.NOT_CONVERGED
        steps = ()
    outcomes = []
    for step in steps:
        with outputs.aside():
            outcomes.append(step(fitted, options))
        fitted.made.update(outcomes[-1].for_report)
        outputs.text(f"\n{as_options(outcomes[-1].text)}")

    unsound = ["fit"] * (not fit.converged) + [outcome.name for outcome in outcomes if not outcome.sound]
    outputs.write(_writers(fitted, outcomes, options, about_fit, not unsound), not unsound)
    if unsound:
        console.say(
            f"NOT CONVERGED: {', '.join(unsound)}. See the problems above before using these numbers."
        )
    return console.NOT_CONVERGED if unsound else console.SUCCESS


def flat(summary: pd.DataFrame) -> pd.DataFrame:
    """A summary with its row names as the first column."""
    return summary.rename_axis("quantity").reset_index()


def summary_of(result: Any, level: float) -> pd.DataFrame:
    """The table of every quantity in a fit, bootstrap or posterior."""
    return flat(result.summary(level=level))


def table_text(table: pd.DataFrame) -> str:
    from admbpy.results.display import number

    return table.to_string(index=False, float_format=number, na_rep="-")


def _check_parameters(model: Any, given: Mapping[str, Mapping[str, Any]]) -> None:
    from admbpy.core.errors import suggest

    for option, values in given.items():
        for name, value in values.items():
            if name in declared(model, ad.Data):
                raise AdmbpyError(f"`{name}` is data, not a parameter. Use --set {name}=VALUE, not {option}.")
            if name not in (known := declared(model, ad.Parameter | ad.RandomEffect)):
                raise AdmbpyError(f"{option} names `{name}`, which is not a parameter.{suggest(name, known)}")
            for each in value.values() if isinstance(value, dict) else [value]:
                if not all(type(one) in (int, float) for one in (each if isinstance(each, list) else [each])):
                    raise AdmbpyError(f"{option} needs a number for `{name}`, not {each!r}.")


def _heading(subject: Subject) -> str:
    lines = [subject.title, *filter(None, [subject.note])]
    return "\n".join([*lines, *(["", subject.inputs.account] if subject.inputs else []), ""])


def _fit(subject: Subject, settings: Mapping[str, Any]) -> FittedSubject:
    console.say("Fitting ...")
    try:
        return FittedSubject(subject, subject.model.fit(**settings), settings)
    except AdmbpyError as error:
        raise (subject.inputs.located(error) if subject.inputs else error) from None


def _verdict(fit: ad.Fit) -> str:
    return repr(fit).partition("\n\n")[0]


def _fit_text(fitted: FittedSubject, options: Namespace) -> str:
    """The fit on about one screen or, with `--full`, all of it."""
    level, paper = options.level, _papers_table(fitted)
    other = f"The intervals above are 95%; those in CSV and JSON are {100 * level:g}%." * (level != 0.95)
    if options.full:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            fitted.fit.describe()
        text = printed.getvalue().rstrip()
    else:
        text = repr(fitted.fit)
        if paper and f"{text}\n{paper}".count("\n") > _SCREEN_LINES:
            paper = "--full also lays the results out as in the paper's table."
    return "\n\n".join(filter(None, [text, other, paper]))


def _papers_table(fitted: FittedSubject) -> str | None:
    """The results laid out as in the assessment's paper, or None unless this is the fit that it describes."""
    subject = fitted.subject
    as_published = subject.inputs is None and not fitted.settings["fixed"] and fitted.fit.converged
    if as_published and subject.assessment and subject.assessment.table:
        return subject.assessment.table(fitted.fit)
    return None


def _writers(
    fitted: FittedSubject, outcomes: Sequence[StepResult], options: Namespace, about_fit: bool, sound: bool
) -> dict[str, Callable[..., object]]:
    subject, fit = fitted.subject, fitted.fit
    account = subject.inputs.account if subject.inputs else ""

    def table() -> pd.DataFrame:
        """The command's table. The verdict is in every row, since a CSV file has nowhere else to keep it."""
        rows = summary_of(fit, options.level) if about_fit else outcomes[0].table
        return rows.assign(converged=sound, **({"note": subject.note} if subject.note else {}))

    def document() -> dict[str, object]:
        return {
            "format": "admbpy results",
            "version": JSON_VERSION,
            "command": ["admbpy", *options.argv],
            "title": subject.title,
            "note": subject.note,
            "converged": sound,
            "level": options.level,
            "fit": {
                "converged": fit.converged,
                "problems": fit.problems,
                "nll": fit.nll,
                "aic": fit.aic,
                "components": fit.components,
                "table": summary_of(fit, options.level),
            },
            **{
                each.name: {
                    "converged": each.sound,
                    "problems": each.problems,
                    **each.facts,
                    "table": each.table,
                }
                for each in outcomes
            },
            "inputs": account.splitlines(),
            "provenance": {**fit.provenance, "files": subject.files},
        }

    def report(path: Path) -> None:
        from admbpy.report import write_report

        console.say("Drawing the report ...")
        text = "\n\n".join(filter(None, [_papers_table(fitted), account]))
        about: dict[str, Any] = {
            "title": subject.title,
            "note": subject.note,
            "text": text or None,
            "files": subject.files,
        }
        for message in write_report(path, fit, command=["admbpy", *options.argv], **about, **fitted.made):
            console.warn(message)

    own = {} if about_fit else outcomes[0].writers
    return {"csv": table, "json": document, "report": report, "save": fit.save, **own}
