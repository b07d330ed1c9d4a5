"""ADMB's files for Python classes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import admbpy as ad
from admbpy import read_dat, read_start
from admbpy.admb.run import main

SOURCE = """\
import jax.numpy as jnp
import admbpy as ad

class Groups(ad.Model):
    n_group = ad.Data()
    y = ad.Data("group", 2)
    sd = ad.Data(default=1.0)
    level = ad.Parameter(1.0, lower=0)
    effect = ad.Parameter(0.0, "group", lower=-5, upper=5, phase=2, sum_to_zero=True)

    def procedure(self):
        self.observe("y", ad.Normal(self.level + self.effect[:, None], self.sd))
        self.report("first", self.level + self.effect[0])
"""
DATA = "# groups\n3\n0.5 1.5\n1 3\n5 7\n999\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("g.py").write_text(SOURCE)
    Path("g.dat").write_text(DATA)


@pytest.fixture(scope="module")
def groups():
    namespace = {"__name__": __name__}
    exec(SOURCE, namespace)
    return namespace["Groups"]


def test_a_fit_writes_files_that_read_back(groups):
    model = read_dat(groups, "g.dat")
    fit = model.fit()
    fit.write_admb("out/g")
    par, cor, stored = (ad.read_admb(f"out/{name}") for name in ("g.par", "g.cor", "admodel.cov"))
    assert par.n_parameters == 4 and par.objective == pytest.approx(fit.nll)
    assert cor.table["name"].tolist() == ["level", "effect", "effect", "effect", "first"]
    np.testing.assert_allclose(cor.table["value"], [3, -2, -1, 3, 1])
    # As for ADMB's dev vectors, each covariance within the vector is 1/20000 more than the centred one.
    natural = stored.matrix * np.outer(stored.scale, stored.scale)
    np.testing.assert_allclose(natural[1:, 1:], (np.eye(3) - 1 / 3) / 2 + 1 / 20000)
    np.testing.assert_allclose(cor.table["se"][[1, 5]], [6**-0.5, 2**-0.5], rtol=1e-4)
    np.testing.assert_allclose(ad.read_admb("out/admodel.hes").matrix @ stored.matrix, np.eye(4), atol=1e-9)
    assert ad.read_admb("out/g.rep")["first"] == pytest.approx(1)
    for name in ("out/g.par", "out/g.bar"):
        np.testing.assert_allclose(read_start(model, name)["effect"], [-2, -1, 3])
    model.fit(hessian="none").write_admb("out/g")
    assert not Path("out/g.std").exists()


def test_reading_data(groups):
    assert np.isnan(read_dat(groups, "g.dat", missing=7).y[2, 1])
    with pytest.raises(ad.DataError, match="given as 4"):
        read_dat(groups, "g.dat", lengths={"group": 4})
    Path("g.dat").write_text(DATA.replace("\n3\n", "\n2\n"))
    with pytest.warns(ad.AdmbpyWarning, match="left over after line 4"):
        read_dat(groups, "g.dat")

    class Unsized(ad.Model):
        y = ad.Data("year")

    with pytest.raises(ad.ModelError, match="n_year = ad.Data"):
        read_dat(Unsized, "g.dat")


def test_the_command_line_runs_a_class(capsys):
    assert main(["g.py", "-lprof", "level", "-mcmc", "200", "-mcsave", "10"]) == 0
    assert ad.read_admb("g.p01").n_parameters == 1
    limits = ad.read_admb("level.plt").profile.limits.loc[0.95, ["lower", "upper"]]
    assert limits.tolist() == pytest.approx(stats.norm.interval(0.95, 3, 6**-0.5), abs=1e-4)
    assert main(["g.py:Groups", "-mceval"]) == 0
    draws = ad.read_admb("g.psv")
    np.testing.assert_allclose(pd.read_csv("g_mceval.csv")["first"], draws[:, 0] + draws[:, 1])

    Path("g.py").write_text(SOURCE.replace("lower=0", "lower=zero"))
    assert main(["g.py"]) == 2
    assert "g.py, line 8, in `level" in capsys.readouterr().err and not Path("g.std").exists()


def test_quadrature_changes_the_objective():
    Path("p.py").write_text(
        "import jax.numpy as jnp\nimport admbpy as ad\n"
        "class Counts(ad.Model):\n"
        "    y = ad.Data(3)\n    u = ad.RandomEffect(0.0, 3)\n    mean = ad.Parameter(0.0)\n"
        "    def procedure(self):\n"
        "        self.process('u', ad.Normal(self.mean, 1.0))\n"
        "        self.observe('y', ad.Poisson(jnp.exp(self.u)))\n"
    )
    Path("p.dat").write_text("0 1 4")
    assert main(["p.py", "-gh", "30", "-nohess"]) == 0
    par = ad.read_admb("p.par")
    assert list(par.values) == ["u", "mean"]

    def chance(y):
        return integrate.quad(
            lambda u: stats.norm.pdf(u, par.values["mean"]) * stats.poisson.pmf(y, np.exp(u)), -9, 9
        )[0]

    assert par.objective == pytest.approx(-np.log([chance(y) for y in (0, 1, 4)]).sum(), abs=1e-6)
