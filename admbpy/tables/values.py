"""Cells to typed columns: the decimal mark, missing values, and codes that stand for them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from admbpy.core.errors import DataError
from admbpy.tables.cells import Cell, Sheet, unprotect, without_footnote
from admbpy.tables.years import why_not_a_year

_NOTES = re.compile(r"(?:notes?|comments?|remarks?|sources?|references?|units?|description)")
_WITH_UNIT = re.compile(r"[<>~$€£]? ?-?\d[\d.,' ]*+(?:%|\*+|(?<= )[^\W\d]{1,6})|[<>~$€£] ?\d[\d.,' ]*+")
_WITH_MORE = re.compile(r"-?\d[\d.,' ]*+(?:[a-z]|\d?\)|[(\[].*[)\]]|(?:±|\+/?-).*)")
_POWER = re.compile(r"(?:[\d.,]++ ?[x×*·] ?)?10(?:\^-?\d++|⁻?[⁰¹²³⁴-⁹]++)")
_FORMULA_ERROR = re.compile(r"#(?:DIV/0!|REF!|VALUE!|NUM!|NAME\?|NULL!|#+)")
_CODE = re.compile(r"-9+(?:\.9+)?|999+(?:\.9+)?")
_MARK_NAMES = {".": "point", ",": "comma"}
_SAY_WHICH = "Give the `decimal` option ('.' or ',') to say which."


def is_notes(name: object) -> bool:
    return bool(_NOTES.fullmatch(str(name)))


def blank_codes(cells: list[Cell], missing: Iterable[str | float]) -> list[Cell]:
    """The cells, with those that the user declared to mean missing emptied."""
    codes = [Cell.from_text(str(code), 0, 0) for code in missing]
    texts = {code.text.lower() for code in codes}
    numbers = {code.comma if code.point is None else code.point for code in codes} - {None}
    return [
        Cell("", cell.row, cell.column)
        if cell.text.lower() in texts or (cell.comma if cell.point is None else cell.point) in numbers
        else cell
        for cell in cells
    ]


def strip_plus_group(ages: list[Cell]) -> tuple[list[Cell], int | None]:
    """The ages with the oldest written `10` instead of `10+`, and that age if it was."""
    plus = {int(cell.text[:-1]) for cell in ages if re.fullmatch(r"[0-9]{1,3}\+", cell.text)}
    if len(plus) != 1 or any((cell.point or 0) >= min(plus) for cell in ages):
        return ages, None
    (age,) = plus
    return [Cell.from_text(str(age), c.row, c.column) if c.text == f"{age}+" else c for c in ages], age


def says_percent(header: str) -> bool:
    """Whether a header or unit says that the numbers under it are percentages."""
    return bool(re.search(r"%|(?<![a-z])(?:per[ _]?cent(?:age)?|pct)(?![a-z])", header.lower()))


def strip_footnotes(sheet: Sheet, name: str, cells: list[Cell]) -> list[Cell]:
    """The cells without their footnote marks, and a warning if they had any."""
    bare = [without_footnote(cell) for cell in cells]
    if marked := [(cell, new) for cell, new in zip(cells, bare, strict=True) if cell is not new]:
        cell, new = marked[0]
        more = f" The same goes for {len(marked) - 1} more." if len(marked) > 1 else ""
        sheet.warn(cell, name, f"{cell.shown} is read as {new.text} with a footnote mark.{more}")
    return bare


def read_percentages(sheet: Sheet, name: str, cells: list[Cell], in_header: bool) -> list[Cell]:
    """The cells with 21% as 0.21, which is how a workbook holds it.

    Beside plain numbers it is refused if they could be on either scale: where it was typed as text, or where
    the header also says percent (`in_header`).
    """
    read = [_percentage(cell) for cell in cells]
    shown = [cell for cell in read if cell.percent]
    plain = [cell for cell in read if not cell.percent and (cell.point or cell.comma)]
    if shown and plain and (in_header or read != cells):
        raise sheet.error(
            shown[0],
            name,
            f"this is a percentage, but {plain[0].shown} in row {plain[0].row} is not. Write the whole "
            "column as percentages, or each number alone (20% as 0.2).",
        )
    return read


def _percentage(cell: Cell) -> Cell:
    if not cell.text.endswith("%"):
        return cell
    bare = Cell.from_text(cell.text[:-1].rstrip() + "e-2", cell.row, cell.column)
    return bare._replace(text=cell.text, percent=True) if bare.is_number else cell


def holds_text(name: str, cells: list[Cell]) -> bool:
    """Whether a column without a rule is text. After one number, a word in it is an error."""
    present = [cell for cell in cells if not cell.is_missing]
    meant_as_number = (
        without_footnote(cell).is_number
        or _WITH_UNIT.fullmatch(cell.text)
        or _FORMULA_ERROR.fullmatch(cell.text)
        for cell in present
    )
    return is_notes(name) or (bool(present) and not any(meant_as_number))


def to_text(cells: list[Cell]) -> np.ndarray:
    """The cells as strings. Only an empty one is missing, since NA may be the North Atlantic."""
    return np.array([unprotect(cell.text) or None for cell in cells], dtype=object)


def find_decimal(sheet: Sheet, columns: Mapping[str, list[Cell]]) -> str:
    """The decimal mark that the table's numbers show. 1,786 and 1.786 alone show nothing."""
    cells = [(name, cell) for name, column in columns.items() for cell in column if cell.point != cell.comma]
    points = [(name, cell) for name, cell in cells if cell.comma is None]
    commas = [(name, cell) for name, cell in cells if cell.point is None]
    if points and commas:
        (name, odd), (_, usual) = (side[0] for side in sorted((commas, points), key=len))
        raise sheet.error(
            odd,
            name,
            f"{odd.shown} has a different decimal mark from {usual.shown} in row {usual.row}. "
            "Use one throughout.",
        )
    shown = bool(points or commas)
    mark = "," if commas or (not shown and sheet.delimiter == ";") else "."
    # A table that writes 4339 or 29 340 does not group thousands with commas.
    ungrouped = any(
        cell.point == cell.comma and abs(cell.point or 0) >= 1000 and not cell.is_year
        for column in columns.values()
        for cell in column
    )
    for name, column in columns.items():
        _check_ambiguous(sheet, name, column, mark, shown, ungrouped)
    return mark


