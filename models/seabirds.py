"""A delay model of seabird numbers, and tests for cycles in guano yields. After Bergh (1986), chapter 6."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from admbpy import DataError

_STEADY = 1e-3
"""An amplitude below this share of the carrying capacity is no cycle."""


class Cycle(NamedTuple):
    period: float
    """The mean gap between peaks, in years; NaN if the population is steady."""
    amplitude: float
    """Half the range, as a share of the carrying capacity."""


def adults(r: float, M: float, maturity_age: int, years: int = 300, start: float = 0.8) -> np.ndarray:
    """`V[i+1] = V[i] exp(-M) + max(0, r V[i-T+1] (1 - V[i-T+1]))`, after a fall from 1 to `start`."""
    if not (r >= 0 and M >= 0 and start >= 0 and maturity_age >= 1 and maturity_age % 1 == 0):
        raise DataError("`r`, `M` and `start` must be 0 or more, and `maturity_age` a whole number from 1.")
    lag = int(maturity_age)
    V = [1.0] * (lag - 1) + [start]
    for _ in range(years):
        V.append(V[-1] * math.exp(-M) + max(0.0, r * V[-lag] * (1 - V[-lag])))
    return np.array(V[lag:])


def cycle(r: float, M: float, maturity_age: int) -> Cycle:
    """The behaviour of `adults` in the last 100 of 300 years."""
    from scipy.signal import find_peaks

    V = adults(r, M, maturity_age)[-100:]
    peaks, amplitude = find_peaks(V)[0], float(np.ptp(V)) / 2
    return Cycle(
        float(np.diff(peaks).mean()) if amplitude > _STEADY and len(peaks) > 1 else math.nan, amplitude
    )


def exceedance(x: float, rank: int, ordinates: int) -> float:
    """The chance that, in white noise, the `rank`-th largest share of a periodogram exceeds `x`."""
    if not 1 <= rank <= ordinates:
        raise DataError(f"`rank` is {rank}, but it must be from 1 to the {ordinates} ordinates.")
    # The terms are huge and cancel, so they are summed in whole numbers.
    top, bottom = Fraction(x).as_integer_ratio()
    total = sum(
        (-1) ** (j - rank)
        * math.comb(j - 1, rank - 1)
        * math.comb(ordinates, j)
        * (bottom - j * top) ** (ordinates - 1)
        for j in range(rank, ordinates + 1)
        if j * top < bottom
    )
    return total / bottom ** (ordinates - 1)


def critical_level(probability: float, rank: int, ordinates: int) -> float:
    """The `x` whose `exceedance` is `probability`."""
    from scipy.optimize import brentq

    if not 0 < probability < 1:
        raise DataError(f"`probability` is {probability}, but it must lie between 0 and 1.")
    return brentq(lambda x: exceedance(x, rank, ordinates) - probability, 0.0, 1.0)


def periodogram(series: pd.Series | ArrayLike) -> pd.DataFrame:
    """By harmonic: its `period`, `share` of the variance, `rank` and `p` value against white noise.

    A p value below the first rank is that of the rank, not of the harmonic. A trend is not removed.
    """
    values = _unbroken("series", series)
    count = (len(values) - 1) // 2
    harmonics = pd.RangeIndex(1, count + 1, name="harmonic")
    power = pd.Series(np.abs(np.fft.rfft(values)[1 : count + 1]) ** 2, harmonics)
    share, rank = power / power.sum(), power.rank(ascending=False, method="first").astype(int)
    p = [exceedance(x, k, count) for x, k in zip(share, rank, strict=True)]
    return pd.DataFrame({"period": len(values) / harmonics.to_numpy(), "share": share, "rank": rank, "p": p})


def coherency(
    first: pd.Series | ArrayLike, second: pd.Series | ArrayLike, half_width: int = 2, level: float = 0.95
) -> pd.DataFrame:
    """By harmonic: its `period`, the squared `coherency`, and the `critical` value that chance would give.

    Spectra are smoothed over `half_width` harmonics on each side, the two outermost at half weight. Harmonics
    nearer than that to either end are left out, as their windows would count some ordinates twice.
    """
    from scipy.stats import f

    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        first, second = first.sort_index().align(second.sort_index(), join="inner")
    x, y = _unbroken("first", first), _unbroken("second", second)
    count = (len(x) - 1) // 2
    if len(x) != len(y):
        raise DataError(f"`first` has {len(x)} years and `second` {len(y)}. Label them by year, as Series.")
    if not 1 <= half_width <= (count - 1) // 2:
        raise DataError(f"With {len(x)} years, `half_width` must be from 1 to {(count - 1) // 2}.")
    window = np.r_[0.5, np.ones(2 * half_width - 1), 0.5] / (2 * half_width)
    X, Y = (np.fft.rfft(each)[1 : count + 1] for each in (x, y))
    xy, xx, yy = (np.abs(np.convolve(a * b.conj(), window, "valid")) for a, b in ((X, Y), (X, X), (Y, Y)))
    freedom = 2 / (window**2).sum()
    point = f.ppf(level, 2, freedom - 2)
    harmonics = pd.RangeIndex(1 + half_width, count + 1 - half_width, name="harmonic")
    critical = 2 * point / (freedom - 2 + 2 * point)
    columns = {"period": len(x) / harmonics.to_numpy(), "coherency": xy**2 / (xx * yy), "critical": critical}
    return pd.DataFrame(columns, harmonics)


def breeder_index(guano: pd.Series) -> pd.Series:
    """The sum of the guano of 3 to 14 years before, discounted by 5% a year. NaN where any is missing."""
    return _lagged_sum(_by_year("guano", guano), {lag: math.exp(-0.05 * lag) for lag in range(3, 15)})


def cohort_correlation(
    recruits: pd.Series, other: pd.Series, mass: pd.Series, M: float = 0.5, power: float = 0.0
) -> pd.DataFrame:
    """For each range of the ages of `mass`, the `correlation` of the biomass of those ages with `other`.

    `recruits` is one island's guano, taken as fish recruitment, and `other` a second island's. Both are first
    divided by their breeder index to this `power`. `years` counts the pairs.
    """
    if not (0 <= power <= 1 and M >= 0):
        raise DataError("`power` must be from 0 to 1, and `M` 0 or more.")
    first, second = _by_year("recruits", recruits), _by_year("other", other)
    if power:
        first, second = (each / breeder_index(each).reindex(each.index) ** power for each in (first, second))
    weights = _by_year("mass", mass)
    if weights.isna().any():
        raise DataError("`mass` needs a value for every age from its youngest to its oldest.")
    weights = weights * np.exp(-M * weights.index.to_numpy())
    rows = {}
    for last in weights.index:
        for youngest in weights.index[weights.index <= last]:
            pairs = pd.concat(
                [_lagged_sum(first, weights.loc[youngest:last].to_dict()), second], axis=1
            ).dropna()
            rows[youngest, last] = (pairs.corr(min_periods=3).iat[0, 1], len(pairs))
    index = pd.MultiIndex.from_tuples(rows, names=["first_age", "last_age"])
    return pd.DataFrame(rows.values(), index, ["correlation", "years"])


def _lagged_sum(series: pd.Series, weights: dict[int, float]) -> pd.Series:
    lagged = [weight * series.set_axis(series.index + lag) for lag, weight in weights.items()]
    return pd.concat(lagged, axis=1).sort_index().sum(axis=1, skipna=False)


def _by_year(name: str, series: pd.Series | ArrayLike) -> pd.Series:
    """In order, with NaN for the labels that it skips."""
    series = pd.Series(series, dtype=float)
    if series.empty or series.index.dtype.kind not in "iu" or not series.index.is_unique:
        raise DataError(f"`{name}` must be labelled by whole numbers, each once.")
    return series.reindex(range(series.index.min(), series.index.max() + 1))


def _unbroken(name: str, series: pd.Series | ArrayLike) -> np.ndarray:
    series = _by_year(name, series)
    for year in series.index[~np.isfinite(series)]:
        raise DataError(f"`{name}` has no value for {year}, but a spectrum needs every year.")
    if len(series) < 5 or series.nunique() == 1:
        raise DataError(f"`{name}` needs at least 5 years, not all the same.")
    return series.to_numpy()
