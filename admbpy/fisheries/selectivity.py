"""Selectivity at age. Nothing is rescaled to a maximum of 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def logistic(age: Any, a50: Any, delta: Any) -> Array:
    """`1 / (1 + exp(-(age - a50) / delta))`, which reaches 0.95 at `a50 + 2.94 delta`."""
    return jax.nn.sigmoid((age - a50) / delta)


def dome(age: Any, a50: Any, delta: Any, decline: Any, dome_age: Any) -> Array:
    """The logistic curve times `exp(-decline * (age - dome_age))` beyond `dome_age`."""
    return logistic(age, a50, delta) * jnp.exp(-decline * jnp.maximum(age - dome_age, 0.0))
