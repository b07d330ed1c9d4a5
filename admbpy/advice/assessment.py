"""An assessment that is refitted each year of a closed loop, for many runs at once."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from admbpy.advice.series import Series
from admbpy.advice.stock import Stock
from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantities
from admbpy.model.model_problem import problem_of
from admbpy.search.phases import find_optimum
from admbpy.sweeps import rows
from admbpy.sweeps.engines import PlainRoute, Starts
from admbpy.sweeps.origin import Origin
from admbpy.sweeps.outcome import attempt, why_failed
from admbpy.sweeps.peeling import shared_elements
from admbpy.sweeps.refit import Refitter


class Assessed(NamedTuple):
    """A year's refits, by run."""

    quantities: Quantities
    elements: np.ndarray
    converged: np.ndarray


class Assessment:
    """The model of the data that there are when the catch of `year` is set.

    It has one tape, which all the runs share, so a longer series compiles nothing. The fit to `pilot`, a run of its
    own, gives every refit its first inverse Hessian.
    """

    origin: Origin

    def __init__(self, base: Origin, pilot: Series, year: int, before: "Assessment | None") -> None:
        self.year, self._names = year, list(pilot.simulated)
        problem, settings = (
            problem_of(pilot.model(year), base.declared.reml),
            replace(base.settings, engine="auto"),
        )
        shapes = {
            name: block.quantity.shape
            for vector in (problem.parameters, problem.random)
            for name, block in vector.blocks.items()
        }
        start = {
            name: v
            for name, v in (before.origin if before else base).named().items()
            if v.shape == shapes[name] and name not in settings.fixed
        }
        outcome = attempt(
            lambda: find_optimum(problem, replace(settings, start=start)),
            lambda: find_optimum(problem, replace(settings, start={})),
        )
        if outcome.optimum is None or outcome.results is None:
            raise AdmbpyError(
                f"The assessment cannot be fitted to simulated data up to {year - 1}. {why_failed(outcome.verdict)}"
            )
        self.origin, self._estimates = Origin.of(outcome.optimum), outcome.results.estimates
        self._refitter = Refitter(
            self.origin, outcome, dict.fromkeys(self._names, np.dtype(float)), regular=True
        )
        self._carried = shared_elements(before.origin.quantities, self.origin.quantities) if before else None

    def refit(self, series: Series, before: Assessed | None) -> Assessed:
        """Each run starts from its own estimates of the year before."""
        data = self._data(series)
        elements = np.tile(self._estimates, (len(next(iter(series.values.values()))), 1))
        if before is not None and self._carried is not None:
            elements[np.ix_(before.converged, self._carried[1])] = before.elements[
                np.ix_(before.converged, self._carried[0])
            ]
        refits = self._refitter.many(Starts(data, *self.origin.vectors(elements)), {}, PlainRoute())
        return Assessed(self.origin.quantities, refits.elements, rows.is_converged(refits.facts[:, 0]))

    def catch_at(self, F: np.ndarray, series: Series, assessed: Assessed) -> np.ndarray:
        """The catch that each run's estimates say this F would take in the year."""
        populations = self._stock.at(
            *self.origin.vectors(assessed.elements), PlainRoute(), self._data(series)
        )
        while populations.year < self.year:
            populations.fish(populations.start["F"])
        return populations.trial(F).catch

    @cached_property
    def _stock(self) -> Stock:
        return Stock(self.origin, self._names)

    def _data(self, series: Series) -> dict[str, np.ndarray]:
        return {
            name: np.ascontiguousarray(series.values[name][:, : series.length(self.year)])
            for name in self._names
        }
