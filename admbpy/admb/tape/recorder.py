"""Numbers that depend on parameters, and the rows that arithmetic on them leaves behind.

A row is an operation and two operands, and its result has the next slot. An operand is a scale times the content
of a slot. Slot 0 holds 1, so a constant is a multiple of slot 0, and multiplication by data needs no row at all.
A `Var` is stored as the complex number `scale + slot * 1j`, and a constant is its own real part, so that NumPy
converts a list of both without a loop in Python. Rows wait in lists, and go to the native tape in batches.
"""

import threading
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, ClassVar

import numpy as np

from admbpy.admb.tape import rows
from admbpy.tape.native import Ints
from admbpy.tape.operations import ADD, DIV, DROP, EQUAL, KEEP, LESS, MUL, SUB
from admbpy.tape.tape import Tape

MAX_NODES = 400_000_000
_BATCH = 8192
_BYTES = [bytes((op,)) for op in range(256)]

# The operators of `Var` find these faster than they would find a recorder's, so one recording runs at a time.
_lock = threading.RLock()
_codes = bytearray()
_left: list[Any] = []
_right: list[Any] = []


def is_open() -> bool:
    return hasattr(Var, "tape")


def row(op: int, a: Any, b: Any = 0.0) -> int:
    """Records one operation, and returns the slot of its result."""
    _codes.append(op)
    _left.append(a)
    _right.append(b)
    return len(_codes)


def add_rows(op: int, a: Any, b: Any, count: int) -> int:
    """Records one operation `count` times, and returns the first slot.

    Each side is a list of operands, or the first slot of earlier rows, for whose results no objects need be made.
    """
    if len(_left) > _BATCH:
        Var.tape.flush()
    first = len(_codes) + 1
    _codes.extend(_BYTES[op] * count)
    _left.extend([complex(1, a - first)] * count if type(a) is int else a)
    _right.extend([complex(1, b - first)] * count if type(b) is int else b)
    return first


def results(first: int, count: int) -> list[Any]:
    return list(map(Var, repeat(1.0), range(first, first + count)))


def sum_of_last(count: int) -> "Var":
    """Of the rows that were just added, which nothing else may use."""
    return Var(1.0, row(rows.SUM, count))


def dot(a: list[Any], b: list[Any]) -> "Var":
    add_rows(MUL, a, b, len(a))
    return sum_of_last(len(a))


def total(a: list[Any]) -> "Var":
    return dot(a, [1.0] * len(a))


class Var(complex):
    """A real number that depends on parameters."""

    __slots__ = ()
    tape: ClassVar["Recorder"]
    """The recorder that is open."""

    # The commonest operators repeat `row`: they are much of the time that recording takes.
    def __add__(self, other: Any) -> Any:
        if type(other) not in _NUMBERS:
            return NotImplemented
        _codes.append(ADD)
        _left.append(self)
        _right.append(other)
        return Var(1.0, len(_codes))

    def __sub__(self, other: Any) -> Any:
        if type(other) not in _NUMBERS:
            return NotImplemented
        _codes.append(SUB)
        _left.append(self)
        _right.append(other)
        return Var(1.0, len(_codes))

    def __mul__(self, other: Any) -> Any:
        if type(other) in _CONSTANTS:
            return Var(self.real * other, self.imag) if other else 0.0
        if type(other) not in _NUMBERS:
            return NotImplemented
        _codes.append(MUL)
        _left.append(self)
        _right.append(other)
        return Var(1.0, len(_codes))

    def __truediv__(self, other: Any) -> Any:
        if type(other) in _CONSTANTS and other:
            return Var(self.real / other, self.imag)
        return Var(1.0, row(DIV, self, other)) if type(other) in _NUMBERS else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Any:
        return Var(1.0, row(SUB, other, self)) if type(other) in _NUMBERS else NotImplemented

    def __rtruediv__(self, other: Any) -> Any:
        if type(other) not in _NUMBERS:
            return NotImplemented
        return Var(1.0, row(DIV, other, self)) if other else 0.0

    def __neg__(self) -> "Var":
        return (Var if type(self) is Var else IntVar)(-self.real, self.imag)

    def _refuse(self, *_: Any) -> Any:
        raise TypeError("This is an operation of complex numbers, and not of recorded ones.")

    __abs__ = __pow__ = __rpow__ = __pos__ = _refuse

    def __lt__(self, other: Any) -> "Flag":
        return _compared(LESS, self, other)

    def __gt__(self, other: Any) -> "Flag":
        return _compared(LESS, other, self)

    def __eq__(self, other: Any) -> "Flag":  # type: ignore[override]
        return _compared(EQUAL, self, other)

    def __ne__(self, other: Any) -> "Flag":  # type: ignore[override]
        return ~(self == other)

    def __le__(self, other: Any) -> "Flag":
        # Not the opposite of >, which would be true of NaN.
        return (self < other).or_else(self == other)

    def __ge__(self, other: Any) -> "Flag":
        return (self > other).or_else(self == other)

    def __bool__(self) -> bool:
        """Python code that branches on a parameter leaves a guard, so it can never be silently wrong."""
        return bool(self.tape.pin(self if isinstance(self, Flag) else self != 0))


