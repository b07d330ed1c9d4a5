"""Saving and restoring all that variables hold. A model has many thousands of rows, so loops are left to C."""

import itertools
import operator
from collections.abc import Iterator
from typing import Any

from admbpy.admb.tpl.arrays import Array
from admbpy.admb.tpl.types import DOUBLE, STRING, VARIABLE
from admbpy.core.collector import without_collection

_DATA = operator.attrgetter("data")
_SHAPE = operator.attrgetter("lo", "hi", "off")


class Snapshot:
    """An object with state of its own, such as a random number generator, has the methods `save` and `load`."""

    @without_collection()
    def __init__(self, boxes: list[list[Any]]) -> None:
        self._objects: list[tuple[Any, Any]] = []
        self._parts: list[Array] = []
        real = self._walk([box[0] for box in boxes])
        self._shapes = list(map(_SHAPE, self._parts))
        self._lists = [*map(_DATA, self._parts), *boxes]
        self._copies = list(map(list.copy, self._lists))
        self._reals = [
            *self._copies[real : len(self._parts)],
            *(box[:] for box in boxes if type(box[0]) is float),
        ]

    def _walk(self, waiting: list[Any]) -> int:
        """Fills `_parts`, with the vectors of real numbers last. Returns where those begin."""
        seen: set[int] = set()
        real: list[Array] = []
        while waiting:
            value = waiting.pop()
            if not isinstance(value, Array):
                if hasattr(value, "save"):
                    self._objects.append((value, value.save()))
            elif value.kind <= STRING:
                level = [value]
                for _ in range(value.rank - 1):
                    self._parts += level
                    level = list(itertools.chain.from_iterable(map(_DATA, level)))
                (real if value.kind in (DOUBLE, VARIABLE) else self._parts).extend(level)
            elif id(value) not in seen:
                seen.add(id(value))
                self._parts.append(value)
                waiting += value.data
        self._parts += real
        return len(self._parts) - len(real)

    @without_collection()
    def restore(self) -> None:
        parts = self._parts
        moved = map(operator.is_not, map(_DATA, parts), self._lists)
        reshaped = map(operator.ne, map(_SHAPE, parts), self._shapes)
        for k in list(itertools.compress(itertools.count(), map(operator.or_, moved, reshaped))):
            parts[k].lo, parts[k].hi, parts[k].off = self._shapes[k]
            parts[k].data = self._lists[k]
        any(map(operator.setitem, self._lists, itertools.repeat(slice(None)), self._copies))
        for owner, state in self._objects:
            owner.load(state)

    def has_reals_of(self, other: "Snapshot") -> bool:
        """Whether every real number is the same in both, or is NaN in both."""
        if len(self._reals) != len(other._reals):
            return False
        both: Iterator[tuple[list[Any], list[Any]]] = zip(self._reals, other._reals, strict=True)
        for mine, theirs in itertools.compress(both, map(operator.ne, self._reals, other._reals)):
            if len(mine) != len(theirs) or any(
                a != b and (a == a or b == b) for a, b in zip(mine, theirs, strict=True)
            ):
                return False
        return True
