"""One published number beside ours, and the verdict that follows from their gap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Self

REPRODUCED = "reproduced"
CLOSE = "close"
NOT_REPRODUCED = NOT_REPRODUCIBLE = "not reproduced"
MISPRINT = "misprint"
CHECKED = "checked"
SHOWN = "shown only"
UNPUBLISHED_INPUTS = "inputs never published"
FAILED = "FAILED"

CLOSE_SHARE = 0.1
"""A gap that is outside the tolerance, but within this share of the published value, is called close."""
PUBLISHED_ERRORS = 2
"""Monte Carlo standard errors allowed against a published value. One right value in 20 lies outside them."""
HELD_ERRORS = 3
"""Those allowed against `held_to`. A miss there is a failure, so it must be rare by chance."""


def half_unit(printed: str) -> float:
    """The most by which rounding has changed a number that is printed as this text.

    >>> half_unit("0.430"), half_unit("29340"), half_unit("2.67e4")
    (0.0005, 0.5, 50.0)
    """
    return 0.5 * 10.0 ** int(Decimal(printed).as_tuple().exponent)


@dataclass(frozen=True)
class Comparison:
    """A published number and ours. `tolerance` is what rounding and Monte Carlo error can explain.

    `status` says what the row is meant to show. With `REPRODUCED`, a gap beyond the tolerance is a failure
    of this program. With `NOT_REPRODUCED` a gap is known, and its size sets the verdict. `MISPRINT`, `SHOWN`
    and `UNPUBLISHED_INPUTS` mark rows that are no test of the source. All but the first need a `reason`.

    `held_to` is a value known independently, which ours must be within `held_within` of (by default, within
    `tolerance`). Where nothing can be computed, `ours` is None; where nothing was printed, `published` is NaN.

    >>> Comparison("A paper", "3", "MSY", 100.0, 104.0, 0.5, NOT_REPRODUCED, "Its data are rounded.").verdict
    'close'
    """

    source: str
    table: str
    quantity: str
    published: float
    ours: float | None
    tolerance: float = math.nan
    status: str = REPRODUCED
    reason: str = ""
    held_to: float | None = None
    held_within: float | None = None

    def __post_init__(self) -> None:
        if self.status != REPRODUCED and not self.reason:
            raise ValueError(f"{self.quantity} is marked {self.status!r} without a reason.")

    def held(self, recorded: str | None, error: float = 0.0) -> Self:
        """This row, held to the result `recorded` from an independent implementation, if there is one.

        Ours may differ by a unit in the last digit, half for rounding and half for the convergence of that
        implementation. For a result of random draws, `error` is the standard error of the difference, which
        takes the place of the second half.
        """
        if recorded is None:
            return self
        within = half_unit(recorded) + (HELD_ERRORS * error or half_unit(recorded))
        return replace(self, held_to=float(recorded), held_within=within)

    @property
    def gap(self) -> float:
        """Ours less the published value."""
        return math.nan if self.ours is None else self.ours - self.published

    @property
    def gap_percent(self) -> float:
        """The gap as a percentage of the size of the published value; NaN if that is 0."""
        return 100 * self.gap / abs(self.published) if self.published else math.nan

    @property
    def verdict(self) -> str:
        """One of the eight words at the top of this module, which docs/published.md defines."""
        if self.ours is None:
            return FAILED if self.status == REPRODUCED else self.status
        allowed = self.tolerance if self.held_within is None else self.held_within
        if math.isnan(self.ours) or (
            self.held_to is not None and not _within(self.ours - self.held_to, allowed)
        ):
            return FAILED
        if self.status == MISPRINT:
            return MISPRINT
        if self.status in (SHOWN, UNPUBLISHED_INPUTS) or math.isnan(self.published):
            return SHOWN if self.held_to is None else CHECKED
        if _within(self.gap, self.tolerance):
            return REPRODUCED
        if self.status == REPRODUCED:
            return FAILED
        return CLOSE if _within(self.gap, CLOSE_SHARE * abs(self.published)) else NOT_REPRODUCED


def _within(gap: float, tolerance: float) -> bool:
    # A gap of exactly half a unit must not be lost to binary fractions.
    return abs(gap) <= tolerance * (1 + 1e-9)


def identity(
    source: str, table: str, quantity: str, published: float, ours: float, rounding: float, reason: str
) -> Comparison:
    """A printed number that must follow from other printed numbers, to the `rounding` of them all."""
    return Comparison(source, table, quantity, published, ours, math.nan, SHOWN, reason, published, rounding)


def coverage(source: str, table: str, quantity: str, covered: Sequence[bool], reason: str) -> Comparison:
    """The share of 95% intervals that held the truth, which must be 0.95 within its binomial error."""
    within = HELD_ERRORS * math.sqrt(0.95 * 0.05 / len(covered))
    name = f"simulated: coverage of {quantity} in {len(covered)} stocks"
    share = sum(covered) / len(covered)
    return Comparison(source, table, name, math.nan, share, math.nan, SHOWN, reason, 0.95, within)
