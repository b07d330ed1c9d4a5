"""State-space surplus production, after Winker, Booth, Kerwath and Attwood. P is biomass over K.

log P[1]    ~ Normal(log(phi), sigma2)
log P[y+1]  ~ Normal(log(P[y] + production(P[y]) - C[y] / K), sigma2)
index[y, i] ~ LogNormal(log(q[i] K P[y]), se[y, i]^2 + tau2[i])                  (variances)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import StockModel, given, projection_years

_CURVES = ("schaefer", "fox", "pella-tomlinson")
_LOWEST_P = 1e-3
_FLOOR_WEIGHT = 1e6


def variance_ratio_penalty(ratio: Any, centre: Any) -> Array:
    """Soft walls that keep `ratio` between half and twice `centre`."""
    x = ratio / centre
    return jax.nn.softplus((0.5 - x) / 0.02) + jax.nn.softplus((x - 2) / 0.04)


def _centre(prior: Any, default: float) -> float:
    return default if prior is None else np.exp(prior[0])


def _starting_K(data: Any) -> float:
    """Twice the size at which the mean catch is the MSY, and enough for the largest catch at the start."""
    r, phi = _centre(data.r_prior, 0.3), _centre(data.phi_prior, 1.0)
    return _centre(data.K_prior, max(8 * data.catch.mean() / r, 4 * data.catch.max() / phi))


def _starting_log_q(data: Any) -> np.ndarray:
    log_q = np.nanmean(np.log(data.index), axis=0) - np.log(_starting_K(data) * _centre(data.phi_prior, 0.7))
    return log_q if data.log_q_range is None else np.clip(log_q, *data.log_q_range)


def _vague(data: Any) -> ad.InverseGamma | None:
    return ad.InverseGamma(0.001, 0.001) if data.vague_priors else None


def _lognormal(name: str, otherwise: Callable[[Any], Any] = lambda data: None) -> Callable[[Any], Any]:
    def prior(data: Any) -> Any:
        pair = getattr(data, name)
        return otherwise(data) if pair is None else ad.LogNormal(pair[0], pair[1])

    return prior


class SurplusProduction(StockModel):
    """`fit()` integrates the states out by the Laplace approximation, and `fit.sample()` samples them.

    Each prior is a pair: the mean and the standard deviation of the log.
    """

    catch = ad.Data("year")
    index = ad.Data("year", "series")
    se = ad.Data("year", "series", default=None)  # Of the log of the index. Else 0.
    curve = ad.Data(default="schaefer")
    shape = ad.Data(default=None)  # Pella and Tomlinson's exponent.
    r_prior = ad.Data(2, default=None)  # Else flat.
    K_prior = ad.Data(2, default=None)  # Else vague.
    phi_prior = ad.Data(2, default=None)  # Else phi is 1: the stock starts unfished.
    log_q_range = ad.Data(2, default=None)
    vague_priors = ad.Data(default=True)  # InverseGamma(0.001, 0.001) on K, sigma2 and tau2.
    variance_ratio = ad.Data("series", default=None)  # Holds tau2 / sigma2 within a factor of 2 of this.
    future_catch = ad.Data("future_year", default=None)

    future_state_year = ad.Dimension(lambda data: projection_years(data)[1:])

    r = ad.Parameter(
        lambda data: min(_centre(data.r_prior, 0.3), 2), lower=0, upper=3, prior=_lognormal("r_prior")
    )
    K = ad.Parameter(
        _starting_K, lower=0, upper=lambda data: 100 * _starting_K(data), prior=_lognormal("K_prior", _vague)
    )
    phi = ad.Parameter(
        lambda data: _centre(data.phi_prior, 1.0),
        lower=0,
        phase=lambda data: -1 if data.phi_prior is None else 1,
        prior=_lognormal("phi_prior"),
    )
    log_q = ad.Parameter(
        _starting_log_q,
        "series",
        lower=lambda data: given(data.log_q_range, [None])[0],
        upper=lambda data: given(data.log_q_range, [None])[-1],
    )
    sigma2 = ad.Parameter(0.01, lower=0, prior=_vague)
    tau2 = ad.Parameter(0.04, "series", lower=0, prior=_vague)
    log_P = ad.RandomEffect(lambda data: np.log(_centre(data.phi_prior, 0.7)), "state_year")
    future_z = ad.RandomEffect(0.0, "future_state_year")

    def procedure(self) -> None:
        sigma = jnp.sqrt(self.sigma2)

        def expected(log_P: Array, catch: Array) -> tuple[Array, Array]:
            P = jnp.exp(log_P)
            return ad.posfun(P + self.production(P) - catch / self.K, _LOWEST_P)

        def step(log_P: Array, catch: Array) -> ad.Normal:
            return ad.Normal(jnp.log(expected(log_P, catch)[0]), sigma)

        self.process("log_P", ad.Markov(ad.Normal(jnp.log(self.phi), sigma), step, self.catch))
        self.penalty("catch not taken", _FLOOR_WEIGHT * expected(self.log_P[:-1], self.catch)[1])

        log_expected = self.log_q + jnp.log(self.K) + self.log_P[:-1, None]
        known = jnp.nan_to_num(given(self.se, 0.0)) ** 2
        self.observe("index", ad.LogNormal(log_expected, jnp.sqrt(known + self.tau2)), by="series")
        if self.variance_ratio is not None:
            self.add_nll(
                "variance ratio", variance_ratio_penalty(self.tau2 / self.sigma2, self.variance_ratio)
            )

        P = jnp.exp(self.log_P)
        best = fisheries.production_msy(self.r, self._exponent())
        harvest = self.catch / (self.K * P[:-1])
        self.report("biomass", self.K * P, "state_year", lower=0)
        self.report("depletion", P, "state_year", lower=0)
        self.report("harvest_rate", harvest, "year", lower=0)
        self.report("B_over_Bmsy", P[:-1] / best.Bmsy, "year", lower=0)
        self.report("F_over_Fmsy", harvest / best.Fmsy, "year", lower=0)
        self.report("MSY", best.MSY * self.K, lower=0)
        self.report("Bmsy", best.Bmsy * self.K, lower=0)
        self.report("Fmsy", best.Fmsy, lower=0)
        self.report("q", jnp.exp(self.log_q), "series", lower=0)
        self.report("tau2_over_sigma2", self.tau2 / self.sigma2, "series", lower=0)

        if self.future_catch is not None:
            self.process("future_z", ad.Normal(0.0, 1.0))
            luck = jnp.exp(sigma * self.future_z)
            path, taken = fisheries.project_biomass(P[-1], self.production, self.future_catch / self.K, luck)
            self.report("projected_biomass", self.K * path, "projection_year")
            self.report("projected_depletion", path, "projection_year")
            self.report("projected_catch", self.K * taken, "future_year")

    def production(self, P: Array) -> Array:
        """As a share of K."""
        if self.curve == "fox":
            return fisheries.fox(P, self.r)
        return fisheries.pella_tomlinson(P, self.r, self._exponent())

    def _exponent(self) -> Any:
        return 2 if self.curve == "schaefer" else self.shape

    def check(self) -> None:
        super().check()
        self.require("curve", self.curve in _CURVES, f"it must be one of {', '.join(map(repr, _CURVES))}")
        self.require_positive("shape", "variance_ratio")
        if self.curve == "pella-tomlinson":
            good = self.shape is not None and self.shape != 1
            self.require("shape", good, "this curve needs an exponent other than 1 (which is curve='fox')")
        else:
            self.require("shape", self.shape is None, "it applies only to curve='pella-tomlinson'")
        self.require("vague_priors", self.vague_priors in (True, False), "it must be True or False")
        for name in ("r_prior", "K_prior", "phi_prior"):
            if (pair := getattr(self, name)) is not None:
                rule = "a prior is the mean and the (positive) SD of the log, as in (log(0.2), 0.3)"
                self.require(name, (np.abs(pair) < 100) & [True, pair[1] > 0], rule)
        self.require_numbers("se")
        if self.se is not None:
            seen = ~np.isnan(self.index)
            needed = seen & (seen & ~np.isnan(self.se)).any(axis=0)
            good = ~needed | (np.isfinite(self.se) & (self.se >= 0))
            self.require("se", good, "a series needs an SE of 0 or more for every observation, or for none")
