"""Where ADMB behaves in a way that a reader of the template would not guess. Results are ADMB 13.2's."""

from pathlib import Path

import numpy as np
import pytest

import admbpy as ad
from admbpy.admb.run import main

TWO = "init_number a\ninit_number b"
NONE = np.zeros(0)


def test_the_report_sees_what_earlier_evaluations_at_the_optimum_leave(build):
    model = build(
        "f = square(a - 3) + b*b; third = second + 1; second = first + a; first = 2*a; cout << third << endl;",
        parameters=TWO + "\nnumber first\nnumber second\nsdreport_number third",
        rest="REPORT_SECTION\n  report << setprecision(4) << third;",
    )
    assert model.fit().estimate("third") == pytest.approx(10)
    assert model.report_text == "10"
    assert float(model.screen.getvalue().split()[-1]) == pytest.approx(10)


def test_a_parameter_is_active_only_once_its_phase_is_being_minimised(build):
    shown = "  cout << active(a) << active(b) << ' ';\n"
    model = build(
        "f = square(a - 1) + square(b - 2);",
        parameters="init_number a\ninit_number b(2)",
        rest="".join(
            f"{name}_SECTION\n{shown}" for name in ("PRELIMINARY_CALCS", "BETWEEN_PHASES", "REPORT")
        ),
    )
    model.fit()
    assert model.screen.getvalue() == "00 00 10 10 11 "


@pytest.mark.parametrize(
    ("declaration", "last_phase"),
    {
        "init_vector e(1,0,4)": 1,
        "init_bounded_vector e(1,0,-1,1,4)": 4,
        "init_bounded_dev_vector e(1,0,-1,1,4)": 4,
        "init_matrix e(1,0,1,2,4)": 1,
        "init_matrix e(1,2,1,0,4)": 4,
        "init_bounded_matrix e(1,0,1,2,-1,1,4)": 1,
        "init_vector_vector e(1,2,1,0,4)": 1,
        "init_bounded_vector_vector e(1,2,1,0,-1,1,4)": 4,
        "init_bounded_number_vector e(1,0,-1,1,4)": 1,
    }.items(),
)
def test_some_empty_parameters_count_towards_the_phases(build, declaration, last_phase):
    assert build(parameters=f"init_number a\n{declaration}").problem.last_phase == last_phase


def test_a_penalty_ends_in_a_phase_that_only_an_empty_vector_has(build):
    code = "f = square(a - 1) + b*b; if (current_phase() < 3) f += 100*a*a;"
    fit = build(code, parameters=TWO + "\ninit_bounded_dev_vector e(1,0,-1,1,3)").fit()
    assert fit.estimate("a") == pytest.approx(1)


@pytest.mark.parametrize("text", ["2\n1 2 3", "2\n1 2\n7", "2\n1 2 999", "2\n1 2\n999\n999"])
def test_numbers_left_over_in_the_data_are_warned_of(build, text):
    with pytest.warns(ad.AdmbpyWarning, match="model.dat has numbers left over after line 2"):
        build(data="init_int n\ninit_vector y(1,n)", dat=text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["2\n1 2 # 3", "2\n1 2\n# check\n12345", "2\n1 2\nNotes on 3 surveys"])
def test_a_check_value_or_prose_may_follow_the_data(printed, text):
    assert printed("cout << y;", data="init_int n\ninit_vector y(1,n)", dat=text) == " 1 2"


def test_numbers_left_over_in_a_second_file_or_the_starting_values_are_warned_of(build):
    data = '!! ad_comm::change_datafile_name("m.ctl");\ninit_int n'
    with pytest.warns(ad.AdmbpyWarning) as caught:
        build(data=data, files={"m.ctl": "1 2", "model.pin": "1 2"})
    assert sorted(Path(str(each.message).split()[0]).name for each in caught) == ["m.ctl", "model.pin"]


def test_files_are_found_whatever_their_letter_case(tmp_path):
    (tmp_path / "Inputs").mkdir()
    texts = {
        "M.TPL": 'DATA_SECTION\n init_number x\n !! ad_comm::change_datafile_name("inputs\\\\more.ctl");\n'
        " init_number y\nPARAMETER_SECTION\n init_number a\n objective_function_value f\n"
        'PROCEDURE_SECTION\n #include "sum.cpp"\n',
        "m.DAT": "1",
        "Inputs/MORE.ctl": "20",
        "m.Pin": "300",
        "Sum.CPP": "f = x + y + a;",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    model = ad.load_tpl(tmp_path / "m.tpl")
    assert model.evaluate(model.problem.parameters.start, NONE) == 321


def test_two_spellings_of_a_file_are_refused(build, tmp_path):
    (tmp_path / "MODEL.pin").write_text("1")
    if (tmp_path / "model.pin").exists():
        pytest.skip("This file system ignores letter case.")
    with pytest.raises(ad.DataError, match="could mean MODEL.pin or Model.pin"):
        build(files={"Model.pin": "2"})


def test_a_platform_macro_is_defined(printed):
    code = "#if defined __linux || defined __APPLE__ || defined _WIN32\ncout << 1;\n#endif"
    assert printed(code) == "1"


def test_mfexp_of_an_array_levels_off_only_above(printed):
    code = "dvar_vector v(1,2); v(1) = -100; v(2) = 70; cout << log(mfexp(v)) << ' ' << log(mfexp(v(1)));"
    assert printed(code) == " -100 60.6466 -60.6809"


def test_a_derived_argument_of_a_separable_function_is_warned_of(printed):
    parts = {
        "parameters": "init_number a\nrandom_effects_vector u(1,2)\nvector twice(1,2)",
        "rest": "SEPARABLE_FUNCTION void term(const dvariable& x)\n  f += x*x;",
    }
    with pytest.warns(ad.AdmbpyWarning, match="`term` is given a value that is computed from parameters"):
        printed("twice = 2*u; term(u(1)); term(twice(2));", **parts)


def test_a_template_can_rename_its_output_and_replace_mceval(build, tmp_path, monkeypatch, capsys):
    build(
        "f = square(a - 1) + b*b;",
        parameters=TWO + '\n!! ad_comm::adprogram_name = "other";',
        rest='GLOBALS_SECTION\n  void function_minimizer::mcmc_eval(void) { cout << "own routine"; }',
    )
    monkeypatch.chdir(tmp_path)
    assert main(["model.tpl", "-nox"]) == 0
    assert ad.read_admb("other.par").values["a"] == pytest.approx(1)
    assert not Path("model.par").exists()
    assert main(["model.tpl", "-mceval"]) == 0
    assert "own routine" in capsys.readouterr().out


def test_a_new_name_cannot_lead_outside_the_folder(build, tmp_path, monkeypatch, capsys):
    build(parameters='init_number a\n!! ad_comm::adprogram_name = "../other";')
    monkeypatch.chdir(tmp_path)
    assert main(["model.tpl"]) == 2
    assert "outside the run's folder" in capsys.readouterr().err
