"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021, Bayesian Analysis 16(2)).

Within this module arrays are (elements, chains, draws), with the draws in the order that they were made.
"""

from typing import NamedTuple

import numpy as np

FEWEST_DRAWS = 8
_BATCH = 2**19
"""Values worked on at once, which bounds the memory."""


class Mixing(NamedTuple):
    """For each element. NaN for one that is constant or not finite, or if the chains are too short."""

    mcse: np.ndarray
    """The Monte Carlo standard error of the mean."""
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def mixing_of(values: np.ndarray) -> Mixing:
    """`values` is (chains, draws, elements)."""
    chains, draws, elements = values.shape
    table = np.full((len(Mixing._fields), elements), np.nan)
    usable = np.flatnonzero(varies(values) & (draws >= FEWEST_DRAWS))
    width = max(1, _BATCH // (chains * draws))
    with np.errstate(all="ignore"):
        for start in range(0, len(usable), width):
            chosen = usable[start : start + width]
            table[:, chosen] = _mixing(np.ascontiguousarray(np.moveaxis(values[..., chosen], 2, 0)))
    return Mixing(*table)


def varies(values: np.ndarray) -> np.ndarray:
    """For each element of (chains, draws, elements), whether it is finite and moves by more than rounding."""
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    with np.errstate(all="ignore"):
        return high - low > 1e-14 * np.maximum(np.abs(low), np.abs(high))


def effective_size(x: np.ndarray) -> np.ndarray:
    """Of the mean, by Geyer's initial monotone sequence on autocorrelations pooled over the chains."""
    _, chains, draws = x.shape
    means = x.mean(axis=2, keepdims=True)
    length = 1 << (2 * draws - 1).bit_length()
    spectrum = np.fft.rfft(x - means, length)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :draws] / draws
    within = covariances[:, :1] * draws / (draws - 1)
    pooled = covariances[:, :1] + (means.var(axis=1, ddof=1) if chains > 1 else 0.0)
    with np.errstate(all="ignore"):
        correlations = 1 - (within - covariances) / pooled
    correlations[:, 0] = 1
    even, odd = correlations[:, 0 : draws - 2 : 2], correlations[:, 1 : draws - 1 : 2]
    positive = np.logical_and.accumulate(even + odd > 0, axis=1)
    positive[:, -1] = False
    total = np.sum(np.minimum.accumulate(even + odd, axis=1), axis=1, where=positive)
    # The next even lag steadies the estimate for antithetic chains, and the floor bounds it.
    following = np.maximum(even[np.arange(len(x)), positive.sum(axis=1)], 0.0)
    time = np.maximum(2 * total - 1 + following, 1 / np.log10(chains * draws))
    return np.where(pooled[:, 0] > 0, chains * draws / time, np.nan)


def _mixing(whole: np.ndarray) -> Mixing:
    half = whole.shape[2] // 2
    x = np.concatenate([whole[..., :half], whole[..., -half:]], axis=1)
    median = np.median(whole, axis=(1, 2), keepdims=True)
    # A chain that rejects moves repeats its draws. An interpolated quantile could round to either side of such a
    # run and so count all of it or none; a quantile that is itself a draw cannot.
    low, high = np.quantile(whole, [0.05, 0.95], axis=(1, 2), keepdims=True, method="lower")
    scores = _normal_scores(x)
    return Mixing(
        whole.std(axis=(1, 2), ddof=1) / np.sqrt(effective_size(x)),
        effective_size(scores),
        np.fmin(effective_size(1.0 * (x <= low)), effective_size(1.0 * (x <= high))),
        np.fmax(_r_hat(scores), _r_hat(_normal_scores(np.abs(x - median)))),
    )


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Ranks over all chains, ties averaged, as normal quantiles."""
    from scipy.special import ndtri

    flat = x.reshape(len(x), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=-np.inf, append=np.inf) > 0
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, count - 1)[:, ::-1], axis=1)[:, ::-1]
    # Every average rank is a multiple of a half, so one table of quantiles serves all elements.
    table = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    draws = x.shape[2]
    return np.sqrt(
        (draws - 1) / draws + x.mean(axis=2).var(axis=1, ddof=1) / x.var(axis=2, ddof=1).mean(axis=1)
    )
