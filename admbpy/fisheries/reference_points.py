"""Maximum sustainable yield."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.fisheries.age_structure import HIGHEST_HARVEST, AgeStructure
from admbpy.fisheries.recruitment import equilibrium_depletion

# Each pass narrows the search 16 times. Its last spacing, 8e-6 of the range, is also the parabola's.
_GRID, _PASSES = 33, 4


class ReferencePoints(NamedTuple):
    """The yield and the biomass are shares of the unfished (spawning) biomass."""

    MSY: Any
    Bmsy: Any
    Fmsy: Any
    """The catch as a share of the biomass open to the fishery."""


def age_structured_msy(stock: AgeStructure, selectivity: Array) -> ReferencePoints:
    """For one fleet. If yield never peaks, as when young spawners are spared, Fmsy is the heaviest rate."""
    unfished = (stock.per_recruit() * stock.spawning_weight).sum()
    open_weight = selectivity * stock.catch_weight * jnp.exp(-stock.M / 2)

    def equilibrium(F: Array) -> tuple[Array, Array]:
        numbers = stock.per_recruit(F[:, None] * selectivity)
        spawning = (numbers * stock.spawning_weight).sum(-1)
        depletion = equilibrium_depletion(spawning / unfished, stock.steepness)
        return F * (numbers * open_weight).sum(-1) * depletion / spawning, depletion

    return _peak(equilibrium, HIGHEST_HARVEST / selectivity.max())


def _peak(equilibrium: Callable[[Array], tuple[Array, Array]], limit: Array) -> ReferencePoints:
    """The highest yield for F up to `limit`, by ever finer grids and then a parabola through three points.

    Only the parabola is differentiated. This compiles far faster than a root finder on the yield's slope.
    """
    offsets = np.linspace(-1, 1, _GRID)

    def narrow(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = jnp.clip(search[0] + search[1] * offsets, 0.0, 1.0)
        yields = equilibrium(shares * limit)[0]
        best = jnp.where(yields == yields.max(), shares, 0.0).max()
        return lax.stop_gradient(best), search[1] * (offsets[1] - offsets[0])

    share, step = lax.stop_gradient(lax.fori_loop(0, _PASSES, narrow, (np.float64(0.5), np.float64(0.5))))
    (low, top, high), (fewer, depletion, more) = equilibrium((share + step * np.array([-1, 0, 1])) * limit)
    inside = share < 1
    shift = jnp.where(inside, (high - low) / jnp.where(inside, 2 * (2 * top - low - high), 1.0), 0.0)
    return ReferencePoints(top, depletion + shift * (more - fewer) / 2, (share + shift * step) * limit)


def pella_tomlinson(depletion: Any, r: Any, shape: Any = 2.0) -> Any:
    """Surplus production as a share of K. `shape` 2 is Schaefer's curve; see `fox` for the limit at 1."""
    return r / (shape - 1) * (depletion - depletion**shape)


def fox(depletion: Any, r: Any) -> Array:
    """Surplus production as a share of K."""
    return -r * depletion * jnp.log(depletion)


def production_msy(r: Any, shape: Any = 2.0) -> ReferencePoints:
    """For `pella_tomlinson`, or for `fox` if `shape` is None."""
    Bmsy, Fmsy = (np.exp(-1.0), r) if shape is None else (shape ** (-1 / (shape - 1)), r / shape)
    return ReferencePoints(Fmsy * Bmsy, Bmsy, Fmsy)
