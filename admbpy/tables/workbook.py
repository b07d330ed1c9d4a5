"""Excel workbooks (xlsx) to cells."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from admbpy.core.errors import DataError
from admbpy.tables import limits
from admbpy.tables.cells import Cell, Sheet, place

_CELL_TAG = re.compile(rb"<(?:\w{1,9}:)?c[ />]")


def read_workbook(source: str, content: bytes, sheet: str | int | None) -> Sheet:
    import openpyxl

    try:
        _check_archive(source, content)
        # openpyxl warns of the styles and extensions that it would lose in saving, which we never do.
        with warnings.catch_warnings(action="ignore"):
            # It shows either a cell's formula or its stored result, and we need to know of both.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag, keep_links=False)
                for flag in (True, False)
            )
            name = _choose(source, formulas.worksheets, sheet)
            return _read(f"{source}, sheet {name!r}", values[name], formulas[name])
    except DataError:
        raise
    except Exception as error:  # A damaged archive can fail in zipfile, zlib, the XML parser or openpyxl.
        raise DataError(
            f"{source} cannot be read as an xlsx workbook ({error}). Open it and save it as xlsx or CSV."
        ) from None


def _check_archive(source: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile yields no more than the size that a member declares.
        size = sum(member.file_size for member in archive.infolist())
        limits.check_size(source, size, limits.MAX_UNZIPPED_BYTES, "bytes, once unzipped,")
        cells = 0
        for member in archive.infolist():
            if "worksheets/" in member.filename:
                with archive.open(member) as file:
                    while chunk := file.read(1 << 20):
                        cells += len(_CELL_TAG.findall(chunk))
                        limits.check_size(source, cells, limits.MAX_CELLS, "cells")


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


def _read(source: str, values: Any, formulas: Any) -> Sheet:
    values.reset_dimensions()
    sheet, size = Sheet(source, []), 0
    for number, (stored, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        size += max(len(stored), 1)
        limits.check_size(source, size, limits.MAX_CELLS, "cells")
        row = []
        for column, (cell, formula) in enumerate(zip(stored, written, strict=True), 1):
            # A formula whose result is empty text has the type "str".
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise DataError(
                    f"{place(source, number, column)}: this formula has no stored result. Open the workbook "
                    "in a spreadsheet program and save it again."
                )
            row.append(_cell(cell.value, number, column))
        if any(cell.text for cell in row):
            sheet.rows.append(row)
    return sheet


def _cell(value: object, row: int, column: int) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(str(value), row, column, float(value), float(value))
    if isinstance(value, datetime.datetime):
        value = str(value).removesuffix(" 00:00:00")
    return Cell.from_text("" if value is None else str(value), row, column)