def _compared(op: int, a: Any, b: Any) -> "Flag":
    if type(a) not in _NUMBERS or type(b) not in _NUMBERS:
        raise TypeError("Only numbers can be compared.")
    return Flag(1.0, row(op, a, b))


def _whole(method: Callable[[Var, Any], Any]) -> Callable[[Var, Any], Any]:
    def apply(self: Var, other: Any) -> Any:
        result = method(self, other)
        if not isinstance(other, (int, IntVar)):
            return result
        return IntVar(result.real, result.imag) if isinstance(result, Var) else int(result)

    return apply


class IntVar(Var):
    """An integer that depends on parameters."""

    __slots__ = ()
    __add__ = __radd__ = _whole(Var.__add__)
    __mul__ = __rmul__ = _whole(Var.__mul__)
    __sub__ = _whole(Var.__sub__)
    __rsub__ = _whole(Var.__rsub__)


class Flag(IntVar):
    """A truth value that depends on parameters: exactly 0 or 1."""

    __slots__ = ()

    def __invert__(self) -> "Flag":
        return Flag(1.0, row(DROP, self, 1.0))

    def and_also(self, other: "Flag") -> "Flag":
        return other if self is ALWAYS else Flag(1.0, row(KEEP, self, other))

    def or_else(self, other: "Flag") -> "Flag":
        """The union with a flag that is never true together with this one."""
        return Flag(1.0, row(ADD, self, other))


Scalar = float | Var
ALWAYS = Flag(1.0, 0)
_CONSTANTS = frozenset((float, int, bool))
_NUMBERS = _CONSTANTS | {Var, IntVar, Flag}


def _longer(array: np.ndarray, size: int) -> np.ndarray:
    result = np.empty(size, array.dtype)
    result[: len(array)] = array
    return result


class Recorder:
    """A tape being written at one point, whose inputs are slots 1, 2, ... Use it in a `with` statement."""

    def __init__(self, point: Sequence[float], expected_nodes: int = 0) -> None:
        self.native = Tape(
            absorbing=True, most=MAX_NODES, capacity=min(expected_nodes + (1 << 16), MAX_NODES)
        )
        self.inputs = [Var(1.0, slot) for slot in range(1, len(point) + 1)]
        self.live = ALWAYS
        """Is 1 where the branch that is being recorded is taken."""
        self.guards: list[Flag] = []
        """Each is 0 at this point. Where one is not, the tape is not the model, and must be recorded anew."""
        self.exits: list[Flag] = []
        """Likewise, but where one is not 0 the template stops, so that the model has no value."""
        self.uses: list[tuple[int, int]] | None = None
        """If it is a list, it gathers the slot of each row that reads an input, with that input's position."""
        self._point = np.array(point, float)
        self._copies = np.append(np.int32(1), self.native.add_inputs(len(point)))
        self._values = np.empty(0)
        self._evaluated = 0

    def __enter__(self) -> "Recorder":
        _lock.acquire()
        Var.tape = self
        _codes.extend(bytes(len(self.inputs)))
        return self

    def __exit__(self, *_: object) -> None:
        for waiting in (_codes, _left, _right):
            waiting.clear()
        del Var.tape
        _lock.release()

    def __len__(self) -> int:
        """The last slot that has been filled."""
        return len(_codes)

    def flush(self) -> None:
        """Moves the waiting rows to the native tape."""
        count, end = len(_left), len(_codes) + 1
        if not count:
            return
        if end > len(self._copies):
            self._copies = _longer(self._copies, 2 * end)
        first, native = end - count, self.native
        codes = np.frombuffer(_codes[first - 1 :], np.uint8)
        a, b = (np.fromiter(side, complex, count).view(float) for side in (_left, _right))
        native.writing(lambda: rows.write(native.nodes, codes, a, b, first, count, self._copies))
        _left.clear()
        _right.clear()
        if self.uses is not None:
            for slots in (a[1::2].astype(int), b[1::2].astype(int)):
                found = np.flatnonzero((slots > 0) & (slots <= len(self.inputs)))
                self.uses += zip((first + found).tolist(), (slots[found] - 1).tolist(), strict=True)

    def nodes(self, numbers: Sequence[Scalar]) -> Ints:
        """The native tape's node for each."""
        add_rows(MUL, list(numbers), [1.0] * len(numbers), len(numbers))
        self.flush()
        return self._copies[len(_codes) + 1 - len(numbers) : len(_codes) + 1].copy()

    def value(self, number: Var) -> float:
        """What a number is at this point. Most recordings never ask, so values are computed on demand."""
        slot = int(number.imag)
        if slot > len(_codes) - len(_left):
            self.flush()
        node = self._copies[slot]
        if node >= self._evaluated:
            if len(self._values) < len(self.native):
                self._values = _longer(self._values, 2 * len(self.native))
            rows.evaluate(self.native.nodes, self._point, self._values, self._evaluated)
            self._evaluated = len(self.native)
        return number.real * float(self._values[node])

    def pin(self, number: Var) -> float:
        """The value here, with a guard that it stays the same wherever the current branch is taken."""
        value = self.value(number)
        self.guards.append(Flag(1.0, row(DROP, number == value, self.live)))
        return value
