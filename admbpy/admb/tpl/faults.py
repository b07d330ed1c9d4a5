"""What can go wrong in a template, where it did, and the limits that stop a runaway one."""

import warnings
from pathlib import Path
from typing import NamedTuple

from admbpy.core.errors import AdmbpyWarning, ModelError

MAX_LOOP_PASSES = 1_000_000
"""Of one loop, each time it is entered."""
MAX_STEPS = 20_000_000
"""Loop passes and function calls in one run of a section."""
MAX_SECONDS = 120
"""Of processor time, in one run of a section."""
MAX_ELEMENTS = 10_000_000
"""Of one array."""
MAX_DECLARED_ELEMENTS = 50_000_000
MAX_CALL_DEPTH = 50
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
    """A problem with the statement that is running, which adds its own place to the message."""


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


# Values are not typed ahead of time, so a statement that C++ would not compile fails in Python's own ways.
FAULTS = (Fault, TypeError, AttributeError, ArithmeticError, LookupError, RecursionError, MemoryError)


def warn(place: Place, message: str) -> None:
    warnings.warn(f"{place}: {message}", AdmbpyWarning, stacklevel=2)


def located(error: Exception, place: Place) -> TemplateError:
    if isinstance(error, Exit):
        stop = TemplateExit(f"{place}: {error}")
        stop.status = error.status
        return stop
    if isinstance(error, Fault):
        message = str(error)
    elif isinstance(error, RecursionError):
        message = "the code is nested too deeply."
    elif isinstance(error, MemoryError):
        message = "there is not enough memory for this statement."
    else:
        message = "the values in this statement are not of the types or sizes that its operations need."
    return TemplateError(f"{place}: {message}")
