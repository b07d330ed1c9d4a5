"""State-space surplus production. P is biomass over K, and the second arguments are variances.

    log P[1]    ~ Normal(log(phi), sigma2)
    log P[y+1]  ~ Normal(log(P[y] + production(P[y]) - C[y] / K), sigma2)
    index[y, i] ~ LogNormal(log(q[i] K P[y]), se[y, i]^2 + added_variance + tau2[i])

After Winker, Booth, Kerwath and Attwood.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import StockModel, catch_unit, series_with, zero_where_observed

_LOWEST_P = 1e-3
"""The smooth floor under the expected depletion, which keeps its log finite while the search is far off."""
_FLOOR_WEIGHT = 1e6
"""Makes the penalty 1 when the depletion would be 0.01 below that floor."""
_VAGUE = 0.001
"""The shape and the scale of the vague priors, and so very nearly their mode."""
_AT_THE_MODE = (
    "{} is at the mode of its vague prior, so the prior and not the data has set it, and the standard errors "
    "that depend on it are too small. Use `fit.sample()`, or {}."
)


def variance_ratio_penalty(ratio: Any, centre: Any) -> Array:
    """A penalty that keeps `ratio` between half and twice `centre`.

    >>> variance_ratio_penalty(np.array([1.0, 4.0]), centre=4.0).round(1).tolist()
    [12.5, 0.0]
    """
    x = ratio / centre
    return jax.nn.softplus((0.5 - x) / 0.02) + jax.nn.softplus((x - 2) / 0.04)


def _prior_input(of: str) -> ad.Data:
    # A mean beyond 100 is a value that was meant to be logged.
    about = f"The mean and the SD of the log of {of}, as in (log(0.2), 0.3)"
    return ad.Data(2, default=None, above=(-100, 0), below=100, missing=False, description=about)


def _centre(prior: np.ndarray | None, default: float) -> float:
    return default if prior is None else np.exp(prior[0])


def _starting_K(data: Any) -> float:
    """Twice the size at which the mean catch is the MSY, and enough for the largest catch at the start."""
    r, phi = _centre(data.r_prior, 0.3), _centre(data.phi_prior, 1.0)
    return _centre(data.K_prior, max(8 * data.catch.mean() / r, 4 * data.catch.max() / phi))


def _starting_log_q(data: Any) -> np.ndarray:
    log_q = np.nanmean(np.log(data.index), axis=0) - np.log(_starting_K(data) * _centre(data.phi_prior, 0.7))
    return np.clip(log_q, *data.log_q_range)


def _vague(data: Any) -> ad.InverseGamma | None:
    return ad.InverseGamma(_VAGUE, _VAGUE) if data.vague_priors else None


def _process_prior(data: Any) -> ad.InverseGamma | None:
    return (
        _vague(data)
        if data.process_prior is None
        else ad.InverseGamma(data.process_prior[0], data.process_prior[1])
    )


def _shape(data: Any) -> float | None:
    return None if data.Bmsy_over_K is None else fisheries.production_shape(data.Bmsy_over_K)


def _lognormal(name: str, otherwise: Callable[[Any], Any] = lambda data: None) -> Callable[[Any], Any]:
    def prior(data: Any) -> ad.Distribution | None:
        pair = getattr(data, name)
        return otherwise(data) if pair is None else ad.LogNormal(pair[0], pair[1])

    return prior


class SurplusProduction(StockModel):
    """`fit()` integrates the states out by the Laplace approximation, and `fit.sample()` samples them.

    Without its prior, `r` is flat, `K` follows `vague_priors`, and `phi` is 1: the stock starts unfished.

    >>> hake = ad.data.read("hake/catch_effort.csv").set_index("year")
    >>> model = SurplusProduction(catch=hake.catch_kt, index=hake.cpue_t_per_day, r_prior=(np.log(0.35), 0.4))
    """

    se = ad.Data(
        "year",
        "series",
        default=None,
        lower=zero_where_observed,
        shorthand=True,
        description="The known SE of each log index",
    )
    curve = ad.Data(
        default=lambda data: "schaefer" if data.Bmsy_over_K is None else "pella-tomlinson",
        choices=("schaefer", "fox", "pella-tomlinson"),
        description="The production curve",
    )
    shape = ad.Data(default=_shape, above=0, description="Pella and Tomlinson's exponent")
    Bmsy_over_K = ad.Data(
        default=None, above=0.01, below=0.99, description="Sets the curve, in place of `shape`"
    )
    added_variance = ad.Data(
        default=0.0, lower=0, description="A fixed variance added to that of every log index"
    )
    process_prior = ad.Data(
        2,
        default=None,
        above=0,
        missing=False,
        description="The shape and scale of an inverse gamma on sigma2, as in (4, 0.01)",
    )
    r_prior = _prior_input("r")
    K_prior = _prior_input("K")
    phi_prior = _prior_input("the first depletion")
    log_q_range = ad.Data(2, default=lambda data: (-np.inf, np.inf), description="The bounds of `log_q`")
    vague_priors = ad.Data(
        default=True, choices=(True, False), description="InverseGamma(0.001, 0.001) on K, sigma2 and tau2"
    )
    variance_ratio = ad.Data(
        "series",
        default=None,
        above=0,
        missing=False,
        shorthand=True,
        description="Holds tau2 / sigma2 within a factor of 2 of this",
    )

    future_state_year = ad.Dimension(lambda data: data.projection_year[1:])

    r = ad.Parameter(
        lambda data: min(_centre(data.r_prior, 0.3), 2),
        lower=0,
        upper=3,
        prior=_lognormal("r_prior"),
        title="Intrinsic rate of increase",
        unit="per year",
    )
    K = ad.Parameter(
        _starting_K,
        lower=0,
        upper=lambda data: 100 * _starting_K(data),
        prior=_lognormal("K_prior", _vague),
        title="Carrying capacity",
        unit=catch_unit,
    )
    phi = ad.Parameter(
        lambda data: _centre(data.phi_prior, 1.0),
        lower=0,
        phase=lambda data: -1 if data.phi_prior is None else 1,
        prior=_lognormal("phi_prior"),
        title="First depletion",
    )
    log_q = ad.Parameter(
        _starting_log_q,
        "series",
        lower=lambda data: data.log_q_range[0],
        upper=lambda data: data.log_q_range[1],
    )
    sigma2 = ad.Parameter(0.01, lower=0, prior=_process_prior, title="Process variance")
    tau2 = ad.Parameter(0.04, "series", lower=0, prior=_vague, title="Added observation variance")
    log_P = ad.RandomEffect(lambda data: np.log(_centre(data.phi_prior, 0.7)), "state_year")
    future_z = ad.RandomEffect(0.0, "future_state_year")

    def step(self, biomass: Array, catch: Array, deviation: Any = 0.0) -> tuple[Array, Array]:
        """The biomass a year later, with the process error `deviation` in its log, and the catch taken."""
        P = jnp.where(
            biomass > 0, biomass / self.K, 1.0
        )  # A stock that is gone produces nothing, like one at K.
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
        self.observe(
            "index",
            ad.LogNormal(log_expected, jnp.sqrt(known + self.added_variance + self.tau2)),
            by="series",
        )
        if self.variance_ratio is not None:
            self.add_nll(
                "variance ratio", variance_ratio_penalty(self.tau2 / self.sigma2, self.variance_ratio)
            )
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
        self.report_status(fisheries.production_msy(self.r, self._exponent()), self.K, B[:-1], harvest)
        self.report("q", jnp.exp(self.log_q), "series", lower=0, title="Catchability")
        self.report("tau2_over_sigma2", self.tau2 / self.sigma2, "series", lower=0)
        if self.vague_priors:
            advice = "fix `tau2` and put any extra error in `added_variance`"
            self.doubt(
                self.tau2 < 2 * _VAGUE, _AT_THE_MODE.format("The `tau2` of a series", advice), fatal=False
            )
            if self.process_prior is None:
                self.doubt(
                    self.sigma2 < 2 * _VAGUE,
                    _AT_THE_MODE.format("`sigma2`", "give a `process_prior`"),
                    fatal=False,
                )
        if self.future_catch is not None:
            deviations = jnp.sqrt(self.sigma2) * self.future_z
            future, taken = fisheries.run_years(self.step, B[-1], self.future_catch, deviations)
            self.report_projection(future, self.K, taken)

    def dynamics(self, biomass: Array, q: Array) -> ad.Dynamics:
        sd = jnp.sqrt(
            (0.0 if self.se is None else fisheries.latest(self.se)) ** 2 + self.added_variance + self.tau2
        )

        def observe(B: Array, F: Array) -> dict[str, ad.Distribution]:
            return {"index": ad.LogNormal(jnp.log(q * jnp.maximum(B, _LOWEST_P * self.K)), sd)}

        return self.onwards(self.step, biomass[-1], biomass[-2], sd=jnp.sqrt(self.sigma2), observe=observe)

    def production(self, P: Array) -> Array:
        """The surplus production at the depletion `P`, as a share of K."""
        if self.curve == "fox":
            return fisheries.fox(P, self.r)
        return fisheries.pella_tomlinson(P, self.r, self._exponent())

    def _exponent(self) -> Any:
        return 2 if self.curve == "schaefer" else self.shape

    def check(self) -> None:
        super().check()
        if self.Bmsy_over_K is not None:
            agrees = self.curve == "pella-tomlinson" and np.isclose(
                self.shape, fisheries.production_shape(self.Bmsy_over_K), rtol=1e-3
            )
            fisheries.require(self, "Bmsy_over_K", agrees, "`curve` or `shape` says otherwise. Give it alone")
        if self.curve == "pella-tomlinson":
            rule = "this curve needs an exponent other than 1 (which is curve='fox')"
            fisheries.require(self, "shape", self.shape not in (None, 1), rule)
        else:
            fisheries.require(self, "shape", self.shape is None, "it applies only to curve='pella-tomlinson'")
        if self.se is not None:
            good = np.isnan(self.index) | ~series_with(self, "se") | (self.se >= 0)
            fisheries.require(
                self, "se", good, "a series needs an SE of 0 or more for every observation, or for none"
            )
