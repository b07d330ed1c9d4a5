"""What the models driven by a catch history share: shorthand for their inputs, and checks of them."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

import admbpy as ad

_TABLE_OF = {"fleet": "catch", "series": "index"}
"""The input whose columns give each of these dims its labels."""


def given(value: Any, default: Any) -> Any:
    """An optional input, or its default."""
    return default if value is None else value


def state_years(data: Any) -> np.ndarray:
    """The catch years and the one after."""
    years = data.labels("year")
    _check_years(years)
    return np.append(years, years[-1] + 1)


def projection_years(data: Any) -> np.ndarray:
    """The years of `future_catch` and the one after; none without a projection."""
    count = 0 if data.future_catch is None else len(data.future_catch) + 1
    return state_years(data)[-1] + np.arange(count)


class CheckedModel(ad.Model):
    """A model with ways for `check` to name what is wrong in an input."""

    def require(self, name: str, good: Any, rule: str) -> None:
        """Raise an error that names the first element of the input `name` that is not `good`."""
        if np.all(good):
            return
        where = tuple(np.argwhere(~np.asarray(good))[0]) if np.ndim(good) else ()
        dims = getattr(type(self), name).dims
        labels = [
            str(self.labels(d)[i] if isinstance(d, str) else i) for d, i in zip(dims, where, strict=True)
        ]
        element = f"{name}[{', '.join(labels)}]" if labels else name
        value = np.asarray(getattr(self, name)).item(*where)
        shown = "missing" if value is None or value != value else repr(value)
        raise ad.DataError(f"`{element}` is {shown}, but {rule}.")

    def require_positive(self, *names: str) -> None:
        """Each of these inputs, if given, must be finite and above 0."""
        self.require_numbers(*names)
        for name in names:
            if (value := getattr(self, name)) is not None:
                self.require(name, np.isfinite(value) & (value > 0), "it must be a positive number")

    def require_between(self, name: str, lower: float, upper: float, rule: str) -> None:
        """This input, if given, must be finite and from `lower` to `upper`."""
        self.require_numbers(name)
        if (value := getattr(self, name)) is not None:
            self.require(name, np.isfinite(value) & (value >= lower) & (value <= upper), rule)

    def require_numbers(self, *names: str) -> None:
        """None of these inputs may be text."""
        for name in names:
            value = np.asarray(given(getattr(self, name), 0))
            self.require(name, np.full(value.shape, value.dtype.kind in "if"), "it must be a number")


class StockModel(CheckedModel):
    """A model with `catch` by year, `index` by year and series, and an optional `future_catch`.

    It accepts shorthand. A lone fleet or series may be given as one column of values. An input by fleet or by
    series may be one value for all, or a dict by name. A table may leave out series that it says nothing of.
    """

    catch: Any
    index: Any
    future_catch: Any

    state_year = ad.Dimension(state_years)
    projection_year = ad.Dimension(projection_years)

    def __init__(self, /, **data: Any) -> None:
        super().__init__(**self._in_full(data, {}))

    def replace(self, /, **data: Any) -> Self:
        """The same model with some of its data replaced."""
        tables = {name: self._labelled(name) for name in _TABLE_OF.values()}
        for name, old in tables.items():
            new = data.get(name)
            if isinstance(new, np.ndarray | list) and np.shape(new) in (old.shape, (old.size,)):
                data[name] = type(old)(np.reshape(new, old.shape), *old.axes)
        return super().replace(**self._in_full(data, tables))

    def check(self) -> None:
        """Test the catches and indices."""
        self.require_numbers("catch", "index", "future_catch")
        catch = self.catch
        self.require("catch", ~np.isnan(catch), "every year needs a catch; use 0 for none")
        self.require("catch", np.isfinite(catch) & (catch >= 0), "a catch must be 0 or more")
        if not catch.any():
            raise ad.DataError("Every `catch` is 0, so nothing sets the size of the stock.")
        usable = np.isnan(self.index) | (np.isfinite(self.index) & (self.index > 0))
        self.require("index", usable, "an index must be positive. Leave a missing year blank (NaN)")
        for name in self.labels("series")[np.isnan(self.index).all(axis=0)]:
            raise ad.DataError(f"The series '{name}' of `index` has no observations. Remove it.")
        if self.future_catch is not None:
            future = self.future_catch
            self.require("future_catch", np.isfinite(future) & (future >= 0), "a catch must be 0 or more")
            wanted = self.projection_year[:-1]
            if not np.array_equal(self.labels("future_year"), wanted):
                raise ad.DataError(
                    f"`future_catch` needs a value for each year from {self.state_year[-1]}, the first "
                    "without a catch, to the end of the projection."
                )

    def _labelled(self, name: str) -> Any:
        value, dims = getattr(self, name), getattr(type(self), name).dims
        return (pd.Series if len(dims) == 1 else pd.DataFrame)(value, *map(self.labels, dims))

    def _in_full(self, data: Mapping[str, Any], tables: Any) -> dict[str, Any]:
        """The inputs in their declared shapes. `tables` holds the catch and index that they join."""
        data, tables = dict(data), dict(tables)
        declared = {name: getattr(getattr(type(self), name, None), "dims", ()) for name in data}
        for dim, name in _TABLE_OF.items():
            if data.get(name) is not None:
                if len(declared[name]) == 2 and np.ndim(data[name]) == 1:
                    old = tables.get(name)
                    label = getattr(data[name], "name", None) or name
                    lone = old is not None and old.shape[1] == 1
                    data[name] = _as_column(data[name], old.columns[0] if lone else label)
                tables[name] = data[name]
            if np.ndim(table := tables.get(name)) == 2:
                for other, dims in declared.items():
                    if other not in (name, "future_catch") and data[other] is not None:
                        if dims == (dim,):
                            data[other] = _by_column(data[other], table)
                        elif dims == ("year", dim):
                            data[other] = _like_table(data[other], table)
        if data.get("future_catch") is not None and np.ndim(tables.get("catch")):
            data["future_catch"] = _future(data["future_catch"], tables["catch"])
        return data


def _check_years(years: np.ndarray) -> None:
    if not len(years) or years.dtype.kind not in "iuf" or not np.isfinite(years).all():
        raise ad.DataError("The rows of `catch` must be labelled by year, as numbers such as 1990.")
    for before in years[:-1][np.diff(years) != 1]:
        raise ad.DataError(
            f"`catch` has no row for {before + 1:g}. The years must follow each other; use 0 for no catch."
        )


def _as_column(values: Any, label: Any) -> Any:
    return values.to_frame(label) if isinstance(values, pd.Series) else np.asanyarray(values)[:, None]


def _by_column(value: Any, table: Any) -> Any:
    """One value for each column of `table`."""
    if isinstance(value, Mapping | pd.Series):
        return _in_order(pd.Series(value), pd.DataFrame(table).columns)
    if np.ndim(value):
        return value
    values = np.full(np.shape(table)[1], value)
    return pd.Series(values, table.columns) if isinstance(table, pd.DataFrame) else values


def _in_order(value: Any, names: pd.Index) -> Any:
    """In the order of `names` along its last axis, so that the catch and the index alone set that order."""
    own = value.axes[-1]
    return value[names] if own.is_unique and names.is_unique and set(own) == set(names) else value


def _like_table(value: Any, table: Any) -> Any:
    """One value for each cell of `table`."""
    labelled = isinstance(table, pd.DataFrame)
    if isinstance(value, Mapping):
        value = pd.DataFrame(dict(value), index=pd.DataFrame(table).index)
    elif np.ndim(value) == 0:
        values = np.full(np.shape(table), value)
        return pd.DataFrame(values, *table.axes) if labelled else values
    elif np.ndim(value) == 1 and np.shape(table)[1] == 1:
        value = _as_column(value, table.columns[0] if labelled else 0)
    if labelled and isinstance(value, pd.DataFrame) and value.columns.is_unique:
        if value.shape[1] == table.shape[1] == 1:
            value = value.set_axis(table.columns, axis=1)
        if value.columns.isin(table.columns).all():
            value = value.reindex(columns=table.columns)
        if value.index.is_unique and value.index.isin(table.index).all():
            value = value.reindex(table.index)
    return value


def _future(future: Any, catch: Any) -> Any:
    """Labelled by year, and by fleet if `catch` is."""
    if (np.ndim(future) == 0 and not isinstance(future, Mapping)) or not len(future):
        raise ad.DataError("`future_catch` needs one catch for each year ahead, such as [3000] * 10.")
    history = pd.DataFrame(catch).sort_index()
    if isinstance(future, Mapping):
        future = (
            pd.Series(dict(future)) if np.ndim(next(iter(future.values()), 0)) == 0 else pd.DataFrame(future)
        )
    elif not isinstance(future, pd.Series | pd.DataFrame):
        if np.ndim(future) > 2 or (np.ndim(future) == 2 and np.shape(future)[1] != history.shape[1]):
            return future
        future = pd.Series(future) if np.ndim(future) == 1 else pd.DataFrame(future, columns=history.columns)
    if history.empty or history.index.dtype.kind not in "iuf":
        return future
    if future.index.equals(pd.RangeIndex(len(future))):
        future = future.set_axis(history.index[-1] + 1 + np.arange(len(future)))
    future = future.sort_index() if future.ndim == 1 else _in_order(future.sort_index(), history.columns)
    if np.ndim(catch) == 2 and future.ndim == 1 and future.dtype.kind in "iuf":
        fished = history[history.sum(axis=1, numeric_only=True) > 0]
        shares = fished.iloc[-1] / fished.iloc[-1].sum() if len(fished) else history.iloc[-1]
        return pd.DataFrame(np.outer(future, shares), future.index, history.columns)
    return future
