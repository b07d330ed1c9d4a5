"""Values that a user gives by label or by position, as flat arrays in a quantity's own order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from admbpy.core.errors import DataError, ModelError
from admbpy.core.quantities import Quantity


def by_element(quantity: Quantity, value: Any, what: str) -> np.ndarray:
    """A number, array, labelled pandas object or {label: value} as a flat array, NaN where it is silent."""
    name = quantity.name
    if isinstance(value, Mapping):
        return _from_mapping(quantity, value)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The {what} of `{name}` must be a number or an array of numbers, not {value!r}."
        ) from None
    if hasattr(value, "axes") and array.ndim == len(quantity.shape):
        for axis, labels in enumerate(quantity.labels):
            own = np.asarray(value.axes[axis])
            if labels is not None and not np.array_equal(own, labels):
                array = reindex(
                    f"{what} of {name}", array, axis, own, labels, str(quantity.dims[axis]), name
                )[0]
    if array.ndim == 0:
        return np.full(quantity.size, array)
    try:
        return np.broadcast_to(array, quantity.shape).flatten()
    except ValueError:
        raise ModelError(
            f"The {what} of `{name}` has shape {array.shape}, but `{name}` has shape {quantity.shape}."
        ) from None


def _from_mapping(quantity: Quantity, values: Mapping[Any, float]) -> np.ndarray:
    array = np.full(quantity.shape, np.nan)
    for label, value in values.items():
        parts = label if isinstance(label, tuple) else (label,)
        found = [np.flatnonzero(quantity.axis_labels(a) == p) for a, p in enumerate(parts[: array.ndim])]
        if len(parts) > array.ndim or any(len(each) != 1 for each in found):
            raise ModelError(f"`{quantity.name}` has no element labelled {label!r}.")
        array[tuple(each[0] for each in found)] = value
    return array.ravel()


def reindex(
    name: str, array: np.ndarray, axis: int, own: np.ndarray, labels: np.ndarray, dim: str, leader: str
) -> tuple[np.ndarray, np.ndarray]:
    """`array` in the order of `labels`, with NaN for those that it lacks, and those labels."""
    positions = label_positions(name, own, labels, dim, leader)
    aligned = np.take(array, positions, axis=axis)
    if (positions < 0).any():
        if array.dtype.kind not in "if":
            raise DataError(f"`{name}` has no value for {dim} {listing(labels[positions < 0])}.")
        aligned = aligned.astype(float)
        np.moveaxis(aligned, axis, 0)[positions < 0] = np.nan
    return aligned, labels[positions < 0]


def label_positions(name: str, own: np.ndarray, labels: np.ndarray, dim: str, leader: str) -> np.ndarray:
    """Where each of `labels` is among an input's `own`, or -1."""
    import pandas as pd  # Only labelled pandas objects come here, so it is loaded already.

    index = pd.Index(own)
    for whose, each in ((name, index), (leader, pd.Index(labels))):
        if not each.is_unique:
            raise DataError(
                f"`{name}` and `{leader}` cannot be aligned along {dim!r}: "
                f"`{whose}` has the label {each[each.duplicated()][0]} more than once."
            )
    extra = own[~index.isin(labels)]
    if len(extra):
        raise DataError(
            f"The labels of `{name}` do not align with those of `{leader}` along {dim!r}: `{name}` has "
            f"{listing(extra)}, which `{leader}` lacks (it has {listing(labels)}). Give both the same labels."
        )
    return index.get_indexer(labels)


def listing(labels: np.ndarray) -> str:
    shown = [repr(label) if isinstance(label, str) else str(label) for label in labels.tolist()]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:4], "...", shown[-1]])
