"""A planned Cholesky factorisation, in the caller's order of variables and entries."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from admbpy.core.errors import ModelError
from admbpy.xla.linalg.blocks import Diagonal
from admbpy.xla.linalg.layout import (
    Candidate,
    Factor,
    Method,
    Pattern,
    fetch,
    group_table,
    invert_slots,
    take,
    unless_identity,
)


class CholeskyPlan:
    """How to factorise the symmetric matrices of one pattern. `plan_cholesky` makes one.

    The methods are pure and traceable, and depend on the plan only through `key`. Pass `tables` into a
    compiled program as an argument, and it serves every plan with the same key.

    Attributes:
        kind: "diagonal", "block diagonal", "banded", "block tridiagonal", "bordered", "sparse" or "dense".
        description: The structure, as a short phrase for users.
        flops: About how many operations one factorisation takes.
        key: Everything static, as a hashable tuple whose `repr` is the same in every process.
        tables: A pytree of NumPy integer arrays.
        blocks: For the diagonal and block-diagonal kinds, the variables of each independent block as a
            (blocks, width) table padded with -1. Otherwise None.
    """

    def __init__(self, pattern: Pattern, candidate: Candidate) -> None:
        layout = candidate.build()
        self.size = pattern.size
        self.nnz = len(pattern.ids)
        self.kind = candidate.kind
        self.description = candidate.description
        self.flops = float(candidate.flops)
        self.blocks = group_table(pattern.components) if self.kind in ("diagonal", "block diagonal") else None
        self._method = layout.method
        self._off_diagonal = pattern.rows != pattern.cols
        diagonal = isinstance(layout.method, Diagonal)
        self.tables: dict[str, Any] = {
            "method": unless_identity(layout.tables, self.nnz) if diagonal else layout.tables,
            "to_slots": unless_identity(layout.slots, self.size),
            "from_slots": unless_identity(invert_slots(layout.slots, self.size), len(layout.slots)),
            "entries": unless_identity(layout.positions, layout.inverse_size),
        }
        skipped = tuple(name for name, table in self.tables.items() if table is None)
        shapes = tuple(table.shape for table in jax.tree.leaves(self.tables))
        self.key: tuple[Hashable, ...] = (self.kind, self.size, self.nnz, repr(self._method), skipped, shapes)

    def __repr__(self) -> str:
        return f"<CholeskyPlan for {self.size:,} variables: {self.description}>"

    def factor(self, tables: Any, values: ArrayLike) -> Factor:
        """Factorise the matrix with these entries. One that is not positive definite raises nothing."""
        return _factor(self._method, tables, _vector(values, self.nnz, "entries"))

    def logdet(self, factor: Factor) -> Array:
        """The log-determinant; not finite unless the matrix is positive definite."""
        return factor.logdet

    def solve(self, tables: Any, factor: Factor, b: ArrayLike) -> Array:
        """inv(A) b, for one vector. Use `jax.vmap` for several."""
        return self._substitute(tables, factor, b, ("forward", "backward"))

    def selected_inverse(self, tables: Any, factor: Factor) -> Array:
        """inv(A) at the entries of the pattern."""
        return _selected_inverse(self._method, tables, factor.parts)

    def colour_noise(self, tables: Any, factor: Factor, z: ArrayLike) -> Array:
        """M z, where M M' = inv(A): white noise becomes a draw with precision A."""
        return self._substitute(tables, factor, z, ("backward",))

    def colour_noise_transpose(self, tables: Any, factor: Factor, z: ArrayLike) -> Array:
        """M' z, for the M of `colour_noise`."""
        return self._substitute(tables, factor, z, ("forward",))

    def _substitute(self, tables: Any, factor: Factor, vector: ArrayLike, passes: tuple[str, ...]) -> Array:
        return _substitute(
            self._method, passes, tables, factor.parts, _vector(vector, self.size, "variables")
        )


def sparse_logdet(plan: CholeskyPlan, values: ArrayLike) -> Array:
    """The log-determinant of a positive definite matrix, with derivatives from its selected inverse.

    `values` are the lower triangle's entries, so one below the diagonal counts for its mirror image too.
    """

    def tables() -> Any:
        # XLA would otherwise evaluate every operation on these constants while compiling, and slowly.
        return lax.optimization_barrier(plan.tables)

    @jax.custom_jvp
    def logdet(values: Array) -> Array:
        return plan.factor(tables(), values).logdet

    @logdet.defjvp
    def logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        own = tables()
        factor = plan.factor(own, primals[0])
        gradient = plan.selected_inverse(own, factor) * (1.0 + plan._off_diagonal)
        return factor.logdet, (gradient * tangents[0]).sum()

    return logdet(_vector(values, plan.nnz, "entries"))


def _vector(values: ArrayLike, length: int, noun: str) -> Array:
    # JAX clamps an index that is out of range, so a wrong length would pass unnoticed.
    if np.shape(values) != (length,):
        raise ModelError(
            f"The sparse matrix has {length:,} {noun}, but was given an array of shape {np.shape(values)}."
        )
    return jnp.asarray(values, float)


# These are jitted so that a program that uses one several times traces it once.


@partial(jax.jit, static_argnums=0)
def _factor(method: Method, tables: Any, values: Array) -> Factor:
    return method.factor(tables["method"], values)


@partial(jax.jit, static_argnums=(0, 1))
def _substitute(method: Method, passes: tuple[str, ...], tables: Any, parts: Any, vector: Array) -> Array:
    vector = fetch(vector, tables["to_slots"])
    for name in passes:
        vector = getattr(method, name)(tables["method"], parts, vector)
    return take(vector, tables["from_slots"])


@partial(jax.jit, static_argnums=0)
def _selected_inverse(method: Method, tables: Any, parts: Any) -> Array:
    return take(method.inverse(tables["method"], parts), tables["entries"])
