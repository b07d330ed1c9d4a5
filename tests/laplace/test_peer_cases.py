"""ADMB's and TMB's own answers for eight models with random effects."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from peer_files import Numbers, assert_matches_admb, flat, read_reference

import admbpy as ad
from admbpy.inference import outputs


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
        self.add_nll("u", len(u) * self.log_sigma - jnp.log(1 - a**2) / 2 + squares / 2 / jnp.exp(2 * self.log_sigma))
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
    names, random = fit._results.names("parameter"), fit._results.names("random effect")
    assert fit.converged, fit.problems
    assert fit.nll == pytest.approx(reference["objective"], abs=1e-5)
    assert (np.abs(flat(fit.estimate, names) - reference["estimate"]) < 0.01 * reference["std_error"]).all()
    np.testing.assert_allclose(flat(fit.se, names), reference["std_error"], rtol=0.01)
    assert (np.abs(flat(fit.estimate, random)[: len(effects)] - effects.estimate) < 0.01 * effects.std_error).all()
    np.testing.assert_allclose(flat(fit.se, random)[: len(effects)], effects.std_error, rtol=0.01)

    surface, stage, zeros = fit._optimum.surface, fit._optimum.stage, np.zeros(len(fit._optimum.point.u))
    begin = surface.at(reference["start"].astype(float), zeros)
    assert begin.value == pytest.approx(reference["objective_at_start"], rel=1e-8)
    np.testing.assert_allclose(begin.gradient, reference["gradient_at_start"], rtol=1e-5, atol=1e-5)
    end = surface.at(reference["estimate"], zeros)
    assert end.value == pytest.approx(reference["objective"], abs=1e-6)
    joint = outputs.evaluate(stage, end.x, end.u).components.sum()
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
    assert_matches_tmb(ThetaLogistic(y=pd.read_csv(peer_cases / "thetalog/data.csv").y), peer_cases / "thetalog")


class Sam(ad.Model):
    M = ad.Data("year", "age")
    maturity = ad.Data("year", "age")
    weight = ad.Data("year", "age")
    log_catch = ad.Data("year", "age")
    log_survey = ad.Data("year", 5)
    logFpar = ad.Parameter([-11, -10, -10, -9, -9])
    logSdLogFsta = ad.Parameter(-0.693147)
    logSdLogN = ad.Parameter([0.356675, -0.356675])
    logSdLogObs = ad.Parameter(-0.356675, 5)
    rec_loga = ad.Parameter(1)
    rec_logb = ad.Parameter(-12)
    rho = ad.Parameter(0.5, lower=0.01, upper=0.99)
    U = ad.RandomEffect(0, "year", 13)

    def procedure(self):
        log_N, log_F = self.U[:, :7], self.U[:, 7:]
        log_F_at_age = jnp.column_stack([log_F, log_F[:, -1]])
        Z = jnp.exp(log_F_at_age) + self.M
        covariance = jnp.exp(2 * self.logSdLogFsta) * ((1 - self.rho) * jnp.eye(6) + self.rho)
        self.add_nll("F", -ad.MultivariateNormal(0, covariance).log_density(log_F[1:] - log_F[:-1]))

        ssb = jnp.sum(jnp.exp(log_N) * self.maturity * self.weight, axis=1)[:-1]
        recruits = self.rec_loga + jnp.log(ssb) - jnp.log(1 + jnp.exp(self.rec_logb) * ssb)
        survivors = (log_N - Z)[:-1]
        oldest = jnp.log(jnp.exp(survivors[:, 5]) + jnp.exp(survivors[:, 6]))
        mean = jnp.column_stack([recruits, survivors[:, :5], oldest])
        sd = jnp.exp(self.logSdLogN)[np.minimum(np.arange(7), 1)]
        self.add_nll("N", -ad.Normal(mean, sd).log_density(log_N[1:]))

        sd = jnp.exp(self.logSdLogObs)
        catch = log_N + log_F_at_age + jnp.log((1 - jnp.exp(-Z)) / Z)
        self.observe("log_catch", ad.Normal(catch, sd[np.minimum(np.arange(7), 2)]))
        survey = self.logFpar + (log_N - 0.125 * Z)[:, :5]
        self.observe("log_survey", ad.Normal(survey, sd[3 + np.minimum(np.arange(5), 1)]))


def sam_model(folder):
    biology = pd.read_csv(folder / "biology.csv").pivot(index="year", columns="age")
    seen = pd.read_csv(folder / "observations.csv").pivot(index="year", columns=["fleet", "age"], values="value")
    return Sam(**{name: biology[name] for name in ("M", "maturity", "weight")}, log_catch=np.log(seen[1]), log_survey=np.log(seen[2]))


def test_sam(peer_cases):
    assert_matches_tmb(sam_model(peer_cases / "sam"), peer_cases / "sam")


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
    fit = assert_matches_tmb(OrangeBig(y=np.tile(table.y, 1000), age=np.tile(table.t, 1000), tree=trees), folder)
    np.testing.assert_allclose(fit.se("sds"), read_reference(folder)["derived_std_error"], rtol=0.01)


class Volatility(ad.Model):
    y = ad.Data("t", "series")
    phi = ad.Parameter(0.97, "series", lower=-0.99, upper=0.99)
    log_sigma = ad.Parameter(-1.7, "series", lower=-3, upper=3)
    mu_x = ad.Parameter(-0.5, "series", lower=-3, upper=3)
    off_diag_x = ad.Parameter(0, 3, lower=-5, upper=5)
    h = ad.RandomEffect(0, "t", "series")

    def procedure(self):
        self.process("h", ad.AR1(self.phi, jnp.exp(self.log_sigma) / jnp.sqrt(1 - self.phi**2)))
        c = self.off_diag_x
        root = jnp.array([[1, 0, 0], [c[0], 1, 0], [c[1], c[2], 1]])
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        log_sd = (self.mu_x + self.h) / 2
        self.add_nll("y", -ad.MultivariateNormal(0, root @ root.T).log_density(self.y * jnp.exp(-log_sd)))
        self.add_nll("y", log_sd)


def test_sdv_multi(peer_cases):
    assert_matches_tmb(Volatility(y=pd.read_csv(peer_cases / "sdv_multi/data.csv")), peer_cases / "sdv_multi")
