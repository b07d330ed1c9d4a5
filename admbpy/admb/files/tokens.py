"""The stream of unnamed values in a `.dat`, `.ctl` or `.pin` file."""

import codecs
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from admbpy.core.errors import AdmbpyWarning, DataError

MAX_BYTES = 1 << 30

# Blanks, comments and DOS's end-of-file mark. Possessive, so that no input makes it backtrack.
_GAP = re.compile(r"(?:[ \t\r\n\f\v\x1a]++|#[^\r\n]*+)*+")
_WORD = re.compile(r"[^ \t\r\n\f\v\x1a]+")
_BEFORE_COMMENT = re.compile(r"[^ \t\r\n\f\v\x1a#]+")
_REST_OF_LINE = re.compile(r"[^\r\n]*")
_NUMBER = re.compile(r"([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++))(?:([eEdD])([+-]?[0-9]++))?,?")
_NEWLINE = re.compile(r"\r\n?|\n")
_CHECK_VALUE = re.compile(r"-?(9{2,}|1234\d*|4?321|54321|42)(\.0*)?")
"""The numbers that modellers put at the end of a file, to see that it was read in step."""


def read_bytes(path: Path) -> bytes:
    """A file's content, or a DataError that says why it cannot be had."""
    try:
        if path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:
                content = file.read(path.stat().st_size + 1 if path.is_file() else MAX_BYTES + 1)
            if len(content) <= MAX_BYTES:
                return content
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    raise DataError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MB for one of ADMB's files.")


def read_text(path: Path) -> str:
    """A file's text. Values are ASCII, so the code page of comments and names changes no number."""
    content = read_bytes(path)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def quoted(token: str) -> str:
    """A token as a message shows it: short, and with invisible characters spelled out."""
    return repr(token if len(token) <= 40 else token[:37] + "...")


class TokenReader:
    """Reads values one after another, as a template's data section does.

    Nothing past the last value asked for is looked at, so a file may end in prose. `what` names the object
    being read, for messages. Whatever ADMB would silently misread is a DataError with the file, line and
    object, or is read as its author meant, with an AdmbpyWarning that ADMB's result differs.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._text = read_text(self.path)
        self._position = 0
        self._start = 0
        self._warned: set[str] = set()

    @property
    def line_number(self) -> int:
        """The line of the value read last, from 1."""
        return len(_NEWLINE.findall(self._text, 0, self._start)) + 1

    def at_end(self) -> bool:
        """Whether only blanks and comments are left."""
        return self._next_start() == len(self._text)

    def number(self, what: str) -> float:
        """The next value, which must be a finite number."""
        return self._number(what)[0]

    def integer(self, what: str) -> int:
        """The next value, which must be a whole number (`3.0` is one)."""
        value, match = self._number(what)
        token = match[0]
        if abs(value) >= 2**53:
            raise self._error(f"{quoted(token)} is too large for the integer `{what}`.")
        if not value.is_integer():
            raise self._error(
                f"`{what}` must be a whole number, but the file has {quoted(token)}. If that is not its "
                "value, an earlier object has too few or too many values."
            )
        if match[2] and float(match[1]) != value:
            self._warn(
                "exponent", f"{quoted(token)} for `{what}` is read as {int(value)}; ADMB drops the exponent."
            )
        return int(value)

    def numbers(self, count: int, what: str) -> np.ndarray:
        """The next `count` values, as a vector of floats."""
        return np.array([self.number(label) for label in self._labels(count, what)], dtype=np.float64)

    def integers(self, count: int, what: str) -> np.ndarray:
        """The next `count` values, as a vector of integers."""
        return np.array([self.integer(label) for label in self._labels(count, what)], dtype=np.int64)

    def word(self, what: str) -> str:
        """The next token as text, such as the name of another file."""
        return self._take(_WORD, what)

    def line(self, what: str = "a line of text") -> str:
        """From the next token to the end of its line, without trailing blanks."""
        return self._take(_REST_OF_LINE, what).rstrip(" \t\x1a")

    @property
    def position(self) -> int:
        """How many characters have been read."""
        return self._position

    def warn_of_numbers_left(self) -> None:
        """Warns if numbers follow the last value read, unless it is one check value on a line of its own."""
        words: list[re.Match[str]] = []
        end = self._position
        while len(words) < 2:
            word = _BEFORE_COMMENT.match(self._text, self._skip_gap(end))
            if word is None or not _NUMBER.fullmatch(word[0]):
                break
            words.append(word)
            end = word.end()
        alone = len(words) == 1 and _NEWLINE.search(self._text, self._start, words[0].start())
        if words and not (alone and _CHECK_VALUE.fullmatch(words[0][0])):
            warnings.warn(
                f"{self.path} has numbers left over after line {self.line_number}, where the model stops reading "
                f"it; the next is {words[0][0]}. If they are not spare, an earlier object has too many values, "
                "and all that follow it are read wrongly.",
                AdmbpyWarning,
                stacklevel=2,
            )

    def _labels(self, count: int, what: str) -> Iterator[str]:
        # Lazy, so that an absurd count meets the end of the file before it takes any memory.
        if count < 0:
            raise self._error(f"`{what}` cannot have {count} values. Check the sizes read before it.")
        for done in range(count):
            if self.at_end():
                raise self._error(f"the file ends after {done} of the {count} values of `{what}`.")
            yield what

    def _skip_gap(self, position: int) -> int:
        gap = _GAP.match(self._text, position)
        assert gap is not None
        return gap.end()

    def _next_start(self) -> int:
        self._position = self._skip_gap(self._position)
        return self._position

    def _take(self, pattern: re.Pattern[str], what: str) -> str:
        if self.at_end():
            raise self._error(f"the file ends before `{what}`.")
        match = pattern.match(self._text, self._position)
        assert match is not None
        self._start, self._position = match.span()
        return match[0]

    def _number(self, what: str) -> tuple[float, re.Match[str]]:
        token = self._take(_BEFORE_COMMENT, what)
        match = _NUMBER.fullmatch(token)
        if match is None:
            raise self._error(f"`{what}` needs a number, but the file has {quoted(token)}. {_advice(token)}")
        value = float(f"{match[1]}e{match[3] or 0}")
        if not math.isfinite(value):
            raise self._error(f"{quoted(token)} for `{what}` is too large for a floating-point number.")
        if match[2] in ("d", "D") and value != float(match[1]):
            self._warn(
                "exponent", f"{quoted(token)} for `{what}` is read as {value:g}; ADMB drops the exponent."
            )
        if self._text.startswith("#", self._position):
            comment = _REST_OF_LINE.match(self._text, self._position)
            if comment and len(comment[0].split()) > 1:
                self._warn(
                    "comment",
                    f"{quoted(comment[0])} after `{what}` is taken as a comment; ADMB reads the rest of the "
                    "line as data. Put a space before the #.",
                )
        return value, match

    def _error(self, message: str) -> DataError:
        return DataError(f"{self.path}, line {self.line_number}: {message}")

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            where = f"{self.path}, line {self.line_number} (and any like it further on)"
            warnings.warn(f"{where}: {message}", AdmbpyWarning, stacklevel=3)


def _advice(token: str) -> str:
    if "," in token:
        return "Separate values with spaces, and write decimals with a point."
    if token.lower().lstrip("+-") in ("na", "nan", "n/a", "inf", ".", ""):
        return "ADMB would read it as 0. Write the number that the model takes to mean a missing value."
    if "\0" in token:
        return "This looks like a binary file, or UTF-16 without a byte-order mark: save it as plain text."
    return "Start a comment with #, or check whether an earlier object has too few or too many values."
