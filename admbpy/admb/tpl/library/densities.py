"""Likelihoods and distribution functions, with ADMB's conventions and approximations."""

import math
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_real
from admbpy.admb.tpl.faults import Fault, warn_here
from admbpy.admb.tpl.library.numeric import mean, norm2, size_count
from admbpy.admb.tpl.library.registry import EACH, NUMBER, array, broadcast, elementwise, function, ranked
from admbpy.admb.tpl.taped import here, total
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.types import VARIABLE, Type

DENSITY = ranked(0, VARIABLE)
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def summed(scalar: Callable[..., Any], *arguments: Any) -> Any:
    terms = broadcast(scalar, *arguments)
    return total(terms.flat()) if isinstance(terms, Array) else terms


def _normal(x: Any, mu: Any, sd: Any) -> Any:
    z = s.divide(x - mu, sd)
    return _HALF_LOG_2PI + s.log(sd) + 0.5 * z * z


def _log_gamma_density(x: Any, shape: Any, rate: Any) -> Any:
    return shape * s.log(rate) + (shape - 1) * s.log(x) - rate * x - s.log_gamma(shape)


def _log_poisson(x: Any, mu: Any) -> Any:
    return x * s.log(mu) - mu - s.log_gamma(x + 1)


def _log_choose(n: Any, k: Any) -> Any:
    return s.log_gamma(n + 1) - s.log_gamma(k + 1) - s.log_gamma(n - k + 1)


def log_negative_binomial(x: Any, mu: Any, tau: Any) -> Any:
    """`tau` is the ratio of the variance to the mean."""
    r = s.divide(mu, 1e-120 + (tau - 1))
    coefficient = s.log_gamma(x + r) - s.log_gamma(r) - s.log_gamma(x + 1)
    return coefficient + r * s.log(r) + x * s.log(mu) - (r + x) * s.log(r + mu)


def _beta(x: Any, a: Any, b: Any) -> Any:
    return s.log_gamma(a) + s.log_gamma(b) - s.log_gamma(a + b) - (a - 1) * s.log(x) - (b - 1) * s.log(1 - x)


function("log_gamma_density", EACH)(lambda x, shape, rate: broadcast(_log_gamma_density, x, shape, rate))
function("log_density_poisson", EACH)(lambda x, mu: broadcast(_log_poisson, x, mu))
function("log_negbinomial_density", EACH)(lambda x, mu, tau: broadcast(log_negative_binomial, x, mu, tau))
function("log_comb", EACH)(lambda n, k: broadcast(_log_choose, n, k))
function("plogis", EACH)(
    lambda x, at, scale: broadcast(lambda *v: 1 / (1 + s.mfexp(s.divide(v[1] - v[0], v[2]))), x, at, scale)
)

# ADMB's add-on `statsLib`: negative log densities, summed over vectors.
function("dgamma", DENSITY)(lambda x, shape, rate: -summed(_log_gamma_density, x, shape, rate))
function("dpois", DENSITY)(lambda x, mu: -summed(_log_poisson, x, mu))


def _check_support(name: str, x: Any, upper: float) -> None:
    if any(not 0 < here(item) < upper for item in (x.flat() if isinstance(x, Array) else [x])):
        warn_here(f"`{name}` is given a value outside its range, where it is not finite. ADMB would give 0.")


@function("dbeta", DENSITY)
def _dbeta(x: Any, a: Any, b: Any) -> Any:
    _check_support("dbeta", x, 1)
    return summed(_beta, x, a, b)


@function("dlnorm", DENSITY)
def _dlnorm(x: Any, mu: Any, sd: Any) -> Any:
    _check_support("dlnorm", x, math.inf)
    return summed(lambda x, mu, sd: _normal(s.log(x), mu, sd) + s.log(x), x, mu, sd)


@function("dbinom", DENSITY)
def _dbinom(x: Any, n: Any, p: Any) -> Any:
    if all(isinstance(each, Array) for each in (x, n, p)):
        wrong = here(2 * summed(_log_choose, n, x))
        warn_here(
            f"ADMB's `dbinom` of vectors has the wrong sign on its binomial coefficients, and is {wrong:g} higher."
        )
    return -summed(lambda x, n, p: _log_choose(n, x) + x * s.log(p) + (n - x) * s.log(1 - p), x, n, p)


def dmultinom(x: Any, p: Any) -> Any:
    scale = total(array(p, 1).items())
    terms = summed(lambda x, p: s.log_gamma(x + 1) - x * s.log(s.divide(p, scale)), array(x, 1), p)
    return terms - s.log_gamma(total(x.items()) + 1)


@function("dnorm", DENSITY)
def _dnorm(x: Any, second: Any = None, sd: Any = None, as_log: Any = True) -> Any:
    if sd is not None:
        negative_log = summed(_normal, x, second, sd)
        return negative_log if as_log else s.mfexp(-negative_log)
    if second is None:
        return 0.5 * size_count(x) * s.log(norm2(x))
    if array(x).rank == 1:
        return summed(_normal, x, 0.0, second)
    # Of two matrices, observed and predicted, it is a concentrated chi-squared.
    squares = summed(
        lambda seen, fitted: s.divide((seen - fitted) * (seen - fitted), 0.01 + fitted), x, second
    )
    return 0.5 * size_count(x) * s.log(squares)


