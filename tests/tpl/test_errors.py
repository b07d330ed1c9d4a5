"""A bad or runaway template gives an error with its file and line, and touches nothing outside its folder."""

import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import admbpy as ad
from admbpy.admb.tpl import control, machine, preprocess, runtime
from admbpy.admb.tpl.faults import TemplateExit

# The procedure's first line is line 7 of the template.
FAULTS = {
    "f = b;": "`b` is neither declared",
    "f = bessel(a);": "the function `bessel` is neither",
    "f = log(a, 2);": "no version of `log` that takes 2",
    "dvector v(1,3); f = v(4);": "index 4 is outside a vector: its range is 1 to 3",
    "dvector v(1,3), w(0,2); v = w;": "one has 1 to 3 and the other 0 to 2",
    "dvector v(1,3); f = v;": "a number is needed here, not a vector",
    "dvector v(1,3); v = v/v;": "Use elem_div",
    "int i = 0; f = 1/i;": "divided by zero",
    'f = a + "x";': "cannot be used on a number and a string",
    "f = (a + 1;": "cannot read the code|ends in the middle",
    "f = a f = 2;": "cannot read the code at 'f = a f'",
    "std::map<int,int> m;": "cannot read the code at 'map < int",
    "Thing t;": "`Thing` is not a type that admbpy supports",
    "double* p = new double[3]; p[3] = 1;": "outside the variable or array",
    "double x, y; double* p = &x; p[1] = 1;": "outside the variable or array",
    "double* p = NULL; *p = 1;": "pointer is null",
    "double* p = (double*) 1234;": "a pointer is needed here, not a number",
    "std::vector<int> v; v[0] = 1;": "it has no elements",
    "break;": "outside any loop",
    'system("ls");': "never does",
    "dmatrix m(1,100000,1,100000);": "over 50,000,000 elements",
    "while (1) {}": "limit of 10,000,000 passes",
    'adstring s = "x"; while (1) s += s;': "longer than the limit",
    "again();": "nested too deeply",
    '#include "absent.h"': "absent.h does not exist",
    "#if 1": "no #endif",
    "/* open": "never closed",
}


@pytest.mark.parametrize(("code", "message"), FAULTS.items())
def test_a_fault_is_named_with_its_line(printed, code, message):
    with pytest.raises(ad.ModelError, match=message) as caught:
        printed(code, rest="FUNCTION again\n  again();")
    assert re.search(rf"model\.tpl, line {9 if 'again' in code else 7}: ", str(caught.value))


def test_what_is_not_supported_is_an_error_only_if_it_runs(printed):
    code = """
        if (mceval_phase()) { Thing* t = new Thing<int>(); t->go(); }
        if (0) goto end; else cout << 1;
        for (int i=0; i<0; i++) unknown(i);
        cout << 2;
    """
    rest = (
        "FUNCTION Thing odd(Other& x)\n  $ ? ;\nGLOBALS_SECTION\n"
        "  template <class T> T id(T x) { return x; }\n  using namespace std;"
    )
    assert printed(code, rest=rest) == "12"


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"data": "init_vectr y(1,2)"}, "line 2: .*Did you mean `init_vector`"),
        ({"data": "init_vector y(1)"}, "line 2: `init_vector y` takes 2 arguments, not 1"),
        ({"data": "y = 3;"}, "line 2: .*starts with !!"),
        ({"data": "int i, j"}, "line 2: a declaration is a type, one name"),
        ({"parameters": "init_number a\nnumber a"}, "line 5: `a` was already declared at .*line 4"),
        ({"parameters": "init_bounded_number a(2,1)"}, "line 4: the lower bound of `a`, 2, is not below"),
        ({"rest": "INITIALIZATION_SECTION\n  z 1"}, "`z` is given an initial value"),
        ({"rest": "PRIORS_SECTION\n  a ~ dnorm(0,1);"}, "does not know PRIORS_SECTION"),
        ({"rest": "RUNTIME_SECTION\n  tolerance 1"}, "line 9: a line of the RUNTIME_SECTION"),
        (
            {"data": "init_vector y(1,3)", "dat": "1 2"},
            "model.dat, line 1: the file ends after 2 of the 3 values of `y`",
        ),
        ({"files": {"model.pin": "# empty"}}, "model.pin.*`a`"),
        ({"start": "absent.pin"}, "no file of starting values"),
        (
            {"rest": 'GLOBALS_SECTION\n  #include "me.h"', "files": {"me.h": '#include "me.h"'}},
            "nested over 20 deep",
        ),
    ],
)
def test_a_bad_declaration_is_refused_on_loading(build, parts, message):
    with pytest.raises(ad.AdmbpyError, match=message):
        build(**parts)


