"""One published number beside ours, with a verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

REPRODUCED = "reproduced"
NOT_REPRODUCIBLE = "not reproducible"
UNPUBLISHED_INPUTS = "inputs never published"
MISPRINT = "misprint"
FAILED = "FAILED"


@dataclass(frozen=True)
class Comparison:
    """`ours` must lie within `tolerance` of `published`, or of `held_to` if that is given.

    A number that no correct program reaches has a `status` other than `REPRODUCED` and a `reason`. It is
    `held_to` the value from an independent implementation of the same equations, so that it can still fail.
    Where nothing can be computed, `ours` is None; where nothing was printed, `published` is NaN.
    """

    source: str
    table: str
    quantity: str
    published: float
    ours: float | None
    tolerance: float = math.nan
    """In the units of the quantity."""
    status: str = REPRODUCED
    reason: str = ""
    held_to: float | None = None

    def __post_init__(self) -> None:
        if self.status != REPRODUCED and not self.reason:
            raise ValueError(f"{self.quantity} is marked {self.status!r} without a reason.")

    @property
    def gap(self) -> float:
        """Ours less the published value."""
        return math.nan if self.ours is None else self.ours - self.published

    @property
    def verdict(self) -> str:
        """`status`, or `FAILED` if ours is out of tolerance or is NaN."""
        if self.ours is None:
            return FAILED if self.status == REPRODUCED else self.status
        target = self.published if self.held_to is None else self.held_to
        return self.status if abs(self.ours - target) <= self.tolerance * (1 + 1e-9) else FAILED


def coverage(source: str, table: str, quantity: str, covered: Sequence[bool], reason: str) -> Comparison:
    """How often 95% intervals held the truth: it must be 0.95, within 3 binomial standard errors."""
    tolerance = 3 * math.sqrt(0.95 * 0.05 / len(covered))
    name = f"simulated: coverage of {quantity} in {len(covered)} stocks"
    share = sum(covered) / len(covered)
    return Comparison(source, table, name, math.nan, share, tolerance, UNPUBLISHED_INPUTS, reason, 0.95)
