"""The inputs that a user passes become a `Dataset`: defaults are filled in, and every rule is checked."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from admbpy.core.elements import label_positions
from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.model.data import Dataset, is_sparse
from admbpy.model.data_rules import check_rules
from admbpy.model.declarations import REQUIRED, Data, Dimension
from admbpy.model.inputs import align, as_array, as_table, check_shape, is_single, labels_of
from admbpy.model.mesh import Mesh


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
            value = as_table(data, value, None)
            self._dataset.values[name] = self._convert(name, value)
            if value is not None:
                for axis, (dim, own) in enumerate(
                    zip(data.dims, labels_of(value, len(data.dims)), strict=True)
                ):
                    if isinstance(dim, str):
                        axes.setdefault(dim, []).append((name, axis, own))
        for dim, users in axes.items():
            if dim in dimensions:
                raise ModelError(f"The dimension {dim!r} is declared, but data already give it its labels.")
            align(self._dataset, dim, users)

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
        if isinstance(value, Mesh):
            check_shape(name, np.empty(value.shape), data.dims or value.shape)
            return value
        if is_sparse(value):
            from admbpy.model.sparse import as_sparse_data

            matrix = as_sparse_data(name, value)
            check_shape(name, matrix, data.dims or matrix.shape)
            return matrix
        array = as_array(name, value)
        check_shape(name, array, data.dims)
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
        if is_single(value):
            if not all(known) and is_default:
                return None  # It describes an optional input that was left out.
            lengths = [
                dataset.length(dim, f"`{name}`") if has else 1
                for dim, has in zip(data.dims, known, strict=True)
            ]
            value = np.full(lengths, value)
        elif isinstance(value, Mapping) and known == [True, True] and any(map(is_single, value.values())):
            import pandas as pd

            rows = data.dims[0]
            value = pd.DataFrame(dict(value), dataset.labels(rows) if isinstance(rows, str) else range(rows))
        last = data.dims[-1]
        value = as_table(data, value, dataset.labels(last) if isinstance(last, str) and known[-1] else None)
        array = self._convert(name, value)
        covered = np.ones(array.shape, bool)
        for axis, (dim, own) in enumerate(zip(data.dims, labels_of(value, array.ndim), strict=True)):
            if not isinstance(dim, str):
                continue
            if not known[axis]:
                dataset.values[name] = array
                align(dataset, dim, [(name, axis, own)])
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
    if value is data.default and (callable(value) or (data.dims and is_single(value))):
        return True
    named = [dim for dim in data.dims if isinstance(dim, str)]
    return data.shorthand and (is_single(value) or all(dim in known for dim in named))
