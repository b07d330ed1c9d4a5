"""Methods of arrays, strings, streams and declared objects."""

import re
from typing import Any

from admbpy.admb.tpl.arrays import CONVERT, ZERO, Array, allocate, to_index, to_real, to_string
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import DECLARED_METHODS, array, function, method, store
from admbpy.admb.tpl.machine import Estimated, Machine, Variable


@method("initialize")
def _initialize(machine: Machine, target: Any) -> None:
    if type(target) is tuple:
        store(machine, target, ZERO[target[2]])
    else:
        array(target).assign(ZERO[target.kind], machine.paths)


def _first_row(a: Any) -> Array:
    if array(a).rank < 2 or not len(a):
        raise Fault("this array has no rows.")
    return a.items()[0]


def _matrix(a: Any) -> Array:
    """Of an array of three or more dimensions, "rows" and "columns" are the last two."""
    return a if array(a).rank <= 2 else _matrix(_first_row(a))


method("indexmin slicemin")(lambda _, a: array(a).lo)
method("indexmax slicemax")(lambda _, a: array(a).hi)
method("rowmin")(lambda _, a: _matrix(a).lo)
method("rowmax")(lambda _, a: _matrix(a).hi)
method("rowsize")(lambda _, a: len(_matrix(a)))
method("colmin")(lambda _, a: _first_row(_matrix(a)).lo)
method("colmax")(lambda _, a: _first_row(_matrix(a)).hi)
method("colsize")(lambda _, a: len(_first_row(_matrix(a))))
method("size length slicesize")(lambda _, a: len(a))
method("shift rowshift")(lambda _, a, lo: array(a).shift(to_index(lo)))
method("sub")(lambda _, a, lo, hi: array(a).slice(lo, hi))
method("c_str")(lambda _, text: to_string(text))
method("deallocate")(lambda _, a: array(a).become(Array(1, [], a.rank, a.kind)))
function("allocated")(lambda a: len(array(a)) > 0)


@method("colshift")
def _colshift(machine: Machine, a: Any, lo: Any) -> None:
    for row in array(a, 2).items():
        row.shift(to_index(lo))


@method("allocate")
def _allocate(machine: Machine, a: Any, *bounds: Any) -> None:
    if len(bounds) == 1:
        array(a).become(array(bounds[0], a.rank).map(lambda _: 0).converted(a.kind))
    elif len(bounds) == 2 and array(a).rank > 1:
        rows = allocate(bounds, a.kind)
        a.become(Array(rows.lo, [Array(1, [], a.rank - 1, a.kind) for _ in rows.data], a.rank, a.kind))
    elif len(bounds) == 2 * array(a).rank:
        a.become(allocate(bounds, a.kind))
    else:
        raise Fault(f"`allocate` needs {2 * a.rank} bounds for this array.")


def _fill(machine: Machine, a: Any, values: list[Any]) -> None:
    if len(values) != len(array(a, 1)):
        raise Fault(f"a vector of {len(a)} elements cannot be filled with {len(values)} values.")
    machine.paths.write_many(a.data, a.lo - a.off, list(map(CONVERT[a.kind], values)))


@method("fill_seqadd")
def _fill_seqadd(machine: Machine, a: Any, first: Any, step: Any) -> None:
    values = [first]
    for _ in range(len(array(a, 1)) - 1):
        values.append(values[-1] + step)
    _fill(machine, a, values[: len(a)])


def listed_numbers(text: str) -> list[float]:
    """The numbers of a string such as "{1, 2.5, 3}"."""
    try:
        return [float(word) for word in re.split(r"[\s,]+", text.strip().strip("{}").strip())]
    except ValueError:
        raise Fault(f'{text[:40]!r} is not a list of numbers such as "{{1, 2, 3}}".') from None


method("fill")(lambda machine, a, text: _fill(machine, a, listed_numbers(to_string(text))))
method("rowfill")(lambda machine, a, i, v: array(a, 2).data[a.position(i)].assign(v, machine.paths))


@method("colfill")
def _colfill(machine: Machine, a: Any, j: Any, v: Any) -> None:
    array(v, 1).match(Array(array(a, 2).lo, a.items(), 1, a.kind), 1)
    for row, item in zip(a.items(), v.items(), strict=True):
        store(machine, (row.data, row.position(j), row.kind), item)


method("open")(lambda _, stream, name, mode=0: stream.open(to_string(name), to_index(mode)))
method("close")(lambda _, stream: stream.close())
method("flush")(lambda _, stream: stream)
method("good is_open")(lambda _, stream: bool(stream))
method("eof fail")(lambda _, stream: not stream)
method("precision")(
    lambda _, stream, digits: stream.format.update(precision=min(max(to_index(digits), 0), 99))
)
method("width")(lambda _, stream, width: stream.format.update(width=min(max(to_index(width), 0), 999)))


@method("size_count")
def _size_count(machine: Machine, target: Any) -> int:
    return len(target.cells) if isinstance(target, Estimated) else len(array(target).flat())


method("label")(lambda _, parameter: parameter.label)
# A scale factor changes ADMB's internal variable, and with it only the path to the optimum.
method("set_scalefactor")(lambda _, parameter, factor: None)
method("label", DECLARED_METHODS)(lambda _, variable: variable.name)


@method("set_stepsize", DECLARED_METHODS)
def _set_stepsize(machine: Machine, variable: Variable, size: Any) -> None:
    variable.step_size = float(to_real(size))


@method("set_stepnumber", DECLARED_METHODS)
def _set_stepnumber(machine: Machine, variable: Variable, count: Any) -> None:
    variable.step_number = to_index(count)


method("get_phase_start", DECLARED_METHODS)(lambda _, variable: variable.members[()].phase)
method("get_minb", DECLARED_METHODS)(lambda _, variable: variable.members[()].lower)
method("get_maxb", DECLARED_METHODS)(lambda _, variable: variable.members[()].upper)
