"""`Taped`: an array of nodes, with arithmetic that writes more of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.tape import operations as ops
from admbpy.tape.native import Ints
from admbpy.tape.nodes import ONE, ZERO
from admbpy.tape.tape import Tape


def _operator(op: int, swapped: bool = False) -> Callable[["Taped", Any], "Taped"]:
    def apply(self: "Taped", other: Any) -> "Taped":
        a, b = self.nodes, nodes_of(self.tape, other)
        return Taped(self.tape, self.tape.apply(op, b, a) if swapped else self.tape.apply(op, a, b))

    return apply


class Taped:
    """Whole numbers and truth values are held as floats too."""

    __slots__ = ("nodes", "tape")
    __array_ufunc__ = None

    def __init__(self, tape: Tape, nodes: Ints | np.int32) -> None:
        self.tape = tape
        self.nodes: Ints = np.asarray(nodes)

    __add__ = __radd__ = _operator(ops.ADD)
    __sub__, __rsub__ = _operator(ops.SUB), _operator(ops.SUB, swapped=True)
    __mul__ = __rmul__ = _operator(ops.MUL)
    __truediv__, __rtruediv__ = _operator(ops.DIV), _operator(ops.DIV, swapped=True)
    __pow__ = _operator(ops.POW)
    __lt__, __gt__ = _operator(ops.LESS), _operator(ops.LESS, swapped=True)
    equals, maximum = _operator(ops.EQUAL), _operator(ops.MAX)
    keep, drop = _operator(ops.KEEP), _operator(ops.DROP)
    """The other where this is true, or where it is false; otherwise 0."""
    link, with_derivatives_of = _operator(ops.LINK), _operator(ops.ATTACH)

    def __le__(self, other: Any) -> "Taped":
        return (self < other) + self.equals(other)

    def __ge__(self, other: Any) -> "Taped":
        return (self > other) + self.equals(other)

    def __neg__(self) -> "Taped":
        return self * -1.0

    def __invert__(self) -> "Taped":
        return self.drop(1.0)

    def __getitem__(self, index: Any) -> "Taped":
        return self.like(self.nodes[index])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    def like(self, nodes: Ints) -> "Taped":
        """Other nodes of the same tape."""
        return Taped(self.tape, nodes)

    def map(self, op: int) -> "Taped":
        return Taped(self.tape, self.tape.apply(op, self.nodes))

    def select(self, yes: Any, no: Any) -> "Taped":
        return self.keep(yes) + self.drop(no)

    def sum(self) -> "Taped":
        """Along the last axis."""
        return self.like(self.tape.sum(self.nodes))


Value = np.ndarray | Taped
"""What a variable of the graph holds: numbers that are known now, or nodes."""


def nodes_of(tape: Tape, value: Value | float) -> Ints:
    if isinstance(value, Taped):
        return value.nodes
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return np.where(value, np.int32(ONE), np.int32(ZERO))
    return tape.constants(value)
