"""What a command works on: the model that its first argument names, with its data."""

import difflib
import importlib
import re
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from admbpy.cli.bundled import MODELS
from admbpy.cli.declared import class_of
from admbpy.core.errors import AdmbpyError
from admbpy.models.stocks.catalogue import ASSESSMENTS, Assessment

if TYPE_CHECKING:
    from admbpy.cli.inputs import FolderInputs, Inputs

_NOTES = {
    "simulated": "The data are simulated: this is no assessment of a real stock.",
    "stand-in": "Some inputs are stand-ins for ones that were never published.",
}


@dataclass(frozen=True)
class Subject:
    model: Any
    """The model with its data. From `find`, it may be only the class."""
    title: str
    assessment: Assessment | None = None
    inputs: "Inputs | FolderInputs | None" = None
    """The data that the command line gave it."""
    code: Mapping[str, str] = field(default_factory=dict)
    """The checksum of the user's Python file, by its path."""

    @property
    def note(self) -> str | None:
        """The caution to print beside the results, if the data are not real."""
        bundled = self.assessment and _NOTES.get(self.assessment.data)
        return bundled or (self.inputs.note if self.inputs else None)

    @property
    def files(self) -> dict[str, str]:
        return {**self.code, **(self.inputs.checksums if self.inputs else {})}


def python_file(argument: str) -> tuple[Path, str | None] | None:
    """The file and the name in `FILE.py[:Class]`, or None if the argument has another form."""
    match = re.fullmatch(r"(.+\.py)(?::(\w+))?", argument, re.IGNORECASE)
    return None if match is None else (Path(match[1]), match[2])


def find(argument: str, has_data: bool = False) -> Subject:
    """The bundled assessment, bundled model or user's model that a command's first argument names."""
    name = argument.lower().replace("_", "-")
    if assessment := ASSESSMENTS.get(name):
        return Subject(assessment.build(), assessment.title, assessment)
    if bundled := MODELS.get(name):
        module, cls = bundled.home.split(":")
        return Subject(getattr(importlib.import_module(f"admbpy.models.{module}"), cls), bundled.title)
    if (file := python_file(argument)) is None:
        raise AdmbpyError(_unknown(argument))
    import hashlib

    from admbpy import Model
    from admbpy.core.user_file import model_in

    path, member = file
    model = model_in(path, member, Model, with_data=not has_data)
    title = f"{class_of(model).__name__} ({path.name})"
    return Subject(model, title, code={str(path): hashlib.sha256(path.read_bytes()).hexdigest()})


def load(options: Namespace) -> Subject:
    """The model with the data that the options give it."""
    found = find(options.model, bool(options.data))
    given = options.data or options.set or options.use or options.ignore
    if not (given or isinstance(found.model, type)):
        return found
    from admbpy.cli.inputs import supply

    model, inputs = supply(found.model, options)
    title = found.title
    if not isinstance(found.model, type):
        title += f", with {', '.join(inputs.values)} replaced"
    elif options.data and Path(options.data[0]).is_dir():
        title += f": {Path(options.data[0]).resolve().name}"
    elif inputs.checksums:
        title += ": " + ", ".join(Path(path).name for path in inputs.checksums)
    return Subject(model, title, found.assessment, inputs, found.code)


def _unknown(argument: str) -> str:
    suffix = Path(argument).suffix.lower()
    if suffix == ".tpl":
        return f"{argument} is an ADMB template. Use `admbpy run {argument}`."
    if suffix in (".csv", ".tsv", ".txt", ".xlsx", ".xls"):
        return (
            f"{argument} is data, and the model comes first. For catches and indices, try "
            f"`admbpy fit surplus-production --data {argument}`. `admbpy list` shows the other models."
        )
    if argument.lower() in ("schaefer", "fox", "pella-tomlinson"):
        return f"That is a curve of one model: use `surplus-production --set curve={argument.lower()}`."
    names = [*ASSESSMENTS, *MODELS]
    close = [name for name in names if argument.lower() in name] or difflib.get_close_matches(
        argument, names, 1
    )
    close = [f"{argument}.py"] if Path(f"{argument}.py").is_file() else close
    guess = f" Did you mean {' or '.join(close[:3])}?" if close else ""
    return (
        f"{argument!r} is not a bundled assessment, a bundled model or a FILE.py.{guess} See `admbpy list`."
    )
