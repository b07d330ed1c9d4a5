"""The state-space age-structured model, after Nielsen and Berg (2014), on the scale of their program SAM.

log F[y+1]        ~ MultivariateNormal(log F[y], cov_F);    Z[y, a] = M[y, a] + sum over fleets of F[y, f, a]
log N[y+1, a+1]   ~ Normal(log N[y, a] - Z[y, a], sd_N[a+1]), with a plus group
log N[y+1, first] ~ Normal(log N[y, first], or a curve in the spawning biomass, sd_N[first])

log catch[y, f]         ~ MultivariateNormal(log(N[y] F[y, f] (1 - exp(-Z[y])) / Z[y] / scale[y]), cov[f])
log index[y, s]         ~ MultivariateNormal(log q[s] + power[s] log(N[y] exp(-Z[y] t[s])), cov[s])
log biomass_index[y, s] ~ Normal(log q[s] + power[s] log(B[y]), sd_obs[s])
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models import state_space_inputs as inputs
from admbpy.models.state_space_inputs import StateSpaceInputs, keyed, rows_of


class Biology(NamedTuple):
    """The inputs of these names, for one year or for all."""

    M: Array
    maturity: Array
    stock_weight: Array
    M_before_spawning: Array
    F_before_spawning: Array
    catch_weight: Array


class StateSpaceAge(StateSpaceInputs):
    """Catches and surveys at age. `ices.read_folder` gives all the inputs from a folder of ICES files.

    Elements with the same number in a `..._key` share a parameter, and -1 marks those that have none.
    """

    peels_by_series = True

    log_q = keyed(inputs.starting_log_q, "q_key", "series", "age", held=0.0, title="Log catchability")
    power = keyed(1.0, "power_key", "series", "age", held=1.0, lower=0, title="Power of abundance")
    sd_obs = keyed(0.7, "sd_obs_key", "series", "age", held=1.0, lower=0, title="SD of the log observations")
    rho_obs = keyed(
        0.5,
        "rho_obs_key",
        "series",
        "age",
        held=0.0,
        lower=0,
        upper=1,
        title="Correlation with the age before",
    )
    free_obs = ad.Parameter(0.0, "pair_of_ages", title="Of unstructured correlations")
    log_scale = keyed(
        0.0, "scale_key", "year", "age", held=0.0, title="Log of the true catch over that reported"
    )
    sd_F = ad.Parameter(0.5, "F_state", lower=0, tie=inputs.sd_F_groups, title="SD of the steps in log F")
    rho_F = ad.Parameter(
        0.5, "fleet", lower=-1, upper=1, phase=inputs.phase_of_rho_F, title="Correlation of those steps"
    )
    sd_N = keyed(0.7, "sd_N_key", "age", held=1.0, lower=0, title="SD of log recruitment and survival")
    log_alpha = ad.Parameter(
        inputs.starting_log_alpha, phase=inputs.phase_of_curve, title="Log recruits per spawner"
    )
    log_beta = ad.Parameter(
        inputs.starting_log_beta, phase=inputs.phase_of_curve, title="Log density dependence"
    )
    log_N = ad.RandomEffect(inputs.starting_log_N, "year", "age", title="Log numbers at age")
    log_F = ad.RandomEffect(np.log(inputs.STARTING_F), "year", "F_state", title="Log F of each group of ages")

    def step(self, log_N: Array, Z: Array, spawners: Array) -> Array:
        """The median log numbers a year later. `spawners` is the spawning biomass that its recruits come from."""
        left, recruits = log_N - Z, log_N[0]
        if self.recruitment != "random-walk":
            shape = {"ricker": 0.0, "beverton-holt": -1.0}[self.recruitment]
            recruits = fisheries.log_deriso(spawners, self.log_alpha, jnp.exp(self.log_beta), shape)
        oldest = jnp.logaddexp(left[-2], left[-1]) if self.plus_group[0] else left[-2]
        return jnp.concatenate([recruits[None], left[:-2], oldest[None]])

    def procedure(self) -> None:
        self.biology = biology = Biology(*(getattr(self, name) for name in Biology._fields))
        self.F = F = jnp.where(
            self.F_key >= 0, jnp.exp(self.log_F)[:, np.searchsorted(self.F_state, self.F_key)], 0.0
        )
        self.SSB = spawning_biomass(jnp.exp(self.log_N), F, biology)
        Z, parents = (
            biology.M + F.sum(axis=1),
            self.SSB[np.maximum(np.arange(1, len(F)) - self.labels("age")[0], 0)],
        )
        cov_F = self.covariance_of_F()
        self.process("log_F", ad.Markov(None, lambda log_F: ad.MultivariateNormal(log_F, cov_F)))
        self.process(
            "log_N", ad.Markov(None, lambda *year: ad.Normal(self.step(*year), self.sd_N), Z[:-1], parents)
        )
        for name, distribution in self.observations(self.log_N, F, biology, self.log_scale).items():
            self.observe(name, distribution, by=getattr(type(self), name).dims[1])

    def observations(
        self, log_N: Array, F: Array, biology: Biology, log_scale: Array
    ) -> dict[str, ad.Distribution]:
        """The distribution of each kind of data, in one year or in all."""
        Z, log_N = (biology.M + F.sum(axis=-2))[..., None, :], log_N[..., None, :]
        caught = log_N + jnp.log(fisheries.share_caught(jnp.where(self.F_key >= 0, F, 1.0), Z))
        found = {"catch": self.at_age(caught - log_scale[..., None, :], rows_of(self, "catch"))}
        if self.index is not None:
            rows, seen = rows_of(self, "index"), log_N - Z * self.timing[:, None]
            if (older := inputs.summed_ages(self)).any():
                total = jnp.log(
                    (jnp.exp(seen) * older).sum(axis=-1, keepdims=True) + ~older.any(axis=1)[:, None]
                )
                seen = jnp.where(older, total, seen)
            found["index"] = self.at_age(self.log_q[rows] + self.power[rows] * seen, rows)
        if self.biomass_index is not None:
            rows, N, surviving = (
                rows_of(self, "biomass_index"),
                jnp.exp(log_N),
                jnp.exp(log_N - Z * self.biomass_timing[:, None]),
            )
            sizes = {
                "spawning_biomass": spawning_biomass(N[..., 0, :], F, biology)[..., None],
                "catch": catch_in_weight(N[..., 0, :], F, biology)[..., None],
                "biomass": (surviving * biology.stock_weight[..., None, :]).sum(axis=-1),
                "numbers": surviving.sum(axis=-1),
                "F": self.mean_F(F)[..., None],
            }
            size = jnp.stack(
                [
                    sizes[kind][..., min(k, sizes[kind].shape[-1] - 1)]
                    for k, kind in enumerate(self.biomass_kind)
                ],
                axis=-1,
            )
            logs = ad.Normal(self.log_q[rows, 0] + self.power[rows, 0] * jnp.log(size), self.sd_obs[rows, 0])
            found["biomass_index"] = fisheries.LogNormalAtAge(logs)
        return found

    def at_age(self, log_mean: Array, rows: slice) -> ad.Distribution:
        """Lognormal observations of these series, which may be correlated between ages."""
        sd, forms = self.sd_obs[rows], self.obs_correlation[rows]
        if (forms == "independent").all():
            return fisheries.LogNormalAtAge(ad.Normal(log_mean, sd))
        later = np.triu(np.ones((sd.shape[1],) * 2, bool), 1)
        rho = jnp.where(self.rho_obs_key[rows] >= 0, self.rho_obs[rows], 0.0)
        above = jnp.where(later, jnp.cumprod(jnp.where(later, rho[:, None, :], 1.0), axis=2), 0.0)
        correlation = above + above.mT + np.eye(len(later))
        for row, ages, pairs in inputs.unstructured(self):
            if rows.start <= row < rows.stop:
                correlation = correlation.at[row - rows.start, ages, ages].set(
                    ad.correlation_matrix(self.free_obs[pairs])
                )
        return fisheries.LogNormalAtAge(
            ad.MultivariateNormal(log_mean, correlation * sd[:, :, None] * sd[:, None, :])
        )

    def covariance_of_F(self) -> Array:
        """Of the steps in log F. Fleets are independent, and the states of each are correlated as it says."""
        fleet, apart = (
            inputs.F_places(self)[0],
            np.abs(np.subtract.outer(*[np.arange(len(self.F_state))] * 2)),
        )
        forms = self.F_correlation[fleet]
        powers, linked = (
            np.where(forms == "ar1", apart, apart > 0),
            (fleet == fleet[:, None]) & (forms != "independent"),
        )
        table = jnp.stack([self.rho_F**power for power in range(len(apart))])
        return jnp.where(linked, table[powers, fleet], np.eye(len(apart))) * jnp.outer(self.sd_F, self.sd_F)

    def mean_F(self, F: Array) -> Array:
        """Fbar: the mean over `Fbar_ages` of the F of all fleets."""
        first, last = self.Fbar_ages - self.labels("age")[0]
        return F.sum(axis=-2)[..., first : last + 1].mean(axis=-1)

    @ad.reports
    def report_stock(self) -> None:
        N, F, unit = jnp.exp(self.log_N), self.F, self.catch_unit
        self.report("spawning_biomass", self.SSB, "year", lower=0, title="Spawning biomass", unit=unit)
        self.report(
            "F",
            self.mean_F(F),
            "year",
            lower=0,
            title="Mean F, ages {} to {}".format(*self.Fbar_ages),
            unit="per year",
        )
        self.report("recruits", N[:, 0], "year", lower=0, title=f"Recruits at age {self.labels('age')[0]}")
        self.report(
            "biomass", (N * self.stock_weight).sum(axis=1), "year", lower=0, title="Total biomass", unit=unit
        )
        self.report(
            "total_catch",
            catch_in_weight(N, F, self.biology),
            "year",
            lower=0,
            title="Estimated catch",
            unit=unit,
        )
        self.report(
            "selectivity",
            F[-1] / self.mean_F(F[-1]),
            "fleet",
            "age",
            lower=0,
            title="Selectivity in the last year",
        )

    def dynamics(self, recruits: Array, selectivity: Array, total_catch: Array) -> ad.Dynamics:
        """The state holds the numbers, the spawning biomass whose young are yet to recruit, and a 1 in the first year.

        That year has its own biology, and later ones the mean of the `recent_years`.
        """
        ages, waiting = len(self.labels("age")), max(self.labels("age")[0] - 1, 0)
        recent = Biology(*(each[-self.recent_years :].mean(axis=0) for each in self.biology))

        def year(state: Array, F: Array) -> tuple[Array, Array, Biology]:
            biology = jax.tree.map(
                lambda past, mean: jnp.where(state[-1] > 0, past[-1], mean), self.biology, recent
            )
            return state[:ages], F * selectivity, biology

        def step(state: Array, F: Array, deviation: Array) -> tuple[Array, Array]:
            N, F, biology = year(state, F)
            Z, parents = (
                biology.M + F.sum(axis=0),
                jnp.append(state[ages:-1], spawning_biomass(N, F, biology)),
            )
            later = jnp.exp(self.step(jnp.log(N), Z, parents[0]) + deviation)
            if self.labels("age")[0] == 0:  # The recruits are then the young of the survivors.
                later = jnp.exp(self.step(jnp.log(N), Z, spawning_biomass(later, F, recent)) + deviation)
            return jnp.concatenate([later, parents[1:], jnp.zeros(1)]), catch_in_weight(N, F, biology)

        def observe(state: Array, F: Array) -> dict[str, ad.Distribution]:
            N, F, biology = year(state, jnp.maximum(F, inputs.LEAST_OBSERVED_F))
            return self.observations(jnp.log(N), F, biology, jnp.zeros(ages))

        fished = bool(self.fished_to_the_end)
        return ad.Dynamics(
            step,
            jnp.concatenate(
                [jnp.exp(self.log_N[-1]), self.SSB[len(self.SSB) - 1 - waiting : -1], jnp.ones(1)]
            ),
            year=self.labels("year")[-1],
            F=self.mean_F(self.F[-1]),
            catch=total_catch[-1 if fished else -2],
            by="F",
            sd=self.sd_N,
            biomass=lambda state, F: spawning_biomass(*year(state, F)),
            recruits=recruits,
            observe=observe,
            fished=fished,
            random_walk=self.recruitment == "random-walk",
        )


def spawning_biomass(N: Array, F: Array, biology: Biology) -> Array:
    """At the time of spawning. `F` is by fleet and age."""
    before = biology.M * biology.M_before_spawning + F.sum(axis=-2) * biology.F_before_spawning
    return (N * jnp.exp(-before) * biology.maturity * biology.stock_weight).sum(axis=-1)


def catch_in_weight(N: Array, F: Array, biology: Biology) -> Array:
    """The weight of the catch of all fleets."""
    share = fisheries.share_caught(F, (biology.M + F.sum(axis=-2))[..., None, :])
    return (N[..., None, :] * share * biology.catch_weight).sum(axis=(-2, -1))
