from functools import partial

import jax
import pytest

from admbpy.xla.options import compiler_options


@pytest.fixture(scope="session")
def jit():
    """`jax.jit` as the engine compiles, less LLVM's optimiser, which would take most of these tests' time."""
    return partial(jax.jit, compiler_options={**compiler_options(), "xla_backend_optimization_level": 0})
