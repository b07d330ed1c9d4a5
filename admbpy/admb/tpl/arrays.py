"""ADMB's arrays: any lower bound, ragged rows, and slices that share their elements with the whole."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from admbpy.admb.tpl.faults import MAX_ELEMENTS, MAX_STRING, Fault
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.taped import IntVar, Var, scalars
from admbpy.admb.tpl.types import DOUBLE, INT, STRING, VARIABLE

NUMBER = (float, int, Var)
_LARGEST = 2**31


def to_int(value: Any) -> Any:
    if type(value) is int and -_LARGEST < value < _LARGEST:
        return value
    if isinstance(value, Var):
        return value if isinstance(value, IntVar) else scalars.truncate(value)
    if isinstance(value, str) and len(value) == 1:
        return ord(value)
    if not isinstance(value, (int, float)):
        raise Fault(f"a number is needed here, not {describe(value)}.")
    if not abs(value) < _LARGEST:
        raise Fault("this value is too large for an integer, or is not a number.")
    return int(value)


def to_real(value: Any) -> Any:
    kind = type(value)
    if kind is float or kind is Var:
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, Var):
        return Var(value.tape, value.slot, value.scale)
    raise Fault(f"a number is needed here, not {describe(value)}.")


def to_string(value: Any) -> str:
    if not isinstance(value, str):
        raise Fault(f"a string is needed here, not {describe(value)}.")
    if len(value) > MAX_STRING:
        raise Fault(f"this string is longer than the limit of {MAX_STRING:,} characters.")
    return str(value)


def to_index(value: Any) -> int:
    """A plain integer. If it depends on parameters, the tape holds only while it stays the same."""
    whole = to_int(value)
    return to_int(whole.tape.pin(whole)) if isinstance(whole, Var) else whole


CONVERT: dict[int, Callable[[Any], Any]] = {
    INT: to_int,
    DOUBLE: to_real,
    VARIABLE: to_real,
    STRING: to_string,
}
ZERO = {INT: 0, DOUBLE: 0.0, VARIABLE: 0.0, STRING: ""}


def describe(value: Any) -> str:
    if isinstance(value, Array):
        return {1: "a vector", 2: "a matrix"}.get(value.rank, f"an array of {value.rank} dimensions")
    if isinstance(value, NUMBER):
        return "a number"
    return (
        "a string" if isinstance(value, str) else "nothing" if value is None else "an object of another type"
    )


def quotient(a: Any, b: Any) -> Any:
    """C's `/`, which truncates if both sides are integers."""
    if isinstance(b, (int, IntVar)) and isinstance(a, (int, IntVar)):
        for side in (a, b):
            if isinstance(side, Var):
                return scalars.truncate(to_real(a) / to_real(b))
        assert isinstance(a, int) and isinstance(b, int)
        if b == 0:
            raise Fault("an integer is divided by zero.")
        return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)
    return scalars.divide(a, b)


