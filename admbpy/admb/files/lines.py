"""What the readers and writers of ADMB's text outputs have in common."""

import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from admbpy.admb.files.tokens import quoted, read_text
from admbpy.core.errors import DataError
from admbpy.core.storage import write_atomically

PathLike = str | os.PathLike[str]
# One array, or the rows of a ragged one.
Block = np.ndarray | list[np.ndarray]

_NUMBER = re.compile(r"[+-]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[+-]?[0-9]++)?|inf|nan)", re.I | re.A)
# How the C libraries of Windows print what is not finite.
_WINDOWS = re.compile(r"[+-]?(?:nan\(\w*\)|1\.#(?:(INF)|IND|QNAN|SNAN)[0e+]*)")


def to_float(token: str) -> float | None:
    """A number as C++ prints it, NaN and infinities included; None for anything else."""
    if _NUMBER.fullmatch(token):
        return float(token)
    if match := _WINDOWS.fullmatch(token):
        return (-math.inf if token[0] == "-" else math.inf) if match[1] else math.nan
    return None


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    def error(self, message: str) -> DataError:
        return DataError(f"{self.path}, line {self.number}: {message}")

    def floats(self, what: str, tokens: list[str] | None = None, count: int | None = None) -> list[float]:
        """The given tokens of this line (all by default) as numbers."""
        values = []
        for token in self.text.split() if tokens is None else tokens:
            if (value := to_float(token)) is None:
                raise self.error(f"{what} needs a number, but the file has {quoted(token)}.")
            values.append(value)
        if count is not None and len(values) != count:
            raise self.error(f"{what} needs {count} numbers, but has {len(values)}.")
        return values


def read_lines(path: PathLike, *, ends_with_newline: bool = True) -> list[Line]:
    """The lines that are not blank; there is at least one."""
    path = Path(path)
    texts = re.split(r"\r\n?|\n", read_text(path))
    lines = [Line(path, number, text) for number, text in enumerate(texts, 1) if text.strip()]
    if not lines:
        raise DataError(f"{path} is empty. The run that wrote it may have been stopped.")
    # A number that was cut short is still a number, so this is the only sign.
    if ends_with_newline and texts[-1].strip():
        raise lines[-1].error("the last line has no line end, so the file may have been cut short.")
    return lines


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    write_atomically(path, "".join(f"{line}\n" for line in lines))


def check_names(path: PathLike, names: Iterable[str]) -> None:
    for name in names:
        if name.split() != [name]:
            raise DataError(f"Cannot write {path}: its readers need names without spaces, unlike {name!r}.")


def as_block(rows: list[list[float]]) -> Block:
    """Lines of numbers as a vector, a matrix or, if their lengths differ, a list of vectors."""
    if len({len(row) for row in rows}) > 1:
        return [np.array(row) for row in rows]
    return np.array(rows[0] if len(rows) == 1 else rows, dtype=float)
