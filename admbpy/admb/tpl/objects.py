"""Pointers, structs and `std::vector`s. Each is an Array, so every index is checked and a snapshot finds them."""

import copy
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index
from admbpy.admb.tpl.faults import MAX_ELEMENTS, Fault
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.types import LIST, POINTER, STRING, STRUCT


class Pointer(Array):
    """A view whose index 0 is what it points to. It reaches only the variable or array that it was taken from."""

    __slots__ = ()

    def __init__(self, data: list[Any], position: int, first: int, last: int) -> None:
        super().__init__(-position, data, 1, POINTER)
        self.lo, self.hi = first - position, last - position

    def position(self, index: Any) -> int:
        if not self.lo <= (index := to_index(index)) <= self.hi:
            raise Fault("this pointer or index is outside the variable or array that it belongs to.")
        return index - self.off

    def moved(self, steps: Any) -> "Pointer":
        return Pointer(self.data, to_index(steps) - self.off, self.lo - self.off, self.hi - self.off)


def address(cell: tuple[Any, ...]) -> Pointer:
    return Pointer(cell[0], cell[1], cell[1], cell[1])


def into(array: Array, index: Any) -> Pointer:
    return Pointer(array.data, to_index(index) - array.off, array.lo - array.off, array.hi - array.off)


def valid(pointer: Any) -> Any:
    if pointer is None:
        raise Fault("this pointer is null.")
    return pointer


def distance(a: Any, b: Any) -> int:
    if valid(a).data is not valid(b).data:
        raise Fault("these pointers belong to different arrays.")
    return int(b.off - a.off)


def same(a: Any, b: Any) -> bool:
    if isinstance(a, Pointer) and isinstance(b, Pointer):
        to_one_object = (
            a.lo <= 0 <= a.hi and b.lo <= 0 <= b.hi and type(a.at(0)) is Array and a.at(0) is b.at(0)
        )
        return to_one_object or (a.data is b.data and a.off == b.off)
    return a is b


def several(count: Any, make: Callable[[], Any], first: list[Any]) -> list[Any]:
    """`count` items, of which those after the `first` are made."""
    count = to_index(count)
    if not len(first) <= count <= MAX_ELEMENTS:
        raise Fault(
            f"this array cannot have {count:,} elements: it needs from {len(first)} to {MAX_ELEMENTS:,}."
        )
    return [*first, *(make() for _ in range(count - len(first)))]


def block(items: list[Any]) -> Pointer:
    """A C array."""
    return Pointer(items, 0, 0, len(items) - 1)


def listed(items: list[Any]) -> Array:
    return Array(0, items, 1, LIST)


def record(fields: list[Any]) -> Array:
    return Array(0, fields, 1, STRUCT)


def copied(value: Any) -> Any:
    """What C++'s copy constructor gives. The copy of one of ADMB's arrays shares its elements."""
    if type(value) is not Array:
        return copy.copy(value) if hasattr(value, "copy_from") else value
    if value.kind in (LIST, STRUCT):
        return Array(0, list(map(copied, value.data)), 1, value.kind)
    return value.converted(STRING) if value.kind == STRING else value.alias()


def assign_object(value: Any, target: Any, paths: Paths) -> Any:
    """`target = value`, for what is neither a number nor an array of numbers."""
    if type(target) is not Array:
        paths.insist()
        target.copy_from(value)
    elif target.kind in (LIST, STRING):
        paths.insist()
        target.become(copied(value))
    elif target.kind == STRUCT:
        for k, (old, new) in enumerate(zip(target.data, value.data, strict=True)):
            if type(old) is Array or hasattr(old, "copy_from"):
                assign_object(new, old, paths)
            else:
                paths.write(target.data, k, new)
    else:
        target.assign(value, paths)
    return target
