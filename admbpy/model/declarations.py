"""What a model class declares: data, parameters, random effects, derived dimensions and reporting methods."""

from collections.abc import Callable, Iterable
from types import FunctionType
from typing import TYPE_CHECKING, Any, TypeVar

from admbpy.core.errors import ModelError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from admbpy.model.data import DataView
    from admbpy.model.distributions import Distribution

    Setting = ArrayLike | Callable[[DataView], ArrayLike | None] | None
    """A number, an array by element, or a function of the data that returns one."""

REQUIRED = object()
"""The default of data that have none."""

BOUND = "_admbpy_bound"
"""The one attribute in which a model keeps its state, a `Bound`."""

Method = TypeVar("Method", bound=Callable[..., None])


class Declaration:
    """A class attribute that reads as an array: on a model its data, inside `procedure` its current value."""

    name: str
    dims: tuple[str | int, ...] = ()
    title = ""
    unit: Any = ""

    def __set_name__(self, owner: type, name: str) -> None:
        if getattr(self, "name", name) != name:
            raise ModelError(f"`{self.name}` and `{name}` are one declaration. Declare each separately.")
        self.name = name

    def __get__(self, model: object, owner: type | None = None) -> Any:
        if model is None:
            return self
        if not hasattr(self, "name"):
            declarations_of(type(model))  # It raises the error, under the name that was assigned to.
        return vars(model)[BOUND].value(self)

    def __set__(self, model: object, value: object) -> None:
        raise ModelError(
            f"`{self.name}` is declared and cannot be assigned to. Use a local variable in `procedure`, "
            "`model.replace(...)` for other data, or `fit(start=..., fixed=...)` for other values."
        )

    def _describe(self, dims: tuple[str | int, ...], title: str, unit: Any) -> None:
        for dim in dims:
            if isinstance(dim, bool) or not isinstance(dim, str | int):
                raise ModelError(
                    f"{type(self).__name__} takes dimensions as names or lengths, not {dim!r}. "
                    "Give bounds and phases by keyword: `lower=`, `upper=`, `phase=`."
                )
        self.dims, self.title, self.unit = dims, title, unit


class Data(Declaration):
    """An input: a number, array, Series or DataFrame, passed to the model by keyword.

    pandas labels become the labels of the dims, and inputs that share a dim are aligned by label. A string, a
    boolean or None serves as an option that `procedure` can test with `if`.

    Args:
        dims: A name or a length for each axis. A single number has none.
        default: What the input is if it is left out: a value, None, or a function of the other data. A single
            value fills an array.
        lower, upper: The least and greatest values allowed. Each may be a function of the data.
        above, below: Likewise, but the bound itself is refused: `above=0` means strictly positive.
        whole: Whether the values must be whole numbers.
        choices: The values allowed, or a function of the data that lists them.
        missing: Whether NaN, a missing value, is allowed. By default it is, except in a single number with bounds.
        shorthand: Whether to accept one value for all elements, a dict by the labels of the last dim, and a lone
            column for a table. Labels that are left out get the default, or else NaN.
        description: What it is, for error messages and listings.
        title, unit: For tables and axes.

    >>> class Stock(ad.Model):
    ...     catch = ad.Data("year", lower=0, missing=False, unit="t")
    ...     cap = ad.Data(above=0, default=lambda data: 2 * data.catch.max())
    >>> float(Stock(catch=[10, 30]).cap)
    60.0
    >>> Stock(catch=pd.Series({2001: 10, 2002: -3}))
    Traceback (most recent call last):
    admbpy.core.errors.DataError: `catch[2002]` is -3, but it must be 0 or more.
    """

    def __init__(
        self,
        *dims: str | int,
        default: object = REQUIRED,
        lower: "Setting" = None,
        upper: "Setting" = None,
        above: "Setting" = None,
        below: "Setting" = None,
        whole: bool = False,
        choices: "Iterable[object] | Callable[[DataView], Iterable[object]] | None" = None,
        missing: bool | None = None,
        shorthand: bool = False,
        description: str = "",
        title: str = "",
        unit: str = "",
    ) -> None:
        self._describe(dims, title, unit)
        if isinstance(choices, str):
            raise ModelError(f"`choices` is a list of values, such as `choices=[{choices!r}, ...]`.")
        self.default, self.description = default, description
        self.lower, self.upper, self.above, self.below, self.whole = lower, upper, above, below, whole
        self.choices = choices if choices is None or callable(choices) else tuple(choices)
        self.numeric = whole or any(bound is not None for bound in (lower, upper, above, below))
        self.missing = (bool(dims) or not self.numeric) if missing is None else missing
        self.shorthand = shorthand


