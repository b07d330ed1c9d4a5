"""What is known before a template runs, and what recordings and the cache make of the typed language."""

import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import admbpy as ad
from admbpy.admb.tpl import control, machine, program, runtime
from admbpy.admb.tpl.unsupported import unsupported
from admbpy.cli import main

HERE = Path(__file__).parent
FRAME = (HERE / "templates" / "cases.tpl").read_text()
CODES = [line.split("\t")[1] for line in (HERE / "cpp_cases.txt").read_text().splitlines()[1:]]


def test_what_will_not_run_is_listed_without_data(tmp_path):
    (tmp_path / "m.tpl").write_text(
        """DATA_SECTION
  init_vector y(1,3)
PARAMETER_SECTION
  init_number a
  objective_function_value f
PROCEDURE_SECTION
  f = square(a - y(1)) + rows(y);
  if (mceval_phase()) system("ls");
  f += y;
  goto end;
FUNCTION never_called
  Thing t;
GLOBALS_SECTION
  template <class T> int rows(const T& x) { return x.height(); }
"""
    )
    found = dict(
        re.search(r"m\.tpl, line (\d+): (.*)", each).groups() for each in unsupported(tmp_path / "m.tpl")
    )
    words = {"8": "shell command", "9": "a number and a vector|not a vector|cannot be used", "10": "goto"}
    words |= {"12": "`Thing` is not a type", "14": r"`\.height` of a vector"}
    assert found.keys() == words.keys()
    assert all(re.search(words[line], found[line]) for line in words)


def test_pointers_structs_and_statics_are_differentiated_and_restored(build):
    rest = """
    GLOBALS_SECTION
      struct Pair { dvariable x; dvar_vector v; };
      std::vector<dvariable> kept;
      void add_square(dvariable* total, const Pair& p) { if (p.x > 1) *total += square(p.x - 3); else *total += 9; }
      double target() { static double first = 5; return first; }
    """
    code = """
        Pair p; p.x = a; p.v.allocate(1,2); p.v = b;
        kept.clear(); kept.push_back(norm2(p.v - target()));
        dvariable total = kept[0];
        add_square(&total, p);
        f = total;
    """
    model = build(code, parameters="init_bounded_number a(1.5,9)\ninit_number b", rest=rest)
    fit = model.fit()
    np.testing.assert_allclose([fit.estimate("a"), fit.estimate("b")], [3, 5], atol=1e-6)
    np.testing.assert_allclose([fit.se("a"), fit.se("b")], [0.5**0.5, 0.5], rtol=1e-6)
    assert model.evaluate(np.array([2.0, 4.0]), np.zeros(0)) == 3.0


@pytest.mark.parametrize(
    "member",
    ["~S() { cout << 1; }", "S() {} S(const S& other) { x = 2; }", "double operator()() { return x; }"],
)
def test_a_struct_that_would_run_code_unasked_is_refused(printed, member):
    with pytest.raises(ad.ModelError, match="line 7: .*(destructor|copy constructor)"):
        printed("S s;", rest=f"GLOBALS_SECTION\n  struct S {{ double x; {member} }};")


def test_a_recording_leaves_generators_and_counters_as_they_were(build):
    rest = "GLOBALS_SECTION\n  random_number_generator g(7);\n  int count() { static int n; return ++n; }"
    model = build("f = a*a; cout << count() << ' ' << randu(g);", rest=rest)
    point = np.zeros(1), np.zeros(0)
    model.problem.stage(1, True, *point)
    model.evaluate(*point)
    fresh = build("f = a*a; cout << count() << ' ' << randu(g);", rest=rest)
    fresh.evaluate(*point)
    assert model.screen.getvalue() == fresh.screen.getvalue() != ""


