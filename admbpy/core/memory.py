"""Running out of memory, as an error that says what to do about it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from admbpy.core.errors import AdmbpyError

_SURELY_THERE = 1 << 28
"""Bytes that are not worth asking the system about."""


class OutOfMemoryError(AdmbpyError, MemoryError):
    """A job needs more memory than there is. The message says how to make it smaller."""


@contextlib.contextmanager
def needing(job: str, advice: str, size: float = 0) -> Iterator[None]:
    """Turn NumPy's or XLA's failure to allocate into an error about `job`, such as "fit Line", with `advice`.

    If the job is known to take `size` bytes, that is checked first: Linux grants memory that it does not have,
    and kills the process without a word when it is used.
    """
    if size > _SURELY_THERE and size > (limit := available()):
        raise OutOfMemoryError(
            f"There is not enough memory to {job}: it needs about {size / 1e9:,.1f} GB, and this process can "
            f"have {limit / 1e9:,.1f} GB. {advice}"
        )
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        exhausted = isinstance(error, MemoryError) or any(
            words in str(error) for words in ("RESOURCE_EXHAUSTED", "Out of memory")
        )
        if isinstance(error, OutOfMemoryError) or not exhausted:
            raise
        raise OutOfMemoryError(f"There is not enough memory to {job}. {advice}") from error


def available() -> float:
    """The bytes of the machine's memory, or its container's if fewer; infinite where the system does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text(encoding="utf-8")))
    return min(limit for limit in limits if limit > 0)
