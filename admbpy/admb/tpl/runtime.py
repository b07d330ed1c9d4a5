"""What translated code calls, besides the library and the template's own functions."""

import itertools
import math
import operator
import struct
from collections.abc import Callable, Iterator
from typing import Any

from admbpy.admb.tpl import arrays, control, objects, reading, streams
from admbpy.admb.tpl.arrays import Array, quotient, to_index, to_int, to_string
from admbpy.admb.tpl.faults import MAX_ELEMENTS, MAX_LOOP_PASSES, Fault, warn_here
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.taped import Flag, Var, here, scalars
from admbpy.admb.tpl.types import STRING

NAMES: dict[str, Any] = {
    "__builtins__": {each.__name__: each for each in (bool, float, len, next)},
    "inf": math.inf,
    "Flag": Flag,
    "divide": scalars.divide,
    "truth": scalars.truth,
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "and_", "or_", "xor")},
}
for _module, _names in (
    (arrays, "Array allocate quotient to_index to_int to_real to_string"),
    (control, "called choose fork logical loop negate skip until"),
    (objects, "address assign_object block copied distance into listed record same several valid"),
    (reading, "BinaryInput DataInput Input StringStream"),
    (streams, "BinaryOutput Output"),
):
    NAMES.update({name: getattr(_module, name) for name in _names.split()})


def _offered(function: Callable[..., Any]) -> Callable[..., Any]:
    NAMES[function.__name__] = function
    return function


@_offered
def refuse(message: str) -> None:
    raise Fault(message)


@_offered
def limited(machine: Machine) -> Iterator[None]:
    """The passes that a loop may make if it does not count."""
    yield from itertools.islice(machine.ticks, MAX_LOOP_PASSES)
    raise control.endless()


class Zero:
    """Stands in for a denominator that is zero, so that dividing by it gives C's infinity or NaN."""

    def __init__(self, value: float) -> None:
        self._value = value

    def __rtruediv__(self, numerator: float) -> float:
        return numerator * math.copysign(math.inf, self._value)


NAMES["Zero"] = Zero


@_offered
def remainder(a: Any, b: Any) -> Any:
    return a - quotient(a, b) * b


@_offered
def wrapped(value: Any, bits: int, signed: bool) -> Any:
    """A number as a `long` or an unsigned integer."""
    if isinstance(value, Var) or not math.isfinite(value):
        return to_int(value)
    half = 1 << (bits - 1) if signed else 0
    return (int(value) + half) % (1 << bits) - half


@_offered
def single(value: Any) -> Any:
    """A number as a `float`. One that depends on parameters keeps its precision."""
    if isinstance(value, Var):
        return arrays.to_real(value)
    return (
        struct.unpack("f", struct.pack("f", value))[0] if not abs(value) > 3.4028234e38 else value * math.inf
    )


@_offered
def bitwise(function: Callable[[int, int], int], a: Any, b: Any) -> Any:
    a, b = (b, a) if isinstance(b, Flag) else (a, b)
    if isinstance(a, Flag) and isinstance(b, (Flag, bool)):
        return scalars.select(a, scalars.select(b, function(1, 1), function(1, 0)), function(0, 1) * b)
    return function(*(to_index(side) if isinstance(side, Var) else side for side in (a, b)))


@_offered
def shifted(value: Any, places: Any) -> int:
    """To the left, or by a negative number of places to the right."""
    value, places = to_index(value) if isinstance(value, Var) else value, to_index(places)
    return value << min(places, 64) if places >= 0 else value >> -places


@_offered
def cell_at(array: Array, index: Any, kind: int) -> tuple[list[Any], int, int]:
    return (array.data, array.position(index), kind)


@_offered
def put(value: Any, cell: tuple[Any, ...], paths: Paths) -> Any:
    return paths.write(cell[0], cell[1], value)


@_offered
def modify(
    value: Any, cell: tuple[Any, ...], paths: Paths, function: Callable[..., Any], gives_new: bool
) -> Any:
    old = cell[0][cell[1]]
    new = paths.write(cell[0], cell[1], function(old, value))
    return new if gives_new else old


@_offered
def stepped(array: Array, by: int, paths: Paths | None) -> Array:
    """`++` and `--` shift a vector's indices. `paths` is given if the vector is a variable."""
    if paths is not None:
        paths.insist()
    return array.shift(array.lo + by)


@_offered
def whole(value: Any) -> Any:
    """A number that meets an `ivector`, where ADMB takes only an integer."""
    if here(value) % 1:
        warn_here(f"as in ADMB, {here(value):g} loses its fraction because the other operand is an ivector.")
    return to_int(value)


@_offered
def update_by_own(array: Array, cell: tuple[Any, ...], function: Callable[..., Any], paths: Paths) -> Array:
    """`v *= v(i)` and `m /= m(i, j)`, where ADMB reads the number again after it has changed it."""
    box, index, _ = cell
    parts = list(array.vectors())
    if all(row.data is not box for row in parts):
        return array.update(box[index], function, paths)
    if function is operator.mul:
        parts = [row.slice(i, i) for row in parts for i in range(row.lo, row.hi + 1)]
    if any(part.data is box and part.lo <= index + part.off <= part.hi for part in parts[:-1]):
        warn_here(
            "the right side is an element of the left. As in ADMB, later elements get its changed value."
        )
    for part in parts:
        part.update(box[index], function, paths)
    return array


@_offered
def append(text: str, strings: Array, paths: Paths) -> Array:
    paths.insist()
    if len(strings) >= MAX_ELEMENTS:
        raise Fault(f"this array would have over {MAX_ELEMENTS:,} elements.")
    if len(strings) != len(strings.data):
        strings.become(strings.converted(STRING))
    strings.data.append(to_string(text))
    strings.hi += 1
    return strings


@_offered
def characters(text: str, first: Any, last: Any, base: int) -> str:
    """Those of an `adstring` count from 1. Others count from 0, and have an empty one at their end."""
    first, last = to_index(first) - base, to_index(first if last is None else last) - base
    if first < 0 or last >= len(text) + 1 - base:
        raise Fault(f"the string {text[:40]!r} has no characters {first + base} to {last + base}.")
    return text[first : last + 1]


@_offered
def with_character(text: str, position: Any, character: str, base: int) -> str:
    """An empty character ends a string, as a zero byte does in C."""
    position = to_index(position) - base
    if character or position < 0:
        characters(text, position + base, None, base)
    return text[:position] + (character and character + text[position + 1 :])


@_offered
def character(code: Any) -> str:
    return chr(to_index(code) % 256).strip("\0")


@_offered
def constructed(constructor: Callable[..., Any], blank: Array, *arguments: Any) -> Array:
    constructor(blank, *arguments)
    return blank


@_offered
def opened(stream: Any, name: str, mode: Any = 0) -> Any:
    stream.open(to_string(name), to_index(mode))
    return stream


@_offered
def extract(machine: Machine, stream: Any, target: Any, flavour: str, what: str) -> Any:
    return stream.read(
        target, flavour, what, stream is machine.data_file[0] or stream is machine.start_file[0]
    )
