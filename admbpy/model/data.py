"""Users' inputs become checked NumPy arrays, aligned by label along named dims."""

import contextlib
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from admbpy.core.elements import label_positions, reindex
from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.core.quantities import Quantity
from admbpy.model.data_rules import check_rules
from admbpy.model.declarations import REQUIRED, Data, Dimension


@dataclass
class Dataset:
    """The data of a model, aligned, with the lengths and labels of its dims."""

    values: dict[str, Any] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)
    labelled: dict[str, np.ndarray] = field(default_factory=dict)
    """The labels of those dims that have any."""
    gaps: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    """For each input that lacked some labels of a dim and was filled with NaN, those labels by dim."""
    derived: tuple[str, ...] = ()
    """The dims that are declared with `Dimension`."""

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dim, or 0, 1, 2, ... if it has none."""
        return self.labelled[dim] if dim in self.labelled else np.arange(self.length(dim, "`labels`"))

    def length(self, dim: str | int, user: str) -> int:
        """The length of a dim. If there is no such dim, the error says that `user` wanted it."""
        if isinstance(dim, int):
            return dim
        if dim not in self.lengths:
            raise ModelError(
                f"{user} uses the dimension {dim!r}, which no data have.{suggest(dim, self.lengths)} "
                "Give a length instead, or declare it with `ad.Dimension`."
            )
        return self.lengths[dim]

    def quantity(
        self, name: str, dims: Sequence[str | int], shape: tuple[int, ...], **details: Any
    ) -> Quantity:
        """A quantity along these dims, with their labels."""
        named = tuple(dim if isinstance(dim, str) else None for dim in dims) or (None,) * len(shape)
        return Quantity(name, shape, named, tuple(self.labelled.get(dim or "") for dim in named), **details)

    def view(self, values: Mapping[str, Any] | None = None) -> "DataView":
        """What a user's function of the data receives, with any further or other `values`."""
        return DataView(
            self, {**{dim: self.labelled[dim] for dim in self.derived}, **self.values, **(values or {})}
        )


class DataView:
    """The data as a user's function sees them: each input is an attribute, and `labels(dim)` gives labels."""

    def __init__(self, data: Dataset, values: Mapping[str, Any]) -> None:
        self._data, self._values = data, values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            known = [] if name.startswith("_") else self._values
            raise AttributeError(f"The model has no data named `{name}`.{suggest(name, known)}")
        return self._values[name]

    def labels(self, dim: str) -> np.ndarray:
        return self._data.labels(dim)


def bind_data(
    model: str, declared: Mapping[str, Data], dimensions: Mapping[str, Dimension], given: Mapping[str, Any]
) -> Dataset:
    """The data of the model named `model`: aligned, with defaults and derived dims filled in, and checked."""
    for name in given:
        if name not in declared:
            raise DataError(f"{model} has no data named `{name}`.{suggest(name, declared)}")
    missing = [
        f"`{name}`" for name, data in declared.items() if name not in given and data.default is REQUIRED
    ]
    if missing:
        raise DataError(f"{model} needs the data {', '.join(missing)}. Pass each by keyword.")
    return _Binding(model, declared, dimensions, given).finish()