def test_cached_code_follows_a_change_in_another_part_of_the_template(printed, monkeypatch, tmp_path):
    monkeypatch.setenv("ADMBPY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(program, "_WORTH_CACHING", 0)
    for declaration, expected in (("int", "3"), ("int", "3"), ("double", "3.5")):
        assert printed("cout << n/2;", rest=f"GLOBALS_SECTION\n  {declaration} n = 7;") == expected
    assert len(list((tmp_path / "cache").glob("*.template"))) == 4  # Two sections, in each of two versions.


def test_the_template_gets_its_covariance_matrix(tmp_path, monkeypatch, capsys):
    (tmp_path / "m.tpl").write_text(
        "DATA_SECTION\n  matrix cv(1,3,1,4)\n  !! set_covariance_matrix(cv);\n"
        "PARAMETER_SECTION\n  init_number a\n  init_number b\n  sdreport_number c\n  objective_function_value f\n"
        "PROCEDURE_SECTION\n  f = 0.5*square(a/3) + 0.5*square(b/4); c = a + b;\n"
        'FINAL_SECTION\n  cout << "row" << cv(3) << " " << get_ln_det_value() << endl;\n'
    )
    monkeypatch.chdir(tmp_path)
    assert main(["run", "m.tpl"]) == 0
    assert f"row 5 0.6 0.8 1 {-np.log(144):g}" in capsys.readouterr().out


def test_without_a_search_each_phase_has_one_evaluation(tmp_path, monkeypatch, capsys):
    """A simulation that draws in its procedure relies on this. ADMB 13.2 prints the same."""
    (tmp_path / "m.tpl").write_text(
        "DATA_SECTION\n  int k\nPARAMETER_SECTION\n  init_number a\n  init_number b(2)\n"
        "  objective_function_value f\nPROCEDURE_SECTION\n  k++; f = square(a - 1) + square(b - 2);\n"
        'REPORT_SECTION\n  cout << "@r" << k << endl;\nFINAL_SECTION\n  cout << "@f" << k << endl;\n'
    )
    monkeypatch.chdir(tmp_path)
    assert main(["run", "m.tpl", "-maxfn", "0", "-nohess"]) == 0
    assert re.findall("@(.*)", capsys.readouterr().out) == ["r1", "r2", "f2"]


def test_a_template_can_evaluate_saved_draws_itself(build):
    rest = """
    GLOBALS_SECTION
      void function_minimizer::mcmc_eval(void) {
        independent_variables y(1,1); y = 3; int next = 1;
        initial_params::restore_all_values(y, next); initial_params::xinit(y);
        cout << get_monte_carlo_value(1, y);
      }
    """
    model = build(rest=rest)
    assert model.run_own_mceval() and model.screen.getvalue() == "9"


def test_the_gradient_that_a_template_sees_vanishes_on_a_bound(build):
    model = build(
        "f = a;", parameters="init_bounded_number a(1,2)", rest="REPORT_SECTION\n  report << gradients;"
    )
    with pytest.warns(ad.AdmbpyWarning, match="lower bound"):
        model.fit(hessian="none")
    assert abs(float(model.report_text)) < 1e-4


def test_admb2r_needs_no_file(build):
    code = """
        dvector v("{1.5,-99999}"); dmatrix m("{1,2}{3,4}"); ivector ages("{3,4}");
        open_r_file("out.rdat", -1, -99999);
        open_r_info_list("info", false); wrt_r_item("title", "x"); wrt_r_item("done", true); close_r_info_list();
        open_r_list("more");
        open_r_matrix("m"); wrt_r_matrix(m, 1, 2); wrt_r_namevector(ages); close_r_matrix();
        open_r_df("series", 2000, 2002); wrt_r_df_col("year", 2000, 2002); wrt_r_df_col("v", v, 2001); close_r_df();
        close_r_list();
        close_r_file();
    """
    model = build(rest=f'GLOBALS_SECTION\n  #include "admb2r.cpp"\nFINAL_SECTION\n{code}')
    model.final()
    assert re.sub(r"#.*|\s", "", (model.output / "out.rdat").read_text()) == (
        'structure(list(info=structure(list(title="x",done=TRUE),.Names=c("title","done")),more=structure(list('
        'm=structure(c(1,3,2,4),.Dim=c(2,2),.Dimnames=list(c("1","2"),c("3","4"))),'
        'series=structure(list(year=c(2000,2001,2002),v=c(NA,1.5,NA)),.Names=c("year","v"),row.names=c(NA,3),'
        'class="data.frame")),.Names=c("m","series"))),.Names=c("info","more"))'
    )


def test_files_are_removed_only_in_the_runs_folder(build, tmp_path):
    (tmp_path / "precious").write_text("1")
    with pytest.raises(ad.ModelError, match="outside the run's folder"):
        build(data='!! remove("../precious");', output=tmp_path / "run")
    assert (tmp_path / "precious").exists()


WORDS = [re.findall(r'"[^"]*"|\'.\'|[\w:.]+|<<|>>|\+\+|--|->|[-+*/=!<>]=|\S', code) for code in CODES]


def fuzzed(rng):
    """A case of the typed language, with words dropped, doubled, or taken from other cases."""
    words = list(rng.choice(WORDS))
    if rng.random() < 0.6:  # Code that can still be read, but has the wrong types.
        at = rng.choice([k for k, word in enumerate(words) if word[0].isalnum() and word != "P"])
        words[at] = rng.choice(
            [*"a d v iv f 0 -1 2.5 1e99 NULL cout 'c' \"text\"".split(), rng.choice(words)]
        )
        return " ".join(words)
    for _ in range(rng.choice([1, 1, 2, 3])):
        at, other = rng.randrange(len(words)), rng.choice(WORDS)
        start = rng.randrange(len(other))
        alike = [word for word in other if word[0].isalpha() == words[at][0].isalpha()]
        words[at : at + 1] = rng.choice(
            [[], [words[at]] * 2, other[start : start + 4], *[[rng.choice(alike)]] * 3]
        )
    return " ".join(words)


def runs(folder, seed):
    """Whether a damaged case ran, with plain numbers and recorded. If not, the error must be ours."""
    path = folder / "m.tpl"
    rng = random.Random(seed)
    if seed % 4:
        text = FRAME.replace("CASE", fuzzed(rng))
    else:  # The declarations of the GLOBALS_SECTION are damaged instead.
        words = re.findall(r"\w+|\s+|.", FRAME)
        at = rng.randrange(words.index("typedef"), words.index("DATA_SECTION"))
        words[at] = rng.choice(["", rng.choice(words), f"{words[at]} {rng.choice(words)} "])
        text = "".join(words).replace("CASE", " ".join(rng.choice([*WORDS[:10], WORDS[-1]])))
    path.write_text(text.replace("PRELIMINARY_CALCS_SECTION\n", ""))
    assert all("m.tpl" in each for each in unsupported(path))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ad.AdmbpyWarning)
            model = ad.load_tpl(path, output=folder)
            point = model.problem.parameters.start, np.zeros(0)
            model.evaluate(*point)
            model.problem.stage(1, True, *point)
    except ad.AdmbpyError as error:
        assert str(folder) in str(error), f"seed {seed}: {error}"
        return False
    return True


def test_fuzzed_code_gives_only_clear_errors(tmp_path, monkeypatch):
    for module in (control, runtime):
        monkeypatch.setattr(module, "MAX_LOOP_PASSES", 200)
    monkeypatch.setattr(machine, "MAX_STEPS", 20_000)
    assert 5 < sum(runs(tmp_path, seed) for seed in range(200)) < 150
