"""What users' scripts need: a program to call, and the calls that adnuts and R2admb make."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from admbpy import AdmbpyError, cli, read_admb
from admbpy.admb.launcher import windows_program
from admbpy.admb.run import main

PEERS = Path(__file__).parents[1] / "peers"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in PEERS.glob("cycle.*"):
        shutil.copy(path, ".")
    Path("cycle.pin").write_text("0.9 1 1")


def run(flags=""):
    return main(["cycle", *flags.split()])


def fits_files():
    return [Path(name).read_bytes() for name in ("cycle.par", "cycle.std", "cycle.cor", "admodel.cov")]


@pytest.mark.parametrize(
    ("flags", "draws"),
    [
        (
            "./cycle -nox -noest -nohess -maxfn 0 -phase 1000 -nuts -mcmc 300 -warmup 100 -chain 1 -mcseed 4 "
            "-duration 10 -max_treedepth 12 -adapt_delta 0.8 -refresh 0 -adapt_mass -mcdiag",
            300,
        ),
        (
            "-nox -nohess -maxfn 0 -phase 1000 -rwm -mcmc 4000 -mcscale 1000 -chain 2 -mcseed 4 -mcsave 10",
            400,
        ),
        ("-nohess -mcmc 1e+04 -mcsave 20 -TRUE -mcmult 0.5 -mcprobe 0.1 -nosdmcmc", 500),
        ("-noest -hybrid -hynstep 5 -mcmc 300", 300),
    ],
)
def test_a_chain_keeps_the_fits_files(flags, draws):
    assert run() == 0
    before, std = fits_files(), read_admb("cycle.std")
    assert run(flags) == 0
    assert fits_files()[1:] == before[1:] and ("-maxfn 0" not in flags or fits_files() == before)
    chain = read_admb("cycle.psv")
    assert len(chain) == draws and (abs(chain[draws // 2 :].mean(axis=0) - std["value"]) < std["se"]).all()


def test_but_not_the_errors_of_other_estimates(capsys):
    assert run() == 0
    Path("cycle.pin").write_text("2 1 1")
    assert run("-nohess -mcmc 20 -search admb") == 0
    assert not Path("cycle.std").exists() and "were of other estimates" in capsys.readouterr().err


def test_mcmult_scales_the_steps():
    def path(multiplier):
        assert run(f"-mcmc 20 -mcsave 1 -mcnoscale -mcmult {multiplier}") == 0
        return np.diff(read_admb("cycle.psv"), axis=0)

    np.testing.assert_allclose(path(4e-12), 2 * path(1e-12), rtol=1e-3)


@pytest.mark.parametrize(("warmup", "when"), [(0, "draws short"), (10**6, "before its warm-up was over")])
def test_a_chain_stops_when_its_time_is_up(warmup, when, capsys):
    assert run(f"-nuts -mcmc 2000000 -warmup {warmup} -duration 1e-9 -nox") == 0
    assert 0 < len(read_admb("cycle.psv")) == len(pd.read_csv("adaptation.csv")) < 1000
    assert when in capsys.readouterr().err


def test_the_version_is_where_adnuts_looks(capsys):
    assert run("-version") == 0 and capsys.readouterr().out.splitlines()[2].split()[0] == "ADMB-13.2"


def test_the_launcher_runs_in_the_callers_folder(capsys):
    Path("a run").mkdir()
    for _ in range(2):
        assert cli.main(["launcher", "cycle.tpl", "--to", "a run", "--lenient-data"]) == 0
    (program,) = Path("a run").iterdir()
    Path("a run/short.dat").write_text("1 2 3")
    subprocess.run(
        [program.absolute(), "-ind", "short.dat", "-maxfn", "0", "-nohess"], cwd="a run", check=True
    )
    assert read_admb("a run/cycle.par").n_parameters == 3 and not Path("cycle.par").exists()

    program.write_bytes(b"compiled by ADMB")
    assert cli.main(["launcher", "cycle.tpl", "--to", "a run"]) == 2
    assert program.read_bytes() == b"compiled by ADMB" and "Rename it first" in capsys.readouterr().err


def test_the_program_for_windows_is_pips_with_another_script():
    start = b"MZ a stand-in for pip's program\0#!python.exe\n"
    Path("admbpy.exe").write_bytes(start)
    with zipfile.ZipFile("admbpy.exe", "a") as archive:
        archive.writestr("__main__.py", "raise SystemExit(9)")
    Path("cycle.exe").write_bytes(
        windows_program(Path("admbpy.exe"), Path("cycle.tpl").absolute(), ["-nohess"])
    )
    assert Path("cycle.exe").read_bytes().startswith(start + b"PK")
    subprocess.run([sys.executable, "cycle.exe", "-nox"], check=True, capture_output=True)
    assert Path("cycle.par").exists() and not Path("cycle.std").exists()
    with pytest.raises(AdmbpyError, match="with pip"):
        windows_program(Path("cycle.dat"), Path("cycle.tpl"), [])


def test_check_lists_what_will_not_run_and_writes_nothing(capsys):
    Path("cycle.dat").unlink()
    before = sorted(os.listdir())
    assert cli.main(["check", "cycle.tpl"]) == 0
    with Path("cycle.tpl").open("a") as file:
        file.write("REPORT_SECTION\n  report << unheard_of(a);\n  report << nor_this;\n")
    assert cli.main(["check", "cycle"]) == 1
    said = capsys.readouterr().out
    assert "line 14" in said and "unheard_of" in said and "nor_this" in said and "2 places" in said
    assert cli.main(["check", "gone.tpl"]) == 2 and sorted(os.listdir()) == before
