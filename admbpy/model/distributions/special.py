"""Pieces of densities, with derivatives that stay finite at zeros."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.model.array_types import Numbers

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def positive(value: Any) -> Any:
    """`value`, or NaN where it is not positive: lgamma and squares would hide the wrong sign."""
    return (jnp if isinstance(value, Array) else np).where(value > 0, value, np.nan)


def count_log(count: Array, value: Numbers) -> Array:
    """`count * log(value)`: identically 0 for a count of 0, but NaN for any negative value."""
    return count * jnp.log(jnp.where((count == 0) & (value >= 0), 1.0, value))


def log_rising(a: Any, count: Any) -> Array:
    """`lgamma(a + count) - lgamma(a)`, for a > 0.

    Overdispersion often runs to nothing and `a` to infinity. The plain difference is then rounding
    noise that an optimiser would climb, so above 1000 Stirling's series (error 3e-12) takes over.
    """
    large = a > 1e3
    b = jnp.where(large, a, 1e3)
    ratio = count / b
    series = (b + count - 0.5) * jnp.log1p(ratio) + count * (jnp.log(b) - 1) - ratio / (12 * (b + count))
    return jnp.where(large, series, lax.lgamma(a + count) - lax.lgamma(a))


def is_count(x: Array) -> Array:
    return (x >= 0) & (x == jnp.floor(x))


def normal_log_density(z: Array, sd: Numbers) -> Array:
    """The log density of a normal value that lies `z` standard deviations from its mean."""
    return -0.5 * jnp.square(z) - (jnp.log(sd) + HALF_LOG_2PI)


def normal_cdf(z: Array) -> Array:
    return 0.5 * lax.erfc(z * -math.sqrt(0.5))
