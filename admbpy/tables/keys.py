"""Choosing the columns that identify a row, and indexing a table by them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from admbpy.tables.cells import Cell, Sheet
from admbpy.tables.headers import KEY_NAMES
from admbpy.tables.values import is_notes

_LABELS = re.compile(r"series|variable|fleet|survey|index|season|area|coast|region|gear|sex|species|stock")
_NUMBERED_LABELS = re.compile(r"fleet|season|area|sex|age|length(?:_.*)?")


def choose_key(table: pd.DataFrame) -> list[str]:
    """The year (or age, parameter or name) and, in a long table, the labels that tell its series apart."""
    first = next((name for name in KEY_NAMES if name in table), None)
    if first is None:
        return []
    text = [name for name in table if name != first and table[name].dtype.kind == "O" and not is_notes(name)]
    repeated = table[first].duplicated(keep=False)
    # One repeated year with another remark beside it is a mistake, and no reason to call the table long.
    labels = [name for name in text if _LABELS.fullmatch(name) or repeated.mean() > 0.5]
    labels.sort(key=lambda name: not _LABELS.fullmatch(name))
    if repeated.mean() > 0.5:
        labels += [name for name in table if _NUMBERED_LABELS.fullmatch(name)]
    key = [first, *(name for name in ("series",) if name in table)]
    for name in labels:
        repeats = table.duplicated(key).sum()
        if name not in key and table.duplicated([*key, name]).sum() < repeats:
            key.append(name)
    return key


def make_index(
    sheet: Sheet, table: pd.DataFrame, cells: Mapping[str, list[Cell]], key: Sequence[str]
) -> pd.Index:
    """The table's index, in the file's order. A key that is missing or repeated is an error."""
    if not key:
        return pd.RangeIndex(len(table))
    for name in key:
        if (absent := table[name].isna()).any():
            advice = "If other columns identify the rows, give the `key` option."
            if not absent.iloc[: -absent.sum()].any() and not absent.all():
                advice = "If the table ends above this row, give the `last_row` option."
            message = f"`{name}` is missing. Every row needs its own, even where cells were merged. {advice}"
            raise sheet.error(cells[name][int(np.argmax(absent))], name, message)
        if name == "year" and table[name].dtype.kind in "if":
            _check_years(sheet, table[name], cells[name])
    if key[0] == "year":
        for name in key[1:]:
            _check_spelling(sheet, name, cells[name])
    keys = table[list(key)]
    if (repeated := keys.duplicated()).any():
        again = int(np.argmax(repeated))
        cell = cells[key[0]][again]
        first = cells[key[0]][int(np.argmax((keys == keys.iloc[again]).all(axis=1)))]
        if key[0] == "year" and cell.text != first.text and not cell.text.replace(".", "", 1).isdecimal():
            raise sheet.error(
                cell,
                "year",
                f"{cell.shown} is in the same year as {first.shown} in row {first.row}. Combine the rows of "
                "each year into one, or give this column another header.",
            )
        what = ", ".join(f"{name} {cells[name][again].text}" for name in key)
        also = "earlier in this row" if first.row == cell.row else f"in row {first.row}"
        raise sheet.error(
            cell,
            key[0],
            f"{what} is repeated; it is also {also}. Remove one, or give all the columns that identify a row "
            "in the `key` option.",
        )
    return pd.MultiIndex.from_frame(keys) if len(key) > 1 else pd.Index(keys[key[0]])


def _check_years(sheet: Sheet, years: pd.Series, cells: list[Cell]) -> None:
    odd = years % 1 > 0
    if years.between(1800, 2200).mean() >= 0.5:  # calendar years, as opposed to those of a simulation
        odd |= ~years.between(1000, 2999)
    if odd.any():
        cell = cells[int(np.argmax(odd))]
        raise sheet.error(cell, "year", f"{cell.shown} is not a whole year like the others.")


def _check_spelling(sheet: Sheet, name: str, labels: list[Cell]) -> None:
    """Refuse `Trawl` among `trawl`, which would split one series in two."""
    seen: dict[str, Cell] = {}
    for cell in labels:
        first = seen.setdefault(cell.text.lower(), cell)
        if first.text != cell.text:
            message = f"{cell.shown} is spelled {first.shown} in row {first.row}. Use one spelling."
            raise sheet.error(cell, name, message)