class Array:
    """Element `i`, for `lo <= i <= hi`, is `data[i - off]`: a number if the rank is 1, or else an Array."""

    __slots__ = ("data", "hi", "kind", "lo", "off", "rank")

    def __init__(self, lo: int, data: list[Any], rank: int, kind: int) -> None:
        self.lo = self.off = lo
        self.hi = lo + len(data) - 1
        self.data = data
        self.rank = rank
        self.kind = kind

    def items(self) -> list[Any]:
        return self.data[self.lo - self.off : self.hi - self.off + 1]

    def __len__(self) -> int:
        return self.hi - self.lo + 1

    def vectors(self) -> Iterator["Array"]:
        """The innermost rows."""
        if self.rank == 1:
            yield self
        else:
            for row in self.items():
                yield from row.vectors()

    def flat(self) -> list[Any]:
        return self.items() if self.rank == 1 else [item for row in self.vectors() for item in row.items()]

    def alias(self) -> "Array":
        other = Array.__new__(Array)
        other.become(self)
        return other

    def become(self, other: "Array") -> None:
        self.lo, self.hi, self.off = other.lo, other.hi, other.off
        self.data, self.rank, self.kind = other.data, other.rank, other.kind

    def shift(self, lo: int) -> "Array":
        by = lo - self.lo
        self.lo, self.hi, self.off = lo, self.hi + by, self.off + by
        return self

    def position(self, index: Any) -> int:
        index = to_index(index)
        if not self.lo <= index <= self.hi:
            held = f"its range is {self.lo} to {self.hi}" if len(self) else "it has no elements"
            raise Fault(f"the index {index} is outside {describe(self)}: {held}.")
        return index - self.off

    def slice(self, first: Any, last: Any) -> "Array":
        part = self.alias()
        part.lo, part.hi = to_index(first), to_index(last)
        if part.hi < part.lo:
            return Array(part.lo, [], self.rank, self.kind)
        self.position(part.lo)
        self.position(part.hi)
        return part

    def map(self, function: Callable[[Any], Any], kind: int = DOUBLE) -> "Array":
        """Applies a function to every element. The result is at least of the given kind."""
        kind = kind if kind > self.kind else self.kind
        if self.rank == 1:
            return Array(self.lo, list(map(function, self.items())), 1, kind)
        return Array(self.lo, [row.map(function, kind) for row in self.items()], self.rank, kind)

    def converted(self, kind: int) -> "Array":
        """A copy that shares nothing."""
        if self.rank == 1:
            return Array(self.lo, list(map(CONVERT[kind], self.items())), 1, kind)
        return Array(self.lo, [row.converted(kind) for row in self.items()], self.rank, kind)

    def match(self, other: Any, rank: int) -> None:
        if not isinstance(other, Array) or other.rank != rank:
            raise Fault(f"{describe(self)} cannot be combined with {describe(other)} in this way.")
        if (self.lo != other.lo or self.hi != other.hi) and (len(self) or len(other)):
            raise Fault(
                f"the two arrays need the same indices, but one has {self.lo} to {self.hi} and the other "
                f"{other.lo} to {other.hi}."
            )

    def combine(self, other: Any, function: Callable[[Any, Any], Any]) -> "Array":
        """Element by element, with an array of the same indices or with a number."""
        if isinstance(other, NUMBER):
            kind = INT if isinstance(other, (int, IntVar)) else VARIABLE if isinstance(other, Var) else DOUBLE
            if self.rank == 1:
                data = [function(item, other) for item in self.items()]
                return Array(self.lo, data, 1, kind if kind > self.kind else self.kind)
            data = [row.combine(other, function) for row in self.items()]
        else:
            self.match(other, self.rank)
            kind = other.kind
            if self.rank == 1:
                data = list(map(function, self.items(), other.items()))
            else:
                data = [a.combine(b, function) for a, b in zip(self.items(), other.items(), strict=True)]
        return Array(self.lo, data, self.rank, kind if kind > self.kind else self.kind)

    def assign(self, value: Any, paths: Paths) -> None:
        """Copies values in. An array that was never allocated becomes an alias of the other instead."""
        if isinstance(value, Array):
            if not self.data and value.rank == self.rank:
                if len(value):
                    paths.insist()
                    self.become(value if value.kind == self.kind else value.converted(self.kind))
                return
            self.match(value, self.rank)
            items = value.items()
            if self.rank == 1 and (self.kind == INT) != (value.kind == INT):
                items = list(map(CONVERT[self.kind], items))
        else:
            items = [CONVERT[self.kind](value)] * len(self)
        if self.rank == 1:
            paths.write_many(self.data, self.lo - self.off, items)
        else:
            for row, item in zip(self.items(), items, strict=True):
                row.assign(item, paths)

    def __add__(self, other: Any) -> "Array":
        return self.combine(other, operator.add)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Array":
        return self.combine(other, operator.sub)

    def __rsub__(self, other: Any) -> "Array":
        return self.combine(other, lambda item, number: number - item)

    def __neg__(self) -> "Array":
        return self.map(operator.neg, INT)

    def __truediv__(self, other: Any) -> "Array":
        if isinstance(other, Array):
            raise Fault("one array cannot be divided by another with /. Use elem_div.")
        return self.combine(to_real(other), scalars.divide)

    def __rtruediv__(self, other: Any) -> "Array":
        return self.combine(to_real(other), lambda item, number: scalars.divide(number, item))

    def __mul__(self, other: Any) -> Any:
        """With a number, element by element; otherwise a dot or matrix product."""
        if not isinstance(other, Array):
            return self.combine(other, operator.mul)
        kind = max(self.kind, other.kind, DOUBLE)
        if self.rank == 1 and other.rank == 1:
            self.match(other, 1)
            return total(map(operator.mul, self.items(), other.items()))
        if max(self.rank, other.rank) > 2:
            raise Fault("only vectors and matrices can be multiplied together.")
        if other.rank == 1:
            return Array(self.lo, [row * other for row in self.items()], 1, kind)
        columns = other.transposed()
        if self.rank == 1:
            return columns * self
        return Array(self.lo, [columns * row for row in self.items()], 2, kind)

    __rmul__ = __mul__

    def transposed(self) -> "Array":
        if self.rank != 2:
            raise Fault(f"a matrix is needed here, not {describe(self)}.")
        rows = self.items()
        for row in rows:
            rows[0].match(row, 1)
        columns = [
            Array(self.lo, list(column), 1, self.kind) for column in zip(*map(Array.items, rows), strict=True)
        ]
        return Array(rows[0].lo if rows else 1, columns, 2, self.kind)


