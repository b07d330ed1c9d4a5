"""The functions, methods and constants that ADMB and C++ give a template."""

from admbpy.admb.tpl.library import (  # noqa: F401
    algebra,
    containers,
    densities,
    ecology,
    formats,
    methods,
    numeric,
    r_output,
    random,
    statistics,
    system,
    text,
)
from admbpy.admb.tpl.library.registry import CONSTANTS, FUNCTIONS, STATE

__all__ = ["CONSTANTS", "FUNCTIONS", "STATE"]
