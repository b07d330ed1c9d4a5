"""Length and weight at age. These use only arithmetic, so NumPy inputs give NumPy results."""

import math
from typing import Any


def von_bertalanffy(age: Any, linf: Any, kappa: Any, t0: Any = 0.0) -> Any:
    """Length `linf (1 - exp(-kappa (age - t0)))`, and 0 before `t0`."""
    return (age > t0) * linf * (1 - math.e ** (-kappa * (age - t0)))


def richards(age: Any, linf: Any, kappa: Any, t_star: Any, p: Any) -> Any:
    """Length `linf (1 + exp(-kappa (age - t_star)) / p) ** -p`, which bends at age `t_star`."""
    return linf * (1 + math.e ** (-kappa * (age - t_star)) / p) ** -p
