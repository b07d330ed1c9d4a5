"""Machine code on disk, so that a later process need not compile it.

An entry is found by a key that must hold everything that the code depends on, and carries a checksum. Any entry
that cannot be read, checked or written is simply a miss.
"""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

from admbpy.core import storage

_LIMIT_BYTES = 1 << 30
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """`ADMBPY_CACHE` if it is set ("off" for no cache), or else the user's own cache folder."""
    chosen = os.environ.get("ADMBPY_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("admbpy")


def read(key: str, suffix: str) -> bytes | None:
    """The entry of this kind that was written under `key`, if it is there and whole."""
    if (path := _path(key, suffix)) is None:
        return None
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, body):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return body


def write(key: str, suffix: str, body: bytes) -> None:
    with contextlib.suppress(Exception):
        if (path := _path(key, suffix)) is not None:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            storage.write_atomically(path, _checksum(path, body) + body)
            _prune(path.parent, suffix)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _path(key: str, suffix: str) -> Path | None:
    place = folder()
    return None if place is None else place / f"{hashlib.sha256(key.encode()).hexdigest()}.{suffix}"


@functools.cache
def _prune(place: Path, suffix: str) -> None:
    """Drop the least recently used entries beyond the size limit, once a process."""
    total = 0
    for status, path in sorted(
        ((path.stat(), path) for path in place.glob(f"*.{suffix}")), key=lambda entry: -entry[0].st_mtime
    ):
        total += status.st_size
        if total > _LIMIT_BYTES:
            path.unlink(missing_ok=True)
