"""The age-structured production model with length compositions, from which selectivities are estimated.

    S[f, a] = exp(-omega[f] max(a - dome_age[f], 0)) / (1 + exp(-(a - age_50[f]) / spread[f]))
    p[l]    proportional to the sum over ages of S[f, a] N[y, a] A[a, l]
    nll    += sample_size * sum over bins of observed[l] log(observed[l] / p[l])

A[a, l] is the share of Normal(L(a + t), (length_cv L(a + t))^2), cut at 3 SD, that falls in bin l.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import admbpy as ad
from admbpy import fisheries
from admbpy.models.aspm import ASPM
from admbpy.models.aspm_inputs import by_fleet
from admbpy.models.aspm_recruitment import StochasticASPM

_SHORTEST = 1e-3
"""The least mean length, as a share of `linf`: the growth curve may be 0 at age 0."""


def _bins(data: "ad.DataView | LengthASPM") -> np.ndarray:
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


def _samples_by_fleet(data: "ad.DataView | LengthASPM") -> np.ndarray:
    return data.labels("fleet").astype(str)[:, None] == data.sample_fleet.astype(str)


def _sampled(data: "ad.DataView | LengthASPM") -> np.ndarray:
    return np.asarray(_samples_by_fleet(data).any(axis=1))


def _starting_age_50(data: ad.DataView) -> np.ndarray:
    """The age whose length is the lower quartile of each fleet's samples."""
    pooled = _samples_by_fleet(data) @ (data.lengths / data.lengths.sum(axis=1, keepdims=True))
    below = pooled.cumsum(axis=1) < pooled.sum(axis=1, keepdims=True) / 4
    share = np.clip(_bins(data)[below.sum(axis=1)] / data.linf, 0.0, 0.9)
    age = data.t0 - np.log1p(-share) / data.kappa - data.sample_timing
    return np.clip(age, 0.5, data.plus_age - 0.5)


def _phase(phase: int) -> Callable[[ad.DataView], np.ndarray]:
    return lambda data: np.where(_sampled(data), phase, -1)


class LengthASPM(ASPM):
    """`lengths` has a row of counts or shares for each sample, and columns named by the bins' lower edges.

    The first and last bins are open-ended. A fleet without samples has the selectivity of `ASPM`.
    """

    lengths = ad.Data(
        "sample", "bin", lower=0, missing=False, description="Counts or shares; 0 for an empty bin"
    )
    sample_year = ad.Data("sample", description="The catch year of each sample")
    sample_fleet = ad.Data("sample", description="The fleet of each sample")
    sample_size = by_fleet(25.0, "The effective size of each sample", above=0)
    sample_timing = by_fleet(0.5, "When the samples are taken, as a fraction of the year", lower=0, upper=1)
    minus_group = by_fleet(
        lambda data: _bins(data)[0], "The bin that holds all shorter fish too", choices=_bins
    )
    plus_group = by_fleet(
        lambda data: _bins(data)[-1], "The bin that holds all longer fish too", choices=_bins
    )
    dome_age = by_fleet(
        lambda data: data.maturity_age,
        "The age from which selectivity falls",
        lower=0,
        upper=lambda data: data.plus_age,
        unit="years",
    )

    age_50 = ad.Parameter(
        _starting_age_50,
        "fleet",
        lower=-5,
        upper=lambda data: data.plus_age,
        phase=_phase(1),
        title="Age at 50% selection",
        unit="years",
    )
    # Below a spread of 0.05 the curve is a step between two ages, and the likelihood is flat.
    spread = ad.Parameter(
        0.5, "fleet", lower=0.05, upper=10, phase=_phase(2), title="Width of selectivity", unit="years"
    )
    omega = ad.Parameter(
        0.05, "fleet", lower=0, upper=3, phase=_phase(2), title="Fall in selectivity", unit="per year"
    )
    length_cv = ad.Parameter(0.15, lower=0.01, upper=0.33, phase=2, title="CV of length at age")

    def selectivity_at_age(self) -> Array:
        """The selectivity, fleets by ages: estimated where a fleet has samples."""
        age_50, spread, omega = self.age_50[:, None], self.spread[:, None], self.omega[:, None]
        estimated = fisheries.dome(self.age, age_50, spread, omega, self.dome_age[:, None])
        return jnp.where(_sampled(self)[:, None], estimated, super().selectivity_at_age())

    def observe_stock(self, numbers: Array, selectivity: Array) -> None:
        """The likelihood of the indices and of the lengths."""
        super().observe_stock(numbers, selectivity)
        mean_length = jnp.maximum(self.length(self.age + self.sample_timing[:, None]), _SHORTEST * self.linf)
        key = selectivity[:, :, None] * fisheries.length_given_age(mean_length, self.length_cv, self._edges())
        at_age = (self.sample_year[:, None] == self.labels("year")).astype(float) @ numbers
        sampled = self.fleet_of(self.sample_fleet)[:, :, None] * at_age[:, None, :]
        expected = jnp.tensordot(sampled, key, axes=2)
        size = self.fleet_of(self.sample_fleet) @ self.sample_size
        self.observe("lengths", fisheries.WeightedComposition(size, expected, self.lengths.sum(axis=1)))

    def _edges(self) -> Array:
        """The edges of the bins for each fleet. Those beyond its minus and plus groups are infinite."""
        edges = np.append(_bins(self), np.inf)
        first, last = self.minus_group[:, None], self.plus_group[:, None]
        return jnp.where(edges <= first, -np.inf, jnp.where(edges > last, np.inf, edges))

    def check(self) -> None:
        super().check()
        self.require_fleets("sample_fleet")
        in_catch = np.isin(self.sample_year, self.labels("year"))
        fisheries.require(self, "sample_year", in_catch, "it must be a catch year")
        fisheries.require(self, "sample_year", self.lengths.any(axis=1), "that sample has no fish. Remove it")
        bins, fleet = _bins(self), self.fleet_of(self.sample_fleet)
        for name, within in (("minus_group", np.greater_equal), ("plus_group", np.less_equal)):
            pooled = within(bins, (fleet @ getattr(self, name))[:, None]) | (self.lengths == 0)
            fisheries.require(
                self, "lengths", pooled, f"that bin lies beyond the fleet's `{name}`. Add it to that bin"
            )
        longest = bins[self.lengths.any(axis=0)][-1]
        rule = f"the longest fish sampled are {longest:g}. Use one unit for both"
        fisheries.require(self, "linf", self.linf / 5 < longest < 2 * self.linf, rule)


class StochasticLengthASPM(LengthASPM, StochasticASPM):
    """Length compositions and random recruitment together."""
