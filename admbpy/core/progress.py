"""Telling the user what a long wait is for, on standard error. Short work prints nothing.

Set the environment variable `ADMBPY_QUIET` to silence all but the bars, which `progress=False` hides.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 4.0
"""A wait shorter than this needs no explanation. It is also the least time between two lines."""
BAR_SECONDS = 2.0
"""A bar rewrites one line, so it can appear sooner."""
_LOG_SECONDS = 10.0
"""Between the updates of a bar that goes to a file, where each one stays."""


class _Activity(NamedTuple):
    text: str
    began: float
    hushes: Callable[[], bool]


_active: dict[object, _Activity] = {}
_watcher: threading.Thread | None = None


def cores() -> int:
    """The number that this process may use, which under a batch scheduler is not all the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def doing(text: str, hushes: Callable[[], bool] = bool) -> Iterator[None]:
    """Print "admbpy is {text}." if this work is under way once the user has waited a few seconds.

    The wait counts from the start of the outermost work, and the innermost is named. It costs microseconds.
    While `hushes()` is true, no work at all is announced.
    """
    global _watcher
    token = object()
    _active[token] = _Activity(text, time.monotonic(), hushes)
    if (_watcher is None or not _watcher.is_alive()) and not _is_silenced():
        _watcher = threading.Thread(target=_watch, name="admbpy-progress", daemon=True)
        _watcher.start()
    try:
        yield
    finally:
        del _active[token]


def quiet() -> contextlib.AbstractContextManager[None]:
    """Within this, `doing` prints nothing."""
    return doing("", lambda: True)


@contextlib.contextmanager
def bar(
    title: str, total: int, unit: str, *, shown: bool = True, done: int = 0, leave: bool = True
) -> Iterator["tqdm"]:
    """A bar for `total` units of work, `done` of them already, which appears only if they take a while.

    Once it appears, or if it is not `shown`, `doing` says nothing. Unless `leave`, it is erased at the end.
    """
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    hidden = not shown or sys.stderr is None
    options = {"delay": BAR_SECONDS, "mininterval": 0.2 if watched else _LOG_SECONDS, "leave": leave}
    with (
        tqdm(desc=title, total=total, initial=done, unit=f" {unit}", disable=hidden, **options) as counter,
        doing(
            f"working on the first of {total - done:,} {unit}",
            lambda: hidden or counter.last_print_t > counter.start_t,
        ),
    ):
        yield counter


def _is_silenced() -> bool:
    return sys.stderr is None or bool(os.environ.get("ADMBPY_QUIET"))


def _watch() -> None:
    """One thread serves all work, since starting one would take longer than a small fit's steps."""
    wait, said, spoke = 0.0, set[str](), -QUIET_SECONDS
    while True:
        time.sleep(QUIET_SECONDS / 8)
        activities, now = list(_active.copy().values()), time.monotonic()
        if not activities:
            return
        if activities[0].began != wait:
            wait, said = activities[0].began, set()
        text, hushed = activities[-1].text, any(each.hushes() for each in activities)
        if now - max(wait, spoke) >= QUIET_SECONDS and text not in said and not hushed:
            said.add(text)
            spoke = now
            with contextlib.suppress(OSError, ValueError):  # A closed stream must not disturb the work.
                print(f"admbpy is {text}.", file=sys.stderr, flush=True)
