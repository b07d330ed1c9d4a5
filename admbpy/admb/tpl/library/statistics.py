"""More of ADMB's add-on `statsLib`. Its densities are negative logarithms, summed over vectors."""

from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index, to_real
from admbpy.admb.tpl.library.densities import DENSITY, cumd_norm, log_negative_binomial, summed
from admbpy.admb.tpl.library.numeric import mean, norm2, size_count
from admbpy.admb.tpl.library.random import Generator
from admbpy.admb.tpl.library.registry import EACH, array, broadcast, function, ranked, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.taped import total
from admbpy.admb.tpl.types import DOUBLE, REAL, VARIABLE, Type


def _student(residual: Any, df: Any) -> Any:
    half = 0.5 * (df + 1)
    scale = (
        0.5 * s.log(df * 3.141593) + s.log_gamma(0.5 * df) - s.log_gamma(half)
    )  # ADMB's pi has seven digits.
    return scale + half * s.log(1 + s.divide(residual * residual, df))


def _negative_binomial(x: Any, mu: Any, k: Any) -> Any:
    coefficient = s.log_gamma(k + x) - s.log_gamma(k) - s.log_gamma(x + 1)
    return coefficient + k * s.log(k) + x * s.log(mu) - (k + x) * s.log(mu + k)


def _zero_inflated(x: Any, mu: Any, k: Any, p: Any) -> Any:
    return s.branch(
        x == 0,
        lambda: s.log(p + (1 - p) * s.power(s.divide(k, k + mu), k)),
        lambda: s.log(1 - p) + _negative_binomial(x, mu, k),
    )


def _exponential_logistic(x: Any, alpha: Any, beta: Any, gamma: Any) -> Any:
    height = s.divide(s.power(s.divide(1 - gamma, gamma), gamma), 1 - gamma)
    return height * s.exp(alpha * gamma * (beta - x)) / (1 + s.exp(alpha * (beta - x)))


function("dunif", DENSITY)(lambda x, low, high: s.log(to_real(high - low)))
function("dstudent_t", DENSITY)(lambda residual, df: summed(_student, residual, df))
function("dnbinom", DENSITY)(lambda x, mu, k: -summed(_negative_binomial, x, mu, k))
function("dnbinom_tau", DENSITY)(lambda x, mu, tau: -summed(log_negative_binomial, x, mu, tau))
function("dzinbinom", DENSITY)(lambda x, mu, k, p: -summed(_zero_inflated, x, mu, k, p))
function("eplogis", EACH)(
    lambda x, alpha, beta, gamma: broadcast(_exponential_logistic, x, alpha, beta, gamma)
)


@function("dinvgamma", DENSITY)
def _dinvgamma(x: Any, a: Any, b: Any) -> Any:
    return summed(
        lambda x, a, b: s.log_gamma(a) - a * s.log(b) + (a + 1) * s.log(x) + s.divide(b, x), x, a, b
    )


def _shares(v: Any) -> Array:
    return array(v, 1) / total(v.items())


@function("neff", REAL)
def _neff(observed: Any, predicted: Any) -> Any:
    return s.stop_gradient(s.divide((1 - array(predicted, 1)) * predicted, norm2(observed - predicted)))


@function("dmvlogistic", DENSITY, references=(2,), needs="machine")
def _dmvlogistic(machine: Machine, observed: Any, predicted: Any, variance: Any) -> Any:
    """The multivariate logistic likelihood, with its variance concentrated out."""
    array(observed, 2).match(predicted, 2)
    squares = []
    for seen, fitted in zip(observed.items(), predicted.items(), strict=True):
        residuals = (_shares(seen) + 0.001 / len(seen)).map(s.log) - (
            _shares(fitted) + 0.001 / len(seen)
        ).map(s.log)
        squares.append(norm2(residuals - mean(residuals)))
    freedom = size_count(observed) - len(observed)
    estimate = s.divide(total(squares), freedom)
    store(machine, variance, s.stop_gradient(estimate))
    return freedom * s.log(estimate)


@function("rmvlogistic", Type(DOUBLE, 1))
def _rmvlogistic(p: Any, spread: Any, seed: Any) -> Array:
    generator = Generator(to_index(seed))
    return _shares(array(p, 1).map(lambda share: share * s.exp(spread * generator.normal())))


def _key(means: Any, sds: Any, edges: list[Any], lo: int) -> Array:
    array(means, 1).match(sds, 1)
    rows = []
    for mu, sd in zip(means.items(), sds.items(), strict=True):
        shares = [cumd_norm(s.divide(b - mu, sd)) - cumd_norm(s.divide(a - mu, sd)) for a, b in edges]
        rows.append(_shares(Array(lo, shares, 1, DOUBLE)))
    return Array(means.lo, rows, 2, DOUBLE)


@function("ageLengthKey", ranked(2, of=(1,)))
def _age_length_key(means: Any, sds: Any, edges: Any) -> Array:
    items = array(edges, 1).items()
    return _key(means, sds, list(zip(items, items[1:], strict=False)), edges.lo)


@function("ALK", Type(VARIABLE, 2))
def _alk(means: Any, sds: Any, middles: Any) -> Array:
    half = 0.5 * (array(middles, 1).at(middles.lo + 1) - middles.at(middles.lo))
    return _key(means, sds, [(x - half, x + half) for x in middles.items()], middles.lo)


@function("pearson_residuals", Type(DOUBLE, 1))
def _pearson_residuals(size: Any, observed: Any, predicted: Any) -> Any:
    def residual(seen: Any, fitted: Any) -> Any:
        return (seen - fitted) / s.sqrt(s.divide(fitted * (1 - fitted), to_index(size)) + 0.01 / 14)

    return broadcast(residual, _shares(observed), _shares(predicted))


@function("get_ft", REAL)
def _get_ft(catch: Any, m: Any, selectivity: Any, biomass: Any) -> Any:
    """The fishing mortality that takes a catch, by 50 of ADMB's steps from Pope's approximation."""
    f = s.divide(to_real(catch), array(selectivity, 1) * array(biomass, 1) * s.exp(-0.5 * m))
    for _ in range(50):
        taken, slope = 0.0, 0.0
        for v, b in zip(selectivity.items(), biomass.items(), strict=True):
            z = m + f * v
            share, alive = s.divide(f * v, z), s.exp(-z)
            taken += share * (1 - alive) * b
            slope += (s.divide((1 - alive) * (1 - share), z) + share * alive) * b
        f -= s.divide(taken - catch, slope)
    return f
