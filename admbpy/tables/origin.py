"""Where each value of a table came from."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from admbpy.tables.cells import place


@dataclass(frozen=True, eq=False, repr=False)
class CellPlaces:
    """Where in its file each value of a table is. It is kept in `frame.attrs["origin"]`.

    `rows` and `columns` hold each value's place, or 0 if it has no cell. They have the frame's own labels,
    so places are still found after rows or columns have been selected.
    """

    source: str
    rows: pd.DataFrame
    columns: pd.DataFrame

    def __deepcopy__(self, memo: object) -> "CellPlaces":
        return self  # pandas copies attrs at every operation

    def __repr__(self) -> str:
        return f"CellPlaces({self.source!r})"


def describe(index: pd.Index, key: Hashable) -> str:
    """A row's key in words, such as "year 1990, fleet trawl"."""
    parts = key if isinstance(key, tuple) else (key,)
    return ", ".join(f"{name or 'entry'} {part}" for name, part in zip(index.names, parts, strict=False))


def locate(frame: pd.DataFrame, key: Hashable, column: Hashable) -> str:
    """Where `frame.loc[key, column]` is in the file, to begin a message with.

    For example "catch.csv, row 7, column B (`catch`)". `column` may also be the name of a key.

    >>> pd.DataFrame({"year": [1990, 1991], "catch": [5, 7]}).to_csv("catch.csv", index=False)
    >>> locate(ad.read_table("catch.csv"), 1991, "catch")
    'catch.csv, row 3, column B (`catch`)'
    """
    origin = frame.attrs.get("origin")
    if origin is None:
        return f"Column `{column}`"
    known = (
        origin.rows.index.names == frame.index.names and key in origin.rows.index and column in origin.rows
    )
    if known and (row := origin.rows.at[key, column]):
        return place(origin.source, int(row), int(origin.columns.at[key, column]), column)
    return f"{origin.source}, column `{column}`"


def source_of(frame: pd.DataFrame) -> str:
    return frame.attrs["origin"].source if "origin" in frame.attrs else "The table"
