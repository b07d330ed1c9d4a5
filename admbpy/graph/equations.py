"""One view of the parts of a jaxpr that differ between JAX releases (0.10 to 0.12).

From 0.12 a jaxpr holds its own constants, and `scan` describes its operands with trees instead of counts.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from admbpy.graph.jax_internals import inner_equations

# Primitives that only call a jaxpr, whose derivative is therefore that of the jaxpr.
CALLS = frozenset({"jit", "pjit", "call", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"})
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# From 0.12, `custom_root` among others is an object with derivative rules, which expands into equations.
EXPANDABLE = "call_hi_primitive"


class Program(NamedTuple):
    """The contents of a jaxpr, open or closed."""

    constants: list[tuple[Any, Any]]  # (variable, value)
    inputs: Sequence[Any]
    equations: Sequence[JaxprEqn]
    outputs: Sequence[Any]


class Scan(NamedTuple):
    """A `scan`, whose operands are the constants, then the carries, then the scanned arrays."""

    body: ClosedJaxpr
    constants: int
    carries: int
    length: int
    reverse: bool


class While(NamedTuple):
    """A `while`, whose operands are the test's constants, the body's constants, then the carries."""

    body: ClosedJaxpr
    constants: slice
    carries: slice


class LinearSolve(NamedTuple):
    """A `custom_linear_solve`: its two functions, and which operands each of them closes over."""

    matvec: ClosedJaxpr
    matvec_constants: slice
    solve: ClosedJaxpr
    solve_constants: slice
    right_sides: slice


def program(jaxpr: Any) -> Program:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    constants = list(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
    return Program(constants, inner.invars, inner.eqns, inner.outvars)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def is_reference(atom: Any) -> bool:
    """Whether this is a mutable array, through which values travel without appearing as outputs."""
    return hasattr(atom.aval, "inner_aval")


def called(equation: JaxprEqn) -> Any:
    """The jaxpr that one of `CALLS`, `CUSTOM_DERIVATIVES` or `EXPANDABLE` evaluates."""
    params = equation.params
    if equation.primitive.name == EXPANDABLE:
        operation = params["_prim"]
        avals = jax.tree.unflatten(operation.in_tree, [atom.aval for atom in equation.invars])
        return jax.make_jaxpr(operation.expand)(*avals)
    return params["call_jaxpr"] if "call_jaxpr" in params else params["jaxpr"]


def with_quicker_jvp(function: Callable[..., Any], jvp: Callable[..., Any]) -> Callable[..., Any]:
    """The function with a rule that gives the derivative it has anyway, in a form that XLA runs faster.

    The rule takes the primals and the tangents, with None for a tangent that is zero. The tape ignores it.
    """

    @jax.custom_jvp
    def differentiable_as_written(*operands: Any) -> Any:
        return function(*operands)

    def rule(primals: Any, tangents: Any) -> Any:
        return jvp(primals, [None if isinstance(each, SymbolicZero) else each for each in tangents])

    differentiable_as_written.defjvp(rule, symbolic_zeros=True)
    return differentiable_as_written


def needs_its_rule(equation: JaxprEqn) -> bool:
    """For one of `CUSTOM_DERIVATIVES`, False if it comes from `with_quicker_jvp`."""
    jaxpr = called(equation)
    return getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_name != "differentiable_as_written"


def branches(equation: JaxprEqn) -> Sequence[ClosedJaxpr]:
    return equation.params["branches"]


def scan(equation: JaxprEqn) -> Scan:
    params = equation.params
    if "ft_in" in params:
        constants, carries, _ = (len(part) for part in params["ft_in"].unpack())
    else:
        constants, carries = params["num_consts"], params["num_carry"]
    return Scan(params["jaxpr"], constants, carries, params["length"], params["reverse"])


def while_loop(equation: JaxprEqn) -> While:
    params = equation.params
    start = params["cond_nconsts"]
    stop = start + params["body_nconsts"]
    return While(params["body_jaxpr"], slice(start, stop), slice(stop, None))


def linear_solve(equation: JaxprEqn) -> LinearSolve:
    lengths, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    start = lengths.matvec + lengths.vecmat
    return LinearSolve(
        jaxprs.matvec,
        slice(lengths.matvec),
        jaxprs.solve,
        slice(start, start + lengths.solve),
        slice(sum(lengths), None),
    )


def work(equations: Sequence[JaxprEqn], unknown: int = 100) -> int:
    """Roughly how many numbers they compute, if each loop of unknown length takes this many steps."""
    total = 0
    for equation in equations:
        steps = {"scan": equation.params.get("length", 1), "while": unknown}.get(equation.primitive.name, 1)
        inner = steps * sum(work(each, unknown) for each in inner_equations(equation))
        total += inner or sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
    return total


def scatter_overwrites(equation: JaxprEqn) -> bool:
    """Whether this is `x.at[i].set(y)`; `x.at[i].apply(f)` uses the same primitive."""
    if equation.primitive.name != "scatter":
        return False
    if equation.params["update_jaxpr"] is None:
        return True
    update = program(equation.params["update_jaxpr"])
    return not update.equations and update.outputs[0] is update.inputs[1]


def call(jaxpr: ClosedJaxpr, *operands: Any) -> list[Any]:
    """Evaluate, or trace, a closed jaxpr with JAX."""
    return jaxpr_as_fun(jaxpr)(*operands)
