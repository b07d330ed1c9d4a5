"""ADMB's and TMB's own answers for eight models with random effects."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import peer_models
import pytest
from peer_files import Numbers, assert_matches_admb, flat, read_reference

import admbpy as ad
from admbpy.results.result import record_of

pytestmark = pytest.mark.usefixtures("each_engine")


class Orange(ad.Model):
    y = ad.Data("row")
    age = ad.Data("row")
    tree = ad.Data("row")
    beta = ad.Parameter(0, 3, lower=-50, upper=200)
    log_sigma = ad.Parameter(1, lower=-6, upper=5)
    log_sigma_u = ad.Parameter(-2, lower=-10, upper=5, phase=2)
    u = ad.RandomEffect(lambda data: np.zeros(data.tree.max() + 1), phase=2)

    def procedure(self):
        top, middle, width = jnp.array([192, 726, 356]) + self.beta
        mean = (top + self.u[self.tree]) / (1 + jnp.exp(-(self.age - middle) / width))
        self.add_nll("trees", self.log_sigma_u + 0.5 * (self.u / jnp.exp(self.log_sigma_u)) ** 2)
        self.add_nll("rows", self.log_sigma + 0.5 * ((self.y - mean) / jnp.exp(self.log_sigma)) ** 2)


def test_orange(peer_cases):
    dat = Numbers(peer_cases / "orange/orange.dat")
    n = dat.count()
    y, age, rows = dat.take(n), dat.take(n), dat.take(dat.count()).astype(int)
    fit = Orange(y=y, age=age, tree=np.repeat(np.arange(5), rows)).fit()
    assert_matches_admb(fit, peer_cases / "orange")
    assert "diagonal" in str(fit)


class Polio(ad.Model):
    y = ad.Data("month")
    X = ad.Data("month", "term")
    b = ad.Parameter(0, "term", lower=-100, upper=100)
    a = ad.Parameter(0, lower=-1, upper=1, phase=2)
    log_sigma = ad.Parameter(0, lower=-3, upper=3, phase=2)
    u = ad.RandomEffect(0, "month", phase=2)

    def procedure(self):
        u, a, eta = self.u, self.a, self.X @ self.b + self.u
        squares = (1 - a**2) * u[0] ** 2 + jnp.sum((u[1:] - a * u[:-1]) ** 2)
        self.add_nll(
            "u", len(u) * self.log_sigma - jnp.log(1 - a**2) / 2 + squares / 2 / jnp.exp(2 * self.log_sigma)
        )
        self.add_nll("y", jnp.exp(eta) - self.y * eta)


def test_polio(peer_cases):
    dat = Numbers(peer_cases / "polio/polio.dat")
    y = dat.take(dat.count())
    fit = Polio(y=y, X=dat.take(len(y), dat.count())).fit()
    assert_matches_admb(fit, peer_cases / "polio")
    assert "banded" in str(fit)


class Logistic(ad.Model):
    y = ad.Data("row")
    X = ad.Data("row", "term")
    Z = ad.Data("row", "effect")
    b = ad.Parameter(-1, "term", lower=-10, upper=10)
    log_sigma = ad.Parameter(1.5, lower=-6, upper=5, phase=2)
    u = ad.RandomEffect(0, "effect", phase=2)

    def procedure(self):
        eta = self.X @ self.b + self.Z @ self.u
        self.add_nll("u", self.log_sigma + self.u**2 / 2 / jnp.exp(2 * self.log_sigma))
        self.add_nll("y", jnp.log(1 + jnp.exp(eta)) - self.y * eta)
        self.report("sigma", jnp.exp(self.log_sigma))


def test_logistic(peer_cases):
    dat = Numbers(peer_cases / "logistic/logistic.dat")
    y = dat.take(dat.count())
    fit = Logistic(y=y, X=dat.take(len(y), dat.count()), Z=dat.take(len(y), dat.count())).fit()
    assert_matches_admb(fit, peer_cases / "logistic")


def assert_matches_tmb(model, folder, start=None):
    reference, effects = read_reference(folder), pd.read_csv(folder / "random_effects.csv")
    fit = model.fit(start=start)
    names, random = (
        record_of(fit).results.quantities.of("parameter"),
        record_of(fit).results.quantities.of("random effect"),
    )
    assert fit.converged, fit.problems
    assert fit.nll == pytest.approx(reference["objective"], abs=1e-5)
    assert (np.abs(flat(fit.estimate, names) - reference["estimate"]) < 0.01 * reference["std_error"]).all()
    np.testing.assert_allclose(flat(fit.se, names), reference["std_error"], rtol=0.01)
    assert (
        np.abs(flat(fit.estimate, random)[: len(effects)] - effects.estimate) < 0.01 * effects.std_error
    ).all()
    np.testing.assert_allclose(flat(fit.se, random)[: len(effects)], effects.std_error, rtol=0.01)

    surface, zeros = record_of(fit).optimum.surface, np.zeros(len(record_of(fit).optimum.point.u))
    begin = surface.at(reference["start"].astype(float), zeros)
    assert begin.value == pytest.approx(reference["objective_at_start"], rel=1e-8)
    np.testing.assert_allclose(begin.gradient, reference["gradient_at_start"], rtol=1e-5, atol=1e-5)
    end = surface.at(reference["estimate"], zeros)
    assert end.value == pytest.approx(reference["objective"], abs=1e-6)
    joint = surface.backend.outputs(end.x, end.u).components.sum()
    assert joint == pytest.approx(reference["joint_objective_at_estimates"], rel=1e-7)
    return fit


class ThetaLogistic(ad.Model):
    y = ad.Data("t")
    logr0 = ad.Parameter(0)
    logtheta = ad.Parameter(0)
    logK = ad.Parameter(6)
    logQ = ad.Parameter(0)
    logR = ad.Parameter(0)
    X = ad.RandomEffect(0, "t")

    def procedure(self):
        def step(x):
            growth = jnp.exp(self.logr0) * (1 - jnp.exp((x - self.logK) * jnp.exp(self.logtheta)))
            return ad.Normal(x + growth, jnp.exp(self.logQ / 2))

        self.process("X", ad.Markov(None, step))
        self.observe("y", ad.Normal(self.X, jnp.exp(self.logR / 2)))


def test_thetalog(peer_cases):
    assert_matches_tmb(
        ThetaLogistic(y=pd.read_csv(peer_cases / "thetalog/data.csv").y), peer_cases / "thetalog"
    )


def test_sam(peer_cases):
    assert_matches_tmb(peer_models.sam(peer_cases / "sam"), peer_cases / "sam")


class Spatial(ad.Model):
    y = ad.Data("site")
    X = ad.Data("site", 2)
    distance = ad.Data("site", "site")
    b = ad.Parameter(0, 2, lower=-100, upper=100)
    a = ad.Parameter(1.428571, lower=0.01, upper=3)
    log_sigma = ad.Parameter(-0.6931472, lower=-3, upper=3)
    u = ad.RandomEffect(0, "site")

    def procedure(self):
        self.process("u", ad.MultivariateNormal(0, jnp.exp(-self.a * self.distance)))
        eta = self.X @ self.b + jnp.exp(self.log_sigma) * self.u
        self.add_nll("y", jnp.exp(eta) - self.y * eta)


def test_spatial(peer_cases):
    table = pd.read_csv(peer_cases / "spatial/data.csv")
    places = table[["east", "north"]].to_numpy()
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    assert_matches_tmb(Spatial(y=table.y, X=table[["x1", "x2"]], distance=distance), peer_cases / "spatial")


class OrangeBig(Orange):
    beta = ad.Parameter(0, 3, lower=-10, upper=10)
    log_sigma = ad.Parameter(1, lower=-5, upper=5)
    log_sigma_u = ad.Parameter(2, lower=-5, upper=5)
    u = ad.RandomEffect(0, 5000)

    def procedure(self):
        super().procedure()
        self.report("sds", jnp.exp(jnp.array([self.log_sigma, self.log_sigma_u])))


def test_orange_big(peer_cases):
    folder = peer_cases / "orange_big"
    table = pd.read_csv(folder / "data.csv")
    trees = (table.tree.to_numpy() - 1 + 5 * np.arange(1000)[:, None]).ravel()
    fit = assert_matches_tmb(
        OrangeBig(y=np.tile(table.y, 1000), age=np.tile(table.t, 1000), tree=trees), folder
    )
    np.testing.assert_allclose(fit.se("sds"), read_reference(folder)["derived_std_error"], rtol=0.01)


def test_sdv_multi(peer_cases):
    assert_matches_tmb(peer_models.sdv_multi(peer_cases / "sdv_multi"), peer_cases / "sdv_multi")
