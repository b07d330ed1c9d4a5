"""Phases, parameters, the command line, files and the clock."""

import math
import time
from typing import Any

from admbpy.admb.tpl.arrays import Array, content, to_index, to_real, to_string
from admbpy.admb.tpl.faults import Exit, Fault, warn_here
from admbpy.admb.tpl.layout import indices_of, within_bounds
from admbpy.admb.tpl.library.registry import STATE, array, constants, function, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.objects import address, block, listed, record, valid
from admbpy.admb.tpl.streams import Output
from admbpy.admb.tpl.types import (
    ADSTRING,
    BOOL,
    C_STRING,
    DOUBLE,
    LIST,
    LONG,
    NULL,
    OPAQUE,
    REAL,
    STRUCT,
    VARIABLE,
    WHOLE,
    Type,
    pointer_to,
)
from admbpy.core.errors import DataError

constants(BOOL, true=True, false=False)
constants(NULL, NULL=None, nullptr=None)
constants(WHOLE, EXIT_FAILURE=1, EXIT_SUCCESS=0, S_IFDIR=0o40000, S_IFREG=0o100000, S_IFMT=0o170000)
constants(LONG, CLOCKS_PER_SEC=1_000_000)


def _fixed_effects(machine: Machine) -> list[Any]:
    return [each for each in machine.estimated if not each.random]


def _state(name: str, type: Type, compute: Any) -> None:
    STATE[name] = f"the value of {name}"
    function([STATE[name]], type, needs="machine")(compute)


_state("initial_params::num_initial_params", WHOLE, lambda machine: len(machine.estimated))
_state(
    "initial_params::varsptr", Type(LIST, item=Type(OPAQUE, 0, "parameter")), lambda m: listed(m.estimated)
)
for _name in ("objective_function_value::pobjfun", "pobjfun"):
    _state(_name, pointer_to(Type(VARIABLE)), lambda machine: address(machine.objective.storage))
function("sd_phase", WHOLE, needs="machine")(lambda machine: machine.modes[0][0])
function("mceval_phase", WHOLE, needs="machine")(lambda machine: machine.modes[1][0])
function("mc_phase", WHOLE, needs="machine")(lambda machine: machine.modes[2][0])
function("current_phase", WHOLE, needs="machine")(lambda machine: machine.phase)
function("last_phase", BOOL, needs="machine")(lambda machine: machine.phase >= machine.last_phase)
function("withinbound", BOOL)(lambda low, value, high: low <= value <= high)
function("RETURN_ARRAYS_INCREMENT RETURN_ARRAYS_DECREMENT ad_begin_funnel")(lambda: None)
function("get_ln_det_value", REAL, needs="machine")(lambda machine: machine.log_determinant)


@function("set_covariance_matrix", needs="machine")
def _set_covariance_matrix(machine: Machine, matrix: Any) -> None:
    machine.covariance = array(matrix, 2)


@function("initial_params::get_reportfile_name get_reportfile_name", ADSTRING, needs="machine")
def _get_reportfile_name(machine: Machine) -> str:
    return ".rep" if machine.phase >= machine.last_phase else f".r{machine.phase:02}"


@function("userfunction model_parameters::userfunction", needs="machine")
def _userfunction(machine: Machine) -> None:
    if machine.paths.recorder is not None:
        raise Fault("the objective cannot call `userfunction`.")
    machine.extras["session"].procedure()


@function("initial_params::restore_all_values", references=(1,), needs="machine")
def _restore_all_values(machine: Machine, source: Any, offset: Any) -> None:
    position = to_index(content(offset))
    for parameter in filter(machine.is_active, machine.estimated):
        for box, index in parameter.cells:
            machine.paths.write(box, index, array(source, 1).at(position))
            position += 1
    store(machine, offset, position)


def _internal_values(machine: Machine) -> list[float]:
    """Of the active parameters, on ADMB's scale: the bounds are at -1 and 1, with a sine between them."""
    return [
        (math.asin(2 * (x - each.lower) / span - 1) * 2 / math.pi if span < math.inf else x) * each.scale
        for each in filter(machine.is_active, machine.estimated)
        for span in [each.upper - each.lower]
        for x in within_bounds(each)
    ]


