"""Refits to new data that are drawn from the fit."""

import numpy as np
import pandas as pd

from admbpy.results.result import Value
from admbpy.results.sweeps.base import Resampled
from admbpy.sweeps import rows, statistics
from admbpy.sweeps.engines import Route, Starts
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import whole_number
from admbpy.sweeps.refit import Refitter
from admbpy.sweeps.resampler import Resample, Resampler, streams
from admbpy.sweeps.sampler import Redraw


class Bootstrap(Resampled):
    """The estimates from each new set of data. `Fit.bootstrap` makes one.

    Where processes were redrawn, summaries of what depends on them describe the error of estimation.

    >>> fit.bootstrap(5, seed=1).values("MSY").shape
    (5,)
    """

    kind = "bootstrap"

    def truth(self, name: str) -> np.ndarray:
        """The value of `name` that each replicate's data came from: the estimate, unless processes were redrawn."""
        if name in self._record.section("truth"):
            return self._record.shaped("truth", name)
        return np.broadcast_to(self.estimate(name), (len(self), *np.shape(self.estimate(name))))

    def interval(self, name: str, level: float = 0.95) -> tuple[Value, Value]:
        """The `(lower, upper)` ends of the percentile interval of the quantity `name`, at this `level`."""
        columns = self._columns(name, level)
        return self._like(name, columns["lower"]), self._like(name, columns["upper"])

    def se(self, name: str) -> Value:
        """The standard deviation of the quantity `name` over the replicates."""
        return self._like(name, self._columns(name)["se"])

    def cv(self, name: str) -> Value:
        """That standard deviation over the absolute mean of the replicates."""
        return self._like(name, self._columns(name)["cv"])

    def bias(self, name: str) -> Value:
        """The mean of the quantity `name` over the replicates, less its estimate."""
        return self._like(name, self._columns(name)["bias"])

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """The estimate, bias, SE, CV and percentile interval.

        Args:
            names: The quantities; by default all.
            level: The confidence level.

        >>> fit.bootstrap(5, seed=1).summary("MSY").columns.tolist()
        ['estimate', 'mean', 'bias', 'se', 'cv', 'lower', 'upper', 'failed']
        """
        return self._summary(names, lambda name: self._columns(name, level))

    def _columns(self, name: str, level: float = 0.95) -> dict[str, np.ndarray]:
        record = self._record
        estimate, values = record.of_base("value", name), record.used("value", name)
        truth = record.used("truth", name) if name in record.section("truth") else None
        mean, sd, lower, upper = statistics.bootstrap_spread(estimate, values, truth, level)
        return {
            "estimate": estimate,
            "mean": mean,
            "bias": mean - estimate,
            "se": sd,
            "cv": statistics.relative(sd, mean),
            "lower": lower,
            "upper": upper,
        }


def job(base: Base, n: int, seed: int | None, resample: Resample, redraw: Redraw) -> Job:
    """The arguments are those of `Fit.bootstrap`."""
    n, seed, kept = whole_number("n", n), base.seed(seed), base.positions
    resampler = Resampler(base.origin, base.results.estimates, resample, redraw, seed)
    origin, engine = base.on_engine(n, resampler.dtypes)
    refitter = Refitter(origin, base.outcome, resampler.dtypes, resampler.regular)

    def fill(block: rows.Block, route: Route) -> None:
        drawn = resampler.draw(streams(block.start, block.stop), route)
        refits = refitter.many(Starts(drawn.data, drawn.x, drawn.u), drawn.invalid, route)
        refits.write(block, kept)
        if "truth" in block:
            block.section("truth")[:] = origin.elements(drawn.x, drawn.u, drawn.reports)[:, kept]

    return Job(
        *(origin, engine, n, seed, base.row(truth=base.kept) if resampler.processes else base.row(), fill),
        options=resampler.options,
        notes=[*resampler.notes, *base.notes, *refitter.notes],
        signature=resampler.signature,
        prepare=[resampler.prepare, refitter.prepare],
        model_of=lambda k: origin.declared.model.replace(**resampler.data_of(k, engine)),
        vectorised=refitter.batched,
        serial=bool(refitter.varied.baked),
    )
