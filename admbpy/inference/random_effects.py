"""What is left uncertain about the random effects when the parameters are known."""

import copy
from typing import Any

import numpy as np

from admbpy.core import memory
from admbpy.core.backend import Mode
from admbpy.search.phases import Optimum
from admbpy.tape import cholesky


class Precision:
    """G, the precision of the effects given the parameters, whichever back end gave its entries.

    Vectors hold only the effects that are integrated out. One object serves one thread, at any x.
    """

    def __init__(self, mode: Mode) -> None:
        self.places = np.sort(mode.rows[mode.rows == mode.cols])
        """Where its effects are among them all."""
        self.rows, self.cols = (
            np.searchsorted(self.places, each).astype(np.int32) for each in (mode.rows, mode.cols)
        )
        self._analysis = cholesky.analyse(len(self.places), self.rows, self.cols)
        self.factor = cholesky.new_factor(self._analysis)
        self.take(mode.entries)

    def copy(self) -> "Precision":
        """The same, for another thread or other entries."""
        twin = copy.copy(self)
        twin.factor = cholesky.new_factor(self._analysis)
        twin.take(self.entries)
        return twin

    def take(self, entries: np.ndarray) -> bool:
        """Factorise the matrix with these entries from now on. Returns whether it is positive definite."""
        self.entries = np.ascontiguousarray(entries, float)
        return bool(np.isfinite(cholesky.factorise(self.factor, self.entries)))

    def matrix(self) -> Any:
        """As a SciPy sparse array."""
        from scipy import sparse

        halves = np.where(self.rows == self.cols, 0.5, 1.0) * self.entries
        lower = sparse.csr_array((halves, (self.rows, self.cols)))
        return lower + lower.T

    def solve(self, vector: np.ndarray) -> np.ndarray:
        cholesky.solve(self.factor, result := np.array(vector, float))
        return result

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """M times the noise, where M M' = inv(G): a draw of the effects less their mean."""
        cholesky.colour(self.factor, result := np.array(noise, float))
        return result

    def whiten(self, deviations: np.ndarray) -> np.ndarray:
        """The noise that `colour` turns into these, as inv(M) = M' G."""
        cholesky.colour_transposed(self.factor, result := self.matrix() @ deviations)
        return result

    def selected_inverse(self) -> np.ndarray:
        """The entries of inv(G) on G's own pattern."""
        cholesky.selected_inverse(self.factor, result := np.empty(len(self.entries)))
        return result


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