@function("initial_params::xinit", needs="machine")
def _xinit(machine: Machine, x: Any) -> None:
    for parameter in filter(machine.is_active, machine.estimated):
        for (box, index), value in zip(parameter.cells, within_bounds(parameter), strict=True):
            machine.paths.write(box, index, value)
    array(x, 1).assign(Array(x.lo, _internal_values(machine), 1, DOUBLE), machine.paths)


@function("get_monte_carlo_value", REAL, needs="machine")
def _get_monte_carlo_value(machine: Machine, count: Any, x: Any) -> Any:
    if machine.paths.recorder is not None or array(x, 1).items() != _internal_values(machine):
        raise Fault("admbpy has `get_monte_carlo_value` only for what `xinit` has just given.")
    session = machine.extras["session"]
    return session.place_point(session.point()) + session.procedure()


function("initial_params::set_active_random_effects initial_params::set_inactive_random_effects")(
    lambda: None
)


@function("initial_params::nvarcalc", WHOLE, needs="machine")
def _nvarcalc(machine: Machine) -> int:
    return sum(len(each.cells) for each in _fixed_effects(machine) if machine.is_active(each))


@function("initial_params::nvarcalc_all", WHOLE, needs="machine")
def _nvarcalc_all(machine: Machine) -> int:
    return sum(len(each.cells) for each in machine.estimated if each.phase > 0)


@function("stddev_params::num_stddev_calc", WHOLE, needs="machine")
def _num_stddev_calc(machine: Machine) -> int:
    return sum(len(variable.values()) for variable in machine.reported())


@function("initial_params::copy_all_values", references=(1,), needs="machine")
def _copy_all_values(machine: Machine, target: Any, offset: Any) -> None:
    position = to_index(content(offset))
    for parameter in filter(machine.is_active, machine.estimated):
        for value in parameter.values():
            store(machine, (target.data, array(target, 1).position(position), target.kind), value)
            position += 1
    store(machine, offset, position)


@function("save_gradients", needs="machine")
def _save_gradients(machine: Machine, gradients: Any) -> None:
    stream = Output(machine.files)
    stream.open("gradient.dat")
    stream << "ParName   Value   Gradient\n"
    slopes = iter(array(gradients, 1).items())
    for parameter in filter(machine.is_active, _fixed_effects(machine)):
        places = indices_of(parameter.storage) if isinstance(parameter.storage, Array) else [()]
        for place, value, slope in zip(places, parameter.values(), slopes, strict=False):
            label = parameter.label + (f"({','.join(map(str, place))})" if place else "")
            stream << f"{label} {value:12g} {slope:12g}\n"


@function("set_multinomial_weights", needs="machine")
def _set_multinomial_weights(machine: Machine, weights: Any) -> None:
    values = array(weights, 1).items()
    if not all(isinstance(each, int | float) and each > 0 for each in values):
        raise Fault("the weights must be positive data. Leave out any group whose weight is 0.")
    machine.weights = list(map(float, values))


@function("exit ad_exit", needs="machine")
def _exit(machine: Machine, status: Any) -> None:
    raise Exit(to_index(status), machine.files.last_words.strip())


@function("assert", needs="machine")
def _assert(machine: Machine, holds: Any) -> None:
    if not holds:
        raise Fault("this assertion fails.")


def _never(_: list[Type]) -> Type:
    raise Fault("the template asks to run a shell command, which admbpy never does.")


function("system popen", _never)(lambda *_: None)


@function("ad_comm::change_datafile_name change_datafile_name", needs="machine")
def _change_datafile_name(machine: Machine, name: Any) -> None:
    machine.data_file[0] = machine.open_data(to_string(name))


