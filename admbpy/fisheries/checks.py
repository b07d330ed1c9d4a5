"""Rules that span several inputs, for a model's `check`. A rule on one input belongs in its `ad.Data`."""

import numpy as np

from admbpy.core.errors import DataError
from admbpy.core.quantities import Quantity
from admbpy.model.array_types import Values
from admbpy.model.base import Template
from admbpy.model.data import DataView


def require(model: Template, name: str, good: Values, rule: str) -> None:
    """Raise a `DataError` that names the first element of the input `name` where `good` is false.

    Args:
        model: The model, as `check` has it.
        name: The input.
        good: Whether each of its elements is acceptable.
        rule: It completes the sentence "`name[...]` is ..., but".

    >>> class Fishery(ad.Model):
    ...     catch, quota = ad.Data("year"), ad.Data("year")
    ...     def check(self):
    ...         require(self, "catch", self.catch <= self.quota, "it cannot exceed the quota")
    >>> Fishery(catch=pd.Series({2001: 5, 2002: 9}), quota=[8, 8])
    Traceback (most recent call last):
    admbpy.core.errors.DataError: `catch[2002]` is 9, but it cannot exceed the quota.
    """
    if np.all(good):
        return
    values, position = np.asarray(getattr(model, name)), int(np.argmin(good))
    labels = tuple(
        model.labels(dim) if isinstance(dim, str) else None for dim in getattr(type(model), name).dims
    )
    value = values.item(position)
    shown = "missing" if value is None or value != value else repr(value)
    raise DataError(
        f"`{Quantity(name, values.shape, labels=labels).element(position)}` is {shown}, but {rule}."
    )


def require_with(model: Template, name: str, *others: str) -> None:
    """Raise a `DataError` if the optional input `name` of `model` is given without all of the `others`.

    >>> class Fishery(ad.Model):
    ...     effort, effort_sd = ad.Data("year", default=None), ad.Data(default=None)
    ...     def check(self):
    ...         require_with(self, "effort", "effort_sd")
    >>> Fishery(effort=[1, 2])
    Traceback (most recent call last):
    admbpy.core.errors.DataError: `effort` is given, so `effort_sd` is needed too.
    """
    absent = [other for other in others if getattr(model, other) is None]
    if absent and getattr(model, name) is not None:
        raise DataError(f"`{name}` is given, so `{absent[0]}` is needed too.")


def require_schedules(model: Template, *names: str) -> None:
    """Raise a `DataError` if an input by age of `model`, among `names`, is 0 throughout.

    It also refuses `maturity` without `mass_start`.

    >>> from types import SimpleNamespace
    >>> require_schedules(SimpleNamespace(maturity=np.zeros(3), mass_start=np.ones(3)), "maturity")
    Traceback (most recent call last):
    admbpy.core.errors.DataError: `maturity` is 0 at every age.
    """
    for name in names:
        if (values := getattr(model, name)) is not None and not values.any():
            raise DataError(f"`{name}` is 0 at every age.")
    require_with(model, "maturity", "mass_start")


def consecutive(data: Template | DataView, dim: str, name: str) -> np.ndarray:
    """The labels of the dim "year" or "age", which must be two or more whole numbers without a break.

    `data` is a model or its data, and `name` is the input that an error blames.

    >>> class Fishery(ad.Model):
    ...     catch = ad.Data("year")
    >>> consecutive(Fishery(catch=pd.Series({2001: 5, 2003: 9})), "year", "catch")
    Traceback (most recent call last):
    admbpy.core.errors.DataError: `catch` has no year 2002. The years must follow each other.
    """
    labels = data.labels(dim)
    if len(labels) < 2:
        raise DataError(f"`{name}` needs at least two {dim}s. Its rows are years and its columns ages.")
    if labels.dtype.kind not in "iuf" or not (labels % 1 == 0).all() or (dim == "age" and labels.min() < 0):
        raise DataError(
            f"The {dim}s of `{name}` must be whole numbers, but they begin {labels[:3].tolist()}. "
            "For labels read as text, use `table.rename(index=int, columns=int)`."
        )
    if len(before := labels[:-1][np.diff(labels) != 1]):
        raise DataError(f"`{name}` has no {dim} {before[0] + 1:g}. The {dim}s must follow each other.")
    return labels.astype(int)
