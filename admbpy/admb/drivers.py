"""What a run needs of a model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.backend import Request
from admbpy.core.errors import AdmbpyWarning
from admbpy.core.problem import Problem
from admbpy.core.quantities import spans
from admbpy.core.starts import starting_point
from admbpy.core.storage import write_atomically
from admbpy.inference.results import Results
from admbpy.search.phases import Optimum, Settings, find_optimum


class Driver:
    """For a Python class. A template overrides whatever it does for itself."""

    budgets: Sequence[int] = ()
    """Of evaluations by phase, if the model states them."""

    def __init__(self, problem: Any, start: Mapping[str, Any] | None = None) -> None:
        self.problem: Problem = problem
        self.start = dict(start or {})

    @property
    def flags_read(self) -> frozenset[str]:
        return frozenset()

    @property
    def flags_named(self) -> frozenset[str]:
        """The flags that the model has read, or may yet read."""
        return frozenset()

    def renamed(self, prefix: Path) -> Path:
        """The folder and NAME of the output files, which are `prefix` unless the model chooses others."""
        return prefix

    def has_written(self, path: Path) -> bool:
        """Whether the model's own code has written this report file."""
        return False

    def run_own_mceval(self) -> bool:
        """Runs the model's own routine for -mceval, if it has one. Returns whether it has."""
        return False

    def take_covariance(self, errors: np.ndarray, joint: np.ndarray | None, log_determinant: float) -> None:
        """Of the rows of the .std file, for a model that reports them itself. `joint` is None if too large."""

    def profiled(self, optimum: Optimum) -> list[str]:
        return [quantity.name for quantity in optimum.stage.reports if not quantity.shape]

    def starting_point(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For x and for u, the values and their phases."""
        return starting_point((self.problem.parameters, self.problem.random), self.start, {})

    def find_optimum(self, settings: Settings, each_phase: Callable[[Optimum], None] | None) -> Optimum:
        return find_optimum(self.problem, replace(settings, start=self.start), each_phase)

    def move_to(self, optimum: Optimum) -> None:
        """Needed before `values` of any optimum but that of the phase which has just ended."""

    def values(self, optimum: Optimum) -> dict[str, Any]:
        """The blocks of a .par file."""
        from admbpy.model.bound import bound_of

        problem: Any = self.problem
        values = problem.parameters.unpack(optimum.point.x) | problem.random.unpack(optimum.point.u)
        return {name: values[name] for name in bound_of(problem.model).blocks}

    def objective(self, optimum: Optimum) -> float:
        return optimum.point.value

    def row_names(self, optimum: Optimum) -> list[str]:
        """For every element of the results, its name in a .std file."""
        quantities = (*self.problem.parameters.quantities, *self.problem.random.quantities)
        return [_word(q.name) for q in (*quantities, *optimum.stage.reports) for _ in range(q.size)]

    def report(self, optimum: Optimum) -> str | dict[str, Any]:
        """The .rep file, as text or as named arrays."""
        stage = optimum.stage
        found = optimum.backend.outputs(optimum.point.x, optimum.point.u)
        terms = zip(stage.components, found.components, strict=True)
        reports = {_word(q.name): found.reports[span].reshape(q.shape) for q, span in spans(stage.reports)}
        return {"nll": optimum.point.value, **{f"nll_{_word(name)}": term for name, term in terms}, **reports}

    def evaluate_draws(self, phase: int, x: np.ndarray, u: np.ndarray, table: Path) -> None:
        """A class prints nothing, so its components and reports at each draw go to `table`."""
        stage = self.problem.stage(phase, True, x[0], u[0])
        backend = self.problem.backend(stage, Request(np.zeros(u.shape[1], bool)))
        components, reports, _, faulty = map(np.array, zip(*map(backend.outputs, x, u), strict=True))
        names = [f"nll_{name}" for name in stage.components] + [
            e for q in stage.reports for e in q.elements()
        ]
        rows = np.where(faulty[:, None], np.nan, np.hstack([components, reports]))
        if faulty.any():
            message = f"The model cannot be evaluated at {faulty.sum()} draws, whose rows are empty."
            warnings.warn(message, AdmbpyWarning, stacklevel=2)
        frame = pd.DataFrame(rows, columns=names)
        write_atomically(table, frame.to_csv(index=False, lineterminator="\n"))

    def finish(self, optimum: Optimum | None, results: Results | None) -> None:
        pass


def _word(name: str) -> str:
    return "_".join(name.split())
