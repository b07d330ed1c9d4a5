"""More of ADMB's add-on `statsLib`. Its densities are negative logarithms, summed over vectors."""

import math
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index, to_real
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.densities import DENSITY, cumd_norm, dmultinom, log_negative_binomial, summed
from admbpy.admb.tpl.library.numeric import mean, norm2
from admbpy.admb.tpl.library.random import Generator
from admbpy.admb.tpl.library.registry import EACH, array, broadcast, function, ranked, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import Var, total
from admbpy.admb.tpl.taped import scalars as s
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


def _pooled(seen: Array, fitted: Array, least: Any) -> tuple[list[int], Array, Array]:
    """Shares, where a class with at most the `least` observed share joins the next, or else the last, with more."""
    seen.match(fitted, 1)
    seen, fitted = _shares(seen), _shares(fitted)
    kept = [j for j in range(seen.lo, seen.hi + 1) if seen.at(j) > least]
    if not kept:
        raise Fault("no class of this composition has more than the least share.")
    groups = list(zip([seen.lo, *(j + 1 for j in kept)], [*kept[:-1], seen.hi], strict=False))
    first, second = (
        Array(1, [total(v.slice(*group).items()) for group in groups], 1, DOUBLE) for v in (seen, fitted)
    )
    return kept, first, second


def _keep_residuals(machine: Machine, row: Array, kept: list[int], residuals: Array) -> None:
    row.assign(0.0, machine.paths)
    for j, residual in zip(kept, residuals.items(), strict=True):
        machine.paths.write(row.data, row.position(j), residual)


@function("dmultinom", DENSITY, references=(3,), needs="machine")
def _dmultinom(machine: Machine, observed: Any, predicted: Any, *rest: Any) -> Any:
    """Of matrices, it pools small classes, caps the sample size, and gives residuals and their median size."""
    if not rest:
        return dmultinom(observed, predicted)
    if len(rest) != 3:
        raise Fault("`dmultinom` takes 2 or 5 arguments.")
    array(observed, 2).match(predicted, 2)
    terms, sizes = [], []
    for i in range(observed.lo, observed.hi + 1):
        count = total(observed.at(i).items())
        count = count / (1 + 0.009 * count)
        kept, seen, fitted = _pooled(observed.at(i), predicted.at(i), rest[2])
        residuals = broadcast(lambda o, p, n: s.divide(o - p, s.sqrt(p * (1 - p) / n)), seen, fitted, count)
        _keep_residuals(machine, array(rest[0], 2).at(i), kept, residuals)
        sizes += [s.absolute(s.stop_gradient(each)) for each in residuals.items()]
        terms.append(count * (seen * (seen.map(s.log) - fitted.map(s.log))))
    store(machine, rest[1], _ranked_at(sizes, max((len(sizes) + 1) // 2, 1)))
    return total(terms)


def _ranked_at(sizes: list[Any], rank: int) -> Any:
    """The value of this rank from 1. It is the largest that has fewer values below it, so that no sort is recorded."""
    if not any(isinstance(each, Var) for each in sizes):
        return sorted(sizes)[rank - 1]
    found: Any = 0.0
    for size in sizes:
        below = total([(other < size) * 1.0 for other in sizes])
        found = s.select(below < rank, s.larger(found, size), found)
    return found


@function("dmvlogistic", DENSITY, references=(2, 3), needs="machine")
def _dmvlogistic(
    machine: Machine, observed: Any, predicted: Any, third: Any, fourth: Any = None, least: Any = None
) -> Any:
    """The multivariate logistic likelihood, with its variance concentrated out.

    The variance is the third argument, or else the fourth after the residuals, and then small classes are pooled.
    """
    array(observed, 2).match(predicted, 2)
    squares, freedom = [], 0
    for i in range(observed.lo, observed.hi + 1):
        if least is None:
            seen, fitted = (_shares(m.at(i)) + 0.001 / len(m.at(i)) for m in (observed, predicted))
        else:
            kept, seen, fitted = _pooled(observed.at(i), predicted.at(i), least)
        residuals = seen.map(s.log) - fitted.map(s.log)
        residuals = residuals - mean(residuals)
        if least is not None:
            _keep_residuals(machine, array(third, 2).at(i), kept, residuals)
        squares.append(norm2(residuals))
        freedom += len(residuals) - 1
    estimate = s.divide(total(squares), freedom)
    store(machine, third if least is None else fourth, s.stop_gradient(estimate))
    return freedom * s.log(estimate)


def _robust(residual: Any, variance: Any) -> Any:
    return -s.log(s.mfexp(-0.5 * s.divide(residual * residual, variance)) + 0.01)


@function("multifan", DENSITY, references=(3,), needs="machine")
def _multifan(machine: Machine, first: Any, second: Any, third: Any, effective: Any = None) -> Any:
    """The robust normal likelihood of proportions (Fournier and others, 1990), in statsLib's three forms."""
    if effective is None:
        spreads = broadcast(lambda p: p * (1 - p) + 0.1 / 14, array(second, 2))
        return summed(
            lambda r, v: 0.5 * s.log(v) + _robust(r, s.divide(v, to_index(third))), first - second, spreads
        )
    of_vectors = array(second).rank == 1
    seen, fitted = (_shares(second), _shares(third)) if of_vectors else (second, third)
    classes, size = len(next(seen.vectors())), first if of_vectors else to_index(first)
    variances = broadcast(
        lambda p: s.divide(p * (1 - p) + 0.1 / classes, size), fitted if of_vectors else seen
    )
    found = s.stop_gradient(s.divide(summed(lambda p: p * (1 - p), fitted), norm2(seen - fitted)))
    store(machine, effective, found)
    if of_vectors:
        machine.globals["cout"].box[0] << found << "\n"
    return summed(lambda r, v: 0.5 * s.log(2 * math.pi * v) + _robust(r, v), seen - fitted, variances)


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
