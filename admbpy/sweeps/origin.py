"""The point that a sweep starts from, in a form that can be sent to another process."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from admbpy.core.elements import by_element
from admbpy.core.errors import AdmbpyError, DataError, ModelError
from admbpy.core.problem import Problem, Stage
from admbpy.core.quantities import Quantity, spans
from admbpy.core.starts import starting_point
from admbpy.inference.results import Results
from admbpy.model.base import with_values
from admbpy.model.model_problem import ModelProblem, problem_of
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import Optimum, Settings


class Portable:
    """Traces and compiled programs do not pickle, so they are kept in cached properties and made again."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)
        }


@dataclass(frozen=True, eq=False)
class Origin:
    """A problem at given values, with the settings of its fit."""

    problem: Problem
    settings: Settings
    x: np.ndarray
    u: np.ndarray
    free: np.ndarray
    integrated: np.ndarray
    quantities: tuple[Quantity, ...]
    """Parameters, random effects, then reports."""
    key: str
    """Of the program that was fitted."""

    @classmethod
    def of(cls, optimum: Optimum, results: Results) -> "Origin":
        problem, (x, _, _, u) = optimum.problem, optimum.point
        if isinstance(problem, ModelProblem):
            problem = problem_of(problem.model, problem.reml)
            if problem.stage(optimum.phase, True, x, u).program.key != optimum.stage.program.key:
                raise ModelError(
                    "The model, or a variable that it reads, has changed since this fit. Fit it again."
                )
        masks = optimum.surface.free, optimum.integrated
        return cls(
            problem, optimum.settings, x, u, *masks, tuple(results.quantities), optimum.stage.program.key
        )

    @classmethod
    def at_start(cls, problem: ModelProblem) -> "Origin":
        """A model that has not been fitted, at its declared starting values."""
        (x, x_phases), (u, u_phases) = starting_point((problem.parameters, problem.random), {}, {})
        stage = problem.stage(problem.last_phase, True, x, u)
        quantities = (*problem.parameters.quantities, *problem.random.quantities, *stage.reports)
        return cls(problem, Settings(), x, u, x_phases >= 0, u_phases >= 0, quantities, stage.program.key)

    @property
    def phase(self) -> int:
        return self.settings.last_phase or self.problem.last_phase

    @property
    def stage(self) -> Stage:
        return self.problem.stage(self.phase, True, self.x, self.u)

    @property
    def declared(self) -> ModelProblem:
        """The problem, for work that replaces its data."""
        if not isinstance(self.problem, ModelProblem):
            raise ModelError(
                "This replaces a model's data, which needs a Python model: an ADMB template reads its own. "
                "`jitter` and `grid` do work on a template."
            )
        return self.problem

    @property
    def program(self) -> ModelProgram:
        program = self.declared.stage(self.phase, True, self.x, self.u).program
        assert isinstance(program, ModelProgram)
        return program

    def with_data(self, data: Mapping[str, np.ndarray]) -> "Origin":
        """With other values in these inputs. Starts and bounds that were computed from the data stay."""
        if not data:
            return self
        problem = self.declared
        model = with_values(problem.model, data)
        return replace(self, problem=ModelProblem(model, problem.reml, problem.fingerprint))

    def with_values(self, values: Mapping[str, Any], what: str) -> "Origin":
        """With other values, by name, for parameters, random effects or data."""
        problem, current = self.declared, self.named()
        for name in values:
            if name not in current and name not in problem.data:
                raise ModelError(
                    f"`{what}` names `{name}`, which is neither a parameter nor an input of the model."
                )
        data = {
            name: self.overlaid(name, value, what) for name, value in values.items() if name in problem.data
        }
        given = {name: value for name, value in values.items() if name in current}
        (x, _), (u, _) = starting_point((problem.parameters, problem.random), current, given)
        return replace(self.with_data(data), x=x, u=u)

    def overlaid(self, name: str, value: Any, what: str) -> np.ndarray:
        """An input with a number, an array or `{label: value}` laid over it."""
        old = self.declared.data[name]
        if not isinstance(old, np.ndarray) or old.dtype.kind not in "if":
            raise DataError(f"`{what}` can change numbers only, and `{name}` is {old!r:.60}.")
        new = by_element(self.declared.data_quantity(name), value, f"`{what}` value").reshape(old.shape)
        new = np.where(np.isnan(new), old, new)
        return new.astype(old.dtype) if (new == np.round(new)).all() else new

    def named(self, x: np.ndarray | None = None, u: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Parameters and random effects by name, as `start` takes them. Empty arrays are left out."""
        both = self.problem.parameters.unpack(self.x if x is None else x)
        both |= self.problem.random.unpack(self.u if u is None else u)
        return {name: value for name, value in both.items() if value.size}

    def elements(self, x: np.ndarray, u: np.ndarray, reports: np.ndarray) -> np.ndarray:
        """Every element of `quantities`, along the last axis."""
        return np.concatenate(
            [self.problem.parameters.expand(x), self.problem.random.expand(u), reports], axis=-1
        )

    def vectors(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and u in one row of `elements`."""
        places = {quantity.name: span for quantity, span in spans(self.quantities)}
        x, u = (
            np.concatenate(
                [np.zeros(0), *(elements[places[name]][b.leaders] for name, b in vector.blocks.items())]
            )
            for vector in (self.problem.parameters, self.problem.random)
        )
        return x, u

    def positions(self, quantities: Sequence[Quantity]) -> np.ndarray:
        """Where quantities of these names lie among the `elements`."""
        places = {
            quantity.name: np.arange(span.start, span.stop) for quantity, span in spans(self.quantities)
        }
        return np.concatenate([np.zeros(0, int), *(places[quantity.name] for quantity in quantities)])

    def identity(self) -> dict[str, Any]:
        """What must not change between the sittings of a stored sweep, apart from the values."""
        settings, parameters = self.settings, self.problem.parameters
        masks = np.concatenate([self.free, self.integrated, parameters.lower, parameters.upper])
        options = (settings.optimizer, settings.max_evaluations, settings.hessian, settings.integration)
        return {
            "model": self.key,
            "data": self.problem.checksums(),
            "fit settings": [repr(options), hashlib.sha256(masks.tobytes()).hexdigest()[:16]],
        }


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise AdmbpyError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def ticked(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)
