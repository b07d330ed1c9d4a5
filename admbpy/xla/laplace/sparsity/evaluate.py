"""Evaluate an equation on known values: with NumPy if possible, since JAX would compile each operation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.graph import equations, jax_internals
from admbpy.xla.laplace.sparsity import movement
from admbpy.xla.laplace.sparsity.movement import Params


def evaluate(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    name = equation.primitive.name
    with np.errstate(all="ignore"):
        if name in _ELEMENTWISE:
            results = _ELEMENTWISE[name](*operands)
        elif name in _OTHERS:
            results = _OTHERS[name](equation.params, *operands)
        elif name == "scatter-add" or equations.scatter_overwrites(equation):
            results = _scatter(equation, *operands)
        else:
            results = NotImplemented
        if results is NotImplemented:
            with jax.ensure_compile_time_eval():
                results = jax_internals.apply(equation, operands)
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        return [
            np.asarray(result).astype(aval.dtype, copy=False).reshape(aval.shape)
            for result, aval in zip(results if isinstance(results, list) else [results], avals, strict=True)
        ]


def _divide(x: np.ndarray, y: np.ndarray) -> Any:
    if x.dtype.kind not in "iu":
        return x / y
    return (x - np.fmod(x, y)) // y if y.all() else NotImplemented  # XLA rounds towards zero


def _remainder(x: np.ndarray, y: np.ndarray) -> Any:
    return np.fmod(x, y) if y.all() else NotImplemented


def _convert(p: Params, x: np.ndarray) -> Any:
    target: Any = np.dtype(p["new_dtype"])
    if x.dtype.kind == "f" and target.kind in "iu":
        limits = np.iinfo(target)
        if not ((x >= limits.min) & (x < limits.max)).all():
            return NotImplemented  # XLA saturates, where NumPy wraps
    return x.real if x.dtype.kind == "c" and target.kind not in "cb" else x


def _round(p: Params, x: np.ndarray) -> np.ndarray:
    if p["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint(x)
    return np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which >= number, case, result)
    return result


def _iota(p: Params) -> np.ndarray:
    shape, axis = p["shape"], p["dimension"]
    counts = np.arange(shape[axis], dtype=p["dtype"])
    return np.broadcast_to(counts.reshape(-1, *[1] * (len(shape) - axis - 1)), shape)


def _gather(p: Params, x: np.ndarray, indices: np.ndarray) -> Any:
    if movement.gather_fills(p) and p["fill_value"] is None:
        return NotImplemented
    return movement.gather(p, x, indices, p["fill_value"])


def _scatter(equation: JaxprEqn, x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> Any:
    positions, updates = movement.scatter(equation.params, x.shape, indices, updates)
    result = x.flatten()
    if equation.primitive.name == "scatter-add":
        np.add.at(result, positions, updates)
    else:
        result[positions] = updates
    return result


def _update_slice(p: Params, x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = x.copy()
    result[movement.window(x.shape, starts, update.shape)] = update
    return result


def _reduce(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda p, x: function(x, axis=tuple(p["axes"])) if x.size else NotImplemented


def _accumulate(function: np.ufunc, p: Params, x: np.ndarray) -> np.ndarray:
    flipped = (p["axis"],) if p["reverse"] else ()
    return np.flip(function.accumulate(np.flip(x, flipped), p["axis"]), flipped)


def _special(name: str, x: np.ndarray) -> np.ndarray:
    import scipy.special

    return getattr(scipy.special, name)(x)


_SAME_NAME = "abs add cbrt ceil cos cosh exp exp2 expm1 floor log log1p sign sin sinh sqrt square tan tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "div": _divide,
    "eq": np.equal,
    "erf": functools.partial(_special, "erf"),
    "erfc": functools.partial(_special, "erfc"),
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": functools.partial(_special, "gammaln"),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": _remainder,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": _select,
    "stop_gradient": lambda x: x,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}

_OTHERS: dict[str, Callable[..., Any]] = {
    **movement.MOVES,
    "argmax": lambda p, x: x.argmax(p["axes"][0]),
    "argmin": lambda p, x: x.argmin(p["axes"][0]),
    "convert_element_type": _convert,
    "cumprod": functools.partial(_accumulate, np.multiply),
    "cumsum": functools.partial(_accumulate, np.add),
    "dot_general": lambda p, x, y: np.matmul(
        *movement.as_matrices(p, x, y), dtype=p["preferred_element_type"]
    ),
    "dynamic_slice": lambda p, x, *starts: x[movement.window(x.shape, starts, p["slice_sizes"])],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "integer_pow": lambda p, x: x ** p["y"],
    "iota": _iota,
    # The branches of a choice by platform all compute the same thing; the last is the default.
    "platform_index": lambda p: len(p["platforms"]) - 1,
    "reduce_and": _reduce(np.bitwise_and.reduce),
    "reduce_max": _reduce(np.max),
    "reduce_min": _reduce(np.min),
    "reduce_or": _reduce(np.bitwise_or.reduce),
    "reduce_prod": _reduce(np.prod),
    "reduce_sum": _reduce(np.sum),
    "round": _round,
}
