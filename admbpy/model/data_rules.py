"""The checks of an input against the bounds and choices that its `Data` declares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.core.errors import DataError
from admbpy.core.quantities import Quantity
from admbpy.model.data import is_sparse
from admbpy.model.declarations import Data

_BOUNDS = (
    ("lower", np.greater_equal, "{:g} or more"),
    ("above", np.greater, "above {:g}"),
    ("upper", np.less_equal, "at most {:g}"),
    ("below", np.less, "below {:g}"),
)


def check_rules(declared: Data, value: Any, quantity: Quantity, resolve: Callable[[Any], Any]) -> None:
    """Raise a `DataError` that names the first element of `value` to break a rule of its declaration.

    `resolve` gives the value of a rule that may be a function of the data.
    """
    if value is None or not (declared.numeric or declared.choices is not None or not declared.missing):
        return
    if is_sparse(value):
        value, quantity = value.data, Quantity(f"{quantity.name}.data", value.data.shape)
    values = np.ravel(value)
    absent = np.isnan(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)

    def require(good: Any, rule: Callable[[int], str]) -> None:
        if np.all(good):
            return
        position = int(np.argmin(good))
        item = values[position].item()
        shown = "missing" if absent[position] else f"{item:.12g}" if isinstance(item, float) else repr(item)
        about = f" ({declared.name}: {declared.description.rstrip('.')}.)" if declared.description else ""
        raise DataError(f"`{quantity.element(position)}` is {shown}, but {rule(position)}.{about}")

    if declared.numeric:
        require(np.full(values.shape, values.dtype.kind in "if"), lambda _: "it must be a number")
        limits = [
            (np.broadcast_to(bound, quantity.shape).ravel(), holds, words)
            for name, holds, words in _BOUNDS
            if (bound := resolve(getattr(declared, name))) is not None
        ]

        def in_range(position: int) -> str:
            words = " and ".join(words.format(bound[position]) for bound, _, words in limits)
            words = "positive" if words == "above 0" else words
            if declared.whole or np.isinf(values[position]):
                kind = "a whole number" if declared.whole else "a finite number"
                words = f"{kind}, {words}" if words else kind
            hint = (
                declared.missing
                and declared.dims
                and values[position] <= 0
                and np.array_equal(np.asarray(declared.above), 0)
            )
            return f"it must be {words}" + (". Leave a missing value blank (NaN)" if hint else "")

        good = np.isfinite(values) & ((values == np.round(values)) | (not declared.whole))
        for bound, holds, _ in limits:
            good &= holds(values, bound) | np.isnan(bound)
        require(good | (absent & (declared.missing or bool(declared.dims))), in_range)
    if not declared.missing:
        require(~absent, lambda _: "every element needs a value" if declared.dims else "it needs a value")
    if declared.choices is not None:
        choices = [np.asarray(choice).item() for choice in resolve(declared.choices)]
        chosen = np.array([item in choices for item in values.tolist()], bool)
        require(
            chosen | (absent & bool(declared.dims)),
            lambda _: f"it must be one of {', '.join(map(repr, choices))}",
        )
