"""Excel workbooks (xlsx) to cells."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from admbpy.core.errors import DataError
from admbpy.tables import limits
from admbpy.tables.cells import RAISED, Cell, Sheet, names_year

_CELL_TAG = re.compile(rb"<(?:\w{1,9}:)?c[ />]")
_CALCULATE_ON_OPENING = re.compile(rb"""(?:fullCalcOnLoad|forceFullCalc)=["'](?:1|true)""")
_NOT_UP_TO_DATE = re.compile(rb"""(?:calcOnSave|calcCompleted)=["'](?:0|false)""")
_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it again."


class _ArchiveFacts(NamedTuple):
    """What a look through the archive shows, which openpyxl's quick reader does not."""

    has_superscripts: bool
    calculate_on_opening: bool
    out_of_date: bool


def read_workbook(source: str, content: bytes, sheet: str | int | None) -> Sheet:
    import openpyxl

    try:
        facts = _look_through(source, content)
        # openpyxl warns of the styles and extensions that it would lose in saving, which we never do.
        with warnings.catch_warnings(action="ignore"):
            # It shows either a cell's formula or its stored result, and we need to know of both.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag, keep_links=False)
                for flag in (True, False)
            )
            name = _choose(source, formulas.worksheets, sheet)
            styled = None
            if facts.has_superscripts:
                book = openpyxl.load_workbook(io.BytesIO(content), rich_text=True, keep_links=False)
                styled = book[name]
            table, results = _read(f"{source}, sheet {name!r}", values[name], formulas[name], styled)
    except DataError:
        raise
    except Exception as error:  # A damaged archive can fail in zipfile, zlib, the XML parser or openpyxl.
        raise DataError(
            f"{source} cannot be read as an xlsx workbook ({error}). Open it and save it as xlsx or CSV."
        ) from None
    _check_results(table, results, facts)
    return table


def _look_through(source: str, content: bytes) -> _ArchiveFacts:
    """Also refuses an archive that is over the limits of size."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile yields no more than the size that a member declares.
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(source, size, limits.MAX_UNZIPPED_BYTES, "bytes, once unzipped,")
        cells, superscripts, settings = 0, False, b""
        for name in archive.namelist():
            if name.endswith("workbook.xml"):
                settings = archive.read(name)
            elif "worksheets/" in name or "sharedstrings" in name.lower():
                xml = archive.read(name)
                superscripts |= b"superscript" in xml
                cells += sum(1 for _ in itertools.islice(_CELL_TAG.finditer(xml), limits.MAX_CELLS + 1))
                limits.check_size(source, cells, limits.MAX_CELLS, "cells")
    return _ArchiveFacts(
        superscripts, bool(_CALCULATE_ON_OPENING.search(settings)), bool(_NOT_UP_TO_DATE.search(settings))
    )


def _choose(source: str, sheets: list[Any], wanted: str | int | None) -> str:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs store a wrong extent, which would cut the table short.
    names = [sheet.title for sheet in sheets]
    if wanted is None:
        tables = [sheet.title for sheet in sheets if len(sheets) == 1 or _may_hold_table(sheet)]
        tables = tables or [sheet.title for sheet in sheets if next(sheet.iter_rows(), None) is not None]
        if len(tables) != 1:
            raise DataError(f"{source} has the sheets {names}. Say which to read with the `sheet` option.")
        return tables[0]
    for name in names:
        if name.strip().lower() == str(wanted).strip().lower():
            return name
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    raise DataError(f"{source} has no sheet {wanted!r}. Its sheets are {names}.")


def _may_hold_table(sheet: Any) -> bool:
    """Whether two rows have numbers. Cover sheets and empty ones do not."""
    found = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        texts = [str(value) for value in row if value is not None]
        found += any(text.startswith("=") or Cell.from_text(text, 0, 0).is_number for text in texts)
        if found == 2 or number > 1000:
            return True
    return False


def _read(source: str, values: Any, formulas: Any, styled: Any) -> tuple[Sheet, list[Cell]]:
    """The sheet, and those of its cells that are the stored results of formulas."""
    values.reset_dimensions()
    sheet, results, size = Sheet(source, []), [], 0
    for number, (stored, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        size += max(len(stored), 1)
        limits.check_size(source, size, limits.MAX_CELLS, "cells")
        row = []
        for column, (cell, formula) in enumerate(zip(stored, written, strict=True), 1):
            value = cell.value
            if styled is not None and isinstance(value, str):
                value = _with_superscripts(styled.cell(number, column).value) or value
            row.append(_cell(value, cell.number_format, number, column))
            if formula.data_type == "f":
                results.append(row[-1])
                # A formula whose result is empty text has the type "str".
                if value is None and cell.data_type != "str":
                    raise sheet.error(row[-1], None, f"this formula has no stored result. {_RECALCULATE}")
        if any(cell.text for cell in row):
            sheet.rows.append(row)
    return sheet, results


def _check_results(sheet: Sheet, results: list[Cell], facts: _ArchiveFacts) -> None:
    """Programs that cannot calculate store 0 or nothing as each result, and ask for it to be done later."""
    blank = [cell for cell in results if cell.point == 0 or not cell.text]
    all_blank = len(blank) == len(results)
    if blank and all_blank and facts.calculate_on_opening:
        message = f"this formula was never calculated, and its stored result is a placeholder. {_RECALCULATE}"
        raise sheet.error(blank[0], None, message)
    if blank and (facts.calculate_on_opening or (all_blank and sum(bool(c.text) for c in blank) > 1)):
        message = f"this formula's result is stored as {blank[0].shown}, and may never have been calculated."
        sheet.warn(blank[0], None, f"{message} {_RECALCULATE}")
    elif results and facts.out_of_date:
        message = "the workbook was saved without calculating, so this formula's result may be out of date."
        sheet.warn(results[0], None, f"{message} {_RECALCULATE}")


def _with_superscripts(rich_text: object) -> str | None:
    """`4100^1` for a number or `Year` with a raised 1, which would otherwise be read as 41001; else None."""
    if not isinstance(rich_text, list):
        return None
    runs = [
        (str(run), getattr(getattr(run, "font", None), "vertAlign", None) == "superscript")
        for run in rich_text
    ]
    level = "".join(text for text, raised in runs if not raised)
    if re.search(r"[^\W\d]{2}", level) and not names_year(level):
        return None  # Words, such as a header in km², are left as they are.
    return "".join(RAISED * raised + text for text, raised in runs)


def _cell(value: object, number_format: str | None, row: int, column: int) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A % that is quoted or escaped in the format is only shown, and does not scale the number.
        percent = "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format or "")
        return Cell(str(value), row, column, float(value), float(value), percent)
    if isinstance(value, datetime.datetime):
        value = str(value).removesuffix(" 00:00:00")
    return Cell.from_text("" if value is None else str(value), row, column)
