"""Replacement yield: the constant catch that would have left the stock unchanged.

    B[y+1] = B[y] + RY - C[y]
    index[y, i] ~ LogNormal(log(q[i] B[y]), sqrt(log(1 + cv[y, i]^2)))

After Brandão and Butterworth (February 2008).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import CATCH_UNITS, StockModel, catch_unit, zero_where_observed

TREND_YEARS = 5


def _starting_RY(data: ad.DataView) -> float:
    return min(data.catch.mean(), data.max_RY / 2)


def _starting_log_biomass(data: ad.DataView) -> float:
    """Enough to outlast the heaviest run of catches."""
    deficit = max(np.cumsum(data.catch - _starting_RY(data)).max(), 0.0)
    return np.clip(np.log(2 * deficit + 10 * data.catch.mean()), *data.log_B0_range)


def _typical_catch(data: ad.DataView) -> float:
    """The mean catch. If that is 0, `check` refuses the data, and any positive number serves until then."""
    return data.catch.mean() or 1.0


class ReplacementYield(StockModel):
    """Catches, and surveys with CVs. The two ranges are those of the flat priors used by `fit.sample`.

    >>> model = ReplacementYield(catch=[90, 120, 60, 30, 40], index=[500, 480, 430, 440, 480], cv=0.1)
    >>> round(model.fit().estimate("RY"))
    70
    """

    cv = ad.Data(
        "year", "series", above=zero_where_observed, shorthand=True, description="The CV of each index"
    )
    log_B0_range = ad.Data(
        2,
        default=lambda data: np.log(_typical_catch(data)) + np.array([-6.0, 12.0]),
        description="The bounds of `log_B0`",
    )
    max_RY = ad.Data(
        default=lambda data: 40 * _typical_catch(data),
        above=0,
        unit=CATCH_UNITS,
        description="The bound of `RY`",
    )

    log_B0 = ad.Parameter(
        _starting_log_biomass,
        lower=lambda data: data.log_B0_range[0],
        upper=lambda data: data.log_B0_range[1],
        title="Log of the first biomass",
    )
    RY = ad.Parameter(
        _starting_RY, lower=0, upper=lambda data: data.max_RY, title="Replacement yield", unit=catch_unit
    )

    def step(self, biomass: Array, catch: Array, deviation: Array | float = 0.0) -> tuple[Array, Array]:
        """The biomass a year later, and the catch taken. A stock that is gone stays so. Nothing here is random."""
        return fisheries.take_catch(jnp.where(biomass > 0, biomass + self.RY, 0.0), catch)

    def procedure(self) -> None:
        self.B = B = fisheries.run_years(self.step, jnp.exp(self.log_B0), self.catch)[0]
        self.penalty("positive biomass", jnp.where((B > 0).all(), 0.0, jnp.inf))
        self.log_B = jnp.log(jnp.where(B > 0, B, 1.0))

        sd = fisheries.lognormal_sd(jnp.where(jnp.isnan(self.index), 1.0, self.cv))
        log_q = fisheries.log_catchability(self.index, self.log_B[:-1, None], sd)
        log_expected = log_q + self.log_B[:-1, None]
        self.observe("index", ad.LogNormal(log_expected, sd), by="series")
        self.report("q", jnp.exp(log_q), "series", lower=0, title="Catchability", estimated=True)
        self.report("index_nll", fisheries.nll_without_constants(self.index, log_expected, sd), "series")

    @ad.reports
    def report_stock(self) -> None:
        B, centred = self.B, np.arange(TREND_YEARS) - (TREND_YEARS - 1) / 2
        slope = (centred * self.log_B[-TREND_YEARS:]).sum() / (centred**2).sum()
        self.report("trend", 100 * slope, title="Recent trend in biomass", unit="% a year")
        self.report("biomass", B, "state_year", lower=0, title="Biomass", unit=self.catch_unit)
        self.report("depletion", B / B[0], "state_year", lower=0, title="Biomass over its first value")
        if self.future_catch is not None:
            future, taken = fisheries.run_years(self.step, B[-1], self.future_catch)
            self.report_projection(future, B[0], taken)

    def dynamics(self, q: Array) -> ad.Dynamics:
        sd = fisheries.lognormal_sd(fisheries.latest(self.cv))
        return self.onwards(
            self.step,
            self.B[-1],
            self.B[-2],
            observe=lambda B, F: {"index": ad.LogNormal(jnp.log(q * B), sd)},
        )

    def check(self) -> None:
        super().check()
        fisheries.require(self, "cv", np.isnan(self.index) | (self.cv > 0), "each index needs a positive CV")
        if len(self.catch) < TREND_YEARS - 1:
            raise ad.DataError(f"`catch` has {len(self.catch)} years, but the trend needs {TREND_YEARS - 1}.")
