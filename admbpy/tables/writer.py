"""Writing tables."""

import os

import numpy as np
import pandas as pd

from admbpy.core.storage import write_atomically
from admbpy.tables.cells import Cell


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV, atomically and with every digit. Missing values are empty cells.

    The index is written unless it only counts the rows. Text that a spreadsheet would run as a formula
    (starting with `=`, `+`, `-` or `@`) gets a leading apostrophe, which `read_table` removes again.

    Args:
        frame: The table, or a single column.
        path: The file, which is replaced if it exists.

    >>> write_csv(pd.DataFrame({"year": [1990], "cpue": [1 / 3]}), "cpue.csv")
    >>> ad.read_table("cpue.csv")["cpue"].tolist()
    [0.3333333333333333]
    """
    text = csv_text(frame)
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def csv_text(frame: pd.DataFrame | pd.Series) -> str:
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if any(name is not None for name in frame.index.names) or not frame.index.equals(
        pd.RangeIndex(len(frame))
    ):
        frame = frame.copy().reset_index(allow_duplicates=True)  # The copy spares a warning about fragments.
    header = [
        "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else name for name in frame.columns
    ]
    rows = [header, *frame.itertuples(index=False, name=None)]
    return "".join((",".join(map(_field, row)) or "NA") + "\n" for row in rows)


def _field(value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value))
    text = str(value)
    if text.lstrip().startswith(("=", "+", "-", "@")) and Cell.from_text(text, 0, 0).point is None:
        text = "'" + text
    # Not the csv module, which leaves ; and tabs bare. Spreadsheets split there too, exposing what follows.
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;\t"\r\n') else text
