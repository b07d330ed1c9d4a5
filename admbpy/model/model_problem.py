"""A Python model with its data, as a `Problem`."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core.backend import Backend, Request
from admbpy.core.elements import listing
from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.core.parameters import Vector
from admbpy.core.problem import Problem, Stage
from admbpy.core.quantities import Quantity
from admbpy.model import explain
from admbpy.model.base import Template
from admbpy.model.bound import bound_of
from admbpy.model.declarations import Parameter
from admbpy.model.engines import Engines
from admbpy.model.fingerprint import Fingerprint
from admbpy.model.inputs import labelled
from admbpy.model.run import LAST_PHASE, PHASE
from admbpy.model.tracing import ModelProgram, TraceInputs, program_for


def problem_of(model: Template, reml: tuple[str, ...] = ()) -> "ModelProblem":
    """The model as it stands now. The parameters named in `reml` are integrated out with the random effects."""
    fingerprint = Fingerprint(model, Template)
    problem = bound_of(model).problems.get(reml)
    if problem is None or problem.fingerprint.value != fingerprint.value:
        problem = bound_of(model).problems[reml] = ModelProblem(model, reml, fingerprint)
    return problem


class ModelProblem(Problem):
    def __init__(self, model: Template, reml: tuple[str, ...], fingerprint: Fingerprint) -> None:
        self.model, self.reml, self.fingerprint = model, reml, fingerprint
        self.name = type(model).__name__
        declared = bound_of(model).declared(Parameter)
        for name in reml:
            if name not in declared:
                raise ModelError(f"`reml` names `{name}`, which is not a parameter.{suggest(name, declared)}")
            quantity = bound_of(model).blocks[name].quantity
            if np.isfinite([quantity.lower, quantity.upper]).any():
                raise ModelError(f"`{name}` has bounds, so it cannot be integrated out for REML.")
        estimated = declared.keys() - set(reml)
        self.parameters = Vector(
            [block for name, block in bound_of(model).blocks.items() if name in estimated]
        )
        self.random = Vector(
            [block for name, block in bound_of(model).blocks.items() if name not in estimated]
        )
        self._stages: dict[tuple[int, bool], Stage] = {}
        self._engines = Engines()

    @property
    def data(self) -> dict[str, Any]:
        """Every input by name, aligned."""
        return bound_of(self.model).data.values

    def data_quantity(self, name: str) -> Quantity:
        return bound_of(self.model).data_quantity(name)

    def along(self, dim: str) -> list[str]:
        """The names of the inputs that have this dim."""
        arrays = [name for name, value in self.data.items() if isinstance(value, np.ndarray)]
        return [name for name in arrays if dim in self.data_quantity(name).dims]

    def selected(self, dim: str, kept: np.ndarray, values: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """For `replace`: the `values` of the inputs that have this dim, at its labels where `kept` is true."""
        found = {}
        for name in self.along(dim):
            quantity = self.data_quantity(name)
            index = [
                kept if each == dim else np.ones(n, bool)
                for each, n in zip(quantity.dims, quantity.shape, strict=True)
            ]
            labels = tuple(
                each if each is None else each[at] for each, at in zip(quantity.labels, index, strict=False)
            )
            part = values[name][np.ix_(*index)]
            found[name] = labelled(replace(quantity, shape=part.shape, labels=labels), part)
        return found

    def stage(self, phase: int, last: bool, x: np.ndarray, u: np.ndarray) -> Stage:
        if (phase, last) not in self._stages:
            values = {**self.data, PHASE: np.array(phase), LAST_PHASE: np.array(last)}
            program = program_for(
                TraceInputs(self.model, self.parameters, self.random, values, self.fingerprint)
            )
            self._check_gaps(program)
            reports = tuple(
                r.quantity(name, bound_of(self.model).data) for name, r in program.reports.items()
            )
            inputs = {name: values[name] for name in program.arguments}
            self._stages[phase, last] = Stage(
                program,
                inputs,
                program.components,
                reports,
                program.penalties,
                program.doubts,
                cautions=program.cautions,
                assumptions=program.assumptions(self.model),
            )
        return self._stages[phase, last]

    def explain(self, stage: Stage, x: np.ndarray, u: np.ndarray) -> str | None:
        assert isinstance(stage.program, ModelProgram)
        quantities = {name: self.data_quantity(name) for name in stage.program.observed}
        quantities |= {name: block.quantity for name, block in bound_of(self.model).blocks.items()}
        values = {**self.data, **self.parameters.unpack(x), **self.random.unpack(u)}
        gaps = [
            self.data_quantity(name) for name, value in self.data.items() if explain.has_bad_values(value)
        ]
        return explain.explain(stage.program, stage.inputs, x, u, quantities, values, gaps)

    def backend(self, stage: Stage, request: Request) -> Backend:
        return self._engines.backend(self, stage, request)

    def checksums(self) -> dict[str, str]:
        return {
            name: hashlib.sha256(
                repr(value.shape).encode() + value.tobytes()
                if hasattr(value, "tobytes")
                else repr(value).encode()
            ).hexdigest()[:16]
            for name, value in self.data.items()
        }

    def _check_gaps(self, program: ModelProgram) -> None:
        """Labels that an input lacks are missing observations, or belong to them (a CV); else an error."""
        gaps = bound_of(self.model).data.gaps
        for name, lacking in gaps.items():
            for dim, labels in lacking.items():
                if not any(np.isin(labels, self._unobserved(other, dim)).all() for other in program.observed):
                    raise DataError(
                        f"The labels of `{name}` do not align with the other data: it has no value for "
                        f"{dim} {listing(labels)}. Only observations may have gaps; give it a value there."
                    )

    def _unobserved(self, name: str, dim: str) -> np.ndarray:
        quantity = self.data_quantity(name)
        if dim not in quantity.dims:
            return np.zeros(0)
        axis = quantity.dims.index(dim)
        missing = np.moveaxis(np.isnan(self.data[name]), axis, 0).reshape(quantity.shape[axis], -1)
        return quantity.axis_labels(axis)[missing.all(axis=1)]
