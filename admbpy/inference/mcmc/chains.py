"""The record of a run: its draws in order, and the state from which it can go on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from admbpy.core.quantities import Quantities, Quantity
from admbpy.inference.mcmc.kernels import STATISTICS
from admbpy.inference.mcmc.plan import Plan


class Draws(NamedTuple):
    """Each array begins with the axes (chain, draw)."""

    values: np.ndarray
    """Every element of every quantity."""
    components: np.ndarray
    flags: np.ndarray
    """For each of the model's doubts, whether it holds."""
    faulty: np.ndarray
    statistics: np.ndarray
    """In the order of `STATISTICS`."""

    def statistic(self, name: str) -> np.ndarray:
        return self.statistics[..., STATISTICS.index(name)]


class State(NamedTuple):
    """Where the chains stand. From `root` to `tuning`, the arrays begin with the axis of chains."""

    centre_x: np.ndarray
    centre_u: np.ndarray
    edges: np.ndarray
    probes: np.ndarray
    root: np.ndarray
    spread: np.ndarray
    z: np.ndarray
    tuning: np.ndarray
    bends: np.ndarray = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Chains:
    model: str
    plan: Plan
    quantities: Quantities
    component_names: tuple[str, ...]
    penalties: tuple[str, ...]
    doubts: tuple[str, ...]
    """The message of each of `Draws.flags`."""
    checksums: Mapping[str, str]
    x_columns: np.ndarray
    """Where each free value of the parameters is among the elements; likewise for the effects."""
    u_columns: np.ndarray
    sampled: np.ndarray
    """For each element, whether it is a free value that was not held."""
    draws: Draws
    warmup: Draws | None
    state: State
    shortfall: int = 0
    """How many more draws were asked for, if the run was interrupted."""

    def __post_init__(self) -> None:
        for array in (*self.draws, *(self.warmup or ())):
            array.flags.writeable = False

    @property
    def length(self) -> int:
        return self.draws.values.shape[1]

    def free_values(self, warmup: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """x (chains, draws, n) and u (chains, draws, q), after the warm-up's draws if those are wanted."""
        parts = [self.warmup, self.draws] if warmup and self.warmup else [self.draws]
        x, u = (
            np.concatenate([p.values[..., c] for p in parts], axis=1)
            for c in (self.x_columns, self.u_columns)
        )
        return x, u

    def with_derived(self, quantity: Quantity, values: np.ndarray) -> "Chains":
        """`values` is (chains, draws, elements). The warm-up, if kept, does not get them."""
        return replace(
            self,
            quantities=self.quantities.added(quantity),
            sampled=np.append(self.sampled, np.zeros(quantity.size, bool)),
            draws=self.draws._replace(values=np.concatenate([self.draws.values, values], axis=2)),
        )

    def without_derived(self) -> "Chains":
        quantities = self.quantities.without_derived()
        return replace(
            self,
            quantities=quantities,
            sampled=self.sampled[: quantities.size],
            draws=self.draws._replace(values=self.draws.values[..., : quantities.size]),
        )


def joined(parts: list[Draws]) -> Draws:
    return Draws(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
