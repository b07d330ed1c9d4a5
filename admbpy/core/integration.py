"""The choices of a better integral over the random effects than Laplace's."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GaussHermite:
    """Adaptive Gauss-Hermite quadrature, for random effects that fall into small independent groups.

    `nodes` are used for each effect of a group; one node is the Laplace approximation.
    """

    nodes: int = 15


@dataclass(frozen=True)
class ImportanceSampling:
    """Importance sampling from the Laplace approximation's normal, in antithetic pairs.

    The same draws serve all parameter values, so the objective is smooth. Vary `seed` to see its error.
    """

    draws: int = 1000
    seed: int = 0


Integration = GaussHermite | ImportanceSampling
