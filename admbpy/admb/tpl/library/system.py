"""Phases, the command line, files, strings and the clock."""

import re
import time
from typing import Any

from admbpy.admb.tpl.arrays import Array, content, to_index, to_real, to_string
from admbpy.admb.tpl.faults import Exit, Fault
from admbpy.admb.tpl.library.registry import CONSTANTS, STATE, array, function, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.streams import APPEND, FIXED, LEFT, SCIENTIFIC, Output, Setting
from admbpy.admb.tpl.types import INT
from admbpy.core.errors import DataError

_NOTATIONS = {
    FIXED: Setting("notation", "f"),
    SCIENTIFIC: Setting("notation", "e"),
    LEFT: Setting("left", True),
}

CONSTANTS.update(
    endl="\n", flush="", true=True, false=False, NULL=0, nullptr=0, EXIT_FAILURE=1, EXIT_SUCCESS=0
)
CONSTANTS.update(fixed=_NOTATIONS[FIXED], scientific=_NOTATIONS[SCIENTIFIC], left=_NOTATIONS[LEFT])
CONSTANTS.update(
    right=Setting("left", False), defaultfloat=Setting("notation", "g"), CLOCKS_PER_SEC=1_000_000
)
for _name, _bits in {
    "app": APPEND,
    "fixed": FIXED,
    "in": 8,
    "out": 16,
    "trunc": 64,
    "scientific": SCIENTIFIC,
}.items():
    CONSTANTS[f"ios::{_name}"] = CONSTANTS[f"ios_base::{_name}"] = _bits


def _fixed_effects(machine: Machine) -> list[Any]:
    return [each for each in machine.estimated if not each.random]


STATE.update(
    {
        "initial_params::sd_phase": lambda machine: machine.sd_phase,
        "initial_params::mc_phase": lambda machine: machine.mc_phase,
        "initial_params::mceval_phase": lambda machine: machine.mceval_phase,
        "initial_params::num_initial_params": lambda machine: len(machine.estimated),
        "initial_params::varsptr": lambda machine: Array(0, machine.estimated, 1, INT),
        "objective_function_value::pobjfun": lambda machine: machine.objective and machine.objective.box[0],
    }
)
function("sd_phase", needs="machine")(lambda machine: machine.sd_phase)
function("mc_phase", needs="machine")(lambda machine: machine.mc_phase)
function("mceval_phase", needs="machine")(lambda machine: machine.mceval_phase)
function("current_phase", needs="machine")(lambda machine: machine.phase)
function("last_phase", needs="machine")(lambda machine: machine.phase >= machine.last_phase)
function("withinbound")(lambda low, value, high: low <= value <= high)
function("RETURN_ARRAYS_INCREMENT RETURN_ARRAYS_DECREMENT ad_begin_funnel")(lambda: None)


@function("initial_params::nvarcalc", needs="machine")
def _nvarcalc(machine: Machine) -> int:
    return sum(len(each.cells) for each in _fixed_effects(machine) if machine.is_active(each))


@function("initial_params::nvarcalc_all", needs="machine")
def _nvarcalc_all(machine: Machine) -> int:
    return sum(len(each.cells) for each in machine.estimated if each.phase > 0)


@function("stddev_params::num_stddev_calc", needs="machine")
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
    stream << "ParName Value Gradient\n"
    slopes = iter(array(gradients, 1).items())
    for parameter in filter(machine.is_active, _fixed_effects(machine)):
        for number, (value, slope) in enumerate(zip(parameter.values(), slopes, strict=False), 1):
            label = parameter.label + (f".{number}" if len(parameter.cells) > 1 else "")
            stream << label << " " << value << " " << slope << "\n"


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


@function("system popen")
def _system(*_: Any) -> None:
    raise Fault("the template asks to run a shell command, which admbpy never does.")


@function("ad_comm::change_datafile_name change_datafile_name", needs="machine")
def _change_datafile_name(machine: Machine, name: Any) -> None:
    machine.data_file[0] = machine.open_data(to_string(name))


