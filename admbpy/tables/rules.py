"""What a caller requires of a table's columns."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.tables.cells import normalise_header, without_unit
from admbpy.tables.headers import NUMERIC_KEYS
from admbpy.tables.origin import describe, locate, source_of
from admbpy.tables.values import is_notes


@dataclass(frozen=True)
class Column:
    """A rule for one column. A catch is `Column(sign="non-negative", complete=True)`, and an index of
    abundance `Column(sign="positive")`.

    `kind`: "number" gives floats; "integer" whole numbers; "text" is never converted.
    `complete`: every row has a value, and no year (or age) is skipped between the first and the last.
    `required`: whether it is an error that the table has no such column, or no value in it.

    >>> pd.DataFrame({"Year": [1990, 1991], "SSB (t)": [5, 7]}).to_csv("stock.csv", index=False)
    >>> ad.read_table("stock.csv", columns={"SSB": ad.Column(sign="positive")})["SSB"].tolist()
    [5.0, 7.0]
    """

    kind: Literal["number", "integer", "text"] = "number"
    sign: Literal["positive", "non-negative"] | None = None
    complete: bool = False
    required: bool = True

    def __post_init__(self) -> None:
        if self.kind not in ("number", "integer", "text"):
            raise AdmbpyError(f"A column's kind is 'number', 'integer' or 'text', not {self.kind!r}.")
        if self.sign not in (None, "positive", "non-negative") or (self.sign and self.kind == "text"):
            raise AdmbpyError(f"Only numbers have a sign, 'positive' or 'non-negative'; got {self.sign!r}.")


def find_column(name: Hashable, present: Iterable[Any]) -> Any:
    """The column that `name` means, whatever its case and with or without a unit in brackets; or None."""
    present, wanted = list(present), normalise_header(name)
    if name in present:
        return name
    exact = [column for column in present if normalise_header(column) == wanted]
    found = exact or [column for column in present if without_unit(normalise_header(column)) == wanted]
    return found[0] if len(found) == 1 else None


def no_such_column(source: str, name: Hashable, present: Iterable[Hashable]) -> DataError:
    listed = ", ".join(f"`{column}`" for column in present)
    return DataError(f"{source} has no column `{name}`. Its columns are {listed}.")


def check_table(
    frame: pd.DataFrame, columns: Mapping[Any, Column] | None = None, others: Column | None = None
) -> pd.DataFrame:
    """Apply rules to a table from `read_table` or a selection from it.

    Returns a copy whose columns are spelled as in `columns` and typed as their rules say. A broken rule is a
    DataError with the file, row, column and cause.

    Args:
        frame: The table.
        columns, others: Rules (see `Column`) for the named columns, and for all the rest but notes.

    >>> check_table(pd.DataFrame({"catch": [5, -7]}), {"catch": Column(sign="non-negative")})
    Traceback (most recent call last):
    admbpy.core.errors.DataError: Column `catch`: the value is -7, but it cannot be negative.
    """
    rules = {name: others for name in frame.columns if others and not is_notes(name)}
    spelling: dict[Hashable, Hashable] = {}
    for name, rule in (columns or {}).items():
        if (found := find_column(name, frame.columns)) is not None:
            if found in spelling:
                raise DataError(f"{source_of(frame)}: `{spelling[found]}` and `{name}` are the same column.")
            rules[found], spelling[found] = rule, name
        elif find_column(name, frame.index.names) is not None:
            if rule.complete:
                _check_no_gaps(frame, name)
        elif rule.required:
            present = [*filter(None, frame.index.names), *frame.columns]
            raise no_such_column(source_of(frame), name, present)
    checked = frame.copy()
    for name, rule in rules.items():
        checked[name] = _check_column(frame, name, rule)
    if any(rule.complete for rule in rules.values()):
        _check_no_gaps(frame, next(name for name, rule in rules.items() if rule.complete))
    if origin := checked.attrs.get("origin"):
        places = (table.rename(columns=spelling) for table in (origin.rows, origin.columns))
        checked.attrs["origin"] = type(origin)(origin.source, *places)
    return checked.rename(columns=spelling)


def _check_column(frame: pd.DataFrame, name: Hashable, rule: Column) -> pd.Series:
    values = frame[name]

    def refuse(bad: pd.Series, cause: str) -> None:
        if bad.any():
            first = int(np.argmax(bad.to_numpy()))
            key, value = frame.index[first], values.iloc[first]
            entry = f"the value for {describe(frame.index, key)}" if any(frame.index.names) else "the value"
            shown = (
                "missing" if pd.isna(value) else repr(value) if isinstance(value, str) else f"{value:.15g}"
            )
            more = f" The same goes for {bad.sum() - 1} more." if bad.sum() > 1 else ""
            raise DataError(f"{locate(frame, key, name)}: {entry} is {shown}, but {cause}{more}")

    if rule.required and values.isna().all():
        refuse(values.isna(), "this column must have at least one value.")
    if rule.complete:
        refuse(values.isna(), "this column needs a value in every row. Write 0 if that is meant.")
    if rule.kind == "text":
        if pd.api.types.is_numeric_dtype(values):
            refuse(values.notna(), "this column must be text. Give its rule to `read_table`.")
        return values
    if not pd.api.types.is_numeric_dtype(values):
        refuse(values.map(lambda value: isinstance(value, str)), "this column must hold numbers.")
    values = values.astype(float)
    if rule.sign == "positive":
        refuse(values <= 0, "it must be positive. Leave the cell empty if there was no observation.")
    if rule.sign == "non-negative":
        refuse(values < 0, "it cannot be negative.")
    if rule.kind == "integer":
        refuse((values % 1 > 0) | (values.abs() > 2**53), "it must be a whole number.")
        return values if values.isna().any() else values.astype(np.int64)
    return values


def _check_no_gaps(frame: pd.DataFrame, column: Hashable) -> None:
    """Refuse a skipped year or age. In a long table, each series may have its own first and last."""
    step = next((name for name in NUMERIC_KEYS if name in frame.index.names), None)
    keys = frame.index.to_frame(index=False)
    if step is None:  # years under another name
        step = next((n for n in keys.select_dtypes("integer") if keys[n].between(1800, 2200).all()), None)
    if step is None or step not in frame.index.names:
        return
    keys = keys.sort_values(step)
    labels = [name for name in keys if name != step]
    gaps = (keys.groupby(labels)[step] if labels else keys[step]).diff()
    if (gaps > 1).any():
        after = gaps.index[gaps > 1][0]
        last, first = keys.at[after, step] - 1, keys.at[after, step] - gaps[after] + 1
        absent = f"{step} {first:g} is" if first == last else f"{step}s {first:g} to {last:g} are"
        series = "".join(f", {name} {keys.at[after, name]}" for name in labels)
        raise DataError(
            f"{locate(frame, frame.index[after], step)}: {absent} skipped before this row{series}, but "
            f"`{column}` needs every {step}. Add what is missing, with 0 if that is meant."
        )
