"""Strings: ADMB's, C++'s and C's."""

import math
import re
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import content, to_index, to_string
from admbpy.admb.tpl.faults import Fault, warn_here
from admbpy.admb.tpl.library.registry import CONSTANTS, STATE, first, function, method, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.objects import valid
from admbpy.admb.tpl.streams import APPEND, Output
from admbpy.admb.tpl.taped import here, pinned
from admbpy.admb.tpl.types import (
    ADSTRING,
    BOOL,
    C_STRING,
    CHAR,
    INT,
    LONG,
    OFSTREAM,
    REAL,
    SIZE,
    STD_STRING,
    WHOLE,
    Type,
    pointer_to,
)

_NOWHERE = 2**64 - 1
CONSTANTS["string::npos"] = (_NOWHERE, SIZE)


def _leading(pattern: str, text: Any) -> str:
    match = re.match(pattern, to_string(text).strip()[:400], re.ASCII)
    if match is None:
        warn_here(f"{text[:40]!r} is not a number. As in ADMB, it is taken to be 0.")
    return match[0] if match else "0"


function("atoi stoi", WHOLE)(lambda text: int(_leading(r"[+-]?\d{1,10}", text)))
function("atol stol", LONG)(lambda text: int(_leading(r"[+-]?\d{1,19}", text)))
function("atof stod val", REAL)(lambda text: float(_leading(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text)))
function("length strlen", WHOLE)(lambda text: len(to_string(text)))
function("to_lower", ADSTRING)(lambda text: to_string(text).lower())
function("to_upper", ADSTRING)(lambda text: to_string(text).upper())
function("tolower", CHAR)(lambda text: to_string(text).lower())
function("toupper", CHAR)(lambda text: to_string(text).upper())
function("isdigit", BOOL)(lambda text: to_string(text).isdigit())
function("isalpha", BOOL)(lambda text: to_string(text).isalpha())
function("isalnum", BOOL)(lambda text: to_string(text).isalnum())
function("isspace", BOOL)(lambda text: to_string(text).isspace())
function("pos", WHOLE)(lambda part, text: to_string(text).find(to_string(part)) + 1)
function("strstr strchr", C_STRING)(lambda text, part: text[text.find(part) :] if part in text else None)
function("strcmp string.compare", WHOLE)(lambda a, b: _compare(a, b))
function("strncmp", WHOLE)(lambda a, b, count: _compare(a[: to_index(count)], b[: to_index(count)]))
function("strcasecmp", WHOLE)(lambda a, b: _compare(a.lower(), b.lower()))


def _compare(a: str, b: str) -> int:
    return (to_string(a) > to_string(b)) - (a < b)


@function("to_string", STD_STRING, needs="types")
def _to_string(types: list[Type], number: Any) -> str:
    return f"{int(pinned(number))}" if types[0].kind == INT else f"{pinned(number):f}"


@function("str", ADSTRING, needs="types")
def _str(types: list[Type], number: Any, width: Any = 17, places: Any = -1) -> str:
    x, width, places = pinned(number), min(to_index(width), 49), min(to_index(places), 11)
    if len(types) == 1 and types[0].kind == INT:
        return f"{int(x)}"
    if places < 0:
        return f"{x:{max(width, 8) + (x < 0)}.{min(width - 7, 10) if width >= 7 else 6}e}".strip()
    digits = int(math.log10(abs(x))) if 0 < abs(x) < math.inf else width
    return f"{x:{max(digits, width, 0) + places + (x < 0)}.{places}f}".strip()


@function("itoa", ADSTRING, references=(1,), needs="machine")
def _itoa(machine: Machine, number: Any, buffer: Any, base: Any = None) -> str:
    if (content(buffer) if base is None else base) != 10:
        raise Fault("admbpy's `itoa` writes in base 10 only.")
    if base is not None:
        store(machine, buffer, str(to_index(number)))
    return str(to_index(number))


def _formatted(pattern: Any, values: tuple[Any, ...], known: Callable[[Any], Any] = pinned) -> str:
    remaining = map(known, values)

    def field(match: re.Match[str]) -> str:
        if match[2] == "%":
            return "%"
        value = next(remaining, None)
        if match[2] in "diu" and isinstance(value, float):
            warn_here(
                f"`{match[0]}` is given a real number. Its whole part is written; ADMB would write rubbish."
            )
        return f"%{match[1]}{match[2]}" % (
            to_index(value) if isinstance(value, float) and match[2] in "diu" else value
        )

    return re.sub(r"%([-+ 0#]*\d{0,3}(?:\.\d{0,2})?)[lhz]*([diufeEgGscx%])", field, to_string(pattern))