def _check_ambiguous(
    sheet: Sheet, name: str, column: list[Cell], mark: str, shown: bool, ungrouped: bool
) -> None:
    """Refuse or flag cells that the other mark would make a thousand times larger or smaller."""
    open_cells, settled = [], []
    for cell in column:
        if cell.point is not None and cell.comma is not None and cell.point != cell.comma:
            open_cells.append(
                (cell, cell.point, cell.comma) if mark == "." else (cell, cell.comma, cell.point)
            )
        elif cell.is_number:
            settled.append(abs(cell.point or cell.comma or 0))
    largest, fractions = max(settled, default=0), any(value % 1 for value in settled)
    noted = False
    for cell, value, other in open_cells:
        if mark in cell.text:
            # Read as a fraction. That is suspect where nothing confirms it, above all among hundreds.
            # Whoever writes 980 for one value does not write 3.100 for another, unless that is 3100.
            among_larger = largest > 20 * abs(value) or (largest >= 100 and cell.text.endswith("0"))
            beside_whole = among_larger and not fractions
            # A workbook holds 1.530 as text if the spreadsheet did not take its point for a decimal mark.
            note = beside_whole or (not shown and (mark == "," or sheet.delimiter is None))
            among_hundreds = not shown and sheet.delimiter != "," and largest > 20 * abs(value)
            refuse = among_hundreds or (not shown and mark == "," and not ungrouped)
        else:
            # Read as thousands. That is suspect among small fractions, or where the delimiter gives no hint.
            note = not shown or not settled
            refuse = (fractions and 100 * largest < abs(value)) or (not shown and sheet.delimiter != ",")
        if refuse:
            raise sheet.error(cell, name, f"{cell.shown} could be {value:g} or {other:g}. {_SAY_WHICH}")
        if note and not noted:
            noted = True
            advice = f"If {other:g} is meant, write it so. Otherwise give the `decimal` option ({mark!r})."
            advice = advice if shown else _SAY_WHICH
            sheet.warn(cell, name, f"{cell.shown} is read as {value:g}, not {other:g}. {advice}")


def to_numbers(
    sheet: Sheet, name: str, cells: list[Cell], mark: str, literal: Collection[float]
) -> np.ndarray:
    """Floats, with NaN where a value is missing."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        value = cell.point if mark == "." else cell.comma
        if value is None:
            if cell.is_missing:
                continue
            raise _not_a_number(sheet, name, cell, mark)
        if math.isinf(value) or (abs(value) > 2**53 and cell.text.isdigit() and f"{value:.0f}" != cell.text):
            raise sheet.error(cell, name, f"{cell.shown} is too large to be held as a number.")
        values[i] = value
    for value in np.unique(values[(values <= -9) | (values >= 999)]).tolist():
        if _CODE.fullmatch(f"{value:.15g}") and value not in literal and _stands_out(value, values):
            raise sheet.error(
                cells[int(np.argmax(values == value))],
                name,
                f"{value:.15g} looks like a code for a missing value. If it is, leave the cell empty or "
                "give it in the `missing` option; if it is a real value, give it in the `literal` option.",
            )
    return values


def _stands_out(code: float, values: np.ndarray) -> bool:
    # -9 and 999 are also ordinary values, so they count as codes only when unlike the rest of their column.
    rest = values[(values != code) & ~np.isnan(values)]
    if code < 0:
        return code <= -99 or not (rest < 0).any()
    return rest.size > 0 and code > 10 * np.abs(rest).max()


def _not_a_number(sheet: Sheet, name: str, cell: Cell, mark: str) -> DataError:
    if cell.is_number:
        advice = f" when the decimal mark is a {_MARK_NAMES[mark]}."
    elif _FORMULA_ERROR.fullmatch(cell.text):
        advice = " but a spreadsheet's error. Correct the formula."
    elif name == "year":
        advice = f". {why_not_a_year(cell)}"
    elif re.fullmatch(r"\([\d.,' ]++\)|\d[\d.,' ]*+-", cell.text):
        advice = ". Write the number alone, with a minus sign before it if it is negative."
    elif _POWER.fullmatch(cell.text):
        advice = ". Write a power of ten as in 1.2e3, and a number without its footnote mark."
    elif _WITH_UNIT.fullmatch(cell.text):
        advice = ". Write the number alone, with any unit in the header."
    elif _WITH_MORE.fullmatch(cell.text):
        advice = ". Write the number alone, with any footnote, unit or error in another column."
    elif re.fullmatch(r"\d{4}-\d\d-\d\d.*", cell.text):
        advice = " but a date. A spreadsheet may have made it from a number such as 1.5; type that again."
    else:
        advice = ". Correct it or, if it stands for a missing value, give it in the `missing` option."
    return sheet.error(cell, name, f"{cell.shown} is not a number{advice}")
