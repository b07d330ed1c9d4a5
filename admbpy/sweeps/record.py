"""A finished sweep's description and rows, which results, plots and the report read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypedDict

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.quantities import Quantities, Quantity
from admbpy.sweeps import rows


class Header(TypedDict):
    """docs/formats.md describes these."""

    kind: str
    model: str
    n: int
    seed: int | None
    engine: Any
    options: Any
    """Each kind of sweep declares its own."""
    notes: list[str]
    versions: dict[str, str]
    identity: dict[str, Any]
    signature: list[float | None]


class Part(Protocol):
    """The replicates from `start` to `stop - 1`, in memory or in a file."""

    start: int
    stop: int

    def rows(self) -> np.ndarray: ...
    def messages(self) -> Mapping[int, str]: ...


@dataclass(frozen=True, eq=False)
class SweepRecord:
    header: Header
    columns: rows.Columns
    base: np.ndarray
    """The base fit, as a row."""
    count: int
    parts: list[Part]
    """In order. They may overlap, and run past `count`."""
    damage: tuple[str, ...] = ()
    """Signs of damage in files that have no checksums."""

    def read(self, span: slice) -> np.ndarray:
        """These columns, read-only, with a row for each replicate."""
        if len(self.parts) == 1 and not isinstance(whole := self.parts[0].rows(), np.memmap):
            values = whole[: self.count, span]
        else:
            values, done = np.empty((self.count, span.stop - span.start)), 0
            for part in self.parts:
                if done < (stop := min(part.stop, self.count)):
                    values[done:stop] = part.rows()[done - part.start : stop - part.start, span]
                    done = stop
        values.flags.writeable = False
        return values

    def leading(self, column: int) -> np.ndarray:
        return self.read(slice(column, column + 1))[:, 0]

    @cached_property
    def statuses(self) -> np.ndarray:
        """The number of each replicate's `Status`."""
        return self.leading(rows.STATUS).astype(int)

    @property
    def converged(self) -> np.ndarray:
        return rows.is_converged(self.statuses)

    def section(self, section: str) -> Quantities:
        """Empty if the sweep has no such section."""
        return self.columns.sections.get(section, Quantities())

    def quantity(self, section: str, name: str) -> Quantity:
        if name not in (known := self.section(section)):
            what = "kept" if section == "value" else f"has a {section.replace('_', ' ')} for"
            raise AdmbpyError(
                f"`{name}` is not among the quantities that this sweep {what}.{suggest(name, known.names)}"
            )
        return known[name]

    def flat(self, section: str, name: str) -> np.ndarray:
        """Of shape (replicates, elements)."""
        return self.read(self._span(section, name))

    def shaped(self, section: str, name: str) -> np.ndarray:
        return self.flat(section, name).reshape(self.count, *self.quantity(section, name).shape)

    def used(self, section: str, name: str) -> np.ndarray:
        """`flat`, for the replicates that converged."""
        return self.flat(section, name)[self.converged]

    def of_base(self, section: str, name: str) -> np.ndarray:
        """The base fit's elements, flat."""
        return self.base[self._span(section, name)].copy()

    def _span(self, section: str, name: str) -> slice:
        return self.columns.span(section, self.quantity(section, name).name)
