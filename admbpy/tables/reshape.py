"""Long tables to wide ones, and the labels of columns that stand for ages or lengths."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from admbpy.core.errors import DataError
from admbpy.tables import limits
from admbpy.tables.cells import Cell, normalise_header
from admbpy.tables.origin import CellPlaces, describe, locate, source_of
from admbpy.tables.rules import find_column, no_such_column
from admbpy.tables.values import is_notes

_BESIDE_VALUE = re.compile(r"cv|se|sd|n|lower|upper")


def as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def number_labels(names: Sequence[str]) -> dict[str, Any]:
    """Headers as numbers, if all are: ages or lengths. A last one like `10+` counts as 10."""
    cells = [Cell.from_text(name, 0, 0) for name in [*names[:-1], *(n.removesuffix("+") for n in names[-1:])]]
    numbers = [cell.comma if cell.point is None else cell.point for cell in cells]
    if None in numbers or len(set(numbers)) < len(numbers):
        return {}
    whole = all(number is not None and number.is_integer() for number in numbers)
    return {name: int(number or 0) if whole else number for name, number in zip(names, numbers, strict=True)}


def _main_value(table: pd.DataFrame) -> list[Hashable]:
    """The column that a series' bare name stands for; none if that would hang on the order of columns."""
    numbers = [name for name in table.select_dtypes("number") if not _BESIDE_VALUE.fullmatch(str(name))]
    return ["value"] if "value" in table else numbers if len(numbers) == 1 else []


def to_wide(
    frame: pd.DataFrame, by: str | Sequence[str] | None = None, values: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """The long table `frame`, rearranged with one column for each series.

    `by` names the columns or keys that tell the series apart (by default every key after the first); several
    labels are joined with `_`. `values` names the columns to spread: the first takes the series' own name and
    the others a suffix (`spring`, `spring_cv`). By default all but notes are spread, and the bare name goes
    to `value`, or to the only column of numbers besides `cv`, `se`, `sd`, `n`, `lower` and `upper`. Ages stay
    numbers if one column is spread. A year that a series lacks is NaN, and one that it repeats is an error.

    >>> long = pd.DataFrame({"year": [1990, 1990], "fleet": ["line", "trawl"], "catch": [5, 7]})
    >>> to_wide(long.set_index(["year", "fleet"])).loc[1990].to_dict()
    {'line': 5, 'trawl': 7}
    """
    source, long = source_of(frame), frame.reset_index(drop=not any(frame.index.names))

    def find(name: str) -> Hashable:
        if (found := find_column(name, long.columns)) is None:
            raise no_such_column(source, name, long.columns)
        return found

    labels = list(frame.index.names[1:]) if by is None else [find(name) for name in as_names(by)]
    keys = [name for name in frame.index.names if name is not None and name not in labels]
    rest = [name for name in frame.columns if name not in labels and not is_notes(name)]
    spread = rest if values is None else [find(name) for name in as_names(values)]
    main = spread[:1] if values is not None or len(spread) == 1 else _main_value(long[spread])
    spread = main + [name for name in spread if name not in main]
    if not (keys and labels and spread):
        raise DataError(f"{source} needs a key, a label and a value (year, series, value) to be made wide.")

    for name in labels:
        if long[name].isna().any():
            key = frame.index[long[name].isna()][0]
            raise DataError(f"{locate(frame, key, name)}: the label is missing. Every row needs one.")
    if len(labels) == 1 == len(spread) and pd.api.types.is_numeric_dtype(long[labels[0]]):
        series = long[labels[0]]
    else:
        series = pd.Series(
            ["_".join(map(normalise_header, row)) for row in long[labels].itertuples(index=False)]
        )
    index = pd.MultiIndex.from_arrays([*(long[name] for name in keys), series], names=[*keys, "series"])
    if index.has_duplicates:
        again = int(index.duplicated().argmax())
        first = list(index).index(index[again])
        raise DataError(
            f"{locate(frame, frame.index[again], spread[0])}: {describe(index, index[again])} is "
            f"repeated; it is also at {locate(frame, frame.index[first], spread[0])}."
        )
    size = index.droplevel(-1).nunique() * series.nunique() * len(spread)
    limits.check_size(f"{source}, made wide,", size, limits.MAX_CELLS, "cells")

    order = series[long.sort_values(labels).index].unique()  # so that age 10 follows age 9

    def pivot(table: pd.DataFrame, **fill: int) -> pd.DataFrame:
        parts = {name: table[name].set_axis(index).unstack(**fill)[order] for name in spread}
        named = [part if name in main else part.add_suffix(f"_{name}") for name, part in parts.items()]
        return pd.concat(named, axis=1).sort_index().rename_axis(columns=None)

    wide = pivot(long)
    if (names := pd.Index([*keys, *wide.columns])).has_duplicates:
        raise DataError(f"{source}: two columns would be named `{names[names.duplicated()][0]}`.")
    if wide.columns.dtype.kind in "if":
        wide.columns.name = labels[0]
    wide.attrs = {name: value for name, value in frame.attrs.items() if name != "origin"}
    wide.attrs["unused_columns"] = [name for name in frame.columns if name not in labels + spread]
    origin = frame.attrs.get("origin")
    if origin is not None and origin.rows.index.names == frame.index.names:
        places = []
        for table in (origin.rows, origin.columns):
            table = table.reindex(frame.index, columns=long.columns, fill_value=0)
            of_keys = table[keys].set_axis(index).groupby(level=keys).first()
            places.append(pd.concat([pivot(table, fill_value=0), of_keys], axis=1))
        wide.attrs["origin"] = CellPlaces(origin.source, *places)
    return wide
