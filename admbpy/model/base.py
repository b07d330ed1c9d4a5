"""The class that users subclass, without the verbs that need the layers above."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from admbpy.core.errors import ModelError
from admbpy.model.array_types import Values
from admbpy.model.bound import bind
from admbpy.model.bound import bound_of as bound_of
from admbpy.model.data import DataView
from admbpy.model.declarations import BOUND, Data, Declaration
from admbpy.model.declarations import declarations_of as declarations_of
from admbpy.model.distributions import Distribution
from admbpy.model.run import LAST_PHASE, PHASE, Report, unknown_name

# The members of `Model` that no declaration may replace. Later ones give way to a user's own use of their name.
_RESERVED = frozenset({
    "add_nll", "check", "current_phase", "doubt", "fit", "labels", "last_phase", "observe", "penalty", "procedure",
    "process", "replace", "report",
})  # fmt: skip


class Template:
    """The base of `Model`: its data, and the statements that `procedure` can make."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in _RESERVED:
            if isinstance(getattr(cls, name, None), Declaration):
                raise ModelError(f"`{name}` is a method of every model. Declare it under another name.")

    def __init__(self, /, **data: object) -> None:
        bind(self, data)

    def procedure(self) -> None:
        """The model, in `jax.numpy`. Every declared name is an attribute."""
        raise ModelError(f"{type(self).__name__} has no `procedure(self)` method.")

    def check(self) -> None:
        """Override to test the data, which are NumPy arrays here, and raise `ad.DataError` if they are bad."""

    def replace(self, /, **data: object) -> Self:
        """The same model with some of its data replaced. A plain array of the same shape keeps its labels."""
        other, bound = copy.copy(self), bound_of(self)
        bind(
            other,
            {**bound.given, **{name: bound.relabel(name, value) for name, value in data.items()}},
            bound.traces,
        )
        return other

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dim, such as its years; 0, 1, 2, ... if it has none."""
        return bound_of(self).labels(dim)

    @property
    def current_phase(self) -> Array:
        """The number of the phase being fitted, from 1."""
        return bound_of(self).running(PHASE).value(PHASE)

    @property
    def last_phase(self) -> Array:
        """Whether this is the last phase, whose objective is the one reported."""
        return bound_of(self).running(LAST_PHASE).value(LAST_PHASE)

    def observe(self, name: str, distribution: Distribution, *, by: str | None = None) -> None:
        """The data `name` follow this distribution. NaN entries are left out.

        With `by`, one of the data's dims, each of its labels gets a likelihood component of its own.
        """
        declared = bound_of(self).declared(Data)
        if not isinstance(name, str) or name not in declared:
            raise unknown_name("observe", name, "data", declared)
        if not isinstance(bound_of(self).data.values[name], np.ndarray):
            raise ModelError(f"`{name}` cannot be observed, as it is {bound_of(self).data.values[name]!r}.")
        bound_of(self).running("observe").follow(
            "observe", bound_of(self).data_quantity(name), distribution, by
        )

    def process(self, name: str, distribution: Distribution) -> None:
        """The random effect `name`, or deviations estimated as parameters, follow this distribution."""
        if not isinstance(name, str) or name not in bound_of(self).blocks:
            raise unknown_name("process", name, "a random effect or parameter", bound_of(self).blocks)
        bound_of(self).running("process").follow(
            "process", bound_of(self).blocks[name].quantity, distribution
        )

    def add_nll(self, name: str, value: Values) -> None:
        """Add a raw term to the negative log-likelihood. Arrays, and repeats of one name, are summed."""
        bound_of(self).running("add_nll").add("add_nll", name, value)

    def penalty(self, name: str, value: Values) -> None:
        """Add a term, such as that of `posfun`, that only steers the search and must be 0 at the optimum."""
        bound_of(self).running("penalty").add("penalty", name, value)

    def doubt(self, condition: Values, message: str, *, fatal: bool = True) -> None:
        """If `condition` holds anywhere at the optimum, the fit is not converged and `message` says why.

        This is for what only the model can know, such as a biomass beyond all reason. If it is not `fatal`, the
        fit only gains a warning, and draws and chains ignore it.
        """
        bound_of(self).running("doubt").doubt(condition, message, fatal)

    def report(
        self,
        name: str,
        value: Values,
        *dims: str | int,
        lower: float = -np.inf,
        upper: float = np.inf,
        title: str = "",
        unit: str = "",
        estimated: ArrayLike | Callable[[DataView], ArrayLike] = False,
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
        if name in bound_of(self).blocks:
            raise ModelError(
                f"`{name}` is estimated, so it is reported already. Give the report another name."
            )
        bound_of(self).running("report").report(
            name, Report(jnp.asarray(value, float), dims, float(lower), float(upper), title, unit, estimated)
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes problems of its own."""
        return {**vars(self), BOUND: replace(bound_of(self), problems={})}


def with_values(model: Template, values: Mapping[str, np.ndarray]) -> Template:
    """A copy with other values, of the same shapes, in these inputs. Nothing is checked or worked out again."""
    other, bound = copy.copy(model), bound_of(model)
    data = replace(bound.data, values={**bound.data.values, **values})
    vars(other)[BOUND] = replace(bound, data=data, problems={})
    return other
