"""C++ output streams, and the folders that a template may write to."""

import os
import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from admbpy.admb.files.any_case import find_file
from admbpy.admb.tpl.arrays import Array, describe
from admbpy.admb.tpl.faults import MAX_OUTPUT_BYTES, Fault, warn_here
from admbpy.admb.tpl.types import INT, STRING
from admbpy.core.errors import AdmbpyWarning, DataError

APPEND = 1
BOOLALPHA, FIXED, LEFT, RIGHT, SCIENTIFIC, SHOWPOINT, SHOWPOS, UPPERCASE = (
    1,
    4,
    32,
    128,
    256,
    1024,
    2048,
    16384,
)
"""The values of `ios::app`, `ios::fixed` and the rest."""
FLOATFIELD, ADJUSTFIELD = FIXED | SCIENTIFIC, LEFT | RIGHT
_BUFFERED_PIECES = 20_000


class Setting(NamedTuple):
    """A manipulator such as `setw(8)`. The value for "flags" is the bits to set and the bits to clear."""

    name: str
    value: Any


class Files:
    """Where a run reads and writes. No file is held open: output is buffered, and appended by `flush`."""

    def __init__(self, folder: Path, output: Path, write_anywhere: bool, screen: TextIO | None) -> None:
        self.folder = folder
        self.output = output
        self.write_anywhere = write_anywhere
        self.screen = screen
        self.lenient = False
        """Whether to drop fractions from integers and pad a short file with zeros, as ADMB does."""
        self.quiet = False
        """While true, as in a recording or a check, nothing is written."""
        self.last_words = ""
        self.read: list[Path] = []
        self.unchecked: dict[object, tuple[bool, str]] = {}
        """Streams that have failed, until the template asks whether they have: if that is an error, and why."""
        self._pending: list[Output] = []
        self._written = 0

    def find(self, name: str) -> Path | None:
        """An input file. What the template itself has written comes first."""
        if not self.quiet:
            self.flush()
        path = find_file(name, self.output, self.folder)
        written = path is not None and self.output != self.folder and path.is_relative_to(self.output)
        if path is not None and not written and path not in self.read:
            self.read.append(path)
        return path

    def inside(self, name: str) -> Path:
        """Where an output file goes. Outside the run's folder, that is a Fault unless it has been allowed."""
        path = Path(os.path.realpath(self.output / name.replace("\\", "/")))
        if not self.write_anywhere and not path.is_relative_to(self.output.resolve()):
            raise Fault(
                f"the template tries to write {path}, outside the run's folder {self.output}. If that is "
                "what you want, use `write_anywhere`."
            )
        return path

    def create(self, name: str, append: bool) -> Path | None:
        """Starts an output file, or returns None if what is written to it should go nowhere."""
        if self.quiet or name in ("/dev/null", "NUL", "nul"):
            return None
        self.flush()
        try:
            path = self.inside(name)
            self.output.mkdir(parents=True, exist_ok=True)
            path.open("ab" if append else "wb").close()
        except (OSError, ValueError) as error:
            warnings.warn(f"The template's output to {name!r} is lost: {error}.", AdmbpyWarning, stacklevel=2)
            return None
        return path

    def add(self, stream: "Output", text: str) -> None:
        self._written += len(text)
        if self._written > MAX_OUTPUT_BYTES:
            raise Fault(f"the template has written more than the limit of {MAX_OUTPUT_BYTES >> 20} MB.")
        if stream.is_screen:
            self.last_words = (self.last_words + text)[-400:]
            if self.screen:
                self.screen.write(text)
        elif stream.path:
            if not stream.pieces:
                self._pending.append(stream)
            stream.pieces.append(text)
            if len(stream.pieces) > _BUFFERED_PIECES:
                self.flush()
        elif stream.kept:
            stream.pieces.append(text)

    def flush(self) -> None:
        while self._pending:
            stream = self._pending.pop(0)
            text, stream.pieces = "".join(stream.pieces), []
            assert stream.path is not None
            try:
                with stream.path.open("a", encoding=stream.encoding, errors="replace", newline="") as file:
                    file.write(text)
            except OSError as error:
                raise DataError(f"Cannot write {stream.path}: {error.strerror}.") from None


