"""Exit statuses, results on standard output, and everything else on standard error."""

import contextlib
import errno
import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence

from admbpy.core.advice import as_options
from admbpy.core.errors import AdmbpyError, AdmbpyWarning

SUCCESS, NOT_CONVERGED, BAD_INPUT, INTERNAL_ERROR = 0, 1, 2, 3
# As a shell reports a program that SIGINT or SIGPIPE ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def say(message: str) -> None:
    """Write to standard error. The work carries on if nobody is listening."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:
            print(message, file=sys.stderr, flush=True)


def show(text: object) -> None:
    """Write a result. If the reader has gone, as `head` does, files are still written."""
    try:
        print(text, flush=True)
    except OSError as error:
        _drop_output()
        if not is_closed_pipe(error):
            raise AdmbpyError(f"Cannot write to standard output: {error.strerror}.") from None


def is_closed_pipe(error: OSError) -> bool:
    """Whether the reader of standard output has gone, which Windows reports as an invalid argument."""
    return isinstance(error, BrokenPipeError) or (os.name == "nt" and error.errno == errno.EINVAL)


@contextlib.contextmanager
def any_character() -> Iterator[None]:
    """Let standard output take characters that its code page lacks, by writing their escapes instead."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    errors = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        with contextlib.suppress(OSError, ValueError):
            stream.reconfigure(errors=errors)


def flush() -> None:
    """Flush standard output, so that a closed pipe gives no error message as Python ends."""
    try:
        print(end="", flush=True)
    except OSError:
        _drop_output()


def _drop_output() -> None:
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show admbpy's warnings as sentences, once each, without the line of Python that raised them."""
    seen: set[str] = set()

    def show_warning(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: object
    ) -> None:
        ours = issubclass(category, AdmbpyWarning)
        text = as_options(message) if ours else f"{filename}, line {lineno}: {message}"
        if text not in seen:
            seen.add(text)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AdmbpyWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


def warn(message: str) -> None:
    warnings.warn(message, AdmbpyWarning, stacklevel=2)


def columns(rows: Sequence[Sequence[str]], indent: str = "  ") -> str:
    """Rows of text, aligned to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows)


def listed(names: Iterable[object]) -> str:
    """Names as a message quotes them, with the middle of a long list left out."""
    quoted = [f"`{name}`" for name in names]
    return ", ".join(quoted if len(quoted) <= 12 else [*quoted[:9], "...", quoted[-1]])
