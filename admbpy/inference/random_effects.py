"""The covariance that the random effects leave among a fit's elements when the parameters are known."""

import numpy as np

from admbpy.core import memory
from admbpy.search.phases import Optimum


def covariance_given_parameters(optimum: Optimum, positions: np.ndarray) -> np.ndarray:
    """Among the elements at these positions of the results, where the parameters come first."""
    rows = positions - sum(quantity.size for quantity in optimum.problem.parameters.quantities)
    advice = "Ask for the covariance of fewer quantities."
    with memory.needing(
        f"find the covariance of {len(rows):,} values",
        advice,
        8 * len(rows) * (len(rows) + 2 * optimum.problem.random.size),
    ):
        return optimum.backend.conditional_covariance(optimum.point.x, optimum.point.u, rows)