def test_nested_loops_and_exploding_macros_meet_their_limits(printed, monkeypatch):
    monkeypatch.setattr(machine, "MAX_STEPS", 10_000)
    monkeypatch.setattr(preprocess, "MAX_TOKENS", 10_000)
    with pytest.raises(ad.ModelError, match="over 10,000 loop passes"):
        printed("for (;;) for (int i=0; i<10; i++) {}")
    doubling = "".join(f"  #define M{i + 1} M{i} M{i}\n" for i in range(60))
    with pytest.raises(ad.ModelError, match="exceeds 10,000 tokens"):
        printed("M60", rest=f"GLOBALS_SECTION\n{doubling}")


def test_exit_carries_the_status_and_the_last_words(build):
    with pytest.raises(TemplateExit, match=r"line 2: .*exit\(3\)(.|\n)*check value is 7") as caught:
        build(data='!! cerr << "check value is " << 7 << endl; ad_exit(3);')
    assert caught.value.status == 3


@pytest.mark.parametrize(
    "name", ["../escaped.txt", "{root}/escaped.txt", "link/escaped.txt", "..\\\\escaped.txt"]
)
def test_writing_outside_the_runs_folder_needs_permission(build, tmp_path, name):
    output = tmp_path / "run"
    output.mkdir()
    if name.startswith("link"):
        try:
            (output / "link").symlink_to(tmp_path)
        except OSError:
            pytest.skip("Windows lets only some users make links")
    data = f'!! ofstream out("{name.format(root=tmp_path.as_posix())}"); out << 1;'
    with pytest.raises(ad.ModelError, match="line 2: .*outside the run's folder"):
        build(data=data, output=output)
    assert not (tmp_path / "escaped.txt").exists()
    build(data=data, output=output, write_anywhere=True)
    assert (tmp_path / "escaped.txt").read_text() == "1"


def test_by_default_nothing_is_written_beside_the_template(build, tmp_path):
    model = build(data='!! ofstream out("log.txt"); out << 1;')
    assert not (tmp_path / "log.txt").exists()
    assert (model.output / "log.txt").read_text() == "1"


DATA = {
    "catage": "3 3  5 4 3 6 5 4 7 6 5  1 2 3  0.2",
    "pella_t": "3  1 5 2  2 6 2  3 4 1",
    "albacore": "2  1 5 2  2 6 2",
    "orange": "3  30 60 90  100 400 700  2  2 1",
}
SIGNS = "( ) { } [ ] ; , . * / - ++ = += < && ! ? : << >> # \" ' \\ /* @ & !! 0 -1 1e999 99999999999 2.5"
WORDS = "int void dvector adstring if else for while return break case sum value active cout FUNCTION .sd"
ODDITIES = ["\n", "\0", "é", '"text"', "\nDATA_SECTION\n", "\n #define A(x) A(x)##x\n", "\n LOCAL_CALCS\n"]
PIECES = [*SIGNS.split(), *WORDS.split(), *ODDITIES]


def mutated(text, rng):
    words = re.findall(r"\w+|\s+|.", text)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, change = rng.randrange(len(words)), rng.random()
        if change < 0.25:
            del words[at : at + rng.choice([1, 1, 5])]
        elif change < 0.55:
            words.insert(at, f" {rng.choice(PIECES)} ")
        else:
            same_sort = [word for word in words if word[0].isalnum() == words[at][0].isalnum()]
            words[at] = rng.choice(same_sort if change < 0.85 else PIECES)
    return "".join(words)


def fuzz(folder, seed):
    """Whether a damaged template ran. If it did not, the error must be ours, and name a file."""
    rng = random.Random(seed)
    name = rng.choice(sorted(DATA))
    (folder / "m.tpl").write_text(
        mutated((Path(__file__).parent / "templates" / f"{name}.tpl").read_text(), rng)
    )
    (folder / "m.dat").write_text(DATA[name])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ad.AdmbpyWarning)
            model = ad.load_tpl(folder / "m.tpl", output=folder)
            problem = model.problem
            point = (problem.parameters.start, problem.random.start)
            problem.reporting(problem.stage(problem.last_phase, True, *point), *point)
            assert isinstance(model.evaluate(*point), float)
            model.report(np.zeros(1))
    except ad.AdmbpyError as error:
        assert re.search(r"m\.(tpl|dat)", str(error)), f"seed {seed}: {error}"
        return False
    return True


def test_fuzzed_templates_give_only_clear_errors(tmp_path, monkeypatch):
    for module in (control, runtime):
        monkeypatch.setattr(module, "MAX_LOOP_PASSES", 200)
    monkeypatch.setattr(machine, "MAX_STEPS", 20_000)
    ran = sum(fuzz(tmp_path, seed) for seed in range(250))
    assert 10 < ran < 200
