"""Whole fits at every combination of fixed values of parameters and inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError, ModelError, suggest
from admbpy.core.problem import Problem
from admbpy.core.quantities import Quantity
from admbpy.core.starts import starting_point
from admbpy.core.verdict import Check
from admbpy.model.model_problem import problem_of
from admbpy.results.sweeps.base import WholeFits
from admbpy.search.phases import Optimum
from admbpy.sweeps import rows
from admbpy.sweeps.dependence import terms_reading
from admbpy.sweeps.engines import Route
from admbpy.sweeps.job import Base, Job
from admbpy.sweeps.origin import Origin
from admbpy.sweeps.outcome import Outcome, attempt, whole_fit


class Grid(WholeFits):
    """A fit for each combination of values, the last name changing fastest. `Fit.grid` makes one.

    >>> fit.grid({"r": [0.2, 0.3]}).points.r.tolist()
    [0.2, 0.3]
    """

    kind = "grid"

    @property
    def points(self) -> pd.DataFrame:
        """The values that each replicate holds fixed."""
        return pd.DataFrame({name: self._record.shaped("grid", name) for name, _ in self._options["axes"]})

    def se(self, name: str) -> np.ndarray:
        """The standard error of the quantity `name` at each point, of shape (n, ...)."""
        return self._record.shaped("se", name)

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """A row for each point of the grid: its status, `nll` and these quantities, or all the single numbers."""
        record, axes = self._record, self.points
        chosen = [record.quantity("value", name) for name in names] or [
            q for q in record.section("value") if not q.shape and q.name not in axes
        ]
        parts = [pd.DataFrame(record.flat("value", q.name), columns=q.elements()) for q in chosen]
        table = pd.concat([pd.DataFrame({"status": self.status, "nll": self.nll}), *parts], axis=1)
        return table.set_axis(axes.set_index(list(axes)).index)

    def _shown(self) -> pd.DataFrame:
        return self.summary()


def job(base: Base, values: Mapping[str, Sequence[float]]) -> Job:
    """The argument is that of `Fit.grid`."""
    if not isinstance(values, Mapping) or not values:
        raise AdmbpyError('A grid takes values by name, as in `fit.grid({"M": [0.1, 0.2, 0.3]})`.')
    origin, engine = base.on_engine()
    axes = {name: _checked(origin, name, each) for name, each in values.items()}
    inputs = [name for name in axes if name not in origin.problem.parameters.blocks]
    shape = tuple(len(each) for each in axes.values())
    components = map(Quantity, base.results.components)
    base_row = base.row(se=base.kept, component=components, grid=map(Quantity, axes))

    def fill(block: rows.Block, route: Route) -> None:
        for row in range(len(block)):
            index = np.unravel_index(block.start + row, shape)
            point = {name: each[i] for (name, each), i in zip(axes.items(), index, strict=True)}
            block.section("grid")[row] = list(point.values())
            _fit_at(origin, point).write(block, row)

    unused = [name for name in inputs if not terms_reading(origin.program, [name])]
    return Job(
        *(origin, engine, math.prod(shape), None, base_row, fill),
        options={"axes": [[name, each] for name, each in axes.items()]},
        notes=[f"The likelihood does not depend on `{name}`." for name in unused],
        serial=any(name in origin.program.baked for name in inputs),
    )


def _checked(origin: Origin, name: str, values: Sequence[float]) -> list[float]:
    problem = origin.problem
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
        origin.overlaid(name, array[0], "grid")
    return array.astype(float).tolist()


def _fit_at(origin: Origin, point: Mapping[str, float]) -> Outcome:
    """The fit's own starts come first, so that each row is what `fit(fixed=...)` gives, if that converges."""
    fixed = {name: value for name, value in point.items() if name in origin.problem.parameters.blocks}
    settings = replace(origin.settings, fixed={**origin.settings.fixed, **fixed})

    def problem() -> Problem:
        data = {name: origin.overlaid(name, v, "grid") for name, v in point.items() if name not in fixed}
        return (
            problem_of(origin.declared.model.replace(**data), origin.declared.reml)
            if data
            else origin.problem
        )

    def from_the_estimates() -> Optimum:
        """What is not estimated keeps its own start, which may follow from the data that changed."""
        own = problem()
        (x, _), (u, _) = starting_point((own.parameters, own.random), settings.start, settings.fixed)
        start = origin.at(np.where(origin.free, origin.x, x), np.where(origin.integrated, origin.u, u))
        return whole_fit(own, start.warm(settings))

    outcome = attempt(lambda: whole_fit(problem(), settings), from_the_estimates)
    shapes = [[(q.name, q.shape) for q in each.quantities] for each in (outcome.results or origin, origin)]
    if shapes[0] != shapes[1]:
        return Outcome.failed(
            Check.INVALID_DATA, "These values change the model's quantities or their shapes."
        )
    return outcome
