"""Mistakes in a procedure that JAX would pass over, or report in its own terms."""

import dis
import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import CodeType

import jax
from jax.extend.core import JaxprEqn, Literal, Var

from admbpy.core.errors import AdmbpyError, AdmbpyWarning, ModelError
from admbpy.core.user_lines import is_library, line_of, user_line
from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph

_ARITHMETIC = {"add", "sub", "mul", "div", "pow", "max", "min"}

_ASSIGNMENT = (
    "Only an array made by `ad.zeros(shape)` can be assigned a value that depends on parameters, as in "
    "`N[year, age] = value` (not `N[year][age]`). For a JAX array, write `x = x.at[i].set(value)`."
)

_CARET = "In Python `^` is not a power. Write `x**2` for R's `x^2`."
_CARET_FAILED = re.compile(r"^xor does not accept|bitwise_xor|unsupported operand type\(s\) for \^")

_ADVICE: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "Python's `if`, `while`, `and`, `or`, `min` or `max` is applied to a value that depends on parameters. "
        "Use `jnp.where(condition, a, b)`, `&`, `|`, `jnp.minimum` or `jnp.maximum`.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "NumPy, SciPy or pandas is applied to a value that depends on parameters, which would lose its "
        "derivatives. Use `jax.numpy`: `jnp.exp` for `np.exp`, and `jnp.asarray(array)` to index one.",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "An array is selected by a condition that depends on parameters. Use `jnp.where(condition, values, 0)`.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "A list is indexed, or a range counted, by a value that is not known until the model runs. "
        "Make the list an array with `jnp.asarray`.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "A value that depends on parameters is turned into a plain number, by `math`, `float`, `int` or as a "
        "size. Use `jax.numpy`: `jnp.log` for `math.log`.",
    ),
    (
        jax.errors.UnexpectedTracerError,
        "A value is carried out of a `scan`, `vmap` or `Markov` step by a side effect. Return it from the step, "
        "and call `self.report`, `self.observe` or `self.add_nll` outside.",
    ),
]


def translate(error: Exception) -> AdmbpyError:
    """An exception from a procedure, with the user's line and what to try."""
    place = line_of(error)
    if isinstance(error, AdmbpyError):
        return type(error)(f"{place}{error}")
    if _assigns_into_numpy(error):
        return ModelError(place + _ASSIGNMENT)
    for each in (error, error.__cause__, error.__context__):
        for kind, advice in _ADVICE:
            if isinstance(each, kind):
                return ModelError(place + advice)
    if "item assignment" in str(error) or "read-only" in str(error):
        return ModelError(place + _ASSIGNMENT)
    if isinstance(error, TypeError) and _CARET_FAILED.search(str(error)):
        return ModelError(place + _CARET)
    return ModelError(f"{place}{type(error).__name__}: {error}")


def warn_of_carets(codes: Iterable[CodeType]) -> None:
    """Warn of `x^2` in code that ran. On whole numbers, such as ages, it is an exclusive or and raises nothing."""
    for code in codes:
        for before, step in itertools.pairwise(dis.get_instructions(code)):
            constant = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and isinstance(before.argval, int)
            if step.opname == "BINARY_OP" and step.argrepr == "^" and constant and before.argval in (2, 3):
                line = step.positions and step.positions.lineno or code.co_firstlineno
                warnings.warn(user_line([(code.co_filename, line)]) + _CARET, AdmbpyWarning, stacklevel=2)


def _assigns_into_numpy(error: Exception) -> bool:
    """Whether NumPy failed to convert a traced value while storing it in an array."""
    conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if not any(isinstance(each, conversions) for each in (error, error.__cause__, error.__context__)):
        return False
    trace, operation = error.__traceback__, None
    while trace is not None:
        code = trace.tb_frame.f_code
        if not is_library(code.co_filename):
            operation = dis.opname[code.co_code[trace.tb_lasti]]
        elif Path(code.co_filename).name == "arrays.py":
            return False
        trace = trace.tb_next
    return operation in ("STORE_SUBSCR", "STORE_SLICE")


def check_broadcasts(graph: Graph, active: Sequence[Var]) -> None:
    """Refuse arithmetic in which a vector (n,) and a column (n, 1) make an (n, n) matrix by accident.

    `a[:, None] * b` is the usual outer product and is let through, unless it is the difference between data
    and something estimated: that is a residual.
    """
    _check_broadcasts(graph.equations, graph.downstream(active))


def _check_broadcasts(equations: Sequence[JaxprEqn], moving: set[Var]) -> None:
    makers = {var: equation for equation in equations for var in equation.outvars}
    for equation in equations:
        for inner in jax_internals.inner_equations(equation):
            _check_broadcasts(inner, set())
        if equation.primitive.name not in _ARITHMETIC or any(isinstance(v, Literal) for v in equation.invars):
            continue
        for column, row in (equation.invars, equation.invars[::-1]):
            shape = _shape(column)
            if len(shape) != 2 or shape[0] < 2 or shape[1] != 1 or _shape(row) != shape[::-1]:
                continue
            lifted = makers.get(row)  # type: ignore[arg-type]
            if lifted is None or lifted.primitive.name != "broadcast_in_dim":
                continue
            origins = jax_internals.origins(equation)
            if jax_internals.origins(lifted)[:1] != origins[:1] or not origins or is_library(origins[0][0]):
                continue
            residual = equation.primitive.name == "sub" and (column in moving) != (row in moving)
            if residual or not _is_lifted(column, makers):
                n = shape[0]
                raise ModelError(
                    f"{user_line(origin[:2] for origin in origins)}Shapes ({n},) and ({n}, 1) broadcast to "
                    f"({n}, {n}), pairing every value with every other. Drop the extra axis with `.ravel()`; "
                    "or, if you mean the matrix, say so with `[None, :]` on the vector."
                )


def _is_lifted(column: Var | Literal, makers: dict[Var, JaxprEqn]) -> bool:
    """Whether the column was made from vectors on purpose, by `[:, None]` and then elementwise arithmetic."""
    maker = None if isinstance(column, Literal) else makers.get(column)
    if maker is None or maker.primitive.name == "dot_general":
        return False
    columns = [v for v in maker.invars if _shape(v) == _shape(column)]
    if not columns:
        return maker.primitive.name in ("broadcast_in_dim", "reshape")
    return all(_is_lifted(v, makers) for v in columns)


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
