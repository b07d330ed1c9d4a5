from pathlib import Path

import pytest

PEER_CASES = Path(__file__).resolve().parents[2] / "shared" / "peer-cases"


@pytest.fixture(scope="session")
def peer_cases():
    """The folder of ADMB, TMB and NIST answers, which is not part of this repository."""
    if not PEER_CASES.is_dir():
        pytest.skip("the peer cases (../shared/peer-cases) are not beside this checkout")
    return PEER_CASES
