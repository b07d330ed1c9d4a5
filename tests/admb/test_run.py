"""ADMB's flags, on a template whose answers are known in closed form."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from admbpy import read_admb
from admbpy.admb import files
from admbpy.admb.run import main

TEMPLATE = """\
DATA_SECTION
  init_vector y(1,3)
  number shift
  !! shift = 0;
  !! int on = option_match(ad_comm::argc, ad_comm::argv, "-shift");
  !! if (on > -1) shift = atof(ad_comm::argv[on+1]);
PARAMETER_SECTION
  init_number a
  init_bounded_number_vector b(1,2,0,10,2)
  init_number unused(-1)
  likeprof_number total
  objective_function_value f
PROCEDURE_SECTION
  f = 0.5*square(a - y(1) - shift) + 2*square(b(1) - y(2)) + square(b(2) - y(3));
  total = a + b(1);
  if (mceval_phase()) { ofstream out("draws.txt", ios::app); out << setprecision(12) << total << endl; }
REPORT_SECTION
  report << "phase" << endl << current_phase() << endl;
FINAL_SECTION
  ofstream out("final.txt");
  out << total.sd << endl;
"""
SE = [1, 0.5, 0.5**0.5]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.tpl").write_text(TEMPLATE)
    Path("m.dat").write_text("1 4 6\n")
    return tmp_path


def run(flags="", model="m.tpl"):
    return main([model, *flags.split()])


def estimates(name="m.par"):
    return [float(value) for value in read_admb(name).values.values()]


def exists(*names):
    return [Path(name).exists() for name in names]


def test_files_of_a_plain_run(capsys):
    assert run("-lprof -ams 5000000 -iprint 100", "m") == 0
    assert estimates() == pytest.approx([1, 4, 6, 0]) and estimates("m.p01") == pytest.approx([1, 5, 5, 0])
    assert (read_admb("m.r01")["phase"], read_admb("m.rep")["phase"]) == (1, 2)
    std = read_admb("m.std")
    assert std["name"].tolist() == ["a", "b[1]", "b[2]", "total"]
    np.testing.assert_allclose(std["se"], [*SE, 1.25**0.5], rtol=1e-4)
    np.testing.assert_allclose(read_admb("admodel.cov").scale, [1, *2 * [np.pi / 2 * 24**0.5]])
    assert float(Path("final.txt").read_text()) == pytest.approx(1.25**0.5, rel=1e-5)
    limits = read_admb("total.plt").profile.limits.loc[0.95].tolist()
    assert limits == pytest.approx(stats.norm.ppf([0.025, 0.975, 0.05, 0.95], 5, 1.25**0.5), abs=1e-4)
    assert "Warning" not in capsys.readouterr().err

    assert run("-hbf") == 0
    stored = read_admb("admodel.cov")
    assert stored.hbf == 1 and stored.scale == pytest.approx([1, 2.4, 2.4])
    np.testing.assert_allclose(np.sqrt(np.diagonal(stored.matrix)) * stored.scale, SE)


def test_an_estimate_on_a_bound_has_admbs_standard_error(capsys):
    Path("other.dat").write_text("1 4 11\n")
    assert run("-ind other.dat -nox") == 0
    assert read_admb("m.std")["se"][3] == pytest.approx(1.58e-4, rel=1e-2)
    assert read_admb("m.par").max_gradient < 1e-6
    assert "upper bound" in capsys.readouterr().err


def test_starting_values_and_their_priority():
    def start(flags=""):
        assert run(f"-maxfn 0 -nohess {flags}") == 0
        return estimates()[0]

    Path("m.pin").write_text("2 5 5 0")
    assert start() == 2
    Path("m.bin").write_bytes(np.array([3.0, 5, 5, 0]).tobytes())
    assert start() == 3
    Path("x.bar").write_bytes(np.array([4.0, 5, 5, 0]).tobytes())
    assert start("-binp x.bar") == 4
    Path("x.pin").write_text("5 5 5 0")
    assert start("-binp x.bar -ainp x.pin") == 5
    assert read_admb("m.par").objective == 8 + 2 + 1
    assert run("-hess_step") == 0
    assert estimates() == pytest.approx([1, 4, 6, 0])


def test_phases_and_budgets(capsys):
    assert run("-phase 99 -est -lmn 5") == 0
    assert exists("m.p01", "m.std") == [False, False] and estimates() == pytest.approx([1, 4, 6, 0], abs=1e-4)
    assert run("-maxph 1") == 0
    assert estimates() == pytest.approx([1, 5, 5, 0]) and len(read_admb("m.std")) == 2
    assert run("-maxph 3") == 0 and Path("m.p02").exists()
    assert run("-maxfn 50,1 -crit 1,0.01 -nox") == 1
    assert estimates() == pytest.approx([1, 5, 5, 0])
    said = capsys.readouterr().err
    assert "budget of 1 evaluations" in said and "above -crit 0.01" in said


def test_a_models_own_flags_reach_it_and_others_are_refused(capsys):
    assert run("-shift -2 -nohes") == 2 and not Path("m.par").exists()
    assert "the flag -nohes, so nothing was fitted. Did you mean -nohess?" in capsys.readouterr().err
    assert run("-shift -2 -dd 3 -mcsave 5") == 0
    assert estimates()[0] == pytest.approx(-1)
    said = capsys.readouterr().err
    assert "-shift" not in said
    assert "does not have ADMB's -dd" in said and "-mcsave has no effect" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-maxfn ten", "-maxfn takes a whole number"),
        ("-maxfn 10 20", "commas and no spaces"),
        ("-crit -1", "positive number"),
        ("-ind", "-ind takes a file's name"),
        ("-ind gone.dat", "no file gone.dat"),
        ("-ainp m.dat", "`unused`"),
        ("-ind short.dat", "short.dat, line 1"),
        ("-gh 5 -is 100", "cannot be used together"),
        ("-mcmc 10 -mcsave 20", "nothing would be saved"),
        ("m.dat", "Expected a flag"),
    ],
)
def test_bad_input_leaves_no_stale_std(flags, message, capsys):
    for name in ("m.std", "m.cor", "admodel.cov", "short.dat"):
        Path(name).write_text("1 2")
    assert run(flags) == 2
    assert message in capsys.readouterr().err
    assert not any(exists("m.std", "m.cor", "admodel.cov"))


def test_a_singular_hessian_gives_eigenvalues_but_no_std():
    assert run() == 0
    Path("m.tpl").write_text(TEMPLATE.replace("unused(-1)", "unused"))
    assert run() == 1
    assert exists("m.par", "admodel.hes", "m.std", "m.cor", "admodel.cov") == [
        True,
        True,
        False,
        False,
        False,
    ]
    assert read_admb("m.eva").min() == 0


@pytest.mark.parametrize("use", ["y(1)", "y(1) + unused"])
def test_a_bounded_parameter_that_is_not_determined_has_admbs_huge_error(use, capsys):
    text = TEMPLATE.replace("init_number unused(-1)", "init_bounded_number unused(0,10)")
    Path("m.tpl").write_text(text.replace("a - y(1)", f"a - ({use})"))
    assert run() == 1 and "flat" in capsys.readouterr().out
    # That of ADMB's barrier alone, at the middle of the range.
    np.testing.assert_allclose(read_admb("m.std")["se"][1:4], [*SE[1:], (10**3 / 8e-6) ** 0.5], rtol=1e-4)


def test_a_template_that_stops_or_strays(folder, capsys):
    for status, ours in ((0, 0), (3, 2)):
        Path("m.tpl").write_text(TEMPLATE.replace("shift = 0;", f"exit({status});"))
        assert run() == ours
    (folder / "inner").mkdir()
    Path("m.tpl").write_text(TEMPLATE.replace("final.txt", "../final.txt"))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir("inner")
        assert run(model="../m.tpl") == 2 and Path("m.std").exists()
        assert "outside the run's folder" in capsys.readouterr().err
        assert run("--write-anywhere", "../m.tpl") == 0
    assert Path("final.txt").exists()


def test_a_report_file_that_the_template_writes_itself_is_kept(capsys):
    Path("m.tpl").write_text(TEMPLATE + '  own << "last";\nGLOBALS_SECTION\n  ofstream own("m.rep");\n')
    assert run() == 0 and "m.report.rep" in capsys.readouterr().err
    assert Path("m.rep").read_text() == "last" and read_admb("m.report.rep")["phase"] == 2


def test_metropolis_resumes_and_is_evaluated(capsys):
    assert run("-mcmc 40000 -mcsave 20 -mcseed 1") == 0
    first = read_admb("m.psv")
    assert first.shape == (2000, 3)
    np.testing.assert_allclose(first.mean(axis=0), [1, 4, 6], atol=0.1)
    np.testing.assert_allclose(first.std(axis=0), SE, rtol=0.1)
    before = Path("m.par").read_bytes()
    assert run("-noest -mcmc 400 -mcsave 20 -mcseed 1 -mcr -mcrb 5") == 0
    draws = read_admb("m.psv")
    assert len(draws) == 2020 and (draws[:2000] == first).all() and not (draws[2000:] == first[:20]).all()
    assert run("-mceval") == 0
    np.testing.assert_allclose(np.loadtxt("draws.txt"), draws[:, 0] + draws[:, 1], atol=1e-9)
    assert Path("m.par").read_bytes() == before and Path("m.std").exists()

    # adnuts supplies a proposal and a start in files. This one is too small for the chain to go anywhere.
    files.write_cov("admodel.cov", 1e-12 * np.eye(3), np.ones(3))
    Path("init.pin").write_text("-3 2 8")
    assert run("-nohess -maxfn 0 -phase 1000 -rwm -mcmc 50 -mcnoscale -mcpin init.pin") == 0
    np.testing.assert_allclose(read_admb("m.psv"), [[-3, 2, 8]] * 50, atol=1e-3)
    assert len(pd.read_csv("rwm_lp.txt")) == 50

    files.write_psv("m.psv", np.ones((2, 4)))
    assert run("-mceval") == 2 and "has 4 values to a draw" in capsys.readouterr().err


def test_nuts():
    assert run("-hbf -nuts -mcmc 600 -warmup 150 -adapt_delta 0.8 -mcseed 2 -chain 1 -adapt_mass") == 0
    draws, adaptation = read_admb("m.psv"), pd.read_csv("adaptation.csv")
    assert draws.shape == (600, 3) and adaptation.shape == (600, 7) and adaptation.columns[-1] == "lp__"
    np.testing.assert_allclose(draws[150:].std(axis=0), SE, rtol=0.2)
    np.testing.assert_allclose(
        10 / (1 + np.exp(-np.loadtxt("unbounded.csv", delimiter=",")[:, 1])), draws[:, 1]
    )


def test_help_needs_no_jax():
    code = "import sys; from admbpy.admb.run import main; main(['-help']); assert 'jax' not in sys.modules"
    assert (
        "-mceval"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


def test_a_template_runs_and_samples_without_jax(tmp_path):
    (tmp_path / "a.tpl").write_text(
        "DATA_SECTION\nPARAMETER_SECTION\n  init_number a\n  random_effects_vector u(1,2)\n  sdreport_number b\n"
        "  objective_function_value f\nPROCEDURE_SECTION\n  b = a + u(1);\n  f = square(a - 2) + norm2(u - a);\n"
    )
    script = (
        "import sys; from admbpy.cli import main\n"
        "assert main('run a -mcmc 200 -mcsave 2'.split()) == 0 and 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "a.std").exists() and (tmp_path / "a.psv").exists()
