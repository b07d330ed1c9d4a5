"""All that the language and its library use of the recorder. Only `problem` and `session` know more of it.

A number is a Python `float` or `int`, or a `Var` if it depends on parameters. The functions on lists are what
whole-vector statements come to, so a recorder may write each in one step. The lists may mix all three.
"""

import math
import operator
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any

from admbpy.admb.tape import scalars
from admbpy.admb.tape.recorder import MAX_NODES, ONE, Flag, IntVar, Recorder, Var

__all__ = ["MAX_NODES", "ONE", "Flag", "IntVar", "Recorder", "Var", "scalars"]

_PLAIN: dict[Callable[..., Any], Callable[..., Any]] = {
    scalars.exp: math.exp,
    scalars.log: math.log,
    scalars.sqrt: math.sqrt,
    scalars.power: math.pow,
    scalars.divide: operator.truediv,
}
"""Faster twins, which raise an error at a `Var` and wherever C would give NaN or infinity."""
_NOT_PLAIN = (TypeError, ValueError, ArithmeticError)


def each(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    try:
        return list(map(_PLAIN.get(function, function), items))
    except _NOT_PLAIN:
        return list(map(function, items))


def pairs(function: Callable[[Any, Any], Any], a: Any, b: Any) -> list[Any]:
    """`operator.add`, `sub` or `mul`, or a function of `scalars`, over two lists or a list and a number."""
    a, b = a if type(a) is list else repeat(a), b if type(b) is list else repeat(b)
    try:
        return list(map(_PLAIN.get(function, function), a, b))
    except _NOT_PLAIN:
        return list(map(function, a, b))


def total(numbers: Iterable[Any], start: Any = 0.0) -> Any:
    """Adds in order, as C does; the built-in `sum` compensates for rounding in some versions of Python."""
    for number in numbers:
        start += number
    return start


def dot(a: list[Any], b: list[Any]) -> Any:
    return total(map(operator.mul, a, b))


def here(number: Any) -> Any:
    """Its value at the point of recording."""
    return number.tape.value(number) if isinstance(number, Var) else number


def pinned(number: Any) -> Any:
    """Its value at the point of recording, with a guard that it stays the same."""
    return number.tape.pin(number) if isinstance(number, Var) else number


def length(tape: Recorder) -> int:
    return len(tape.nodes)
