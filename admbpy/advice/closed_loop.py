"""The closed loop: operating models make data, procedures set catches from them, and the stock answers."""

import inspect
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from admbpy.advice.assessment import Assessed, Assessment
from admbpy.advice.chance import Noise, Points, Recruitment
from admbpy.advice.series import Series
from admbpy.advice.stock import Populations, Stock
from admbpy.core.errors import AdmbpyError, ModelError
from admbpy.sweeps.engines import PlainRoute, Route
from admbpy.sweeps.origin import Origin, Portable

Procedure = Callable[..., Any]
"""Of `data`, or of `data` and `estimates`. It returns a catch, or in the second form perhaps `{"F": value}`."""

SERIES = ("biomass", "F", "catch", "advice")
_PILOT = 2**31 - 1
"""The number of the run that the assessments are first fitted to, which no user's run has."""
_lock = threading.RLock()


class Estimates:
    """One refit's parameters, random effects and reports, as attributes."""

    def __init__(self, assessed: Assessed, row: int) -> None:
        self._quantities, self._elements = assessed.quantities, assessed.elements[row]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._quantities:
            raise AttributeError(f"The assessment estimates no `{name}`.")
        return self._quantities.take(name, self._elements)[()]


def refits(procedure: Procedure) -> bool:
    """Whether it needs a second argument, the estimates."""
    needed = [each for each in inspect.signature(procedure).parameters.values() if each.default is each.empty]
    if len(needed) not in (1, 2):
        raise AdmbpyError(
            "A procedure takes `data`, or `data` and `estimates`, and returns the next year's catch."
        )
    return len(needed) == 2


@dataclass(eq=False)
class ClosedLoop(Portable):
    """Run k has the operating model `k` modulo the number of `points`, and random numbers of its own."""

    origin: Origin
    assessment: Origin
    points: Points
    years: int
    recruitment: Iterable[int] | None
    implementation_sd: float
    seed: int

    @cached_property
    def stock(self) -> Stock:
        return Stock(self.origin, observed=True)

    @property
    def first(self) -> int:
        """The first year whose catch a procedure sets."""
        return self.stock.year + self.stock.fished

    def run(
        self, procedures: Mapping[str, Procedure], runs: range, route: Route
    ) -> tuple[dict[str, np.ndarray], dict[int, Exception]]:
        """Each of `SERIES` as (runs, procedures, years), the failed refits and the references; and any errors."""
        errors: dict[int, Exception] = {}
        populations = self._populations(runs, route)
        noise, paths = self._noise(runs), []
        for name, procedure in procedures.items():
            populations.restart()
            paths.append(
                self._follow(_Manager(self, name, procedure, len(runs), errors), populations, runs, noise)
            )
        found = {name: np.stack([path[name] for path in paths], axis=1) for name in paths[0]}
        return found | {name: populations.start[name] for name in self.stock.references}, errors

    def series(self, origin: Origin, runs: int) -> Series:
        return Series(origin.declared, origin.program.observed, runs, self.first + self.years)

    def assessments(self) -> list[Assessment]:
        """One for each year."""
        with _lock:
            return self._assessments

    @cached_property
    def _assessments(self) -> list[Assessment]:
        runs, pilot, found = range(_PILOT, _PILOT + 1), self.series(self.assessment, 1), list[Assessment]()
        populations = self.stock.at(self.origin.x[None], self.origin.u[None], PlainRoute())
        F = np.minimum(populations.F, populations.start.get("Fmsy", np.inf))
        for year in range(self.stock.year, self.first + self.years):
            stepped = populations.fish(F, streams=self._streams(runs, year))
            pilot.add(year, stepped.observed, stepped.catch)
        if unmade := [
            name
            for name in self.assessment.program.observed
            if name in pilot.values and name not in pilot.simulated
        ]:
            raise ModelError(
                f"The assessment needs new `{unmade[0]}` each year, which the `observe` of the operating "
                "model's `dynamics` does not give."
            )
        for year in range(self.first, self.first + self.years):
            series = self.series(self.assessment, 1) if year == self.stock.year else pilot
            found.append(Assessment(self.assessment, series, year, found[-1] if found else None))
        return found

    def _populations(self, runs: range, route: Route) -> Populations:
        chosen = np.array(runs) % len(self.points.x)
        return self.stock.at(self.points.x[chosen], self.points.u[chosen], route)

    def _noise(self, runs: range) -> tuple[Noise, np.ndarray]:
        """With the factors of implementation error, whose mean is 1. All procedures meet the same."""
        years, each, factors = self.years + self.stock.fished, [], []
        for run in runs:
            rng = np.random.default_rng([self.seed, run])
            each.append(Noise.of(self.stock, years, 1, rng if self.points.random else None))
            factors.append(
                np.exp(self.implementation_sd * rng.standard_normal(years) - self.implementation_sd**2 / 2)
            )
        return Noise(*(np.concatenate(parts, axis=1) for parts in zip(*each, strict=True))), np.array(
            factors
        ).T

    def _streams(self, runs: range, year: int) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(self.seed, np.array(runs), year))

    def _follow(
        self, manager: "_Manager", populations: Populations, runs: range, noise: tuple[Noise, np.ndarray]
    ) -> dict[str, np.ndarray]:
        recruitment, path = (
            Recruitment(populations, self.recruitment),
            {name: list[np.ndarray]() for name in SERIES},
        )
        advice = populations.start["catch"]
        for z, uniform, factor in zip(*noise[0], noise[1], strict=True):
            year = populations.year
            advice = manager.advise(year, advice) if (managed := year >= self.first) else advice
            target = advice * factor if managed else populations.F
            stepped = populations.fish(
                target, managed, z, recruitment.draw(uniform), self._streams(runs, year)
            )
            for series in manager.records:
                series.add(year, stepped.observed, stepped.catch)
            for name in SERIES if managed else ():
                path[name].append(advice if name == "advice" else getattr(stepped, name))
        path["biomass"].append(populations.now().biomass)
        return {name: np.stack(values, axis=1) for name, values in path.items()} | {
            "failed_refits": manager.failed
        }