@function("ad_comm::change_pinfile_name change_pinfile_name", needs="machine")
def _change_pinfile_name(machine: Machine, name: Any) -> None:
    stream = machine.open_data(to_string(name))
    if not stream:
        raise DataError(f"The template takes starting values from {name!r}, which does not exist.")
    machine.start_file[0] = stream


@function("option_match", WHOLE, references=(3,), needs="machine")
def _option_match(machine: Machine, count: Any, words: Any, flag: Any, values: Any = None) -> int:
    """The flag's position on the command line, or -1. `values` gets the number of words that follow it."""
    given = array(words, 1).items()
    machine.flags_read.add(to_string(flag))
    position = given.index(flag) if flag in given else -1
    following = [*given[position + 1 :], "-"] if position >= 0 else ["-"]
    store(machine, values, next(i for i, word in enumerate(following) if word.startswith("-")))
    return position


@function("stat", WHOLE, needs="machine")
def _stat(machine: Machine, name: str, found: Any) -> int:
    for folder in (machine.files.output, machine.files.folder):
        try:
            status = (folder / to_string(name)).stat()
        except (OSError, ValueError):
            continue
        machine.paths.write_many(
            valid(found).at(0).data, 0, [status.st_mode, status.st_size, int(status.st_mtime)]
        )
        return 0
    return -1


function("S_ISDIR", BOOL)(lambda mode: mode & 0o170000 == 0o40000)
function("S_ISREG", BOOL)(lambda mode: mode & 0o170000 == 0o100000)


@function("remove unlink", WHOLE, needs="machine")
def _remove(machine: Machine, name: str) -> int:
    path = machine.files.inside(to_string(name))
    machine.files.flush()
    try:
        if not machine.files.quiet:
            path.unlink()
    except OSError:
        return -1
    return 0


@function("rename", WHOLE, needs="machine")
def _rename(machine: Machine, old: str, new: str) -> int:
    source, target = (machine.files.inside(to_string(name)) for name in (old, new))
    machine.files.flush()
    try:
        if not machine.files.quiet and source.is_file():
            source.replace(target)
            return 0
    except OSError:
        pass
    return -1


@function("getenv", C_STRING)
def _getenv(name: str) -> None:
    warn_here(f"a template sees no environment, so {name!r} is not set.")


def _clock_time(seconds: Any) -> int:
    return int(valid(seconds).at(0)) % 2**32


def _calendar(now: time.struct_time) -> Any:
    fields = [now[5], now[4], now[3], now[2], now[1] - 1, now[0] - 1900, (now[6] + 1) % 7, now[7] - 1, now[8]]
    return block([record(fields)])


def _moment(calendar: Any) -> tuple[int, ...]:
    second, minute, hour, day, month, year, weekday, day_of_year, summer = valid(calendar).at(0).data
    return (year + 1900, month + 1, day, hour, minute, second, (weekday - 1) % 7, day_of_year + 1, summer)


def _dated(pattern: str, calendar: Any) -> str:
    try:
        return time.strftime(pattern, _moment(calendar))  # type: ignore[arg-type]
    except ValueError:
        raise Fault("this is not a date.") from None


_CALENDAR = pointer_to(Type(STRUCT, 0, "tm"))
function("difftime", REAL)(lambda end, start: to_real(end - start))
function("ctime", C_STRING)(lambda seconds: time.ctime(_clock_time(seconds)) + "\n")
function("asctime", C_STRING)(lambda calendar: _dated("%a %b %d %H:%M:%S %Y\n", calendar))
function("localtime", _CALENDAR)(lambda seconds: _calendar(time.localtime(_clock_time(seconds))))
function("gmtime", _CALENDAR)(lambda seconds: _calendar(time.gmtime(_clock_time(seconds))))
function("strftime", references=(0,), needs="machine")(
    lambda machine, buffer, room, pattern, calendar: store(machine, buffer, _dated(pattern, calendar))
)
function("clock", LONG)(lambda: int(time.process_time() * 1_000_000))


@function("time", LONG, needs="machine")
def _time(machine: Machine, target: Any) -> int:
    now = int(time.time())
    store(machine, target, now)
    return now
