"""A model's data, with the lengths and labels of their dims."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from admbpy.core.errors import ModelError, suggest
from admbpy.core.quantities import Quantity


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
    """The data as a user's function sees them: each input is an attribute, and `labels(dim)` gives labels.

    A start, bound, default or prior that is a function receives one. It is never built by hand.

    >>> def ample(data: ad.DataView) -> float:
    ...     return 10.0 * data.catch.max()
    >>> K = ad.Parameter(ample, lower=0)
    """

    def __init__(self, data: Dataset, values: Mapping[str, Any]) -> None:
        self._data, self._values = data, values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._values:
            known = [] if name.startswith("_") else self._values
            raise AttributeError(f"The model has no data named `{name}`.{suggest(name, known)}")
        return self._values[name]

    def labels(self, dim: str) -> np.ndarray:
        """The labels of a dim, such as its years; 0, 1, 2, ... if it has none."""
        return self._data.labels(dim)


def is_labelled(value: object) -> bool:
    """Whether this is a pandas Series or DataFrame. It cannot be one unless pandas has been imported."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_sparse(value: object) -> bool:
    """Whether this is a SciPy sparse matrix. It cannot be one unless `scipy.sparse` has been imported."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)
