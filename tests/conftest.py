import gc
import os
import tempfile
from pathlib import Path

import pytest

# Tests neither read nor fill the user's own cache of compiled programs.
os.environ.setdefault("ADMBPY_CACHE", tempfile.mkdtemp(prefix="admbpy-test-cache-"))
# Compiling is most of a test's time, and unoptimised code compiles four times faster. Set XLA_FLAGS
# to anything, even to nothing, to test the code that users get.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import admbpy  # noqa: E402, F401

# Tracing makes many small objects, which need not be collected at the usual rate.
gc.set_threshold(100_000, 20, 100)

PEER_CASES = Path(__file__).resolve().parents[2] / "shared" / "peer-cases"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines()[1:])
    for item in items:
        if item.nodeid.startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def peer_cases():
    """The folder of ADMB, TMB and NIST answers, which is not part of this repository."""
    if not PEER_CASES.is_dir():
        pytest.skip("the peer cases (../shared/peer-cases) are not beside this checkout")
    return PEER_CASES


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs far longer than it compiles."""
    from admbpy.graph import jax_internals

    options = {**jax_internals.compiler_options(), "xla_backend_optimization_level": 2}
    monkeypatch.setattr(jax_internals, "compiler_options", lambda optimise=True: options)
