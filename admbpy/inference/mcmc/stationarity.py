"""The tests of Geweke (1992) and of Heidelberger and Welch (1983) on one chain, as R's coda defines them."""

import math
from typing import NamedTuple

import numpy as np

FEWEST_DRAWS = 50


class HeidelbergerWelch(NamedTuple):
    stationary: bool
    start: float
    """How many draws had to be dropped from the front. NaN, like the last two, if no start passes."""
    p_value: float
    precise: bool
    """Whether the half-width of the mean's 95% interval is within the tolerance."""
    mean: float
    half_width: float


def spectrum_at_zero(x: np.ndarray) -> float:
    """From the Yule-Walker autoregression of least AIC: innovation variance / (1 - sum of coefficients)^2."""
    n = len(x)
    centred = x - x.mean()
    # Relative, where coda's test for a constant is absolute and takes a catchability of 1e-9 for one.
    if np.ptp(x) <= 1e-14 * np.abs(x).max():
        return 0.0
    most = min(n - 2, int(10 * math.log10(n)))
    covariances = np.array([centred[lag:] @ centred[: n - lag] for lag in range(most + 1)]) / n
    coefficients, variance = np.zeros(0), covariances[0]
    best = (n * math.log(variance), variance * n / (n - 1))
    for order in range(1, most + 1):  # the Levinson-Durbin recursion
        partial = (covariances[order] - coefficients @ covariances[order - 1 : 0 : -1]) / variance
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= 1 - partial**2
        density = variance * n / (n - order - 1) / (1 - coefficients.sum()) ** 2
        best = min(best, (n * math.log(variance) + 2 * order, density))
    return float(best[1])


def geweke(x: np.ndarray, first: float = 0.1, last: float = 0.5) -> float:
    """The z-score of the difference between the means of the first and the last part."""
    n = len(x)
    early, late = x[: math.ceil(1 + first * (n - 1))], x[math.floor(n - last * (n - 1)) - 1 :]
    variance = spectrum_at_zero(early) / len(early) + spectrum_at_zero(late) / len(late)
    with np.errstate(all="ignore"):
        return float((early.mean() - late.mean()) / np.sqrt(variance))


def heidelberger_welch(
    x: np.ndarray, tolerance: float = 0.1, significance: float = 0.05
) -> HeidelbergerWelch:
    n = len(x)
    density, p_value = spectrum_at_zero(x[math.ceil(n / 2) - 1 :]), math.nan
    for start in (math.ceil(tenths * n / 10) for tenths in range(5 if density > 0 else 0)):
        kept = x[start:]
        bridge = np.cumsum(kept - kept.mean())
        p_value = _cramer_von_mises_tail(bridge @ bridge / (len(kept) ** 2 * density))
        if p_value > significance:
            mean, half_width = float(kept.mean()), 1.96 * math.sqrt(spectrum_at_zero(kept) / len(kept))
            return HeidelbergerWelch(
                True, start, p_value, half_width <= tolerance * abs(mean), mean, half_width
            )
    return HeidelbergerWelch(False, math.nan, p_value, False, math.nan, math.nan)


def _cramer_von_mises_tail(statistic: float) -> float:
    """By the series of Anderson and Darling (1952).

    Its first four terms, where coda stops, fall again for a large statistic and so pass the worst chains.
    """
    from scipy.special import gamma, kv

    if statistic > 6:
        return 0.0  # under 1e-13
    k = np.arange(20)
    u = (4 * k + 1) ** 2 / (16 * statistic)
    terms = gamma(k + 0.5) / gamma(k + 1) * np.sqrt(4 * k + 1) * np.exp(-u) * kv(0.25, u)
    return float(np.clip(1 - terms.sum() / (math.pi**1.5 * math.sqrt(statistic)), 0.0, 1.0))
