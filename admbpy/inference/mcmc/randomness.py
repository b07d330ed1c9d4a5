"""Random numbers inside kernels: SplitMix64 (Steele, Lea and Flood 2014), whose whole state is one counter."""

from __future__ import annotations

import math

from admbpy.tape.elementary import log
from admbpy.tape.native import Reals, Record, inline, kernel

_STRIDE = 0x9E3779B97F4A7C15 - (1 << 64)
_FIRST, _SECOND = 0xBF58476D1CE4E5B9 - (1 << 64), 0x94D049BB133111EB - (1 << 64)
_ULP = 2.0**-53


class Stream(Record):
    counter: int


@inline
def _shifted(bits: int, places: int) -> int:
    """Shifted to the right as an unsigned number."""
    return (bits >> places) & ((1 << (64 - places)) - 1)


@inline
def _mixed(bits: int) -> int:
    bits = (bits ^ _shifted(bits, 30)) * _FIRST
    bits = (bits ^ _shifted(bits, 27)) * _SECOND
    return bits ^ _shifted(bits, 31)


@kernel
def seek(stream: Stream, key: int, number: int) -> None:
    """Go to a place in the generator's cycle that depends on these two alone."""
    stream.counter = _mixed(_mixed(key) + number * _STRIDE)


@kernel
def uniform(stream: Stream) -> float:
    """Strictly between 0 and 1."""
    stream.counter += _STRIDE
    return (_shifted(_mixed(stream.counter), 11) | 1) * _ULP


@kernel
def fill_normal(stream: Stream, out: Reals, count: int) -> None:
    """By Marsaglia's polar method."""
    k = 0
    while k < count:
        a, b = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        square = a * a + b * b
        if square < 1:
            scale = math.sqrt(-2 * log(square) / square)
            out[min(k + 1, count - 1)] = b * scale
            out[k] = a * scale
            k += 2
