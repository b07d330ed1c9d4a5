"""A model's state: its data, its parameters' blocks and, while its procedure runs, that run.

It is kept apart from the model's own attributes, so that users can give those any name.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from admbpy.core.errors import ModelError, suggest
from admbpy.core.memo import Memo
from admbpy.core.parameters import Block
from admbpy.core.quantities import Quantity
from admbpy.model import run as runs
from admbpy.model.binding import bind_data
from admbpy.model.blocks import make_block, prior_of
from admbpy.model.data import Dataset, is_labelled
from admbpy.model.declarations import (
    BOUND,
    Data,
    Declaration,
    Dimension,
    Parameter,
    RandomEffect,
    declarations_of,
    reporting_methods,
)
from admbpy.model.inputs import labelled
from admbpy.model.run import Run

Kind = TypeVar("Kind", bound=Declaration)


_TRACES_KEPT = 64


class Traces(Memo[list[Any]]):
    """The traces that a model shares with the copies made by `replace`. A pickled or deep copy begins with none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Traces, (_TRACES_KEPT,)


@dataclass
class Bound:
    """The declarations of a model's class, bound to its data."""

    declarations: Mapping[str, Declaration]
    given: Mapping[str, Any]
    """The inputs as the user passed them."""
    data: Dataset
    blocks: dict[str, Block] = field(default_factory=dict)
    """Of the parameters and random effects, by name."""
    problems: dict[Any, Any] = field(default_factory=dict)
    """Where `problem_of` keeps what it has made of this model."""
    traces: Traces = field(default_factory=lambda: Traces(_TRACES_KEPT))
    run: Run | None = None

    def declared(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: each for name, each in self.declarations.items() if isinstance(each, kind)}

    def data_quantity(self, name: str) -> Quantity:
        declared, shape = self.declarations[name], np.shape(self.data.values[name])
        return self.data.quantity(name, declared.dims, shape, title=declared.title, unit=declared.unit)

    def labels(self, dim: str) -> np.ndarray:
        if self.run is None:
            return self.data.labels(dim)
        self.run.labels_read.add(dim)
        return self.run.labels(dim)

    def value(self, declared: Declaration) -> Any:
        """What a declared attribute reads as."""
        if isinstance(declared, Dimension):
            return self.labels(declared.name)
        if self.run is not None:
            return self.run.value(declared.name)
        if isinstance(declared, Data):
            return self.data.values[declared.name]
        raise AttributeError(
            f'`{declared.name}` has a value only in `procedure`. Use `fit.estimate("{declared.name}")`.'
        )

    def running(self, what: str) -> Run:
        """The current run, which `what` needs."""
        if self.run is None:
            raise ModelError(f"`{what}` can be used only while admbpy runs `procedure`. Call `model.fit()`.")
        return self.run

    def relabel(self, name: str, value: Any) -> Any:
        """A replacement for an input, with the old one's labels if it is a plain array of the same shape."""
        if not is_labelled(self.given.get(name)) or is_labelled(value) or isinstance(value, Mapping):
            return value
        quantity = self.data_quantity(name)
        is_column = quantity.shape[1:] == (1,) and self.declared(Data)[name].shorthand
        if np.shape(value) != quantity.shape and not (is_column and np.shape(value) == quantity.shape[:1]):
            return value
        return labelled(quantity, np.reshape(value, quantity.shape))


def bound_of(model: object) -> Bound:
    """The state of a model."""
    return vars(model)[BOUND]


def bind(model: Any, given: Mapping[str, Any], traces: Traces | None = None) -> None:
    """Give a new model its data, check them, and lay out its parameters."""
    copies = {name: copy.copy(value) for name, value in given.items()}
    bound = Bound(declarations_of(type(model)), copies, Dataset(), traces=traces or Traces(_TRACES_KEPT))
    bound.data = bind_data(type(model).__name__, bound.declared(Data), bound.declared(Dimension), given)
    vars(model)[BOUND] = bound
    model.check()
    for name, declared in bound.declarations.items():
        if isinstance(declared, Parameter | RandomEffect):
            bound.blocks[name] = make_block(declared, bound.data)


def execute(model: Any, run: Run) -> None:
    """Run the procedure, the priors and the reporting methods, on a copy so that the model never changes."""
    model = copy.copy(model)
    bound = vars(model)[BOUND] = replace(bound_of(model), run=run)
    token = runs.current.set(run)
    try:
        if model.procedure() is not None:
            raise ModelError(
                "`procedure` returns a value, which would be ignored. Add it with `self.add_nll(name, value)`."
            )
        for name, declared in bound.declared(Parameter).items():
            if (prior := prior_of(declared, model)) is not None:
                block = bound.blocks[name]
                prior.check_shape(name, block.quantity.shape)
                values = -prior.log_density(run.value(name))
                if block.groups is not None and values.shape == block.quantity.shape:
                    values = values.ravel()[block.leaders]  # Tied elements are one value, with one prior.
                run.add("prior", f"{name} prior", values)
        for name in reporting_methods(type(model)):
            _call_reporting(name, getattr(model, name), run)
        if run.then is not None:
            run.then(model, run)
    finally:
        runs.current.reset(token)


def arguments_for(name: str, method: Callable[..., object], run: Run) -> dict[str, Any]:
    """For each argument of the method `name`, the quantity that was reported or estimated under its name."""
    arguments = {}
    for wanted, argument in inspect.signature(method).parameters.items():
        if wanted in run.reports:
            arguments[wanted] = run.reports[wanted].value
        elif wanted in run.values:
            arguments[wanted] = run.value(wanted)
        elif argument.default is argument.empty:
            raise ModelError(
                f"`{name}` takes `{wanted}`, but nothing has been reported under that name."
                + suggest(wanted, run.reports)
            )
    return arguments


def _call_reporting(name: str, method: Callable[..., object], run: Run) -> None:
    terms = len(run.terms)
    if method(**arguments_for(name, method, run)) is not None:
        raise ModelError(f"`{name}` returns a value, which would be ignored. Use `self.report(name, value)`.")
    if run.terms[terms:]:
        raise ModelError(
            f"`{name}` is marked `ad.reports`, but adds to the objective. Do that in `procedure`."
        )
