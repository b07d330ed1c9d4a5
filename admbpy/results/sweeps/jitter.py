"""Whole fits from starts that are scattered around the estimates."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.core.quantities import Quantity
from admbpy.core.verdict import Status
from admbpy.results.sweeps.base import WholeFits
from admbpy.sweeps import rows
from admbpy.sweeps.engines import Route
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin, whole_number
from admbpy.sweeps.outcome import attempt, whole_fit

_SAME_OPTIMUM = 1e-3
"""Objectives closer than this count as one optimum."""
_MOST_HALVINGS = 30


class Jitter(WholeFits):
    """Fits from scattered starts. `Fit.jitter` makes one.

    >>> fit.jitter(3, seed=1).nll.shape
    (3,)
    """

    kind = "jitter"

    def start(self, replicate: int) -> dict[str, np.ndarray]:
        """Where this replicate began, as `fit(start=...)` takes it."""
        record = self._record
        return {name: record.shaped("start", name)[replicate] for name in record.section("start").names}

    @property
    def better(self) -> dict[str, np.ndarray] | None:
        """The start that led to the lowest objective, if that is below the base fit's."""
        best = self._best
        return None if best is None else self.start(best)

    def optima(self) -> pd.DataFrame:
        """Each optimum reached, the best first, with how many starts reached it and one of them."""
        chosen = np.flatnonzero(self.converged)
        chosen = chosen[np.argsort(self.nll[chosen], kind="stable")]
        firsts = np.flatnonzero(np.diff(self.nll[chosen], prepend=-np.inf) > _SAME_OPTIMUM)
        nll = self.nll[chosen[firsts]]
        above, counts = nll - self._record.base[rows.NLL], np.diff(firsts, append=len(chosen))
        return pd.DataFrame({"nll": nll, "above_base": above, "count": counts, "replicate": chosen[firsts]})

    @property
    def _best(self) -> int | None:
        # A search that stopped short, but lower, still shows that the base fit is not the best.
        nll = np.where(np.isin(self._record.statuses, (Status.INVALID, Status.DOUBT)), np.nan, self.nll)
        lower = np.flatnonzero(nll < self._record.base[rows.NLL] - _SAME_OPTIMUM)
        return int(lower[np.argmin(nll[lower])]) if len(lower) else None

    def _findings(self) -> list[str]:
        if (best := self._best) is None:
            return []
        return [
            f"The base fit is not the best optimum: replicate {best} ({self.status[best]}) reached an "
            f"objective {self._record.base[rows.NLL] - self.nll[best]:.4g} lower. Refit with "
            "`start=jitter.better`."
        ]

    def _shown(self) -> pd.DataFrame:
        return self.optima()


def job(base: Base, n: int, seed: int | None, spread: float) -> Job:
    """The arguments are those of `Fit.jitter`."""
    n, chosen_seed = whole_number("n", n), base.seed(seed)
    if not isinstance(spread, int | float) or not 0 < spread < math.inf:
        raise AdmbpyError(f"`spread` must be a positive number, such as 0.3, not {spread!r}.")
    origin, engine = base.on_engine()
    if not origin.free.any():
        raise ModelError("Every parameter of this fit is fixed, so there is nothing to jitter.")
    errors, parameters = origin.vectors(base.results.errors)[0], origin.problem.parameters
    size = np.maximum(base.optimum.surface.size(origin.x), np.where(np.isfinite(errors), errors, 0.0))
    size = np.where(size > 0, size, 1.0)
    base_row = base.row(start=parameters.quantities, component=map(Quantity, base.results.components))
    base_row.section("start")[:] = parameters.expand(origin.x)

    def fill(block: rows.Block, route: Route) -> None:
        for row in range(len(block)):
            move = spread * np.random.default_rng([block.start + row, chosen_seed]).normal(size=len(size))
            x = _balanced(origin, _moved(origin, size, move))
            block.section("start")[row] = parameters.expand(x)
            start = {**origin.settings.start, **{n: v for n, v in parameters.unpack(x).items() if v.size}}
            attempt(partial(whole_fit, origin.problem, replace(origin.settings, start=start))).write(
                block, row
            )

    return Job(origin, engine, n, chosen_seed, base_row, fill, options={"spread": float(spread)})


def _moved(origin: Origin, size: np.ndarray, move: np.ndarray) -> np.ndarray:
    """On the log scale from one bound, the logit scale between two, and else in units of the size."""
    lower, upper, x = origin.problem.parameters.lower, origin.problem.parameters.upper, origin.x
    room, factor = np.minimum(size, upper - lower), np.exp(move)
    # No factor moves an estimate off its bound, so such a one is scattered about a point further in.
    x = np.select([x - lower < 1e-4 * room, upper - x < 1e-4 * room], [lower + room / 4, upper - room / 4], x)
    with np.errstate(all="ignore"):
        between = lower + (upper - lower) / (1 + (upper - x) / (x - lower) / factor)
        moved = np.select(
            [np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower), np.isfinite(upper)],
            [between, lower + (x - lower) * factor, upper - (upper - x) * factor],
            x + move * size,
        )
    return np.where(origin.free, np.clip(moved, lower, upper), origin.x)


def _balanced(origin: Origin, x: np.ndarray) -> np.ndarray:
    """Moved back towards the estimates until each element that makes a sum zero is within its bounds too."""
    parameters = origin.problem.parameters
    for name, block in parameters.blocks.items():
        span, quantity = parameters.spans[name], block.quantity
        for _ in range(_MOST_HALVINGS if block.sum_to_zero else 0):
            values = block.expand(x[span])
            if ((values >= quantity.lower) & (values <= quantity.upper)).all():
                break
            x[span] = (x[span] + origin.x[span]) / 2
    return x
