"""The manipulators and methods of streams."""

from typing import Any

from admbpy.admb.tpl import streams
from admbpy.admb.tpl.arrays import to_index, to_string
from admbpy.admb.tpl.library.registry import CONSTANTS, constants, first, function, method, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.reading import Input, StringStream
from admbpy.admb.tpl.streams import ADJUSTFIELD, FLOATFIELD, Setting
from admbpy.admb.tpl.types import BOOL, C_STRING, CHAR, SETTING, STD_STRING, WHOLE

_FLAGS = {
    "fixed": (streams.FIXED, FLOATFIELD),
    "scientific": (streams.SCIENTIFIC, FLOATFIELD),
    "left": (streams.LEFT, ADJUSTFIELD),
    "right": (streams.RIGHT, ADJUSTFIELD),
    "showpoint": (streams.SHOWPOINT, 0),
    "showpos": (streams.SHOWPOS, 0),
    "uppercase": (streams.UPPERCASE, 0),
    "boolalpha": (streams.BOOLALPHA, 0),
}
_MODES = {"app": streams.APPEND, "binary": 4, "in": 8, "out": 16, "trunc": 32, "beg": 0}

constants(C_STRING, endl="\n", flush="")
constants(SETTING, defaultfloat=Setting("flags", (0, FLOATFIELD)), dec=Setting("flags", (0, 0)))
constants(SETTING, **{name: Setting("flags", bits) for name, bits in _FLAGS.items()})
constants(
    SETTING, **{f"no{name}": Setting("flags", (0, bit)) for name, (bit, mask) in _FLAGS.items() if not mask}
)
for _name, _bits in {
    **_MODES,
    **{name: bit for name, (bit, _) in _FLAGS.items()},
    "floatfield": FLOATFIELD,
    "adjustfield": ADJUSTFIELD,
}.items():
    for _owner in ("ios", "ios_base", "ofstream", "ifstream", "fstream"):
        CONSTANTS[f"{_owner}::{_name}"] = (_bits, WHOLE)


def _count(name: str, count: Any) -> Setting:
    return Setting(name, min(max(to_index(count), 0), 999))


function("setprecision", SETTING)(lambda digits: _count("precision", digits))
function("setw", SETTING)(lambda width: _count("width", width))
function("setfill", SETTING)(lambda character: Setting("fill", to_string(character)[0]))
function("setfixed", SETTING)(lambda: Setting("flags", _FLAGS["fixed"]))
function("setscientific", SETTING)(lambda: Setting("flags", _FLAGS["scientific"]))
function("setshowpoint", SETTING)(lambda: Setting("flags", _FLAGS["showpoint"]))
function("setiosflags", SETTING)(lambda bits: Setting("flags", (to_index(bits), 0)))
function("resetiosflags", SETTING)(lambda bits: Setting("flags", (0, to_index(bits))))

method("output", "setf", WHOLE)(lambda stream, bits, mask=0: stream.change(Setting("flags", (bits, mask))))
method("output", "unsetf")(lambda stream, bits: stream.change(Setting("flags", (0, bits))))
method("output", "fill", CHAR)(
    lambda stream, character: stream.change(Setting("fill", to_string(character)[0]))
)
method("output", "flush", first)(lambda stream: stream)
method("output", "put", first)(lambda stream, character: stream << character)
method("output", "precision", WHOLE)(
    lambda stream, digits=None: (
        stream.precision if digits is None else stream.change(_count("precision", digits))
    )
)
method("output", "width", WHOLE)(
    lambda stream, width=None: stream.width if width is None else stream.change(_count("width", width))
)
method("output", "flags", WHOLE)(
    lambda stream, bits=None: stream.flags if bits is None else stream.change(Setting("flags", (bits, -1)))
)
method("input output", "open")(lambda stream, name, mode=0: stream.open(to_string(name), to_index(mode)))
method("input output", "close")(lambda stream: stream.close())
method("input output", "is_open", BOOL)(lambda stream: stream.is_open())
method("input output", "fail", BOOL)(lambda stream: not stream)
method("input output", "bad", BOOL)(lambda stream: False)
method("output", "good", BOOL)(lambda stream: bool(stream))
method("cifstream", "get_file_name", C_STRING)(lambda stream: stream.name)


def _source(stream: Any) -> Input:
    return stream.source if isinstance(stream, StringStream) else stream


method("input stringstream", "good", BOOL)(lambda stream: bool(stream) and not _source(stream).ended)


@method("input stringstream", "eof", BOOL)
def _eof(stream: Any) -> bool:
    stream.files.unchecked.pop(stream, None)
    return _source(stream).ended


@method("input output", "clear")
def _clear(stream: Any) -> None:
    stream.files.unchecked.pop(stream, None)
    stream.failed = _source(stream).failed = _source(stream).ended = False


@method("stringstream", "str", STD_STRING)
def _str(stream: StringStream, text: str | None = None) -> str:
    if text is not None:
        stream.replace(to_string(text))
    return stream.source.text or ""


@function("getline", first, references=(1,), needs="machine")
def _getline(machine: Machine, stream: Any, cell: Any, end: str = "\n") -> Any:
    store(machine, cell, _source(stream).line(to_string(end) or "\n") or "")
    return stream


method("input stringstream", "getline", first, references=(1,), needs="machine")(
    lambda machine, stream, cell, room, end="\n": _getline(machine, stream, cell, end)
)


@method("input stringstream", "ignore", first)
def _ignore(stream: Any, count: Any = 1, end: str = "") -> Any:
    source = _source(stream)
    part = (source.text or "")[source.position : source.position + count]
    source.position += part.index(end) + 1 if end and end in part else len(part)
    return stream
