"""A sweep's results are one matrix of floats with a row for each replicate. These are its columns."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from admbpy.core.quantities import Quantity, spans
from admbpy.core.verdict import Finding

LEADING = ("replicate", "status", "nll", "max_gradient", "evaluations")
REPLICATE, STATUS, NLL, MAX_GRADIENT, EVALUATIONS = range(len(LEADING))
FACTS = slice(STATUS, len(LEADING))

# Stored sweeps hold these positions, so new statuses go at the end.
STATUSES = ("converged", "bound", "penalty", "flat", "stalled", "budget", "not finite", "invalid", "error")
CONVERGED, BOUND, PENALTY, FLAT, STALLED, BUDGET, NOT_FINITE, INVALID, ERROR = range(len(STATUSES))

_STATUS_OF_CHECK = {
    "penalty": PENALTY,
    "flat": FLAT,
    "saddle": STALLED,
    "gradient": STALLED,
    "budget": BUDGET,
}


def status_of(findings: Sequence[Finding]) -> int:
    """A fit's verdict as one status: its gravest finding."""
    for finding in findings:
        if finding.fatal:
            return _STATUS_OF_CHECK.get(finding.check, INVALID)
    return BOUND if any(finding.check == "bound" for finding in findings) else CONVERGED


def is_converged(status: np.ndarray) -> np.ndarray:
    """As for a single fit, an optimum on a bound counts."""
    return status <= BOUND


class Layout:
    """After the leading columns come sections, such as "value" and "se", of flattened quantities."""

    def __init__(self, sections: Mapping[str, Iterable[Quantity]]) -> None:
        self.sections = {section: tuple(quantities) for section, quantities in sections.items()}
        self.spans: dict[str, slice] = {}
        self.places: dict[str, dict[str, tuple[Quantity, slice]]] = {}
        self.width = len(LEADING)
        for section, quantities in self.sections.items():
            first = self.width
            self.places[section] = {
                q.name: (q, slice(first + span.start, first + span.stop)) for q, span in spans(quantities)
            }
            self.width += sum(quantity.size for quantity in quantities)
            self.spans[section] = slice(first, self.width)

    def blank(self, start: int, stop: int) -> np.ndarray:
        rows = np.full((stop - start, self.width), np.nan)
        rows[:, REPLICATE] = np.arange(start, stop)
        rows[:, EVALUATIONS] = 0
        return rows

    def columns(self) -> list[str]:
        """Unique names: `B[1994]` for a value, `se:B[1994]` in any other section."""
        return [*LEADING] + [
            element if section == "value" and element not in LEADING else f"{section}:{element}"
            for section, quantities in self.sections.items()
            for quantity in quantities
            for element in quantity.elements()
        ]
