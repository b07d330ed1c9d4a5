"""The results of many fits: what all kinds of sweep share."""

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core import storage
from admbpy.core.errors import AdmbpyError, AdmbpyWarning, suggest
from admbpy.core.quantities import Quantities, Quantity
from admbpy.results import display
from admbpy.results.result import About, Result
from admbpy.sweeps import rows, statistics, store

_LONGEST_TABLE = 40


class Sweep(Result[store.Record]):
    """A row for each replicate, failed or not. Summaries use those that converged, and count the rest."""

    _job: Any
    """None for a sweep that was read from disk."""

    def __init__(self, record: store.Record, job: Any = None) -> None:
        super().__init__(record)
        vars(self)["_job"] = job

    def _about(self) -> About:
        header, peeled = self._record.header, self._record.header["kind"] == "retrospective"
        known = {
            k: v for k, v in self._options.items() if k in ("resample", "redraw", "spread", "dim", "method")
        }
        settings = {"peels": len(self), **known} if peeled else {"n": len(self), "seed": self.seed, **known}
        quantities, nll = (
            Quantities(self._record.layout.sections["value"]),
            float(self._record.base[rows.NLL]),
        )
        return About(header["kind"], header["model"], quantities, header["identity"]["data"], nll, settings)

    def __len__(self) -> int:
        return self._record.count

    @property
    def seed(self) -> int | None:
        """With the fit, all that the replicates depend on."""
        return self._record.header["seed"]

    @property
    def status(self) -> np.ndarray:
        """For each replicate "converged", "bound" (converged, on a bound), or why it failed."""
        return np.array(rows.STATUSES, dtype=object)[self._codes]

    @property
    def converged(self) -> np.ndarray:
        return rows.is_converged(self._codes)

    @property
    def counts(self) -> dict[str, int]:
        """The number of replicates with each status that occurs."""
        return {
            rows.STATUSES[code]: count
            for code, count in enumerate(np.bincount(self._codes).tolist())
            if count
        }

    @property
    def nll(self) -> np.ndarray:
        return self._leading(rows.NLL)

    @property
    def max_gradient(self) -> np.ndarray:
        """The largest absolute gradient at the end of each fit, among parameters that are not on a bound."""
        return self._leading(rows.MAX_GRADIENT)

    @property
    def problems(self) -> list[str]:
        """What a reader must know before using the summaries."""
        header, messages = self._record.header, []
        if len(self) < header["n"]:
            messages.append(f"Only {len(self):,} of {header['n']:,} replicates have been run.")
        if self._failed:
            why = ", ".join(
                f"{n:,} {s}" for s, n in self.counts.items() if rows.STATUSES.index(s) > rows.BOUND
            )
            messages.append(
                f"{self._failed:,} of {len(self):,} replicates failed ({why}); summaries leave them out."
            )
        return messages + self._findings() + list(header["notes"])

    def values(self, name: str) -> np.ndarray:
        """Of shape (n, ...). A replicate that has not `converged` has its last values, or NaN."""
        return self._shaped("value", name)

    def estimate(self, name: str) -> Any:
        """The base fit's own value."""
        return self._like(name, self._base("value", name))

    def table(self) -> pd.DataFrame:
        """Everything that was kept: a row for each replicate and a column for each element."""
        layout = self._record.layout
        table = pd.DataFrame(
            self._record.columns(slice(0, layout.width)), columns=layout.columns(), copy=True
        )
        table["status"] = self.status
        return table.astype({"replicate": int, "evaluations": int}).set_index("replicate")

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """The mean, SD and central range of these names, or of everything, over the replicates."""
        return self._summary(
            names, lambda name: statistics.spread(self._used("value", name), level)._asdict()
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the folder that `path=` would have. `ad.load` opens it without the model."""
        store.save(self._record, path)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        header = self._record.header
        seed = "" if self.seed is None else f", seed {self.seed}"
        lines = [f"{header['model']}: {header['kind']} of {len(self):,} replicates ({counts}){seed}"]
        table = self._shown().to_string(float_format=display.number, na_rep="-", max_rows=_LONGEST_TABLE)
        return "\n".join([*lines, *display.bullets(self.problems), "", table])

    def _shown(self) -> pd.DataFrame:
        """Series would bury the single numbers, so they are shown only if there is nothing else."""
        quantities = self._record.layout.sections["value"]
        return self.summary(*(quantity.name for quantity in quantities if not quantity.shape))

    def _findings(self) -> list[str]:
        """Problems that only this kind of sweep has."""
        return []

    def _warn(self, stacklevel: int) -> None:
        """Of what came out; the notes were given before the work began."""
        messages = [message for message in self.problems if message not in self._record.header["notes"]]
        if messages:
            header = self._record.header
            warnings.warn(
                f"{header['model']} {header['kind']}: {' '.join(messages)}", AdmbpyWarning, stacklevel + 1
            )

    @cached_property
    def _codes(self) -> np.ndarray:
        return self._leading(rows.STATUS).astype(int)

    @property
    def _failed(self) -> int:
        return int((~self.converged).sum())

    @property
    def _options(self) -> Mapping[str, Any]:
        return self._record.header["options"]

    def _leading(self, column: int) -> np.ndarray:
        return self._record.columns(slice(column, column + 1))[:, 0]

    def _has(self, section: str, name: str) -> bool:
        return name in self._record.layout.places.get(section, ())

    def _find(self, section: str, name: str) -> tuple[Quantity, slice]:
        places = self._record.layout.places.get(section, {})
        if name not in places:
            what = "kept" if section == "value" else f"has a {section.replace('_', ' ')} for"
            raise AdmbpyError(
                f"`{name}` is not among the quantities that this sweep {what}.{suggest(name, places)}"
            )
        return places[name]

    def _flat(self, section: str, name: str) -> np.ndarray:
        return self._record.columns(self._find(section, name)[1])

    def _used(self, section: str, name: str) -> np.ndarray:
        return self._flat(section, name)[self.converged]

    def _base(self, section: str, name: str) -> np.ndarray:
        return self._record.base[self._find(section, name)[1]].copy()

    def _shaped(self, section: str, name: str) -> np.ndarray:
        return self._flat(section, name).reshape(len(self), *self._find(section, name)[0].shape)

    def _like(self, name: str, flat: np.ndarray) -> Any:
        shape = self._find("value", name)[0].shape
        return flat.reshape(shape) if shape else float(flat[0])

    def _summary(
        self, names: Sequence[str], columns: Callable[[str], Mapping[str, np.ndarray]]
    ) -> pd.DataFrame:
        """Indexed as `Fit.summary` is, and ending with the number of replicates that it leaves out."""
        quantities = [self._find("value", name)[0] for name in names or self._record.layout.places["value"]]
        parts = [pd.DataFrame(columns(quantity.name), index=quantity.elements()) for quantity in quantities]
        table = pd.concat(parts).assign(failed=self._failed)
        return table.set_axis(display.index_of(quantities[0])) if len(names) == 1 else table


class Resampled(Sweep):
    """A sweep over new data."""

    def model(self, replicate: int = 0) -> Any:
        """The model with one replicate's data, to fit or to look into."""
        if self._job is None:
            raise AdmbpyError(
                "This needs the model, which a stored sweep does not hold. Run it again with its `path`."
            )
        if not -len(self) <= operator.index(replicate) < len(self):
            raise AdmbpyError(
                f"There is no replicate {replicate}: they are numbered from 0 to {len(self) - 1}."
            )
        return self._job.model_of(replicate % len(self))
