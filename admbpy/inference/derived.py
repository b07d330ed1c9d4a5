"""New quantities from a finished fit or chain, as plain Python functions of the named values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantities, Quantity


class Values:
    """The estimates, or one draw. Each quantity is an attribute and an item, in its own shape."""

    def __init__(self, quantities: Quantities, flat: np.ndarray, read: set[str] | None = None) -> None:
        self._quantities, self._flat, self._read = quantities, flat, read

    def __getitem__(self, name: str) -> Any:
        value = self._quantities.take(name, self._flat)[()]
        if self._read is not None:
            self._read.add(name)
        return value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


Function = Callable[[Values], Any]


def at_each(
    quantities: Quantities, rows: np.ndarray, name: str, function: Function
) -> tuple[Quantity, np.ndarray]:
    """The new quantity, and its flat values at each row. This is ADMB's `-mceval`."""
    check_new(quantities, name, function)
    results: list[np.ndarray] = []
    for row in rows:
        results.append(numbers(name, function(Values(quantities, row))))
        if results[-1].shape != results[0].shape:
            raise AdmbpyError(
                f"`{name}` has shape {results[0].shape} at one draw and {results[-1].shape} at another."
            )
    read: set[str] = set()
    function(Values(quantities, rows[0], read))
    quantity = labelled(quantities, name, results[0].shape, read)
    return quantity, np.array(results, float).reshape(len(rows), quantity.size)


def check_new(quantities: Quantities, name: str, function: object) -> None:
    if name in quantities:
        raise AdmbpyError(f"The result already has `{name}`. Give the new quantity another name.")
    if not callable(function):
        raise AdmbpyError(
            f"`{name}` must be a function of one draw or estimate, as in `{name}=lambda at: at.r / 2`."
        )


def numbers(name: str, returned: object) -> np.ndarray:
    array = np.array(returned)
    if array.dtype.kind not in "biuf":
        raise AdmbpyError(f"`{name}` must return a number or an array of numbers, not {returned!r}.")
    return array


def labelled(quantities: Quantities, name: str, shape: tuple[int, ...], read: set[str]) -> Quantity:
    """The new quantity, with the labels of the arrays of its shape that it read, if they agree."""
    new, alike = Quantity(name, shape), [quantities[each] for each in read if quantities[each].shape == shape]
    axes = {(q.dims, *(tuple(q.axis_labels(a).tolist()) for a in range(len(shape)))) for q in alike}
    return replace(new, dims=alike[0].dims, labels=alike[0].labels) if len(axes) == 1 else new
