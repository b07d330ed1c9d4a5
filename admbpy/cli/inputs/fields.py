"""The user's files as one flat list of columns, whether their tables are long or wide."""

import contextlib
import re
import warnings
from argparse import Namespace
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from admbpy.core.errors import AdmbpyWarning, DataError
from admbpy.model.declarations import Data
from admbpy.tables import read_table, to_wide
from admbpy.tables.cells import names_year, normalise_header, without_unit
from admbpy.tables.values import is_notes, says_percent
from admbpy.tables.years import could_name_years

ERROR_WORDS = frozenset({"cv", "cvs", "se", "sd", "stderr", "stdev", "error", "deviation"})
"""Words in the header of a column that says how uncertain another is."""
_WORKBOOK = re.compile(r"(.+\.xls[xm]):(.+)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """One file or sheet of `--data`."""

    path: str
    name: str
    """The sheet's name, if one was given, or else the file's."""
    frame: pd.DataFrame
    given_as: str | None
    """The INPUT of `INPUT=FILE`."""

    @property
    def source(self) -> str:
        return self.frame.attrs["source"]

    @property
    def key(self) -> str | None:
        """The name of the column that labels its rows, or None."""
        return self.frame.index.names[0]


@dataclass(frozen=True, eq=False)
class Field:
    """A column of a wide table, one series of a long one, or a row of a table of parameters."""

    table: Table
    frame: pd.DataFrame
    """A wide table that holds the column, and the place in the file of each value."""
    column: Hashable
    header: str
    series: Hashable = None
    """Its label in a long table."""

    @property
    def values(self) -> pd.Series:
        return self.frame[self.column]

    @property
    def name(self) -> str:
        """What the user calls it in `--use` and `--ignore`."""
        if self.series is None:
            return self.header
        return str(self.series) if self.header == "value" else f"{self.series}_{self.header}"

    @property
    def label(self) -> Hashable:
        """Its name as one column among the columns of an input."""
        if self.series is not None:
            return self.series
        return without_unit(self.header) if isinstance(self.column, str) else self.column

    @property
    def words(self) -> list[str]:
        """The words of its name, less a unit in brackets."""
        return words_of(without_unit(self.name))

    @property
    def is_error(self) -> bool:
        return says_error(self.name)

    @property
    def in_percent(self) -> bool:
        """Whether its values are to be divided by 100. Cells that show a % sign have been already."""
        unit = self.table.frame.attrs["units"].get(self.header, "")
        return unit != "fraction" and says_percent(f"{self.name} {unit}")

    @property
    def has_numbers(self) -> bool:
        return self.values.dtype.kind in "if" and self.values.notna().any() and not is_notes(self.header)

    @property
    def place(self) -> str:
        return f"{self.table.source}, column `{self.name}`"

    def is_called(self, name: str) -> bool:
        """Whether `name` means this column, in any case and with or without its unit.

        In a long table, a header or a label names all its series.
        """
        names = {self.name, self.header, *([] if self.series is None else [str(self.series)])}
        return normalise_header(name) in names | set(map(without_unit, names))


def words_of(name: str) -> list[str]:
    """`survey`, `2` and `cv` for `Survey2 (C.V.)`."""
    return re.findall(
        r"[^\W\d_]+|\d+", re.sub(r"\b([cs])\.([ved])\b", r"\1\2", name.lower().replace("_", " "))
    )


def says_error(name: str) -> bool:
    return not ERROR_WORDS.isdisjoint(words_of(name))


def same_dim(dim: object, key: object) -> bool:
    """Whether a table's key, such as `year`, labels a dim, such as `year`, `years` or `recruit_year`."""
    name = normalise_header(dim)
    return key is not None and (name in (key, f"{key}s") or name.endswith(f"_{key}"))


def read_tables(
    argument: str, given_as: str | None, declared: Mapping[str, Data], options: Namespace
) -> list[Table]:
    """The tables of one argument of `--data`, one for each sheet that is asked for."""
    path = argument
    sheets: list[str | None] = [None]
    if match := _WORKBOOK.fullmatch(argument):
        path, sheets = match[1], [match[2]]
    elif options.sheet and (argument.lower().endswith((".xlsx", ".xlsm")) or len(options.data) == 1):
        sheets = options.sheet
    path = str(Path(path).expanduser())
    names = ("encoding", "decimal", "missing", "literal", "header_row", "last_row")
    tables = []
    for sheet in sheets:
        reading: dict[str, Any] = {"sheet": sheet, **{name: getattr(options, name) for name in names}}
        if options.key:
            frame = read_table(path, key=[] if options.key == ["none"] else options.key, **reading)
        else:
            frame = _read_for(declared, path, reading)
        if frame.index.nlevels == 1 and frame.index.dtype.kind == "O":
            # The reader sorts by key, but the order of labels such as months may matter to a model.
            frame = frame.loc[frame.attrs["origin"].rows.iloc[:, 0].sort_values().index]
        tables.append(Table(path, normalise_header(sheet or Path(path).stem), frame, given_as))
    return tables


def _read_for(declared: Mapping[str, Data], path: str, reading: Mapping[str, Any]) -> pd.DataFrame:
    """The table, with the years and the key that suit the model."""
    # Only the reading that is kept may warn, and not the trials that choose it.
    with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
        reading = {**reading, "find_years": _needs_years(declared, path, reading)}
        key = _choose_key(declared, path, reading)
    return read_table(path, key=key, **reading)


def _needs_years(declared: Mapping[str, Data], path: str, reading: Mapping[str, Any]) -> bool:
    """Whether a column such as `Fishing year` or `Date` is to give the model's years."""
    dims = [dim for each in declared.values() for dim in each.dims]
    if not any(map(names_year, dims)):
        return False
    # A table of single fish, say, may have a column of dates that is not its key.
    not_by_year = [
        name for name, each in declared.items() if each.dims and not any(map(names_year, each.dims))
    ]
    own = {normalise_header(name) for name in (*not_by_year, *filter(could_name_years, [*declared, *dims]))}
    try:
        return own.isdisjoint(without_unit(str(name)) for name in read_table(path, key=[], **reading))
    except DataError:
        return True


def _choose_key(declared: Mapping[str, Data], path: str, reading: Mapping[str, Any]) -> list[str] | None:
    """The key for this model, or None for the reader's. To a growth curve, `age` is data and may repeat."""
    keys: list[list[str] | None] = [None, []]
    for key in keys:
        with contextlib.suppress(DataError):
            frame = read_table(path, key=key, **reading)
            names = [name for name in (*frame.index.names, *frame.columns) if isinstance(name, str)]
            return _key_for(declared, names, frame)
    return None


def _key_for(declared: Mapping[str, Data], columns: list[str], frame: pd.DataFrame) -> list[str] | None:
    """The columns that identify a row for this model, or None to leave the choice to the reader."""
    if not columns or _lists_inputs(frame, declared):
        return None
    data = {
        name.lower()
        for name, each in declared.items()
        if not any(same_dim(d, name.lower()) for d in each.dims)
    }
    free = [name for name in columns if name not in data]
    dims = [dim for each in declared.values() for dim in each.dims]
    key = [name for name in free if any(same_dim(dim, name) for dim in dims)]
    if "year" in free:
        # The reader knows a long table's usual labels. If it has failed, the model's dims may name others.
        labels = [name for name in key if name != "year"]
        return ["year", *labels] if labels and not any(frame.index.names) else None
    if "parameter" in free or (not key and not {"year", "age", "name"}.intersection(columns)):
        return None
    return key


def _lists_inputs(frame: pd.DataFrame, declared: Mapping[str, Data]) -> bool:
    """Whether it is a table of names and values."""
    known = {name.lower() for name in declared}
    return frame.index.names in (["parameter"], ["name"]) and any(
        without_unit(normalise_header(label)) in known for label in frame.index
    )


def fields_of(table: Table, declared: Mapping[str, Data], ignored: list[str]) -> list[Field]:
    """The table's columns; or its series, if it is long; or its rows, if it lists inputs by name."""
    frame = table.frame
    if _lists_inputs(frame, declared):
        return _rows_of(table, ignored)
    if frame.index.nlevels == 1:
        fields = [Field(table, frame, column, str(column)) for column in frame]
        if table.key in {name.lower() for name in declared}:
            keys = frame.assign(**{table.key: frame.index})
            fields.append(Field(table, keys, table.key, table.key))
        return fields
    fields = []
    for header in frame:
        if frame[header].dtype.kind in "if" and frame[header].notna().any():
            wide = to_wide(frame, values=header)
            used = [series for series in wide if wide[series].notna().any()]
            fields += [Field(table, wide, series, str(header), series) for series in used]
        else:
            fields.append(Field(table, frame, header, str(header)))
    return fields


def _rows_of(table: Table, ignored: list[str]) -> list[Field]:
    frame = table.frame
    columns = [Field(table, frame, column, str(column)) for column in frame]
    usable = [each for each in columns if each.has_numbers and not any(map(each.is_called, ignored))]
    if len(usable) != 1:
        raise DataError(
            f"{table.source} lists inputs by name, so it needs one column of numbers, not {len(usable)}. "
            "Leave out any others with --ignore, and give words with --set."
        )
    rows = [
        Field(table, frame.loc[[label]], usable[0].column, normalise_header(label)) for label in frame.index
    ]
    return rows + [each for each in columns if each is not usable[0]]
