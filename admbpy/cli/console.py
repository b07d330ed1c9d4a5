"""Exit statuses, and what is said on standard error. Standard output is kept for results."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from admbpy.errors import AdmbpyWarning

SUCCESS, NOT_CONVERGED, BAD_INPUT, INTERNAL_ERROR = 0, 1, 2, 3
# As a shell reports a program that SIGINT or SIGPIPE ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def say(message: str) -> None:
    """Write to standard error. The work carries on if nobody is listening."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def show(text: object) -> None:
    """Write a result, now, so that it keeps its place among the messages."""
    print(text, flush=True)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show admbpy's warnings as sentences, once each, without the line of Python that raised them."""
    seen: set[str] = set()

    def show_warning(message: Any, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        text = (
            str(message) if issubclass(category, AdmbpyWarning) else f"{filename}, line {lineno}: {message}"
        )
        if text not in seen:
            seen.add(text)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", AdmbpyWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


def columns(rows: Sequence[Sequence[str]], indent: str = "  ") -> str:
    """Rows of text, aligned to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows)
