"""`read_table`, through which every user's table is read."""

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.tables import limits
from admbpy.tables.cells import Cell, Sheet, normalise_header
from admbpy.tables.delimited import read_delimited
from admbpy.tables.headers import NUMERIC_KEYS, with_corner
from admbpy.tables.keys import choose_key, make_index
from admbpy.tables.layout import find_layout
from admbpy.tables.origin import CellPlaces
from admbpy.tables.reshape import as_names, number_labels, to_wide
from admbpy.tables.rules import Column, check_table, find_column, no_such_column
from admbpy.tables.values import (
    blank_codes,
    find_decimal,
    holds_text,
    read_percentages,
    says_percent,
    strip_footnotes,
    strip_plus_group,
    to_numbers,
    to_text,
)
from admbpy.tables.workbook import read_workbook
from admbpy.tables.years import read_years, with_year_header


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[Any, Column] | None = None,
    others: Column | None = None,
    key: str | Sequence[str] | None = None,
    wide: bool | str | Sequence[str] = False,
    values: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Collection[str | float] = (),
    literal: Collection[float] = (),
    header_row: int | None = None,
    last_row: int | None = None,
    find_years: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file into a DataFrame, indexed by its key and sorted.

    Headers are put in lower case with `_` for spaces, and missing values are NaN. Whatever is wrong or
    ambiguous is a DataError that gives the file, row, column and cause. `frame.attrs` records the titles and
    notes that were `skipped`, as (row, text), the `units` of columns, how `years` such as 2001/02 were read,
    and the `source`, `sha256`, `encoding` and `decimal` mark.

    Args:
        path: The file.
        columns, others: Rules (see `Column`) for the named columns, and for all the rest.
        key: The columns that identify a row, or `[]` for none. By default `year`, `age`, `parameter` or `name`,
            followed in a long table by its labels.
        wide: The label columns of a long table, to get a column for each series (see `to_wide`); or True to do
            so if the table turns out to be long. Rules may name the file's columns or the resulting ones.
        values: With `wide`, the columns to spread, if not all.
        sheet: A workbook's sheet, by name or by position from 0, if several hold numbers.
        encoding, decimal: For a file that does not show its own.
        missing: Further codes for a missing value, such as -999.
        literal: Values that look like such codes but are real.
        header_row, last_row: The table's extent, counted from 1, if the sheet holds other numbers too.
        find_years: Whether to take a column such as `Fishing year` or `Date` as `year`, if none has that name.

    >>> _ = Path("stock.csv").write_text("Year;Catch (t)\\n2001/02;3 100\\n2002/03;980\\n", encoding="utf-8")
    >>> table = ad.read_table("stock.csv", columns={"catch": ad.Column(sign="non-negative", complete=True)})
    >>> table["catch"].to_dict()
    {2001: 3100.0, 2002: 980.0}
    """
    if decimal not in (None, ".", ","):
        raise AdmbpyError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    content = _read_bytes(Path(path))
    grid = with_corner(_read_sheet(str(path), content, sheet, encoding))
    if find_years:
        grid = with_year_header(grid)
    key_names = None if key is None else [normalise_header(name) for name in as_names(key)]
    layout = find_layout(grid, key_names, header_row, last_row)
    codes = [missing] if isinstance(missing, str | int | float) else list(missing)
    cells = {name: blank_codes(column, codes) if codes else column for name, column in layout.columns.items()}

    def find(name: str) -> str:
        if (found := find_column(name, cells)) is None:
            raise no_such_column(grid.source, name, cells)
        return found

    rules = dict(columns or {})
    in_file = {name: rule for name, rule in rules.items() if find_column(name, cells) is not None}
    kinds = {find(name): rule.kind for name, rule in in_file.items()}
    by = [] if isinstance(wide, bool) else [find(name) for name in as_names(wide)]
    keys = None if key_names is None else [find(name) for name in key_names]
    if others is not None and others.kind == "text" and not wide:
        kinds = {name: "text" for name in cells if name not in (keys or NUMERIC_KEYS)} | kinds
    plus_group = None
    if "age" in cells and kinds.get("age") != "text":
        cells["age"], plus_group = strip_plus_group(cells["age"])
    text = [name for name in cells if _is_text(name, cells[name], kinds.get(name))]
    units, years = dict(layout.units), None
    for name in [name for name in cells if name not in text]:
        in_header = says_percent(f"{name} {units.get(name, '')}")
        cells[name] = read_percentages(grid, name, strip_footnotes(grid, name, cells[name]), in_header)
        if any(cell.percent for cell in cells[name]):
            units[name] = "fraction"
        if name == "year":
            cells[name], years = read_years(cells[name])
    mark = decimal or find_decimal(grid, {name: cells[name] for name in cells if name not in text})
    table = pd.DataFrame(
        {
            name: to_text(column) if name in text else _narrow(to_numbers(grid, name, column, mark, literal))
            for name, column in cells.items()
        }
    )
    _warn_of_code_page(grid, [*layout.headers.values(), *(cell for name in text for cell in cells[name])])

    keys = list(dict.fromkeys((choose_key(table) if keys is None else keys) + by))
    widen = bool(by) or (wide is True and len(keys) > 1)
    for name in set(by or keys[1:]).intersection(text) if widen else ():
        # These labels become headers, in which case does not count.
        cells[name] = [cell._replace(text=cell.text.lower()) for cell in cells[name]]
        table[name] = to_text(cells[name])
    frame = _index(grid, table, cells, keys)
    frame.attrs |= {
        "source": grid.source,
        "sha256": hashlib.sha256(content).hexdigest(),
        "encoding": grid.encoding,
        "decimal": mark,
        "skipped": layout.skipped,
        "units": units,
        "years": years,
    }
    if plus_group is not None:
        frame.attrs["plus_group"] = plus_group
    if not widen:
        return check_table(frame, rules, others)
    frame = to_wide(check_table(frame, in_file), by or None, values)
    by_position = {layout.headers[find(name)].column: rule for name, rule in in_file.items()}
    return _check_wide(frame, by_position, {n: rule for n, rule in rules.items() if n not in in_file}, others)


def _check_wide(
    frame: pd.DataFrame, by_position: Mapping[int, Column], rules: Mapping[Any, Column], others: Column | None
) -> pd.DataFrame:
    """Apply the rules to a table made wide. A column's rule passes to each series made from it."""
    made_from = frame.attrs["origin"].columns.max()
    passed = {
        name: replace(by_position[made_from[name]], required=False)
        for name in frame
        if made_from[name] in by_position
    }
    named = {find_column(name, frame.columns) for name in rules}
    rest = {name: rule for name, rule in passed.items() if name not in named}
    return check_table(check_table(frame, passed), {**rules, **rest}, others)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    limits.check_size(str(path), len(content), limits.MAX_FILE_BYTES, "bytes")
    return content