@function("ad_comm::change_pinfile_name change_pinfile_name", needs="machine")
def _change_pinfile_name(machine: Machine, name: Any) -> None:
    stream = machine.open_data(to_string(name))
    if not stream:
        raise DataError(f"The template takes starting values from {name!r}, which does not exist.")
    machine.start_file[0] = stream


@function("option_match", references=(3,), needs="machine")
def _option_match(machine: Machine, count: Any, words: Any, flag: Any, values: Any = None) -> int:
    """The flag's position on the command line, or -1. `values` gets the number of words that follow it."""
    given = array(words, 1).items()
    machine.flags_read.add(to_string(flag))
    position = given.index(flag) if flag in given else -1
    following = [*given[position + 1 :], "-"] if position >= 0 else ["-"]
    store(machine, values, next(i for i, word in enumerate(following) if word.startswith("-")))
    return position


def _leading(pattern: str, text: Any) -> str:
    match = re.match(pattern, to_string(text).strip()[:400], re.ASCII)
    if match is None:
        raise Fault(f"{text[:40]!r} is not a number.")
    return match[0]


function("atoi atol")(lambda text: int(_leading(r"[+-]?\d+", text)))
function("atof")(lambda text: float(_leading(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text)))
function("length strlen")(lambda text: len(to_string(text)))
function("strcmp")(lambda a, b: (to_string(a) > to_string(b)) - (a < b))
function("to_lower")(lambda text: to_string(text).lower())
function("to_upper")(lambda text: to_string(text).upper())
function("pos")(lambda part, text: to_string(text).find(to_string(part)) + 1)
function("str to_string")(lambda number: str(to_index(number)) if isinstance(number, int) else f"{number:g}")


@function("itoa", references=(1,), needs="machine")
def _itoa(machine: Machine, number: Any, buffer: Any, base: Any = None) -> str:
    if (content(buffer) if base is None else base) != 10:
        raise Fault("admbpy's `itoa` writes in base 10 only.")
    if base is not None:
        store(machine, buffer, str(to_index(number)))
    return str(to_index(number))


def _formatted(machine: Machine, pattern: Any, values: tuple[Any, ...]) -> str:
    remaining = iter(values)

    def field(match: re.Match[str]) -> str:
        if match[2] == "%":
            return "%"
        value = next(remaining, None)
        if machine.files.quiet and not isinstance(value, (str, int, float)):
            return ""
        return f"%{match[1]}{match[2]}" % (to_index(value) if match[2] in "diu" else value)

    return re.sub(r"%([-+ 0#]*\d{0,3}(?:\.\d{0,2})?)[lh]*([diufeEgGs%])", field, to_string(pattern))


@function("printf", needs="machine")
def _printf(machine: Machine, pattern: Any, *values: Any) -> int:
    text = _formatted(machine, pattern, values)
    machine.globals["cout"].box[0] << text
    return len(text)


@function("sprintf", references=(0,), needs="machine")
def _sprintf(machine: Machine, buffer: Any, pattern: Any, *values: Any) -> None:
    store(machine, buffer, _formatted(machine, pattern, values))


function("strcpy", references=(0,), needs="machine")(store)
function("setprecision")(lambda digits: Setting("precision", min(max(to_index(digits), 0), 99)))
function("setw")(lambda width: Setting("width", min(max(to_index(width), 0), 999)))
function("setfill")(lambda character: Setting("fill", to_string(character)[0]))
function("setfixed")(lambda: _NOTATIONS[FIXED])
function("setscientific")(lambda: _NOTATIONS[SCIENTIFIC])
function("setiosflags")(lambda bits: _NOTATIONS[bits])
function("difftime")(lambda end, start: to_real(end - start))
function("ctime")(lambda seconds: time.ctime(to_index(seconds) % 2**32) + "\n")
function("clock")(lambda: int(time.process_time() * 1_000_000))


@function("time", references=(0,), needs="machine")
def _time(machine: Machine, target: Any) -> int:
    now = int(time.time())
    store(machine, target, now)
    return now
