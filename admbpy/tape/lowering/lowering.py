"""`Lowering`: runs a graph on values that are either known numbers or nodes, and so writes its tape."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from admbpy.graph import equations, interpreter, jax_internals
from admbpy.graph.graph import Graph
from admbpy.tape import operations as ops
from admbpy.tape.lowering import algebra, elementwise, movement
from admbpy.tape.lowering.taped import Taped, Value, nodes_of
from admbpy.tape.native import Ints
from admbpy.tape.nodes import ONE, ZERO
from admbpy.tape.routines import HostFunction, Loop
from admbpy.tape.tape import NoTapeForm, Tape, ids

_RULES = elementwise.RULES | algebra.RULES
_IDENTITIES = frozenset({"optimization_barrier", "name", "device_put", "sharding_constraint"})
_NEED_SCIPY = frozenset({"lgamma", "digamma", "erf", "erfc"})
"""Of known numbers too these are worked out by the tape's kernels, as SciPy is slow to import."""
_ON_BITS = frozenset({"bitcast_convert_type", "fma", "nextafter"})
"""Primitives that need the bits of a float. From 0.12 JAX's special functions use them, to round correctly."""
_NODES_AN_EQUATION = 100
"""Python takes as long over one equation as the kernels over so many nodes. Both count towards a tape's limit."""


class _NeedsIndex(Exception):
    """A step of a scan cannot be lowered once for all, because an index differs from step to step."""


class _NeedsBits(NoTapeForm):
    """One of `_ON_BITS` has operands that depend on parameters."""


