"""Maximum sustainable yield: the one solver, and the MSY of production curves and of `AgeStructure`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.fisheries.age_structure import HIGHEST_HARVEST, AgeStructure
from admbpy.fisheries.recruitment import equilibrium_depletion
from admbpy.model.array_types import Numbers

# Each pass narrows the search 16 times. Its last spacing, 8e-6 of the range, is also the parabola's.
_GRID, _PASSES = 33, 4


class MaximumYield(NamedTuple):
    """The peak of an equilibrium yield curve: the yield, the biomass and the fishing rate there.

    Args:
        MSY: The highest equilibrium yield.
        Bmsy, Fmsy: The biomass and the fishing rate that give it.

    >>> production_msy(r=0.4).Fmsy
    0.2
    """

    MSY: Numbers
    Bmsy: Numbers
    Fmsy: Numbers


def maximum_yield(equilibrium: Callable[[Array], tuple[Array, Array, Array]]) -> tuple[MaximumYield, Array]:
    """The peak of a yield curve, with its derivatives, and whether the yield peaks within the range.

    `equilibrium` takes a vector of fishing intensities, from 0 (none) to 1 (the heaviest allowed), and
    returns the yield, biomass and F at each. If the yield is still rising at 1, the result is that at 1.

    >>> best, peaks = maximum_yield(lambda F: (F * (1 - F / 0.4), 1 - F / 0.4, F))
    >>> [round(float(value), 6) for value in best], bool(peaks)
    ([0.1, 0.5, 0.2], True)
    """
    # Ever finer grids find the peak, and a parabola through three points refines it. Only the parabola is
    # differentiated, and the number of steps is fixed, so this compiles far faster than a root finder.
    offsets = np.linspace(-1, 1, _GRID)

    def narrow(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        grid = jnp.clip(search[0] + search[1] * offsets, 0.0, 1.0)
        yields = equilibrium(grid)[0]
        yields = jnp.where(jnp.isnan(yields), -jnp.inf, yields)
        best = jnp.where(yields == yields.max(), grid, 0.0).max()
        return lax.stop_gradient(best), search[1] * (offsets[1] - offsets[0])

    centre, step = lax.stop_gradient(lax.fori_loop(0, _PASSES, narrow, (np.float64(0.5), np.float64(0.5))))
    around = equilibrium(centre + step * np.array([-1, 0, 1]))
    (low, top, high), peaks = around[0], centre < 1
    shift = jnp.where(peaks, (high - low) / jnp.where(peaks, 2 * (2 * top - low - high), 1.0), 0.0)
    at_vertex = (b + shift * (c - a) / 2 + shift**2 * (a - 2 * b + c) / 2 for a, b, c in around)
    return MaximumYield(*at_vertex), peaks


def age_structured_msy(stock: AgeStructure, selectivity: Array) -> MaximumYield:
    """The MSY of `stock` when one fleet fishes it with this `selectivity` at age.

    MSY and Bmsy are shares of the unfished spawning biomass, and Fmsy is the catch as a share of the biomass
    open to the fleet. If yield never peaks, as when young spawners are spared, Fmsy is the heaviest rate.

    >>> stock = AgeStructure(0.3, 0.7, np.array([0.0, 1, 2, 3]), np.array([0.5, 1.5, 2.5, 3]))
    >>> round(float(age_structured_msy(stock, np.ones(4)).Bmsy), 2)
    0.32
    """
    unfished = (stock.per_recruit() * stock.spawning_weight).sum()
    open_weight = selectivity * stock.catch_weight * jnp.exp(-stock.M / 2)
    heaviest = HIGHEST_HARVEST / selectivity.max()

    def equilibrium(intensity: Array) -> tuple[Array, Array, Array]:
        F = intensity * heaviest
        numbers = stock.per_recruit(F[:, None] * selectivity)
        spawning = (numbers * stock.spawning_weight).sum(-1)
        depletion = equilibrium_depletion(spawning / unfished, stock.steepness)
        return F * (numbers * open_weight).sum(-1) * depletion / spawning, jnp.asarray(depletion), F

    return maximum_yield(equilibrium)[0]


def pella_tomlinson(depletion: Numbers, r: Numbers, shape: Numbers = 2.0) -> Numbers:
    """Surplus production as a share of K, `r (P - P^shape) / (shape - 1)`, at the depletion P.

    A `shape` of 2 is Schaefer's curve, and `fox` is the limit at 1.

    >>> pella_tomlinson(0.5, r=0.4)
    0.1
    """
    return r / (shape - 1) * (depletion - depletion**shape)


def fox(depletion: Numbers, r: Numbers) -> Array:
    """Surplus production as a share of K, `-r P log(P)`, at the depletion P.

    >>> round(float(fox(0.5, r=0.4)), 4)
    0.1386
    """
    return jnp.log(depletion) * (-r * depletion)


def production_msy(r: Numbers, shape: Numbers | None = 2.0) -> MaximumYield:
    """The MSY of `pella_tomlinson`, or of `fox` if `shape` is None. MSY and Bmsy are shares of K.

    >>> production_msy(r=0.4)
    MaximumYield(MSY=0.1, Bmsy=0.5, Fmsy=0.2)
    """
    Bmsy, Fmsy = (np.exp(-1.0), r) if shape is None else (shape ** (-1 / (shape - 1)), r / shape)
    return MaximumYield(Fmsy * Bmsy, Bmsy, Fmsy)


def production_shape(Bmsy_over_K: float) -> float:
    """The `shape` of `pella_tomlinson` whose production peaks at this depletion.

    Args:
        Bmsy_over_K: The depletion, between 0 and 1.

    >>> round(production_shape(0.4), 3)
    1.188
    """
    from scipy import optimize, special

    # With m = exp(t), the log of the depletion m^(-1 / (m - 1)) is -1 / exprel(t).
    return float(
        np.exp(optimize.brentq(lambda t: special.exprel(t) + 1 / np.log(Bmsy_over_K), -700, 700, xtol=1e-14))
    )
