"""All that the language and its library use of the recorder. Only `problem` and `session` know more of it.

A number is a Python `float` or `int`, or a `Var` if it depends on parameters. The functions on lists are what
whole-vector statements come to. A list may mix all three; one that begins and ends with a `Var` is recorded at once.
"""

import functools
import math
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

from admbpy.admb.tape import recorder, rows, scalars
from admbpy.admb.tape.recorder import ALWAYS, Flag, IntVar, Recorder, Var
from admbpy.tape import operations as ops

__all__ = ["ALWAYS", "Flag", "IntVar", "Recorder", "Var", "scalars"]

_PLAIN: dict[Callable[..., Any], Callable[..., Any]] = {
    scalars.exp: math.exp,
    scalars.log: math.log,
    scalars.sqrt: math.sqrt,
    scalars.power: math.pow,
    scalars.divide: operator.truediv,
}
"""Faster twins, which raise an error at a `Var` and wherever C would give NaN or infinity."""
_NOT_PLAIN = (TypeError, ValueError, ArithmeticError)
_CODES: dict[Callable[..., Any], int] = {
    operator.add: ops.ADD,
    operator.sub: ops.SUB,
    operator.mul: ops.MUL,
    scalars.divide: ops.DIV,
    scalars.exp: ops.EXP,
    scalars.log: ops.LOG,
    scalars.sqrt: ops.SQRT,
    scalars.stop_gradient: ops.STOP,
    scalars.mfexp_above: rows.MFEXP_ABOVE,
}


def each(function: Callable[[Any], Any], a: list[Any]) -> list[Any]:
    if a and type(a[0]) is Var is type(a[-1]) and function in _CODES:
        return numbers_of(step(function, [a], len(a)), len(a))
    try:
        if function is scalars.mfexp_above and Var not in map(type, a) and max(a) <= rows.LIMIT:
            return list(map(math.exp, a))
        return list(map(_PLAIN.get(function, function), a))
    except _NOT_PLAIN:
        return list(map(function, a))


def pairs(function: Callable[[Any, Any], Any], a: list[Any], b: list[Any]) -> list[Any]:
    """`operator.add`, `sub` or `mul`, or a function of `scalars`, over two lists of the same length."""
    if a and (type(a[0]) is Var is type(a[-1]) or type(b[0]) is Var is type(b[-1])) and function in _CODES:
        return numbers_of(step(function, [a, b], len(a)), len(a))
    try:
        return list(map(_PLAIN.get(function, function), a, b))
    except _NOT_PLAIN:
        return list(map(function, a, b))


def step(function: Callable[..., Any], given: list[Any], count: int) -> Any:
    """Like `each` or `pairs`, but what it takes and gives may be the first slot of rows, in place of a list."""
    for a in given:
        if type(a) is int or (a and type(a[0]) is Var is type(a[-1])):
            return recorder.add_rows(
                _CODES[function], given[0], given[1] if len(given) > 1 else [0.0] * count, count
            )
    return each(function, *given) if len(given) == 1 else pairs(function, *given)


def numbers_of(result: Any, count: int) -> list[Any]:
    return recorder.results(result, count) if type(result) is int else result


def sum_of(result: Any, count: int) -> Any:
    """Of what the last `step` gave."""
    return recorder.sum_of_last(count) if type(result) is int else total(result)


def _in_order(numbers: Iterable[Any], start: Any) -> Any:
    return functools.reduce(operator.add, numbers, start)


# C adds in order. From Python 3.12 on, the built-in `sum` compensates for rounding.
add_up: Callable[[Iterable[Any], Any], Any] = sum if sys.version_info < (3, 12) else _in_order


def total(numbers: Iterable[Any], start: Any = 0.0) -> Any:
    if (
        type(numbers) is list
        and len(numbers) > 2
        and Var in (type(numbers[-1]), type(numbers[len(numbers) // 2]))
    ):
        return recorder.total([start, *numbers])
    return add_up(numbers, start)


def dot(a: list[Any], b: list[Any]) -> Any:
    """Of two lists of the same length."""
    middle = len(a) // 2
    if middle and (
        type(a[middle]) is Var or type(b[middle]) is Var or type(a[-1]) is Var or type(b[0]) is Var
    ):
        return recorder.dot(a, b)
    return add_up(map(operator.mul, a, b), 0.0)


def products(rows: list[list[Any]], vector: list[Any]) -> list[Any]:
    """The dot product of each row with the vector."""
    if recorder.is_open():
        return [dot(row, vector) for row in rows]
    return [add_up(map(operator.mul, row, vector), 0.0) for row in rows]


def here(number: Any) -> Any:
    """Its value at the point of recording."""
    return number.tape.value(number) if isinstance(number, Var) else number


def pinned(number: Any) -> Any:
    """Its value at the point of recording, with a guard that it stays the same."""
    return number.tape.pin(number) if isinstance(number, Var) else number
