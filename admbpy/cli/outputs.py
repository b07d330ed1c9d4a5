"""The files that a command writes: checked before the work, and never at the cost of an earlier result."""

import contextlib
import itertools
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from admbpy.cli import console
from admbpy.core.errors import AdmbpyError

JSON_VERSION = 1
STANDARD_OUTPUT = "-"

# In the order of writing: the slow report comes last. Each has the suffix that its file should have.
_KINDS = {"save": ".zip", "csv": ".csv", "json": ".json", "raw_csv": ".csv", "report": ".html"}
_OTHER_FORMATS = {*_KINDS.values(), ".xlsx", ".xls", ".pdf", ".docx", ".png", ".py", ".tpl"}


class Destinations:
    """Where the options send a command's results. Files are checked as this is made."""

    def __init__(self, options: Namespace) -> None:
        asked = {kind: path for kind in _KINDS if (path := getattr(options, kind, None)) is not None}
        self._printed = [kind for kind, path in asked.items() if path == STANDARD_OUTPUT]
        self._paths = {
            kind: Path(path).expanduser() for kind, path in asked.items() if kind not in self._printed
        }
        if len(self._printed) > 1 or {"save", "report"}.intersection(self._printed):
            raise AdmbpyError("Standard output can take one CSV or JSON result. Give the others file names.")
        for kind, path in self._paths.items():
            _check_writable(kind, path)
        for (one, path), (other, second) in itertools.combinations(self._paths.items(), 2):
            if _same(path, second):
                raise AdmbpyError(f"{_flag(one)} and {_flag(other)} would both write {path}.")

    def protect(self, inputs: Iterable[str]) -> None:
        """Refuse to write over what is being read."""
        for (kind, path), source in itertools.product(self._paths.items(), inputs):
            if _same(path, Path(source)):
                raise AdmbpyError(f"{_flag(kind)} would write over the input {source}. Choose another name.")

    def text(self, text: str) -> None:
        """Print text for the user: on standard output, or on standard error if CSV or JSON has that."""
        (console.say if self._printed else console.show)(text)

    def aside(self) -> contextlib.AbstractContextManager[object]:
        """A context that keeps whatever a user's model prints out of printed CSV or JSON."""
        return contextlib.redirect_stdout(sys.stderr) if self._printed else contextlib.nullcontext()

    def write(self, results: Mapping[str, Callable[..., object]], sound: bool = True) -> None:
        """Write each result that was asked for.

        `results` has, by option, a function that returns the table or document, or that writes to a path.
        A result that is not `sound` goes beside any file that is there already.
        """
        for kind in self._printed:
            console.show(_as_text(kind, results[kind]()).removesuffix("\n"))
        for kind, asked in self._paths.items():
            path = asked if sound else _beside(asked)
            # Replacing a link would leave the file that it points to stale.
            target = path.resolve() if path.is_symlink() else path
            if kind in ("save", "report"):
                results[kind](target)
            else:
                _write(kind, results[kind](), target)
            console.say(f"Wrote {path}" + ("." if path == asked else f", and kept the earlier {asked}."))


def _flag(kind: str) -> str:
    return "--" + kind.replace("_", "-")


def _same(one: Path, other: Path) -> bool:
    return one.samefile(other) if one.exists() and other.exists() else one.resolve() == other.resolve()


def _check_writable(kind: str, path: Path) -> None:
    def refuse(cause: str) -> AdmbpyError:
        return AdmbpyError(f"{_flag(kind)} cannot write {path}: {cause}.")

    suffix, target = _KINDS[kind], Path(os.path.realpath(path))
    try:
        if path.exists() and not path.is_file():
            raise refuse(
                f"it is {'a folder' if path.is_dir() else 'a device'}. Name a file, such as result{suffix}"
            )
        if path.suffix.lower() in _OTHER_FORMATS - {suffix}:
            raise refuse(f"it is not the format that this option writes. Name it {path.with_suffix(suffix)}")
        if not target.parent.is_dir():
            raise refuse(f"there is no folder {path.parent}")
        if target.exists():
            target.open("r+b").close()  # Fails if it is read-only or, on Windows, open in Excel.
        probe = target.with_name(f".admbpy-{os.urandom(8).hex()}.tmp")
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise refuse(error.strerror or str(error)) from None


def _beside(path: Path) -> Path:
    marks = itertools.chain(["", ".unconverged"], (f".unconverged-{n}" for n in itertools.count(2)))
    return next(each for mark in marks if not (each := path.with_stem(path.stem + mark)).exists())


def _write(kind: str, result: Any, path: Path) -> None:
    from admbpy.core.storage import write_atomically
    from admbpy.tables import write_csv

    if kind == "json":
        write_atomically(path, _as_text(kind, result))
    else:
        write_csv(result, path)


def _as_text(kind: str, result: Any) -> str:
    if kind == "json":
        import json

        return json.dumps(_plain(result), indent=1, allow_nan=False) + "\n"
    from admbpy.tables.writer import csv_text

    return csv_text(result)


def _plain(value: Any) -> Any:
    """The value in JSON's own types, which have no NaN or infinity. A table is a list of rows."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
