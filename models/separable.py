"""Separable least squares, for catches at age that are taken as exact.

    Z[y, a] = F[y] S[a] + M;    U[y, a] = F[y] S[a] (1 - exp(-Z[y, a])) / Z[y, a]
    C[y+1, a+1] / C[y, a] = U[y+1, a+1] exp(-Z[y, a]) / U[y, a] + error

Given F and S, a cohort's size when first seen is sum(c C) / sum(c^2), where c is U times its survival since
then. After Bergh (1986), who follows Pope and Shepherd (1982).
"""

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy import fisheries


def _starting_selectivity(data: ad.DataView) -> np.ndarray:
    return np.where(data.labels("age") == data.labels("age")[-1], data.oldest_selectivity, 1.0)


def _phase_of_selectivity(data: ad.DataView) -> np.ndarray:
    return np.where(np.isin(data.labels("age"), [data.reference_age, data.labels("age")[-1]]), -1, 1)


class Separable(ad.Model):
    """Numbers caught, and the four things that they cannot tell: M, the last F and two selectivities.

    >>> caught = pd.DataFrame([[50, 30, 10], [60, 25, 12], [40, 32, 9]], index=[2001, 2002, 2003])
    >>> model = Separable(caught=caught, M=0.4, last_F=0.5, reference_age=1)
    """

    caught = ad.Data("year", "age", lower=0, unit="fish", description="Numbers caught")
    M = ad.Data(above=0, unit="per year", description="Natural mortality")
    last_F = ad.Data(above=0, unit="per year", description="Fishing mortality in the last year")
    reference_age = ad.Data(description="The age at which selectivity is 1")
    oldest_selectivity = ad.Data(default=1.0, above=0, description="Selectivity at the oldest age")
    ratios = ad.Data(
        default="plain", choices=("plain", "log"), description="The scale on which ratios are fitted"
    )
    mass_start = ad.Data(
        "age", default=None, lower=0, missing=False, description="The mass of a fish at the start of the year"
    )
    maturity = ad.Data(
        "age", default=None, lower=0, upper=1, missing=False, description="The share that is mature"
    )

    F = ad.Parameter(
        lambda data: data.last_F,
        "year",
        lower=0,
        phase=lambda data: np.where(data.labels("year") == data.labels("year")[-1], -1, 1),
        title="Fishing mortality",
        unit="per year",
    )
    S = ad.Parameter(_starting_selectivity, "age", lower=0, phase=_phase_of_selectivity, title="Selectivity")
    sigma = ad.Parameter(1.0, lower=0, phase=2)
    """Scales the standard errors and nothing else. Fix it at 1 for catches that fit exactly."""

    def procedure(self) -> None:
        fishing = self.F[:, None] * self.S[None, :]
        self.Z = Z = fishing + self.M
        self.U = U = fisheries.share_caught(fishing, Z)
        known = ~jnp.isnan(self.caught)
        caught = jnp.where(known, self.caught, 0.0)

        before, after = caught[:-1, :-1], caught[1:, 1:]
        used = (before > 0) & (after > 0 if self.ratios == "log" else known[1:, 1:])
        observed = jnp.where(used, after, 1.0) / jnp.where(used, before, 1.0)
        expected = U[1:, 1:] * jnp.exp(-Z[:-1, :-1]) / U[:-1, :-1]
        errors = jnp.log(observed / expected) if self.ratios == "log" else observed - expected
        squares = jnp.where(used, errors**2, 0.0).sum()
        self.add_nll("ratios", used.sum() * jnp.log(self.sigma) + squares / (2 * self.sigma**2))
        self.report("sum_of_squares", squares)

    @ad.reports
    def report_stock(self) -> None:
        known = ~jnp.isnan(self.caught)
        cohort, count = fisheries.cohort_of(*known.shape), sum(known.shape) - 1
        survival = fisheries.numbers_at_age(jnp.ones(count), self.Z)
        c, caught = jnp.where(known, self.U * survival, 0.0), jnp.where(known, self.caught, 0.0)
        products, weights = (
            jax.ops.segment_sum(x.ravel(), cohort.ravel(), count) for x in (c * caught, c * c)
        )
        N = (products / weights)[cohort] * survival

        self.report("numbers", N, "year", "age", lower=0, title="Numbers at age")
        self.report("recruits", N[:, 0], "year", lower=0, title="Recruits")
        if self.mass_start is not None:
            self.report("biomass", N @ (1.0 * self.mass_start), "year", lower=0, title="Biomass")
        if self.maturity is not None:
            spawning = N @ (1.0 * self.mass_start * self.maturity)
            self.report("spawning_biomass", spawning, "year", lower=0, title="Spawning biomass")

    def check(self) -> None:
        years, ages = (fisheries.consecutive(self, dim, "caught") for dim in ("year", "age"))
        fisheries.require(
            self, "reference_age", self.reference_age in ages[:-1], "it must be an age below the oldest"
        )
        fisheries.require_schedules(self, "mass_start", "maturity")
        for where, labels, axis in (("in", years, 1), ("at age", ages, 0)):
            if len(empty := labels[~(self.caught > 0).any(axis=axis)]):
                raise ad.DataError(
                    f"Nothing is `caught` {where} {empty[0]}, which breaks the chain of ratios. "
                    "Shorten the table, or use `CatchAtAge`, which allows such gaps."
                )
