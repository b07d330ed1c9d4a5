"""Each model as a template and as a class, against what ADMB and TMB gave for it."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from peer_files import Numbers, read_cor, read_par

import admbpy as ad
from admbpy.admb.run import main

HERE = Path(__file__).parent


class Cohorts(ad.Model):
    M = ad.Data()
    weight = ad.Data("age")
    landed = ad.Data("year", "age")
    survey = ad.Data("year")
    log_R = ad.Parameter(7.0)
    log_q = ad.Parameter(0.0)
    log_F = ad.Parameter(-1.5, "year", lower=-6, upper=1)
    dev = ad.Parameter(0.0, "year", lower=-5, upper=5, sum_to_zero=True)
    a50 = ad.Parameter(3.0, lower=1, upper=6)
    slope = ad.Parameter(1.0, lower=0.1, upper=5)
    sd_catch = ad.Parameter(0.3, lower=0.01, upper=2)

    def procedure(self):
        age = jnp.arange(len(self.weight))
        F = jnp.outer(jnp.exp(self.log_F), jax.nn.sigmoid(self.slope * (age + 1 - self.a50)))
        Z = F + self.M

        def year(alive, now):
            N = alive.at[0].set(jnp.exp(self.log_R + now[0]))
            return jnp.roll(N * jnp.exp(-now[1]), 1), N

        _, N = jax.lax.scan(year, jnp.exp(self.log_R - self.M * age), (self.dev, Z))
        biomass, misfit = N @ self.weight, jnp.log(self.landed / (F / Z * N * -jnp.expm1(-Z)))
        self.add_nll("landed", jnp.log(self.sd_catch) + 0.5 * (misfit / self.sd_catch) ** 2)
        self.add_nll("survey", 0.5 * ((jnp.log(self.survey / biomass) - self.log_q) / 0.15) ** 2)
        self.add_nll("dev", 0.5 * (self.dev / 0.5) ** 2)
        self.report("biomass", biomass, "year")
        self.report("depletion", biomass[-1] / biomass[0])


class Walk(ad.Model):
    count = ad.Data("year")
    level = ad.Parameter(2.0)
    rho = ad.Parameter(0.5, lower=-0.99, upper=0.99)
    sd = ad.Parameter(0.5, lower=0.01, upper=3)
    u = ad.RandomEffect(0.0, "year")

    def procedure(self):
        self.process("u", ad.AR1(self.rho, self.sd / jnp.sqrt(1 - self.rho**2)))
        self.observe("count", ad.Poisson(jnp.exp(self.level + self.u)))


class Hauls(ad.Model):
    length = ad.Data("haul", "fish")
    mature = ad.Data("haul", "fish")
    L50 = ad.Parameter(30.0, lower=10, upper=60)
    slope = ad.Parameter(0.2, lower=0.01, upper=2)
    log_sd = ad.Parameter(0.0)
    u = ad.RandomEffect(0.0, "haul")

    def procedure(self):
        logit = self.slope * (self.length - self.L50) + jnp.exp(self.log_sd) * self.u[:, None]
        self.process("u", ad.Normal(0, 1))
        self.observe("mature", ad.Binomial(1, logit=logit))


def as_class(name):
    numbers = Numbers(HERE / f"{name}.dat")
    rows = numbers.count()
    if name == "walk":
        return Walk(count=numbers.take(rows))
    columns = numbers.count()
    if name == "hauls":
        return Hauls(length=numbers.take(rows, columns), mature=numbers.take(rows, columns))
    M, weight = numbers.take(), numbers.take(columns)
    return Cohorts(M=M, weight=weight, landed=numbers.take(rows, columns), survey=numbers.take(rows))


def run(name, *flags):
    for suffix in ("tpl", "dat"):
        shutil.copy(HERE / f"{name}.{suffix}", ".")
    assert main([name, "-nox", *flags]) == 0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


each_model = pytest.mark.parametrize("name", ["cohorts", "walk", "hauls"])


@each_model
def test_a_template_writes_admbs_files(name):
    run(name)
    names, values, errors, correlation = read_cor(HERE / "admb" / f"{name}.cor")
    ours = read_cor(Path(f"{name}.cor"))
    assert ours[0] == names
    # ADMB prints five digits, takes its Hessian by differences, and displaces the values beside random effects.
    assert (abs(ours[1] - values) <= 0.01 * errors + 1e-4 * abs(values)).all()
    np.testing.assert_allclose(ours[2], errors, rtol=2e-3)
    np.testing.assert_allclose(ours[3], correlation, atol=2e-3)
    for path in (HERE / "admb").glob(f"{name}.p*"):
        (objective, estimates), (expected, theirs) = read_par(Path(path.name)), read_par(path)
        assert objective == pytest.approx(expected, abs=1e-6) and list(estimates) == list(theirs)
        for key, value in theirs.items():
            np.testing.assert_allclose(estimates[key], value, atol=1e-4, err_msg=f"{key} in {path.name}")
    if name == "cohorts":
        report = Numbers(Path("cohorts.rep")).take(28)
        np.testing.assert_allclose(report, Numbers(HERE / "admb" / "cohorts.rep").take(28), rtol=2e-5)


@each_model
@pytest.mark.parametrize("form", ["template", "class"])
def test_a_fit_is_tmbs(name, form):
    fit = (as_class(name) if form == "class" else ad.load_tpl(HERE / f"{name}.tpl")).fit()
    theirs = pd.read_csv(HERE / "tmb" / f"{name}.csv")
    assert fit.converged and fit.nll == pytest.approx(theirs["value"][0], abs=1e-6)
    for key, rows in theirs[1:].groupby("name"):
        # The recorded dev vector is not centred, which adds 1/20000 to its variances.
        errors = np.sqrt(rows["se"] ** 2 - (key == "dev" and form == "class") / 20000)
        assert (abs(np.ravel(fit.estimate(key)) - rows["value"]) <= 1e-3 * errors).all(), key
        np.testing.assert_allclose(np.ravel(fit.se(key)), errors, rtol=1e-4, err_msg=key)


def test_quadrature_is_admbs():
    expected, estimates = read_par(HERE / "admb" / "hauls_gh.par")
    run("hauls", "-gh", "12")
    fit = as_class("hauls").fit(integration=ad.GaussHermite(12))
    assert [read_par(Path("hauls.par"))[0], fit.nll] == pytest.approx([expected] * 2, abs=1e-6)
    for key in ("L50", "slope", "log_sd"):
        assert fit.estimate(key) == pytest.approx(estimates[key][0], abs=1e-3 * fit.se(key))
