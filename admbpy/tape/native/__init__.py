"""Kernels: functions in a small subset of Python, which LLVM turns into machine code once for each installation.

numba does this for all of Python, but takes 0.65 s in every process to import and make its first call, which is
ten times a small model's whole fit. Loading machine code through llvmlite alone takes a tenth of that.

A module of kernels has `from __future__ import annotations`, and annotates every argument and result. It may use:

- `int` (64 bits), `float`, `bool`, the arrays `Reals`, `Ints`, `Longs` and `Bytes`, `Lanes`, and any `Record`;
- `if`, `while`, `for` over a `range`, and `for` over a constant tuple, which is unrolled;
- arithmetic and comparisons, where `//` and `%` are only for operands that are not negative;
- `a[i]`, and `a[i:]` for the array from there on. There is no check of bounds, and no negative index;
- `abs`, `min`, `max`, `int`, `float`, the functions of `math`, and those of this package;
- other kernels, and its module's constant numbers. It can return a number, or to other kernels anything.

A variable keeps the type of its first value. Kernels allocate nothing, and run without the GIL.
"""

from admbpy.tape.native.language import (
    LANES,
    Bytes,
    Ints,
    Lanes,
    Longs,
    Reals,
    Record,
    bits_of,
    call_back,
    fma,
    from_bits,
    interleave,
    load,
    select,
    splat,
    store,
    total,
)
from admbpy.tape.native.library import has_wide_registers, inline, kernel

__all__ = [
    "LANES",
    "Bytes",
    "Ints",
    "Lanes",
    "Longs",
    "Reals",
    "Record",
    "bits_of",
    "call_back",
    "fma",
    "from_bits",
    "has_wide_registers",
    "inline",
    "interleave",
    "kernel",
    "load",
    "select",
    "splat",
    "store",
    "total",
]
