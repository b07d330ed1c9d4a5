"""The methods of `std::vector`. An iterator is a pointer."""

from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, to_index
from admbpy.admb.tpl.faults import MAX_ELEMENTS, Fault
from admbpy.admb.tpl.library.registry import function, method
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.objects import Pointer, distance, into, several
from admbpy.admb.tpl.types import BOOL, POINTER, SIZE, Type


def _iterator(types: list[Type]) -> Type:
    return Type(POINTER, item=types[0].item)


def _splice(items: Array, start: int, end: int, new: list[Any]) -> Pointer:
    if not 0 <= start <= end <= len(items):
        raise Fault(f"this position is outside the std::vector, which has {len(items)} elements.")
    if len(items) + len(new) > MAX_ELEMENTS:
        raise Fault(f"this std::vector would have over {MAX_ELEMENTS:,} elements.")
    items.data[start:end] = new
    items.hi = len(items.data) - 1
    return into(items, start)


def _offset(items: Array, iterator: Any) -> int:
    return distance(iterator, into(items, 0))


method("list", "size", SIZE)(lambda items: len(items))
method("list", "empty", BOOL)(lambda items: not len(items))
method("list", "begin data", _iterator)(lambda items: into(items, 0))
method("list", "end", _iterator)(lambda items: into(items, len(items)))
method("list", "reserve")(lambda items, count: None)
method("list", "clear", reshapes=True)(lambda items: _splice(items, 0, len(items), []))
method("list", "pop_back", reshapes=True)(lambda items: _splice(items, len(items) - 1, len(items), []))
method("list", "push_back emplace_back", reshapes=True)(
    lambda items, new: _splice(items, len(items), len(items), [new])
)
method("list", "assign", reshapes=True)(
    lambda items, count, make: _splice(items, 0, len(items), several(count, make, []))
)
method("list", "insert", _iterator, reshapes=True)(
    lambda items, at, new: _splice(items, _offset(items, at), _offset(items, at), [new])
)


@method("list", "resize", reshapes=True)
def _resize(items: Array, count: Any, make: Callable[[], Any]) -> None:
    _splice(items, 0, len(items), several(count, make, items.data[: max(to_index(count), 0)]))


@method("list", "erase", _iterator, reshapes=True)
def _erase(items: Array, first: Any, end: Any = None) -> Pointer:
    start = _offset(items, first)
    return _splice(items, start, start + 1 if end is None else _offset(items, end), [])


@function("swap", references=(0, 1), needs="machine")
def _swap(machine: Machine, a: Any, b: Any) -> None:
    if type(a) is not tuple or type(b) is not tuple or a[2] != b[2]:
        raise Fault("admbpy can `swap` two numbers or strings of one type.")
    old = a[0][a[1]]
    machine.paths.write(a[0], a[1], b[0][b[1]])
    machine.paths.write(b[0], b[1], old)
