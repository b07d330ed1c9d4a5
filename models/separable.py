"""Separable least squares, for catches at age that are taken as exact.

    Z[y, a] = F[y] S[a] + M;    U[y, a] = F[y] S[a] (1 - exp(-Z[y, a])) / Z[y, a]
    C[y+1, a+1] / C[y, a] = U[y+1, a+1] exp(-Z[y, a]) / U[y, a] + error

Given F and S, a cohort's size when first seen is sum(c C) / sum(c^2), where c is U times its survival since
then. After Bergh (1986), who follows Pope and Shepherd (1982).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy.fisheries.catch_at_age import cohort_of, numbers_at_age, share_caught
from admbpy.models.age_structured import AgeStructuredModel, consecutive


def _starting_selectivity(data: Any) -> np.ndarray:
    return np.where(data.labels("age") == data.labels("age")[-1], data.oldest_selectivity, 1.0)


def _phase_of_selectivity(data: Any) -> np.ndarray:
    return np.where(np.isin(data.labels("age"), [data.reference_age, data.labels("age")[-1]]), -1, 1)


class Separable(AgeStructuredModel):
    """Numbers caught, and the four things that they cannot tell: M, the last F and two selectivities."""

    caught = ad.Data("year", "age")
    M = ad.Data()
    last_F = ad.Data()
    reference_age = ad.Data()
    """Selectivity is 1 at this age."""
    oldest_selectivity = ad.Data(default=1.0)
    ratios = ad.Data(default="plain")
    """Or "log", to fit the logs of the ratios."""
    mass_start = ad.Data("age", default=None)
    maturity = ad.Data("age", default=None)
    mass_mid = None

    F = ad.Parameter(
        lambda data: data.last_F,
        "year",
        lower=0,
        phase=lambda data: np.where(data.labels("year") == data.labels("year")[-1], -1, 1),
    )
    S = ad.Parameter(_starting_selectivity, "age", lower=0, phase=_phase_of_selectivity)
    sigma = ad.Parameter(1.0, lower=0, phase=2)
    """Scales the standard errors and nothing else. Fix it at 1 for catches that fit exactly."""

    def procedure(self) -> None:
        fishing = self.F[:, None] * self.S[None, :]
        Z = fishing + self.M
        U = share_caught(fishing, Z)
        known = ~jnp.isnan(self.caught)
        caught = jnp.where(known, self.caught, 0.0)

        before, after = caught[:-1, :-1], caught[1:, 1:]
        used = (before > 0) & (after > 0 if self.ratios == "log" else known[1:, 1:])
        observed = jnp.where(used, after, 1.0) / jnp.where(used, before, 1.0)
        expected = U[1:, 1:] * jnp.exp(-Z[:-1, :-1]) / U[:-1, :-1]
        errors = jnp.log(observed / expected) if self.ratios == "log" else observed - expected
        squares = jnp.where(used, errors**2, 0.0).sum()
        self.add_nll("ratios", used.sum() * jnp.log(self.sigma) + squares / (2 * self.sigma**2))

        cohort, count = cohort_of(*Z.shape), sum(Z.shape) - 1
        survival = numbers_at_age(jnp.ones(count), Z)
        c = jnp.where(known, U * survival, 0.0)
        products, weights = (
            jax.ops.segment_sum(x.ravel(), cohort.ravel(), count) for x in (c * caught, c * c)
        )
        N = (products / weights)[cohort] * survival

        self.report("sum_of_squares", squares)
        self.report("numbers", N, "year", "age", lower=0)
        self.report("recruits", N[:, 0], "year", lower=0)
        if self.mass_start is not None:
            self.report("biomass", N @ (1.0 * self.mass_start), "year", lower=0)
        if self.maturity is not None:
            self.report("spawning_biomass", N @ (1.0 * self.mass_start * self.maturity), "year", lower=0)

    def check(self) -> None:
        years, ages, caught = (
            consecutive(self, "year", "caught"),
            consecutive(self, "age", "caught"),
            self.caught,
        )
        self.require_choice("ratios", "plain", "log")
        self.require_positive("M", "last_F", "oldest_selectivity")
        self.require("reference_age", self.reference_age in ages[:-1], "it must be an age below the oldest")
        self.require(
            "caught", np.isnan(caught) | (np.isfinite(caught) & (caught >= 0)), "it must be 0 or more"
        )
        for what, labels, axis in (("in", years, 1), ("at age", ages, 0)):
            for label in labels[~(caught > 0).any(axis=axis)]:
                raise ad.DataError(
                    f"Nothing is `caught` {what} {label}, which breaks the chain of ratios. "
                    "Shorten the table, or use `CatchAtAge`, which allows such gaps."
                )
        self.check_schedules()
