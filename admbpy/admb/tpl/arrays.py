"""ADMB's arrays: any lower bound, ragged rows, and slices that share their elements with the whole."""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from admbpy.admb.tpl.faults import MAX_ELEMENTS, MAX_STRING, Fault, warn_here
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.taped import IntVar, Var, dot, each, pairs, products, scalars
from admbpy.admb.tpl.types import DOUBLE, INT, POINTER, STRING, VARIABLE

NUMBER = (float, int, Var)
_LARGEST = 2**31


def to_int(value: Any) -> Any:
    """A C `int`. A value that does not fit becomes what it does on ADMB's usual processors, with a warning."""
    if type(value) is int and -_LARGEST <= value < _LARGEST:
        return value
    if isinstance(value, (float, int)):
        if -_LARGEST - 1 < value < _LARGEST:
            return int(value)
        result = (value + _LARGEST) % 2**32 - _LARGEST if isinstance(value, int) else -_LARGEST
        warn_here(f"{value:.10g} does not fit in an `int`, and as in ADMB becomes {result}.")
        return result
    if isinstance(value, Var):
        return value if isinstance(value, IntVar) else scalars.truncate(value)
    if isinstance(value, str) and len(value) <= 1:
        return ord(value or "\0")
    raise Fault(f"a number is needed here, not {describe(value)}.")


def to_real(value: Any) -> Any:
    kind = type(value)
    if kind is float or kind is Var:
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, Var):
        return Var(value.real, value.imag)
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
    POINTER: lambda value: value,
}
ZERO = {INT: 0, DOUBLE: 0.0, VARIABLE: 0.0, STRING: "", POINTER: None}


def describe(value: Any) -> str:
    if isinstance(value, Array):
        return {1: "a vector", 2: "a matrix"}.get(value.rank, f"an array of {value.rank} dimensions")
    if isinstance(value, NUMBER):
        return "a number"
    return (
        "a string" if isinstance(value, str) else "nothing" if value is None else "an object of another type"
    )