class Dimension(Declaration):
    """A dim whose labels follow from the data, such as the years of the catch and one more.

    Args:
        labels: A sequence, or a function of the data that returns one. The attribute reads as those labels.

    >>> class Stock(ad.Model):
    ...     plus_age = ad.Data(whole=True, lower=1)
    ...     age = ad.Dimension(lambda data: np.arange(data.plus_age + 1))
    >>> Stock(plus_age=3).age
    array([0, 1, 2, 3])
    """

    def __init__(self, labels: "Setting | Iterable[object]") -> None:
        self.labels = labels


class Parameter(Declaration):
    """A value or array to estimate.

    `start`, `lower`, `upper`, `phase` and `tie` are each a number, an array by element, or a function of the data.

    Args:
        start: Where the search begins.
        dims: A name or a length for each axis. Without any, the shape is that of `start`.
        lower, upper: The bounds.
        phase: The phase from which it is estimated. An element whose phase is negative is never estimated.
        prior: A distribution on the natural scale, or a function of the data that returns one (or None).
        sum_to_zero: Whether the last axis sums to zero, and so has one free value fewer than its length.
        tie: Elements with equal values here share one estimate.
        title, unit: For tables and axes. The unit may be a function of the data.

    >>> K = ad.Parameter(lambda data: 10 * data.catch.max(), lower=0, title="Carrying capacity", unit="t")
    >>> deviations = ad.Parameter(0.0, "year", phase=2, sum_to_zero=True)
    """

    def __init__(
        self,
        start: "Setting",
        *dims: str | int,
        lower: "Setting" = None,
        upper: "Setting" = None,
        phase: "Setting" = 1,
        prior: "Distribution | Callable[[DataView], Distribution | None] | None" = None,
        sum_to_zero: bool = False,
        tie: "Setting" = None,
        title: str = "",
        unit: "str | Callable[[DataView], str]" = "",
    ) -> None:
        self._describe(dims, title, unit)
        self.start, self.lower, self.upper, self.phase = start, lower, upper, phase
        self.prior, self.sum_to_zero, self.tie = prior, sum_to_zero, tie


class RandomEffect(Declaration):
    """An array that is integrated out by the Laplace approximation.

    Args:
        start: Where the search for its mode begins: a number, an array, or a function of the data.
        dims: A name or a length for each axis. Without any, the shape is that of `start`.
        phase: Before this phase, or always if it is negative, the effect is held at `start`.
        title, unit: For tables and axes.

    >>> log_recruits = ad.RandomEffect(0.0, "year", title="Log recruitment")
    """

    def __init__(
        self, start: "Setting", *dims: str | int, phase: "Setting" = 1, title: str = "", unit: str = ""
    ) -> None:
        self._describe(dims, title, unit)
        self.start, self.phase = start, phase


def reports(method: Method) -> Method:
    """Mark a method that works out derived quantities, so that `procedure` need hold only the likelihood.

    Such methods run after `procedure`, in the order of their definition, a base class's first. They may call
    `self.report` and `self.doubt`, but cannot add to the objective. Each argument receives the quantity that was
    reported under its name. Anything else can be passed by setting an attribute in `procedure`.

    >>> class Growth(ad.Model):
    ...     size = ad.Data("day")
    ...     rate = ad.Parameter(0.1)
    ...
    ...     def procedure(self):
    ...         self.expected = jnp.exp(self.rate * self.labels("day"))
    ...         self.observe("size", ad.Normal(self.expected, 0.1))
    ...
    ...     @ad.reports
    ...     def doubling(self):
    ...         self.report("doubling_time", jnp.log(2) / self.rate, unit="days")
    ...         self.report("last", self.expected[-1])
    >>> round(Growth(size=[1, 2, 4]).fit().estimate("doubling_time"), 3)
    1.0
    """
    method.admbpy_reports = True  # type: ignore[attr-defined]
    return method


def declarations_of(cls: type) -> dict[str, Declaration]:
    """What a model class declares or inherits, by name, a base class's first."""
    members = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
    declared = {name: value for name, value in members.items() if isinstance(value, Declaration)}
    if late := [name for name, value in declared.items() if not hasattr(value, "name")]:
        raise ModelError(
            f"`{late[0]}` was assigned to {cls.__name__} after the class was defined. Declare it in the body of "
            "the class, or of a subclass."
        )
    return declared


def reporting_methods(cls: type) -> list[str]:
    """The names of its methods marked with `reports`. One that overrides such a method needs no mark."""
    marked = {
        name: None
        for base in reversed(cls.__mro__)
        for name, value in vars(base).items()
        if isinstance(value, FunctionType) and hasattr(value, "admbpy_reports")
    }
    return [name for name in marked if callable(getattr(cls, name))]
