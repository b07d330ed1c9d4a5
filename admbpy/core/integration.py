"""The choices of a better integral over the random effects than Laplace's."""

from dataclasses import dataclass

import numpy as np

from admbpy.core.errors import ModelError

_MOST_NODES = 20_000


@dataclass(frozen=True)
class GaussHermite:
    """Adaptive Gauss-Hermite quadrature, for random effects that fall into small independent groups.

    `nodes` are used for each effect of a group; one node is the Laplace approximation.

    >>> class Groups(ad.Model):
    ...     y, mean, u = ad.Data("group"), ad.Parameter(0.0), ad.RandomEffect(0.0, "group")
    ...     def procedure(self):
    ...         self.process("u", ad.Normal(self.mean, 1))
    ...         self.observe("y", ad.Poisson(jnp.exp(self.u)))
    >>> Groups(y=[0, 3, 1, 7]).fit(integration=ad.GaussHermite(9)).converged
    True
    """

    nodes: int = 15

    def grid(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The points of the rule for a standard normal in `width` dimensions, and the logs of their weights."""
        nodes = self.nodes
        if not 1 <= nodes <= 100:
            raise ModelError(f"Gauss-Hermite quadrature takes from 1 to 100 nodes, not {nodes}.")
        if width > 20 or nodes**width > _MOST_NODES:
            raise ModelError(
                f"Gauss-Hermite quadrature needs small independent groups, but here {width:,} random effects are "
                f"linked, and {nodes} nodes for each is over {_MOST_NODES:,} in all. Use fewer nodes or "
                "`ad.ImportanceSampling`."
            )
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        grid = np.indices((nodes,) * width).reshape(width, -1).T
        return points[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


@dataclass(frozen=True)
class ImportanceSampling:
    """Importance sampling from the Laplace approximation's normal, in antithetic pairs.

    The same draws serve all parameter values, so the objective is smooth. Vary `seed` to see its error.

    >>> class Groups(ad.Model):
    ...     y, mean, u = ad.Data("group"), ad.Parameter(0.0), ad.RandomEffect(0.0, "group")
    ...     def procedure(self):
    ...         self.process("u", ad.Normal(self.mean, 1))
    ...         self.observe("y", ad.Poisson(jnp.exp(self.u)))
    >>> Groups(y=[0, 3, 1, 7]).fit(integration=ad.ImportanceSampling(100)).converged
    True
    """

    draws: int = 1000
    seed: int = 0

    @property
    def pairs(self) -> int:
        """Half the draws, rounded up."""
        if self.draws < 2:
            raise ModelError(f"Importance sampling needs at least 2 draws, not {self.draws}.")
        return (self.draws + 1) // 2


Integration = GaussHermite | ImportanceSampling
