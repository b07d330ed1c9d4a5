"""Summaries of replicates, which lie along the first axis."""

from typing import NamedTuple

import numpy as np

from admbpy.core.intervals import normal_quantile


class Spread(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def tails(level: float) -> list[float]:
    normal_quantile(level)  # Checks it.
    return [(1 - level) / 2, (1 + level) / 2]


def spread(values: np.ndarray, level: float) -> Spread:
    """With the percentile interval. NaN if there are too few replicates."""
    probabilities, unknown = tails(level), np.full(values.shape[1:], np.nan)
    with np.errstate(all="ignore"):
        if len(values) < 2:
            return Spread(values[0] if len(values) else unknown, unknown, unknown, unknown)
        # About the first row, so that a constant has exactly no spread.
        centred = values - values[0]
        return Spread(
            values[0] + centred.mean(0), centred.std(0, ddof=1), *np.quantile(values, probabilities, 0)
        )


def bootstrap_spread(
    estimate: np.ndarray, values: np.ndarray, truth: np.ndarray | None, level: float
) -> Spread:
    """Of bootstrap values, where `truth` has each replicate's own true values if processes were redrawn.

    A biomass then varies among replicates mostly because each has a history of its own, which says
    nothing of the real one. So its errors are moved to the estimate: as ratios if it is positive, or else as
    differences.
    """
    plain = spread(values, level)
    if truth is None or len(values) < 2:
        return plain
    moving = (truth != truth[0]).any(axis=0)
    positive = (estimate > 0) & (truth > 0).all(axis=0) & (values > 0).all(axis=0)
    with np.errstate(all="ignore"):
        moved = spread(np.where(positive, estimate * values / truth, estimate + values - truth), level)
        # The truth lies as far below the estimate as the replicates lie above theirs.
        ends = [
            np.where(positive, estimate**2 / end, 2 * estimate - end) for end in (moved.upper, moved.lower)
        ]
    return Spread(*(np.where(moving, new, old) for new, old in zip((*moved[:2], *ends), plain, strict=True)))


def relative(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """NaN where the denominator is zero."""
    with np.errstate(all="ignore"):
        return numerator / np.where(denominator != 0, np.abs(denominator), np.nan)
