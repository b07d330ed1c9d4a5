"""The inputs of `SurplusProduction`, their defaults and checks, and its starting values and priors."""

from collections.abc import Callable

import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import StockModel, series_with, zero_where_observed

Prior = Callable[[ad.DataView], ad.Distribution | None]

_VAGUE = 0.001
"""The shape and the scale of the vague priors, and so very nearly their mode."""
_AT_THE_MODE = (
    "{} is at the mode of its vague prior, so the prior and not the data has set it, and the standard errors "
    "that depend on it are too small. Use `fit.sample()`, or {}."
)


def _prior_input(of: str) -> ad.Data:
    # A mean beyond 100 is a value that was meant to be logged.
    about = f"The mean and the SD of the log of {of}, as in (log(0.2), 0.3)"
    return ad.Data(2, default=None, above=(-100, 0), below=100, missing=False, description=about)


def _centre(prior: np.ndarray | None, default: float) -> float:
    return default if prior is None else np.exp(prior[0])


def starting_K(data: ad.DataView) -> float:
    """Twice the size at which the mean catch is the MSY, and enough for the largest catch at the start."""
    r, phi = _centre(data.r_prior, 0.3), _centre(data.phi_prior, 1.0)
    return _centre(data.K_prior, max(8 * data.catch.mean() / r, 4 * data.catch.max() / phi))


def highest_K(data: ad.DataView) -> float:
    """A hundred times the start."""
    return 100 * starting_K(data)


def starting_r(data: ad.DataView) -> float:
    """The median of the prior, kept well below the bound of 3."""
    return min(_centre(data.r_prior, 0.3), 2)


def starting_phi(data: ad.DataView) -> float:
    """The median of the prior, or else 1."""
    return _centre(data.phi_prior, 1.0)


def phase_of_phi(data: ad.DataView) -> int:
    """The first depletion is estimated only if it has a prior."""
    return -1 if data.phi_prior is None else 1


def starting_log_P(data: ad.DataView) -> float:
    """The log of the median of the prior on the first depletion, or else of 0.7."""
    return np.log(_centre(data.phi_prior, 0.7))


def lowest_log_q(data: ad.DataView) -> float:
    """The lower end of `log_q_range`."""
    return data.log_q_range[0]


def highest_log_q(data: ad.DataView) -> float:
    """The upper end of `log_q_range`."""
    return data.log_q_range[1]


def starting_log_q(data: ad.DataView) -> np.ndarray:
    """The log q at which each series matches the starting biomass on average."""
    log_q = np.nanmean(np.log(data.index), axis=0) - np.log(starting_K(data) * _centre(data.phi_prior, 0.7))
    return np.clip(log_q, *data.log_q_range)


def vague(data: ad.DataView) -> ad.InverseGamma | None:
    """The vague prior, if `vague_priors` is set."""
    return ad.InverseGamma(_VAGUE, _VAGUE) if data.vague_priors else None


def process_prior(data: ad.DataView) -> ad.InverseGamma | None:
    """The prior on sigma2."""
    return (
        vague(data)
        if data.process_prior is None
        else ad.InverseGamma(data.process_prior[0], data.process_prior[1])
    )


def _shape(data: ad.DataView) -> float | None:
    return None if data.Bmsy_over_K is None else fisheries.production_shape(data.Bmsy_over_K)


def lognormal(name: str, otherwise: Prior = lambda data: None) -> Prior:
    """A function of the data that gives the lognormal prior in the input `name`, or else `otherwise(data)`."""

    def prior(data: ad.DataView) -> ad.Distribution | None:
        pair = getattr(data, name)
        return otherwise(data) if pair is None else ad.LogNormal(pair[0], pair[1])

    return prior


class SurplusProductionInputs(StockModel):
    """What `SurplusProduction` takes beyond the catches and indices."""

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

    def production_exponent(self) -> Array | float | None:
        """Pella and Tomlinson's exponent for the chosen curve; None for Fox's."""
        return 2 if self.curve == "schaefer" else self.shape

    def doubt_vague_priors(self, sigma2: Array, tau2: Array) -> None:
        """Warn of a variance that its vague prior has set."""
        if self.vague_priors:
            advice = "fix `tau2` and put any extra error in `added_variance`"
            self.doubt(tau2 < 2 * _VAGUE, _AT_THE_MODE.format("The `tau2` of a series", advice), fatal=False)
            if self.process_prior is None:
                advice = "give a `process_prior`"
                self.doubt(sigma2 < 2 * _VAGUE, _AT_THE_MODE.format("`sigma2`", advice), fatal=False)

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