class Lowering:
    """`order` is that of the highest derivative that will be taken, to which custom rules are followed."""

    def __init__(self, tape: Tape, order: int) -> None:
        self.tape, self.order = tape, order
        self.faults: list[Ints] = []
        """Nodes that are not zero where an index is out of range."""
        self._live = Taped(tape, np.int32(ONE))
        """Whether the branch that is being lowered is the one taken."""
        self._in_rule = self._in_step = False
        self._rules: dict[tuple[int, tuple[bool, ...]], tuple[JaxprEqn, Graph]] = {}
        self._equations = [0]

    def run(self, graph: Graph, arguments: Sequence[Value]) -> list[Value]:
        self._equations[0] += len(graph.equations)
        self.tape.check_size(_NODES_AN_EQUATION * self._equations[0])
        values: dict[Any, Value] = {
            var: interpreter.from_jax(value, var) for var, value in graph.known.items()
        }
        values.update(zip(graph.inputs, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [np.asarray(a.val, a.aval.dtype) if isinstance(a, Literal) else values[a] for a in atoms]  # type: ignore[attr-defined]

        for equation in graph.equations:
            values.update(zip(equation.outvars, self._lower(equation, read(equation.invars)), strict=True))
        return read(graph.outputs)

    def _call(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        return self.run(Graph.of(jaxpr), arguments)

    def _but(self, **changes: Any) -> "Lowering":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _taped(self, value: Value) -> Taped:
        return value if isinstance(value, Taped) else Taped(self.tape, nodes_of(self.tape, value))

    def _lower(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if equation.effects:
            raise NoTapeForm("prints, calls back into Python or changes an array in place while it runs")
        if name in _IDENTITIES:
            return operands
        if name in equations.CALLS:
            return self._call(equations.called(equation), operands)
        if name in _COMPOUND:
            return self._settled(equation, _COMPOUND[name](self, equation, operands))
        if name in movement.INDEXED:
            if self._in_step and any(
                isinstance(each, Taped) for each in operands[movement.index_operands(equation)]
            ):
                raise _NeedsIndex
            self.faults += [self._live.keep(each).nodes for each in movement.out_of_range(equation, operands)]
        if "host" in equation.params:
            return [self._hosted(equation.params["host"], self._taped(operands[0]))]
        if not any(isinstance(each, Taped) for each in operands):
            if name in _NEED_SCIPY:
                return [self.tape.values(_RULES[name](equation, self._taped(operands[0])).nodes)]  # type: ignore[list-item]
            return interpreter.evaluator(equation)(*operands)
        if name in movement.MOVES:
            return self._settled(equation, movement.move(self.tape, equation, operands))
        if name in movement.INDEXED:
            return self._settled(equation, [movement.indexed(self.tape, equation, operands)])
        if name not in _RULES:
            refusal = _NeedsBits if name in _ON_BITS else NoTapeForm
            raise refusal(f"uses JAX's `{name}` on values that depend on parameters")
        results = _RULES[name](equation, *map(self._taped, operands))
        return self._settled(equation, results if isinstance(results, list) else [results])

    def _settled(self, equation: JaxprEqn, results: Sequence[Value]) -> list[Value]:
        """The results in their full shapes, with whole numbers that turned out to be constants as numbers."""
        settled: list[Value] = []
        for variable, result in zip(equation.outvars, results, strict=True):
            if isinstance(result, Taped):
                shape, dtype = variable.aval.shape, variable.aval.dtype  # type: ignore[attr-defined]
                if result.shape != shape:
                    result = result.like(np.broadcast_to(result.nodes, shape))
                if dtype != np.float64:
                    if getattr(dtype, "kind", "") not in ("b", "i", "u"):
                        raise NoTapeForm(f"computes in {dtype}")
                    if (known := self.tape.values(result.nodes)) is not None:
                        result = known.astype(dtype)
            settled.append(result)
        return settled

    def _hosted(self, function: Callable[[np.ndarray], np.ndarray], x: Taped) -> Taped:
        """A primitive whose `host` gives its value and gradient."""
        if x.nodes.ndim != 1:
            raise NoTapeForm("has a sparse determinant under `vmap`")
        (size,) = x.shape
        results = x.like(self.tape.call(HostFunction(function, function, size, 1 + size), x.nodes))
        return results[0].with_derivatives_of(x.link(results[1:]).sum())

    def _by_numpy(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of an equation, with no derivatives, from a call to the interpreter."""
        atoms = [*equation.invars, *equation.outvars]
        if not all(map(_fits_tape, atoms)):
            raise NoTapeForm("works on the bits of a number that depends on parameters")
        evaluate, shapes = interpreter.evaluator(equation), [each.shape for each in operands]
        ends = np.cumsum([atom.aval.size for atom in equation.invars])  # type: ignore[attr-defined]

        def function(flat: np.ndarray) -> np.ndarray:
            parts = zip(np.split(flat, ends[:-1]), shapes, equation.invars, strict=True)
            given = [part.reshape(shape).astype(interpreter.dtype_of(atom)) for part, shape, atom in parts]
            return np.concatenate([each.ravel() for each in evaluate(*given)])

        avals: list[Any] = [variable.aval for variable in equation.outvars]
        host = HostFunction(function, function, int(ends[-1]), sum(each.size for each in avals))
        results = self.tape.call(host, self.tape.apply(ops.STOP, _flat(self.tape, operands)))
        return [*_split(self.tape, results, avals)]

    def _custom(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """A function with a derivative rule of its own. Its rule is lowered with tangents that are links."""
        moving = tuple(
            isinstance(each, Taped) and _is_real(atom) and self.tape.values(each.nodes) is None
            for atom, each in zip(equation.invars, operands, strict=True)
        )
        inputs = [
            each for each, moves in zip(operands, moving, strict=True) if moves and isinstance(each, Taped)
        ]
        if (
            not inputs
            or not equations.needs_its_rule(equation)
            or any(self.tape.has_tangents(each.nodes) for each in inputs)
        ):
            return self._call(equations.called(equation), operands)
        if self.order == 0:
            try:
                results = self._call(equations.called(equation), operands)
            except _NeedsBits:
                return self._by_numpy(equation, operands)
            return [each.map(ops.STOP) if isinstance(each, Taped) else each for each in results]
        if (id(equation), moving) not in self._rules:
            self._rules[id(equation), moving] = equation, _rule_of(equation, moving)
        inner = self._but(order=self.order - 1, _in_rule=True)
        results = inner.run(
            self._rules[id(equation), moving][1], [*operands, *(each.link(1.0) for each in inputs)]
        )
        values, tangents = results[: len(equation.outvars)], iter(results[len(equation.outvars) :])
        return [
            self._taped(value).with_derivatives_of(next(tangents)) if _is_real(variable) else value
            for variable, value in zip(equation.outvars, values, strict=True)
        ]

    def _linear_solve(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """JAX stops the derivatives of the factors. Each refinement of the solution restores one more order."""
        parts = equations.linear_solve(equation)
        sides = operands[parts.right_sides]
        solution = self._call(parts.solve, [*operands[parts.solve_constants], *sides])
        if not any(isinstance(each, Taped) for each in operands[parts.matvec_constants]):
            return solution
        refined = [self._taped(each) for each in solution[: len(sides)]]
        for _ in range(self.order):
            images = self._call(parts.matvec, [*operands[parts.matvec_constants], *refined])
            residuals = [self._taped(side) - image for side, image in zip(sides, images, strict=True)]
            steps = self._call(parts.solve, [*operands[parts.solve_constants], *residuals])
            refined = [each + step for each, step in zip(refined, steps, strict=False)]
        return [*refined, *solution[len(sides) :]]

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        (which, *operands), branches = operands, equations.branches(equation)
        if not isinstance(which, Taped):
            return self._call(branches[int(which)], operands)
        totals = [Taped(self.tape, np.int32(ZERO))] * len(equation.outvars)
        for number, branch in enumerate(branches):
            taken = which.equals(float(number))
            # No derivative, not even a NaN, may come back from a branch that is not taken.
            guarded = [x.with_derivatives_of(taken.keep(x)) if isinstance(x, Taped) else x for x in operands]
            results = self._but(_live=self._live.keep(taken))._call(branch, guarded)
            totals = [total + taken.keep(result) for total, result in zip(totals, results, strict=True)]
        return [*totals]

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        loop = equations.scan(equation)
        first, order = loop.constants + loop.carries, -1 if loop.reverse else 1
        constants, carries = operands[: loop.constants], operands[loop.constants : first]
        items, body = [each[::order] for each in operands[first:]], Graph.of(loop.body)
        if loop.length > 2 and not self._in_rule and all(map(_fits_tape, body.inputs[loop.constants :])):
            try:
                return self._repeated(body, loop.length, constants, carries, items, order)
            except _NeedsIndex:
                pass
        self.tape.check_size(_NODES_AN_EQUATION * loop.length * len(body.equations))
        steps = []
        for k in range(loop.length):
            results = self.run(body, [*constants, *carries, *(each[k, ...] for each in items)])
            carries = results[: loop.carries]
            steps.append(results[loop.carries :])
        stacks: list[Value] = []
        for k, variable in enumerate(equation.outvars[loop.carries :]):
            rows = [step[k] for step in steps[::order]]
            if any(isinstance(row, Taped) for row in rows):
                stacks.append(Taped(self.tape, np.stack([nodes_of(self.tape, row) for row in rows])))
            else:
                stacks.append(np.array(rows, interpreter.dtype_of(variable)).reshape(variable.aval.shape))  # type: ignore[attr-defined]
        return [*carries, *stacks]

    def _repeated(
        self,
        body: Graph,
        length: int,
        constants: list[Value],
        carries: list[Value],
        items: list[Value],
        order: int,
    ) -> list[Value]:
        """Lower one step, and have a kernel copy it for each."""
        tape = self.tape.for_body(copied=True)
        live, *fixed = _stand_ins(tape, [self._live, *constants])
        step = self._but(tape=tape, faults=[], _live=live, _in_step=True)
        varying = [_input(tape, atom.aval.shape) for atom in body.inputs[len(constants) :]]  # type: ignore[attr-defined]
        results = step.run(body, [*fixed, *varying])
        outputs = _flat(tape, [*results, Taped(tape, tape.sum(ids(step.faults)))])
        rows = [nodes_of(self.tape, each).reshape(length, -1) for each in items]
        last, yielded = self.tape.repeat(
            tape,
            outputs,
            _flat(self.tape, [each for each in (self._live, *constants) if isinstance(each, Taped)]),
            _flat(self.tape, carries),
            np.concatenate([np.zeros((length, 0), np.int32), *rows], axis=1),
        )
        self.faults.append(self.tape.sum(yielded[:, -1]))
        return [
            *_split(self.tape, last, carries),
            *_split(self.tape, yielded[::order], results[len(carries) :]),
        ]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """Steps are written out while it is known that they are taken. Those that remain have no derivative."""
        loop, test = equations.while_loop(equation), equation.params["cond_jaxpr"]
        split, carries = loop.constants.start, operands[loop.carries]
        constants = operands[: loop.carries.start]

        def advance(
            self: Lowering, constants: list[Value], carries: list[Value], going: Value
        ) -> list[Value]:
            results = self._call(loop.body, [*constants[split:], *carries])
            if not going.shape:
                return results
            # Under `vmap` the test has an answer for each row, and rows that have finished keep their values.
            rows = [
                self._taped(going)[(..., *(None,) * (len(new.shape) - len(going.shape)))] for new in results
            ]
            return self._settled(equation, [*map(Taped.select, rows, results, carries)])

        wanted = self.order > 0 or not any(isinstance(each, Taped) for each in operands)
        while not isinstance(going := self._call(test, [*constants[:split], *carries])[0], Taped) and wanted:
            if not going.any():
                return carries
            carries = advance(self, constants, carries, going)

        tape = self.tape.for_body(copied=False)
        step = self._but(tape=tape, faults=[], order=0, _live=Taped(tape, np.int32(ONE)), _in_step=False)
        fixed, state = _stand_ins(tape, constants), [_input(tape, each.shape) for each in carries]
        faults, _ = tape.add_inputs(2)  # The first is carried along, and the second is whether to go on.
        state = advance(
            step, fixed, state, step._call(test, [*fixed[:split], *state])[0] if going.shape else going
        )
        more = Taped(tape, tape.sum(_flat(tape, step._call(test, [*fixed[:split], *state]))))
        if not all(map(_fits_tape, equation.outvars)):
            raise NoTapeForm("has a `while_loop` that draws random numbers")
        start = self._live.keep(Taped(self.tape, self.tape.sum(_flat(self.tape, [going]))))
        taped = [each for each in constants if isinstance(each, Taped)]
        outputs = _flat(tape, [*state, Taped(tape, tape.sum(ids([faults, *step.faults]))), more])
        results = self.tape.call(
            Loop(tape, outputs), _flat(self.tape, [*taped, *carries, np.zeros(()), start])
        )
        self.faults += [results[-1]] if any(each != ZERO for each in step.faults) else []
        return [*_split(self.tape, results, carries)]


_COMPOUND: dict[str, Callable[[Lowering, JaxprEqn, list[Value]], list[Value]]] = {
    **dict.fromkeys((*equations.CUSTOM_DERIVATIVES, equations.EXPANDABLE), Lowering._custom),
    "custom_linear_solve": Lowering._linear_solve,
    "cond": Lowering._cond,
    "scan": Lowering._scan,
    "while": Lowering._while,
}


def _rule_of(equation: JaxprEqn, moving: tuple[bool, ...]) -> Graph:
    """From the operands and the tangents of the moving ones, to the results and the tangents of the floats."""
    if equation.primitive.name == "custom_vjp_call":
        raise NoTapeForm("uses `jax.custom_vjp`")
    places = [k for k, moves in enumerate(moving) if moves]

    def with_tangents(operands: list[jax.Array], tangents: list[jax.Array]) -> list[jax.Array]:
        def function(*inputs: jax.Array) -> list[jax.Array]:
            changed = dict(zip(places, inputs, strict=True))
            return jax_internals.apply(equation, [changed.get(k, each) for k, each in enumerate(operands)])

        values, changes = jax.jvp(function, [operands[k] for k in places], tangents)
        return [
            *values,
            *(change for value, change in zip(values, changes, strict=True) if value.dtype == float),
        ]

    shapes = [
        jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)  # type: ignore[attr-defined]
        for atom in equation.invars
    ]
    try:
        graph = Graph.of(jax.make_jaxpr(with_tangents)(shapes, [shapes[k] for k in places]))
    except Exception as error:
        raise NoTapeForm(f"has a custom derivative rule that JAX could not apply ({error})") from error
    return graph.only(range(len(graph.outputs)))


def _is_real(variable: Any) -> bool:
    return variable.aval.dtype == np.float64


def _fits_tape(variable: Any) -> bool:
    """Whether its values can be held as floats. Random bits and keys cannot."""
    return variable.aval.dtype in (np.float64, np.bool_, np.int32, np.int64)


def _input(tape: Tape, shape: tuple[int, ...]) -> Value:
    return Taped(tape, tape.add_inputs(math.prod(shape)).reshape(shape))


def _stand_ins(tape: Tape, values: Sequence[Value]) -> list[Value]:
    """The values as another tape sees them: inputs in place of nodes."""
    return [_input(tape, each.shape) if isinstance(each, Taped) else each for each in values]


def _flat(tape: Tape, values: Sequence[Value]) -> Ints:
    return ids(np.concatenate([[], *(nodes_of(tape, each).ravel() for each in values)]))


def _split(tape: Tape, nodes: Ints, like: Sequence[Value]) -> list[Taped]:
    """The last axis cut into pieces with the shapes of these values."""
    ends = np.cumsum([math.prod(each.shape) for each in like], dtype=int)
    pieces = np.split(nodes, ends, axis=-1)
    return [
        Taped(tape, piece.reshape(nodes.shape[:-1] + each.shape))
        for piece, each in zip(pieces, like, strict=False)
    ]
