"""Statistical models for fisheries and ecology: AD Model Builder's job, in Python on JAX.

This is the whole public API. Each name is imported on first use, so `import admbpy` does not load JAX.
"""

# ruff: noqa: F401

import importlib
from typing import TYPE_CHECKING

from admbpy import _startup

_startup.configure()

__version__ = "0.1.0"

_HOMES = {
    "core.errors": "AdmbpyError AdmbpyWarning DataError ModelError",
    "results.model": "Model",
    "results.fit": "Fit",
    "results.comparison": "Comparison compare",
    "results.posterior": "Posterior",
    "report": "write_report",
    "results.loading": "load",
    "model.declarations": "Data Dimension Parameter RandomEffect reports",
    "model.data": "DataView",
    "model.distributions": (
        "AR AR1 Beta Binomial Censored Dirichlet DirichletMultinomial Distribution Gamma GMRF InverseGamma "
        "LogisticNormal LogNormal Markov Matern Multinomial MultivariateNormal NegativeBinomial Normal Ordinal "
        "Poisson Separable StudentT Truncated Tweedie Uniform Weibull ZeroInflated"
    ),
    "model.dynamics": "Dynamics",
    "model.arrays": "zeros",
    "model.functions": "correlation_matrix posfun spline",
    "model.calculus": "integrate solve_ode",
    "model.mesh": "Mesh",
    "model.roots": "find_root growth_rate solve_equations",
    "core.integration": "GaussHermite ImportanceSampling",
    "tables": "Column read_table",
    "admb.files": "read_admb",
    "admb.classes": "read_dat read_start",
    "admb.load": "load_tpl",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_MODULES)

# Editors and type checkers read these imports. A test keeps them the same as `_HOMES`.
if TYPE_CHECKING:
    from admbpy import data, fisheries, models, plots  # type: ignore[attr-defined]
    from admbpy.admb.classes import read_dat, read_start
    from admbpy.admb.files import read_admb
    from admbpy.admb.load import load_tpl
    from admbpy.core.errors import AdmbpyError, AdmbpyWarning, DataError, ModelError
    from admbpy.core.integration import GaussHermite, ImportanceSampling
    from admbpy.model.arrays import zeros
    from admbpy.model.calculus import integrate, solve_ode
    from admbpy.model.data import DataView
    from admbpy.model.declarations import Data, Dimension, Parameter, RandomEffect, reports
    from admbpy.model.distributions import (
        AR,
        AR1,
        GMRF,
        Beta,
        Binomial,
        Censored,
        Dirichlet,
        DirichletMultinomial,
        Distribution,
        Gamma,
        InverseGamma,
        LogisticNormal,
        LogNormal,
        Markov,
        Matern,
        Multinomial,
        MultivariateNormal,
        NegativeBinomial,
        Normal,
        Ordinal,
        Poisson,
        Separable,
        StudentT,
        Truncated,
        Tweedie,
        Uniform,
        Weibull,
        ZeroInflated,
    )
    from admbpy.model.dynamics import Dynamics
    from admbpy.model.functions import correlation_matrix, posfun, spline
    from admbpy.model.mesh import Mesh
    from admbpy.model.roots import find_root, growth_rate, solve_equations
    from admbpy.report import write_report
    from admbpy.results.comparison import Comparison, compare
    from admbpy.results.fit import Fit
    from admbpy.results.loading import load
    from admbpy.results.model import Model
    from admbpy.results.posterior import Posterior
    from admbpy.tables import Column, read_table
else:

    def __getattr__(name: str) -> object:
        if name in ("data", "fisheries", "models", "plots"):
            return importlib.import_module(f"admbpy.{name}")
        if name not in _MODULES:
            raise AttributeError(f"module 'admbpy' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"admbpy.{_MODULES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return __all__
