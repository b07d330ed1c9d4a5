"""One pass through a procedure: the values that it reads and the statements that it makes."""

import contextvars
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from admbpy.core.errors import ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.graph import jax_internals
from admbpy.model.data import Dataset
from admbpy.model.distributions import Distribution
from admbpy.model.spacing import Series, year_steps

PHASE, LAST_PHASE = "current_phase", "last_phase"

Draw = Callable[[str, str, Distribution, jax.Array], jax.Array]
"""(kind, name, distribution, current value) -> the value from then on. Kind is "observe" or "process"."""

current: contextvars.ContextVar["Run | None"] = contextvars.ContextVar("run", default=None)


class Term(NamedTuple):
    """A part of the negative log-likelihood, before summing."""

    kind: str
    """"observe", "process", "prior", "add_nll" or "penalty"."""
    name: str
    values: jax.Array


class Report(NamedTuple):
    value: Any
    dims: tuple[str | int, ...]
    lower: float
    upper: float
    title: str = ""
    unit: str = ""
    estimated: Any = False
    """As `Model.report` takes it."""

    def quantity(self, name: str, data: Dataset) -> Quantity:
        """The report's shape, labels and captions, for a model with these data."""
        shape = self.value.shape
        marked = np.asarray(self.estimated(data.view()) if callable(self.estimated) else self.estimated)
        count = int((np.broadcast_to(marked, shape) if marked.dtype == bool else marked).sum())
        details = {"lower": self.lower, "upper": self.upper, "title": self.title, "unit": self.unit}
        return data.quantity(name, self.dims, shape, estimated=count, **details)


@dataclass
class Run:
    data: Dataset
    values: dict[str, Any]
    """What is traced: parameters, random effects, and the data and phase unless Python needs their values."""
    constants: Mapping[str, Any]
    draw: Draw | None = None
    then: Callable[[Any, "Run"], None] | None = None
    """Called last, with the model as its procedure left it."""

    distributions: dict[str, Distribution] = field(default_factory=dict)
    """Of each name that was observed or given a process, in order."""
    terms: list[Term] = field(default_factory=list)
    components: dict[str, jax.Array] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    flags: dict[str, jax.Array] = field(default_factory=dict)
    """Whether each doubt holds, by its message."""
    cautions: dict[str, jax.Array] = field(default_factory=dict)
    """The same for those that are not fatal."""
    read: dict[str, None] = field(default_factory=dict)
    """The names read so far, in order."""
    read_early: set[str] = field(default_factory=set)
    """The names that were read before their own `observe` or `process`."""
    baked: dict[str, Any] = field(default_factory=dict)
    """The constants and labels that were read: the trace holds only for these."""
    labels_read: set[str] = field(default_factory=set)
    """The dims whose labels the procedure itself asked for."""
    series: list[Series] = field(default_factory=list)
    used_posfun: bool = False
    scope: object = field(default_factory=jax_internals.trace_scope)
    """Where the procedure itself runs, as against a step of a loop in it."""

    @property
    def observed(self) -> list[str]:
        return [term.name for term in self.terms if term.kind == "observe"]

    def value(self, name: str) -> Any:
        self.read[name] = None
        if name in self.values:
            return self.values[name]
        self.baked[name] = self.constants[name]
        return self.baked[name]

    def labels(self, dim: str) -> np.ndarray:
        self.baked[f"labels {dim}"] = labels = self.data.labels(dim)
        return labels

    def follow(
        self, kind: str, quantity: Quantity, distribution: Distribution, by: str | None = None
    ) -> None:
        name = quantity.name
        if not isinstance(distribution, Distribution):
            raise ModelError(f"`{kind}({name!r}, ...)` needs a distribution, such as `ad.Normal(mean, sd)`.")
        if name in self.distributions:
            raise ModelError(f"`{name}` is given a distribution twice, which would count it twice.")
        distribution.check_shape(name, quantity.shape)
        distribution = self._spaced(quantity, distribution)
        if name in self.read:
            self.read_early.add(name)
        self.distributions[name] = distribution
        for message, condition in distribution.cautions().items():
            self.doubt(condition, f"`{name}`: {message}", fatal=False)
        value = jnp.asarray(self.value(name))
        if self.draw is not None:
            value = self.values[name] = self.draw(kind, name, distribution, value)
        density = distribution.observed_log_density if kind == "observe" else distribution.log_density
        values = -density(value)
        if by is None:
            return self.add(kind, name, values)
        if by not in quantity.dims[: values.ndim]:
            raise ModelError(
                f"`{name}` has no separate observations along {by!r}; its dims are {quantity.dims}."
            )
        self.terms.append(Term(kind, name, values))
        sums = values.sum([axis for axis in range(values.ndim) if axis != quantity.dims.index(by)])
        for position, label in enumerate(self.labels(by)):
            self._count(f"{name}[{label}]", sums[position])

    def add(self, kind: str, name: str, value: Any) -> None:
        if not isinstance(name, str):
            raise ModelError(f'`{kind}` takes a name first, as in `self.{kind}("survey", value)`.')
        if any(term.name == name and term.kind != kind for term in self.terms):
            raise ModelError(f"The term `{name}` is named by two kinds of statement. Give one another name.")
        self.terms.append(Term(kind, name, jnp.asarray(value, float)))
        self._count(name, self.terms[-1].values.sum())

    def doubt(self, condition: object, message: str, fatal: bool = True) -> None:
        if not isinstance(message, str):
            raise ModelError(
                '`doubt` takes a condition and then a message: `self.doubt(B > 1e9, "Too big.")`.'
            )
        flags = self.flags if fatal else self.cautions
        flags[message] = jnp.any(jnp.asarray(condition)) | flags.get(message, False)

    def report(self, name: str, report: Report) -> None:
        shape, dims = report.value.shape, report.dims
        if name in self.reports:
            raise ModelError(f"`{name}` is reported twice. Give each quantity its own name.")
        wanted = tuple(self.data.length(dim, f"The report `{name}`") for dim in dims)
        if dims and shape != wanted:
            raise ModelError(
                f"The report `{name}` has shape {shape}, but its dimensions {dims} have shape {wanted}. "
                "For a series that runs past the data, declare its labels with `ad.Dimension`."
            )
        if not callable(report.estimated):
            report = report._replace(estimated=np.asarray(report.estimated))
        self.reports[name] = report

    def _spaced(self, quantity: Quantity, distribution: Distribution) -> Distribution:
        """The distribution, told of any years that its series skip. One that cannot be told is noted in `series`."""
        for axis in distribution.series_axes():
            if (dim := quantity.dims[axis]) is None:
                continue
            steps = year_steps(dim, self.labels(dim))
            if steps and (spaced := distribution.with_steps(axis, steps)):
                distribution = spaced
            else:
                takes_inputs = bool(getattr(distribution, "inputs", ()))
                self.series.append(Series(quantity.name, dim, type(distribution).__name__, takes_inputs))
        return distribution

    def _count(self, component: str, value: jax.Array) -> None:
        self.components[component] = (
            self.components[component] + value if component in self.components else value
        )


def unknown_name(statement: str, name: object, what: str, known: Mapping[str, object]) -> ModelError:
    if not isinstance(name, str):
        return ModelError(
            f'`{statement}` takes a name in quotes, as in `self.{statement}("x", ...)`, not its value.'
        )
    return ModelError(
        f"`{statement}` needs the name of {what}, and `{name}` is not one.{suggest(name, known)}"
    )
