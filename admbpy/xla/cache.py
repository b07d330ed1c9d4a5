"""Compiled programs on disk, so that a later process neither traces derivatives nor compiles.

An entry is found by a digest of everything that its machine code depends on, and carries a checksum. Any
entry that cannot be read, checked or written is simply a miss.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from pathlib import Path

import jax
from jax.experimental import serialize_executable

from admbpy import _startup
from admbpy.core import storage
from admbpy.graph import jax_internals

_LIMIT_BYTES = 1 << 30
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """`ADMBPY_CACHE` if it is set ("off" for no cache), or else the user's own cache folder."""
    chosen = os.environ.get("ADMBPY_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("admbpy")


def read(key: str) -> jax.stages.Compiled | None:
    try:
        path = _path(key)
        if path is None:
            return None
        content = path.read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, body):
            return None
        if b"lapack_" in body:
            jax_internals.load_lapack()
        code, inputs, outputs = pickle.loads(body)
        program = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
        with contextlib.suppress(OSError):
            path.touch()
        return program
    except Exception:
        return None


def write(key: str, program: jax.stages.Compiled) -> None:
    with contextlib.suppress(Exception):
        path = _path(key)
        if path is None:
            return
        body = pickle.dumps(serialize_executable.serialize(program))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        storage.write_atomically(path, _checksum(path, body) + body)
        _prune(path.parent)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _path(key: str) -> Path | None:
    place = folder()
    name = hashlib.sha256((_environment() + key).encode()).hexdigest()
    return None if place is None else place / f"{name}.program"


@functools.cache
def _prune(place: Path) -> None:
    """Drop the least recently used entries beyond the size limit, once a process."""
    total = 0
    for status, path in sorted(
        ((path.stat(), path) for path in place.glob("*.program")), key=lambda entry: -entry[0].st_mtime
    ):
        total += status.st_size
        if total > _LIMIT_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _environment() -> str:
    """admbpy's own code, JAX, the flags and the processor: clusters share home folders between machines."""
    import jaxlib

    digest = hashlib.sha256()
    for source in sorted(Path(_startup.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    device = jax.devices()[0]
    return repr((
        digest.hexdigest(), sys.version, jax.__version__, jaxlib.__version__, _startup.flags_in_force,
        platform.machine(), processor, device.platform, device.device_kind,
        jax.config.jax_default_prng_impl, jax.config.jax_threefry_partitionable,  # type: ignore[attr-defined]
    ))  # fmt: skip
