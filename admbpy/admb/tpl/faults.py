"""What can go wrong in a template, where it did, and the limits that stop a runaway one."""

import inspect
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from admbpy.core.errors import AdmbpyWarning, ModelError

MAX_LOOP_PASSES = 10_000_000
"""Of a loop that does not count, each time it is entered."""
MAX_STEPS = 5_000_000_000
"""Loop passes in one run of a section."""
MAX_SECONDS = 1800
"""Of processor time, in one run of a section."""
MAX_ELEMENTS = 50_000_000
"""Of one array."""
MAX_DECLARED_ELEMENTS = 200_000_000
MAX_INCLUDE_DEPTH = 20
MAX_TOKENS = 2_000_000
"""After includes and macros."""
MAX_STRING = 1_000_000
MAX_OUTPUT_BYTES = 1 << 30


class Place(NamedTuple):
    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"


class Fault(Exception):
    """A problem with the statement that is being translated or run. Its place is added to the message later."""


class Runaway(Exception):
    """A limit on a whole run has been passed. Unlike a Fault, it matters on a path that is not taken too."""


class TemplateError(ModelError):
    """A template that cannot be run as it is, with the file and line at fault."""


class TemplateExit(TemplateError):
    """The template called `exit` or `ad_exit`."""

    status = 1


class Exit(Fault):
    def __init__(self, status: int, last_words: str) -> None:
        said = f" Its last output was:\n{last_words}" if last_words else ""
        super().__init__(f"the template stops here with exit({status}).{said}")
        self.status = status


# The library checks the types of its arguments only in part, so some wrong calls fail in Python's own ways.
FAULTS = (
    Fault,
    TypeError,
    AttributeError,
    ArithmeticError,
    LookupError,
    NameError,
    RecursionError,
    MemoryError,
)
PLACES = "the places of the lines"
"""The global of translated code that has the template's place for each of its lines."""


def warn(place: Place, message: str) -> None:
    warnings.warn(f"{place}: {message}", AdmbpyWarning, stacklevel=2)


def _innermost(frames: Iterable[tuple[FrameType, int]]) -> Place | None:
    return next(
        (frame.f_globals[PLACES][line - 1] for frame, line in frames if PLACES in frame.f_globals), None
    )


def warn_here(message: str) -> None:
    """Warns at the statement that is running, once for each statement."""
    frame = inspect.currentframe()
    while frame is not None and PLACES not in frame.f_globals:
        frame = frame.f_back
    if frame is None:
        warnings.warn(message, AdmbpyWarning, stacklevel=2)
    elif (place := frame.f_globals[PLACES][frame.f_lineno - 1]) not in frame.f_globals["M"].warned:
        frame.f_globals["M"].warned.add(place)
        warn(place, message)


def located(error: Exception, place: Place) -> TemplateError:
    """The error at the statement that raised it, or else at `place`."""
    place = _innermost(reversed(list(traceback.walk_tb(error.__traceback__)))) or place
    if isinstance(error, Exit):
        stop = TemplateExit(f"{place}: {error}")
        stop.status = error.status
        return stop
    if isinstance(error, (Fault, Runaway)):
        message = str(error)
    elif isinstance(error, RecursionError):
        message = "the code or its calls are nested too deeply. Does a function call itself for ever?"
    elif isinstance(error, MemoryError):
        message = "there is not enough memory for this statement."
    else:
        message = "the values in this statement are not of the types or sizes that its operations need."
    return TemplateError(f"{place}: {message}")
