"""Recruitment as a function of spawning biomass."""

from admbpy.model.array_types import Numbers


def beverton_holt(depletion: Numbers, steepness: Numbers) -> Numbers:
    """Recruitment as a share of its unfished level. It equals `steepness` at a depletion of 0.2.

    Args:
        depletion: Spawning biomass as a share of its unfished level.
        steepness: Above 0.2, and at most 1.

    >>> round(beverton_holt(0.2, steepness=0.7), 6)
    0.7
    """
    return 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)


def equilibrium_depletion(spawning_ratio: Numbers, steepness: Numbers) -> Numbers:
    """Where a Beverton-Holt stock settles when each recruit spawns this share of the unfished amount.

    It is negative if the stock cannot replace itself.
    """
    return (4 * steepness * spawning_ratio - (1 - steepness)) / (5 * steepness - 1)
