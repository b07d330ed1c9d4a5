"""What every kind of sweep offers to the code that runs and stores it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantity
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum
from admbpy.sweeps import batches, rows
from admbpy.sweeps.origin import Origin, Portable
from admbpy.sweeps.refit import Outcome


@dataclass(frozen=True, eq=False)
class Base:
    """The fit that a sweep is made from, with the names to keep. It stays in the user's process."""

    optimum: Optimum
    results: Results
    keep: str | Sequence[str] | None = None

    @property
    def outcome(self) -> Outcome:
        return Outcome(rows.status_of(self.results.findings), self.results, self.optimum)

    @property
    def converged(self) -> bool:
        return self.outcome.status <= rows.BOUND

    @property
    def kept(self) -> tuple[Quantity, ...]:
        if self.keep is None:
            return tuple(self.results.quantities)
        names = dict.fromkeys([self.keep] if isinstance(self.keep, str) else self.keep)
        if not names:
            raise AdmbpyError("`keep` is empty. Name the parameters and reported quantities to keep.")
        return tuple(self.results.quantities[name] for name in names)


class Job(Portable):
    """Row k must depend on the job and on k alone."""

    kind: str
    layout: rows.Layout
    base_row: np.ndarray
    """The base fit, in the columns of a replicate."""
    length: int | None = None
    """The number of replicates, if the job itself decides it."""
    vectorised = False
    """Whether nearly all the work is done in batches."""
    serial = False
    """Whether replicates must not run side by side in one process."""

    def __init__(self, base: Base, seed: int | None = None) -> None:
        self.origin, self.seed = Origin.of(base.optimum, base.results), seed
        self.model, self.kept = base.results.model, base.kept
        self.positions = self.origin.positions(self.kept)
        self.options: dict[str, Any] = {}
        """As plain JSON, every choice that the rows depend on."""
        self.signature: list[float] = self.origin.x.tolist()
        """Numbers that they depend on, which may differ by rounding from one machine to the next."""
        self.notes: list[str] = []
        """What the reader of the results must know."""

    def lay_out(self, base: Base, **sections: Sequence[Quantity]) -> None:
        self.layout = rows.Layout({"value": self.kept, **sections})
        self.base_row = self.layout.blank(-1, 0)[0]
        self.record(self.base_row, base.outcome)

    def record(self, row: np.ndarray, outcome: Outcome) -> None:
        """Fill in whichever of the usual sections this sweep has."""
        row[rows.FACTS], results, spans = outcome.facts, outcome.results, self.layout.spans
        if results is None:
            return
        row[spans["value"]] = results.estimates[self.positions]
        if "se" in spans:
            row[spans["se"]] = results.errors[self.positions]
        if "component" in spans:
            row[spans["component"]] = [
                results.components.get(name, np.nan) for name in self.layout.places["component"]
            ]

    def prepare(self) -> None:
        """Start compiling what `run` will need on a CPU."""

    def finish(self) -> None:
        """Called after the last replicate."""

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        raise NotImplementedError


def streams(start: int, stop: int) -> np.ndarray:
    """The random streams of these replicates; see `Sampler.draw`."""
    return np.column_stack([np.arange(start, stop), np.zeros(stop - start, int)])


def unconverged_note(base: Base) -> list[str]:
    return (
        []
        if base.converged
        else ["The base fit has not converged, so neither it nor this sweep can be trusted."]
    )
