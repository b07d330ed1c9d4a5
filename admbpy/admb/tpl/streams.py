"""C++ streams, and the folders that a template may write to."""

import itertools
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from admbpy.admb.files.any_case import find_file
from admbpy.admb.files.tokens import TokenReader
from admbpy.admb.tpl.arrays import CONVERT, Array, describe
from admbpy.admb.tpl.faults import MAX_OUTPUT_BYTES, Fault
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.types import INT, STRING
from admbpy.core.errors import AdmbpyWarning, DataError

APPEND, FIXED, LEFT, SCIENTIFIC = 1, 4, 32, 256
"""The values of `ios::app` and the rest."""
_BUFFERED_PIECES = 20_000


class Setting(NamedTuple):
    """A manipulator such as `setw(8)`."""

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
        self.unchecked_ends: dict[Input, str] = {}
        """Streams that ended before the named object, until the template asks whether they did."""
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
                with stream.path.open("a", encoding="utf-8", errors="replace") as file:
                    file.write(text)
            except OSError as error:
                raise DataError(f"Cannot write {stream.path}: {error.strerror}.") from None


class Output:
    def __init__(self, files: Files, is_screen: bool = False, kept: bool = False) -> None:
        self.files = files
        self.is_screen = is_screen
        self.kept = kept
        """Whether the text stays in `pieces`, for the caller."""
        self.path: Path | None = None
        self.pieces: list[str] = []
        self.failed = False
        self.format: dict[str, Any] = {
            "precision": 6,
            "width": 0,
            "notation": "g",
            "fill": " ",
            "left": False,
        }

    def open(self, name: str, mode: int = 0) -> None:
        self.close()
        if not self.files.quiet:
            self.path = self.files.create(name, bool(mode & APPEND))
            self.failed = self.path is None

    def close(self) -> None:
        if not self.files.quiet:
            self.files.flush()
            self.path = None

    def __bool__(self) -> bool:
        return not self.failed

    def __lshift__(self, value: Any) -> "Output":
        if self.files.quiet:
            if self.is_screen and isinstance(value, str):
                self.files.last_words = (self.files.last_words + value)[-400:]
        elif isinstance(value, Setting):
            self.format[value.name] = value.value
        else:
            self.files.add(self, self._text(value))
            self.format["width"] = 0
        return self

    def _text(self, value: Any) -> str:
        format = self.format
        if isinstance(value, float):
            text = f"{value:.{format['precision']}{format['notation']}}"
        elif isinstance(value, (int, str)):
            text = value if isinstance(value, str) else str(int(value))
        elif not isinstance(value, Array):
            raise Fault(f"{describe(value)} cannot be written.")
        elif value.kind == STRING:
            return "".join(item + "\n" for item in value.items())
        elif value.rank == 1:
            return "".join([" " + self._text(item) for item in value.items()])
        else:
            return "\n".join([self._text(row) for row in value.items()])
        if not format["width"]:
            return text
        return (text.ljust if format["left"] else text.rjust)(format["width"], format["fill"])


class Input:
    def __init__(self, files: Files, paths: Paths) -> None:
        self.files = files
        self.paths = paths
        self.name = ""
        self.reader: TokenReader | None = None
        self.failed = False
        self.must_have = False
        """Whether running out of values is an error even for one number, as in a data file."""

    def open(self, name: str, mode: int = 0) -> None:
        path = self.files.find(name)
        self.name = name
        self.reader = TokenReader(path) if path else None
        self.failed = path is None

    def close(self) -> None:
        if not self.files.quiet or not self.must_have:
            self.reader = None

    def __bool__(self) -> bool:
        self.files.unchecked_ends.pop(self, None)
        return not self.failed

    def opened(self, what: str) -> TokenReader:
        if self.reader is None:
            raise DataError(f"Cannot read `{what}`: there is no file {self.files.folder / self.name}.")
        return self.reader

    def read(self, target: Any, what: str) -> None:
        """Fills a cell or an array."""
        self.paths.insist()
        reader = self.opened(what)
        if type(target) is tuple:
            box, index, kind = target
            # A program may read until a file ends, and then ask. Reading on regardless is a mistake.
            if not self.must_have and not self.failed and reader.at_end():
                self.failed = True
                self.files.unchecked_ends[self] = what
            else:
                box[index] = self._values(kind, None, what)[0]
        elif isinstance(target, Array):
            rows = list(target.vectors())
            values = iter(self._values(target.kind, sum(map(len, rows)), what))
            for row in rows:
                self.paths.write_many(row.data, row.lo - row.off, list(itertools.islice(values, len(row))))
        else:
            raise Fault(f"{describe(target)} cannot be read from a file.")

    def _values(self, kind: int, count: int | None, what: str) -> list[Any]:
        reader, wanted = self.opened(what), 1 if count is None else count
        if kind == STRING:
            return [reader.word(what) for _ in range(wanted)]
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
    return list(map(CONVERT[kind], values + [0.0] * (count - len(values))))
