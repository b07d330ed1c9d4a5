"""The age-structured production model, after Brandão and Butterworth (November 2008).

    u[y, a]     = sum over fleets of S[f, a] C[y, f] / Bmid[y, f]
    N[y+1, a+1] = N[y, a] exp(-M) (1 - u[y, a])
    N[y+1, 0]   = R0 BevertonHolt(Bsp[y+1] / Ksp)
    index[y, i] ~ LogNormal(log(q[i] sum over ages of S[f, a] w(a + t) N[y, a] exp(-M t)), sd[y, i])

The stock is unfished at the start of the first year. Series i has the selectivity of fleet f and timing t.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.aspm_inputs import ASPMInputs, ample_Ksp, has_cv
from admbpy.models.stock import catch_unit

_EXCESS_WEIGHT = 1e4
"""Makes the penalty about 1 when the catches call for all the fish of one age in one year."""


class AtAge(NamedTuple):
    """What is the same in every year."""

    selectivity: Array
    """Fleets by ages."""
    spawning_weight: Array
    mid_weight: Array
    """The weight at mid-year of each fish that was alive at its start."""
    unfished: Array
    """Numbers, of which the first is R0."""


class ASPM(ASPMInputs):
    """Only `Ksp`, the unfished spawning biomass, is searched for; each q and sigma has a closed form.

    A series without CVs, such as CPUE, has its sigma estimated. A change of gear is a new series. A survey
    with a selectivity of its own is a fleet whose catches are 0.

    >>> biology = {"M": 0.25, "steepness": 0.7, "maturity_age": 4, "linf": 90, "kappa": 0.2}
    >>> ASPM(catch=[200, 900, 1500, 1400], index=[2.1, 2.0, 1.7, 1.3], **biology).a50.tolist()
    [4]
    """

    Ksp = ad.Parameter(
        ample_Ksp, lower=0, upper=lambda data: 100 * ample_Ksp(data),
        title="Unfished spawning biomass", unit=catch_unit,
    )  # fmt: skip

    def step(
        self, N: Array, catch: Array, deviation: Array | float = 0.0, at_age: AtAge | None = None
    ) -> tuple[Array, Array]:
        """The numbers at age a year later, and the total taken of the fleets' `catch`.

        `deviation` is that of log recruitment. A loop passes `at_age()`, so that it is worked out only once.
        """
        S, spawning_weight, mid_weight, unfished = at_age or self.at_age()
        u = fisheries.limit_harvest((catch / (S @ (N * mid_weight))) @ S)
        older = fisheries.grow_older(N * jnp.exp(-self.M) * (1 - u))
        depletion = older @ spawning_weight / self.Ksp
        recruits = fisheries.beverton_holt(depletion, self.steepness) * jnp.exp(deviation)
        return fisheries.add_recruits(older, unfished[0], recruits), (N * u) @ mid_weight

    def procedure(self) -> None:
        at_age = self.at_age()
        deviations, self.future_deviations = self._deviations()
        step = partial(self.step, at_age=at_age)
        self.N = fisheries.run_years(step, at_age.unfished, self.catch, deviations)[0]
        self.Bmid = self.N[:-1] @ (at_age.selectivity * at_age.mid_weight).T
        excess = fisheries.excess_harvest((self.catch / self.Bmid) @ at_age.selectivity)
        self.penalty("catch not taken", _EXCESS_WEIGHT * excess)
        self.observe_stock(self.N[:-1], at_age.selectivity)

    def observe_stock(self, numbers: Array, selectivity: Array) -> None:
        """The likelihood, given the numbers at the start of each catch year."""
        log_biomass = jnp.log(self.surveyed(numbers, selectivity))
        missing = jnp.isnan(self.index)
        known = jnp.log1p(jnp.where(missing, 0.0, 0.0 if self.cv is None else jnp.nan_to_num(self.cv)) ** 2)
        log_q, variance = self.index_scale(log_biomass, known)
        log_expected, sd = log_q + log_biomass, jnp.sqrt(jnp.where(missing, 1.0, known + variance))
        self.observe("index", ad.LogNormal(log_expected, sd), by="series")
        self.report("index_nll", fisheries.nll_without_constants(self.index, log_expected, sd), "series")

    def index_scale(self, log_biomass: Array, known: Array) -> tuple[Array, Array]:
        """The log q of each series, and the variance of those whose `known` variance is 0."""
        sd = jnp.sqrt(jnp.where(known > 0, known, 1.0))
        log_q = fisheries.log_catchability(self.index, log_biomass, sd)
        squares = fisheries.log_ratios(self.index, log_q + log_biomass) ** 2
        free = ~(known > 0).any(axis=0)
        variance = jnp.where(free, squares.sum(axis=0) / (~jnp.isnan(self.index)).sum(axis=0), 1.0)
        self.report("q", jnp.exp(log_q), "series", lower=0, title="Catchability", estimated=True)
        sigma = free * jnp.sqrt(variance)
        self.report("sigma", sigma, "series", lower=0, estimated=lambda data: ~has_cv(data))
        return log_q, free * variance

    def surveyed(self, numbers: Array, selectivity: Array) -> Array:
        """The biomass that each series sees, given the numbers at the start of the year."""
        t, S = self.timing[:, None], self.fleet_of_series() @ selectivity
        return numbers @ (S * self.weight(self.age + t) * jnp.exp(-self.M * t)).T

    def length(self, age: Array | np.ndarray) -> Array:
        """The mean length at these ages."""
        return fisheries.von_bertalanffy(age, self.linf, self.kappa, self.t0)  # type: ignore[return-value]

    def weight(self, age: Array | np.ndarray) -> Array:
        """The mean weight at these ages."""
        return self.weight_a * self.length(age) ** self.weight_b

    def life_history(self) -> fisheries.AgeStructure:
        """The mortality, steepness and weights that set the stock's equilibria."""
        spawning_weight = self.weight(self.age) * (self.age >= self.maturity_age)
        return fisheries.AgeStructure(self.M, self.steepness, spawning_weight, self.weight(self.age + 0.5))

    def at_age(self) -> AtAge:
        """The vectors by age that `step` needs."""
        life = self.life_history()
        mid_weight = life.catch_weight * jnp.exp(-self.M / 2)
        return AtAge(self.selectivity_at_age(), life.spawning_weight, mid_weight, life.unfished(self.Ksp))

    def selectivity_at_age(self) -> Array:
        """The selectivity, fleets by ages."""
        a50, delta, gamma = self.a50[:, None], self.delta[:, None], self.gamma[:, None]
        curve = fisheries.dome(self.age, a50, delta, gamma, a50)
        if self.dome == "product":
            return curve
        # The kingklip assessment divides the falling limb by the logistic curve instead of multiplying.
        falling = (self.age > a50) & (gamma > 0)
        return curve / jnp.where(falling, fisheries.logistic(self.age, a50, delta), 1.0) ** 2

    def recruitment_deviations(self) -> tuple[Array | np.ndarray, Array | np.ndarray]:
        """The deviations of log recruitment after each catch year and each future year: here, all 0."""
        return np.zeros(len(self.catch)), np.zeros(len(self.projection_year[1:]))

    def recruitment_sd(self) -> Array | float:
        """The SD of the deviations of log recruitment."""
        return 0.0

    @ad.reports
    def report_stock(self) -> None:
        N, at_age, unit = self.N, self.at_age(), self.catch_unit
        Bsp, total = N @ at_age.spawning_weight, N @ self.weight(self.age)
        self.report("spawning_biomass", Bsp, "state_year", lower=0, title="Spawning biomass", unit=unit)
        self.report("depletion", Bsp / self.Ksp, "state_year", lower=0, title="Depletion, Bsp / Ksp")
        self.report("biomass", total, "state_year", lower=0, title="Total biomass", unit=unit)
        self.report(
            "exploitable_biomass", self.Bmid, "year", "fleet", lower=0, title="Exploitable biomass", unit=unit
        )
        self.report("recruits", N[:, 0], "state_year", lower=0, title="Recruits")
        self.report("selectivity", at_age.selectivity, "fleet", "age", title="Selectivity")

        fleet = self.reference_fleet()
        best = fisheries.age_structured_msy(self.life_history(), fleet @ at_age.selectivity)
        self.report_status(best, self.Ksp, Bsp[:-1], self.catch.sum(axis=1) / (self.Bmid @ fleet))
        if self.future_catch is not None:
            step = partial(self.step, at_age=at_age)
            future, taken = fisheries.run_years(step, N[-1], self.future_catch, self.future_deviations)
            self.report_projection(future @ at_age.spawning_weight, self.Ksp, taken)

    def dynamics(self, q: Array, sigma: Array, recruits: Array) -> ad.Dynamics:
        """The fleets share the catch as in the last year fished, and F is that of the fleet that defines MSY."""
        at_age, sd = self.at_age(), self.recruitment_sd()
        last = fisheries.latest(jnp.where(self.catch.any(axis=1)[:, None], self.catch, jnp.nan))
        open_weight = self.reference_fleet() @ at_age.selectivity * at_age.mid_weight
        cv = 0.0 if self.cv is None else fisheries.latest(self.cv)
        index_sd = jnp.sqrt(jnp.log1p(cv**2) + sigma**2)

        def step(N: Array, catch: Array, deviation: Array) -> tuple[Array, Array]:
            return self.step(N, catch * last / last.sum(), deviation - sd**2 / 2, at_age)

        def observe(N: Array, F: Array) -> dict[str, ad.Distribution]:
            return {"index": ad.LogNormal(jnp.log(q * self.surveyed(N, at_age.selectivity)), index_sd)}

        return self.onwards(
            step, self.N[-1], self.N[-2] @ open_weight, sd=sd, recruits=recruits, observe=observe,
            biomass=lambda N, F: N @ at_age.spawning_weight, exploitable=lambda N: N @ open_weight,
        )  # fmt: skip

    def recruitment_luck(self) -> Sequence[Array | None]:
        """`recruitment_deviations` as multipliers. Subclasses written for version 0.1 override this."""
        return [jnp.exp(each) for each in self.recruitment_deviations()]

    def _deviations(self) -> Sequence[Array | np.ndarray]:
        if type(self).recruitment_luck is ASPM.recruitment_luck:
            return self.recruitment_deviations()
        pairs = zip(self.recruitment_luck(), ASPM.recruitment_deviations(self), strict=True)
        return [zeros if multipliers is None else jnp.log(multipliers) for multipliers, zeros in pairs]
