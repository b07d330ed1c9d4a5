"""Distributions, with all their constants. One statement gives the density, simulation and residuals."""

from admbpy.model.distributions.base import Distribution
from admbpy.model.distributions.compositions import DirichletMultinomial, Multinomial
from admbpy.model.distributions.continuous import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
)
from admbpy.model.distributions.counts import Binomial, NegativeBinomial, Poisson
from admbpy.model.distributions.gaussian import AR1, MultivariateNormal, Separable
from admbpy.model.distributions.gmrf import GMRF
from admbpy.model.distributions.markov import Markov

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
