"""A traced function as a list of equations that can be pruned, split and run again without its Python."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from admbpy.graph import equations, jax_internals

# Cheaper to repeat inside a loop, where they fuse away, than to store.
_FREE = {"broadcast_in_dim", "iota"}
_BINARY = {"add", "sub", "mul", "div", "pow", "max", "min", "atan2"}
_CALLS = {"jit", "pjit"}
_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")


@dataclass(frozen=True, eq=False)
class Graph:
    equations: Sequence[JaxprEqn]
    inputs: Sequence[Var]
    outputs: Sequence[Var | Literal]
    known: Mapping[Var, Any]

    @classmethod
    def of(cls, closed: Any) -> "Graph":
        """From what `jax.make_jaxpr` returns."""
        program = equations.program(closed)
        return cls(program.equations, program.inputs, program.outputs, dict(program.constants))

    def __call__(self, *values: Any) -> list[Any]:
        return self.run(values, jax_internals.apply)

    @property
    def has_indexing(self) -> bool:
        return any(each.primitive.name.startswith(_INDEXING) for each in jax_internals.walk(self.equations))

    def only(self, positions: Sequence[int]) -> "Graph":
        """The part that computes these outputs."""
        outputs = [self.outputs[position] for position in positions]
        needed = set(variables(outputs))
        kept = []
        for equation in reversed(self.equations):
            if equation.effects or not needed.isdisjoint(equation.outvars):
                kept.append(equation)
                needed.update(variables(equation.invars))
        return replace(self, equations=kept[::-1], outputs=outputs)

    def given(self, *values: Any) -> "Graph":
        """A function of the remaining inputs, with all that the leading ones determine computed now.

        XLA's CPU compiler does not move invariant work out of a loop; calling this before the loop does.
        """
        first, second = self.cut(len(values))
        known = {**self.known, **dict(zip(variables(first.outputs), first(*values), strict=True))}
        return replace(second, inputs=self.inputs[len(values) :], known=known)

    def cut(self, leading: int) -> tuple["Graph", "Graph"]:
        """The part that the `leading` inputs determine, and the rest, which takes its outputs and the others."""
        late, early, rest = set(self.inputs[leading:]), [], []
        for equation in self.equations:
            ready = not equation.effects and late.isdisjoint(variables(equation.invars))
            if ready:
                early.append(equation)
            else:
                late.update(equation.outvars)
            if not ready or equation.primitive.name in _FREE:
                rest.append(equation)
        second = replace(self, equations=rest).only(range(len(self.outputs)))
        own = {*late, *self.known, *(v for equation in second.equations for v in equation.outvars)}
        read = [*(atom for equation in second.equations for atom in equation.invars), *self.outputs]
        shared = [variable for variable in dict.fromkeys(variables(read)) if variable not in own]
        first = Graph(early, self.inputs[:leading], shared, self.known)
        return first.only(range(len(shared))), replace(second, inputs=[*shared, *self.inputs[leading:]])

    def downstream(self, sources: Sequence[Var]) -> set[Var]:
        """The variables that depend on any of these."""
        reached = set(sources)
        for equation in self.equations:
            if not reached.isdisjoint(variables(equation.invars)):
                reached.update(equation.outvars)
        return reached

    def shielded(self, gappy: Sequence[Var], active: Sequence[Var]) -> Callable[..., list[Any]]:
        """The same function, in which NaNs of the `gappy` inputs cannot reach derivatives in the `active`.

        Masking a NaN afterwards leaves 0 * NaN in the reverse pass. So wherever an active value meets a
        gappy one, it first passes through a `where`, whose transpose drops that cotangent.
        """
        moving, tainted = self.downstream(active), set(gappy)

        def step(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            name = equation.primitive.name
            flags = [isinstance(v, Var) and v in tainted for v in equation.invars]
            if not any(flags):
                return jax_internals.apply(equation, operands)
            if name in _BINARY:
                for this, other in ((0, 1), (1, 0)):
                    if (
                        flags[other]
                        and isinstance(equation.invars[this], Var)
                        and equation.invars[this] in moving
                    ):
                        value = operands[this]
                        operands[this] = jnp.where(
                            jnp.isnan(operands[other]), jax.lax.stop_gradient(value), value
                        )
            masks = name == "select_n" or (
                name in _CALLS and equation.params["name"] in ("_where", "nan_to_num")
            )
            if not masks:
                tainted.update(v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.floating))  # type: ignore[attr-defined]
            return jax_internals.apply(equation, operands)

        return lambda *values: self.run(values, step)

    def run(self, values: Sequence[Any], step: Callable[[JaxprEqn, list[Any]], Sequence[Any]]) -> list[Any]:
        """The outputs, with each equation evaluated by `step`."""
        known = {**self.known, **dict(zip(self.inputs, values, strict=True))}
        for equation in self.equations:
            known.update(zip(equation.outvars, step(equation, _read(equation.invars, known)), strict=True))
        return _read(self.outputs, known)


def digest(closed: Any) -> str:
    """Equal for two traces only if they compute the same thing. Custom derivative rules are not covered."""
    hashed = hashlib.sha256()

    def add_array(value: Any) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())

    def add(value: Any) -> None:
        if hasattr(value, "eqns"):
            for constant in getattr(value, "consts", ()):
                add_array(constant)
            add_jaxpr(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            hashed.update(b"(")
            for item in value:
                add(item)
            hashed.update(b")")
        elif isinstance(value, np.ndarray | jax.Array):
            add_array(value)
        else:
            text = repr(value)
            # Functions print their address, which differs between processes.
            hashed.update(
                (type(value).__name__ if " at 0x" in text or callable(value) else text).encode() + b";"
            )

    def add_jaxpr(jaxpr: Any) -> None:
        numbers: dict[Var, int] = {}

        def add_atoms(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    add_array(atom.val)
                elif atom in numbers:
                    hashed.update(b"%d," % numbers[atom])
                else:
                    numbers[atom] = len(numbers)
                    hashed.update(str(atom.aval).encode())

        add_atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            hashed.update(equation.primitive.name.encode())
            add_atoms([*equation.invars, *equation.outvars])
            add(sorted(equation.params.items()))
        add_atoms(jaxpr.outvars)

    add(closed)
    return hashed.hexdigest()


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _read(atoms: Sequence[Any], known: Mapping[Var, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]
