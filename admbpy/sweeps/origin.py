"""The model, settings and values that a sweep starts from."""

import hashlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from admbpy.core.backend import Engine
from admbpy.core.elements import by_element
from admbpy.core.errors import AdmbpyError, DataError, ModelError
from admbpy.core.problem import Problem, Stage
from admbpy.core.quantities import Quantities
from admbpy.core.starts import starting_point
from admbpy.graph.interpreter import interpret
from admbpy.model.base import with_values
from admbpy.model.model_problem import ModelProblem, problem_of
from admbpy.model.tracing import ModelProgram
from admbpy.search.phases import Minimisation, Optimum, Settings, surface_for


class Portable:
    """Traces and back ends do not pickle, so they are kept in cached properties and made again."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)
        }


@dataclass(frozen=True, eq=False)
class Origin:
    """A problem at given values, with the settings to fit it by.

    Unlike an `Optimum` it holds no back end, so it can be given other data, values or another engine, and be sent
    to another process. It need not have been fitted: the truth of a simulation is one too.
    """

    problem: Problem
    settings: Settings
    x: np.ndarray
    u: np.ndarray
    free: np.ndarray
    integrated: np.ndarray
    quantities: Quantities
    """Parameters, random effects, then reports."""
    key: str
    """Identifies the model's code."""

    @classmethod
    def of(cls, optimum: Optimum) -> "Origin":
        """At a fit's estimates, or an error if the model has been edited since."""
        problem, stage, (x, _, _, u) = optimum.problem, optimum.stage, optimum.point
        if isinstance(problem, ModelProblem):
            problem = problem_of(problem.model, problem.reml)
            if problem.stage(optimum.phase, True, x, u).program.key != stage.program.key:
                raise ModelError(
                    "The model, or a variable that it reads, has changed since this fit. Fit it again."
                )
        masks = optimum.surface.free, optimum.integrated
        # A template's code is among the files in its checksums.
        key = stage.program.key if isinstance(problem, ModelProblem) else problem.name
        return cls(problem, optimum.settings, x, u, *masks, _quantities(problem, stage), key)

    @classmethod
    def at_start(cls, problem: ModelProblem, settings: Settings | None = None) -> "Origin":
        """A model that has not been fitted, at its starting values."""
        settings = settings or Settings()
        (x, x_phases), (u, u_phases) = starting_point(
            (problem.parameters, problem.random), settings.start, settings.fixed
        )
        phase = settings.last_phase or problem.last_phase
        stage = problem.stage(phase, True, x, u)
        masks = [(phases >= 0) & (phases <= phase) for phases in (x_phases, u_phases)]
        return cls(
            problem, settings, x, u, masks[0], masks[1], _quantities(problem, stage), stage.program.key
        )

    @property
    def phase(self) -> int:
        return self.settings.last_phase or self.problem.last_phase

    @property
    def stage(self) -> Stage:
        return self.problem.stage(self.phase, True, self.x, self.u)

    @property
    def is_template(self) -> bool:
        return not isinstance(self.problem, ModelProblem)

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
        return self.declared.stage(self.phase, True, self.x, self.u).program

    def minimisation(self, varying: Collection[str] = ()) -> Minimisation:
        """The last phase, on a back end whose `with_data` can replace the inputs named in `varying`."""
        stage = self.stage
        surface = surface_for(self.problem, stage, self.free, self.integrated, self.settings, varying)
        return Minimisation(self.problem, self.settings, self.phase, stage, surface, self.integrated)

    def warm(self, settings: Settings) -> Settings:
        """These settings, but for the last phase alone and from this origin's values."""
        return replace(settings, start=self.named(), first_phase=self.phase)

    def on(self, engine: Engine) -> "Origin":
        return replace(self, settings=replace(self.settings, engine=engine))

    def at(self, x: np.ndarray, u: np.ndarray) -> "Origin":
        return replace(self, x=x, u=u)

    def with_data(self, data: Mapping[str, np.ndarray]) -> "Origin":
        """With other values in these inputs. Starts and bounds that were computed from the data stay."""
        if not data:
            return self
        problem = self.declared
        model = with_values(problem.model, data)
        return replace(self, problem=ModelProblem(model, problem.reml, problem.fingerprint))

    def with_types(self, dtypes: Mapping[str, np.dtype]) -> "Origin":
        """With these inputs converted, as whole numbers must be before fractions can replace them."""
        data = self.declared.data if dtypes else {}
        return self.with_data({n: data[n].astype(t) for n, t in dtypes.items() if t != data[n].dtype})

    def with_values(self, values: Mapping[str, Any], what: str) -> "Origin":
        """With other values, by name, for parameters, random effects or data. Errors blame the argument `what`."""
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
        return self.with_data(data).at(x, u)

    def overlaid(self, name: str, value: Any, what: str) -> np.ndarray:
        """An input with a number, an array or `{label: value}` laid over it."""
        old = self.declared.data[name]
        if not isinstance(old, np.ndarray) or old.dtype.kind not in "if":
            raise DataError(f"`{what}` can change numbers only, and `{name}` is {old!r:.60}.")
        new = by_element(self.declared.data_quantity(name), value, f"`{what}` value").reshape(old.shape)
        new = np.where(np.isnan(new), old, new)
        return new.astype(old.dtype) if (new == np.round(new)).all() else new

    def named(self) -> dict[str, np.ndarray]:
        """Parameters and random effects by name, as `start` takes them. Empty arrays are left out."""
        both = self.problem.parameters.unpack(self.x) | self.problem.random.unpack(self.u)
        return {name: value for name, value in both.items() if value.size}

    def evaluate(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Every element of `quantities` here, and each of the program's terms. Nothing is compiled."""
        program, inputs = self.program, self.stage.inputs
        graph = program.graph.only([program.places.reports, *program.places.terms])
        arguments = [inputs[name] for name in program.arguments]
        reports, *terms = interpret(graph, *arguments, self.x, self.u, key=("terms", program.key))
        return self.elements(self.x, self.u, reports), terms

    def elements(self, x: np.ndarray, u: np.ndarray, reports: np.ndarray) -> np.ndarray:
        """Every element of `quantities`, along the last axis."""
        return np.concatenate(
            [self.problem.parameters.expand(x), self.problem.random.expand(u), reports], axis=-1
        )

    def vectors(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and u in `elements`, along the last axis."""
        span = self.quantities.span
        x, u = (
            np.concatenate(
                [
                    elements[..., :0],
                    *(elements[..., span(n)][..., b.leaders] for n, b in vector.blocks.items()),
                ],
                axis=-1,
            )
            for vector in (self.problem.parameters, self.problem.random)
        )
        return x, u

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


def _quantities(problem: Problem, stage: Stage) -> Quantities:
    return Quantities([*problem.parameters.quantities, *problem.random.quantities, *stage.reports])


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise AdmbpyError(f"`{name}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def ticked(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
