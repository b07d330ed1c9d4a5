"""Finding the table in a sheet: its header, its columns, and the titles and notes around it."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from admbpy.core.errors import DataError
from admbpy.tables import limits
from admbpy.tables.cells import Cell, Row, Sheet, filled, is_words, names_year, normalise_header, without_unit
from admbpy.tables.headers import (
    KEY_NAMES,
    NUMERIC_KEYS,
    has_repeats,
    holds_only_units,
    join_rows,
    name_columns,
    rise_evenly,
    spans_columns,
)
from admbpy.tables.years import year_of

_SAY_WHERE = "The `header_row` option says which row is the header."
_NOTE = re.compile(r"[#*†]|//|(?:notes?|sources?|nb|exported|generated|updated)\b", re.I)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average)\b.*", re.I)
# A total may be of numbers that were rounded for printing.
_TOTAL_TOLERANCE = 1e-3
# A row of data that was commented out, or typed with another delimiter.
_DATA_IN_ONE_CELL = re.compile(r"\W*+\d[\d.]*+\**+(?: ?[;,|]| -?\d|$)")


@dataclass(frozen=True)
class TableCells:
    """Each column's header and cells by normalised name, and all else that the sheet holds as (row, text)."""

    headers: dict[str, Cell]
    columns: dict[str, list[Cell]]
    skipped: list[tuple[int, str]]
    units: dict[str, str]
    """From a row of units under the header."""


def find_layout(
    sheet: Sheet, key: Sequence[str] | None, header_row: int | None, last_row: int | None
) -> TableCells:
    rows = [row for row in sheet.rows if last_row is None or row[0].row <= last_row]
    if not rows:
        raise DataError(f"{sheet.source} is empty.")
    start = _find_header(sheet, rows, key, header_row)
    header, body = rows[start], rows[start + 1 :]
    skipped = rows[:start] + sheet.rows[len(rows) :]
    if start and header_row is None and _continues(rows[start - 1], header):
        header = join_rows(skipped.pop(start - 1), header)
    names = [_key_of(cell) for cell in header]
    years_across = _has_years_across(header) and (key is None or "year" in key)
    numeric_key = None if years_across else next((names.index(k) for k in NUMERIC_KEYS if k in names), None)

    units: Row = []
    if body and numeric_key is not None:
        second = _is_units(body[0], numeric_key) or _is_second_header(body[0], header, numeric_key)
        if second and spans_columns(header, body[0], body[1:]):
            header = join_rows(header, body.pop(0))
        if body and _is_units(body[0], numeric_key):
            units = body.pop(0)
            skipped.append(units)
    elif body and set(names) & set(KEY_NAMES) and all(cell.is_missing for cell in body[0]):
        skipped.append(body.pop(0))  # Dashes in place of units.
    if last_row is None:
        end = _find_end(header, body, numeric_key)
        body, skipped = body[:end], skipped + body[end:]
    comments = [_is_comment(row) or _is_subtotal(row, numeric_key) for row in body]
    skipped += [row for row, comment in zip(body, comments, strict=True) if comment]
    body = [row for row, comment in zip(body, comments, strict=True) if not comment]
    if not body:
        raise DataError(f"{sheet.source} has no rows of data below its header (row {header[0].row}).")

    if len(filled(header)) == 1 and numeric_key is None:
        for above, row in itertools.pairwise(body):
            if row[0].row > above[0].row + 1:
                sheet.warn(
                    row[0], None, "the empty row above is left out. Write NA there if a value is missing."
                )
                break

    grid = _square(sheet, header, body)
    if years_across:
        grid = _turn(grid)
        if _TOTAL.fullmatch(grid[-1][0].text):
            total = grid.pop()[0]
            skipped.append([total._replace(text=f"({total.text}, in column {total.column})")])
    headers, columns = name_columns(sheet, grid, skipped)
    notes = [(row[0].row, " | ".join(cell.text for cell in filled(row))) for row in skipped]
    unit_at = {cell.column: cell.text for cell in filled(units)}
    named_units = {name: unit_at[cell.column] for name, cell in headers.items() if cell.column in unit_at}
    return TableCells(headers, columns, sorted(notes), named_units)


