"""Recruitment as a function of spawning biomass."""

from typing import Any


def beverton_holt(depletion: Any, steepness: Any) -> Any:
    """Recruitment as a share of its unfished level. It equals `steepness` at a depletion of 0.2."""
    return 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)


def equilibrium_depletion(spawning_ratio: Any, steepness: Any) -> Any:
    """Where a Beverton-Holt stock settles when each recruit spawns this share of the unfished amount.

    It is negative if the stock cannot replace itself.
    """
    return (4 * steepness * spawning_ratio - (1 - steepness)) / (5 * steepness - 1)
