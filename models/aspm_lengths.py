"""The age-structured production model with length compositions, from which selectivities are estimated.

    S[f, a] = exp(-omega[f] max(a - dome_age[f], 0)) / (1 + exp(-(a - age_50[f]) / spread[f]))
    p[l]    proportional to the sum over ages of S[f, a] N[y, a] A[a, l]
    nll    += sample_size * sum over bins of observed[l] log(observed[l] / p[l])

A[a, l] is the share of Normal(L(a + t), (length_cv L(a + t))^2), cut at 3 SD, that falls in bin l.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.aspm import ASPM
from admbpy.models.aspm_recruitment import StochasticASPM
from admbpy.models.stock import given

_SHORTEST = 1e-3
"""The least mean length, as a share of `linf`: the growth curve may be 0 at age 0."""


def _bins(data: Any) -> np.ndarray:
    try:
        edges = data.labels("bin").astype(float)
    except ValueError:
        edges = np.zeros(0)
    if len(edges) < 2 or not (np.diff(edges) > 0).all() or np.array_equal(edges, np.arange(len(edges))):
        raise ad.DataError(
            "The columns of `lengths` must be named by the lower edges of two or more bins, in rising order "
            "and in the units of `linf`, such as 24, 26, 28."
        )
    return edges


def _samples_by_fleet(data: Any) -> np.ndarray:
    return data.labels("fleet").astype(str)[:, None] == data.sample_fleet.astype(str)


def _sampled(data: Any) -> np.ndarray:
    return np.asarray(_samples_by_fleet(data).any(axis=1))


def _starting_age_50(data: Any) -> np.ndarray:
    """The age whose length is the lower quartile of each fleet's samples."""
    pooled = _samples_by_fleet(data) @ (data.lengths / data.lengths.sum(axis=1, keepdims=True))
    below = pooled.cumsum(axis=1) < pooled.sum(axis=1, keepdims=True) / 4
    share = np.clip(_bins(data)[below.sum(axis=1)] / data.linf, 0.0, 0.9)
    age = data.t0 - np.log1p(-share) / data.kappa - given(data.sample_timing, 0.5)
    return np.clip(age, 0.5, data.plus_age - 0.5)


def _phase(phase: int) -> Any:
    return lambda data: np.where(_sampled(data), phase, -1)


class LengthASPM(ASPM):
    """`lengths` has a row of counts or shares for each sample, and columns named by the bins' lower edges.

    The first and last bins are open-ended. A fleet without samples has the selectivity of `ASPM`.
    """

    lengths = ad.Data("sample", "bin")
    sample_year = ad.Data("sample")
    sample_fleet = ad.Data("sample")
    sample_size = ad.Data("fleet", default=None)  # The effective size of each sample. Else 25.
    sample_timing = ad.Data("fleet", default=None)  # Else 0.5.
    minus_group = ad.Data("fleet", default=None)  # The bin that holds all shorter fish too. Else the first.
    plus_group = ad.Data("fleet", default=None)
    dome_age = ad.Data("fleet", default=None)  # Else the age at maturity.

    age_50 = ad.Parameter(
        _starting_age_50, "fleet", lower=-5, upper=lambda data: data.plus_age, phase=_phase(1)
    )
    # Below a spread of 0.05 the curve is a step between two ages, and the likelihood is flat.
    spread = ad.Parameter(0.5, "fleet", lower=0.05, upper=10, phase=_phase(2))
    omega = ad.Parameter(0.05, "fleet", lower=0, upper=3, phase=_phase(2))
    length_cv = ad.Parameter(0.15, lower=0.01, upper=0.33, phase=2)

    def selectivity_at_age(self) -> Array:
        dome_age = jnp.reshape(given(self.dome_age, self.maturity_age), (-1, 1))
        age_50, spread, omega = self.age_50[:, None], self.spread[:, None], self.omega[:, None]
        estimated = fisheries.dome(self.age, age_50, spread, omega, dome_age)
        return jnp.where(_sampled(self)[:, None], estimated, super().selectivity_at_age())

    def observe_stock(self, numbers: Array, selectivity: Array) -> None:
        super().observe_stock(numbers, selectivity)
        timing = jnp.reshape(given(self.sample_timing, 0.5), (-1, 1))
        mean_length = jnp.maximum(self.length(self.age + timing), _SHORTEST * self.linf)
        key = selectivity[:, :, None] * fisheries.length_given_age(mean_length, self.length_cv, self._edges())
        at_age = (self.sample_year[:, None] == self.labels("year")).astype(float) @ numbers
        by_fleet = self.fleet_of(self.sample_fleet)[:, :, None] * at_age[:, None, :]
        expected = jnp.tensordot(by_fleet, key, axes=2)
        size = 25.0 if self.sample_size is None else self.fleet_of(self.sample_fleet) @ self.sample_size
        self.observe("lengths", fisheries.WeightedComposition(size, expected, self.lengths.sum(axis=1)))

    def _edges(self) -> Array:
        """For each fleet. Those beyond its minus and plus groups are infinite."""
        bins = _bins(self)
        first = jnp.reshape(given(self.minus_group, bins[0]), (-1, 1))
        last = jnp.reshape(given(self.plus_group, bins[-1]), (-1, 1))
        edges = np.append(bins, np.inf)
        return jnp.where(edges <= first, -np.inf, jnp.where(edges > last, np.inf, edges))

    def check(self) -> None:
        super().check()
        bins = _bins(self)
        self.require_between("lengths", 0, np.inf, "it must be 0 or more; use 0 for an empty bin")
        self.require_positive("sample_size")
        self.require_fleets("sample_fleet")
        self.require("sample_year", np.isin(self.sample_year, self.labels("year")), "it must be a catch year")
        self.require("sample_year", self.lengths.any(axis=1), "that sample has no fish. Remove it")
        self.require_between("sample_timing", 0, 1, "it must be a fraction of the year, from 0 to 1")
        self.require_between("dome_age", 0, self.age[-1], "it must be an age, up to `plus_age`")
        fleet = self.fleet_of(self.sample_fleet)
        for name, within in (("minus_group", np.greater_equal), ("plus_group", np.less_equal)):
            if (group := getattr(self, name)) is not None:
                self.require(name, np.isin(group, bins), "it must be the name of a column of `lengths`")
                pooled = within(bins, (fleet @ group)[:, None]) | (self.lengths == 0)
                self.require(
                    "lengths", pooled, f"that bin lies beyond the fleet's `{name}`. Add it to that bin"
                )
        longest = bins[self.lengths.any(axis=0)][-1]
        plausible = self.linf / 5 < longest < 2 * self.linf
        self.require("linf", plausible, f"the longest fish sampled are {longest:g}. Use one unit for both")


class StochasticLengthASPM(LengthASPM, StochasticASPM):
    """Length compositions and random recruitment together."""
