"""A stock-recruit curve, fitted with or without error in the spawning biomass, and its MSY.

    f(y) = alpha y (1 - shape beta y)^(1 / shape)      Deriso; Ricker at shape 0, Beverton-Holt at -1
    recruits[i] ~ LogNormal(log f(spawners[i] exp(-error[i])), sigma)
    error[i]    ~ Normal(0, sqrt(error_ratio) sigma)

The errors are estimated, and sigma^2 is the weighted sum of squares over n - 3. After Bergh (1986), who
adapts Ludwig and Walters (1981).
"""

import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy import fisheries

_SHAPES = {"ricker": 0.0, "beverton-holt": -1.0, "deriso": -0.5}
_SCHEDULE = fisheries.AgeSchedule._fields
_UNIT = "units of spawners"


def _ricker_line(data: ad.DataView) -> tuple[float, float]:
    """Log alpha and beta from the regression of log(R / Y) on Y, with beta kept above 0."""
    known = ~np.isnan(data.recruits)
    spawners, log_ratio = data.spawners[known], np.log(data.recruits[known] / data.spawners[known])
    beta = max(-np.cov(spawners, log_ratio)[0, 1] / np.var(spawners, ddof=1), 0.1 / spawners.max())
    return log_ratio.mean() + beta * spawners.mean(), beta


def _by_age(description: str, upper: float | None = None) -> ad.Data:
    return ad.Data("age", default=None, lower=0, upper=upper, missing=False, description=description)


class StockRecruit(ad.Model):
    """Pairs of spawning biomass and its recruits. With M and the four vectors by age it reports MSY.

    >>> model = StockRecruit(spawners=[10, 30, 50, 80, 120], recruits=[28, 70, 85, 110, 105], form="beverton-holt")
    """

    spawners = ad.Data("year", above=0, description="Spawning biomass")
    recruits = ad.Data(
        "year", above=0, description="Numbers at the youngest age, by the year of their spawners"
    )
    form = ad.Data(default="ricker", choices=_SHAPES, description="The curve")
    error_ratio = ad.Data(
        default=None,
        above=0,
        below=1,
        description="The variance of an observation error in either variable, over sigma^2",
    )
    M = ad.Data(default=None, above=0, unit="per year", description="Natural mortality")
    selectivity = _by_age("Fishing mortality relative to F")
    mass_start = _by_age("The mass of a fish at the start of the year")
    mass_mid = _by_age("The mass of a fish at mid-year")
    maturity = _by_age("The share that is mature", upper=1)
    spawners_now = ad.Data(default=None, above=0, description="The spawning biomass for the f0.1 quota")

    error_year = ad.Dimension(lambda data: data.labels("year")[: 0 if data.error_ratio is None else None])

    log_alpha = ad.Parameter(lambda data: _ricker_line(data)[0])
    beta = ad.Parameter(lambda data: _ricker_line(data)[1], lower=0, title="Density dependence")
    shape = ad.Parameter(
        lambda data: _SHAPES[data.form], upper=0, phase=lambda data: 2 if data.form == "deriso" else -1
    )
    error = ad.Parameter(0.0, "error_year")
    sigma = ad.Parameter(0.5, lower=0)

    def procedure(self) -> None:
        spawners = jnp.where(jnp.isnan(self.recruits), 1.0, self.spawners)
        if self.error_ratio is not None:
            self.process("error", ad.Normal(0.0, jnp.sqrt(self.error_ratio) * self.sigma))
            spawners = spawners * jnp.exp(-self.error)
        log_recruits = fisheries.log_deriso(spawners, self.log_alpha, self.beta, self.shape)
        self.observe("recruits", ad.LogNormal(log_recruits, self.sigma))
        # Each estimate uses up one observation. Without this, sigma^2 would be the squares over up to 2 n.
        self.add_nll("degrees of freedom", -(len(self.error_year) + 3) * jnp.log(self.sigma))

    @ad.reports
    def report_curve(self) -> None:
        process_variance = (1.0 if self.error_ratio is None else 1 - self.error_ratio) * self.sigma**2
        log_mean_alpha = self.log_alpha + process_variance / 2
        self.report(
            "alpha", jnp.exp(self.log_alpha), lower=0, title="Median recruits per spawner at the origin"
        )
        self.report(
            "mean_alpha", jnp.exp(log_mean_alpha), lower=0, title="Mean recruits per spawner at the origin"
        )
        self.report("process_sd", jnp.sqrt(process_variance), lower=0, title="SD of log recruitment")
        if self.M is None:
            return
        schedule = fisheries.AgeSchedule(*(1.0 * getattr(self, name) for name in _SCHEDULE))
        MSY, Bmsy, Fmsy, K = fisheries.reference_points(log_mean_alpha, self.beta, self.shape, schedule)
        self.report("MSY", MSY, lower=0, title="MSY", unit=_UNIT)
        self.report("Bmsy", Bmsy, lower=0, title="Bmsy", unit=_UNIT)
        self.report("Fmsy", Fmsy, lower=0, title="Fmsy", unit="per year")
        self.report("K", K, lower=0, title="Unfished spawning biomass", unit=_UNIT)
        if self.spawners_now is not None:
            quota = fisheries.f01_quota(self.spawners_now, MSY, Bmsy, K)
            self.report("quota", quota, lower=0, title="f0.1 quota", unit=_UNIT)

    def check(self) -> None:
        paired = ~np.isnan(self.recruits)
        fisheries.require(
            self, "spawners", ~paired | (self.spawners > 0), "that year has `recruits`. Blank those too"
        )
        if paired.sum() < 5:
            raise ad.DataError(
                f"There are {paired.sum()} pairs of spawners and recruits, but a curve needs 5."
            )
        if np.ptp(self.spawners[paired]) == 0:
            raise ad.DataError("`spawners` is the same in every year, so it shows nothing of the curve.")
        for name in (*_SCHEDULE, "spawners_now"):
            fisheries.require_with(self, name, *_SCHEDULE)
        if self.M is not None:
            fisheries.consecutive(self, "age", "selectivity")
            fisheries.require_schedules(self, *_SCHEDULE[1:])


def resample_pairs(rng: np.random.Generator, data: ad.DataView) -> dict[str, np.ndarray]:
    """For `fit.bootstrap(n, resample=resample_pairs)`: pairs drawn with replacement. Gaps stay in place."""
    rows = np.arange(len(data.recruits))
    paired = rows[~np.isnan(data.recruits)]
    rows[paired] = rng.choice(paired, len(paired))
    return {"spawners": data.spawners[rows], "recruits": data.recruits[rows]}
