"""Standard errors and correlations as text: `.std`, `.cor` and `.eva`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from admbpy.admb.files.lines import Line, PathLike, check_names, read_lines, write_lines
from admbpy.core.errors import DataError

_DETERMINANT = "The logarithm of the determinant of the hessian"


@dataclass(frozen=True, eq=False)
class CorFile:
    """A `.cor` file: the table of `read_std`, and the full correlation matrix of its rows."""

    table: pd.DataFrame
    correlation: np.ndarray
    log_determinant: float

    @property
    def covariance(self) -> np.ndarray:
        """On the natural scale, and only as exact as the file's four decimals."""
        se = self.table["se"].to_numpy()
        return self.correlation * np.outer(se, se)


def write_std(path: PathLike, names: Sequence[str], values: ArrayLike, se: ArrayLike) -> None:
    """Write a `.std` file. `names` has one entry for each value: an array's bare name is repeated."""
    rows = _format_rows(path, names, values, se)
    write_lines(path, [f" index   name {_padding(names)}  value      std.dev", *rows])


def write_cor(
    path: PathLike, names: Sequence[str], values: ArrayLike, covariance: ArrayLike, log_determinant: float
) -> None:
    """Write a `.cor` file for the rows of `write_std`, all on the natural scale."""
    matrix, n = np.asarray(covariance, dtype=float), len(names)
    if matrix.shape != (n, n):
        raise DataError(f"Cannot write {path}: {n} names, but a covariance of shape {matrix.shape}.")
    if (negative := np.flatnonzero(np.diag(matrix) < 0)).size:
        raise DataError(f"Cannot write {path}: the variance of `{names[negative[0]]}` is negative.")
    se = np.sqrt(np.diag(matrix))
    lines = [
        f" {_DETERMINANT} = {float(log_determinant):g}",
        f" index   name  {_padding(names)}  value      std.dev   "
        + "".join(f" {i + 1:4d}   " for i in range(n)),
    ]
    for i, row in enumerate(_format_rows(path, names, values, se)):
        scale = se[i] * se[: i + 1]
        correlations = np.divide(matrix[i, : i + 1], scale, out=np.zeros(i + 1), where=scale != 0)
        lines.append(row + " " + " %7.4f" * (i + 1) % tuple(correlations.tolist()))
    write_lines(path, lines)


def write_eva(path: PathLike, eigenvalues: ArrayLike) -> None:
    """Write an `.eva` file from the eigenvalues of the Hessian on the internal scale."""
    values = np.asarray(eigenvalues, dtype=float).ravel()
    rows = {"unsorted": values, "sorted": np.sort(values)}
    write_lines(
        path, [f"{label:>12}:\t" + "".join(f" {x:#.10g}" for x in row) for label, row in rows.items()]
    )


def read_std(path: PathLike) -> pd.DataFrame:
    """A `.std` file as the columns `name`, `value` and `se`, indexed by ADMB's row number."""
    header, *lines = read_lines(path)
    return _parse_rows(header, lines, correlations=False)[0]


def read_cor(path: PathLike) -> CorFile:
    """Read a `.cor` file."""
    first, *lines = read_lines(path)
    title, _, number = first.text.partition("=")
    if title.strip() != _DETERMINANT or not lines:
        raise first.error(f"a .cor file starts with '{_DETERMINANT} = ...' and a header.")
    (log_determinant,) = first.floats("the determinant", number.split(), 1)
    header, *lines = lines
    table, rows = _parse_rows(header, lines, correlations=True)
    # With random effects ADMB numbers too few columns, but never too many.
    announced = sum(token.isdigit() for token in header.text.split())
    if announced > len(rows):
        raise header.error(f"{announced} rows are announced, but the file ends after {len(rows)}.")
    matrix = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        matrix[i, : i + 1] = matrix[: i + 1, i] = row
    return CorFile(table, matrix, log_determinant)


def read_eva(path: PathLike) -> np.ndarray:
    """The eigenvalues in an `.eva` file, in the order of its first line."""
    first = read_lines(path)[0]
    return np.array(first.floats("an eigenvalue", first.text.strip().removeprefix("unsorted:").split()))


def _padding(names: Sequence[str]) -> str:
    return " " * (max(map(len, names), default=0) - 5)


def _format_rows(path: PathLike, names: Sequence[str], values: ArrayLike, se: ArrayLike) -> list[str]:
    check_names(path, names)
    values, se = np.asarray(values, dtype=float), np.asarray(se, dtype=float)
    if not values.shape == se.shape == (len(names),):
        raise DataError(
            f"Cannot write {path}: {len(names)} names, but values of shape {values.shape} and standard "
            f"errors of shape {se.shape}."
        )
    width = max(map(len, names), default=0) + 1
    return [f"  {i + 1:4d}   {name:<{width}}{values[i]:11.4e} {se[i]:10.4e}" for i, name in enumerate(names)]


def _parse_rows(
    header: Line, lines: list[Line], *, correlations: bool
) -> tuple[pd.DataFrame, list[list[float]]]:
    if header.text.split()[:3] != ["index", "name", "value"]:
        raise header.error("expected the header 'index name value std.dev'.")
    names, rows = [], []
    for i, line in enumerate(lines, 1):
        tokens = line.text.split()
        if tokens[0] != str(i) or len(tokens) < 2:
            raise line.error(f"expected row {i}, starting with that number and a name.")
        names.append(tokens[1])
        rows.append(line.floats(f"`{tokens[1]}`", tokens[2:], 2 + i * correlations))
    value, se = np.array([row[:2] for row in rows]).reshape(-1, 2).T
    index = pd.RangeIndex(1, len(rows) + 1, name="index")
    return pd.DataFrame({"name": names, "value": value, "se": se}, index), [row[2:] for row in rows]
