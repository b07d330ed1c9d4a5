"""Whether the labels of a dim are evenly spaced, as a series that steps along it assumes."""

from typing import NamedTuple

import numpy as np

_CALENDAR = (1000, 3000)
"""Labels outside these limits are not taken for years: they may be row numbers, or codes such as 199912."""
_EVEN = 0.15
"""Steps that differ by less than this share count as equal, as those of months and of rounded fractions do."""


class Series(NamedTuple):
    """A quantity whose distribution takes each label of `dim` to be one step after the last."""

    name: str
    dim: str
    kind: str
    """The distribution's class."""
    takes_inputs: bool
    """Whether the length of each step could have been passed to it."""


def holds_years(dim: str, labels: np.ndarray) -> bool:
    """Whether the dim is named for years, and its labels are calendar years."""
    return (
        dim.lower().rpartition("_")[2] in ("year", "years", "yr")
        and labels.ndim == 1
        and labels.dtype.kind in "iuf"
        and bool(((labels % 1 == 0) & (labels > _CALENDAR[0]) & (labels < _CALENDAR[1])).all())
    )


def first_break(dim: str, labels: np.ndarray) -> tuple[object, object] | None:
    """The first neighbours that are further apart than others, or are years out of order."""
    if labels.ndim != 1 or len(labels) < 3 or labels.dtype.kind not in "iufM":
        return None
    steps = np.diff(labels if labels.dtype.kind == "M" else labels.astype(float)).astype(float)
    forward = steps * np.sign(steps[0])
    if not (forward > 0).all() and not holds_years(dim, labels):
        return None  # Numbers in no order only name things.
    odd = forward <= 0 if (forward <= 0).any() else forward > (1 + _EVEN) * forward.min()
    return (labels[np.argmax(odd)], labels[np.argmax(odd) + 1]) if odd.any() else None


def year_steps(dim: str, labels: np.ndarray) -> tuple[int, ...] | None:
    """If the labels are rising years with gaps, the length of each step in units of their greatest common divisor."""
    if not holds_years(dim, labels) or len(labels) < 3:
        return None
    steps = np.diff(labels.astype(int))
    return tuple((steps // np.gcd.reduce(steps)).tolist()) if 0 < steps.min() < steps.max() else None
