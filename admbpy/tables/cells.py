"""A table's cells, each with its place in the file, and how a number may be spelled in one."""

import re
import unicodedata
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from admbpy.core.errors import AdmbpyWarning, DataError

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "nan", "null", ".", "-", "--", "–", "—", "−"})


def _spelling(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:(?:{grouped}|\d++)(?:[{point}]\d*+)?|[{point}]\d++)"
    return re.compile(rf"[+\-−–]?{digits}(?:[eE][+\-−]?\d++)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_MINUS = {"−": "-", "–": "-", " ": None, "'": None, "’": None}
_TO_PYTHON = {
    ".": str.maketrans({**_MINUS, ",": None}),
    ",": str.maketrans({**_MINUS, ".": None, ",": "."}),
}
_INVISIBLE = [0x1A, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF]
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = {**dict.fromkeys(_INVISIBLE), **_FULL_WIDTH}
RAISED = "^"
"""Stands before text that a workbook shows as a superscript."""
_FOOTNOTE = re.compile(r"(.*?) ?(?:[*†‡§]++|[⁰¹²³⁴-⁹⁽⁾ᵃ-ᵛᶜᶠʰ-ʸ]++|\^\S{1,5}|\[\w\w?\]|\([a-f]\))")
_YEAR = frozenset({"yr", "years", "año", "ano", "anno", "année", "annee", "jahr", "jaar", "år"})


class Cell(NamedTuple):
    """One cell, with its row and column counted from 1.

    `point` and `comma` are its value if the decimal mark is that one, or None if it is then no number.
    `percent` is true of a cell that shows 21% and has the value 0.21.
    """

    text: str
    row: int
    column: int
    point: float | None = None
    comma: float | None = None
    percent: bool = False

    @classmethod
    def from_text(cls, text: str, row: int, column: int) -> "Cell":
        if not (text.isascii() and text.isprintable()):
            text = unicodedata.normalize("NFC", text.translate(_PLAIN))
        text = " ".join(text.split())
        if text.isascii() and text.isdigit():
            return cls(text, row, column, float(text), float(text))
        return cls(text, row, column, _value(text, "."), _value(text, ","))

    @property
    def is_number(self) -> bool:
        return self.point is not None or self.comma is not None

    @property
    def is_missing(self) -> bool:
        return self.text.lower() in MISSING

    @property
    def is_year(self) -> bool:
        return self.point is not None and self.point.is_integer() and 1800 <= self.point <= 2200

    @property
    def shown(self) -> str:
        return repr(self.text if len(self.text) <= 40 else self.text[:37] + "...")


def _value(text: str, mark: str) -> float | None:
    return float(text.translate(_TO_PYTHON[mark])) if _SPELLINGS[mark].fullmatch(text) else None


Row = list[Cell]


def filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def is_words(row: Row) -> bool:
    return not any(cell.is_number or cell.is_missing for cell in row)


def without_footnote(cell: Cell) -> Cell:
    """The cell as 4100 if it is 4100*, 4100¹ or 4100[a], and otherwise as it is. 10³ may be a power."""
    match = None if cell.is_number or len(cell.text) > 40 else _FOOTNOTE.fullmatch(cell.text)
    if not match or not match[1] or (match[1] == "10" and cell.text[-1].isdigit()):
        return cell
    bare = Cell.from_text(match[1], cell.row, cell.column)
    return bare if bare.is_number or bare.is_missing else cell


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not empty. `delimiter` is None for a workbook."""

    source: str
    rows: list[Row]
    delimiter: str | None = None
    encoding: str | None = None
    encoding_guessed: bool = False

    def error(self, cell: Cell, name: object, message: str) -> DataError:
        return DataError(f"{place(self.source, cell.row, cell.column, name)}: {message}")

    def warn(self, cell: Cell, name: object, message: str) -> None:
        warnings.warn(str(self.error(cell, name, message)), AdmbpyWarning, stacklevel=2)


def place(source: str, row: int, column: int, name: object = None) -> str:
    """A cell's place in words, such as "catch.csv, row 7, column B (`catch`)"."""
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{source}, row {row}, column {letters}" + ("" if name is None else f" (`{name}`)")


def unprotect(text: str) -> str:
    """Text without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", text)


def normalise_header(text: object) -> str:
    """A header as the reader names its column: `" Survey  A"` becomes `"survey_a"`."""
    name = "_".join(unprotect(str(text)).lower().lstrip("# ").split())
    return "year" if name in _YEAR else name


def names_year(text: object) -> bool:
    """Whether a header is `year` in any language, with or without a unit or footnote mark."""
    name = without_unit(normalise_header(text))
    marked = _FOOTNOTE.fullmatch(name[:40])
    return normalise_header(marked[1] if marked else name) == "year"


def without_unit(name: str) -> str:
    """`catch` for `catch_(t)` and `catch[t]`."""
    return re.split(r"[(\[]", name)[0].rstrip("_") if name.endswith((")", "]")) else name
