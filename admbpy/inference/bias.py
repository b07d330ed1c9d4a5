"""Bias correction: a quantity's mean over the random effects, in place of its value at their mode."""

import numpy as np

from admbpy.core import memory, progress
from admbpy.core.errors import ModelError
from admbpy.core.quantities import Quantities
from admbpy.search.phases import Optimum


def corrected(optimum: Optimum, name: str) -> np.ndarray:
    """The mean of each element of a random effect or report, by the epsilon method (Thorson & Kristensen 2016)."""
    rows = Quantities([*optimum.problem.random.quantities, *optimum.stage.reports]).span(name)
    with (
        progress.doing(f"correcting `{name}` for bias"),
        memory.needing(f"correct `{name}` for bias", "Report a part of it, or a total, and correct that."),
    ):
        means = optimum.backend.means(optimum.point.x, optimum.point.u, rows)
    if not np.isfinite(means).all():
        raise ModelError(
            f"`{name}` cannot be bias-corrected: its derivatives at the estimates are not finite."
        )
    return means
