"""Compiled programs in the user's cache, so that a later process neither traces derivatives nor compiles."""

import contextlib
import functools
import hashlib
import pickle
import platform
import sys
from pathlib import Path

import jax
from jax.experimental import serialize_executable

from admbpy import _startup
from admbpy.core import cache
from admbpy.graph import jax_internals


def read(key: str) -> jax.stages.Compiled | None:
    try:
        if cache.folder() is None or (body := cache.read(_environment() + key, "program")) is None:
            return None
        if b"lapack_" in body:
            jax_internals.load_lapack()
        code, inputs, outputs = pickle.loads(body)
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:
        return None


def write(key: str, program: jax.stages.Compiled) -> None:
    with contextlib.suppress(Exception):
        if cache.folder() is not None:
            cache.write(
                _environment() + key, "program", pickle.dumps(serialize_executable.serialize(program))
            )


@functools.cache
def _environment() -> str:
    """admbpy's own code, JAX, the flags and the processor: clusters share home folders between machines."""
    import jaxlib

    digest = hashlib.sha256()
    for source in sorted(Path(_startup.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    processor = platform.processor() if sys.platform != "linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    device = jax.devices()[0]
    return repr((
        digest.hexdigest(), sys.version, jax.__version__, jaxlib.__version__, _startup.flags_in_force,
        platform.machine(), processor, device.platform, device.device_kind,
        jax.config.jax_default_prng_impl, jax.config.jax_threefry_partitionable,  # type: ignore[attr-defined]
    ))  # fmt: skip
