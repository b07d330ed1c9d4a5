"""State-space surplus production. P is biomass over K, and the second arguments are variances.

    log P[1]    ~ Normal(log(phi), sigma2)
    log P[y+1]  ~ Normal(log(P[y] + production(P[y]) - C[y] / K), sigma2)
    index[y, i] ~ LogNormal(log(q[i] K P[y]), se[y, i]^2 + added_variance + tau2[i])

After Winker, Booth, Kerwath and Attwood.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models import surplus_production_inputs as inputs
from admbpy.models.stock import catch_unit
from admbpy.models.surplus_production_inputs import lognormal, vague

_LOWEST_P = 1e-3
"""The smooth floor under the expected depletion, which keeps its log finite while the search is far off."""
_FLOOR_WEIGHT = 1e6
"""Makes the penalty 1 when the depletion would be 0.01 below that floor."""


def variance_ratio_penalty(ratio: Array, centre: Array | float) -> Array:
    """A penalty that keeps `ratio` between half and twice `centre`.

    >>> variance_ratio_penalty(np.array([1.0, 4.0]), centre=4.0).round(1).tolist()
    [12.5, 0.0]
    """
    x = ratio / centre
    return jax.nn.softplus((0.5 - x) / 0.02) + jax.nn.softplus((x - 2) / 0.04)


class SurplusProduction(inputs.SurplusProductionInputs):
    """`fit()` integrates the states out by the Laplace approximation, and `fit.sample()` samples them.

    Without its prior, `r` is flat, `K` follows `vague_priors`, and `phi` is 1: the stock starts unfished.

    >>> hake = ad.data.read("hake/catch_effort.csv").set_index("year")
    >>> model = SurplusProduction(catch=hake.catch_kt, index=hake.cpue_t_per_day, r_prior=(np.log(0.35), 0.4))
    """

    r = ad.Parameter(
        inputs.starting_r, lower=0, upper=3, prior=lognormal("r_prior"),
        title="Intrinsic rate of increase", unit="per year",
    )  # fmt: skip
    K = ad.Parameter(
        inputs.starting_K, lower=0, upper=inputs.highest_K, prior=lognormal("K_prior", vague),
        title="Carrying capacity", unit=catch_unit,
    )  # fmt: skip
    phi = ad.Parameter(
        inputs.starting_phi, lower=0, phase=inputs.phase_of_phi, prior=lognormal("phi_prior"),
        title="First depletion",
    )  # fmt: skip
    log_q = ad.Parameter(
        inputs.starting_log_q, "series", lower=inputs.lowest_log_q, upper=inputs.highest_log_q
    )
    sigma2 = ad.Parameter(0.01, lower=0, prior=inputs.process_prior, title="Process variance")
    tau2 = ad.Parameter(0.04, "series", lower=0, prior=vague, title="Added observation variance")
    log_P = ad.RandomEffect(inputs.starting_log_P, "state_year")
    future_z = ad.RandomEffect(0.0, "future_state_year")

    def production(self, P: Array) -> Array | np.ndarray | float:
        """The surplus production at the depletion `P`, as a share of K."""
        shape = self.production_exponent()
        return fisheries.fox(P, self.r) if shape is None else fisheries.pella_tomlinson(P, self.r, shape)

    def step(self, biomass: Array, catch: Array, deviation: Array | float = 0.0) -> tuple[Array, Array]:
        """The biomass a year later, with the process error `deviation` in its log, and the catch taken."""
        P = jnp.where(biomass > 0, biomass / self.K, 1.0)  # A stock that is gone produces nothing, as at K.
        left, taken = fisheries.take_catch(biomass + self.K * self.production(P), catch)
        return left * jnp.exp(deviation), taken

    def procedure(self) -> None:
        sigma = jnp.sqrt(self.sigma2)

        def expected(log_P: Array, catch: Array) -> tuple[Array, Array]:
            left, taken = self.step(self.K * jnp.exp(log_P), catch)
            return ad.posfun((left - (catch - taken)) / self.K, _LOWEST_P)

        def next_year(log_P: Array, catch: Array) -> ad.Normal:
            return ad.Normal(jnp.log(expected(log_P, catch)[0]), sigma)

        self.process("log_P", ad.Markov(ad.Normal(jnp.log(self.phi), sigma), next_year, self.catch))
        self.penalty("catch not taken", _FLOOR_WEIGHT * expected(self.log_P[:-1], self.catch)[1])

        log_expected = self.log_q + jnp.log(self.K) + self.log_P[:-1, None]
        known = 0.0 if self.se is None else jnp.nan_to_num(self.se) ** 2
        sd = jnp.sqrt(known + self.added_variance + self.tau2)
        self.observe("index", ad.LogNormal(log_expected, sd), by="series")
        if self.variance_ratio is not None:
            ratio = self.tau2 / self.sigma2
            self.add_nll("variance ratio", variance_ratio_penalty(ratio, self.variance_ratio))
        if self.future_catch is not None:
            self.process("future_z", ad.Normal(0.0, 1.0))

    @ad.reports
    def report_stock(self) -> None:
        P = jnp.exp(self.log_P)
        B = self.K * P
        harvest = self.catch / B[:-1]
        self.report("biomass", B, "state_year", lower=0, title="Biomass", unit=self.catch_unit)
        self.report("depletion", P, "state_year", lower=0, title="Depletion, B / K")
        self.report("harvest_rate", harvest, "year", lower=0, title="Harvest rate", unit="per year")
        self.report_status(
            fisheries.production_msy(self.r, self.production_exponent()), self.K, B[:-1], harvest
        )
        self.report("q", jnp.exp(self.log_q), "series", lower=0, title="Catchability")
        self.report("tau2_over_sigma2", self.tau2 / self.sigma2, "series", lower=0)
        self.doubt_vague_priors(self.sigma2, self.tau2)
        if self.future_catch is not None:
            deviations = jnp.sqrt(self.sigma2) * self.future_z
            future, taken = fisheries.run_years(self.step, B[-1], self.future_catch, deviations)
            self.report_projection(future, self.K, taken)

    def dynamics(self, biomass: Array, q: Array) -> ad.Dynamics:
        se = 0.0 if self.se is None else fisheries.latest(self.se)
        sd = jnp.sqrt(se**2 + self.added_variance + self.tau2)

        def observe(B: Array, F: Array) -> dict[str, ad.Distribution]:
            return {"index": ad.LogNormal(jnp.log(q * jnp.maximum(B, _LOWEST_P * self.K)), sd)}

        return self.onwards(self.step, biomass[-1], biomass[-2], sd=jnp.sqrt(self.sigma2), observe=observe)
