"""Length and weight at age. These use only arithmetic, so NumPy inputs give NumPy results."""

import math

from admbpy.model.array_types import Numbers


def von_bertalanffy(age: Numbers, linf: Numbers, kappa: Numbers, t0: Numbers = 0.0) -> Numbers:
    """Length `linf (1 - exp(-kappa (age - t0)))`, and 0 before `t0`.

    Args:
        age: The ages.
        linf: The asymptotic length.
        kappa: The rate of growth, per year.
        t0: The age at length 0.

    >>> round(von_bertalanffy(5.0, linf=100, kappa=0.2), 1)
    63.2
    """
    return (age > t0) * linf * (1 - math.e ** (-kappa * (age - t0)))


def richards(age: Numbers, linf: Numbers, kappa: Numbers, t_star: Numbers, p: Numbers) -> Numbers:
    """Length `linf (1 + exp(-kappa (age - t_star)) / p) ** -p`, which bends at age `t_star`.

    Args:
        age: The ages.
        linf: The asymptotic length.
        kappa: The rate of growth, per year.
        t_star: The age of fastest growth.
        p: The shape; 1 gives a logistic curve.

    >>> richards(4.0, linf=100, kappa=0.3, t_star=4.0, p=1)
    50.0
    """
    return linf * (1 + math.e ** (-kappa * (age - t_star)) / p) ** -p
