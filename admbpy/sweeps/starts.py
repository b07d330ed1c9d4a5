"""Whole fits, phases and all, from other starts (jitter) or with other fixed values (grids).

They run on the programs that the base fit compiled.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError, ModelError, suggest
from admbpy.core.problem import Problem
from admbpy.core.quantities import Quantity
from admbpy.core.starts import starting_point
from admbpy.model.model_problem import ModelProblem, problem_of
from admbpy.search.phases import Optimum, Settings, find_optimum
from admbpy.sweeps import batches, rows
from admbpy.sweeps.dependence import terms_reading
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin
from admbpy.sweeps.refit import Outcome, attempt


def warm(origin: Origin, settings: Settings) -> Settings:
    """The last phase alone, from the base fit's estimates."""
    return replace(settings, start=origin.named(), first_phase=origin.phase)


def _whole_fit(problem: Problem, settings: Settings) -> Optimum:
    """A template must first forget its last fit."""
    return find_optimum(problem, problem.restart(settings) if hasattr(problem, "restart") else settings)


class _WholeFits(Job):
    def __init__(self, base: Base, seed: int | None) -> None:
        super().__init__(base, seed)
        # A template keeps its state in one interpreter.
        self.serial = not isinstance(self.origin.problem, ModelProblem)
        self.components = [Quantity(name) for name in base.results.components]

    def run(self, start: int, stop: int, devices: batches.Devices) -> np.ndarray:
        block = self.layout.blank(start, stop)
        for replicate, row in enumerate(block, start):
            self.record(row, self.fit(replicate, row))
        return block

    def fit(self, replicate: int, row: np.ndarray) -> Outcome:
        raise NotImplementedError

    def finish(self) -> None:
        """Leave a template's variables, and any files that it writes, as the base fit had them."""
        if not isinstance(self.origin.problem, ModelProblem):
            _whole_fit(self.origin.problem, self.origin.settings)


class Jitter(_WholeFits):
    kind = "jitter"

    def __init__(self, base: Base, seed: int, spread: float) -> None:
        super().__init__(base, seed)
        if not isinstance(spread, int | float) or not 0 < spread < math.inf:
            raise AdmbpyError(f"`spread` must be a positive number, such as 0.3, not {spread!r}.")
        origin, parameters = self.origin, self.origin.problem.parameters
        if not origin.free.any():
            raise ModelError("Every parameter of this fit is fixed, so there is nothing to jitter.")
        self.spread = self.options["spread"] = float(spread)
        errors = origin.vectors(base.results.errors)[0]
        size = np.maximum(base.optimum.surface.size(origin.x), np.where(np.isfinite(errors), errors, 0.0))
        self.size = np.where(size > 0, size, 1.0)
        self.centre = _off_bounds(origin, self.size)
        self.lay_out(base, start=parameters.quantities, component=self.components)
        self.base_row[self.layout.spans["start"]] = parameters.expand(origin.x)

    def fit(self, replicate: int, row: np.ndarray) -> Outcome:
        origin, parameters = self.origin, self.origin.problem.parameters
        move = self.spread * np.random.default_rng([replicate, self.seed or 0]).normal(size=len(origin.x))
        x = self._moved(move)
        # The element that balances a sum must be within its bounds too.
        for name, block in parameters.blocks.items():
            span, quantity = parameters.spans[name], block.quantity
            for _ in range(30 if block.sum_to_zero else 0):
                if ((values := block.expand(x[span])) >= quantity.lower).all() and (
                    values <= quantity.upper
                ).all():
                    break
                x[span] = (x[span] + origin.x[span]) / 2
        row[self.layout.spans["start"]] = parameters.expand(x)
        start = {**origin.settings.start, **{n: v for n, v in parameters.unpack(x).items() if v.size}}
        return attempt(lambda: _whole_fit(origin.problem, replace(origin.settings, start=start)))

    def _moved(self, move: np.ndarray) -> np.ndarray:
        """On the log scale from one bound, the logit scale between two, and else in units of the size."""
        parameters, x = self.origin.problem.parameters, self.centre
        lower, upper, factor = parameters.lower, parameters.upper, np.exp(move)
        with np.errstate(all="ignore"):
            between = lower + (upper - lower) / (1 + (upper - x) / (x - lower) / factor)
            moved = np.select(
                [np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower), np.isfinite(upper)],
                [between, lower + (x - lower) * factor, upper - (upper - x) * factor],
                x + move * self.size,
            )
        return np.where(self.origin.free, np.clip(moved, lower, upper), self.origin.x)


