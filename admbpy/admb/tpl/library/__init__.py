"""The functions, methods and constants that ADMB and C++ give a template."""

from admbpy.admb.tpl.library import algebra, densities, methods, numeric, random, system  # noqa: F401
from admbpy.admb.tpl.library.algebra import Spline, add_normal_prior
from admbpy.admb.tpl.library.methods import listed_numbers
from admbpy.admb.tpl.library.random import Generator
from admbpy.admb.tpl.library.registry import CONSTANTS, DECLARED_METHODS, FUNCTIONS, METHODS, STATE

__all__ = [
    "CONSTANTS",
    "DECLARED_METHODS",
    "FUNCTIONS",
    "METHODS",
    "STATE",
    "Generator",
    "Spline",
    "add_normal_prior",
    "listed_numbers",
]
