"""A digest of everything that a trace computes, under which whatever is compiled for it can be shared."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from admbpy.graph import equations, jax_internals

_ADMBPY, _JAX = str(Path(__file__).parents[1]), str(Path(jax.__file__).parent)
_PLAIN = frozenset({int, bool, float, str})
_ORDERS = 3
"""The gradient of the Laplace approximation takes third derivatives, so rules are followed that deep."""


class TraceKey:
    """`digest` is the same, in any process, for two traces only if they compute the same values and derivatives.

    JAX runs a custom derivative rule only when it first differentiates, so the user's rules are traced here. That
    also fixes the values which a `custom_jvp` rule reads, as JAX keeps the result.
    """

    def __init__(self, closed: Any) -> None:
        self.calls_python = False
        """Whether the trace holds a callback, whose code no digest can cover."""
        self._parts: list[str] = []
        self._order = 0
        self._add_jaxpr(closed)
        self.digest = hashlib.sha256(";".join(self._parts).encode()).hexdigest()

    def _add_jaxpr(self, jaxpr: Any) -> None:
        inner, parts = getattr(jaxpr, "jaxpr", jaxpr), self._parts
        for constant in getattr(jaxpr, "consts", ()):
            self._add_array(constant)
        numbers: dict[Var, str] = {}

        def add_atoms(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    self._add_array(atom.val)
                elif atom in numbers:
                    parts.append(numbers[atom])
                else:
                    numbers[atom] = str(len(numbers))
                    parts.append(_describe(atom.aval))

        add_atoms([*inner.constvars, *inner.invars])
        for equation in inner.eqns:
            name = equation.primitive.name
            parts.append(name)
            add_atoms([*equation.invars, *equation.outvars])
            for label, value in sorted(equation.params.items()):
                if value is not None:
                    parts.append(label)
                    self._add(value)
            self.calls_python |= name.endswith("_callback")
            if name == equations.EXPANDABLE:
                self._add_jaxpr(equations.called(equation))
            if self._order < _ORDERS and _has_users_rule(equation):
                self._add_rule(equation)
        add_atoms(inner.outvars)

    def _add(self, value: Any) -> None:
        if type(value) in _PLAIN or (isinstance(value, tuple) and _PLAIN.issuperset(map(type, value))):
            self._parts.append(repr(value))
        elif isinstance(value, tuple | list):
            self._parts.append("(")
            for item in value:
                self._add(item)
            self._parts.append(")")
        elif hasattr(value, "eqns"):
            self._add_jaxpr(value)
        elif isinstance(value, np.ndarray | jax.Array):
            self._add_array(value)
        else:
            text = "" if callable(value) else repr(value)
            # An address differs between processes.
            self._parts.append(text if text and " at 0x" not in text else type(value).__name__)

    def _add_array(self, value: Any) -> None:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        content = hashlib.sha256(array.tobytes()).hexdigest() if array.ndim else array.tobytes().hex()
        self._parts.append(f"{array.dtype.str}{array.shape}{content}")

    def _add_rule(self, equation: JaxprEqn) -> None:
        def pull_back(*operands: Any) -> Any:
            def real_results(*operands: Any) -> list[Any]:
                return [each for each in jax_internals.apply(equation, operands) if _is_real(each)]

            constants = equation.params.get("num_consts", 0)
            varied = [i for i, each in enumerate(operands) if i >= constants and _is_real(each)]
            results, pull = jax.vjp(
                lambda given: real_results(*(given.get(i, each) for i, each in enumerate(operands))),
                {i: operands[i] for i in varied},
            )
            return pull(results)

        self._order += 1
        try:
            self._add_jaxpr(jax.make_jaxpr(pull_back)(*(atom.aval for atom in equation.invars)))
        except Exception as error:  # The fit will meet this error itself if it needs the rule.
            self._parts.append(type(error).__name__)
        self._order -= 1


def _describe(aval: Any) -> str:
    dtype = getattr(aval, "dtype", None)
    return f"{dtype.str}{aval.shape}{aval.weak_type}" if isinstance(dtype, np.dtype) else str(aval)


def _is_real(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def _has_users_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in equations.CUSTOM_DERIVATIVES and name != equations.EXPANDABLE:
        return False
    files = jax_internals.function_files(equation)
    if not all(file.startswith((_ADMBPY, _JAX)) for file in files):
        return True
    # `custom_root` hides its caller's rule inside JAX's own.
    if files and Path(files[0]).name != "solves.py":
        return False
    return not any(origin[0].startswith(_ADMBPY) for origin in jax_internals.origins(equation)[:1])