@function("printf ad_printf", WHOLE, needs="machine")
def _printf(machine: Machine, pattern: Any, *values: Any) -> int:
    text = _formatted(pattern, values, here)
    machine.globals["cout"].box[0] << text
    return len(text)


_FILE = pointer_to(OFSTREAM)
function("fclose", WHOLE)(lambda file: valid(file).close() or 0)
function("fflush", WHOLE)(lambda file: 0)
function("fputs")(lambda text, file: valid(file) << to_string(text))
function("fprintf")(lambda file, pattern, *values: valid(file) << _formatted(pattern, values, here))
for _name, _stream in (("stdout", "cout"), ("stderr", "cerr")):
    STATE[_name] = f"the value of {_name}"
    function([STATE[_name]], _FILE, needs="machine")(
        lambda machine, name=_stream: machine.globals[name].box[0]
    )


@function("fopen", _FILE, needs="machine")
def _fopen(machine: Machine, name: str, mode: str) -> Output | None:
    if to_string(mode)[:1] not in ("w", "a") or "+" in mode:
        raise Fault("admbpy has `fopen` only for writing. An `ifstream` can read.")
    stream = Output(machine.files)
    stream.open(to_string(name), APPEND * (mode[0] == "a"))
    return stream or None


function("puts", needs="machine")(lambda machine, text: _printf(machine, "%s\n", text))


def _writing(names: str, compute: Callable[..., str]) -> None:
    """Registers a function that replaces the string that it is given first by `compute` of all its arguments."""

    @function(names, first, references=(0,), needs="machine")
    def write(machine: Machine, cell: Any, *given: Any) -> str:
        store(machine, cell, compute(content(cell), *given))
        return content(cell)


def _erased(text: str, start: Any = 0, count: int = _NOWHERE) -> str:
    return text[: to_index(start)] + text[to_index(start) + count :]


_writing("sprintf", lambda _, pattern, *values: _formatted(pattern, values))
_writing("snprintf", lambda _, room, pattern, *values: _formatted(pattern, values)[: max(room - 1, 0)])
_writing("strcpy string.assign", lambda _, text: text)
_writing("strncpy", lambda old, text, count: text if len(text) < count else text[:count] + old[count:])
_writing("strcat string.append string.push_back", lambda old, text: old + text)
_writing("string.clear", lambda _: "")
_writing("string.pop_back", lambda old: old[:-1])
_writing("string.erase", _erased)
_writing("string.insert", lambda old, start, text: old[:start] + text + old[start:])
_writing("string.replace", lambda old, start, count, text: old[:start] + text + old[start + count :])
_writing("string.to_lower", str.lower)
_writing("string.to_upper", str.upper)

method("string", "size length", SIZE)(lambda text: len(text))
method("string", "empty", BOOL)(lambda text: not text)
method("string", "c_str data", C_STRING)(lambda text: text)
method("string", "back", CHAR)(lambda text: text[-1])
method("string", "front", CHAR)(lambda text: text[0])
method("string", "pos", WHOLE)(lambda text, part: text.find(part) + 1)
method("string", "find", SIZE)(lambda text, part, start=0: text.find(part, min(start, len(text) + 1)) % 2**64)
method("string", "rfind", SIZE)(lambda text, part: text.rfind(part) % 2**64)


@method("string", "substr", STD_STRING)
def _substr(text: str, start: int = 0, count: int = _NOWHERE) -> str:
    if not 0 <= start <= len(text):
        raise Fault(f"the string {text[:40]!r} has no position {start}.")
    return text[start : start + count % 2**64]


def _search(names: str, wanted: bool, forwards: bool) -> None:
    @method("string", names, SIZE)
    def search(text: str, among: str, start: int = 0 if forwards else _NOWHERE) -> int:
        places = (
            range(min(start, len(text)), len(text)) if forwards else range(min(start, len(text) - 1), -1, -1)
        )
        return next((k for k in places if (text[k] in among) == wanted), _NOWHERE)


_search("find_first_of", True, True)
_search("find_first_not_of", False, True)
_search("find_last_of", True, False)
_search("find_last_not_of", False, False)
