"""Two ways to take the last years from a model's data: mask the observations, or shorten every input."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.elements import by_element
from admbpy.core.errors import AdmbpyError, DataError, ModelError, suggest
from admbpy.core.quantities import Quantities, Quantity
from admbpy.model.bound import bound_of
from admbpy.model.model_problem import problem_of
from admbpy.sweeps.dependence import has_gaps, statements, terms_reading
from admbpy.sweeps.origin import Origin, ticked

Times = Mapping[str, Any] | None
BySeries = bool | Mapping[str, Any] | None

_CLASSES = re.compile(r"(^|_)(age|length|len|size|stage|class|bin|sex)(e?s)?$", re.IGNORECASE)
"""The names of dims that divide one series into classes. Any other dim tells series apart."""
_SERIES_INPUTS = ("series", "fleet", "survey")
"""For observations in long form along a dim "sample", an input such as `sample_fleet` tells the series apart."""


class Peeler:
    """Time is the labels of `dim` if they are numbers, and else their positions."""

    def __init__(self, origin: Origin, dim: str, times: Times, by_series: BySeries) -> None:
        self.origin, self.dim = origin, dim
        problem, observed = origin.declared, origin.program.observed
        dims = bound_of(problem.model).data.lengths
        if dim not in dims:
            raise ModelError(
                f"The model has no dimension {dim!r} to peel.{suggest(dim, dims)} Name one with `dim=`."
            )
        self.labels = problem.model.labels(dim)
        self.clock = self.labels if self.labels.dtype.kind in "if" else np.arange(len(self.labels))
        arrays = [name for name, value in problem.data.items() if isinstance(value, np.ndarray)]
        self.along = problem.along(dim)
        """Every input that has the dim."""
        self.given = dict(times or {})
        self.times = {name: self._along_dim(name) for name in observed if name in self.along}
        """Of each observation that can be peeled, in the shape of its data."""
        for name, time in self.given.items():
            if name not in arrays:
                raise DataError(
                    f"`times` names `{name}`, which is not among the data.{suggest(name, arrays)}"
                )
            self.times.pop(name, None)
            if time is not None:
                self.times[name] = self._broadcast(name, time)
        unplaced = [
            n for n in observed if n not in self.times and n not in self.given and problem.data[n].ndim
        ]
        if unplaced:
            raise ModelError(
                f"The observations {ticked(unplaced)} have no dimension {dim!r}, so it is not known which to "
                f'peel. Give the time of each, as `times={{"{unplaced[0]}": name_or_array}}`, or None to '
                "keep them all."
            )
        self.span = self._span()
        """The times from the first observation to the last, in order."""
        if not isinstance(by_series, bool | Mapping | None):
            raise AdmbpyError(f"`by_series` must be True, False or series by name, not {by_series!r:.60}.")
        self.by_series = bool(by_series)
        series = by_series if isinstance(by_series, Mapping) else {}
        for name in series.keys() - self.times.keys():
            raise DataError(f"`by_series` names `{name}`, which is not peeled.{suggest(name, self.times)}")
        self._placed = {name: self._along_dim(name) for name in self._raw_series()} | self.times
        self.lags = {name: self._lags(name, series.get(name)) for name in self._placed}
        """For each observation, by how many steps its series ends before the last."""

    def _along_dim(self, name: str) -> np.ndarray:
        quantity = self.origin.declared.data_quantity(name)
        index = np.indices(quantity.shape, sparse=True)[quantity.dims.index(self.dim)]
        return np.broadcast_to(self.clock[index], quantity.shape)

    def _broadcast(self, name: str, time: Any) -> np.ndarray:
        data = self.origin.declared.data
        array, shape = np.asarray(data.get(time) if isinstance(time, str) else time), data[name].shape
        if array.dtype.kind not in "if" or not array.ndim or array.shape != shape[: array.ndim]:
            raise DataError(
                f"The times of `{name}` must be numbers, or name an input, with the shape {shape} or "
                f"{shape[:1]}."
            )
        if not np.isin(array, self.clock).all():
            raise DataError(
                f"The times of `{name}` include {array[~np.isin(array, self.clock)][0]}, which is not a "
                f"{self.dim}: those run from {self.clock.min()} to {self.clock.max()}."
            )
        return np.broadcast_to(array.reshape(array.shape + (1,) * (len(shape) - array.ndim)), shape)

    def _span(self) -> np.ndarray:
        data, clock = self.origin.declared.data, np.unique(self.clock)
        if not self.times or self.raw_terms():
            return clock
        seen = np.concatenate([time[~np.isnan(data[name])] for name, time in self.times.items()])
        return clock[(clock >= seen.min(initial=clock[-1])) & (clock <= seen.max(initial=clock[0]))]

    def _raw_series(self) -> list[str]:
        """Inputs with gaps that `add_nll` reads, which are taken for observations."""
        program, data = self.origin.program, self.origin.declared.data
        gappy = [name for name in self.along if has_gaps(data[name]) and name not in self.given]
        return [
            name for name in gappy if any(kind == "add_nll" for kind, _ in terms_reading(program, [name]))
        ]

    def _steps_back(self, name: str) -> np.ndarray:
        """For each observation, 0 if it is of the last time, 1 if of the one before, and so on."""
        return len(self.span) - np.searchsorted(self.span, self._placed[name], side="right")

    def _lags(self, name: str, given: Any) -> np.ndarray:
        series, seen = self._series(name, given), ~np.isnan(self.origin.declared.data[name])
        lags = np.full(series.max(initial=0) + 1, len(self.span))
        np.minimum.at(lags, series[seen], self._steps_back(name)[seen])
        return lags[series]

    def _series(self, name: str, given: Any) -> np.ndarray:
        """The number of the series that each observation belongs to."""
        data, quantity = self.origin.declared.data, self.origin.declared.data_quantity(name)
        if given is None and name in self.given:
            inputs = (f"{quantity.dims[0]}_{word}" for word in _SERIES_INPUTS if quantity.dims)
            given = next((each for each in inputs if each in data), None)
        if given is not None:
            labels = np.asarray(data.get(given) if isinstance(given, str) else given)
            if not labels.ndim or labels.shape != quantity.shape[: labels.ndim]:
                raise DataError(
                    f"The series of `{name}` must be labels, or name an input, with the shape {quantity.shape} or "
                    f"{quantity.shape[:1]}."
                )
            numbers = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
            return np.broadcast_to(numbers.T, quantity.shape[::-1]).T
        lengths, found = list(quantity.shape), statements(self.origin) if len(quantity.shape) > 1 else {}
        together = len(lengths) - (found[name].event_ndim if name in found else 0)
        for axis, dim in enumerate(quantity.dims or (None,) * len(lengths)):
            along_time = dim == self.dim or (name in self.given and np.ptp(self._placed[name], axis).any())
            if along_time or axis >= together or _CLASSES.search(dim or ""):
                lengths[axis] = 1
        return np.broadcast_to(np.arange(np.prod(lengths, dtype=int)).reshape(lengths), quantity.shape)

    def ending_early(self, peels: int) -> list[str]:
        """The data with a series that ends before the last time, but within the reach of so many peels."""
        return [name for name, lags in self.lags.items() if ((lags > 0) & (lags <= peels)).any()]

    def _is_peeled(self, name: str, years: int) -> np.ndarray:
        return self._steps_back(name) < years + self.by_series * self.lags[name]

    def raw_terms(self) -> list[str]:
        """The `add_nll` terms that read data of the peeled years, which may or may not be observations."""
        reading = terms_reading(self.origin.program, [*self.along, *self.times])
        return [name for kind, name in reading if kind == "add_nll"]

    def masked(self, years: int) -> Origin:
        """The fit, with the observations of so many last years missing."""
        data = self.origin.declared.data
        return self.origin.with_data(
            {n: np.where(self._is_peeled(n, years), np.nan, data[n]) for n in self.times}
        )

    def truncated(self, years: int) -> Origin:
        """The model of data that are so many years shorter, at its own starting values."""
        problem, cut = self.origin.declared, self.span[-1 - years]
        kept, data = self.clock <= cut, {}
        for name, time in self._placed.items():
            # Shortening does not reach observations in long form, or the last years of a series that ends early.
            missing = self._is_peeled(name, years) & ((time <= cut) | (name not in self.along))
            if missing.any():
                data[name] = np.where(missing, np.nan, problem.data[name])
        data |= problem.selected(self.dim, kept, problem.data | data)
        shorter = problem_of(problem.model.replace(**data), problem.reml)
        blocks = bound_of(problem.model).blocks, bound_of(shorter.model).blocks
        settings = self.origin.settings
        start, fixed = (_shortened(given, *blocks) for given in (settings.start, settings.fixed))
        return Origin.at_start(shorter, replace(settings, start=start, fixed=fixed))

    def may_be_yearly(self, quantity: Quantity) -> bool:
        """Deviations are often declared by their length alone, so any array with no named axis may be."""
        return bool(quantity.shape and not any(quantity.dims)) or self.axis_of(quantity) is not None

    def axis_of(self, quantity: Quantity) -> tuple[int, np.ndarray] | None:
        """The axis that runs through time and the time at each of its places, if there is such an axis."""
        for axis, dim in enumerate(quantity.dims):
            if dim == self.dim:
                return axis, self.clock
        numbered = (
            self.dim in bound_of(self.origin.declared.model).data.labelled and self.clock is self.labels
        )
        for axis, labels in enumerate(quantity.labels if numbered else ()):
            # Such as a dimension of its own for the years and one more.
            if (
                labels is not None
                and labels.dtype.kind in "if"
                and np.isin(np.sort(self.clock)[-3:-1], labels).all()
            ):
                return axis, labels
        for axis, labels in enumerate(quantity.labels):
            if labels is not None and np.array_equal(labels[:-1], self.clock):
                return axis, labels
        if not any(quantity.dims) and len(self.clock) in quantity.shape:
            return quantity.shape.index(len(self.clock)), self.clock
        return None


def shared_elements(short: Quantities, whole: Quantities) -> tuple[np.ndarray, np.ndarray]:
    """The positions, in each of two flat vectors, of the elements that a shortened model and the whole one share."""
    ours, theirs = [np.zeros(0, int)], [np.zeros(0, int)]
    for quantity in short:
        if quantity.name in whole and (places := _matching(quantity, whole[quantity.name])) is not None:
            for found, each, place in ((ours, short, places[0]), (theirs, whole, places[1])):
                found.append(
                    each.positions([quantity.name]).reshape(each[quantity.name].shape)[place].ravel()
                )
    return np.concatenate(ours), np.concatenate(theirs)


def _matching(short: Quantity, whole: Quantity) -> tuple[Any, Any] | None:
    """Indexes of the elements that a shortened quantity and the whole one share, in each."""
    if len(short.shape) != len(whole.shape):
        return None
    pairs = []
    for axis in range(len(whole.shape)):
        ours, theirs = short.axis_labels(axis), pd.Index(whole.axis_labels(axis))
        labelled = all(q.labels and q.labels[axis] is not None for q in (short, whole)) and theirs.is_unique
        places = (
            theirs.get_indexer(ours)
            if labelled
            else np.where(np.arange(len(ours)) < len(theirs), np.arange(len(ours)), -1)
        )
        pairs.append((np.flatnonzero(places >= 0), places[places >= 0]))
    return np.ix_(*(pair[0] for pair in pairs)), np.ix_(*(pair[1] for pair in pairs))


def _shortened(
    given: Mapping[str, Any], whole: Mapping[str, Any], short: Mapping[str, Any]
) -> dict[str, Any]:
    result = {}
    for name, value in given.items():
        old, new = whole[name].quantity, short[name].quantity
        values, places = np.full(new.shape, np.nan), _matching(new, old)
        assert places is not None
        values[places[0]] = by_element(old, value, "value").reshape(old.shape)[places[1]]
        if not np.isnan(values).all():
            result[name] = (
                values - values.mean(axis=-1, keepdims=True)
                if short[name].sum_to_zero and old.shape != new.shape
                else values
            )
    return result
