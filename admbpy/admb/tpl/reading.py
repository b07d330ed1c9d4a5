"""Streams that a template reads: ADMB's data files, C++'s plain and binary files, and string streams."""

import itertools
import re
import struct
import warnings
from typing import Any

from admbpy.admb.files.tokens import TokenReader, read_bytes, read_text
from admbpy.admb.tpl.arrays import CONVERT, Array, describe, to_string
from admbpy.admb.tpl.faults import Fault, warn_here
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.streams import Files, Output
from admbpy.admb.tpl.taped import Var, here, pinned
from admbpy.admb.tpl.types import INT, STRING
from admbpy.core.errors import AdmbpyWarning, DataError

_BLANKS = re.compile(r"\s*", re.ASCII)
_WHOLE = re.compile(r"[+-]?[0-9]{1,30}")
_REAL = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]+)?")
_WORD = re.compile(r"\S+", re.ASCII)
_CHARACTER = re.compile(r"\S", re.ASCII)


class Input:
    """A plain `ifstream`, which knows no comments.

    A template may read until a stream fails, and then ask. If it never asks, the failure is reported.
    """

    def __init__(self, files: Files, paths: Paths) -> None:
        self.files, self.paths = files, paths
        self.name = ""
        self.text: str | None = None
        self.position = 0
        self.failed = self.ended = False

    def open(self, name: str, mode: int = 0) -> None:
        path = self.files.find(name)
        self.name, self.position, self.failed, self.ended = name, 0, path is None, False
        self.text = read_text(path) if path else None

    def close(self) -> None:
        self.text = None

    def is_open(self) -> bool:
        self.files.unchecked.pop(self, None)
        return self.text is not None

    def __bool__(self) -> bool:
        self.files.unchecked.pop(self, None)
        return not self.failed

    def fail(self, complaint: str) -> None:
        if not self.failed or not self.is_open():
            where = self.files.folder / self.name
            missing = f"There is no file {where}, so as in ADMB the template reads nothing from it."
            self.files.unchecked[self] = (
                (True, f"{where} {complaint}") if self.is_open() else (False, missing)
            )
        self.failed = True

    def read(self, target: Any, flavour: str, what: str, needed: bool = False) -> "Input":
        """Fills a cell or an array. `flavour` is its type's name, and `needed` that it is the model's data."""
        self.paths.insist()
        if type(target) is tuple:
            cells, kind = [target[:2]], target[2]
        elif isinstance(target, Array) and target.kind <= STRING:
            cells = [(row.data, i - row.off) for row in target.vectors() for i in range(row.lo, row.hi + 1)]
            kind = target.kind
        else:
            raise Fault(f"{describe(target)} cannot be read from a file.")
        values = self.values(kind, None if type(target) is tuple else len(cells), flavour, what, needed)
        for (box, index), value in zip(cells, values, strict=False):
            self.paths.write(box, index, value)
        return self

    def values(self, kind: int, count: int | None, flavour: str, what: str, needed: bool) -> list[Any]:
        """Fewer than `count` if the stream fails."""
        if flavour == "line_adstring":
            return [self.line("\n", False) or ""]
        pattern = (
            _WHOLE if kind == INT else _REAL if kind != STRING else _CHARACTER if flavour == "char" else _WORD
        )
        found: list[Any] = []
        for _ in range(1 if count is None else count):
            if self.failed or self.text is None:
                self.fail("")
                break
            self.position = _BLANKS.match(self.text, self.position).end()  # type: ignore[union-attr]
            match = pattern.match(self.text, self.position)
            self.position = match.end() if match else self.position
            self.ended = self.position == len(self.text)
            if match:
                found.append(
                    match[0] if kind == STRING else int(match[0]) if kind == INT else float(match[0])
                )
            elif self.ended:
                self.fail(f"ends before `{what}`.")
            else:
                found.append(CONVERT[kind](0))
                self.fail(f"has {self.text[self.position :][:20]!r} where `{what}` needs a number.")
        return found

    def line(self, end: str = "\n", asked: bool = True) -> str | None:
        """Up to `end`, or None if nothing is left."""
        self.paths.insist()
        if self.failed or self.text is None or self.position >= len(self.text):
            if self.ended and self.failed and not asked:
                raise DataError(
                    f"{self.files.folder / self.name} has ended, but the template goes on reading lines."
                )
            self.failed = self.ended = True
            return None
        stop = self.text.find(end, self.position)
        self.ended = stop < 0
        start, stop = self.position, len(self.text) if self.ended else stop
        self.position = stop + 1
        return self.text[start:stop].removesuffix("\r")


class Keyboard(Input):
    """`cin`. A run never waits for an answer."""

    def fail(self, complaint: str) -> None:
        warn_here("the template asks for an answer from the keyboard. It gets none, and goes on.")
        self.failed = True


