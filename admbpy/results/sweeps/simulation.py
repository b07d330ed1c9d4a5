"""New data from a fitted model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from admbpy.core.errors import AdmbpyError
from admbpy.core.verdict import Status
from admbpy.results.sweeps.base import Resampled
from admbpy.sweeps import rows
from admbpy.sweeps.engines import EVALUATIONS_PER_FIT, Route
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import whole_number
from admbpy.sweeps.resampler import Resample, resampler_at, streams
from admbpy.sweeps.sampler import Redraw


class Simulation(Resampled):
    """Simulated data, and the true values behind them. `Fit.simulate` makes one.

    >>> fit.simulate(3, seed=1).values("cpue").shape
    (3, 10)
    """

    kind = "simulation"

    def values(self, name: str) -> np.ndarray:
        """Of shape (n, ...): the simulated data `name`, or the true value of an effect, parameter or report."""
        if name not in self._record.section("data"):
            return super().values(name)
        values = self._record.shaped("data", name)
        return values.astype(self._options["types"][name]) if self.converged.all() else values

    def _shown(self) -> pd.DataFrame:
        methods = self._options["resample"]
        shown = {each.name: [each.shape, methods[each.name]] for each in self._record.section("data")}
        return pd.DataFrame.from_dict(shown, orient="index", columns=["shape", "method"])


def job(
    base: Base,
    n: int,
    seed: int | None,
    truth: Mapping[str, ArrayLike] | None,
    resample: Resample,
    redraw: Redraw,
) -> Job:
    """The arguments are those of `Fit.simulate`."""
    if truth is not None and not isinstance(truth, Mapping):
        raise AdmbpyError(
            "`truth` must be values by name. To simulate from another fit, call its `simulate`."
        )
    n, seed, kept = whole_number("n", n), base.seed(seed), base.positions
    resampler = resampler_at(base.origin, base.results.estimates, truth, resample, redraw, seed)
    origin, engine = base.on_engine(n // EVALUATIONS_PER_FIT)
    problem, dtypes = origin.declared, resampler.dtypes
    changed = {name: resampler.origin.declared.data[name] for name in truth or () if name in problem.data}
    base_row = base.row(data=[problem.data_quantity(name) for name in dtypes])
    base_row.section("data")[:] = np.concatenate([problem.data[name].ravel() for name in dtypes])

    def fill(block: rows.Block, route: Route) -> None:
        drawn = resampler.draw(streams(block.start, block.stop), route)
        block.rows[:, rows.STATUS] = Status.CONVERGED
        block.section("value")[:] = origin.elements(drawn.x, drawn.u, drawn.reports)[:, kept]
        for name in dtypes:
            block.section("data", name)[:] = drawn.data[name].reshape(len(block), -1)
        block.rows[list(drawn.invalid), rows.STATUS] = Status.INVALID
        block.section("data")[list(drawn.invalid)] = np.nan
        block.explain(drawn.invalid)

    return Job(
        *(origin, engine, n, seed, base_row, fill),
        options={**resampler.options, "types": {name: dtype.name for name, dtype in dtypes.items()}},
        notes=resampler.notes,
        signature=resampler.signature,
        prepare=[resampler.prepare],
        model_of=lambda k: problem.model.replace(**changed | resampler.data_of(k, engine)),
        vectorised=True,
    )