class _Binding:
    """Data on their way into a `Dataset`.

    Inputs that are given in full are aligned with each other first. The rest (defaults, shorthand and derived dims)
    are worked out when a function of the data first reads them, so that they can be declared in any order.
    """

    def __init__(
        self,
        model: str,
        declared: Mapping[str, Data],
        dimensions: Mapping[str, Dimension],
        given: Mapping[str, Any],
    ) -> None:
        self._model, self._declared, self._dimensions = model, declared, dimensions
        self._dataset = Dataset(derived=tuple(dimensions))
        self._followers: dict[str, Any] = {}
        self._ready: set[str] = set()
        self._underway: list[str] = []
        axes: dict[str, list[tuple[str, int, np.ndarray | None]]] = {}
        for name, data in declared.items():
            value = given.get(name, data.default)
            if value is None and data.default is REQUIRED:
                raise DataError(f"`{name}` is None, but {model} needs it.")
            if value is None and (callable(data.default) or data.shorthand or data.numeric):
                value = data.default
            if value is not None and _follows(data, value, axes.keys() | dimensions.keys()):
                self._followers[name] = value
                continue
            value = _as_table(data, value, None)
            self._dataset.values[name] = self._convert(name, value)
            if value is not None:
                for axis, (dim, own) in enumerate(
                    zip(data.dims, _labels_of(value, len(data.dims)), strict=True)
                ):
                    if isinstance(dim, str):
                        axes.setdefault(dim, []).append((name, axis, own))
        for dim, users in axes.items():
            if dim in dimensions:
                raise ModelError(f"The dimension {dim!r} is declared, but data already give it its labels.")
            _align(self._dataset, dim, users)

    def finish(self) -> Dataset:
        self._dataset.values = {name: getattr(self, name) for name in self._declared}
        for dim in self._dimensions:
            self.labels(dim)
        return self._dataset

    def __getattr__(self, name: str) -> Any:
        if name in self._dimensions:
            return self.labels(name)
        if name in self._declared and name not in self._ready:
            data = self._declared[name]
            if name in self._followers:
                with self._working_out(name):
                    value = self._followers[name]
                    self._dataset.values[name] = self._fill(data, self._resolve(value), value is data.default)
            value = self._dataset.values[name]
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            self._ready.add(name)
            check_rules(data, value, self._dataset.quantity(name, data.dims, np.shape(value)), self._resolve)
        if name not in self._declared:
            raise AttributeError(f"The model has no data named `{name}`.{suggest(name, self._declared)}")
        return self._dataset.values[name]

    def labels(self, dim: str) -> np.ndarray:
        dataset = self._dataset
        if dim in self._dimensions and dim not in dataset.lengths:
            with self._working_out(dim):
                dataset.labelled[dim] = np.asarray(self._resolve(self._dimensions[dim].labels))
            dataset.lengths[dim] = len(dataset.labelled[dim])
        for name in self._followers:
            if dim not in dataset.lengths and dim in self._declared[name].dims and name not in self._underway:
                getattr(self, name)
        return dataset.labels(dim)

    def _resolve(self, setting: Any) -> Any:
        return setting(self) if callable(setting) else setting

    @contextlib.contextmanager
    def _working_out(self, name: str) -> Iterator[None]:
        if name in self._underway:
            circle = " needs ".join(
                f"`{each}`" for each in [*self._underway[self._underway.index(name) :], name]
            )
            raise DataError(f"{circle}. Give {self._model} a value for one of them.")
        self._underway.append(name)
        try:
            yield
        finally:
            self._underway.pop()

    def _convert(self, name: str, value: Any) -> Any:
        """An option as it is, and anything else as an array of the declared shape."""
        data = self._declared[name]
        if value is None or (isinstance(value, str | bool) and not data.dims):
            takes_text = (
                isinstance(data.default, str | None) or callable(data.default) or data.choices is not None
            )
            if isinstance(value, str) and not takes_text:
                raise DataError(f"`{name}` is the text {value!r}, but {self._model} needs a number.")
            return value
        array = _as_array(name, value)
        _check_shape(name, array, data.dims)
        if (
            data.whole
            and array.dtype.kind == "f"
            and (np.abs(array) < 2**53).all()
            and (array % 1 == 0).all()
        ):
            return array.astype(np.int64)
        return array

    def _fill(self, data: Data, value: Any, is_default: bool) -> Any:
        """A default, or an input in shorthand, laid out along the dims that the other data have set."""
        name, dataset = data.name, self._dataset
        if value is None or not data.dims:
            return self._convert(name, value)
        for dim in data.dims:
            if dim in self._dimensions:
                self.labels(str(dim))
        known = [not isinstance(dim, str) or dim in dataset.lengths for dim in data.dims]
        if _is_single(value):
            if not all(known) and is_default:
                return None  # It describes an optional input that was left out.
            lengths = [
                dataset.length(dim, f"`{name}`") if has else 1
                for dim, has in zip(data.dims, known, strict=True)
            ]
            value = np.full(lengths, value)
        elif isinstance(value, Mapping) and known == [True, True] and any(map(_is_single, value.values())):
            import pandas as pd

            rows = data.dims[0]
            value = pd.DataFrame(dict(value), dataset.labels(rows) if isinstance(rows, str) else range(rows))
        last = data.dims[-1]
        value = _as_table(data, value, dataset.labels(last) if isinstance(last, str) and known[-1] else None)
        array = self._convert(name, value)
        covered = np.ones(array.shape, bool)
        for axis, (dim, own) in enumerate(zip(data.dims, _labels_of(value, array.ndim), strict=True)):
            if not isinstance(dim, str):
                continue
            if not known[axis]:
                dataset.values[name] = array
                _align(dataset, dim, [(name, axis, own)])
                array = dataset.values[name]
                continue
            labels = dataset.labels(dim)
            leader = next(
                (each.name for each in self._declared.values() if dim in each.dims and each is not data), dim
            )
            if own is None or (dim not in dataset.labelled and len(own) == len(labels)):
                if array.shape[axis] != len(labels):
                    raise DataError(
                        f"`{name}` has {array.shape[axis]} values along {dim!r}, but `{leader}` has {len(labels)}."
                    )
            elif not np.array_equal(own, labels):
                positions = label_positions(name, own, labels, dim, leader)
                array, covered = (np.take(each, positions, axis=axis) for each in (array, covered))
                np.moveaxis(covered, axis, 0)[positions < 0] = False
        if covered.all():
            return array
        has_default = not is_default and data.default is not None and data.default is not REQUIRED
        rest = self._fill(data, self._resolve(data.default), True) if has_default else None
        if rest is None and array.dtype.kind not in "if":
            element = dataset.quantity(name, data.dims, array.shape).element(int(np.argmin(covered)))
            raise DataError(f"`{element}` is missing, but every element needs a value.")
        return np.where(covered, array, np.nan if rest is None else rest)


