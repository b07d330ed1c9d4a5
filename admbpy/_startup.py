"""Settings that JAX must have before it starts, made without importing it."""

import os
import sys

_FUSE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA = "--xla_backend_extra_options="


def configure() -> None:
    """Turn on 64-bit floats, and let XLA compile whole loops into one kernel."""
    os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    # Without this, JAX 0.10 and 0.11 dispatch every operation of a `scan` separately, about 7 times slower.
    flags = os.environ.get("XLA_FLAGS", "")
    if _FUSE_LOOPS not in flags:
        option = f"{_EXTRA}{_FUSE_LOOPS}=1000000000"
        os.environ["XLA_FLAGS"] = (
            flags.replace(_EXTRA, option + ",") if _EXTRA in flags else f"{flags} {option}".strip()
        )
