"""The age-structured production model with random recruitment.

    N[y, 0] = R0 BevertonHolt(Bsp[y] / Ksp) exp(sigma_R z[y] - sigma_R^2 / 2),    z[y] ~ Normal(0, 1)

The stock starts at its unfished equilibrium, so the deviations begin in the second year.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy.models.aspm import ASPM
from admbpy.models.aspm_inputs import ample_Ksp, has_cv


def _starting_q(data: ad.DataView) -> np.ndarray:
    return np.exp(np.nanmean(np.log(data.index), axis=0)) / (ample_Ksp(data) / 2)


class StochasticASPM(ASPM):
    """The deviations are integrated out. Indices alone say little of `sigma_R`, so by default it is held.

    Each q and sigma is a parameter here, as their closed forms would depend on the deviations.
    """

    recruit_year = ad.Dimension(lambda data: data.state_year[1:])
    future_recruit_year = ad.Dimension(lambda data: data.projection_year[1:])

    estimate_sigma_R = ad.Data(
        default=False, choices=(False, True), description="Whether to estimate `sigma_R`"
    )

    sigma_R = ad.Parameter(
        0.4, lower=0, phase=lambda data: 2 if data.estimate_sigma_R else -1, title="SD of log recruitment"
    )
    q = ad.Parameter(_starting_q, "series", lower=0, title="Catchability")
    sigma = ad.Parameter(
        lambda data: np.where(has_cv(data), 0.0, 0.3),
        "series",
        lower=0,
        phase=lambda data: np.where(has_cv(data), -1, 1),
    )
    z = ad.RandomEffect(0.0, "recruit_year", phase=2)
    future_z = ad.RandomEffect(0.0, "future_recruit_year", phase=2)

    def recruitment_deviations(self) -> tuple[Array, Array]:
        """The deviations of log recruitment, past and future, less the bias of a lognormal's mean."""
        self.process("z", ad.Normal(0.0, 1.0))
        if self.future_catch is not None:
            self.process("future_z", ad.Normal(0.0, 1.0))
        self.report(
            "recruitment_deviation",
            self.sigma_R * self.z,
            "recruit_year",
            title="Deviation of log recruitment",
        )
        past, future = (self.sigma_R * z - self.sigma_R**2 / 2 for z in (self.z, self.future_z))
        return past, future

    def recruitment_sd(self) -> Array:
        """The SD of the deviations of log recruitment."""
        return self.sigma_R

    def index_scale(self, log_biomass: Array, known: Array) -> tuple[Array, Array]:
        """The log q of each series, and its variance beyond what is `known`."""
        return jnp.log(self.q), self.sigma**2