def _follows(data: Data, value: Any, known: Collection[str]) -> bool:
    """Whether an input takes its labels from the other data, and has no say in them."""
    if value is data.default and (callable(value) or (data.dims and _is_single(value))):
        return True
    named = [dim for dim in data.dims if isinstance(dim, str)]
    return data.shorthand and (_is_single(value) or all(dim in known for dim in named))


def _is_single(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _labels_of(value: Any, ndim: int) -> list[np.ndarray | None]:
    if isinstance(value, _Columns):
        return value.labels
    return [np.asarray(index) for index in value.axes] if is_labelled(value) else [None] * ndim


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas Series or DataFrame. It cannot be one unless pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _as_table(data: Data, value: Any, columns: np.ndarray | None) -> Any:
    """Shorthand spelt out: a dict as a labelled input, and a lone column as a table. `columns` may be known."""
    if value is None or not data.shorthand or not data.dims:
        return value
    if isinstance(value, Mapping):
        import pandas as pd

        if len(data.dims) == 1:
            return pd.Series(dict(value))
        if not any(map(_is_single, value.values())):
            table = pd.DataFrame(dict(value))
            return (
                table
                if any(is_labelled(each) or isinstance(each, Mapping) for each in value.values())
                else _Columns(table)
            )
        raise DataError(
            f"`{data.name}` needs a column of values for each {data.dims[-1]}, or one value for all."
        )
    if len(data.dims) == 2 and not is_labelled(value) and _as_array(data.name, value).ndim == 1:
        return _as_array(data.name, value)[:, None]
    if len(data.dims) == 2 and is_labelled(value):
        table = value.to_frame(value.name or data.name) if value.ndim == 1 else value
        return (
            table.set_axis(columns, axis=1)
            if columns is not None and len(columns) == table.shape[1] == 1
            else table
        )
    return value


class _Columns:
    """A table whose columns have labels and whose rows have none."""

    def __init__(self, table: Any) -> None:
        self.values, self.labels = table.to_numpy(), [None, np.asarray(table.columns)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)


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
