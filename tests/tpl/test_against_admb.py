"""C++ beyond arithmetic, and the library. Each case was compiled with ADMB 13.2, and has what that printed."""

import io
import warnings
from pathlib import Path

import pytest

import admbpy as ad
from admbpy.admb.tpl.unsupported import unsupported

HERE = Path(__file__).parent
CASES = [line.split("\t") for line in (HERE / "cpp_cases.txt").read_text().splitlines()[1:]]


def run(folder, code):
    path, screen = folder / "cases.tpl", io.StringIO()
    path.write_text((HERE / "templates" / "cases.tpl").read_text().replace("CASE", code))
    assert unsupported(path) == []
    ad.load_tpl(path, screen=screen)
    return " ".join(screen.getvalue().split())


@pytest.mark.parametrize(("name", "code", "expected"), CASES, ids=[case[0] for case in CASES])
def test_a_case_prints_what_it_prints_in_admb(tmp_path, name, code, expected):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*`sqr` is the square")
        assert run(tmp_path, code) == expected


@pytest.mark.parametrize(
    ("code", "expected", "warning"),
    [
        ("long big = 4000000000L; int k = big; P(k)", "-294967296;", "does not fit in an `int`"),
        ("int k = 2.3e9; P(k)", "-2147483648;", "does not fit in an `int`"),
        ("v *= v(2); P(v)", "7 12.25 61.25 98;", "later elements get its changed value"),
        ("P(iv + 0.5)", "1 2 3 4;", "0.5 loses its fraction"),
        ("P(pow(iv, 0.5))", "1 1 1 1;", "0.5 loses its fraction"),
        ("P(dbinom(d, d + 7., d/10.))", "5.122385;", "is 34.25 higher"),
        ("P(dbeta(1., 2., 3.))", "inf;", "ADMB would give 0"),
        ('int k = 9; ifstream in("absent"); in >> k; P(k)', "9;", "There is no file"),
        ("char c = 'x'; cin >> c; P(c)", "x;", "from the keyboard"),
    ],
)
def test_a_trap_of_admb_gets_a_warning(tmp_path, code, expected, warning):
    with pytest.warns(ad.AdmbpyWarning, match=warning):
        assert run(tmp_path, code) == expected
