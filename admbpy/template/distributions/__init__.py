"""Distributions, with all their constants. One statement gives the density, simulation and residuals."""

from admbpy.template.distributions.base import Distribution
from admbpy.template.distributions.continuous import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from admbpy.template.distributions.counts import Binomial, NegativeBinomial, Poisson
from admbpy.template.distributions.markov import Markov

__all__ = [
    "Beta",
    "Binomial",
    "Distribution",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Markov",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Uniform",
]
