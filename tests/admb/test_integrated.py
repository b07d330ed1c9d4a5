"""`-random`, on a one-way layout whose marginal likelihood is a normal density."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import admbpy as ad
from admbpy.admb.run import main

Y = np.array([1.2, -0.7, 3.1, 0.4, 2.2, -1.9, 4.0, 0.9, 2.6, -0.2])
TEMPLATE = """\
DATA_SECTION
  init_vector y(1,10)
PARAMETER_SECTION
  init_number level
  {effects}
  {scale}
  init_bounded_dev_vector other(1,2,-9,9)
  sdreport_number last
  objective_function_value f
PROCEDURE_SECTION
  dvariable sd = {sd};
  last = level + dev(10);
  f = norm2(other - 3) + 2*norm2(other) - 18;
  f += {terms};
REPORT_SECTION
  report << "objective" << endl << f << endl;
"""
CENTRED = "0.5*norm2((y - level - dev)/0.8) + 0.5*norm2(dev/sd)"
SCALES = {
    "s": "init_bounded_number s(0.01,8,2)",
    "exp(s)": "init_bounded_number s(-3,3,2)",
    "1/sqrt(s)": "init_bounded_number s(0.01,8,2)",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.dat").write_text(" ".join(map(str, Y)))


def run(terms, sd="s", effects="init_bounded_vector dev(1,10,-9,9)", names="dev"):
    Path("m.tpl").write_text(TEMPLATE.format(effects=effects, scale=SCALES[sd], sd=sd, terms=terms))
    return main(["m", "-nox", "-random", names])


@pytest.mark.parametrize("sd", SCALES)
@pytest.mark.parametrize(
    "terms",
    [
        f"{CENTRED} + 10*log(sd)",
        "0.5*norm2((y - level - sd*dev)/0.8) + 0.5*norm2(dev)",
        "0.5*norm2((y - level - dev - sd*sd/2)/0.8) + 0.5*norm2(dev/sd + sd/2) + 10*log(sd)",
    ],
)
def test_the_marginal_likelihood(terms, sd, capsys):
    assert run(terms, sd) == 0 and "Warning" not in capsys.readouterr().err
    par, spread = ad.read_admb("m.par"), Y.std()
    # The template leaves out the constants of both densities, and the integral supplies one of them.
    expected = -stats.norm.logpdf(Y, Y.mean(), spread).sum() - 10 * np.log(0.8) - 10 * np.log(2 * np.pi)
    assert par.objective == pytest.approx(expected, abs=1e-6) and par.n_parameters == 4
    assert ad.read_admb("m.rep")["objective"] == pytest.approx(expected, rel=1e-5)
    s, effects = float(par.values["s"]), np.sqrt(spread**2 - 0.64)
    assert {"s": s, "exp(s)": np.exp(s), "1/sqrt(s)": abs(s) ** -0.5}[sd] == pytest.approx(effects, rel=1e-5)
    assert list(par.values) == ["level", "dev", "s", "other"]
    assert ad.read_admb("m.std")["se"].iloc[0] == pytest.approx(spread / 10**0.5, rel=1e-3)


@pytest.mark.parametrize("sd", SCALES)
def test_a_penalty_without_its_normalising_term_is_warned_of(sd, capsys):
    run(CENTRED, sd)
    assert "`dev` seems to lack its normalising term in `s`" in capsys.readouterr().err


def test_what_a_random_effect_loses_is_told(capsys):
    assert run(f"{CENTRED} + 10*log(sd)", effects="init_bounded_dev_vector dev(1,10,-1,1)") == 0
    said = capsys.readouterr().err
    assert "not made to sum to zero" in said and "left its bounds (-1, 1)" in said
    fit = pytest.warns(ad.AdmbpyWarning, lambda: ad.load_tpl("m.tpl", random="dev").fit())
    assert fit.nll == pytest.approx(ad.read_admb("m.par").objective)


def test_only_an_estimated_parameter_can_be_random(capsys):
    assert run(CENTRED, names="devs") == 2 and "Did you mean `dev`?" in capsys.readouterr().err
    assert (
        run(CENTRED, effects="init_vector dev(1,10,-1)") == 2
        and "phase is negative" in capsys.readouterr().err
    )
