"""Text files (CSV, TSV) to cells: the encoding, the delimiter and the quotes."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from admbpy.core.errors import DataError
from admbpy.tables import limits
from admbpy.tables.cells import Cell, Row, Sheet, normalise_header

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In order of preference: a comma may also be a decimal mark, and a tab is hardly ever anything else.
_DELIMITERS = "\t;,|"
_SAMPLE_ROWS = 200


def read_delimited(source: str, content: bytes, encoding: str | None) -> Sheet:
    text, encoding, guessed = _decode(source, content, encoding)
    if text.count("\0") == 1 and "\n" in text:  # A binary file has many.
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(
            f"{source}, line {line}, holds a NUL character, so it may be damaged. Retype that line."
        )
    if "\0" in text or re.match(r"\s*<(?:\?xml|!doctype|html|table)", text, re.I):
        raise DataError(f"{source} is not a text table or an xlsx workbook. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    limits.check_size(source, text.count("\n"), limits.MAX_CELLS, "cells")
    if declared := re.match(r'"?sep=([^\w"\n])"?(?=\n)', text):  # Excel's own hint
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _find_delimiter(source, text)
    if delimiter == " ":
        text = re.sub(r" ++", " ", text).replace(" \n", "\n").rstrip(" ")
    limits.check_size(source, text.count("\n") + text.count(delimiter), limits.MAX_CELLS, "cells")
    sheet = Sheet(source, [], delimiter, encoding, guessed)
    for line, fields in _records(source, text, delimiter):
        row = _cells(line, fields)
        for cell, field in zip(row, fields, strict=True):
            if "\n" in field and _holds_rows(field, delimiter):
                message = 'a quotation mark (") opens here and takes in the rows below. Remove or close it.'
                raise sheet.error(cell, None, message)
        if any(cell.text for cell in row):
            sheet.rows.append(row)
    return sheet


def _decode(source: str, content: bytes, encoding: str | None) -> tuple[str, str, bool]:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding
    if encoding is None:
        for name, high_bytes in (("utf-16-le", content[1:400:2]), ("utf-16-be", content[0:400:2])):
            if high_bytes.count(0) > len(high_bytes) / 2:
                encoding = name
    try:
        return content.decode(encoding or "utf-8"), encoding or "utf-8", False
    except LookupError:
        raise DataError(
            f"{encoding!r} is not an encoding. Try 'utf-8' or a code page like 'cp1252'."
        ) from None
    except UnicodeError as error:
        if encoding is None:
            return content.decode("cp1252", errors="replace"), "cp1252", True
        row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"{source}, row {row}: this is not {encoding} text. Save the file as UTF-8."
        ) from None


def _records(source: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            yield line, fields
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f'{source}, row {line}: a cell is far too long. Is a quotation mark (") open?'
        ) from None


def _cells(line: int, fields: list[str]) -> Row:
    return [Cell.from_text(field, line, column) for column, field in enumerate(fields, 1)]


def _holds_rows(field: str, delimiter: str) -> bool:
    lines = [line.split(delimiter) for line in field.split("\n")[1:]]
    return any(cell.is_number for parts in lines if len(parts) > 1 for cell in _cells(0, parts))


def _find_delimiter(source: str, text: str) -> str:
    """The delimiter that leaves most cells readable as numbers; a wrong one joins neighbouring numbers."""
    sample = text.lstrip("\n")[:100_000]

    def score(delimiter: str) -> tuple[int, int]:
        records = itertools.islice(_records(source, sample, delimiter), _SAMPLE_ROWS)
        rows = [_cells(0, fields[:50]) for _, fields in records]
        split = [row for row in rows if len(row) > 1]
        # A row with words left glued to digits counts against: "a;1,5;2,5" is not split at its commas.
        glued = sum(any(re.search(r"[;\t|]\s*\d|\d\s*[;\t|]", cell.text) for cell in row) for row in split)
        known = sum(cell.is_number or normalise_header(cell.text) == "year" for row in split for cell in row)
        return known - glued, len(split)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS if delimiter in sample}
    best = max(scores, key=lambda delimiter: scores[delimiter], default=",")
    lines = [line for line in sample.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS] if line.strip()]
    if 2 * sum(best in line for line in lines) < len(lines) and scores.get(best, (0,))[0] < 2:
        # Columns lined up with spaces, unless the spaces are those of one column of "29 340".
        spaced = [line for line in lines if not Cell.from_text(line, 0, 0).is_number]
        if any(cell.is_number for line in spaced[-1:] for cell in _cells(0, line.split()[:50])[1:]):
            return " "
        if any(line.lower().split()[0] in ("year", "age") and len(line.split()) > 1 for line in lines[:1]):
            return " "
    return best
