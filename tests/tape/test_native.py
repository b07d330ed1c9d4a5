"""Kernels compute what the same Python does."""

from __future__ import annotations

import math

import numpy as np
import pytest

from admbpy.tape.native import (
    LANES,
    Bytes,
    Ints,
    Reals,
    Record,
    fma,
    inline,
    kernel,
    load,
    select,
    splat,
    store,
    total,
)

PRIMES = (2, 3, 5)


class Tally(Record):
    count: int
    mean: float
    marks: Bytes
    parent: Tally


@inline
def divided(n: int, by: int) -> tuple[int, float]:
    return n // by, n % by


def mixture(numbers: Ints, size: int, out: Reals) -> float:
    result = 0.0
    for i in range(size - 1, -1, -1):
        n = abs(numbers[i])
        if n == 7 or not 1 < n < 90:
            continue
        for prime in PRIMES:
            while n % prime == 0 and n > 0:
                n = n // prime
            if n == 1:
                break
        rest = out[1:]
        rest[i] += math.exp(-n / 8) if n > 3 else min(n, 2) ^ 1
        result = max(result, math.sqrt(n) - (n >> 1) * math.lgamma(1.5))
    return result


@kernel
def note(tally: Tally, n: int) -> bool:
    whole, rest = divided(n, 3)
    tally.count += whole
    tally.parent.mean = rest / 2
    tally.marks[1] = 200
    return tally.marks[1] > 100 and math.isnan(tally.mean)


@kernel
def clipped_dot(a: Reals, b: Reals, size: int) -> float:
    sums = splat(0.0)
    for i in range(0, size, LANES):
        store(a, i, select(load(a, i) > 0, load(a, i), 0.0))
        sums = fma(load(a, i), 2 * load(b, i), sums)
    return total(sums)


native_mixture = kernel(mixture)


def test_control_flow_and_arithmetic_are_pythons():
    numbers, ours, theirs = np.arange(-20, 100, dtype=np.int32), np.zeros(121), np.zeros(121)
    assert native_mixture(numbers, 120, ours) == pytest.approx(mixture(numbers, 120, theirs), rel=1e-14)
    np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_a_record_is_shared_with_python():
    tally = Tally(count=1, mean=math.nan, marks=np.zeros(2, np.uint8), parent=Tally())
    assert note(tally, 14) is True
    assert (tally.count, tally.parent.mean, tally.marks[1]) == (5, 1.0, 200)


def test_lanes():
    a, b = np.random.default_rng(0).normal(size=(2, 5 * LANES))
    expected = 2 * np.maximum(a, 0) @ b
    assert clipped_dot(a, b, len(a)) == pytest.approx(expected, rel=1e-13)
    assert a.min() == 0


def test_an_array_of_the_wrong_kind_is_refused():
    with pytest.raises(TypeError, match="contiguous Reals"):
        clipped_dot(np.zeros(16)[::2], np.zeros(8), 8)
