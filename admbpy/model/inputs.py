"""One input becomes a NumPy array, and the inputs that share a dim are aligned by label."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from admbpy.core.elements import reindex
from admbpy.core.errors import DataError
from admbpy.core.quantities import Quantity
from admbpy.model.data import Dataset, is_labelled
from admbpy.model.declarations import Data


def is_single(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def labels_of(value: Any, ndim: int) -> list[np.ndarray | None]:
    if isinstance(value, _Labelled):
        return value.labels
    return [np.asarray(index) for index in value.axes] if is_labelled(value) else [None] * ndim


def as_table(data: Data, value: Any, columns: np.ndarray | None) -> Any:
    """Shorthand spelt out: a dict as a labelled input, and a lone column as a table. `columns` may be known."""
    if len(data.dims) > 2 and (isinstance(value, Mapping) or is_labelled(value)):
        return _unstacked(data, value)
    if value is None or not data.shorthand or not data.dims:
        return value
    if isinstance(value, Mapping):
        import pandas as pd

        if len(data.dims) == 1:
            return pd.Series(dict(value))
        if not any(map(is_single, value.values())):
            table = pd.DataFrame(dict(value))
            return (
                table
                if any(is_labelled(each) or isinstance(each, Mapping) for each in value.values())
                else _Labelled(table.to_numpy(), [None, np.asarray(table.columns)])
            )
        raise DataError(
            f"`{data.name}` needs a column of values for each {data.dims[-1]}, or one value for all."
        )
    if len(data.dims) == 2 and not is_labelled(value) and as_array(data.name, value).ndim == 1:
        return as_array(data.name, value)[:, None]
    if len(data.dims) == 2 and is_labelled(value):
        table = value.to_frame(value.name or data.name) if value.ndim == 1 else value
        return (
            table.set_axis(columns, axis=1)
            if columns is not None and len(columns) == table.shape[1] == 1
            else table
        )
    return value


def labelled(quantity: Quantity, values: np.ndarray) -> Any:
    """An input as a user would give it, so that its dims keep the quantity's labels."""
    if not any(labels is not None for labels in quantity.labels):
        return values
    import pandas as pd

    rows, *others = map(quantity.axis_labels, range(values.ndim))
    if not others:
        return pd.Series(values, rows)
    columns = others[0] if len(others) == 1 else pd.MultiIndex.from_product(others)
    return pd.DataFrame(values.reshape(len(rows), len(columns)), rows, columns)


def _unstacked(data: Data, value: Any) -> "_Labelled":
    """Three dims or more, from a table with levels of columns, or from a dict of tables by the second dim."""
    import pandas as pd

    if isinstance(value, Mapping) and value and all(map(is_labelled, value.values())):
        value = pd.concat(dict(value), axis=1)
    if not isinstance(value, pd.DataFrame) or value.columns.nlevels != len(data.dims) - 1:
        raise DataError(
            f"`{data.name}` has the dims ({', '.join(map(str, data.dims))}). Give it as an array, as a dict of "
            f"tables by {data.dims[1]}, or as a table with a level of columns for each dim after the first."
        )
    levels = [value.columns.unique(level) for level in range(value.columns.nlevels)]
    values = value.reindex(columns=pd.MultiIndex.from_product(levels)).to_numpy()
    return _Labelled(
        values.reshape(len(value), *map(len, levels)), [*map(np.asarray, [value.index, *levels])]
    )


class _Labelled:
    """An array with the labels of each axis, or None for one that has none."""

    def __init__(self, values: np.ndarray, labels: list[np.ndarray | None]) -> None:
        self.values, self.labels = values, labels

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)


def as_array(name: str, value: Any) -> np.ndarray:
    """A private copy: 64-bit integers or floats, booleans, or text."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.array(value, order="C")
    except ValueError:
        raise DataError(f"`{name}` has rows of different lengths. Fill the short ones with NaN.") from None
    if array.dtype.kind in "OUT":
        items = array.ravel().tolist()
        import pandas as pd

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


def check_shape(name: str, array: np.ndarray, dims: Sequence[str | int]) -> None:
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


def align(dataset: Dataset, dim: str, users: Sequence[tuple[str, int, np.ndarray | None]]) -> None:
    """Give the dim the labels of its longest input, and bring the others into that order."""
    labelled = [(name, labels) for name, _, labels in users if labels is not None]
    if labelled:
        import pandas as pd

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
        dataset.labelled[dim] = labels
        length = len(labels)
    else:
        leader, axis, _ = users[0]
        length = dataset.values[leader].shape[axis]
    dataset.lengths[dim] = length

    reordered = [name for name, own in labelled if len(own) == length and not np.array_equal(own, labels)]
    for name, axis, own in users:
        array = dataset.values[name]
        if own is None and array.shape[axis] != length:
            raise DataError(
                f"`{name}` has {array.shape[axis]} values along {dim!r}, but `{leader}` has {length}."
            )
        if own is not None and not np.array_equal(own, labels):
            dataset.values[name], absent = reindex(name, array, axis, own, labels, dim, leader)
            if len(absent):
                dataset.gaps.setdefault(name, {})[dim] = absent
    plain = [name for name, _, own in users if own is None]
    if plain and reordered:
        raise DataError(
            f"`{reordered[0]}` is not in the order of {dim!r}, and `{plain[0]}` has no labels to align it by. "
            f"Sort the inputs, or pass `{plain[0]}` as a labelled Series."
        )
