"""Statistical models for fisheries and ecology: AD Model Builder's job, in Python on JAX.

This is the whole public API. Each name is imported on first use, so `import admbpy` does not load JAX.
"""

# ruff: noqa: F401

import importlib
from typing import TYPE_CHECKING, Any

from admbpy import _startup

_startup.configure()

__version__ = "0.1.0"

_HOMES = {
    "core.errors": "AdmbpyError AdmbpyWarning DataError ModelError",
    "results.model": "Model",
    "results.fit": "Fit",
    "results.posterior": "Posterior",
    "report": "write_report",
    "results.loading": "load",
    "model.declarations": "Data Dimension Parameter RandomEffect reports",
    "model.distributions": (
        "AR1 Beta Binomial DirichletMultinomial Distribution Gamma GMRF InverseGamma LogNormal Markov "
        "Multinomial MultivariateNormal NegativeBinomial Normal Poisson Separable StudentT Uniform"
    ),
    "model.functions": "posfun",
    "model.roots": "find_root",
    "core.integration": "GaussHermite ImportanceSampling",
    "tables": "Column read_table",
    "admb.files": "read_admb",
    "admb.classes": "read_dat read_start",
    "admb.load": "load_tpl",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from admbpy.core.errors import (
        AdmbpyError,
        AdmbpyWarning,
        DataError,
        ModelError,
    )
    from admbpy.model.declarations import (
        Data,
        Dimension,
        Parameter,
        RandomEffect,
    )
    from admbpy.results.fit import Fit
    from admbpy.results.model import Model


def __getattr__(name: str) -> Any:
    if name in ("data", "fisheries", "models", "plots"):
        return importlib.import_module(f"admbpy.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'admbpy' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"admbpy.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
