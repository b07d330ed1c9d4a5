"""Selectivity at age. Nothing is rescaled to a maximum of 1."""

import jax
import jax.numpy as jnp
from jax import Array

from admbpy.model.array_types import Numbers


def logistic(age: Numbers, a50: Numbers, delta: Numbers) -> Array:
    """The logistic curve `1 / (1 + exp(-(age - a50) / delta))`, which is 0.95 at `a50 + 2.94 delta`.

    Args:
        age: The ages.
        a50: The age at 50% selection.
        delta: The width of the curve, in years.

    >>> logistic(np.array([3.0, 4.0]), a50=3, delta=0.5).round(2).tolist()
    [0.5, 0.88]
    """
    return jax.nn.sigmoid((age - a50) / delta)


def dome(age: Numbers, a50: Numbers, delta: Numbers, decline: Numbers, dome_age: Numbers) -> Array:
    """The logistic curve times `exp(-decline * (age - dome_age))` beyond `dome_age`.

    Args:
        age: The ages.
        a50: The age at 50% selection.
        delta: The width of the curve, in years.
        decline: The rate at which selectivity falls, per year.
        dome_age: The age from which it falls.

    >>> dome(np.array([3.0, 10.0]), 3, 0.5, decline=np.log(4), dome_age=9).round(2).tolist()
    [0.5, 0.25]
    """
    return logistic(age, a50, delta) * jnp.exp(-decline * jnp.maximum(age - dome_age, 0.0))
