import os
import tempfile
from pathlib import Path

import pytest

# Tests neither read nor fill the user's own cache of compiled programs.
os.environ.setdefault("ADMBPY_CACHE", tempfile.mkdtemp(prefix="admbpy-test-cache-"))

import admbpy  # noqa: E402, F401

PEER_CASES = Path(__file__).resolve().parents[2] / "shared" / "peer-cases"


@pytest.fixture(scope="session")
def peer_cases():
    """The folder of ADMB, TMB and NIST answers, which is not part of this repository."""
    if not PEER_CASES.is_dir():
        pytest.skip("the peer cases (../shared/peer-cases) are not beside this checkout")
    return PEER_CASES
