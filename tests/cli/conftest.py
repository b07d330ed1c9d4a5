import shlex
from typing import NamedTuple

import pytest

from admbpy.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def admbpy(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(line))
        ran = Ran(status, *capsys.readouterr())
        assert "Traceback" not in ran.err, ran.err
        return ran

    return run
