"""Where a stage's derivatives in the random effects can be non-zero, detected from its trace.

Nothing is imported or worked out until it is asked for, as a model without random effects needs none of it.
"""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from admbpy.core import progress
from admbpy.core.memo import Memo
from admbpy.core.problem import Stage
from admbpy.xla.program import Program

Traced = tuple[Any, list[np.ndarray | None], int]
"""A method of the joint objective as sparsity detection takes it: its jaxpr, known arguments and u's position."""

_MANY_NEIGHBOURS = 50
"""With more entries than this in an average row, a pattern may be needlessly full for want of the data's values."""

_detected: Memo[Any] = Memo(64)


class Pattern(NamedTuple):
    key: Hashable
    """Equal only for patterns that are equal."""
    matrix: Any
    """A SciPy sparse array, or None if any entry can be non-zero."""
    terms: Callable[[], Traced] | None = None
    """The objective's terms apart, where they are known."""


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Of a stage whose program is plain JAX over a dict of inputs."""

    stage: Stage
    parameters: int
    effects: int
    changing: frozenset[str]
    """The inputs whose values the patterns must not rely on."""

    def hessian(self) -> Pattern:
        """Of the joint objective's Hessian in u, for any x and u."""
        from admbpy.xla.laplace.sparsity import hessian_pattern

        known = self._shaping
        key, matrix = self._detect(hessian_pattern, "value", known)
        if len(known) < len(self._known) and matrix.nnz > _MANY_NEIGHBOURS * self.effects:
            known = self._known
            key, matrix = self._detect(hessian_pattern, "value", known)
        return Pattern(key, matrix, lambda: self._traced("terms", known))

    def reports(self) -> Pattern:
        """Of the reports' Jacobian in u."""
        from admbpy.xla.laplace.sparsity import jacobian_pattern

        return Pattern(*self._detect(jacobian_pattern, "reports", self._shaping))

    def of_program(self, program: Program, parameters: int) -> "Sparsity":
        """That of another objective of the same inputs and effects, with this many parameters."""
        return replace(self, stage=replace(self.stage, program=program), parameters=parameters)

    @cached_property
    def _known(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in self.stage.inputs.items() if name not in self.changing}

    @cached_property
    def _shaping(self) -> dict[str, np.ndarray]:
        """Indices and arrays with zeros. Other numbers seldom shape a pattern, which then serves new data too."""
        return {name: each for name, each in self._known.items() if each.dtype.kind != "f" or not each.all()}

    def _detect(
        self, detect: Callable[..., Any], method: str, known: dict[str, np.ndarray]
    ) -> tuple[Hashable, Any]:
        key = (method, self.stage.program.key, *((name, _digest(value)) for name, value in known.items()))

        def find() -> Any:
            with progress.doing("finding which random effects are linked"):
                return detect(*self._traced(method, known))

        return key, _detected.get(key, find)

    def _traced(self, method: str, known: dict[str, np.ndarray]) -> Traced:
        program, inputs = self.stage.program, self.stage.inputs

        def function(values: list[jax.Array], x: jax.Array, u: jax.Array) -> jax.Array:
            return getattr(program.bind(dict(zip(inputs, values, strict=True))), method)(x, u)

        point = np.zeros(self.parameters), np.zeros(self.effects)
        jaxpr = jax.make_jaxpr(function)(list(inputs.values()), *point)
        return jaxpr, [*map(known.get, inputs), None, None], len(inputs) + 1


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha1(array.tobytes(), usedforsecurity=False).digest()