class Output:
    """A file, the screen, or text that is `kept` for the caller."""

    def __init__(self, files: Files, is_screen: bool = False, kept: bool = False) -> None:
        self.files = files
        self.is_screen = is_screen
        self.kept = kept
        self.path: Path | None = None
        self.pieces: list[str] = []
        self.failed = False
        self.encoding = "utf-8"
        self.precision, self.width, self.fill, self.flags = 6, 0, " ", 0
        self._pattern = "%.6g"

    @property
    def is_muted(self) -> bool:
        return self.files.quiet

    def open(self, name: str, mode: int = 0) -> None:
        if self.files.quiet:
            return
        if self.path is not None:
            warn_here(f"this stream is still open. {name!r} is written, but in ADMB the stream would fail.")
        self.close()
        self.path = self.files.create(name, bool(mode & APPEND))
        self.failed = self.path is None

    def close(self) -> None:
        if not self.files.quiet:
            self.files.flush()
            self.path = None

    def is_open(self) -> bool:
        return self.path is not None or self.kept or self.files.quiet

    def __bool__(self) -> bool:
        return not self.failed

    def change(self, setting: Setting) -> Any:
        """Returns what it was before."""
        name, value = setting
        before = getattr(self, name)
        if not self.is_muted:
            setattr(self, name, before & ~value[1] | value[0] if name == "flags" else value)
            notation = {FIXED: "f", SCIENTIFIC: "e"}.get(self.flags & FLOATFIELD, "g")
            marks = "+" * bool(self.flags & SHOWPOS) + "#" * bool(self.flags & SHOWPOINT)
            self._pattern = (
                f"%{marks}.{self.precision}{notation.upper() if self.flags & UPPERCASE else notation}"
            )
        return before

    def __lshift__(self, value: Any) -> "Output":
        if self.files.quiet and self.is_muted:
            if self.is_screen and isinstance(value, str):
                self.files.last_words = (self.files.last_words + value)[-400:]
        elif type(value) is Setting:
            self.change(value)
        else:
            self.add(value if type(value) is str and not self.width else self._text(value))
            if self.width and not (type(value) is Array and value.kind == INT and value.rank == 1):
                self.width = 0  # ADMB leaves the width set after an ivector.
        return self

    def add(self, text: str) -> None:
        self.files.add(self, text)

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            text = self._pattern % value
        elif isinstance(value, bool) and self.flags & BOOLALPHA:
            text = str(value).lower()
        elif isinstance(value, (int, str)):
            text = (
                value if isinstance(value, str) else f"{value:+d}" if self.flags & SHOWPOS else f"{value:d}"
            )
        elif not isinstance(value, Array) or value.kind > STRING:
            raise Fault(f"{describe(value)} cannot be written.")
        elif value.kind == STRING:
            return "\n".join(value.items())
        elif value.rank > 1:
            return "\n".join([self._text(row) for row in value.items()])
        elif self.width or value.kind == INT:
            return "".join([" " + self._text(item) for item in value.items()])
        else:
            return f" {self._pattern}" * len(value) % tuple(value.items())
        if not self.width:
            return text
        return (text.ljust if self.flags & LEFT else text.rjust)(self.width, self.fill)


class BinaryOutput(Output):
    """A `uostream`: integers have four bytes, and real numbers eight."""

    def __lshift__(self, value: Any) -> Output:
        self.encoding = "latin-1"
        if not self.is_muted:
            for item in value.flat() if isinstance(value, Array) else [value]:
                if not isinstance(item, (int, float)):
                    raise Fault(f"admbpy cannot write {describe(item)} to a binary file.")
                self.add(struct.pack("i" if isinstance(item, int) else "d", item).decode(self.encoding))
        return self
