"""Catch-at-age analysis by maximum likelihood, with separable fishing mortality and no plus group.

    Z[y, a] = F[y] S[y, a] + M;    N[y+1, a+1] = N[y, a] exp(-Z[y, a])
    C[y, a] = N[y, a] F[y] S[y, a] (1 - exp(-Z[y, a])) / Z[y, a]

    proportions[y]    ~ Multinomial(sample_size[y], C[y]) / sample_size[y]
    catch[y]          ~ LogNormal(log(sum(mass_mid C[y])), catch_sd)
    effort[y]         ~ LogNormal(log(q F[y]), effort_sd)
    recruit_index[y]  ~ LogNormal(log(q N[y, youngest]), recruit_sd)
    biomass_index[y]  ~ LogNormal(log(q B[y]), biomass_sd)

After Bergh (1986), who follows Fournier and Archibald (1982).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models import catch_at_age_starts as starts
from admbpy.models.catch_at_age_data import CatchAtAgeData

_RUNAWAY = (
    "The stock is poorly determined: in this runaway fit, numbers grow over 30-fold and the last F "
    "is under 1% of M. Add effort or an index for the recent years."
)
_TITLES = {
    "biomass": "Biomass",
    "spawning_biomass": "Spawning biomass",
    "mid_year_biomass": "Mid-year biomass",
}


class CatchAtAge(CatchAtAgeData):
    """Proportions at age and catches, with effort and indices if there are any. NaN marks a gap.

    >>> shares = pd.DataFrame([[0.6, 0.3, 0.1]] * 4, index=range(2001, 2005))
    >>> CatchAtAge(proportions=shares, sample_size=200, catch=[40, 55, 50, 35], M=0.4).cohort.tolist()
    [1999, 2000, 2001, 2002, 2003, 2004]
    """

    # Each cohort's size when first seen. It is not a log because in a replicate its estimate can be 0.
    first_N = ad.Parameter(starts.first_N, "cohort", lower=0, phase=starts.phase_of_first_N)
    log_F = ad.Parameter(starts.log_F, "year", phase=starts.phase_of_log_F)
    b = ad.Parameter(
        starts.b, "coefficient", lower=starts.lowest_b, upper=starts.highest_b, phase=starts.phase_of_b
    )
    natural_mortality = ad.Parameter(
        lambda data: data.M, lower=0, phase=lambda data: 3 if data.estimate_M else -1, unit="per year"
    )
    sigma_effort = ad.Parameter(
        lambda data: data.effort_sd or 1.0, lower=0, phase=lambda data: 3 if data.estimate_effort_sd else -1
    )

    def procedure(self) -> None:
        closed = np.isin(self.labels("year"), self.closed_year)
        self.F = F = jnp.exp(self.log_F) * ~closed
        self.S = S = self.selectivity_table()
        self.Z = Z = F[:, None] * S + self.natural_mortality
        self.N = N = fisheries.numbers_at_age(self.cohort_sizes(), Z)
        C = N * fisheries.share_caught(F[:, None] * S, Z)
        if self.zeros == "drop":
            C = jnp.where(self.proportions == 0, 0.0, C)
        total = (C if self.mass_mid is None else C * self.mass_mid).sum(axis=1)

        self.shares = fisheries.Proportions(self.sample_size, C)
        self.observe("proportions", self.shares)
        self.misfits = [self.lognormal("catch", jnp.log(total + closed), self.catch_sd, closed)]
        if self.effort is not None:
            self.misfits += [self.observe_index("effort", self.log_F, self.sigma_effort, zero=closed)]
        if self.recruit_index is not None:
            log_R = self.log_recruits()[:, None]
            self.misfits += [self.observe_index("recruit_index", log_R, self.recruit_sd, self.recruit_q)]
        if self.biomass_index is not None:
            log_B = jnp.log(self.biomasses()[self.index_of])[:, None]
            self.misfits += [self.observe_index("biomass_index", log_B, self.biomass_sd, self.biomass_q)]

    def observe_index(
        self, name: str, log_size: Array, sd: Array, q: Array | None = None, zero: np.ndarray | bool = False
    ) -> Array:
        """`lognormal` about `q` times a size. Where `q` is None or NaN, it takes its maximum likelihood value."""
        index = jnp.where(zero, jnp.nan, getattr(self, name)) if np.any(zero) else getattr(self, name)
        log_q = fisheries.log_catchability(index, log_size, 1.0)
        if q is not None:
            log_q = jnp.where(jnp.isnan(q), log_q, jnp.log(q))
        dims, q_input = getattr(type(self), name).dims[1:], name.removesuffix("_index") + "_q"
        estimated = True if q is None else lambda data: np.isnan(getattr(data, q_input, 1.0))
        self.report(f"q_{name}", jnp.exp(log_q), *dims, lower=0, estimated=estimated)
        return self.lognormal(name, log_q + log_size, sd, zero)

    def lognormal(self, name: str, log_mean: Array, sd: Array, zero: np.ndarray | bool) -> Array:
        """Observe `name`, which is exactly 0 where `zero` is true. Returns half its squared residuals."""
        errors = fisheries.LogNormalOrZero(log_mean, sd, zero) if np.any(zero) else ad.LogNormal(log_mean, sd)
        self.observe(name, errors)
        seen = getattr(self, name) > 0
        return (
            0.5
            * (jnp.where(seen, errors.residual(jnp.where(seen, getattr(self, name), 1.0)), 0.0) ** 2).sum()
        )

    def selectivity_table(self) -> Array:
        """The selectivity by year and age; a single row if it is the same in all years."""
        j, years = self.labels("age") + 1.0, self.labels("year")
        if self.form == "free":
            return self.b[None, :]
        if self.form == "logistic":
            slope, drift, centre = self.b
            return jax.nn.sigmoid(slope * (j[None, :] - centre + drift * (years - years[0] + 1)[:, None]))
        period = np.searchsorted(self.coefficient, years, side="right") - 1
        b = self.b[period, None] if period.any() else self.b[:, None]
        return j / j[-1] * (b + j[-1]) / (b + j[None, :])

    def cohort_sizes(self) -> Array:
        """`first_N`, except for cohorts that no data show: no old fish, and average recruitment."""
        if not len(self.unseen_cohort):
            return self.first_N
        seen, recruited = ~np.isin(self.cohort, self.unseen_cohort), self.cohort >= self.labels("year")[0]
        average = jnp.exp(_log(self.first_N[np.flatnonzero(seen & recruited)]).mean())
        return jnp.where(seen, self.first_N, average * recruited)

    def log_recruits(self) -> Array:
        """The log recruitment of each year of `recruit_index`. An early cohort is taken back by M alone."""
        years_before = np.maximum(self.labels("year")[0] - self.cohort, 0)
        every = _log(self.cohort_sizes()) + self.natural_mortality * years_before
        return every[np.searchsorted(self.cohort, self.labels("recruit_year"))]

    def biomasses(self) -> dict[str, Array]:
        """Each series of biomass for which the masses are given."""
        weights = {
            "biomass": self.mass_start,
            "spawning_biomass": None if self.maturity is None else self.mass_start * self.maturity,
            "mid_year_biomass": None if self.mass_mid is None else jnp.exp(-self.Z / 2) * self.mass_mid,
        }
        return {name: (self.N * each).sum(axis=1) for name, each in weights.items() if each is not None}

    @ad.reports
    def report_stock(self) -> None:
        N, F, S = self.N, self.F, self.S
        unit = self.catch_unit if self.mass_mid is not None else f"{self.catch_unit} × mass"
        for name, value in self.biomasses().items():
            self.report(name, value, "year", lower=0, title=_TITLES[name], unit=unit)
        self.report("recruits", N[:, 0], "year", lower=0, title="Recruits")
        self.report("F", F, "year", lower=0, title="Fishing mortality", unit="per year")
        self.report("selectivity", S[-1], "age", lower=0, title="Selectivity in the last year")
        self.report("numbers", N, "year", "age", lower=0, title="Numbers at age")

        # Catches size a stock only through the share that they take. The Hessian need not show a runaway.
        last, abundance = np.flatnonzero(~np.isin(self.labels("year"), self.closed_year))[-1], N.sum(axis=1)
        unfished = F[last] * S[-1].max() < 0.01 * self.natural_mortality
        self.doubt(unfished & (abundance[last] > 30 * abundance.min()), _RUNAWAY)

    @ad.reports
    def report_misfit(self) -> None:
        """The thesis's objective, which has no constants and is 0 for a perfect fit."""
        seen = self.proportions > 0
        x, expected = jnp.where(seen, self.proportions, 1.0), jnp.where(seen, self.shares.expected(), 1.0)
        ages = jnp.where(seen, self.sample_size[:, None] * x * jnp.log(x / expected), 0.0).sum()
        self.report("misfit", sum(self.misfits, ages))

    def dynamics(self, recruits: Array) -> ad.Dynamics:
        """Future recruits are lognormal like the past ones, whatever the size of the stock."""
        rule = "a forecast needs it for the biomass"
        fisheries.require(self, "mass_start", self.mass_start is not None, rule)
        S, logs = self.S[-1], _log(recruits)
        weight = self.mass_start * (1.0 if self.maturity is None else self.maturity)

        def step(N: Array, F: Array, deviation: Array) -> tuple[Array, Array]:
            Z, cohorts = F * S + self.natural_mortality, jnp.append(N[::-1], jnp.exp(logs.mean() + deviation))
            caught = N * fisheries.share_caught(F * S, Z) * (1.0 if self.mass_mid is None else self.mass_mid)
            return fisheries.numbers_at_age(cohorts, jnp.stack([Z, Z]))[1], caught.sum()

        return ad.Dynamics(
            step, self.N[-1], year=self.labels("year")[-1], F=self.F[-1], catch=fisheries.latest(self.catch), by="F",
            sd=logs.std(ddof=1), biomass=lambda N, F: N @ weight, recruits=recruits, fished=True,
        )  # fmt: skip


def _log(numbers: Array) -> Array:
    """The log, with finite derivatives at 0."""
    return jnp.log(numbers + 1e-100)
