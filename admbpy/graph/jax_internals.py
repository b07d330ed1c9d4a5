"""Every use of JAX's private modules, so that a new JAX release touches one file."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import config, core, custom_derivatives, dtypes, source_info_util, xla_bridge
from jax._src.interpreters import ad, partial_eval
from jax._src.lax.control_flow import loops
from jax.extend.core import JaxprEqn, jaxprs_in_params

from admbpy.core.collector import without_collection

# Every result is wanted at once, and handing a small program to another thread costs more than running it.
# JAX reads this when its backend starts, and has no environment variable for it.
jax.config.update("jax_cpu_enable_async_dispatch", False)


def use_64_bits() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        jax.config.update("jax_enable_x64", True)


_fresh_trace = jax.make_user_context()
"""Part of the key of each of JAX's trace caches, and None outside `tracing_afresh`."""


class _LoopSettings:
    """JAX's settings as its loops see them: inside `tracing_afresh`, `disable_jit` does not unroll a loop."""

    def __getattr__(self, name: str) -> Any:
        if name == "disable_jit" and _fresh_trace.value is not None:
            return SimpleNamespace(value=False)
        return getattr(config, name)


class _FreshTrace:
    """One use of `tracing_afresh`."""

    def __init__(self) -> None:
        self.copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        """By its id, each NumPy array that has become a constant, and the copy that was taken."""


def _try_first(owner: Any, name: str, shortcut: Callable[..., Any]) -> None:
    """Inside `tracing_afresh`, call `shortcut` for a function of JAX's, and that function only if it gives None."""
    if (original := getattr(owner, name, None)) is None:
        return

    def either(*arguments: Any, **options: Any) -> Any:
        result = None if _fresh_trace.value is None else shortcut(*arguments, **options)
        return original(*arguments, **options) if result is None else result

    setattr(owner, name, either)


def _copied_constant(trace: Any, value: Any, *arguments: Any, **options: Any) -> Any:
    """JAX keeps the NumPy array itself, so an assignment to it would change the operations that came before."""
    if not isinstance(value, np.ndarray):
        return None
    copies = _fresh_trace.value.copies
    if id(value) not in copies or copies[id(value)][1].tobytes() != value.tobytes():
        copies[id(value)] = value, dtypes.canonicalize_value(np.array(value))
    return _new_constant(trace, copies[id(value)][1] if value.ndim else value, *arguments, **options)


loops.config = _LoopSettings()  # type: ignore[assignment]
_new_constant = partial_eval.DynamicJaxprTrace.new_const
_try_first(partial_eval.DynamicJaxprTrace, "new_const", _copied_constant)


def _keep_custom_rule(
    trace: Any, primitive: Any, function: Any, rule: Any, operands: Any, **options: Any
) -> Any:
    """Split a call to a `custom_jvp` function from what is known, as one equation that keeps its rule.

    JAX 0.10 writes out the function's body instead. It splits the step of every `scan` that it differentiates, so
    second derivatives would be those of the body, and wrong wherever the rule differs from them.
    """
    operands = [trace.to_jaxpr_tracer(each) for each in operands]
    if all(each.is_known() for each in operands):
        return _split_custom_call(trace, primitive, function, rule, operands, **options)
    with core.set_current_trace(trace.parent_trace):
        call = jax.make_jaxpr(lambda *values: primitive.bind(*values, subfuns=(function, rule), **options))
        closed = call(*(each.aval for each in operands))
    graph = closed.jaxpr
    (equation,) = graph.eqns
    values = dict(zip([*graph.constvars, *graph.invars], [*closed.consts, *operands], strict=True))
    given = [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in equation.invars]
    inputs = [trace.instantiate_const(trace.to_jaxpr_tracer(each)) for each in given]
    results = [
        partial_eval.JaxprTracer(trace, partial_eval.PartialVal.unknown(each.aval), None)
        for each in equation.outvars
    ]
    recipe = partial_eval.new_eqn_recipe(
        trace, inputs, results, primitive, equation.params, equation.effects, source_info_util.current()
    )
    for each in results:
        each.recipe = recipe
    return results


