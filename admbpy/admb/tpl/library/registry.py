"""The tables of library names, and helpers for filling them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from admbpy.admb.tpl.arrays import CONVERT, Array, describe, to_real
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.types import DOUBLE, INT

F = TypeVar("F", bound=Callable[..., Any])


class Entry(NamedTuple):
    function: Callable[..., Any]
    references: tuple[int, ...]
    """The arguments that are passed as cells, to be written to."""
    needs: str
    """What comes before the arguments: "machine", "kinds" (their C++ kinds) or nothing."""


FUNCTIONS: dict[str, Entry] = {}
METHODS: dict[str, Callable[..., Any]] = {}
"""Each takes the machine and the object."""
DECLARED_METHODS: dict[str, Callable[..., Any]] = {}
"""Each takes the machine and the declared Variable."""
CONSTANTS: dict[str, Any] = {}
STATE: dict[str, Callable[[Machine], Any]] = {}
"""ADMB's own variables, which a template may read."""


def function(names: str, references: tuple[int, ...] = (), needs: str = "") -> Callable[[F], F]:
    def register(implementation: F) -> F:
        FUNCTIONS.update(dict.fromkeys(names.split(), Entry(implementation, references, needs)))
        return implementation

    return register


def method(names: str, table: dict[str, Callable[..., Any]] = METHODS) -> Callable[[F], F]:
    def register(implementation: F) -> F:
        table.update(dict.fromkeys(names.split(), implementation))
        return implementation

    return register


def elementwise(names: str) -> Callable[[F], F]:
    """Registers a function of one real number, for arrays too."""

    def register(scalar: F) -> F:
        @function(names)
        def apply(a: Any) -> Any:
            if type(a) is not Array:
                return scalar(to_real(a))
            return (a.converted(DOUBLE) if a.kind == INT else a).map(scalar)

        return scalar

    return register


def broadcast(scalar: Callable[..., Any], *arguments: Any) -> Any:
    """A function of real numbers, over any mixture of numbers and arrays of the same indices."""
    arrays = [each for each in arguments if isinstance(each, Array)]
    if not arrays:
        return scalar(*map(to_real, arguments))
    first = arrays[0]
    for other in arrays[1:]:
        first.match(other, first.rank)
    columns = [each.items() if isinstance(each, Array) else [each] * len(first) for each in arguments]
    items = [broadcast(scalar, *row) for row in zip(*columns, strict=True)]
    return Array(first.lo, items, first.rank, max(DOUBLE, *(each.kind for each in arrays)))


def array(value: Any, rank: int | None = None) -> Array:
    if not isinstance(value, Array) or rank not in (None, value.rank):
        wanted = "an array" if rank is None else describe(Array(1, [], rank, INT))
        raise Fault(f"{wanted} is needed here, not {describe(value)}.")
    return value


def store(machine: Machine, cell: Any, value: Any) -> None:
    """Writes a result to an argument. One that is not a variable takes it and forgets it, as in C++."""
    if type(cell) is tuple:
        machine.paths.write(cell[0], cell[1], CONVERT[cell[2]](value))
