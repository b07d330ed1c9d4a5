"""Distributions, with all their constants. One statement gives the density, simulation and residuals."""

from admbpy.model.distributions.autoregression import AR
from admbpy.model.distributions.base import Distribution
from admbpy.model.distributions.compositions import (
    Dirichlet,
    DirichletMultinomial,
    LogisticNormal,
    Multinomial,
)
from admbpy.model.distributions.continuous import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
    Weibull,
)
from admbpy.model.distributions.counts import Binomial, NegativeBinomial, Ordinal, Poisson
from admbpy.model.distributions.gaussian import AR1, MultivariateNormal, Separable
from admbpy.model.distributions.gmrf import GMRF
from admbpy.model.distributions.markov import Markov
from admbpy.model.distributions.matern import Matern
from admbpy.model.distributions.tweedie import Tweedie
from admbpy.model.distributions.wrappers import Censored, Truncated, ZeroInflated

__all__ = [
    "AR",
    "AR1",
    "Beta",
    "Binomial",
    "Censored",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "GMRF",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "LogisticNormal",
    "Markov",
    "Matern",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "Separable",
    "StudentT",
    "Truncated",
    "Tweedie",
    "Uniform",
    "Weibull",
    "ZeroInflated",
]
