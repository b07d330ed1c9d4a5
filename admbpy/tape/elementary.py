"""Functions that the C library lacks, and exponentials and logs without branches, so that loops use vectors."""

from __future__ import annotations

import math

from admbpy.tape.native import bits_of, fma, from_bits, inline, kernel, select

_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
"""log 2 in two parts. The first has trailing zeros, so its product with an exponent is exact."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a number to a whole one, and leaves that in the low bits."""
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(23, 1, -2))
_SMALLEST_NORMAL = 2.0**-1022
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_ASYMPTOTIC = 15.0
"""From here on, the series of the polygamma functions up to the fifth are right to rounding."""


@inline
def _reduced(x: float) -> tuple[float, int]:
    """exp(r) - 1 by Taylor's series, and k, where x = k log 2 + r."""
    shifted = fma(x, 1 / _LOG2_HIGH, _ROUNDER)
    k = shifted - _ROUNDER
    r = fma(k, -_LOG2_LOW, fma(k, -_LOG2_HIGH, x))
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = fma(series, r, coefficient)
    return fma(series, r * r, r), bits_of(shifted) - bits_of(_ROUNDER)


@inline
def exp(x: float) -> float:
    """Within one unit in the last place."""
    small, whole = _reduced(min(max(x, -746.0), 710.0))
    # Two factors, as 2**k itself can be too large or too small to hold.
    half = whole >> 1
    return (1.0 + small) * from_bits((half + 1023) << 52) * from_bits((whole - half + 1023) << 52)


@inline
def expm1(x: float) -> float:
    """Within two units in the last place."""
    small, whole = _reduced(min(max(x, -40.0), 710.0))
    half = from_bits((whole + 1022) << 52)  # 2**k itself can be too large to hold.
    return select(whole == 0, small, 2 * fma(half, small, half - 0.5))


@inline
def log1p(x: float) -> float:
    """The log of the rounded sum, and then the first-order effect of that rounding."""
    near = 1 + x
    return log(near) + select(near > 0 and near < 1e300, (x - (near - 1)) / near, 0.0)


@inline
def log(x: float) -> float:
    """Within one unit in the last place. With x = 2**k (1 + f), log(1 + f) is twice atanh(f / (2 + f))."""
    tiny = x < _SMALLEST_NORMAL
    bits = bits_of(select(tiny, x * 18014398509481984.0, x))  # 2**54
    whole = (bits - bits_of(math.sqrt(0.5))) >> 52
    f = from_bits(bits - (whole << 52)) - 1.0
    k = from_bits(bits_of(_ROUNDER) + whole) - _ROUNDER - select(tiny, 54.0, 0.0)
    s = f / (2.0 + f)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = fma(series, s * s, coefficient)
    half_square = 0.5 * f * f
    small = fma(s, fma(series, s * s, half_square), k * _LOG2_LOW)
    result = fma(k, _LOG2_HIGH, f - (half_square - small))
    return select(x > 0, select(x < math.inf, result, x), select(x == 0, -math.inf, math.nan))


@kernel
def polygamma(order: int, x: float) -> float:
    """The derivative of this order of the digamma function: its recurrence, and then its asymptotic series."""
    if not x > 0 and (not x > -math.inf or x == math.floor(x)):
        return math.inf if order % 2 == 1 and math.isfinite(x) else math.nan
    sign, factorial = (1.0 if order % 2 == 1 else -1.0), 1.0
    for k in range(2, order + 1):
        factorial *= k
    if x < 0:
        return -sign * polygamma(order, 1 - x) - math.pi * _cotangent_derivative(order, x)
    passed = 0.0
    while x < _ASYMPTOTIC:
        passed += _whole_power(1 / x, order + 1)
        x += 1
    inverse = 1 / x
    power = _whole_power(inverse, order)
    result = (power / order if order > 0 else -math.log(x)) + 0.5 * power * inverse
    ratio, j = (order + 1) / 2, 2
    for bernoulli in _BERNOULLI:
        power *= inverse * inverse
        result += bernoulli * ratio * power
        ratio *= (j + order) * (j + order + 1) / ((j + 1) * (j + 2))
        j += 2
    return sign * factorial * (result + passed)


@inline
def _whole_power(x: float, exponent: int) -> float:
    result = 1.0
    for _ in range(exponent):
        result *= x
    return result


@inline
def _cotangent_derivative(order: int, x: float) -> float:
    """Of cot(pi x), up to the order that the Laplace approximation of a trigamma function needs."""
    c = 1 / math.tan(math.pi * (x - math.floor(x + 0.5)))
    if order == 0:
        return c
    common = _whole_power(-math.pi, order) * (1 + c * c)
    if order <= 2:
        return common * (2 * c if order == 2 else 1.0)
    if order <= 4:
        return common * (2 + 6 * c * c if order == 3 else c * (16 + 24 * c * c))
    return math.nan
