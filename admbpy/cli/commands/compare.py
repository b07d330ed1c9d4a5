"""`admbpy compare`"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import admbpy as ad
from admbpy.cli import console
from admbpy.cli.assignments import parse_assignments
from admbpy.cli.outputs import JSON_VERSION, Destinations
from admbpy.cli.subject import Subject, load
from admbpy.core.advice import as_options
from admbpy.core.errors import AdmbpyError


def run(options: Namespace) -> int:
    outputs, arguments = Destinations(options), [options.model, *options.others]
    if len(arguments) == 1 and not (options.vary or options.leave_out):
        raise AdmbpyError(
            "There is nothing to compare. Name a second model or saved fit, or give --vary or --leave-out."
        )
    if len(set(arguments)) < len(arguments):
        raise AdmbpyError(
            "A model is named twice. To run one with other values, use --vary NAME=VALUE,VALUE."
        )
    saved = [argument for argument in arguments if Path(argument).suffix.lower() == ".zip"]
    with outputs.aside():
        subjects = {a: load(Namespace(**{**vars(options), "model": a})) for a in arguments if a not in saved}
    files = {path: checksum for subject in subjects.values() for path, checksum in subject.files.items()}
    outputs.protect([*files, *saved])
    notes = list(dict.fromkeys(subject.note for subject in subjects.values() if subject.note))
    accounts = list(dict.fromkeys(subject.inputs.account for subject in subjects.values() if subject.inputs))
    outputs.text("\n".join([*(subject.title for subject in subjects.values()), *notes, *accounts, ""]))
    if options.check:
        return console.SUCCESS

    sensitivity = _sensitivity(options.vary)
    leave_out = _leave_out(options.leave_out)
    with outputs.aside():
        fits = {a: _saved(a) if a in saved else _fit(a, subjects[a], options) for a in arguments}
        runs = ad.compare(
            fits if len(fits) > 1 else fits[options.model], sensitivity=sensitivity, leave_out=leave_out
        )
    outputs.text(as_options(runs))
    command, note = ["admbpy", *options.argv], " ".join(notes) or None

    def document() -> dict[str, Any]:
        return {
            "format": "admbpy results",
            "version": JSON_VERSION,
            "command": command,
            "note": note,
            "converged": runs.converged,
            "level": options.level,
            "comparison": {
                "converged": runs.converged,
                "problems": runs.problems,
                "runs": runs.summary().astype({"parameters": float}).reset_index(),
                "table": runs.to_pandas(level=options.level),
            },
            "provenance": {
                "runs": {label: fit.provenance for label, fit in runs.fits.items()},
                "files": files,
            },
        }

    def report(path: Path) -> None:
        console.say("Drawing the report ...")
        text = "\n\n".join(accounts) or None
        for message in ad.write_report(path, runs, note=note, text=text, files=files, command=command):
            console.warn(message)

    writers: dict[str, Any] = {
        "csv": lambda: runs.to_pandas(level=options.level).assign(**({"note": note} if note else {})),
        "json": document,
        "report": report,
    }
    outputs.write(writers, runs.converged)
    return console.SUCCESS if runs.converged else console.NOT_CONVERGED


def _saved(path: str) -> ad.Fit:
    if not isinstance(fit := ad.load(path), ad.Fit):
        raise AdmbpyError(f"{path} holds chains, and only fits can be compared.")
    return fit


def _fit(label: str, subject: Subject, options: Namespace) -> ad.Fit:
    console.say(f"Fitting {label} ...")
    start, fixed = parse_assignments("--start", options.start), parse_assignments("--fix", options.fix)
    try:
        fit: ad.Fit = subject.model.fit(
            start, fixed, max_evaluations=options.max_evaluations, engine=options.engine
        )
    except AdmbpyError as error:
        located = subject.inputs.located(error) if subject.inputs else error
        raise type(error)(f"{label}: {located}") from None
    return fit


def _sensitivity(texts: list[str]) -> dict[str, Any] | None:
    """A run for each value of `NAME=VALUE,VALUE` and `NAME[LABEL]=VALUE,VALUE`."""
    runs: dict[str, Any] = {}
    for name, given in parse_assignments("--vary", texts).items():
        for label, values in given.items() if isinstance(given, dict) else [(None, given)]:
            for value in values if isinstance(values, list) else [values]:
                what = name if label is None else f"{name}[{label}]"
                runs[f"{what} = {value}"] = {name: value if label is None else {label: value}}
    return runs or None


def _leave_out(texts: list[str]) -> dict[str, Any] | None:
    """From `NAME` or `NAME=DIM`."""
    return {name: by or None for name, _, by in (text.partition("=") for text in texts)} or None
