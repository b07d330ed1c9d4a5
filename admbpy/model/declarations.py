"""What a model class declares: data, parameters, random effects and derived dimensions."""

from collections.abc import Callable
from typing import Any

from admbpy.core.errors import ModelError

REQUIRED: Any = object()


class Declaration:
    """A class attribute that reads as an array: on a model its data, inside `procedure` its current value."""

    name: str
    dims: tuple[str | int, ...] = ()

    def __set_name__(self, owner: type, name: str) -> None:
        if getattr(self, "name", name) != name:
            raise ModelError(f"`{self.name}` and `{name}` are one declaration. Declare each separately.")
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        return self if model is None else model._value(self)

    def __set__(self, model: Any, value: Any) -> None:
        raise ModelError(
            f"`{self.name}` is declared and cannot be assigned to. Use a local variable in `procedure`, "
            "`model.replace(...)` for other data, or `fit(start=..., fixed=...)` for other values."
        )

    def _set_dims(self, dims: tuple[str | int, ...]) -> None:
        for dim in dims:
            if isinstance(dim, bool) or not isinstance(dim, str | int):
                raise ModelError(
                    f"{type(self).__name__} takes dimensions as names or lengths, not {dim!r}. "
                    "Give bounds and phases by keyword: `lower=`, `upper=`, `phase=`."
                )
        self.dims = dims


class Data(Declaration):
    """An input: a number, array, Series or DataFrame, passed to the model by keyword.

    Each dim is a name or a length; none is a scalar. pandas labels become the dim's labels, and inputs that
    share a dim are aligned by label. NaN marks a missing observation. With a `default` the input may be left
    out; a string, a boolean or None serves as an option that `procedure` can test with `if`.
    """

    def __init__(self, *dims: str | int, default: Any = REQUIRED) -> None:
        self._set_dims(dims)
        self.default = default


class Dimension(Declaration):
    """A dim whose labels follow from the data, such as the years of the catch and one more.

    `labels` is a sequence, or a function of the data that returns one. The attribute reads as those labels.
    """

    def __init__(self, labels: Any | Callable[[Any], Any]) -> None:
        self.labels = labels


class Parameter(Declaration):
    """A value or array to estimate.

    `start`, `lower`, `upper`, `phase` and `tie` are each a number, an array by element, or a function of the
    data. The shape is that of the dims, or of `start` if there are none. An element whose phase is negative
    is never estimated. Elements with equal values in `tie` share one estimate. With `sum_to_zero` the last
    axis sums to zero, and has one free value fewer than its length. `prior` is a distribution on the natural
    scale, or a function of the data that returns one (or None).
    """

    def __init__(
        self,
        start: Any,
        *dims: str | int,
        lower: Any = None,
        upper: Any = None,
        phase: Any = 1,
        prior: Any = None,
        sum_to_zero: bool = False,
        tie: Any = None,
    ) -> None:
        self._set_dims(dims)
        self.start, self.lower, self.upper, self.phase = start, lower, upper, phase
        self.prior, self.sum_to_zero, self.tie = prior, sum_to_zero, tie


class RandomEffect(Declaration):
    """An array that is integrated out by the Laplace approximation.

    Before its `phase`, or always if that is negative, it is held at `start`.
    """

    def __init__(self, start: Any, *dims: str | int, phase: Any = 1) -> None:
        self._set_dims(dims)
        self.start, self.phase = start, phase
