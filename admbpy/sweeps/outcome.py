"""One replicate's fit by the search and verdict of an ordinary fit. Whatever goes wrong becomes a finding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from admbpy.core.errors import AdmbpyError, DataError
from admbpy.core.problem import Problem
from admbpy.core.verdict import Check, Finding, Status, Verdict
from admbpy.inference.results import Results, results_of
from admbpy.search.phases import Optimum, Settings, find_optimum
from admbpy.sweeps import rows

_AT_AN_OPTIMUM = (Status.CONVERGED, Status.BOUND, Status.PENALTY, Status.DOUBT, Status.FLAT)
"""After these, a search from another start is not expected to do better."""


class Outcome(NamedTuple):
    verdict: Verdict
    results: Results | None = None
    optimum: Optimum | None = None

    @classmethod
    def failed(cls, check: Check, message: str) -> "Outcome":
        return cls(Verdict([Finding(check, message)]))

    @property
    def facts(self) -> list[float]:
        """The columns `rows.FACTS`."""
        if self.results is None:
            return [self.verdict.status, np.nan, np.nan, 0]
        details = self.results.details
        return [self.verdict.status, self.results.nll, details["max_gradient"], details["evaluations"]]

    def write_verdict(self, block: rows.Block, row: int) -> None:
        block.rows[row, rows.FACTS] = self.facts
        block.explain({row: why_failed(self.verdict)})

    def write(self, block: rows.Block, row: int) -> None:
        """Fill in the verdict, and whichever of the sections "value", "se" and "component" the block has."""
        self.write_verdict(block, row)
        if (results := self.results) is None:
            return
        kept = results.quantities.positions(block.columns.sections["value"].names)
        block.section("value")[row] = results.estimates[kept]
        if "se" in block:
            block.section("se")[row] = results.errors[kept]
        if "component" in block:
            names = block.columns.sections["component"].names
            block.section("component")[row] = [results.components.get(name, np.nan) for name in names]


def why_failed(verdict: Verdict) -> str:
    """Empty if it converged."""
    return " ".join(finding.message for finding in verdict.findings if finding.fatal)


def attempt(*searches: Callable[[], Optimum]) -> Outcome:
    """Each search in turn until one reaches an optimum; failing that, the first that gave any result."""
    outcomes = []
    for find in searches:
        try:
            with np.errstate(all="ignore"):
                optimum = find()
                results = results_of(optimum)
            outcomes.append(Outcome(results.verdict, results, optimum))
        except DataError as error:
            outcomes.append(Outcome.failed(Check.INVALID_DATA, str(error)))
        except AdmbpyError as error:
            outcomes.append(Outcome.failed(Check.NOT_FINITE, str(error)))
        except Exception as error:
            outcomes.append(Outcome.failed(Check.ERROR, f"{type(error).__name__}: {error}"))
        if outcomes[-1].verdict.status in _AT_AN_OPTIMUM:
            return outcomes[-1]
    return next((outcome for outcome in outcomes if outcome.results is not None), outcomes[0])


def whole_fit(problem: Problem, settings: Settings) -> Optimum:
    """A fit through all its phases. A template must first forget its last fit."""
    return problem.whole_fit(settings) if hasattr(problem, "whole_fit") else find_optimum(problem, settings)
