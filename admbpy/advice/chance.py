"""What is uncertain about the future: the parameters, the process deviations and the recruits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from admbpy.advice.stock import Populations, Stock
from admbpy.core.errors import AdmbpyError


class Points(NamedTuple):
    """Draws of the parameters and the random effects, by row."""

    x: np.ndarray
    u: np.ndarray
    source: str
    """In words."""
    problems: list[str]
    random: bool = True
    """False if there is to be no chance at all."""


class Recruitment:
    """Future recruits: the model's own, or else resampled from these past `years`."""

    def __init__(self, populations: Populations, years: Iterable[int] | None) -> None:
        self._past = None
        self.words = "the model's own recruitment"
        if years is None:
            return
        if not populations.stock.has_recruits:
            raise AdmbpyError(
                f"{populations.stock.origin.problem.name} has no recruits to resample. Leave out `recruitment`."
            )
        past, last = populations.start["recruits"], populations.stock.year
        chosen, first = (
            np.array(list(years) if isinstance(years, Iterable) else [np.nan]),
            last + 1 - past.shape[1],
        )
        if not len(chosen) or chosen.dtype.kind != "i" or chosen.min() < first or chosen.max() > last:
            raise AdmbpyError(
                f"`recruitment` must list years from {first} to {last}, as `range({max(first, last - 9)}, "
                f"{last + 1})` does."
            )
        self._past = past[:, chosen - first]
        self.words = f"recruits resampled from {len(chosen)} years between {chosen.min()} and {chosen.max()}"

    def draw(self, uniform: np.ndarray) -> Any:
        """The next recruits of each row: NaN for the model's own, and the mean where `uniform` is NaN."""
        if self._past is None:
            return np.nan
        picked = self._past[
            np.arange(len(uniform)), (np.nan_to_num(uniform) * self._past.shape[1]).astype(int)
        ]
        return np.where(np.isnan(uniform), self._past.mean(axis=1), picked)


class Noise(NamedTuple):
    """Random numbers by year and then by row."""

    z: np.ndarray
    """Standard normals, for the deviations."""
    uniform: np.ndarray
    """For resampling."""

    @classmethod
    def of(cls, stock: Stock, years: int, rows: int, rng: np.random.Generator | None) -> "Noise":
        """Without `rng`, every deviation is 0 and resampled recruits are their mean."""
        shape = (years, rows, *stock.deviation_shape)
        if rng is None:
            return cls(np.zeros(shape), np.full((years, rows), np.nan))
        return cls(rng.standard_normal(shape), rng.random((years, rows)))