def quotient(a: Any, b: Any) -> Any:
    """C's `/` of two integers, which truncates."""
    if isinstance(a, Var) or isinstance(b, Var):
        return to_int(to_real(a) / to_real(b))
    if b == 0:
        raise Fault("an integer is divided by zero.")
    return a // b if (a < 0) == (b < 0) else -(-a // b)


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

    @property
    def is_numeric(self) -> bool:
        return self.kind <= VARIABLE

    def at(self, index: Any) -> Any:
        if type(index) is int and self.lo <= index <= self.hi:
            return self.data[index - self.off]
        return self.data[self.position(index)]

    def gather(self, indices: "Array") -> "Array":
        return Array(indices.lo, list(map(self.at, indices.items())), self.rank, self.kind)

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
        other = Array(self.off, self.data, self.rank, self.kind)
        other.lo, other.hi = self.lo, self.hi
        return other

    def shared_as(self, kind: int) -> "Array":
        """What an array of this kind is when it starts from this one: an alias, or a copy if kinds differ."""
        return self.alias() if kind == self.kind else self.converted(kind)

    def become(self, other: "Array") -> None:
        self.lo, self.hi, self.off = other.lo, other.hi, other.off
        self.data, self.rank, self.kind = other.data, other.rank, other.kind

    def shift(self, lo: int) -> "Array":
        by = lo - self.lo
        self.lo, self.hi, self.off = lo, self.hi + by, self.off + by
        return self

    def position(self, index: Any) -> int:
        if type(index) is not int:
            index = to_index(index)
        if not self.lo <= index <= self.hi:
            held = f"its range is {self.lo} to {self.hi}" if len(self) else "it has no elements"
            raise Fault(f"the index {index} is outside {describe(self)}: {held}.")
        return index - self.off

    def slice(self, first: Any, last: Any) -> "Array":
        if not (type(first) is int is type(last) and self.lo <= first <= last <= self.hi):
            first, last = to_index(first), to_index(last)
            if last < first:
                return Array(first, [], self.rank, self.kind)
            self.position(first)
            self.position(last)
        part = Array(self.off, self.data, self.rank, self.kind)
        part.lo, part.hi = first, last
        return part

    def map(self, function: Callable[[Any], Any], kind: int = DOUBLE) -> "Array":
        """Applies a function to every element. The result is at least of the given kind."""
        kind = kind if kind > self.kind else self.kind
        if self.rank == 1:
            return Array(self.lo, each(function, self.items()), 1, kind)
        return Array(self.lo, [row.map(function, kind) for row in self.items()], self.rank, kind)

    def converted(self, kind: int) -> "Array":
        """A copy that shares nothing."""
        if self.rank == 1 and (kind == INT) == (self.kind == INT):
            return Array(self.lo, self.items(), 1, kind)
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

    def combine(self, other: Any, function: Callable[[Any, Any], Any], reflected: bool = False) -> "Array":
        """Element by element, with an array of the same indices or with a number, which may be on the left."""
        lo, hi, kind = self.lo, self.hi, self.kind
        mine = self.data[lo - self.off : hi - self.off + 1]
        if type(other) is Array:
            if lo != other.lo or hi != other.hi or self.rank != other.rank:
                self.match(other, self.rank)
            theirs = other.data[other.lo - other.off : other.hi - other.off + 1]
            if other.kind > kind:
                kind = other.kind
        elif isinstance(other, NUMBER):
            theirs = [other] * len(mine)
            if kind == INT and not isinstance(other, (int, IntVar)):
                kind = DOUBLE
        else:
            raise Fault(f"{describe(self)} cannot be combined with {describe(other)} in this way.")
        if self.rank > 1:
            rows = [row.combine(item, function, reflected) for row, item in zip(mine, theirs, strict=True)]
            return Array(lo, rows, self.rank, kind)
        return Array(
            lo, pairs(function, theirs, mine) if reflected else pairs(function, mine, theirs), 1, kind
        )

    def assign(self, value: Any, paths: Paths) -> "Array":
        """Copies values in. An array that was never allocated becomes an alias of the other instead."""
        if type(value) is Array:
            if not self.data and value.rank == self.rank:
                if len(value):
                    paths.insist()
                    self.become(value.shared_as(self.kind))
                return self
            if self.lo != value.lo or self.hi != value.hi or self.rank != value.rank:
                self.match(value, self.rank)
            items = value.data[value.lo - value.off : value.hi - value.off + 1]
            if self.rank == 1 and (self.kind == INT) != (value.kind == INT):
                items = list(map(CONVERT[self.kind], items))
        else:
            items = [CONVERT[self.kind](value)] * (self.hi - self.lo + 1)
        if self.rank > 1:
            for row, item in zip(self.items(), items, strict=True):
                row.assign(item, paths)
        elif paths.open:
            paths.write_many(self.data, self.lo - self.off, items)
        else:
            self.data[self.lo - self.off : self.hi - self.off + 1] = items
        return self

    def update(self, other: Any, function: Callable[[Any, Any], Any], paths: Paths) -> "Array":
        """`+=` and the like. Where the two sides overlap, later elements see the new values of earlier ones."""
        if type(other) is not Array or other.data is not self.data or other.off == self.off or self.rank > 1:
            return self.assign(self.combine(other, function), paths)
        self.match(other, 1)
        for i in range(self.lo, self.hi + 1):
            paths.write(self.data, i - self.off, CONVERT[self.kind](function(self.at(i), other.at(i))))
        return self

    def __add__(self, other: Any) -> "Array":
        return self.combine(other, operator.add)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Array":
        return self.combine(other, operator.sub)

    def __rsub__(self, other: Any) -> "Array":
        return self.combine(other, operator.sub, True)

    def __neg__(self) -> "Array":
        return self.combine(-1, operator.mul)

    def __truediv__(self, other: Any) -> "Array":
        if isinstance(other, Array):
            raise Fault("one array cannot be divided by another with /. Use elem_div.")
        return self.combine(to_real(other), scalars.divide)

    def __rtruediv__(self, other: Any) -> "Array":
        return self.combine(to_real(other), scalars.divide, True)

    def __mul__(self, other: Any) -> Any:
        """With a number, element by element; otherwise a dot or matrix product."""
        if not isinstance(other, Array):
            return self.combine(other, operator.mul)
        kind = max(self.kind, other.kind, DOUBLE)
        if self.rank == 1 and other.rank == 1:
            self.match(other, 1)
            return dot(self.items(), other.items())
        if max(self.rank, other.rank) > 2:
            raise Fault("only vectors and matrices can be multiplied together.")
        if other.rank == 1:
            rows, items = self.items(), other.items()
            for row in rows:
                if row.lo != other.lo or row.hi != other.hi:
                    row.match(other, 1)
            return Array(
                self.lo,
                products([row.data if len(row.data) == len(items) else row.items() for row in rows], items),
                1,
                kind,
            )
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
            if row.lo != rows[0].lo or row.hi != rows[0].hi:
                rows[0].match(row, 1)
        columns = [
            Array(self.lo, list(column), 1, self.kind) for column in zip(*map(Array.items, rows), strict=True)
        ]
        return Array(rows[0].lo if rows else 1, columns, 2, self.kind)


def allocate(bounds: Sequence[Any], kind: int, rank: int = 0) -> Array:
    """Zeros, from a lower and upper bound for each dimension. A bound that is an array differs by row.

    If `rank` is above the number of pairs of bounds, the inner arrays are left to be allocated later.
    """
    return _allocated(bounds, kind, rank or len(bounds) // 2, [MAX_ELEMENTS])


def _allocated(bounds: Sequence[Any], kind: int, rank: int, budget: list[int]) -> Array:
    lo, hi, *rest = bounds or (1, 0)
    if type(lo) is not int or type(hi) is not int:
        lo, hi = to_index(lo), to_index(hi)
    if hi < lo:
        return Array(1, [], rank, kind)
    count = hi - lo + 1
    even = rank == 2 == len(rest) and type(rest[0]) is int is type(rest[1]) and rest[0] <= rest[1]
    # A row costs as much as ten numbers.
    budget[0] -= count * (1 if rank == 1 else 11 + rest[1] - rest[0] if even else 10)
    if budget[0] < 0:
        raise Fault(f"this array would have over {MAX_ELEMENTS:,} elements. Check the sizes that define it.")
    if rank == 1:
        return Array(lo, [ZERO[kind]] * count, 1, kind)
    if even:
        zeros = [ZERO[kind]] * (rest[1] - rest[0] + 1)
        return Array(lo, [Array(rest[0], zeros[:], 1, kind) for _ in range(count)], 2, kind)
    rows = [
        _allocated([b.at(i) if type(b) is Array else b for b in rest], kind, rank - 1, budget)
        for i in range(lo, hi + 1)
    ]
    return Array(lo, rows, rank, kind)


def content(place: Any) -> Any:
    """What is in a cell `(box, index, kind)`. Anything else is its own content."""
    return place[0][place[1]] if type(place) is tuple else place
