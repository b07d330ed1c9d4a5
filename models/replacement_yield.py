"""Replacement yield: the constant catch that would have left the stock unchanged.

    B[y+1] = B[y] + RY - C[y]
    index[y, i] ~ LogNormal(log(q[i] B[y]), sqrt(log(1 + cv[y, i]^2)))

After Brandão and Butterworth (February 2008).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import StockModel

TREND_YEARS = 5


def _log_biomass_range(data: Any) -> np.ndarray:
    given = data.log_B0_range
    return np.log(data.catch.mean()) + np.array([-6.0, 12.0]) if given is None else given


def _largest_RY(data: Any) -> float:
    return 40 * data.catch.mean() if data.max_RY is None else data.max_RY


def _starting_RY(data: Any) -> float:
    return min(data.catch.mean(), _largest_RY(data) / 2)


def _starting_log_biomass(data: Any) -> float:
    """Enough to outlast the heaviest run of catches."""
    deficit = max(np.cumsum(data.catch - _starting_RY(data)).max(), 0.0)
    return np.clip(np.log(2 * deficit + 10 * data.catch.mean()), *_log_biomass_range(data))


class ReplacementYield(StockModel):
    """Catches, and surveys with CVs. The two ranges are those of the flat priors used by `fit.sample`."""

    catch = ad.Data("year")
    index = ad.Data("year", "series")
    cv = ad.Data("year", "series")
    log_B0_range = ad.Data(2, default=None)
    max_RY = ad.Data(default=None)
    future_catch = ad.Data("future_year", default=None)

    log_B0 = ad.Parameter(
        _starting_log_biomass,
        lower=lambda data: _log_biomass_range(data)[0],
        upper=lambda data: _log_biomass_range(data)[1],
    )
    RY = ad.Parameter(_starting_RY, lower=0, upper=_largest_RY)

    def procedure(self) -> None:
        removed = jnp.concatenate([jnp.zeros(1), jnp.cumsum(self.catch)])
        biomass = jnp.exp(self.log_B0) + self.RY * np.arange(len(removed)) - removed
        self.penalty("positive biomass", jnp.where((biomass > 0).all(), 0.0, jnp.inf))
        log_biomass = jnp.log(jnp.where(biomass > 0, biomass, 1.0))

        sd = fisheries.lognormal_sd(jnp.where(jnp.isnan(self.index), 1.0, self.cv))
        log_q = fisheries.log_catchability(self.index, log_biomass[:-1, None], sd)
        log_expected = log_q + log_biomass[:-1, None]
        self.observe("index", ad.LogNormal(log_expected, sd), by="series")

        centred = np.arange(TREND_YEARS) - (TREND_YEARS - 1) / 2
        self.report("trend", 100 * (centred * log_biomass[-TREND_YEARS:]).sum() / (centred**2).sum())
        self.report("biomass", biomass, "state_year", lower=0)
        self.report("depletion", biomass / biomass[0], "state_year", lower=0)
        self.report("q", jnp.exp(log_q), "series", lower=0)
        self.report("index_nll", fisheries.nll_without_constants(self.index, log_expected, sd), "series")

        if self.future_catch is not None:
            path, taken = fisheries.project_biomass(biomass[-1], lambda _: self.RY, self.future_catch)
            self.report("projected_biomass", path, "projection_year")
            self.report("projected_depletion", path / biomass[0], "projection_year")
            self.report("projected_catch", taken, "future_year")

    def check(self) -> None:
        super().check()
        self.require_numbers("cv")
        seen = ~np.isnan(self.index)
        self.require("cv", ~seen | (np.isfinite(self.cv) & (self.cv > 0)), "each index needs a positive CV")
        self.require_positive("max_RY")
        if len(self.catch) < TREND_YEARS - 1:
            raise ad.DataError(f"`catch` has {len(self.catch)} years, but the trend needs {TREND_YEARS - 1}.")
