"""Walk a jaxpr and everything that it calls, giving each variable a `Value`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.graph import equations, jax_internals
from admbpy.xla.laplace.sparsity import loops, rules
from admbpy.xla.laplace.sparsity.evaluate import evaluate
from admbpy.xla.laplace.sparsity.graph import CONSTANT, FIRST, NODE, ZERO, Graph
from admbpy.xla.laplace.sparsity.values import Kind, Value, is_differentiable, is_plain


class MutableArrayError(Exception):
    """The program writes to an array in place, so its equations do not show what depends on what."""


class Interpreter:
    """Adds a program to a graph, completely enough for derivatives up to `order`.

    With `tangents`, the program is itself a derivative, so what passes through it does so as a value.
    """

    def __init__(self, graph: Graph, order: int, tangents: bool = False) -> None:
        self.graph = graph
        self.order = order
        self.tangents = tangents
        self.hides_values = False  # whether some value depended on more than its derivative shows

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        program = equations.program(jaxpr)
        values = {variable: Value.of_array(variable.aval, array) for variable, array in program.constants}
        values.update(zip(program.inputs, inputs, strict=True))

        def read(atom: Any) -> Value:
            return Value.of_array(atom.aval, atom.val) if equations.is_literal(atom) else values[atom]

        for equation in program.equations:
            if any(map(equations.is_reference, equation.invars)):
                raise MutableArrayError
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in program.outputs]

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        avals = [variable.aval for variable in equation.outvars]
        kind = max((operand.kind for operand in operands), default=Kind.KNOWN)
        if name in equations.CALLS or (name in equations.CUSTOM_DERIVATIVES and kind != Kind.ACTIVE):
            return self.run(equations.called(equation), operands)
        if name == "cond":
            return self._cond(equation, operands[0], operands[1:])
        if kind == Kind.KNOWN:
            if equation.effects or "callback" in name or "empty" in name or not all(map(is_plain, avals)):
                return [Value.unknown(aval) for aval in avals]
            return Value.deferred(
                avals, kind, operands, lambda: evaluate(equation, [operand.contents for operand in operands])
            )
        if kind == Kind.UNKNOWN:
            if name in rules.RULES:
                return self._by_rule(rules.RULES[name], kind, equation, operands)
            return [Value.unknown(aval) for aval in avals]
        flat = name in rules.FLAT and operands[0].dtype.kind != "c"
        if flat or not any(map(is_differentiable, avals)):
            self.hides_values = True
            return [Value.unknown(aval) for aval in avals]
        results = self._nested(equation, operands)
        return results or self._by_rule(rules.RULES.get(name, rules.opaque), kind, equation, operands)

    def _by_rule(
        self, rule: rules.Rule, kind: Kind, equation: JaxprEqn, operands: list[Value]
    ) -> list[Value]:
        def compute() -> list[np.ndarray]:
            nodes = rule(self.graph, equation, *operands)
            return nodes if isinstance(nodes, list) else [nodes]

        avals = [variable.aval for variable in equation.outvars]
        results = Value.deferred(avals, kind, [x for x in operands if not x.known], compute)
        return [result if is_differentiable(result) else result.frozen() for result in results]

    def _nested(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        """The results of an equation that holds programs of its own, if they can be followed."""
        name = equation.primitive.name
        if name == "scan":
            return loops.scan(self.graph, self.run, equation, operands)
        if name == "while":
            self.hides_values = True
            return loops.while_loop(self.graph, self.run, equation, operands)
        if name == "custom_linear_solve":
            return self._linear_solve(equation, operands)
        if name not in equations.CUSTOM_DERIVATIVES and name != equations.EXPANDABLE:
            return None
        if not self.tangents:
            return self._custom_derivative(equation, operands)
        by_function = self.run(equations.called(equation), operands)
        if self.order == 0:
            return by_function
        by_rule = self._custom_derivative(equation, operands)
        return by_rule and list(map(self._either, by_function, by_rule))

    def _either(self, *values: Value) -> Value:
        """A value that may be any of these, or their sum."""
        kind = max(Kind.UNKNOWN, *(value.kind for value in values))
        return Value.deferred(
            values[:1], kind, values, lambda: [self.graph.union(*(x.nodes for x in values))]
        )[0]

    def _cond(self, equation: JaxprEqn, which: Value, operands: list[Value]) -> list[Value]:
        branches = equations.branches(equation)
        if which.known:
            return self.run(branches[int(np.clip(which.contents, 0, len(branches) - 1))], operands)
        outcomes = [self.run(branch, operands) for branch in branches]
        return [self._either(*values) for values in zip(*outcomes, strict=True)]

    def _linear_solve(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        """Follow the implicit derivative of A x = b, which is dx = solve(db - dA x)."""
        parts = equations.linear_solve(equation)
        matrix, sides = operands[parts.matvec_constants], operands[parts.right_sides]
        factors = [operand.frozen() for operand in operands[parts.solve_constants]]
        if len(sides) != len(equation.outvars):
            return None
        solver = Interpreter(self.graph, 0, tangents=True)
        if any(operand.active for operand in matrix):
            # The first pass finds what x depends on, and the second how that interacts with A.
            solution = [Value.unknown(side) for side in sides]
            for _ in range(2):
                products = self.run(parts.matvec, [*matrix, *solution])
                solution = solver.run(parts.solve, [*factors, *map(self._either, sides, products)])
        else:
            solution = solver.run(parts.solve, [*factors, *sides])
        # JAX passes derivatives through the solver as values, which `stop_gradient` does not stop.
        return None if solver.hides_values else solution

    def _custom_derivative(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        """Follow the rule instead of the function, since the rule is what JAX differentiates.

        The rule computes J(x) t. With the nodes of x standing for t as well, its products are exactly the
        function's second-order interactions. They need only the first derivative of J, which ends the
        recursion when a rule calls its own function.
        """
        active = [number for number, operand in enumerate(operands) if operand.active]
        smooth = [number for number, result in enumerate(equation.outvars) if is_differentiable(result.aval)]
        try:
            prepare, apply = _linearise(equation, active, smooth)
        except Exception:  # a user's rule can fail in any way, and the dense answer is always safe
            return None
        points = operands if self.order == 2 else [operand.frozen() for operand in operands]
        outputs = Interpreter(self.graph, self.order - 1).run(prepare, points)
        values, residuals = outputs[: len(smooth)], outputs[len(smooth) :]
        directions = [operands[number].moved(_without_constants, operands[number].shape) for number in active]
        linear = Interpreter(self.graph, self.order - 1, tangents=True)
        changes = linear.run(apply, [*residuals, *directions])
        if linear.order == 0 and linear.hides_values:
            return None
        results = [Value.unknown(variable.aval) for variable in equation.outvars]
        for number, either in zip(smooth, map(self._either, values, changes), strict=True):
            results[number] = either.moved(lambda nodes: np.maximum(nodes, CONSTANT), either.shape)
        return results


def _without_constants(nodes: np.ndarray) -> np.ndarray:
    return np.where(nodes >= FIRST, nodes, NODE(ZERO))


def _linearise(equation: JaxprEqn, active: list[int], smooth: list[int]) -> tuple[Any, Any]:
    """An equation's derivative, of its `smooth` results by its `active` operands, as two jaxprs.

    The first maps operands to results and residuals, the second residuals and tangents to tangents.
    """
    forward = equation.primitive.name != "custom_vjp_call"

    def prepare(operands: list[Any]) -> Any:
        def function(*varied: Any) -> list[Any]:
            replaced = dict(zip(active, varied, strict=True))
            results = jax_internals.apply(equation, [replaced.get(i, x) for i, x in enumerate(operands)])
            return [results[i] for i in smooth]

        points = [operands[i] for i in active]
        return jax.linearize(function, *points) if forward else jax.vjp(function, *points)

    def apply(linear: Callable[..., Any], tangents: list[Any]) -> Any:
        return linear(*tangents) if forward else jax.linear_transpose(linear, results)(tuple(tangents))

    avals = [atom.aval for atom in equation.invars]
    first, (results, linear) = jax.make_jaxpr(prepare, return_shape=True)(avals)
    return first, jax.make_jaxpr(apply)(linear, [avals[i] for i in active])
