"""The methods of `Fit` that profile it, give its residuals and write ADMB's files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError
from admbpy.results import display
from admbpy.results.estimates import Estimates

if TYPE_CHECKING:
    from admbpy.core.quantities import Quantity
    from admbpy.inference.residuals import Residuals
    from admbpy.results.profile import Profile


class DiagnosticMethods(Estimates):
    def profile(self, name: str, label: Any = None, *, values: Sequence[float] | None = None) -> "Profile":
        """The likelihood profile of a parameter or reported quantity: `fit.profile("MSY").interval(0.95)`.

        An element is `fit.profile("B", 1994)`, `fit.profile("F", (1994, 3))` or `fit.profile("B[1994]")`. The
        table covers the 99% interval, or else `values`, which also serve for a parameter that was fixed.
        """
        from admbpy.results.profile import Profile

        return Profile(self, name, label, values)

    def residuals(
        self, name: str, *, one_step: bool = False, along: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Columns `observed`, `predicted` and the standardised `residual`, indexed by the labels of `name`.

        `name` is anything given to `observe` or `process`. Random effects are at their mode, unless
        `one_step`: then each observation is predicted from the data before it `along` a dim ("year", or else
        the first), and the residuals are independent standard normals. A count's is randomised, by `seed`.
        """
        quantity, found = self._residuals(name, one_step, along, seed)
        columns = {column: values.ravel() for column, values in found._asdict().items()}
        return pd.DataFrame(columns, display.index_of(quantity))

    def runs_test(
        self, name: str, *, one_step: bool | None = None, along: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Whether the residuals' signs are in random order `along` a dim, with a row for each series.

        `p_too_few` is the exact chance of so few runs, and `p_value` is two-sided; both are NaN if all signs
        are alike. The data of a model with random effects are tested on one-step-ahead residuals by default.
        """
        from admbpy.inference import residuals

        optimum = self._live("The runs test")
        statement, quantity = residuals.statement_of(optimum, name)
        if not quantity.shape:
            raise AdmbpyError(f"`{name}` is one number, and the runs test needs a series.")
        if one_step is None:
            one_step = bool(optimum.integrated.any()) and name in statement.program.observed
        axis = residuals.time_axis(quantity, along)
        series = np.moveaxis(self._residuals(name, one_step, along, seed)[1].residual, axis, -1)
        rest: dict[str, Any] = {
            part: getattr(quantity, part)[:axis] + getattr(quantity, part)[axis + 1 :]
            for part in ("shape", "dims", "labels")
        }
        rows = [residuals.runs_test(each) for each in series.reshape(-1, series.shape[-1])]
        return pd.DataFrame(rows, display.index_of(replace(quantity, **rest)))

    def write_admb(self, prefix: str | os.PathLike[str]) -> None:
        """Write ADMB's files for R2admb and the like: `prefix` plus .par, .bar, .rep, .std, .cor and .eva.

        admodel.hes and admodel.cov go in the same folder. Files that this fit cannot give are removed.
        """
        from admbpy.admb.outputs import write_fit

        write_fit(self._live("Writing ADMB's files"), self._results, Path(prefix))

    def _residuals(
        self, name: str, one_step: bool, along: str | None, seed: int
    ) -> tuple["Quantity", "Residuals"]:
        from admbpy.inference import residuals

        optimum = self._live("A residual")
        statement, quantity = residuals.statement_of(optimum, name)
        if not one_step:
            return quantity, residuals.residuals_at(optimum, statement)
        from admbpy.inference.one_step import one_step_residuals

        return quantity, one_step_residuals(optimum, name, along, seed)