def _transpose_custom_call(cotangents: Any, *operands: Any, call_jaxpr: Any, **_: Any) -> Any:
    """For a call that `_keep_custom_rule` kept, and whose operands are tangents, so that it is linear."""
    return ad.backward_pass3(call_jaxpr.jaxpr, False, call_jaxpr.consts, operands, cotangents)


_split_custom_call = partial_eval.JaxprTrace.process_custom_jvp_call
if "new_eqn_recipe" not in _split_custom_call.__code__.co_names:
    partial_eval.JaxprTrace.process_custom_jvp_call = _keep_custom_rule  # type: ignore[method-assign,assignment]
    ad.fancy_transposes[custom_derivatives.custom_jvp_call_p] = _transpose_custom_call


@contextlib.contextmanager
def tracing_afresh() -> Iterator[None]:
    """Run every function that is traced here, where JAX would reuse an old trace of a `scan` step or `jit` helper.

    The functions of `jax.numpy` are themselves under `jit`. Tracing each again would cost up to a millisecond, so
    `jit` is switched off, and they write their few equations straight into the graph.
    """
    if _fresh_trace.value is not None:
        yield
        return
    trace = _FreshTrace()
    try:
        with without_collection(), _fresh_trace(trace), jax.disable_jit():
            yield
    finally:
        trace.copies.clear()


def trace_scope() -> object:
    """A value that is equal in two places only if both are in the same trace, and not one in a loop or branch of it."""
    return core.get_opaque_trace_state()


def function_files(equation: JaxprEqn) -> list[str]:
    """The files that define the function of a custom derivative, first, and its rules."""
    parts = [equation.params[name] for name in sorted(equation.params, key=lambda name: name != "call_jaxpr")]
    details = [getattr(getattr(part, "jaxpr", part), "debug_info", None) for part in parts]
    return [each.func_filename or "" for each in details if each is not None]


def backend_has_started() -> bool:
    # Read without JAX's lock, which a fork can leave held.
    return bool(xla_bridge._backends)


def load_lapack() -> None:
    """JAX loads LAPACK when it lowers a call to it; a program read from disk would crash without it."""
    from jax._src.lax import linalg

    linalg.initialize_lapack()


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Evaluate one equation, keeping the user's line as its origin."""
    primitive = equation.primitive
    with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))  # type: ignore[arg-type]
    return list(result) if primitive.multiple_results else [result]


def walk(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """The equations and, after each, those of its loops, branches and calls."""
    for equation in equations:
        yield equation
        for inner in inner_equations(equation):
            yield from walk(inner)


def inner_equations(equation: JaxprEqn) -> list[Sequence[JaxprEqn]]:
    return [inner.eqns for inner in jaxprs_in_params(equation.params)]


def origins(equation: JaxprEqn) -> list[tuple[str, int, int, int]]:
    """(file, line, first column, last column) of the code outside JAX that made it, innermost first."""
    frames = source_info_util.user_frames(equation.source_info.traceback)
    return [(f.file_name, f.start_line, f.start_column, f.end_column) for f in frames]


def _index_errors(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    from jax.experimental import checkify

    return checkify.checkify(function, errors=checkify.index_checks)(*arguments)[0]


def any_index_out_of_range(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """Whether the call indexes outside an array. Traceable."""
    return jnp.any(jnp.array([False, *_index_errors(function, arguments)._pred.values()]))


def first_index_out_of_range(
    function: Callable[..., Any], *arguments: Any
) -> tuple[int, int, int, list[tuple[str, int]]] | None:
    """The index, its axis, that axis's length and the (file, line) of its callers, innermost first."""
    error = jax.jit(lambda *values: _index_errors(function, values))(*arguments).get_exception()
    if error is None:
        return None
    index, axis, length = (int(value) for value in error._payload)
    frames = source_info_util.user_frames(error.traceback_info)
    return index, axis, length, [(frame.file_name, frame.start_line) for frame in frames]
