"""The results of many fits: what all kinds of sweep share."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.verdict import Status
from admbpy.results import display
from admbpy.results.result import About, Result, Value, about, shaped
from admbpy.sweeps import rows, runner, statistics, store
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.record import SweepRecord

if TYPE_CHECKING:
    from admbpy.model.base import Template

_LONGEST_TABLE = 40
_SHOWN_OPTIONS = ("resample", "redraw", "spread", "dim", "method", "by_series")


class Sweep(Result[SweepRecord]):
    """A row for each replicate, failed or not. Summaries use those that converged, and count the rest.

    >>> sweep = fit.bootstrap(5, seed=1)
    >>> len(sweep), sweep.values("biomass").shape, sweep.counts, sweep.messages
    (5, (5, 10), {'converged': 5}, {})
    """

    kind: ClassVar[str]
    _job: Job | None
    """None for a sweep that was read from disk or from a pickle."""

    def __init__(self, record: SweepRecord, job: Job | None = None) -> None:
        super().__init__(record)
        vars(self)["_job"] = job

    def __len__(self) -> int:
        return self._record.count

    @property
    def seed(self) -> int | None:
        """With the fit and the engine, all that the replicates depend on."""
        return self._record.header["seed"]

    @property
    def engine(self) -> str:
        """The engine that ran the replicates: "tape" or "xla"."""
        return str(self._record.header["engine"])

    @property
    def status(self) -> np.ndarray:
        """For each replicate "converged", "bound" (converged, on a bound), or in a word why it failed."""
        return np.array([status.word for status in Status], dtype=object)[self._record.statuses]

    @property
    def converged(self) -> np.ndarray:
        """For each replicate, whether it reached a well-determined minimum."""
        return self._record.converged

    @property
    def counts(self) -> dict[str, int]:
        """The number of replicates with each status that occurs."""
        counts = np.bincount(self._record.statuses).tolist()
        return {Status(number).word: count for number, count in enumerate(counts) if count}

    @property
    def messages(self) -> dict[int, str]:
        """Why each replicate that failed did so, by its number. Stored format 1 did not keep these."""
        found = {number: text for part in self._record.parts for number, text in part.messages().items()}
        return {number: found[number] for number in sorted(found) if number < len(self)}

    @property
    def nll(self) -> np.ndarray:
        """The objective at the end of each fit."""
        return self._record.leading(rows.NLL)

    @property
    def max_gradient(self) -> np.ndarray:
        """The largest absolute gradient at the end of each fit, among parameters that are not on a bound."""
        return self._record.leading(rows.MAX_GRADIENT)

    @property
    def problems(self) -> list[str]:
        """What a reader must know before using the summaries."""
        header, problems = self._record.header, list(self._record.damage)
        if len(self) < header["n"]:
            problems.append(f"Only {len(self):,} of {header['n']:,} replicates have been run.")
        if self._failed:
            failed = [status.word for status in Status if not status.converged]
            why = ", ".join(f"{count:,} {word}" for word, count in self.counts.items() if word in failed)
            first = next((f" Replicate {k}: {text}" for k, text in self.messages.items()), "")
            problems.append(
                f"{self._failed:,} of {len(self):,} replicates failed ({why}); summaries leave them out.{first}"
            )
        return problems + self._findings() + list(header["notes"])

    def values(self, name: str) -> np.ndarray:
        """The quantity `name` in every replicate, of shape (n, ...). One that failed has its last values, or NaN."""
        return self._record.shaped("value", name)

    def estimate(self, name: str) -> Value:
        """The base fit's own value of the quantity `name`: a float or an array."""
        return self._like(name, self._record.of_base("value", name))

    def table(self) -> pd.DataFrame:
        """Everything that was kept: a row for each replicate and a column for each element."""
        columns = self._record.columns
        table = pd.DataFrame(self._record.read(slice(0, columns.width)), columns=columns.names(), copy=True)
        table["status"] = self.status
        return table.astype({"replicate": int, "evaluations": int}).set_index("replicate")

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """The mean, SD and central range over the replicates.

        Args:
            names: The quantities; by default all.
            level: The share of the replicates within the range.
        """
        return self._summary(
            names, lambda name: statistics.spread(self._record.used("value", name), level)._asdict()
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the folder that `path=` would have. `ad.load` opens it without the model.

        >>> fit.jitter(2, seed=1).save("jitter")
        >>> len(ad.load("jitter"))
        2
        """
        store.save(self._record, path)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        seed = "" if self.seed is None else f", seed {self.seed}"
        model = self._record.header["model"]
        title = f"{model}: {self.kind} of {len(self):,} replicates ({counts}){seed}, engine {self.engine}"
        table = self._shown().to_string(float_format=display.number, na_rep="-", max_rows=_LONGEST_TABLE)
        return "\n".join([title, *display.bullets(self.problems), "", table])

    def __reduce__(self) -> tuple[type[Self], tuple[SweepRecord]]:
        return type(self), (self._record,)

    def _about(self) -> About:
        record, header = self._record, self._record.header
        length = {"peels": len(self)} if self.kind == "retrospective" else {"n": len(self), "seed": self.seed}
        shown = {name: value for name, value in self._options.items() if name in _SHOWN_OPTIONS}
        checksums, nll = header["identity"]["data"], float(record.base[rows.NLL])
        settings = {**length, **shown, "engine": self.engine}
        return About(self.kind, header["model"], record.section("value"), checksums, nll, settings)

    def _shown(self) -> pd.DataFrame:
        """Series would bury the single numbers, so they are shown only if there is nothing else."""
        return self.summary(*(each.name for each in self._record.section("value") if not each.shape))

    def _findings(self) -> list[str]:
        """Problems that only this kind of sweep has."""
        return []

    @property
    def _failed(self) -> int:
        return int((~self.converged).sum())

    @property
    def _options(self) -> Any:
        return self._record.header["options"]

    def _like(self, name: str, flat: np.ndarray) -> Value:
        return shaped(self._record.quantity("value", name), flat)

    def _summary(
        self, names: Sequence[str], columns: Callable[[str], Mapping[str, np.ndarray]]
    ) -> pd.DataFrame:
        """Indexed as `Fit.summary` is, and ending with the number of replicates that it leaves out."""
        record = self._record
        quantities = [record.quantity("value", name) for name in names or record.section("value").names]
        parts = [pd.DataFrame(columns(quantity.name), index=quantity.elements()) for quantity in quantities]
        table = pd.concat(parts).assign(failed=self._failed)
        return table.set_axis(display.index_of(quantities[0])) if len(names) == 1 else table


class Resampled(Sweep):
    """A sweep over new data."""

    def model(self, replicate: int = 0) -> Template:
        """The model with the data of this replicate, to fit or to look into.

        >>> fit.simulate(3, seed=1).model(2).fit().converged
        True
        """
        if self._job is None or self._job.model_of is None:
            raise AdmbpyError(
                "This needs the model, which a stored sweep does not hold. Run it again with its `path`."
            )
        if not -len(self) <= operator.index(replicate) < len(self):
            raise AdmbpyError(
                f"There is no replicate {replicate}: they are numbered from 0 to {len(self) - 1}."
            )
        return self._job.model_of(replicate % len(self))


class WholeFits(Sweep):
    """A sweep of fits through all their phases."""

    @property
    def components(self) -> pd.DataFrame:
        """The terms of each replicate's `nll`."""
        record = self._record
        return pd.DataFrame({n: record.shaped("component", n) for n in record.section("component").names})


Kind = TypeVar("Kind", bound=Sweep)


def run(kind: type[Kind], base: Base, job: Job) -> Kind:
    """Run a job for a method of `Fit`. Its notes are warned of before the work, and other problems after it."""
    for note in job.notes:
        warnings.warn(note, AdmbpyWarning, stacklevel=3)
    sweep = kind(runner.run(kind.kind, base.results.model, job, base.running), job)
    warn(sweep, [problem for problem in sweep.problems if problem not in job.notes])
    return sweep


def warn(sweep: Sweep, problems: Sequence[str]) -> None:
    """One warning of all these problems, at the user's line, which is three calls up."""
    if problems:
        warnings.warn(f"{about(sweep).model} {sweep.kind}: {' '.join(problems)}", AdmbpyWarning, stacklevel=4)
