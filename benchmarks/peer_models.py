"""Two of TMB's example problems, which are both timed and tested. Their data are read in place."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import admbpy as ad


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

    def procedure(self) -> None:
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


def sam(folder: Path) -> Sam:
    biology = pd.read_csv(folder / "biology.csv").pivot(index="year", columns="age")
    seen = pd.read_csv(folder / "observations.csv").pivot(
        index="year", columns=["fleet", "age"], values="value"
    )
    return Sam(
        **{name: biology[name] for name in ("M", "maturity", "weight")},
        log_catch=np.log(seen[1]),
        log_survey=np.log(seen[2]),
    )


class Volatility(ad.Model):
    y = ad.Data("t", "series")
    phi = ad.Parameter(0.97, "series", lower=-0.99, upper=0.99)
    log_sigma = ad.Parameter(-1.7, "series", lower=-3, upper=3)
    mu_x = ad.Parameter(-0.5, "series", lower=-3, upper=3)
    off_diag_x = ad.Parameter(0, 3, lower=-5, upper=5)
    h = ad.RandomEffect(0, "t", "series")

    def procedure(self) -> None:
        self.process("h", ad.AR1(self.phi, jnp.exp(self.log_sigma) / jnp.sqrt(1 - self.phi**2)))
        c = self.off_diag_x
        root = jnp.array([[1, 0, 0], [c[0], 1, 0], [c[1], c[2], 1]])
        root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        log_sd = (self.mu_x + self.h) / 2
        self.add_nll("y", -ad.MultivariateNormal(0, root @ root.T).log_density(self.y * jnp.exp(-log_sd)))
        self.add_nll("y", log_sd)


def sdv_multi(folder: Path) -> Volatility:
    return Volatility(y=pd.read_csv(folder / "data.csv"))