class _Manager:
    """One procedure in some runs, with what it knows. Whatever stops a run goes into `errors`."""

    def __init__(
        self, loop: ClosedLoop, name: str, procedure: Procedure, runs: int, errors: dict[int, Exception]
    ) -> None:
        self._loop, self._name, self._procedure, self._errors = loop, name, procedure, errors
        self._refits, self.failed = refits(procedure), np.zeros(runs)
        origins = [loop.origin] + [loop.assessment] * (self._refits and loop.assessment is not loop.origin)
        self.records = [loop.series(origin, runs) for origin in origins]
        self._assessed: Assessed | None = None

    def advise(self, year: int, last: np.ndarray) -> np.ndarray:
        """A run whose refit fails keeps its `last` advice."""
        seen, advice, F = self.records[0], last.copy(), np.full(len(last), np.nan)
        length, going = seen.length(year), np.ones(len(last), bool)
        known = {name: values[:, :length].view() for name, values in seen.values.items()}
        for values in known.values():
            values.flags.writeable = False
        if self._refits:
            assessment = self._loop.assessments()[year - self._loop.first]
            self._assessed = assessment.refit(self.records[-1], self._assessed)
            going = self._assessed.converged.copy()
            self.failed += ~going
        going[list(self._errors)] = False
        for row in np.flatnonzero(going).tolist():
            data = SimpleNamespace(
                **{name: values[row] for name, values in known.items()}
                | {"year": seen.years[:length], "advice": float(last[row])}
            )
            try:
                answer = self._procedure(
                    data, *([] if self._assessed is None else [Estimates(self._assessed, row)])
                )
                if self._refits and isinstance(answer, dict) and answer.keys() == {"F"}:
                    F[row] = self._checked(answer["F"], year)
                else:
                    advice[row] = self._checked(answer, year)
            except Exception as error:
                error.add_note(f"This was in the procedure {self._name!r}, for the year {year}.")
                self._errors[row] = error
        if self._assessed is not None and not np.isnan(F).all():
            advice = np.where(
                np.isnan(F), advice, assessment.catch_at(np.nan_to_num(F), self.records[-1], self._assessed)
            )
        return advice

    def _checked(self, answer: Any, year: int) -> float:
        if isinstance(answer, dict | None) or np.ndim(answer) or not 0 <= answer < math.inf:
            raise AdmbpyError(
                f"The procedure {self._name!r} returned {answer!r:.60} for {year}. It must return a catch of 0 or "
                'more, or if it takes `estimates` perhaps `{"F": value}`. Gaps in the data are NaN.'
            )
        return float(answer)
