"""Abundance indices that are lognormal about a multiple of the stock. Tables are years by series."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def lognormal_sd(cv: Any) -> Array:
    """The standard deviation of the log of a lognormal variable with this coefficient of variation."""
    return jnp.sqrt(jnp.log1p(jnp.square(cv)))


def log_ratios(index: Any, log_biomass: Any) -> Array:
    """`log(index) - log_biomass`, and 0 where the index is missing."""
    seen = ~jnp.isnan(index)
    return jnp.where(seen, jnp.log(jnp.where(seen, index, 1.0)) - log_biomass, 0.0)


def log_catchability(index: Any, log_biomass: Any, sd: Any) -> Array:
    """The maximum likelihood log q of each series: its mean log ratio, weighted by precision."""
    weight = jnp.where(jnp.isnan(index), 0.0, sd**-2.0)
    return (weight * log_ratios(index, log_biomass)).sum(axis=0) / weight.sum(axis=0)


def nll_without_constants(index: Any, log_expected: Any, sd: Any) -> Array:
    """The sum of `log(sd) + residual**2 / (2 sd**2)` for each series, as assessments usually print it."""
    terms = jnp.log(sd) + 0.5 * jnp.square(log_ratios(index, log_expected) / sd)
    return jnp.where(jnp.isnan(index), 0.0, terms).sum(axis=0)
