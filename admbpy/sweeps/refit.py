"""Refitting a model to many sets of data: by the quick pass where it can, and otherwise as an ordinary fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from admbpy.core.backend import Backend
from admbpy.core.verdict import Status
from admbpy.search.phases import Minimisation, Optimum, find_optimum
from admbpy.sweeps.dependence import has_gaps, has_kinks
from admbpy.sweeps.engines import Route, Starts
from admbpy.sweeps.origin import Origin, Portable, ticked
from admbpy.sweeps.outcome import Outcome, attempt, why_failed
from admbpy.sweeps.quick_pass import QuickPass, Refits


class Varied(Portable):
    """An origin's objective, with other values in the inputs named in `dtypes`. They share one back end."""

    def __init__(self, origin: Origin, dtypes: Mapping[str, np.dtype]) -> None:
        self.origin = origin.with_types(dtypes)
        self.names = tuple(dtypes)
        self.baked = [name for name in dtypes if name in self.origin.program.baked]
        """Those whose values the trace depends on."""

    @cached_property
    def _base(self) -> Minimisation:
        return self.origin.minimisation(self.names)

    @property
    def backend(self) -> Backend:
        return self._base.backend

    def traced(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those of the data that the back end takes."""
        return {name: data[name] for name in self.names if name in self._base.stage.inputs}

    def with_data(self, data: Mapping[str, np.ndarray]) -> Minimisation:
        base, old, origin = self._base, self.origin.declared.data, self.origin.with_data(data)
        if self.baked or any(has_gaps(data[name]) and not has_gaps(old[name]) for name in self.names):
            return origin.minimisation(self.names)  # These data need a trace of their own.
        data = self.traced(data)
        stage = replace(base.stage, inputs={**base.stage.inputs, **data})
        surface = replace(base.surface, backend=base.backend.with_data(data))
        return replace(base, problem=origin.problem, stage=stage, surface=surface)


class Refitter:
    """Fits `origin`'s model, with its settings, to data in which the inputs named in `dtypes` vary.

    `base` is the fit to the original data. `regular` is that of the `Resampler` that makes the new.
    """

    def __init__(self, origin: Origin, base: Outcome, dtypes: Mapping[str, np.dtype], regular: bool) -> None:
        assert base.optimum is not None
        settings, size = origin.settings, len(origin.x)
        budget = min(settings.budget(origin.phase, size), 100 + 3 * size)
        if settings.max_evaluations is None:
            # One hopeless replicate must not cost as much as thousands of others.
            most = max(4 * budget, 3 * base.optimum.evaluations)
            origin = replace(origin, settings=replace(settings, max_evaluations=most))
        self.varied = Varied(origin, dtypes)
        self.origin = origin = self.varied.origin
        dense = settings.optimizer == "bfgs" and origin.free.any()
        warm = base.optimum.warm_start() if dense and base.verdict.converged else None
        self.quick = None
        """None if the base fit has no Hessian to trust."""
        if warm is not None and warm.determined:
            numbers = sum(origin.declared.data[name].size for name in dtypes) + 2 * origin.quantities.size
            self.quick = QuickPass(origin, warm, budget, numbers, regular and not has_kinks(origin.program))
        self.batched = self.quick is not None and not self.varied.baked
        """Whether `many` uses the quick pass."""

    @property
    def notes(self) -> list[str]:
        if not self.varied.baked:
            return []
        return [
            f"`procedure` passes {ticked(self.varied.baked)} to NumPy or to an `if`, so the model is traced "
            "again for every replicate, which is slow. Use `jax.numpy` on data that are resampled."
        ]

    def prepare(self, route: Route) -> None:
        if self.quick is not None and self.batched:
            origin = self.origin
            data = {name: value[None] for name, value in self.varied.traced(origin.declared.data).items()}
            self.quick.prepare(self.varied.backend, Starts(data, origin.x[None], origin.u[None]), route)

    def many(self, starts: Starts, invalid: Mapping[int, str], route: Route) -> Refits:
        """Fit each row, except those in `invalid`, which says what is wrong with their data."""
        starts, count = starts._replace(x=self.inside(starts.x)), len(starts.x)
        if self.quick is not None and self.batched:
            traced = starts._replace(data=self.varied.traced(starts.data))
            refits, further, unsure = self.quick.run(self.varied.backend, traced, route)
        else:
            refits = Refits(np.zeros((count, 4)), np.empty((count, self.origin.quantities.size)), {})
            further, unsure = starts, np.ones(count, bool)
        for row, message in invalid.items():
            refits.facts[row], refits.elements[row] = (Status.INVALID, np.nan, np.nan, 0), np.nan
            refits.messages[row], unsure[row] = message, False
        for row in np.flatnonzero(unsure).tolist():
            outcome = self.one(starts.data_of(row), further.x[row], further.u[row])
            refits.facts[row] = np.add(outcome.facts, [0, 0, 0, refits.facts[row, -1]])
            refits.elements[row] = np.nan if outcome.results is None else outcome.results.estimates
            refits.messages[row] = why_failed(outcome.verdict)
        return refits

    def one(self, data: Mapping[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> Outcome:
        """By the full search from (x, u), and failing that from the fit's own starts, phase by phase."""

        def from_here() -> Optimum:
            return self.varied.with_data(data).search_from(x, u, self.quick.warm if self.quick else None)

        return attempt(
            from_here, lambda: find_optimum(self.origin.with_data(data).problem, self.origin.settings)
        )

    def inside(self, x: np.ndarray) -> np.ndarray:
        """Starts that a search can leave: held values as fitted, and nothing on or beyond a bound."""
        origin, quick = self.origin, self.quick
        parameters = origin.problem.parameters
        good = origin.free & (x > parameters.lower) & (x < parameters.upper)
        if quick is None:
            return np.where(good, x, origin.x)
        return np.where(good & ~quick.warm.on_bound & ~quick.has_run_off(x), x, quick.warm.x)
