"""The tables of library names, and helpers for filling them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from admbpy.admb.tpl.arrays import CONVERT, Array, describe, to_real
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.objects import Pointer
from admbpy.admb.tpl.types import DOUBLE, INT, NOTHING, VARIABLE, Type

F = TypeVar("F", bound=Callable[..., Any])
Result = Type | Callable[[list[Type]], Type]
"""The C++ type of a result, or a rule that finds it from the arguments' types and refuses wrong ones."""


class Entry(NamedTuple):
    function: Callable[..., Any]
    result: Result
    references: tuple[int, ...] = ()
    """The arguments that are passed as cells, to be written to."""
    needs: str = ""
    """What comes before the arguments: "machine", "types" (theirs in C++), both or neither."""
    scalar: Callable[..., Any] | None = None
    """A shorter way if all the arguments are numbers."""
    reshapes: bool = False
    """Whether it changes the size or indices of its object, which two paths cannot do differently."""


FUNCTIONS: dict[str, Entry] = {}
"""A method is listed under its family and its name, such as "array.shift", and takes its object first.

A name with a space is one that only the translator uses.
"""
CONSTANTS: dict[str, tuple[Any, Type]] = {}
STATE: dict[str, str] = {}
"""ADMB's own variables that a template may read, each with the function that gives it."""


def function(names: str | list[str], result: Result = NOTHING, **options: Any) -> Callable[[F], F]:
    def register(implementation: F) -> F:
        listed = names.split() if isinstance(names, str) else names
        FUNCTIONS.update(dict.fromkeys(listed, Entry(implementation, result, **options)))
        return implementation

    return register


def method(families: str, names: str, result: Result = NOTHING, **options: Any) -> Callable[[F], F]:
    return function(
        [f"{family}.{name}" for family in families.split() for name in names.split()], result, **options
    )


def constants(type: Type, **values: Any) -> None:
    CONSTANTS.update({name: (value, type) for name, value in values.items()})


def ranked(rank: int | None, least: int = DOUBLE, of: tuple[int, ...] = ()) -> Callable[[list[Type]], Type]:
    """The rule for a function of numbers and arrays: the widest kind, and this rank or else the highest.

    `of` has the ranks that the first argument may have, if not all.
    """

    def rule(types: list[Type]) -> Type:
        if wrong := next((each for each in types if each.kind > VARIABLE), None):
            raise Fault(f"a number or an array is needed here, not {wrong}.")
        if of and types[0].rank not in of:
            raise Fault(f"{Type(INT, of[0]) if len(of) == 1 else 'an array'} is needed here, not {types[0]}.")
        highest = max((each.rank for each in types), default=0)
        return Type(max([least, *(each.kind for each in types)]), highest if rank is None else rank)

    return rule


def first(types: list[Type]) -> Type:
    return types[0]


ARRAYS = (1, 2, 3, 4, 5, 6, 7)
EACH, NUMBER, SUMMARY = ranked(None), ranked(0), ranked(0, of=ARRAYS)


def elementwise(names: str) -> Callable[[F], F]:
    """Registers a function of one real number, for arrays too."""

    def register(scalar: F) -> F:
        @function(names, EACH, scalar=scalar)
        def apply(a: Array) -> Array:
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
    elif isinstance(cell, Pointer):
        machine.paths.write(cell.data, cell.position(0), value)


def fill(machine: Machine, a: Array, values: list[Any]) -> None:
    """Writes the values into the array, row by row."""
    if len(values) != len(a.flat()):
        raise Fault(f"an array of {len(a.flat())} elements cannot be filled with {len(values)} values.")
    start = 0
    for row in a.vectors():
        part = values[start : (start := start + len(row))]
        machine.paths.write_many(row.data, row.lo - row.off, list(map(CONVERT[a.kind], part)))