def _read_sheet(source: str, content: bytes, sheet: str | int | None, encoding: str | None) -> Sheet:
    """The file's cells. Its format is told from its content, since files are often renamed."""
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(source, content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{source} is an old (xls) or password-protected workbook. Save it as xlsx or CSV.")
    if sheet is not None:
        raise DataError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    return read_delimited(source, content, encoding)


def _is_text(name: str, cells: list[Cell], kind: str | None) -> bool:
    if kind is not None:
        return kind == "text"
    return name != "year" and holds_text(name, cells)


def _narrow(values: np.ndarray) -> np.ndarray:
    """The values as integers if all are whole, so that they can serve as labels and positions."""
    whole = (values % 1 == 0) & (np.abs(values) <= 2**53)
    return values.astype(np.int64) if whole.all() else values


def _warn_of_code_page(sheet: Sheet, labels: list[Cell]) -> None:
    if sheet.encoding_guessed and (cell := next((c for c in labels if not c.text.isascii()), None)):
        message = f"{cell.shown} was read as {sheet.encoding}. If misspelled, give the `encoding` option."
        sheet.warn(cell, None, message)


def _index(
    sheet: Sheet, table: pd.DataFrame, cells: Mapping[str, list[Cell]], keys: list[str]
) -> pd.DataFrame:
    index = make_index(sheet, table, cells, keys)
    names = [name for name in cells if name not in keys]
    labels = number_labels(names)
    frame = table[names].set_axis(index).rename(columns=labels).sort_index()
    rows = pd.DataFrame({labels.get(name, name): [c.row for c in cells[name]] for name in cells}, index)
    columns = pd.DataFrame({labels.get(name, name): [c.column for c in cells[name]] for name in cells}, index)
    frame.attrs["origin"] = CellPlaces(sheet.source, rows.sort_index(), columns.sort_index())
    if labels:
        frame = frame.sort_index(axis=1)
        if names[-1].endswith("+"):
            frame.attrs["plus_group"] = labels[names[-1]]
    return frame
