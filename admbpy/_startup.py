"""Settings that JAX must have before it starts, made without importing it."""

import os
import sys

_FUSE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA = "--xla_backend_extra_options="

flags_in_force = ""
"""The XLA flags that the backend has, or will have when it starts."""


def configure() -> None:
    """Turn on 64-bit floats, and let XLA compile whole loops into one kernel."""
    global flags_in_force
    flags_in_force = flags = os.environ.get("XLA_FLAGS", "")
    os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in sys.modules:
        from admbpy.graph import jax_internals

        jax_internals.use_64_bits()
        if jax_internals.backend_has_started():
            return
    # Without this, JAX 0.10 and 0.11 dispatch every operation of a `scan` separately, about 7 times slower.
    if _FUSE_LOOPS not in flags:
        option = f"{_EXTRA}{_FUSE_LOOPS}=1000000000"
        flags = flags.replace(_EXTRA, option + ",") if _EXTRA in flags else f"{flags} {option}".strip()
        flags_in_force = os.environ["XLA_FLAGS"] = flags