class BinaryInput(Input):
    """A `uistream`: integers have four bytes, and real numbers eight."""

    def open(self, name: str, mode: int = 0) -> None:
        path = self.files.find(name)
        self.name, self.position, self.failed, self.ended = name, 0, path is None, False
        self.text = read_bytes(path).decode("latin-1") if path else None

    def values(self, kind: int, count: int | None, flavour: str, what: str, needed: bool) -> list[Any]:
        if kind == STRING:
            raise Fault("admbpy cannot read a string from a binary file.")
        layout = struct.Struct(f"{1 if count is None else count}{'i' if kind == INT else 'd'}")
        part = (self.text or "")[self.position : self.position + layout.size]
        self.position += len(part)
        if len(part) < layout.size:
            self.ended = True
            self.fail(f"ends before `{what}`.")
            return []
        return list(layout.unpack(part.encode("latin-1")))


class DataInput(Input):
    """A `cifstream`, which skips comments."""

    reader: TokenReader | None = None

    def open(self, name: str, mode: int = 0) -> None:
        path = self.files.find(name)
        self.name, self.failed, self.ended = name, path is None, False
        self.reader = TokenReader(path) if path else None

    def close(self) -> None:
        if not self.files.quiet:
            self.reader = None

    def is_open(self) -> bool:
        return self.reader is not None

    def opened(self, what: str) -> TokenReader:
        if self.reader is None:
            raise DataError(f"Cannot read `{what}`: there is no file {self.files.folder / self.name}.")
        return self.reader

    def line(self, end: str = "\n", asked: bool = True) -> str | None:
        self.failed = self.ended = self.opened("a line").at_end()
        return None if self.failed else self.opened("a line").line()

    def values(self, kind: int, count: int | None, flavour: str, what: str, needed: bool) -> list[Any]:
        reader, wanted = self.opened(what), 1 if count is None else count
        if (
            wanted
            and not needed
            and not self.failed
            and reader.at_end()
            and not (self.files.lenient and count)
        ):
            self.ended = True
            if count is None:
                self.fail(f"ends before `{what}`.")
                return []
        if kind == STRING:
            return [(reader.line if flavour == "line_adstring" else reader.word)(what) for _ in range(wanted)]
        if self.files.lenient:
            return _read_leniently(reader, kind, wanted, what)
        try:
            if count is None:
                return [(reader.integer if kind == INT else reader.number)(what)]
            return (reader.integers if kind == INT else reader.numbers)(count, what).tolist()
        except DataError as error:
            if not any(words in str(error) for words in ("whole number", "file ends")):
                raise
            hint = "If the template relies on ADMB's reading of this, use `lenient_data`."
            raise DataError(f"{error} {hint}") from None


def _read_leniently(reader: TokenReader, kind: int, count: int, what: str) -> list[Any]:
    def warn(message: str) -> None:
        where = f"{reader.path}, up to line {reader.line_number}"
        warnings.warn(f"{where}: {message}, as in ADMB.", AdmbpyWarning, stacklevel=2)

    values: list[float] = []
    while len(values) < count and not reader.at_end():
        values.append(reader.number(what))
    if len(values) < count:
        warn(f"the file ends, so the last {count - len(values)} of the {count} values of `{what}` are 0")
    if kind == INT and not all(value.is_integer() for value in values):
        warn(f"`{what}` is declared as integers and loses its fractions")
    return list(map(CONVERT[kind], itertools.chain(values, [0.0] * (count - len(values)))))


class StringStream(Output):
    """Unlike a file, it works in a recording too, since the template can read what it holds."""

    def __init__(self, files: Files, paths: Paths, text: str = "") -> None:
        super().__init__(files)
        self.source = Input(files, paths)
        self.source.name = "a string stream"
        self.replace(text)

    @property
    def is_muted(self) -> bool:
        return False

    def replace(self, text: str) -> None:
        self.source.paths.insist()
        self.source.text, self.source.position = text, 0
        self._recorded: tuple[Var, ...] = ()

    def add(self, text: str) -> None:
        self.source.paths.insist()
        self.source.text = to_string((self.source.text or "") + text)

    def __lshift__(self, value: Any) -> Output:
        items = value.flat() if isinstance(value, Array) else [value]
        self._recorded += tuple(item for item in items if isinstance(item, Var))
        return super().__lshift__(value.map(here, INT) if isinstance(value, Array) else here(value))

    def __bool__(self) -> bool:
        return not self.source.failed

    def read(self, target: Any, flavour: str, what: str, needed: bool = False) -> "StringStream":
        for number in self._recorded:
            pinned(number)
        self.source.read(target, flavour, what)
        self.files.unchecked.pop(self.source, None)
        return self

    def save(self) -> Any:
        return dict(vars(self)), dict(vars(self.source))

    def load(self, state: Any) -> None:
        vars(self).update(state[0])
        vars(self.source).update(state[1])
