"""Methods of arrays and of declared objects."""

import re
from typing import Any

from admbpy.admb.files.tokens import read_text
from admbpy.admb.tpl.arrays import CONVERT, ZERO, Array, allocate, to_index, to_real, to_string
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import array, fill, first, function, method, store
from admbpy.admb.tpl.machine import Estimated, Machine, Variable
from admbpy.admb.tpl.types import ADSTRING, BOOL, DOUBLE, REAL, WHOLE

method("number", "initialize", references=(0,), needs="machine")(
    lambda machine, cell: store(machine, cell, 0)
)


@method("array", "initialize", needs="machine")
def _initialize(machine: Machine, a: Array) -> None:
    if a.rank == 1 and not machine.paths.open:
        a.data[a.lo - a.off : a.hi - a.off + 1] = [ZERO[a.kind]] * (a.hi - a.lo + 1)
        return
    zero, level = [ZERO[a.kind]], [a]
    for _ in range(a.rank - 1):
        level = [row for part in level for row in part.items()]
    for row in level:
        if machine.paths.open:
            row.assign(zero[0], machine.paths)
        else:
            row.data[row.lo - row.off : row.hi - row.off + 1] = zero * (row.hi - row.lo + 1)


def _first_row(a: Any) -> Array:
    if array(a).rank < 2 or not len(a):
        raise Fault("this array has no rows.")
    return a.items()[0]


def _matrix(a: Any) -> Array:
    """Of an array of three or more dimensions, "rows" and "columns" are the last two."""
    return a if array(a).rank <= 2 else _matrix(_first_row(a))


method("array", "indexmin slicemin hslicemin", WHOLE)(lambda a: a.lo)
method("array", "indexmax slicemax hslicemax", WHOLE)(lambda a: a.hi)
method("array", "rowmin", WHOLE)(lambda a: _matrix(a).lo)
method("array", "rowmax", WHOLE)(lambda a: _matrix(a).hi)
method("array", "rowsize", WHOLE)(lambda a: len(_matrix(a)))
method("array", "colmin", WHOLE)(lambda a: _first_row(_matrix(a)).lo)
method("array", "colmax", WHOLE)(lambda a: _first_row(_matrix(a)).hi)
method("array", "colsize", WHOLE)(lambda a: len(_first_row(_matrix(a))))
method("array", "size slicesize hslicesize", WHOLE)(lambda a: len(a))
method("array", "size_count", WHOLE)(lambda a: len(a.flat()))
method("array", "shift rowshift", first, reshapes=True)(lambda a, lo: a.shift(to_index(lo)))
method("array", "sub", first)(lambda a, lo, hi: a.slice(lo, hi))
method("array", "deallocate", reshapes=True)(lambda a: a.become(Array(1, [], a.rank, a.kind)))
function("allocated array.allocated", BOOL)(lambda a: len(array(a)) > 0)


@method("array", "colshift", reshapes=True)
def _colshift(a: Any, lo: Any) -> None:
    for row in array(a, 2).items():
        row.shift(to_index(lo))


@method("array", "allocate", reshapes=True)
def _allocate(a: Array, *bounds: Any) -> None:
    if len(bounds) == 1:
        a.become(array(bounds[0], a.rank).map(lambda _: ZERO[a.kind], bounds[0].kind).converted(a.kind))
    elif len(bounds) % 2 or len(bounds) > 2 * a.rank:
        raise Fault(f"`allocate` needs {2 * a.rank} bounds for this array.")
    else:
        a.become(allocate(bounds, a.kind, a.rank))


@method("array", "fill_seqadd", needs="machine")
def _fill_seqadd(machine: Machine, a: Array, start: Any, step: Any) -> None:
    values, step = [CONVERT[a.kind](start)], CONVERT[a.kind](step)
    for _ in range(len(array(a, 1)) - 1):
        values.append(values[-1] + step)
    fill(machine, a, values[: len(a)])


def _listed_numbers(text: str) -> list[float]:
    """The numbers of a string such as "{1, 2.5, 3}"."""
    try:
        return [float(word) for word in re.split(r"[\s,{}]+", to_string(text)) if word]
    except ValueError:
        raise Fault(f'{text[:40]!r} is not a list of numbers such as "{{1, 2, 3}}".') from None


@function(["an array"])
def _from_text(machine: Machine, text: str, rank: int) -> Array:
    """From numbers in braces, or from the file of that name."""
    if "{" not in text:
        if (path := machine.files.find(text)) is None:
            raise Fault(f"there is no file {text[:80]!r} to make an array from.")
        text = re.sub("#.*", "", read_text(path))
    if rank == 1:
        return Array(1, _listed_numbers(text), 1, DOUBLE)
    rows = map(_listed_numbers, text.split("}") if "{" in text else text.splitlines())
    return Array(1, [Array(1, row, 1, DOUBLE) for row in rows if row], 2, DOUBLE)


method("array", "fill", needs="machine")(lambda machine, a, text: fill(machine, a, _listed_numbers(text)))
method("array", "rowfill", needs="machine")(
    lambda machine, a, i, v: array(a, 2).at(i).assign(v, machine.paths)
)
method("array", "rowfill_seqadd", needs="machine")(
    lambda machine, a, i, start, step: _fill_seqadd(machine, array(a, 2).at(i), start, step)
)


@method("array", "colfill", needs="machine")
def _colfill(machine: Machine, a: Any, j: Any, v: Any) -> None:
    array(v, 1).match(Array(array(a, 2).lo, a.items(), 1, a.kind), 1)
    for row, item in zip(a.items(), v.items(), strict=True):
        store(machine, (row.data, row.position(j), row.kind), item)


@method("array", "colfill_seqadd", needs="machine")
def _colfill_seqadd(machine: Machine, a: Any, j: Any, start: Any, step: Any) -> None:
    _colfill(machine, a, j, Array(a.lo, [start + k * step for k in range(len(a))], 1, DOUBLE))


method("parameter", "size_count", WHOLE)(lambda parameter: len(parameter.cells))
method("parameter", "label", ADSTRING)(lambda parameter: parameter.label)
method("declared", "label get_name", ADSTRING)(lambda variable: variable.name)


@method("declared", "set_scalefactor")
def _set_scalefactor(variable: Variable, factor: Any) -> None:
    factors = factor.flat() if isinstance(factor, Array) else [factor] * len(variable.members)
    for member, each in zip(variable.members.values(), factors, strict=False):
        member.scale = abs(float(to_real(each))) or 1.0


@method("declared", "set_stepsize")
def _set_stepsize(variable: Variable, size: Any) -> None:
    variable.step_size = float(to_real(size))


@method("declared", "set_stepnumber")
def _set_stepnumber(variable: Variable, count: Any) -> None:
    variable.step_number = to_index(count)


def _member(variable: Variable, indices: tuple[Any, ...] = ()) -> Estimated:
    key = tuple(map(to_index, indices))
    if key not in variable.members:
        raise Fault(f"`{variable.name}` is not a parameter with the member ({', '.join(map(str, key))}).")
    return variable.members[key]


method("declared", "get_phase_start", WHOLE)(lambda variable: _member(variable).phase)
method("declared", "get_minb", REAL)(lambda variable: _member(variable).lower)
method("declared", "get_maxb", REAL)(lambda variable: _member(variable).upper)


@function(["is active"], BOOL, needs="machine")
def _is_active(machine: Machine, variable: Variable, *indices: Any) -> bool:
    if indices:
        return machine.is_activated(_member(variable, indices))
    return any(map(machine.is_activated, variable.members.values()))