def _find_header(sheet: Sheet, rows: list[Row], key: Sequence[str] | None, header_row: int | None) -> int:
    if header_row is not None:
        for i, row in enumerate(rows):
            if row[0].row == header_row:
                return i
        raise DataError(f"{sheet.source}, row {header_row}: this row is empty, so it cannot be the header.")
    top = [filled(row) for row in rows[:200]]
    widths = Counter(len(row) for row in top if len(row) > 1 and any(cell.is_number for cell in row))
    width = widths.most_common(1)[0][0] if widths else 1
    if not widths and not any(row[0].is_number for row in top):
        width = max(map(len, top))
    wanted = [*(key or ()), *KEY_NAMES]
    # A key's name marks the header. "Year, 2008" above it, or a parameter called "age" below, ranks lower.
    named = [
        (len(row) < width, any(cell.is_number for cell in row) and len(row) < 3, wanted.index(name), i)
        for i, row in enumerate(top)
        if len(row) >= min(width, 2)
        for name in set(map(_key_of, row)).intersection(wanted)
    ]
    named = [rank for rank in named if not any(map(_has_data, top[: rank[-1]]))] or named
    start = min(named)[-1] if named else _find_unnamed_header(sheet, rows[:200], width, bool(widths))
    for row in top[:start]:
        if _has_data(row):
            raise sheet.error(
                row[0],
                None,
                f"this row has numbers, but lies above the header (row {top[start][0].row}). Keep one table "
                "to a sheet, or give the `header_row` option to pass over it.",
            )
    return start


def _find_unnamed_header(sheet: Sheet, rows: list[Row], width: int, has_numbers: bool) -> int:
    """The header of a table without a key: the first row as wide as the data, but for an empty corner."""
    top = [filled(row) for row in rows]
    wide_enough = (i for i, row in enumerate(top) if len(row) >= max(width - 1, min(width, 2)))
    start = next((i for i in wide_enough if not _is_comment(top[i])), 0)
    while has_numbers and start + 1 < len(top) and is_words(top[start]) and is_words(top[start + 1]):
        this, below = top[start : start + 2]
        if len(below) < len(this) or (len(below) == len(this) and below[0].row == this[0].row + 1):
            break
        if len(this) >= width:
            message = f"this row is taken as a title and row {below[0].row} as the header. {_SAY_WHERE}"
            sheet.warn(this[0], None, message)
        start += 1
    if not _could_be_header(rows[start]):
        message = f"the table seems to start here without a header. Add a row of column names. {_SAY_WHERE}"
        raise sheet.error(top[start][0], None, message)
    return start


def _has_data(row: Row) -> bool:
    """Whether a row above the header is more than a title, which may well name a year."""
    numbers = [cell for cell in row if cell.is_number]
    if len(row) == 1:
        return False
    return row[0].is_number or len(numbers) > 1 or any(not cell.is_year for cell in numbers)


def _could_be_header(row: Row) -> bool:
    """Whether a row is words, or a corner followed by rising ages, lengths or years."""
    return not any(cell.is_number for cell in row) or (
        not row[0].is_number and (_has_years_across(row) or (rise_evenly(row) and not row[0].text))
    )


def _has_years_across(header: Row) -> bool:
    """Whether it is years, with at most a label before them and a total after."""
    cells = filled(header)
    cells = cells[:-1] if _TOTAL.fullmatch(cells[-1].text) else cells
    return sum(bool(year_of(cell)) for cell in cells) > 1 and all(map(year_of, cells[1:]))


def _key_of(cell: Cell) -> str:
    return "year" if names_year(cell.text) else without_unit(normalise_header(cell.text))


def _continues(above: Row, header: Row) -> bool:
    """Whether the header is only the lower half of one that begins in the row above."""
    is_title = len(filled(above)) == 1 and above[0].text
    needs_more = has_repeats(header) or (holds_only_units(header) and not is_title)
    return needs_more and above[0].row == header[0].row - 1 and not has_repeats(join_rows(above, header))


def _is_subtotal(row: Row, key: int | None) -> bool:
    return key is not None and key < len(row) and bool(_TOTAL.fullmatch(row[key].text))


def _is_second_header(row: Row, header: Row, key: int) -> bool:
    """Whether the row holds ages or lengths under a header that spans them."""
    return (
        key < len(row) and not row[key].text and rise_evenly(row) and len(filled(header)) <= len(filled(row))
    )


def _is_units(row: Row, key: int) -> bool:
    """Whether a row is a second line of the header, such as "(yr), t, kg/h"."""
    no_key = key >= len(row) or not re.search(r"\d", row[key].text)
    return no_key and not any(cell.is_number for cell in row)


def _is_comment(row: Row) -> bool:
    cells = filled(row)
    return bool(re.match(r"#(?: |$)", cells[0].text)) and _is_marked_note(cells)


