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

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.fisheries.catch_at_age import LogNormalOrZero, Proportions, numbers_at_age, share_caught
from admbpy.models import catch_at_age_starts as starts
from admbpy.models.catch_at_age_data import CatchAtAgeData

_RUNAWAY = (
    "The stock is poorly determined: in this runaway fit, numbers grow over 30-fold and the last F "
    "is under 1% of M. Add effort or an index for the recent years."
)


class CatchAtAge(CatchAtAgeData):
    """Proportions at age and catches, with effort and indices if there are any. See `CatchAtAgeData`."""

    first_N = ad.Parameter(
        starts.first_N, "cohort", lower=0, phase=lambda data: _unless(data, "cohort", "unseen_cohort")
    )
    """Each cohort's size when first seen. Not a log: in a replicate, a rare cohort's estimate can be 0."""
    log_F = ad.Parameter(starts.log_F, "year", phase=lambda data: _unless(data, "year", "closed_year"))
    b = ad.Parameter(
        starts.b, "coefficient", lower=starts.lowest_b, upper=starts.highest_b, phase=starts.phase_of_b
    )
    natural_mortality = ad.Parameter(
        lambda data: data.M, lower=0, phase=lambda data: 3 if data.estimate_M else -1
    )
    sigma_effort = ad.Parameter(
        lambda data: data.effort_sd or 1.0, lower=0, phase=lambda data: 3 if data.estimate_effort_sd else -1
    )

    def procedure(self) -> None:
        M, S = self.natural_mortality, self.selectivity_table()
        closed = np.isin(self.labels("year"), self.closed_year)
        F = jnp.exp(self.log_F) * ~closed
        Z = F[:, None] * S + M
        first = self.cohort_sizes()
        N = numbers_at_age(first, Z)
        C = N * share_caught(F[:, None] * S, Z)
        if self.zeros == "drop":
            C = jnp.where(self.proportions == 0, 0.0, C)

        ages = Proportions(self.sample_size, C)
        self.observe("proportions", ages)
        caught = self.proportions > 0
        log_ratio = jnp.log(
            jnp.where(caught, self.proportions, 1.0) / jnp.where(caught, ages.expected(), 1.0)
        )
        misfit = jnp.where(caught, self.sample_size[:, None] * self.proportions * log_ratio, 0.0).sum()

        total = (C if self.mass_mid is None else C * self.mass_mid).sum(axis=1)
        misfit += self.lognormal("catch", jnp.log(total + closed), self.catch_sd, closed)
        if self.effort is not None:
            misfit += self.observe_index("effort", self.log_F, self.sigma_effort, zero=closed)
        if self.recruit_index is not None:
            # A cohort that recruited before the first year is taken back to its youngest age by M alone.
            log_recruits = _log(first) + M * np.maximum(self.labels("year")[0] - self.cohort, 0)
            indexed = log_recruits[np.searchsorted(self.cohort, self.labels("recruit_year")), None]
            misfit += self.observe_index("recruit_index", indexed, self.recruit_sd, self.recruit_q)

        biomass = {}
        if self.mass_start is not None:
            biomass["biomass"] = (N * self.mass_start).sum(axis=1)
        if self.maturity is not None:
            biomass["spawning_biomass"] = (N * (self.mass_start * self.maturity)).sum(axis=1)
        if self.mass_mid is not None:
            biomass["mid_year_biomass"] = (N * jnp.exp(-Z / 2) * self.mass_mid).sum(axis=1)
        if self.biomass_index is not None:
            indexed = jnp.log(biomass[self.index_of])[:, None]
            misfit += self.observe_index("biomass_index", indexed, self.biomass_sd, self.biomass_q)

        for name, value in {**biomass, "recruits": N[:, 0], "F": F}.items():
            self.report(name, value, "year", lower=0)
        self.report("selectivity", S[-1], "age", lower=0)
        self.report("numbers", N, "year", "age", lower=0)
        self.report("misfit", misfit)

        # Catches size a stock only through the share that they take. The Hessian need not show a runaway.
        last, abundance = np.flatnonzero(~closed)[-1], N.sum(axis=1)
        unfished = F[last] * S[-1].max() < 0.01 * M
        self.doubt(unfished & (abundance[last] > 30 * abundance.min()), _RUNAWAY)

    def selectivity_table(self) -> Array:
        """By year and age; a single row if it is the same in all years."""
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

    def observe_index(self, name: str, log_size: Array, sd: Any, q: Any = None, zero: Any = False) -> Array:
        """`lognormal` about `q` times a size. A `q` that is not known takes its maximum likelihood value."""
        log_q = fisheries.log_catchability(_blank(getattr(self, name), zero), log_size, 1.0)
        if q is not None:
            log_q = jnp.where(jnp.isnan(q), log_q, jnp.log(q))
        self.report(f"q_{name}", jnp.exp(log_q), *getattr(type(self), name).dims[1:], lower=0)
        return self.lognormal(name, log_q + log_size, sd, zero)

    def lognormal(self, name: str, log_mean: Array, sd: Any, zero: Any) -> Array:
        """Observe `name`, which is exactly 0 where `zero` is true. Returns half its squared residuals."""
        self.observe(
            name, LogNormalOrZero(log_mean, sd, zero) if np.any(zero) else ad.LogNormal(log_mean, sd)
        )
        return 0.5 * jnp.square(fisheries.log_ratios(_blank(getattr(self, name), zero), log_mean) / sd).sum()


def _log(numbers: Array) -> Array:
    """With finite derivatives at 0."""
    return jnp.log(numbers + 1e-100)


def _blank(values: Array, where: Any) -> Array:
    return jnp.where(where, jnp.nan, values) if np.any(where) else values


def _unless(data: Any, dim: str, held: str) -> np.ndarray:
    """Phases that estimate every element along `dim` but those in `held`."""
    return np.where(np.isin(data.labels(dim), data.labels(held)), -1, 1)
