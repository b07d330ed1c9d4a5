"""The class that users subclass, without the verbs that need the layers above."""

import copy
import inspect
from collections.abc import Mapping
from types import FunctionType
from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError, suggest
from admbpy.core.parameters import Block
from admbpy.core.quantities import Quantity
from admbpy.model import run as runs
from admbpy.model.blocks import make_block, prior_of
from admbpy.model.data import Dataset, bind_data, is_labelled
from admbpy.model.declarations import Data, Declaration, Dimension, Parameter, RandomEffect
from admbpy.model.distributions import Distribution
from admbpy.model.run import LAST_PHASE, PHASE, Report, Run, unknown_name

Kind = TypeVar("Kind", bound=Declaration)


class Template:
    _engine_state: ClassVar[frozenset[str]] = frozenset({"_given", "_data", "_blocks", "_run", "_problems"})
    _declarations: ClassVar[dict[str, Declaration]] = {}
    _reporting: ClassVar[tuple[str, ...]] = ()
    """The names of the methods marked with `ad.reports`."""
    _run: Run | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        members: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            for name, value in vars(base).items():
                if isinstance(value, Declaration) and name in members and _is_engine_name(cls, name):
                    raise ModelError(f"`{name}` is a method of every model. Declare it under another name.")
                members[name] = value
        cls._declarations = {name: value for name, value in members.items() if isinstance(value, Declaration)}
        marked = [
            name
            for base in reversed(cls.__mro__)
            for name, value in vars(base).items()
            if isinstance(value, FunctionType) and hasattr(value, "admbpy_reports")
        ]
        cls._reporting = tuple(name for name in dict.fromkeys(marked) if callable(members[name]))

    def __init__(self, /, **data: Any) -> None:
        self._bind(data)

    def procedure(self) -> None:
        """The model, in `jax.numpy`. Every declared name is an attribute."""
        raise ModelError(f"{type(self).__name__} has no `procedure(self)` method.")

    def check(self) -> None:
        """Override to test the data, which are NumPy arrays here, and raise `ad.DataError` if they are bad."""

    def replace(self, /, **data: Any) -> Self:
        """The same model with some of its data replaced. A plain array of the same shape keeps its labels."""
        other = copy.copy(self)
        other._bind({**self._given, **{name: self._relabel(name, value) for name, value in data.items()}})
        return other

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dim, such as its years; 0, 1, 2, ... if it has none."""
        return (self._run or self._data).labels(dim)

    @property
    def current_phase(self) -> Any:
        """The number of the phase being fitted, from 1."""
        return self._running(PHASE).value(PHASE)

    @property
    def last_phase(self) -> Any:
        """Whether this is the last phase, whose objective is the one reported."""
        return self._running(LAST_PHASE).value(LAST_PHASE)

    def observe(self, name: str, distribution: Distribution, *, by: str | None = None) -> None:
        """The data `name` follow this distribution. NaN entries are left out.

        With `by`, one of the data's dims, each of its labels gets a likelihood component of its own.
        """
        declared = self._declared(Data)
        if not isinstance(name, str) or name not in declared:
            raise unknown_name("observe", name, "data", declared)
        if not isinstance(self._data._values[name], np.ndarray):
            raise ModelError(f"`{name}` cannot be observed, as it is {self._data._values[name]!r}.")
        self._running("observe").follow("observe", self._data_quantity(name), distribution, by)

    def process(self, name: str, distribution: Distribution) -> None:
        """The random effect `name`, or deviations estimated as parameters, follow this distribution."""
        if not isinstance(name, str) or name not in self._blocks:
            raise unknown_name("process", name, "a random effect or parameter", self._blocks)
        self._running("process").follow("process", self._blocks[name].quantity, distribution)

    def add_nll(self, name: str, value: Any) -> None:
        """Add a raw term to the negative log-likelihood. Arrays, and repeats of one name, are summed."""
        self._running("add_nll").add("add_nll", name, value)

    def penalty(self, name: str, value: Any) -> None:
        """Add a term, such as that of `posfun`, that only steers the search and must be 0 at the optimum."""
        self._running("penalty").add("penalty", name, value)

    def doubt(self, condition: Any, message: str) -> None:
        """If `condition` holds anywhere at the optimum, the fit is not converged and `message` says why.

        This is for what only the model can know, such as a biomass beyond all reason.
        """
        # As a vanishing penalty it reaches every place that checks penalties: fits, sweeps and chains.
        self._running("doubt").add("doubt", message, jnp.where(jnp.any(condition), 1e-300, 0.0))

    def report(
        self,
        name: str,
        value: Any,
        *dims: str | int,
        lower: float = -np.inf,
        upper: float = np.inf,
        title: str = "",
        unit: str = "",
        estimated: Any = False,
    ) -> None:
        """Name a derived quantity, which gets standard errors, profiles, draws and bootstrap values.

        Args:
            name: What results call it.
            value: A number or array.
            dims: A name or a length for each axis, which gives it labels.
            lower, upper: Its intervals stay within these.
            title, unit: For tables and axes.
            estimated: True if it is a parameter that the model estimates in closed form, such as a catchability, so
                that AIC counts it. If only some elements are, their number or a mask, or a function of the data
                that returns either.
        """
        if not isinstance(name, str):
            raise ModelError('`report` takes a name first, as in `self.report("MSY", value)`.')
        if name in self._blocks:
            raise ModelError(
                f"`{name}` is estimated, so it is reported already. Give the report another name."
            )
        self._running("report").report(
            name, Report(jnp.asarray(value, float), dims, float(lower), float(upper), title, unit, estimated)
        )

    def _bind(self, given: Mapping[str, Any]) -> None:
        self._given = {name: copy.copy(value) for name, value in given.items()}
        self._data: Dataset = bind_data(
            type(self).__name__, self._declared(Data), self._declared(Dimension), given
        )
        self.check()
        self._blocks: dict[str, Block] = {
            name: make_block(declared, self._data)
            for name, declared in self._declarations.items()
            if isinstance(declared, Parameter | RandomEffect)
        }
        self._problems: dict[Any, Any] = {}

    def _relabel(self, name: str, value: Any) -> Any:
        old: Any = self._given.get(name)
        if not is_labelled(old) or is_labelled(value) or isinstance(value, Mapping):
            return value
        quantity = self._data_quantity(name)
        is_column = quantity.shape[1:] == (1,) and getattr(self._declarations[name], "shorthand", False)
        if np.shape(value) != quantity.shape and not (is_column and np.shape(value) == quantity.shape[:1]):
            return value
        import pandas as pd

        labels = map(quantity.axis_labels, range(len(quantity.shape)))
        return (pd.Series if len(quantity.shape) == 1 else pd.DataFrame)(
            np.reshape(value, quantity.shape), *labels
        )

    def _execute(self, run: Run) -> None:
        """Run the procedure and add the priors, on a copy so that the model itself never changes."""
        model = copy.copy(self)
        model._run = run
        token = runs.current.set(run)
        try:
            if model.procedure() is not None:  # type: ignore[func-returns-value]
                raise ModelError(
                    "`procedure` returns a value, which would be ignored. Add it with `self.add_nll(name, value)`."
                )
            for name, declared in self._declared(Parameter).items():
                if (prior := prior_of(declared, model)) is not None:
                    block = self._blocks[name]
                    prior.check_shape(name, block.quantity.shape)
                    values = -prior.log_density(run.value(name))
                    if block.groups is not None and values.shape == block.quantity.shape:
                        values = values.ravel()[block.leaders]  # Tied elements are one value, with one prior.
                    run.add("prior", f"{name} prior", values)
            for name in self._reporting:
                model._call_reporting(name, run)
        finally:
            runs.current.reset(token)

    def _call_reporting(self, name: str, run: Run) -> None:
        method, terms = getattr(self, name), len(run.terms)
        arguments = {}
        for wanted, argument in inspect.signature(method).parameters.items():
            if wanted in run.reports:
                arguments[wanted] = run.reports[wanted].value
            elif argument.default is argument.empty:
                raise ModelError(
                    f"`{name}` takes `{wanted}`, but nothing has been reported under that name."
                    + suggest(wanted, run.reports)
                )
        if method(**arguments) is not None:
            raise ModelError(
                f"`{name}` returns a value, which would be ignored. Use `self.report(name, value)`."
            )
        if any(term.kind != "doubt" for term in run.terms[terms:]):
            raise ModelError(
                f"`{name}` is marked `ad.reports`, but adds to the objective. Do that in `procedure`."
            )

    def _value(self, declared: Declaration) -> Any:
        if isinstance(declared, Dimension):
            return self.labels(declared.name)
        if self._run is not None:
            return self._run.value(declared.name)
        if isinstance(declared, Data):
            return self._data._values[declared.name]
        raise AttributeError(
            f'`{declared.name}` has a value only in `procedure`. Use `fit.estimate("{declared.name}")`.'
        )

    def _running(self, what: str) -> Run:
        if self._run is None:
            raise ModelError(f"`{what}` can be used only while admbpy runs `procedure`. Call `model.fit()`.")
        return self._run

    def _declared(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: declared for name, declared in self._declarations.items() if isinstance(declared, kind)}

    def _data_quantity(self, name: str) -> Quantity:
        declared, shape = self._declarations[name], np.shape(self._data._values[name])
        return self._data._quantity(name, declared.dims, shape, title=declared.title, unit=declared.unit)

    def __getstate__(self) -> dict[str, Any]:
        """Traces do not survive pickling, and a copy must not share them."""
        return {**vars(self), "_problems": {}}


def _is_engine_name(cls: type, name: str) -> bool:
    return any(
        name in vars(base) and base.__module__ in (__name__, "admbpy.results.model") for base in cls.__mro__
    )
