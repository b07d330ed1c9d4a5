"""Logarithms that XLA can vectorise. Its own call the C library for each element, which takes twice as long.

They are within two units of the last place.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.xla.primitives import Function, define

_FRACTION_BITS = 52
_ONE, _ROOT_HALF, _UNIT_STEPS = np.array([1.0, math.sqrt(0.5), 2.0**_FRACTION_BITS]).view(np.int64).tolist()
_LOG_2 = float(np.float32(math.log(2))), -1.904654299957768e-09
"""In two parts. The first is short, so its product with an exponent is exact."""
_TERMS = 10


def _logarithm(x: Array, less_one: Array | None = None) -> Array:
    """From x = 2^k (1 + f), with 1 + f between the roots of a half and of two. `less_one` is an exact x - 1."""
    bits = x.view(jnp.int64) + (_ONE - _ROOT_HALF)
    # Most processors cannot convert a vector of integers, so the exponent is read as a float's last digits.
    k = ((bits >> _FRACTION_BITS) | _UNIT_STEPS).view(float) - (2.0**_FRACTION_BITS + 1023)
    f = ((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF).view(float) - 1
    if less_one is not None:
        f = lax.select(k == 0, less_one, f)
    # log(1 + f) = 2 artanh(s) = 2 s + s tail, and 2 s = f - s f.
    s = f / (2 + f)
    square = s * s
    tail: Any = 0.0
    for power in range(_TERMS, 0, -1):
        tail = (tail + 2 / (2 * power + 1)) * square
    value = k * _LOG_2[0] + (f - (s * (f - tail) - k * _LOG_2[1]))
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


log: Function = define("log", _logarithm, lax.log, lambda x, dx: (log(x[0]), dx[0] / x[0]))
log1p: Function = define(
    "log1p", lambda x: _logarithm(1 + x, x), lax.log1p, lambda x, dx: (log1p(x[0]), dx[0] / (1 + x[0]))
)
