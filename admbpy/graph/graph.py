"""A traced function as a list of equations that can be pruned, split and run again without its Python."""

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

    def part_of(self, position: int, span: slice) -> tuple["Graph", slice]:
        """For a flat output joined from pieces: a graph of just those that `span` touches, and the span in them."""
        joins = {
            each.outvars[0]: each.invars for each in self.equations if each.primitive.name == "concatenate"
        }

        def pieces(atom: Any) -> list[Any]:
            joined = isinstance(atom, Var) and atom in joins
            return [piece for each in joins[atom] for piece in pieces(each)] if joined else [atom]

        found = pieces(self.outputs[position])
        starts = np.cumsum([0, *(piece.aval.size for piece in found)])
        first, last = np.searchsorted(starts, [span.start, span.stop - 1], side="right") - 1
        graph, skipped = replace(self, outputs=found).only(range(first, last + 1)), int(starts[first])
        return graph, slice(span.start - skipped, span.stop - skipped)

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

    def shielded(self, gappy: Sequence[Var], active: Sequence[Var]) -> "Graph":
        """The same function, in which NaNs of the `gappy` inputs cannot reach derivatives in the `active`.

        Masking a NaN afterwards leaves 0 * NaN in the reverse pass. So wherever an active value meets a
        gappy one, it first passes through a `where`, whose transpose drops that cotangent.
        """
        moving, tainted = self.downstream(active), set(gappy)
        written: list[JaxprEqn] = []
        for equation in self.equations:
            name, operands = equation.primitive.name, equation.invars
            if not tainted.isdisjoint(variables(operands)):
                for this in (0, 1) if name in _BINARY else ():
                    value, other = operands[this], operands[1 - this]
                    if (
                        isinstance(value, Var)
                        and isinstance(other, Var)
                        and value in moving
                        and other in tainted
                    ):
                        safe = _write(written, _held_where_nan, value, other)
                        equation = equation.replace(
                            invars=[safe if i == this else v for i, v in enumerate(equation.invars)]
                        )
                masks = name == "select_n" or (
                    name in _CALLS and equation.params["name"] in ("_where", "nan_to_num")
                )
                if not masks:
                    tainted.update(v for v in equation.outvars if jnp.issubdtype(v.aval.dtype, jnp.floating))  # type: ignore[attr-defined]
            written.append(equation)
        return replace(self, equations=written)

    def run(self, values: Sequence[Any], step: Callable[[JaxprEqn, list[Any]], Sequence[Any]]) -> list[Any]:
        """The outputs, with each equation evaluated by `step`."""
        known = {**self.known, **dict(zip(self.inputs, values, strict=True))}
        for equation in self.equations:
            known.update(zip(equation.outvars, step(equation, _read(equation.invars, known)), strict=True))
        return _read(self.outputs, known)


def _held_where_nan(value: jax.Array, other: jax.Array) -> jax.Array:
    shape = np.broadcast_shapes(value.shape, other.shape)
    value, missing = jnp.broadcast_to(value, shape), jnp.broadcast_to(jax.lax.ne(other, other), shape)
    return jax.lax.select(missing, jax.lax.stop_gradient(value), value)


def _write(written: list[JaxprEqn], function: Callable[..., jax.Array], *operands: Var) -> Var | Literal:
    """Append the equations of a function that holds no arrays of its own, and return its result."""
    # JAX would give the same variables again for a function that it has seen.
    part = Graph.of(jax.make_jaxpr(lambda *values: function(*values))(*(each.aval for each in operands)))
    names = dict(zip(part.inputs, operands, strict=True))
    for equation in part.equations:
        written.append(
            equation.replace(invars=[names.get(v, v) if isinstance(v, Var) else v for v in equation.invars])
        )
    return part.outputs[0]


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _read(atoms: Sequence[Any], known: Mapping[Var, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]
