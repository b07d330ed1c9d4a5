"""Abundance indices that are lognormal about a multiple of the stock. Tables are years by series."""

import jax.numpy as jnp
from jax import Array

from admbpy.model.array_types import Numbers


def lognormal_sd(cv: Numbers) -> Array:
    """The standard deviation of the log of a lognormal variable with this coefficient of variation.

    Args:
        cv: The standard deviation over the mean.

    >>> round(float(lognormal_sd(0.5)), 4)
    0.4724
    """
    return jnp.sqrt(jnp.log1p(jnp.square(cv)))


def log_ratios(index: Numbers, log_biomass: Numbers) -> Array:
    """`log(index) - log_biomass`, and 0 where the index is missing.

    Args:
        index: The observations, with NaN for those that are missing.
        log_biomass: The log of what each observes.

    >>> log_ratios(np.array([np.e**3, np.nan]), 1.0).round(6).tolist()
    [2.0, 0.0]
    """
    seen = ~jnp.isnan(index)
    return jnp.where(seen, jnp.log(jnp.where(seen, index, 1.0)) - log_biomass, 0.0)


def log_catchability(index: Numbers, log_biomass: Numbers, sd: Numbers) -> Array:
    """The maximum likelihood log q of each series: its mean log ratio, weighted by precision.

    Args:
        index: The observations, with NaN for those that are missing.
        log_biomass: The log of what each observes.
        sd: The standard deviation of the log of each observation.

    >>> round(float(jnp.exp(log_catchability(np.array([2.0, 8.0]), np.log(100), 0.2))), 6)
    0.04
    """
    weight = jnp.where(jnp.isnan(index), 0.0, sd**-2.0)
    return (weight * log_ratios(index, log_biomass)).sum(axis=0) / weight.sum(axis=0)


def nll_without_constants(index: Numbers, log_expected: Numbers, sd: Numbers) -> Array:
    """The sum of `log(sd) + residual**2 / (2 sd**2)` for each series, as assessments usually print it.

    Args:
        index: The observations, with NaN for those that are missing.
        log_expected: The log of their fitted values.
        sd: The standard deviation of the log of each observation.

    >>> round(float(nll_without_constants(np.array([np.e, np.nan]), 0.0, 1.0)), 6)
    0.5
    """
    terms = jnp.log(sd) + 0.5 * jnp.square(log_ratios(index, log_expected) / sd)
    return jnp.where(jnp.isnan(index), 0.0, terms).sum(axis=0)
