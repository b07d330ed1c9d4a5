"""Users' inputs become checked NumPy arrays, aligned by label along named dims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.model.declarations import REQUIRED, Data


@dataclass
class Dataset:
    """The data of a model. Functions of the data receive one, and read each input as an attribute."""

    _values: dict[str, Any] = field(default_factory=dict)
    _lengths: dict[str, int] = field(default_factory=dict)
    _labels: dict[str, np.ndarray] = field(default_factory=dict)
    _gaps: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    """For each input that lacked some labels of a dim and was filled with NaN, those labels by dim."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            known = [] if name.startswith("_") else self._values
            raise AttributeError(f"The model has no data named `{name}`.{suggest(name, known)}")
        return self._values[name]

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dim, or 0, 1, 2, ... if it has none."""
        return self._labels[dim] if dim in self._labels else np.arange(self._length(dim, "`labels`"))

    def _length(self, dim: str | int, user: str) -> int:
        if isinstance(dim, int):
            return dim
        if dim not in self._lengths:
            raise ModelError(
                f"{user} uses the dimension {dim!r}, which no data have.{suggest(dim, self._lengths)} "
                "Give a length instead, or declare it with `ad.Dimension`."
            )
        return self._lengths[dim]

    def _quantity(
        self, name: str, dims: Sequence[str | int], shape: tuple[int, ...], **bounds: Any
    ) -> Quantity:
        named = tuple(dim if isinstance(dim, str) else None for dim in dims) or (None,) * len(shape)
        return Quantity(name, shape, named, tuple(self._labels.get(dim or "") for dim in named), **bounds)


def bind_data(model: str, declared: Mapping[str, Data], given: Mapping[str, Any]) -> Dataset:
    for name in given:
        if name not in declared:
            raise DataError(f"{model} has no data named `{name}`.{suggest(name, declared)}")
    missing = [
        f"`{name}`" for name, data in declared.items() if name not in given and data.default is REQUIRED
    ]
    if missing:
        raise DataError(f"{model} needs the data {', '.join(missing)}. Pass each by keyword.")

    dataset = Dataset()
    axes: dict[str, list[tuple[str, int, np.ndarray | None]]] = {}
    for name, data in declared.items():
        value = given.get(name, data.default)
        if value is None and data.default is REQUIRED:
            raise DataError(f"`{name}` is None, but {model} needs it.")
        if value is None or (isinstance(value, str | bool) and not data.dims):
            if isinstance(value, str) and not isinstance(data.default, str | None):
                raise DataError(f"`{name}` is the text {value!r}, but {model} needs a number.")
            dataset._values[name] = value
            continue
        array = dataset._values[name] = _as_array(name, value)
        _check_shape(name, array, data.dims)
        indexes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else [None] * array.ndim
        for axis, (dim, index) in enumerate(zip(data.dims, indexes, strict=True)):
            if isinstance(dim, str):
                axes.setdefault(dim, []).append((name, axis, None if index is None else np.asarray(index)))
    for dim, users in axes.items():
        _align(dataset, dim, users)
    for value in dataset._values.values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    return dataset


def _as_array(name: str, value: Any) -> np.ndarray:
    """A private copy: 64-bit integers or floats, booleans, or text."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise DataError(f"`{name}` has rows of different lengths. Fill the short ones with NaN.") from None
    if array.dtype.kind in "OUT":
        items = array.ravel().tolist()
        absent = pd.isna(np.array(items, dtype=object))
        words = [item for item in items if isinstance(item, str)]
        numeric = [word for word in words if _is_number(word)]
        if len(words) == len(items) and not numeric:
            return array.astype(str)
        if words:
            word = next((word for word in words if not _is_number(word)), words[0])
            raise DataError(f"`{name}` holds the text {word!r} among numbers. Use NaN for a missing value.")
        array = np.array(
            [np.nan if gone else item for item, gone in zip(items, absent, strict=True)]
        ).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise DataError(f"`{name}` must hold numbers, not {type(value).__name__} of type {array.dtype}.")
    return array if array.dtype.kind == "b" else array.astype(float if array.dtype.kind == "f" else np.int64)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _check_shape(name: str, array: np.ndarray, dims: Sequence[str | int]) -> None:
    if array.ndim == len(dims) and all(
        isinstance(dim, str) or dim == length for dim, length in zip(dims, array.shape, strict=True)
    ):
        return
    advice = ""
    if array.ndim == 2 and array.shape[1] == 1 and len(dims) == 1:
        advice = ' Pass one column, as `table["name"]` or `array[:, 0]`.'
    elif not dims:
        advice = ' Name its dimensions in the class, as in `ad.Data("year")`.'
    declared = f"dimensions ({', '.join(map(str, dims))})" if dims else "no dimensions, as a single number"
    raise DataError(f"`{name}` has shape {array.shape}, but is declared with {declared}.{advice}")


def _align(dataset: Dataset, dim: str, users: Sequence[tuple[str, int, np.ndarray | None]]) -> None:
    """Give the dim the labels of its longest input, and bring the others into that order."""
    labelled = [(name, labels) for name, _, labels in users if labels is not None]
    if labelled:
        leader, labels = max(
            labelled, key=lambda user: (len(user[1]), pd.Index(user[1]).is_monotonic_increasing)
        )
        index = pd.Index(labels)
        timelike = dim.lower() in ("year", "age", "time") and labels.dtype.kind in "iufM"
        if timelike and not index.is_unique:
            raise DataError(f"`{leader}` has {dim} {labels[index.duplicated()][0]} more than once.")
        # A range with a step of 1 is already sorted; row numbers in another order are the user's own sorting.
        if timelike and not index.is_monotonic_increasing and (dim.lower() == "age" or labels.min() != 0):
            labels = np.sort(labels)
        dataset._labels[dim] = labels
        length = len(labels)
    else:
        leader, axis, _ = users[0]
        length = dataset._values[leader].shape[axis]
    dataset._lengths[dim] = length

    reordered = [name for name, own in labelled if len(own) == length and not np.array_equal(own, labels)]
    for name, axis, own in users:
        array = dataset._values[name]
        if own is None and array.shape[axis] != length:
            raise DataError(
                f"`{name}` has {array.shape[axis]} values along {dim!r}, but `{leader}` has {length}."
            )
        if own is not None and not np.array_equal(own, labels):
            dataset._values[name], absent = reindex(name, array, axis, own, labels, dim, leader)
            if len(absent):
                dataset._gaps.setdefault(name, {})[dim] = absent
    plain = [name for name, _, own in users if own is None]
    if plain and reordered:
        raise DataError(
            f"`{reordered[0]}` is not in the order of {dim!r}, and `{plain[0]}` has no labels to align it by. "
            f"Sort the inputs, or pass `{plain[0]}` as a labelled Series."
        )


def reindex(
    name: str, array: np.ndarray, axis: int, own: np.ndarray, labels: np.ndarray, dim: str, leader: str
) -> tuple[np.ndarray, np.ndarray]:
    """`array` in the order of `labels`, with NaN for those that it lacks, and those labels."""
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
    positions = index.get_indexer(labels)
    aligned = np.take(array, positions, axis=axis)
    if (positions < 0).any():
        if array.dtype.kind not in "if":
            raise DataError(f"`{name}` has no value for {dim} {listing(labels[positions < 0])}.")
        aligned = aligned.astype(float)
        np.moveaxis(aligned, axis, 0)[positions < 0] = np.nan
    return aligned, labels[positions < 0]


def listing(labels: np.ndarray) -> str:
    shown = [repr(label) if isinstance(label, str) else str(label) for label in labels.tolist()]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:4], "...", shown[-1]])