def total(numbers: Any, start: Any = 0.0) -> Any:
    """Adds in order, as C does; the built-in `sum` compensates for rounding in some versions of Python."""
    for number in numbers:
        start = start + number
    return start


def allocate(bounds: Sequence[Any], kind: int) -> Array:
    """Zeros, from a lower and upper bound for each dimension. A bound that is an array differs by row."""
    budget = MAX_ELEMENTS

    def spend(count: int) -> None:
        nonlocal budget
        budget -= count
        if budget < 0:
            raise Fault(
                f"this array would have over {MAX_ELEMENTS:,} elements. Check the sizes that define it."
            )

    def build(bounds: Sequence[Any]) -> Array:
        lo, hi, rest = to_index(bounds[0]), to_index(bounds[1]), bounds[2:]
        count = max(hi - lo + 1, 0)
        spend(count * (10 if rest else 1))  # A row costs as much as several numbers.
        if not rest:
            return Array(lo, [ZERO[kind]] * count, 1, kind)
        rows = [
            build([b.data[b.position(i)] if isinstance(b, Array) else b for b in rest])
            for i in range(lo, hi + 1)
        ]
        return Array(lo, rows, len(bounds) // 2, kind)

    return build(bounds)


class CString(str):
    """A `char*`, whose characters count from 0. Those of an `adstring` count from 1."""


def locate(array: Any, indices: Sequence[Any]) -> Any:
    """What `array(indices)` refers to: a cell `(box, index, kind)` for one element, or else a value."""
    if isinstance(array, str):
        shift = 0 if isinstance(array, CString) else 1
        first, last = to_index(indices[0]) - shift, to_index(indices[-1]) - shift
        if first < 0 or last >= len(array) + 1 - shift:
            raise Fault(f"the string {array[:40]!r} has no characters {first + shift} to {last + shift}.")
        return array[first : last + 1]
    if not isinstance(array, Array):
        if callable(array):
            return array(*indices)
        raise Fault(f"{describe(array)} cannot be indexed.")
    if array.rank == 1 and len(indices) == 2:
        return array.slice(*indices)
    if not 0 < len(indices) <= array.rank:
        raise Fault(f"{describe(array)} cannot take {len(indices)} indices.")
    for index in indices:
        if isinstance(index, Array):
            if len(indices) > 1 or index.rank > 1:
                raise Fault("only a vector can be used as an index, and only alone.")
            return Array(
                index.lo, [array.data[array.position(i)] for i in index.items()], array.rank, array.kind
            )
        if array.rank == 1:
            return (array.data, array.position(index), array.kind)
        array = array.data[array.position(index)]
    return array


def content(place: Any) -> Any:
    return place[0][place[1]] if type(place) is tuple else place
