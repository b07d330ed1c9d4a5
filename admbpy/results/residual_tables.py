"""A fit's residuals and their runs tests, as labelled tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError
from admbpy.inference.one_step import one_step_residuals
from admbpy.inference.residuals import residuals_at, runs_test, statement_of, time_axis
from admbpy.results import display
from admbpy.search.phases import Optimum


def residuals(optimum: Optimum, name: str, one_step: bool, along: str | None, seed: int) -> pd.DataFrame:
    statement, quantity = statement_of(optimum, name)
    found = one_step_residuals(optimum, name, along, seed) if one_step else residuals_at(optimum, statement)
    columns = {column: values.ravel() for column, values in found._asdict().items()}
    return pd.DataFrame(columns, display.index_of(quantity))


def runs_tests(
    optimum: Optimum, name: str, one_step: bool | None, along: str | None, seed: int
) -> pd.DataFrame:
    statement, quantity = statement_of(optimum, name)
    if not quantity.shape:
        raise AdmbpyError(f"`{name}` is one number, and the runs test needs a series.")
    if one_step is None:
        one_step = bool(optimum.integrated.any()) and name in statement.program.observed
    axis = time_axis(quantity, along)
    values = residuals(optimum, name, one_step, along, seed)["residual"].to_numpy()
    series = np.moveaxis(values.reshape(quantity.shape), axis, -1)
    rest: dict[str, Any] = {
        part: getattr(quantity, part)[:axis] + getattr(quantity, part)[axis + 1 :]
        for part in ("shape", "dims", "labels")
    }
    rows = [runs_test(each) for each in series.reshape(-1, series.shape[-1])]
    return pd.DataFrame(rows, display.index_of(replace(quantity, **rest)))
