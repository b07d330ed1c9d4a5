"""Statistical models for fisheries and ecology: AD Model Builder's job, in Python on JAX.

This is the whole public API. Each name is imported on first use, so `import admbpy` does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from admbpy import _startup

_startup.configure()

__version__ = "0.1.0"

_HOMES = {
    "errors": "AdmbpyError AdmbpyWarning DataError ModelError",
    "api.model": "Model",
    "api.fit": "Fit",
    "api.posterior": "Posterior",
    "report": "write_report",
    "api.loading": "load",
    "template.declarations": "Data Dimension Parameter RandomEffect",
    "template.distributions": (
        "AR1 Beta Binomial DirichletMultinomial Distribution Gamma GMRF InverseGamma LogNormal Markov "
        "Multinomial MultivariateNormal NegativeBinomial Normal Poisson Separable StudentT Uniform"
    ),
    "template.functions": "posfun",
    "template.roots": "find_root",
    "laplace.integration": "GaussHermite ImportanceSampling",
    "tables": "Column read_table",
    "admb.files": "read_admb",
    "admb.classes": "read_dat read_start",
    "admb.load": "load_tpl",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from admbpy.api.fit import Fit  # noqa: F401
    from admbpy.api.model import Model  # noqa: F401
    from admbpy.errors import AdmbpyError, AdmbpyWarning, DataError, ModelError  # noqa: F401
    from admbpy.template.declarations import Data, Dimension, Parameter, RandomEffect  # noqa: F401


def __getattr__(name: str) -> Any:
    if name in ("data", "fisheries", "models", "plots"):
        return importlib.import_module(f"admbpy.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'admbpy' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"admbpy.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
