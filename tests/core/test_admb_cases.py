"""ADMB's own answers for five models without random effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from peer_files import Numbers, assert_matches_admb

import admbpy as ad

pytestmark = pytest.mark.usefixtures("each_engine")


class Simple(ad.Model):
    x = ad.Data("n")
    y = ad.Data("n")
    b0 = ad.Parameter(0)
    b1 = ad.Parameter(0)

    def procedure(self):
        self.add_nll("fit", len(self.y) / 2 * jnp.log(jnp.mean((self.y - self.b0 - self.b1 * self.x) ** 2)))


def test_simple(peer_cases):
    dat = Numbers(peer_cases / "simple/simple.dat")
    n = dat.count()
    assert_matches_admb(Simple(x=dat.take(n), y=dat.take(n)).fit(), peer_cases / "simple")


class BevertonHolt(ad.Model):
    ssb = ad.Data("n")
    log_recruits = ad.Data("n")
    loga = ad.Parameter(0)
    logb = ad.Parameter(0)
    logSigma = ad.Parameter(0)

    def procedure(self):
        mean = self.loga + jnp.log(self.ssb) - jnp.log(1 + jnp.exp(self.logb) * self.ssb)
        self.observe("log_recruits", ad.Normal(mean, jnp.exp(self.logSigma)))
        self.report("sigmaSq", jnp.exp(2 * self.logSigma))
        self.report("loga_pl", self.loga)
        self.report("logb_pl", self.logb)


def test_bevholt(peer_cases):
    dat = Numbers(peer_cases / "bevholt/bevholt.dat")
    ssb, log_recruits = dat.take(dat.count(), dat.count()).T
    assert_matches_admb(BevertonHolt(ssb=ssb, log_recruits=log_recruits).fit(), peer_cases / "bevholt")


class Albacore(ad.Model):
    catch = ad.Data("year")
    log_index = ad.Data("year")
    log_r = ad.Parameter(-1)
    log_K = ad.Parameter(5.7)
    log_q = ad.Parameter(-1.4)
    log_sigma = ad.Parameter(-2)

    def procedure(self):
        r, K, q = jnp.exp(self.log_r), jnp.exp(self.log_K), jnp.exp(self.log_q)

        def step(biomass, catch):
            after, penalty = ad.posfun(biomass + r * biomass * (1 - biomass / K) - catch, 1.0)
            return after, (after, penalty)

        _, (later, penalty) = jax.lax.scan(step, K, self.catch)
        biomass = jnp.append(K, later)
        self.observe("log_index", ad.Normal(jnp.log(q * biomass[:-1]), jnp.exp(self.log_sigma)))
        self.penalty("floor", 1000 * penalty)
        for name, value in {"r": r, "K": K, "q": q, "MSY": r * K / 4, "B": biomass}.items():
            self.report(name, value)


def test_albacore(peer_cases):
    dat = Numbers(peer_cases / "albacore/albacore.dat")
    _, catch, index = dat.take(dat.count(), 3).T
    assert_matches_admb(Albacore(catch=catch, log_index=np.log(index)).fit(), peer_cases / "albacore")


class CatchAtAge(ad.Model):
    catch = ad.Data("year", "age")
    effort = ad.Data("year")
    M = ad.Data()
    log_q = ad.Parameter(-1)
    log_popscale = ad.Parameter(5)
    log_sel_coff = ad.Parameter(0, 6, lower=-15, upper=15, phase=2, sum_to_zero=True)
    log_relpop = ad.Parameter(0, 18, lower=-15, upper=15, phase=2, sum_to_zero=True)
    effort_devs = ad.Parameter(0, "year", lower=-5, upper=5, phase=3, sum_to_zero=True)

    def procedure(self):
        years, ages = self.catch.shape
        selectivity = jnp.append(self.log_sel_coff, self.log_sel_coff[-1])
        F = jnp.exp(self.log_q + selectivity + self.effort_devs[:, None]) * self.effort[:, None]
        Z = F + self.M
        first = jnp.exp(self.log_popscale + self.log_relpop)

        def step(numbers, year):
            recruits, z = year
            after = jnp.append(recruits, (numbers * jnp.exp(-z))[:-1])
            return after, after

        start = jnp.append(first[0], first[years:])
        N = jnp.vstack([start, jax.lax.scan(step, start, (first[1:years], Z[:-1]))[1]])
        C = F / Z * (1 - jnp.exp(-Z)) * N
        self.add_nll("cohorts", 0.01 * self.log_relpop**2)
        self.add_nll("mean F", jnp.where(self.last_phase, 0.001, 1000) * jnp.log(F.mean() / 0.2) ** 2)
        misfit = jnp.sum((C - self.catch) ** 2 / (0.01 + C)) + 0.1 * jnp.sum(self.effort_devs**2)
        self.add_nll("catch", 48 * jnp.log(misfit))
        predicted = (N[-1] * jnp.exp(-Z[-1]))[:-1]
        self.report("avg_F", F.mean())
        self.report("predicted_N", predicted)
        self.report("ratio_N", predicted / N[0, 1:])
        self.report("pred_B", predicted @ np.sqrt(np.arange(1, ages) / (ages - 1)))


def test_catage(peer_cases):
    dat = Numbers(peer_cases / "catage/catage.dat")
    years, ages = dat.count(), dat.count()
    fit = CatchAtAge(catch=dat.take(years, ages), effort=dat.take(years), M=dat.take()).fit()
    assert_matches_admb(fit, peer_cases / "catage", centred=["log_sel_coff", "log_relpop", "effort_devs"])
    assert fit.aic == 2 * fit.nll + 2 * (38 - 3)


class PellaTomlinson(ad.Model):
    catch = ad.Data("year")
    effort = ad.Data("year")
    r = ad.Parameter(1, lower=0, upper=5, phase=2)
    beta = ad.Parameter(1, lower=0, upper=5)
    log_binit = ad.Parameter(lambda data: np.log(data.catch[0] / (0.4 * data.effort[0])), phase=2)
    q = ad.Parameter(0.5, lower=0, upper=1)
    m = ad.Parameter(2, lower=1, upper=10, phase=4)
    effort_devs = ad.Parameter(0, "year", lower=-5, upper=5, phase=3, sum_to_zero=True)
    k_devs = ad.Parameter(0, 55, lower=-5, upper=5, phase=4)

    def procedure(self):
        n, phase = len(self.catch), self.current_phase
        F = self.q * self.effort * jnp.exp(self.effort_devs)
        first = jnp.where(phase == 1, self.catch[0] / (self.q * self.effort[0]), jnp.exp(self.log_binit))
        k = first / self.beta * jnp.exp(jnp.append(0, jnp.cumsum(self.k_devs)))

        def year(biomass, inputs):
            k, F = inputs
            catch = 0
            for _ in range(2):
                biomass *= (1 + self.r / 2) / (1 + (self.r * (biomass / k) ** (self.m - 1) + F) / 2)
                catch += F * biomass / 2
            return biomass, catch

        last, predicted = jax.lax.scan(year, first, (k, F))
        R = jnp.sum(jnp.log(self.catch / (predicted + jnp.where(phase < 4, 1e-10, 0))) ** 2)
        R += 0.1 * jnp.sum(self.effort_devs**2) + 10 * jnp.sum(self.k_devs**2)
        self.add_nll("catch", jnp.array([n / 2, n / 2, n, (3 * n - 1) / 2])[phase - 1] * jnp.log(R))
        self.add_nll("mean F", jnp.where(phase < 3, 1000, 0) * jnp.log(F.mean() / 0.4) ** 2)
        self.add_nll("shape", 2 * jnp.log(self.m - 1) ** 2)
        reports = {"k_1": k[0], "k_last": k[-1], "k_change": k[-1] - k[0], "k_ratio": k[-1] / k[0]}
        for name, value in {**reports, "B_projected": last}.items():
            self.report(name, value)


def test_pella_t(peer_cases):
    dat = Numbers(peer_cases / "pella_t/pella_t.dat")
    _, catch, cpue = dat.take(dat.count(), 3).T
    fit = PellaTomlinson(catch=catch, effort=catch / cpue / np.mean(catch / cpue)).fit()
    assert_matches_admb(fit, peer_cases / "pella_t", centred=["effort_devs"])
