"""The log-determinant of a weighted sum of constant matrices, as one JAX primitive of the weights.

Each back end has its own way to it, and tracing prepares neither. The tape calls the parameter `host`. XLA's rules
call `host.in_jax`, which plans its factorisation only then.
"""

from __future__ import annotations

import functools
import threading
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from admbpy.model.distributions.precision import Precision
from admbpy.tape import cholesky

if TYPE_CHECKING:
    from admbpy.xla.linalg import CholeskyPlan

_LARGEST_SPECTRUM = 3000
"""From this size, finding the eigenvalues once takes longer than compiling a factorisation and a fit with it."""
_WIDEST_SPECTRUM = 1e6
"""The largest eigenvalue over the median. Each is found only to the rounding of the largest."""


class LogDeterminant:
    """The log of the product of a precision's non-zero eigenvalues, as a function of its weights."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self._thread = threading.local()
        # A lone matrix's weight only scales its determinant, so fitting never factorises it again.
        self._at_one = precision.definite_factor(np.ones(1))[1] if len(precision.values) == 1 else None

    def traced(self, weights: Array) -> Array:
        precision = self.precision
        if self._at_one is not None:
            return precision.rank * jnp.log(weights[0]) + (self._at_one + precision.log_volume)
        value = _primitive.bind(jnp.asarray(weights, float), host=self, matrices=precision.digest)
        return value + precision.log_volume

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        """The primitive's value and then its gradient, all NaN unless the sum is positive definite."""
        own, precision, key = vars(self._thread), self.precision, weights.tobytes()
        if own.get("key") != key:
            if "factor" not in own:
                own["factor"] = cholesky.new_factor(precision.analysis)
            entries, answer = precision.entries(weights), np.full(1 + len(weights), np.nan)
            answer[0] = cholesky.factorise(own["factor"], entries)
            if np.isfinite(answer[0]):
                cholesky.selected_inverse(own["factor"], entries)
                answer[1:] = np.einsum("kp,p->k", precision.free_values, entries * precision.copies)
            own.update(key=key, answer=answer)
        return own["answer"].copy()

    def in_jax(self, weights: Array) -> Array:
        """The primitive's value, from JAX's own operations."""
        from admbpy.xla.linalg import sparse_logdet

        if self.spectra is not None:
            return jnp.log(jnp.sum(weights[:, None] * self.spectra, 0)).sum()
        return sparse_logdet(self.plan, self.precision.entries(weights))

    @functools.cached_property
    def plan(self) -> CholeskyPlan:
        from admbpy.xla.linalg import plan_cholesky

        return plan_cholesky(self.precision.size, self.precision.rows, self.precision.cols)

    @functools.cached_property
    def spectra(self) -> np.ndarray | None:
        """A row for each matrix, such that the determinant is the product of their weighted sum; if there is one.

        There is for a positive diagonal D with any of A, A inv(D) A, ..., as in autoregressions and the SPDE
        method: all are functions of the eigenvalues of inv(D) A (Ord 1975, J. Am. Stat. Assoc. 70).
        """
        precision = self.precision
        rows, cols, entries = precision.rows, precision.cols, precision.values
        on_diagonal = rows == cols
        bases = [each for each in entries if (each[on_diagonal] > 0).all() and not each[~on_diagonal].any()]
        if precision.size >= _LARGEST_SPECTRUM or not bases:
            return None
        diagonal = bases[0][on_diagonal]
        matrices = [precision.matrix(each / np.sqrt(diagonal[rows] * diagonal[cols])) for each in entries]
        order = sorted(range(len(entries)), key=lambda k: np.count_nonzero(entries[k]))
        first, *others = [k for k in order if not np.array_equal(entries[k], bases[0])] or order
        exponents, power, magnitude = np.zeros(len(entries), int), matrices[first], abs(matrices[first])
        exponents[first] = 1
        for exponent, k in enumerate(others, 2):
            power, magnitude = power @ matrices[first], magnitude @ abs(matrices[first])
            if (abs(matrices[k] - power) - 1e-13 * magnitude).max() > 0:
                return None
            exponents[k] = exponent
        eigenvalues = np.linalg.eigvalsh(matrices[first].toarray())
        if np.abs(eigenvalues).max() > _WIDEST_SPECTRUM * np.median(np.abs(eigenvalues)):
            return None
        return diagonal * eigenvalues ** exponents[:, None]


def _jvp(primals: Any, tangents: Any, *, host: LogDeterminant, matrices: str) -> Any:
    return jax.jvp(host.in_jax, tuple(primals), tuple(tangents))


def _vmap(operands: Any, axes: Any, *, host: LogDeterminant, matrices: str) -> Any:
    return jax.vmap(host.in_jax, tuple(axes))(*operands), 0


# The parameter `matrices` is there for the digests of graphs, which cannot see into `host`.
_primitive = Primitive("admbpy_log_determinant")
_primitive.def_abstract_eval(lambda weights, **_: jax.core.ShapedArray((), weights.dtype))
_primitive.def_impl(lambda weights, *, host, matrices: jax.device_put(host(np.asarray(weights))[0]))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(
    _primitive,
    mlir.lower_fun(lambda weights, *, host, matrices: host.in_jax(weights), multiple_results=False),
)
