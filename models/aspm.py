"""The age-structured production model, after Brandão and Butterworth (November 2008).

    u[y, a]     = sum over fleets of S[f, a] C[y, f] / Bmid[y, f]
    N[y+1, a+1] = N[y, a] exp(-M) (1 - u[y, a])
    N[y+1, 0]   = R0 BevertonHolt(Bsp[y+1] / Ksp)
    index[y, i] ~ LogNormal(log(q[i] sum over ages of S[f, a] w(a + t) N[y, a] exp(-M t)), sd[y, i])

The stock is unfished at the start of the first year. Series i has the selectivity of fleet f and timing t.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import CATCH_UNITS, StockModel, catch_unit, series_with, zero_where_observed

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


def by_fleet(default: Any, description: str, **rules: Any) -> ad.Data:
    """An input with a value for each fleet, which may be given as one value for all or as a dict."""
    return ad.Data("fleet", default=default, missing=False, shorthand=True, description=description, **rules)


def ample_Ksp(data: Any) -> float:
    """A stock that could bear the catches with hardly any production."""
    return data.catch.sum() + 5 * data.catch.sum(axis=1).max()


class ASPM(StockModel):
    """Only `Ksp`, the unfished spawning biomass, is searched for; each q and sigma has a closed form.

    A series without CVs, such as CPUE, has its sigma estimated. A change of gear is a new series. A survey
    with a selectivity of its own is a fleet whose catches are 0.

    >>> biology = {"M": 0.25, "steepness": 0.7, "maturity_age": 4, "linf": 90, "kappa": 0.2}
    >>> ASPM(catch=[200, 900, 1500, 1400], index=[2.1, 2.0, 1.7, 1.3], **biology).a50.tolist()
    [4]
    """

    catch = ad.Data(
        "year",
        "fleet",
        lower=0,
        missing=False,
        shorthand=True,
        unit=CATCH_UNITS,
        description="Every year's catch; 0 for none",
    )
    future_catch = ad.Data(
        "future_year",
        "fleet",
        default=None,
        lower=0,
        missing=False,
        unit=CATCH_UNITS,
        description="Catches to project",
    )
    cv = ad.Data(
        "year",
        "series",
        default=None,
        above=zero_where_observed,
        shorthand=True,
        description="The CV of each index",
    )
    index_fleet = ad.Data(
        "series",
        default=None,
        shorthand=True,
        description="Whose selectivity a series has, unless there is one fleet or one of its name",
    )
    timing = ad.Data(
        "series",
        default=0.5,
        lower=0,
        upper=1,
        missing=False,
        shorthand=True,
        description="When a series is observed, as a fraction of the year",
    )

    M = ad.Data(above=0, unit="per year", description="Natural mortality")
    steepness = ad.Data(above=0.2, upper=1, description="Recruitment at 20% of Ksp, as a share of R0")
    maturity_age = ad.Data(
        above=0, upper=lambda data: data.plus_age, unit="years", description="The age of first spawning"
    )
    plus_age = ad.Data(default=30, whole=True, lower=1, upper=500, unit="years", description="The oldest age")
    linf = ad.Data(above=0, description="Von Bertalanffy's asymptotic length")
    kappa = ad.Data(above=0, unit="per year", description="Von Bertalanffy's rate of growth")
    t0 = ad.Data(
        default=0.0, below=lambda data: data.maturity_age, unit="years", description="Age at length 0"
    )
    weight_a = ad.Data(default=1.0, above=0, description="Weight at length 1; it sets the unit of `recruits`")
    weight_b = ad.Data(default=3.0, above=0, description="The power of length that gives weight")

    a50 = by_fleet(
        lambda data: data.maturity_age,
        "The age at 50% selection",
        lower=lambda data: -data.plus_age,
        upper=lambda data: data.plus_age,
        unit="years",
    )
    delta = by_fleet(0.5, "The width of the logistic selectivity", above=0, unit="years")
    gamma = by_fleet(
        0.0, "The fall in selectivity after `a50`; 0 for no dome", lower=0, upper=10, unit="per year"
    )
    dome = ad.Data(
        default="product",
        choices=("product", "quotient"),
        description="How the falling limb joins the logistic",
    )
    msy_fleet = ad.Data(
        default=None, description="The fleet that defines MSY, if not the one that has caught most"
    )

    age = ad.Dimension(lambda data: np.arange(data.plus_age + 1))
    Ksp = ad.Parameter(
        ample_Ksp,
        lower=0,
        upper=lambda data: 100 * ample_Ksp(data),
        title="Unfished spawning biomass",
        unit=catch_unit,
    )

    def step(
        self, N: Array, catch: Array, deviation: Any = 0.0, at_age: AtAge | None = None
    ) -> tuple[Array, Array]:
        """The numbers at age a year later, and the total taken of the fleets' `catch`.

        `deviation` is that of log recruitment. A loop passes `at_age()`, so that it is worked out only once.
        """
        S, spawning_weight, mid_weight, unfished = at_age or self.at_age()
        u = fisheries.limit_harvest((catch / (S @ (N * mid_weight))) @ S)
        older = fisheries.grow_older(N * jnp.exp(-self.M) * (1 - u))
        recruits = fisheries.beverton_holt(older @ spawning_weight / self.Ksp, self.steepness) * jnp.exp(
            deviation
        )
        return fisheries.add_recruits(older, unfished[0], recruits), (N * u) @ mid_weight

    def procedure(self) -> None:
        at_age = self.at_age()
        deviations, self.future_deviations = self.recruitment_deviations()
        self.N = fisheries.run_years(
            partial(self.step, at_age=at_age), at_age.unfished, self.catch, deviations
        )[0]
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
        log_q = fisheries.log_catchability(
            self.index, log_biomass, jnp.sqrt(jnp.where(known > 0, known, 1.0))
        )
        squares = fisheries.log_ratios(self.index, log_q + log_biomass) ** 2
        free = ~(known > 0).any(axis=0)
        variance = jnp.where(free, squares.sum(axis=0) / (~jnp.isnan(self.index)).sum(axis=0), 1.0)
        self.report("q", jnp.exp(log_q), "series", lower=0, title="Catchability", estimated=True)
        sigma = free * jnp.sqrt(variance)
        self.report("sigma", sigma, "series", lower=0, estimated=lambda data: ~series_with(data, "cv"))
        return log_q, free * variance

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
        at_age, last = (
            self.at_age(),
            fisheries.latest(jnp.where(self.catch.any(axis=1)[:, None], self.catch, jnp.nan)),
        )
        open_weight, sd = (
            self.reference_fleet() @ at_age.selectivity * at_age.mid_weight,
            self.recruitment_sd(),
        )
        index_sd = jnp.sqrt(
            jnp.log1p((0.0 if self.cv is None else fisheries.latest(self.cv)) ** 2) + sigma**2
        )
        return self.onwards(
            lambda N, catch, deviation: self.step(
                N, catch * last / last.sum(), deviation - sd**2 / 2, at_age
            ),
            self.N[-1],
            self.N[-2] @ open_weight,
            sd=sd,
            biomass=lambda N, F: N @ at_age.spawning_weight,
            exploitable=lambda N: N @ open_weight,
            recruits=recruits,
            observe=lambda N, F: {
                "index": ad.LogNormal(jnp.log(q * self.surveyed(N, at_age.selectivity)), index_sd)
            },
        )

    def surveyed(self, numbers: Array, selectivity: Array) -> Array:
        """The biomass that each series sees, given the numbers at the start of the year."""
        t, S = self.timing[:, None], self.fleet_of(self._index_fleets()) @ selectivity
        return numbers @ (S * self.weight(self.age + t) * jnp.exp(-self.M * t)).T

    def recruitment_sd(self) -> Any:
        """Of the deviations of log recruitment."""
        return 0.0

    def length(self, age: Any) -> Array:
        """The mean length at these ages."""
        return fisheries.von_bertalanffy(age, self.linf, self.kappa, self.t0)

    def weight(self, age: Any) -> Array:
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

    def recruitment_deviations(self) -> tuple[Any, Any]:
        """The deviations of log recruitment after each catch year and each future year: here, all 0."""
        return np.zeros(len(self.catch)), np.zeros(len(self.projection_year[1:]))

    def fleet_of(self, names: Any) -> np.ndarray:
        """A row for each name, with 1 under that fleet and 0 elsewhere."""
        return (np.asarray(names).astype(str)[..., None] == self.labels("fleet").astype(str)).astype(float)

    def reference_fleet(self) -> Any:
        """The weight of each fleet in the selectivity that defines MSY."""
        if self.msy_fleet is not None:
            return self.fleet_of(self.msy_fleet)
        most = self.catch.sum(axis=0) == self.catch.sum(axis=0).max()
        return most / most.sum()

    def _index_fleets(self) -> np.ndarray:
        if self.index_fleet is not None:
            return self.index_fleet
        fleets, series = self.labels("fleet"), self.labels("series")
        return np.repeat(fleets, len(series)) if len(fleets) == 1 else series

    def require_fleets(self, *names: str) -> None:
        """Each of these inputs, if given, must name columns of `catch`. A number and its text are one name."""
        rule = f"the fleets in `catch` are {', '.join(map(str, self.labels('fleet')))}"
        for name in names:
            if getattr(self, name) is not None:
                fisheries.require(self, name, self.fleet_of(getattr(self, name)).any(axis=-1), rule)

    def check(self) -> None:
        super().check()
        self.require_fleets("msy_fleet", "index_fleet")
        series, seen, has_cv = self.labels("series"), ~np.isnan(self.index), series_with(self, "cv")
        if len(unplaced := series[~self.fleet_of(self._index_fleets()).any(axis=1)]):
            raise ad.DataError(
                f"Whose selectivity does the series '{unplaced[0]}' have? Name a fleet for each series in "
                f"`index_fleet`, as in {{'{unplaced[0]}': '{self.labels('fleet')[0]}', ...}}."
            )
        if self.cv is not None:
            rule = "a series needs a positive CV for every observation, or for none"
            fisheries.require(self, "cv", ~(seen & has_cv) | (self.cv > 0), rule)
        if len(short := series[~has_cv & (seen.sum(axis=0) < 3)]):
            raise ad.DataError(
                f"The series '{short[0]}' has no CVs and fewer than 3 observations, too few to estimate its "
                "variance. Give it CVs, or remove it."
            )