def _is_marked_note(cells: Row) -> bool:
    first, numbers = cells[0].text, [cell for cell in cells if cell.is_number]
    if not _NOTE.match(first) or _DATA_IN_ONE_CELL.match(first) or re.fullmatch(r"[#*†]?\w+", first):
        return False
    # An unquoted comma may have split off a year, as in "Source: Smith, 2008".
    return not numbers or (len(numbers) == 1 and numbers[0].is_year and ":" in first)


def _find_end(header: Row, body: list[Row], numeric_key: int | None) -> int:
    """Where the notes below the table begin. A row that could be data is left in, to be read or refused."""
    end = len(body)
    while end:
        row, above = body[end - 1], body[end - 2] if end > 1 else header
        if not (_is_note(row, header, above, numeric_key) or _is_total(row, body[: end - 1], numeric_key)):
            break
        end -= 1
    return end


def _is_total(row: Row, above: list[Row], key: int | None) -> bool:
    """Whether a row has no year or age, and holds the sum of a column above it."""
    if key is None or key >= len(row) or re.match(r"\W*\d", row[key].text):
        return False
    data = [each for each in above if key < len(each) and (each[key].is_number or year_of(each[key]))]
    for i, mark in itertools.product(range(len(row)), ("point", "comma")):
        total = getattr(row[i], mark)
        terms = [value for each in data if i < len(each) and (value := getattr(each[i], mark))]
        if total and len(terms) > 1 and math.isclose(sum(terms), total, rel_tol=_TOTAL_TOLERANCE):
            return True
    return False


def _is_note(row: Row, header: Row, above: Row, numeric_key: int | None) -> bool:
    cells, width = filled(row), len(filled(header))
    first = cells[0].text
    if numeric_key is not None:
        if numeric_key < len(row) and (row[numeric_key].is_number or year_of(row[numeric_key])):
            return False
        if _TOTAL.fullmatch(first):
            return True
    if _is_marked_note(cells):
        return True
    if any(cell.is_number for cell in cells) or _DATA_IN_ONE_CELL.match(first) or cells[0].is_missing:
        return False
    prose = ":" in first or len(first.split()) > 3 or not re.search(r"\w", first)
    if numeric_key is not None:
        return prose or (len(cells) == 1 and not (first[0].isdecimal() and " " not in first))
    after_gap = row[0].row > above[0].row + 1
    return len(cells) == 1 and width > 1 and (prose or (after_gap and " " in first))


def _square(sheet: Sheet, header: Row, body: list[Row]) -> list[Row]:
    """The header and body, padded to one width."""
    named = filled(header)[-1].column
    if sheet.delimiter is not None:
        usual = Counter(map(len, body)).most_common(1)[0][0]
        for row in body:
            if len(row) > max(len(header), min(usual, len(header) + 1)) and any(
                c.text for c in row[named - 1 :]
            ):
                raise sheet.error(
                    row[len(header)],
                    None,
                    f"this row has {len(row)} cells, but the header has {len(header)}. If a number or label "
                    f"contains {sheet.delimiter!r}, put it in quotes.",
                )
        if usual > len(header) and not any(row[-1].text for row in body) and sheet.delimiter == ",":
            message = "the rows have one cell more than the header. Has a comma in a number split it in two?"
            sheet.warn(body[0][-1], None, message)
        if short := [row for row in body if len(row) < named]:
            cell, name = Cell("", short[0][0].row, len(short[0]) + 1), header[len(short[0])].text
            message = f"this row has only {len(short[0])} of the header's {named} cells."
            if sheet.delimiter == " ":
                raise sheet.error(cell, name, f"{message} Write NA for a missing value.")
            sheet.warn(
                cell, name, f"{message} The last cells of {len(short)} such row(s) are taken as missing."
            )
    width = max(filled(row)[-1].column for row in [header, *body])
    limits.check_size(sheet.source, width * len(body), limits.MAX_CELLS, "cells")
    return [
        row[:width] + [Cell("", row[0].row, c + 1) for c in range(len(row), width)] for row in [header, *body]
    ]


def _turn(grid: list[Row]) -> list[Row]:
    """Make the years across the top a column."""
    turned = [list(column) for column in zip(*grid, strict=True) if any(cell.text for cell in column)]
    if year_of(turned[0][0]):
        turned.insert(0, [cell._replace(text="", point=None, comma=None) for cell in turned[0]])
    turned[0][0] = Cell("year", *turned[0][0][1:3])
    return turned
