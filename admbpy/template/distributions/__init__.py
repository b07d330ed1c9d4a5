"""Distributions, with all their constants. One statement gives the density, simulation and residuals."""

from admbpy.template.distributions.base import Distribution
from admbpy.template.distributions.compositions import DirichletMultinomial, Multinomial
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
from admbpy.template.distributions.gaussian import AR1, MultivariateNormal, Separable
from admbpy.template.distributions.gmrf import GMRF
from admbpy.template.distributions.markov import Markov

__all__ = [
    "AR1",
    "Beta",
    "Binomial",
    "DirichletMultinomial",
    "Distribution",
    "GMRF",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Markov",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Separable",
    "StudentT",
    "Uniform",
]
