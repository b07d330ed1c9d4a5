"""A stock-recruit curve, fitted with or without error in the spawning biomass, and its MSY.

    f(y) = alpha y (1 - shape beta y)^(1 / shape)      Deriso; Ricker at shape 0, Beverton-Holt at -1
    recruits[i] ~ LogNormal(log f(spawners[i] exp(-error[i])), sigma)
    error[i]    ~ Normal(0, sqrt(error_ratio) sigma)

The errors are estimated, and sigma^2 is the weighted sum of squares over n - 3. After Bergh (1986), who
adapts Ludwig and Walters (1981).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries.yield_per_recruit import AgeSchedule, f01_quota, log_deriso, reference_points
from admbpy.models.age_structured import AgeStructuredModel, consecutive

_SHAPES = {"ricker": 0.0, "beverton-holt": -1.0, "deriso": -0.5}


def _ricker_line(data: Any) -> tuple[float, float]:
    """Log alpha and beta from the regression of log(R / Y) on Y, with beta kept above 0."""
    known = ~np.isnan(data.recruits)
    spawners, log_ratio = data.spawners[known], np.log(data.recruits[known] / data.spawners[known])
    beta = max(-np.cov(spawners, log_ratio)[0, 1] / np.var(spawners, ddof=1), 0.1 / spawners.max())
    return log_ratio.mean() + beta * spawners.mean(), beta


class StockRecruit(AgeStructuredModel):
    """Pairs of spawning biomass and its recruits. With M and the four vectors by age it reports MSY."""

    spawners = ad.Data("year")
    recruits = ad.Data("year")
    """Labelled by the year of their spawners, and counted at the youngest age."""
    form = ad.Data(default="ricker")
    error_ratio = ad.Data(default=None)
    """The variance of an observation error in either variable, as a share of sigma^2. The thesis uses 0.5."""
    M = ad.Data(default=None)
    selectivity = ad.Data("age", default=None)
    mass_start = ad.Data("age", default=None)
    mass_mid = ad.Data("age", default=None)
    maturity = ad.Data("age", default=None)
    spawners_now = ad.Data(default=None)
    """For the f0.1 quota."""

    error_year = ad.Dimension(lambda data: data.labels("year")[: 0 if data.error_ratio is None else None])

    log_alpha = ad.Parameter(lambda data: _ricker_line(data)[0])
    beta = ad.Parameter(lambda data: _ricker_line(data)[1], lower=0)
    shape = ad.Parameter(
        lambda data: _SHAPES[data.form], upper=0, phase=lambda data: 2 if data.form == "deriso" else -1
    )
    error = ad.Parameter(0.0, "error_year")
    sigma = ad.Parameter(0.5, lower=0)

    def procedure(self) -> None:
        spawners, terms, process_share = jnp.where(jnp.isnan(self.recruits), 1.0, self.spawners), 0, 1.0
        if self.error_ratio is not None:
            self.process("error", ad.Normal(0.0, jnp.sqrt(self.error_ratio) * self.sigma))
            spawners, terms, process_share = (
                spawners * jnp.exp(-self.error),
                len(spawners),
                1 - self.error_ratio,
            )
        log_recruits = log_deriso(spawners, self.log_alpha, self.beta, self.shape)
        self.observe("recruits", ad.LogNormal(log_recruits, self.sigma))
        # Each estimate uses up one observation. Without this, sigma^2 would be the squares over up to 2 n.
        self.add_nll("degrees of freedom", -(terms + 3) * jnp.log(self.sigma))

        process_variance = process_share * self.sigma**2
        log_mean_alpha = self.log_alpha + process_variance / 2
        self.report("alpha", jnp.exp(self.log_alpha), lower=0)
        self.report("mean_alpha", jnp.exp(log_mean_alpha), lower=0)
        self.report("process_sd", jnp.sqrt(process_variance), lower=0)
        if self.M is not None:
            schedule = AgeSchedule(*(1.0 * getattr(self, name) for name in AgeSchedule._fields))
            points = reference_points(log_mean_alpha, self.beta, self.shape, schedule)
            for name, value in points._asdict().items():
                self.report(name, value, lower=0)
            if self.spawners_now is not None:
                self.report("quota", f01_quota(self.spawners_now, points.MSY, points.Bmsy, points.K), lower=0)

    def check(self) -> None:
        self.require_choice("form", *_SHAPES)
        self.require_positive("M", "error_ratio", "spawners_now")
        if self.error_ratio is not None:
            self.require(
                "error_ratio", self.error_ratio < 1, "it must be below 1, to leave some process error"
            )
        for name in ("spawners", "recruits"):
            values = getattr(self, name)
            good = np.isnan(values) | (np.isfinite(values) & (values > 0))
            self.require(name, good, "it must be positive. Leave a missing year blank (NaN)")
        paired = ~np.isnan(self.recruits)
        self.require("spawners", ~paired | (self.spawners > 0), "that year has `recruits`. Blank those too")
        if paired.sum() < 5:
            raise ad.DataError(
                f"There are {paired.sum()} pairs of spawners and recruits, but a curve needs 5."
            )
        if np.ptp(self.spawners[paired]) == 0:
            raise ad.DataError("`spawners` is the same in every year, so it shows nothing of the curve.")
        for name in (*AgeSchedule._fields, "spawners_now"):
            self.needs(name, *AgeSchedule._fields)
        if self.M is not None:
            consecutive(self, "age", "selectivity")
            self.check_schedules("selectivity")


def resample_pairs(rng: np.random.Generator, data: Any) -> dict[str, np.ndarray]:
    """For `fit.bootstrap(n, resample=resample_pairs)`: pairs drawn with replacement. Gaps stay in place."""
    rows = np.arange(len(data.recruits))
    paired = rows[~np.isnan(data.recruits)]
    rows[paired] = rng.choice(paired, len(paired))
    return {"spawners": data.spawners[rows], "recruits": data.recruits[rows]}
