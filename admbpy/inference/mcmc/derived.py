"""New functions of the draws, evaluated afterwards: ADMB's `-mceval`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.quantities import Quantity
from admbpy.inference.mcmc.chains import Chains


class Draw:
    """One draw. Each quantity is an attribute and an item: a NumPy number, or an array of its own shape."""

    def __init__(self, chains: Chains, row: np.ndarray) -> None:
        self._chains, self._row = chains, row

    def __getitem__(self, name: str) -> Any:
        quantity, span = self._chains.find(name)
        return self._row[span].reshape(quantity.shape)[()]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def derive(chains: Chains, name: str, function: Callable[[Draw], Any]) -> Chains:
    """The function is plain Python, called once a draw, so it may branch, loop and call anything."""
    if name in chains.places:
        raise AdmbpyError(f"The posterior already has `{name}`. Give the new quantity another name.")
    if not callable(function):
        raise AdmbpyError(f"`{name}` must be a function of one draw, as in `{name}=lambda draw: draw.r / 2`.")
    values = chains.draws.values
    results: list[np.ndarray] = []
    for row in values.reshape(-1, values.shape[2]):
        returned = function(Draw(chains, row))
        results.append(np.array(returned))
        if results[-1].dtype.kind not in "biuf":
            raise AdmbpyError(f"`{name}` must return a number or an array of numbers, not {returned!r}.")
        if results[-1].shape != results[0].shape:
            raise AdmbpyError(
                f"`{name}` has shape {results[0].shape} at one draw and {results[-1].shape} at another."
            )
    quantity = Quantity(name, results[0].shape)
    return chains.with_derived(quantity, np.array(results, float).reshape(*values.shape[:2], quantity.size))