@function("regression", NUMBER)
def _regression(observed: Any, predicted: Any) -> Any:
    n = size_count(observed)
    return 0.5 * n * s.log(s.divide(norm2(observed - predicted), n))


@function("robust_regression", NUMBER, needs="types")
def _robust_regression(types: list[Type], observed: Any, predicted: Any, a: Any = 0.7) -> Any:
    squares = array(observed - predicted, 1).map(lambda r: r * r)
    v = a * a * (mean(squares) + 1e-80)
    width = 9.0 if [each.kind for each in types[2:]] == [VARIABLE] else 1.0
    tail = 0.1 / (3 * math.sqrt(math.pi))
    ratios = [s.divide(square, v) for square in squares.items()]
    mixture = [0.95 * s.exp(-0.5 * z) + tail / (1 + (z / width) * (z / width)) for z in ratios]
    return 0.5 * len(ratios) * s.log(v) - total(map(s.log, mixture))


@elementwise("cumd_norm")
def cumd_norm(x: Any) -> Any:
    """Abramowitz and Stegun (1964), 26.2.17."""
    t = 1 / (1 + 0.2316419 * s.absolute(x))
    series = ((((1.330274429 * t - 1.821255978) * t + 1.781477937) * t - 0.356563782) * t + 0.319381530) * t
    tail = 0.3989422804 * s.exp(-0.5 * x * x) * series
    return s.select(x < 0, tail, 1 - tail)


def _rough_normal_quantile(p: Any) -> Any:
    """Abramowitz and Stegun (1964), 26.2.23."""
    t = s.sqrt(-2 * s.log(s.smaller(p, 1 - p)))
    size = t - s.polynomial((0.010328, 0.802853, 2.515517), t) / s.polynomial(
        (0.001308, 0.189269, 1.432788, 1.0), t
    )
    return s.sign(p - 0.5) * size


@elementwise("inv_cumd_norm")
def _inv_cumd_norm(p: Any) -> Any:
    z = _rough_normal_quantile(p)
    return z + 2.50662827 * s.exp(0.5 * z * z) * (p - cumd_norm(z))


def _lower_gamma(log_x: Any, a: Any) -> Any:
    """The regularised incomplete gamma function, by its power series."""
    x = s.exp(log_x)
    reach = 3 * here(x) + 10
    if not reach < 1e5:
        raise Fault("the gamma distribution function is out of admbpy's range here.")
    # Enough terms for any x up to `reach`; the test leaves a guard that x stays so.
    bool(x < reach)
    series: Any = 1.0
    for k in range(int(reach + 9 * math.sqrt(reach) + 10), 0, -1):
        series = 1 + series * x / (a + k)
    return s.exp(a * log_x - x - s.log_gamma(a + 1)) * series


@function("cumd_gamma", NUMBER)
def _cumd_gamma(x: Any, a: Any) -> Any:
    return _lower_gamma(s.log(to_real(x)), to_real(a))


@function("betai", lambda types: NUMBER(types[:3]))
def _betai(a: Any, b: Any, x: Any, _: Any = None) -> Any:
    """The regularised incomplete beta function: Abramowitz and Stegun (1964), 26.5.8, from its nearer end."""
    a, b, x = to_real(a), to_real(b), to_real(x)
    reach = 4 * here(a + b) + 100
    if not reach < 1e9:
        raise Fault("the beta distribution function is out of admbpy's range here.")
    bool(a + b < reach)  # Leaves a guard that these terms are enough.
    low = x * (a + b + 2) < a + 1
    p, q, y = s.select(low, a, b), s.select(low, b, a), s.select(low, x, 1 - x)
    fraction: Any = 1.0
    for m in range(int(2 * math.sqrt(reach)), -1, -1):
        fraction = 1 + s.divide((m + 1) * (q - m - 1) * y, (p + 2 * m + 1) * (p + 2 * m + 2) * fraction)
        fraction = 1 - s.divide((p + m) * (p + q + m) * y, (p + 2 * m) * (p + 2 * m + 1) * fraction)
    log_beta = s.log_gamma(p) + s.log_gamma(q) - s.log_gamma(p + q)
    tail = s.divide(s.power(y, p) * s.exp(q * s.log(1 - y) - log_beta), p * fraction)
    return s.select(low, tail, 1 - tail)


function("pbeta", lambda types: NUMBER(types[:3]))(lambda x, a, b, _=None: _betai(a, b, x))
elementwise("cumd_exponential")(lambda x: s.select(x < 0, 0.5 * s.exp(x), 1 - 0.5 * s.exp(-x)))


@function("inv_cumd_gamma", NUMBER)
def _inv_cumd_gamma(p: Any, a: Any) -> Any:
    """Newton's method on log P(log x), which is concave, from the better of two classical approximations."""
    p, a = to_real(p), to_real(a)
    cube_root = 1 - s.divide(1, 9 * a) + s.divide(_rough_normal_quantile(p), 3 * s.sqrt(a))
    for_small_x = s.divide(s.log(p) + s.log_gamma(a + 1), a)
    log_x = s.larger(for_small_x, s.log(a) + 3 * s.log(s.larger(cube_root, 1e-300)))
    for _ in range(6):
        below = _lower_gamma(log_x, a)
        density = s.exp(a * log_x - s.exp(log_x) - s.log_gamma(a))
        log_x = log_x - s.divide((s.log(below) - s.log(p)) * below, density)
    return s.exp(log_x)