def _off_bounds(origin: Origin, size: np.ndarray) -> np.ndarray:
    """No factor moves an estimate off its bound, so jitter such a one about a point further in."""
    lower, upper, x = origin.problem.parameters.lower, origin.problem.parameters.upper, origin.x
    room = np.minimum(size, upper - lower)
    return np.select(
        [x - lower < 1e-4 * room, upper - x < 1e-4 * room], [lower + room / 4, upper - room / 4], x
    )


class Grid(_WholeFits):
    """Every combination of the values, the last name changing fastest."""

    kind = "grid"

    def __init__(self, base: Base, values: Mapping[str, Sequence[float]]) -> None:
        super().__init__(base, None)
        if not isinstance(values, Mapping) or not values:
            raise AdmbpyError('A grid takes values by name, as in `fit.grid({"M": [0.1, 0.2, 0.3]})`.')
        self.axes = {name: self._checked(name, each) for name, each in values.items()}
        self.shape = tuple(len(each) for each in self.axes.values())
        self.length = math.prod(self.shape)
        self.options["axes"] = [[name, each] for name, each in self.axes.items()]
        self.lay_out(
            base, se=self.kept, component=self.components, grid=[Quantity(name) for name in self.axes]
        )

    def _checked(self, name: str, values: Any) -> list[float]:
        problem = self.origin.problem
        known = [*problem.parameters.blocks, *getattr(problem, "data", ())]
        if name not in known:
            raise ModelError(
                f"The grid names `{name}`, which is not a parameter or an input.{suggest(name, known)}"
            )
        array = np.asarray(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "if" or not np.isfinite(array).all():
            raise AdmbpyError(
                f"The grid's values of `{name}` must be a list of finite numbers, not {values!r:.60}."
            )
        if name in problem.parameters.blocks:
            for value in array:
                starting_point((problem.parameters,), {}, {name: value})
        else:
            self.origin.overlaid(name, array[0], "grid")
            self.serial |= name in self.origin.program.baked
            if not terms_reading(self.origin.program, [name]):
                self.notes.append(f"The likelihood does not depend on `{name}`.")
        return array.astype(float).tolist()

    def fit(self, replicate: int, row: np.ndarray) -> Outcome:
        origin, index = self.origin, np.unravel_index(replicate, self.shape)
        point = {name: each[i] for (name, each), i in zip(self.axes.items(), index, strict=True)}
        row[self.layout.spans["grid"]] = list(point.values())
        fixed = {name: value for name, value in point.items() if name in origin.problem.parameters.blocks}
        settings = replace(origin.settings, fixed={**origin.settings.fixed, **fixed})

        def problem() -> Problem:
            data = {
                name: origin.overlaid(name, value, "grid")
                for name, value in point.items()
                if name not in fixed
            }
            return (
                problem_of(origin.declared.model.replace(**data), origin.declared.reml)
                if data
                else origin.problem
            )

        def search(settings: Settings) -> Optimum:
            return _whole_fit(problem(), settings)

        # The fit's own starts come first, so that each row is what `fit(fixed=...)` gives, if that converges.
        outcome = attempt(lambda: search(settings), lambda: search(self._warm(problem(), settings)))
        shapes = [(q.name, q.shape) for q in (outcome.results or origin).quantities]
        same = shapes == [(q.name, q.shape) for q in origin.quantities]
        return outcome if same else Outcome(rows.INVALID, None, None)

    def _warm(self, problem: Problem, settings: Settings) -> Settings:
        """What is not estimated keeps its own start, which may follow from the data that changed."""
        origin = self.origin
        (x, _), (u, _) = starting_point((problem.parameters, problem.random), settings.start, settings.fixed)
        x, u = np.where(origin.free, origin.x, x), np.where(origin.integrated, origin.u, u)
        return warm(replace(origin, x=x, u=u), settings)
