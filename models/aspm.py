"""The age-structured production model, after Brandão and Butterworth (November 2008).

    u[y, a]     = sum over fleets of S[f, a] C[y, f] / Bmid[y, f]
    N[y+1, a+1] = N[y, a] exp(-M) (1 - u[y, a])
    N[y+1, 0]   = R0 BevertonHolt(Bsp[y+1] / Ksp)
    index[y, i] ~ LogNormal(log(q[i] sum over ages of S[f, a] w(a + t) N[y, a] exp(-M t)), sd[y, i])

The stock is unfished at the start of the first year. Series i has the selectivity of fleet f and timing t.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import StockModel, given

_OVERDRAFT_WEIGHT = 1e4


def ample_Ksp(data: Any) -> float:
    """A stock that could bear the catches with hardly any production."""
    return data.catch.sum() + 5 * data.catch.sum(axis=1).max()


def _ages(data: Any) -> np.ndarray:
    oldest = data.plus_age
    if not (isinstance(oldest, np.ndarray) and 1 <= oldest <= 500 and oldest == np.round(oldest)):
        raise ad.DataError(f"`plus_age` is {oldest}, but it must be a whole number of years, from 1 to 500.")
    return np.arange(int(oldest) + 1)


class ASPM(StockModel):
    """Only `Ksp`, the unfished spawning biomass, is searched for; each q and sigma has a closed form.

    A series without CVs, such as CPUE, has its sigma estimated. A change of gear is a new series. A survey
    with a selectivity of its own is a fleet whose catches are 0.
    """

    catch = ad.Data("year", "fleet")
    index = ad.Data("year", "series")
    cv = ad.Data("year", "series", default=None)
    index_fleet = ad.Data("series", default=None)  # Else the only fleet, or the one with the series' name.
    timing = ad.Data("series", default=None)  # 0 is the start of the year. Else 0.5.

    M = ad.Data()
    steepness = ad.Data()
    maturity_age = ad.Data()
    plus_age = ad.Data(default=30)
    linf = ad.Data()
    kappa = ad.Data()
    t0 = ad.Data(default=0.0)
    weight_a = ad.Data(default=1.0)  # It sets only the unit of `recruits`.
    weight_b = ad.Data(default=3.0)

    a50 = ad.Data("fleet", default=None)  # Else the age at maturity.
    delta = ad.Data("fleet", default=None)  # Else 0.5.
    gamma = ad.Data("fleet", default=None)  # Else 0: no dome.
    dome = ad.Data(default="product")
    msy_fleet = ad.Data(default=None)  # Else the fleet that has caught most.
    future_catch = ad.Data("future_year", "fleet", default=None)

    age = ad.Dimension(_ages)
    Ksp = ad.Parameter(ample_Ksp, lower=0, upper=lambda data: 100 * ample_Ksp(data))

    def procedure(self) -> None:
        spawning_weight = self.weight(self.age) * (self.age >= self.maturity_age)
        stock = fisheries.AgeStructure(self.M, self.steepness, spawning_weight, self.weight(self.age + 0.5))
        selectivity = self.selectivity_at_age()
        luck, future_luck = self.recruitment_luck()
        population = stock.fish(self.Ksp, stock.unfished(self.Ksp), selectivity, self.catch, luck)
        self.penalty("catch not taken", _OVERDRAFT_WEIGHT * population.overdraft())
        self.observe_stock(population.numbers[:-1], selectivity)

        spawning = (population.numbers * spawning_weight).sum(axis=1)
        self.report("spawning_biomass", spawning, "state_year", lower=0)
        self.report("depletion", spawning / self.Ksp, "state_year", lower=0)
        self.report(
            "biomass", (population.numbers * self.weight(self.age)).sum(axis=1), "state_year", lower=0
        )
        self.report("exploitable_biomass", population.exploitable, "year", "fleet", lower=0)
        self.report("recruits", population.numbers[:, 0], "state_year", lower=0)
        self.report("selectivity", selectivity, "fleet", "age")

        reference = self._reference_fleet()
        best = fisheries.age_structured_msy(stock, (reference[:, None] * selectivity).sum(axis=0))
        harvest = self.catch.sum(axis=1) / (population.exploitable * reference).sum(axis=1)
        self.report("MSY", best.MSY * self.Ksp, lower=0)
        self.report("Bmsy", best.Bmsy * self.Ksp, lower=0)
        self.report("Fmsy", best.Fmsy, lower=0)
        self.report("B_over_Bmsy", spawning[:-1] / (best.Bmsy * self.Ksp), "year", lower=0)
        self.report("F_over_Fmsy", harvest / best.Fmsy, "year", lower=0)

        if self.future_catch is not None:
            future = stock.fish(self.Ksp, population.numbers[-1], selectivity, self.future_catch, future_luck)
            spawning = (future.numbers * spawning_weight).sum(axis=1)
            self.report("projected_biomass", spawning, "projection_year")
            self.report("projected_depletion", spawning / self.Ksp, "projection_year")
            self.report("projected_catch", future.taken, "future_year")

    def length(self, age: Any) -> Array:
        return fisheries.von_bertalanffy(age, self.linf, self.kappa, self.t0)

    def weight(self, age: Any) -> Array:
        return self.weight_a * self.length(age) ** self.weight_b

    def selectivity_at_age(self) -> Array:
        """Fleets by ages."""
        ones = np.ones((len(self.labels("fleet")), 1))
        a50, delta, gamma = (
            ones * default if value is None else value[:, None]
            for value, default in ((self.a50, self.maturity_age), (self.delta, 0.5), (self.gamma, 0.0))
        )
        curve = fisheries.dome(self.age, a50, delta, gamma, a50)
        if self.dome == "product":
            return curve
        # The kingklip assessment divides the falling limb by the logistic curve instead of multiplying.
        falling = (self.age > a50) & (gamma > 0)
        return curve / jnp.where(falling, fisheries.logistic(self.age, a50, delta), 1.0) ** 2

    def recruitment_luck(self) -> tuple[Array | None, Array | None]:
        """What multiplies recruitment after each catch year and each future year: here, nothing."""
        return None, None

    def observe_stock(self, numbers: Array, selectivity: Array) -> None:
        """The likelihood, given the numbers at the start of each catch year."""
        timing = jnp.reshape(given(self.timing, 0.5), (-1, 1))
        gear = (self.fleet_of(self._index_fleets())[:, :, None] * selectivity).sum(axis=1)
        log_biomass = jnp.log(numbers @ (gear * self.weight(self.age + timing) * jnp.exp(-self.M * timing)).T)

        cv = jnp.where(jnp.isnan(self.index), 0.0, jnp.nan_to_num(given(self.cv, 0.0)))
        known = jnp.log1p(cv**2)
        log_q, variance = self.index_scale(log_biomass, known)
        sd = jnp.sqrt(jnp.where(jnp.isnan(self.index), 1.0, known + variance))
        self.observe("index", ad.LogNormal(log_q + log_biomass, sd), by="series")
        self.report(
            "index_nll", fisheries.nll_without_constants(self.index, log_q + log_biomass, sd), "series"
        )

    def index_scale(self, log_biomass: Array, known: Array) -> tuple[Array, Array]:
        """The log q of each series, and the variance of those whose `known` variance is 0."""
        log_q = fisheries.log_catchability(
            self.index, log_biomass, jnp.sqrt(jnp.where(known > 0, known, 1.0))
        )
        squares = fisheries.log_ratios(self.index, log_q + log_biomass) ** 2
        estimated = ~(known > 0).any(axis=0)
        variance = jnp.where(estimated, squares.sum(axis=0) / (~jnp.isnan(self.index)).sum(axis=0), 1.0)
        self.report("q", jnp.exp(log_q), "series", lower=0)
        self.report("sigma", estimated * jnp.sqrt(variance), "series", lower=0)
        return log_q, estimated * variance

    def fleet_of(self, names: Any) -> np.ndarray:
        """A row for each name, with 1 under that fleet and 0 elsewhere."""
        return (np.asarray(names).astype(str)[..., None] == self.labels("fleet").astype(str)).astype(float)

    def _index_fleets(self) -> np.ndarray:
        fleets, series = self.labels("fleet"), self.labels("series")
        return given(self.index_fleet, np.repeat(fleets, len(series)) if len(fleets) == 1 else series)

    def _reference_fleet(self) -> Any:
        if self.msy_fleet is not None:
            return self.fleet_of(self.msy_fleet)
        most = self.catch.sum(axis=0) == self.catch.sum(axis=0).max()
        return most / most.sum()

    def check(self) -> None:
        super().check()
        self.require_positive("M", "linf", "kappa", "weight_a", "weight_b", "delta")
        self.require("steepness", 0.2 < self.steepness <= 1, "it must be above 0.2 and at most 1")
        oldest = self.age[-1]
        self.require("maturity_age", 0 < self.maturity_age <= oldest, "it must be above 0, up to `plus_age`")
        self.require("t0", -np.inf < self.t0 < self.maturity_age, "it must be below the age at maturity")
        self.require("dome", self.dome in ("product", "quotient"), "it must be 'product' or 'quotient'")
        self.require_between("a50", -oldest, oldest, "it must be an age, up to `plus_age`")
        self.require_between("gamma", 0, 10, "it must be from 0 (no dome) to 10")
        self.require_between("timing", 0, 1, "it must be a fraction of the year, from 0 to 1")
        self.require_fleets("msy_fleet", "index_fleet")
        for name in self.labels("series")[~self.fleet_of(self._index_fleets()).any(axis=1)]:
            raise ad.DataError(
                f"Whose selectivity does the series '{name}' have? Name a fleet for each series in "
                f"`index_fleet`, as in {{'{name}': '{self.labels('fleet')[0]}', ...}}."
            )
        self._check_variances()

    def require_fleets(self, *names: str) -> None:
        """Each of these inputs, if given, must name columns of `catch`."""
        rule = f"the fleets in `catch` are {', '.join(map(str, self.labels('fleet')))}"
        for name in names:
            if getattr(self, name) is not None:
                self.require(name, self.fleet_of(getattr(self, name)).any(axis=-1), rule)

    def _check_variances(self) -> None:
        self.require_numbers("cv")
        seen, known = ~np.isnan(self.index), has_cv(self)
        if self.cv is not None:
            good = ~(seen & known) | (np.isfinite(self.cv) & (self.cv > 0))
            self.require("cv", good, "a series needs a positive CV for every observation, or for none")
        for name in self.labels("series")[~known & (seen.sum(axis=0) < 3)]:
            raise ad.DataError(
                f"The series '{name}' has no CVs and fewer than 3 observations, too few to estimate its "
                "variance. Give it CVs, or remove it."
            )


def has_cv(data: Any) -> np.ndarray:
    """Whether each series comes with CVs."""
    return (~np.isnan(data.index) & ~np.isnan(given(data.cv, np.nan))).any(axis=0)
