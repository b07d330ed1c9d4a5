"""The search that follows ADMB's, beside our own."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from peer_files import read_par

import admbpy as ad
from admbpy.admb.run import main

PEERS = Path(__file__).parents[1] / "peers"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in PEERS.glob("*.[td][pa][lt]"):
        shutil.copy(path, ".")


@pytest.mark.parametrize(
    ("stored", "line"),
    [
        ("cut", ""),
        ("scaled", "!! log_q.set_scalefactor(5); log_F.set_scalefactor(20); dev.set_scalefactor(9);"),
    ],
)
def test_phases_that_are_cut_short_end_where_admbs_do(stored, line):
    text = Path("cohorts.tpl").read_text()
    Path("cohorts.tpl").write_text(text.replace("  vector selected", f"  {line}\n  vector selected"))
    assert main("cohorts -maxfn 3,25,1000 -search admb -nox".split()) == 0
    for ours in (Path("cohorts.p01"), Path("cohorts.p02")):
        (objective, values), (expected, theirs) = (
            read_par(ours),
            read_par(PEERS / "admb" / f"{stored}{ours.suffix}"),
        )
        assert objective == pytest.approx(expected, rel=1e-8)
        for name, value in theirs.items():
            np.testing.assert_allclose(values[name], value, atol=1e-6)


def from_frequency(model, frequency, search):
    return model.fit(start={"frequency": frequency, "a": 1, "b": 1}, search=search)


def test_each_start_leads_to_admbs_local_optimum():
    model, recorded = (
        ad.load_tpl("cycle.tpl"),
        np.loadtxt(PEERS / "admb" / "cycle.csv", delimiter=",", skiprows=1),
    )
    found = [from_frequency(model, start, "admb").nll for start in recorded[:, 0]]
    np.testing.assert_allclose(found, recorded[:, 1], atol=1e-6)
    assert len(np.unique(np.round(found, 3))) > 5


def test_the_lower_optimum_is_kept_and_a_difference_is_told():
    model, kinds = ad.load_tpl("cycle.tpl"), set()
    for start in np.arange(0.2, 3, 0.1):
        theirs, ours = (from_frequency(model, start, search).nll for search in ("admb", "own"))
        with warnings.catch_warnings(action="ignore"):
            both = from_frequency(model, start, "auto")
        assert both.converged and both.nll < min(theirs, ours) + 1e-6
        assert any("ended apart" in each for each in both.problems) == (abs(theirs - ours) > 1e-4)
        kinds.add(np.sign(round(theirs - ours, 3)))
    assert kinds == {-1, 0, 1}


def test_the_command_says_so_too(capsys):
    Path("cycle.pin").write_text("1.6 1 1")
    assert main(["cycle", "-nox"]) == 0 and "ended apart" in capsys.readouterr().err
    assert read_par(Path("cycle.par"))[0] == pytest.approx(3.464755165)
    assert main(["cycle", "-nox", "-search", "own"]) == 0 and "ended apart" not in capsys.readouterr().err
    assert main(["cycle", "-search", "mine"]) == 2 and "one of auto, admb" in capsys.readouterr().err


def test_where_admb_gives_up_the_fit_goes_on(capsys):
    Path("m.tpl").write_text(
        "DATA_SECTION\nINITIALIZATION_SECTION\n  a 5\nPARAMETER_SECTION\n  init_number a\n"
        "  objective_function_value f\nPROCEDURE_SECTION\n  f = 1000*a - log(a);\n"
    )
    assert main(["m", "-nox", "-search", "admb"]) == 0 and "stops short" in capsys.readouterr().err
    assert read_par(Path("m.par"))[1]["a"] == pytest.approx(1e-3)


def test_a_parameter_with_next_to_no_effect_stays_where_admb_leaves_it(capsys):
    Path("m.tpl").write_text(
        "DATA_SECTION\nPARAMETER_SECTION\n  init_number a\n  init_bounded_number idle(1,1.6)\n"
        "  objective_function_value f\nPROCEDURE_SECTION\n  f = 400 + square(a - 2) - 1e-11*idle;\n"
    )
    assert main(["m", "-nox"]) == 1 and "flat in `idle`" in capsys.readouterr().err
    assert read_par(Path("m.par"))[1]["idle"] == pytest.approx(1.3, abs=1e-3)
