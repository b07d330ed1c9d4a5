"""A sweep's results are one matrix of floats, with a row for each replicate, and the messages of those that failed."""

from collections.abc import Iterable, Mapping

import numpy as np

from admbpy.core.quantities import Quantities, Quantity
from admbpy.core.verdict import Status

LEADING = ("replicate", "status", "nll", "max_gradient", "evaluations")
REPLICATE, STATUS, NLL, MAX_GRADIENT, EVALUATIONS = range(len(LEADING))
FACTS = slice(STATUS, len(LEADING))
"""How a replicate's fit ended."""

_CONVERGED = np.array([status.converged for status in Status])


def is_converged(statuses: np.ndarray) -> np.ndarray:
    """`Status.converged` for an array of their numbers."""
    return _CONVERGED[statuses.astype(int)]


class Columns:
    """After the leading columns come sections, such as "value" and "se", of flattened quantities."""

    def __init__(self, sections: Mapping[str, Iterable[Quantity]]) -> None:
        self.sections = {section: Quantities(quantities) for section, quantities in sections.items()}
        self._starts: dict[str, int] = {}
        self.width = len(LEADING)
        for section, quantities in self.sections.items():
            self._starts[section] = self.width
            self.width += quantities.size

    def span(self, section: str, name: str | None = None) -> slice:
        """The columns of a section, or of one quantity in it."""
        quantities, start = self.sections[section], self._starts[section]
        span = slice(0, quantities.size) if name is None else quantities.span(name)
        return slice(start + span.start, start + span.stop)

    def names(self) -> list[str]:
        """Unique names: `B[1994]` for a value, `se:B[1994]` in any other section."""
        return [*LEADING] + [
            element if section == "value" and element not in LEADING else f"{section}:{element}"
            for section, quantities in self.sections.items()
            for element in quantities.elements(quantities.names)
        ]


class Block:
    """The rows of replicates `start` to `stop - 1`, which a sweep fills in. They begin as NaN."""

    def __init__(self, columns: Columns, start: int, stop: int) -> None:
        self.columns, self.start, self.stop = columns, start, stop
        self.rows = np.full((stop - start, columns.width), np.nan)
        self.rows[:, REPLICATE], self.rows[:, EVALUATIONS] = np.arange(start, stop), 0
        self.messages: dict[int, str] = {}
        """Why each replicate that failed did so, by its number in the whole sweep."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, section: str) -> bool:
        return section in self.columns.sections

    def section(self, section: str, name: str | None = None) -> np.ndarray:
        """A view, to write to, of a section or of one quantity in it."""
        return self.rows[:, self.columns.span(section, name)]

    def explain(self, messages: Mapping[int, str]) -> None:
        """Keep these messages, which are given by row of this block."""
        self.messages |= {self.start + int(row): text for row, text in messages.items() if text}
