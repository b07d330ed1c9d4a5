"""A model's yearly inputs as they grow in a closed loop."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from admbpy.core.errors import ModelError
from admbpy.model.inputs import labelled
from admbpy.model.model_problem import ModelProblem

_RECENT = 3
"""A series goes on if it has an observation in so many last years."""


class Series:
    """The inputs of a model that have the dim "year", for some runs, with room until the year `end`.

    Observations come from the operating model, and so does a `catch` that is not observed. Any other input repeats
    its latest value. The arrays are (runs, years, ...).
    """

    def __init__(self, problem: ModelProblem, observed: tuple[str, ...], runs: int, end: int) -> None:
        self.problem, self._observed = problem, observed
        names = problem.along("year")
        past = problem.model.labels("year") if names else np.zeros(0)
        if (
            past.dtype.kind not in "if"
            or not len(past)
            or (np.diff(past) != 1).any()
            or any(problem.data_quantity(n).dims[0] != "year" for n in names)
        ):
            raise ModelError(
                f'A closed loop needs "year" to be the first dim of the yearly inputs of {problem.name}, with no gaps.'
            )
        self._past, self.years = len(past), np.arange(int(past[0]), max(end, int(past[-1]) + 1))
        self.values: dict[str, np.ndarray] = {}
        self.simulated: list[str] = []
        """The names of those that differ between runs."""
        for name in names:
            values = problem.data[name].astype(float)
            last = len(values) - 1 - np.argmax(~np.isnan(values[::-1]), axis=0)
            latest = np.take_along_axis(values, np.array(last)[None], 0)[0]
            future = np.broadcast_to(
                np.nan * latest if name in observed else latest, (len(self.years) - len(past), *latest.shape)
            )
            whole = np.concatenate([values, future])
            self.values[name] = np.broadcast_to(whole, (runs, *whole.shape))

    def add(self, year: int, observed: Mapping[str, np.ndarray], catch: np.ndarray) -> None:
        """Write a year of the operating model where the real data have nothing."""
        place, data = year - self.years[0], self.problem.data
        new = {name: values for name, values in observed.items() if name in self.values}
        for name, values in new.items():
            if values[0].size != data[name][0].size:
                raise ModelError(f"The assessment's `{name}` has other series than the operating model's.")
            goes_on = ~np.isnan(data[name][-_RECENT:]).all(axis=0)
            new[name] = np.where(goes_on, values.reshape(len(catch), *goes_on.shape), np.nan)
        if "catch" in self.values and "catch" not in new:
            totals = np.nansum(data["catch"].reshape(self._past, -1), axis=1)
            last = np.flatnonzero(totals)[-1]
            new["catch"] = np.multiply.outer(catch, data["catch"][last] / totals[last])
        for name, values in new.items():
            if name not in self.simulated:
                self.values[name] = self.values[name].copy()
                self.simulated.append(name)
            old = self.values[name][:, place]
            self.values[name][:, place] = np.where(np.isnan(old) | (place >= self._past), values, old)

    def length(self, year: int) -> int:
        """The number of years with data when the catch of `year` is set."""
        return max(year - self.years[0], self._past)

    def model(self, year: int) -> Any:
        """The model of the first run's data, as they stand when the catch of `year` is set."""
        data: dict[str, Any] = (
            {"future_catch": None} if self.problem.data.get("future_catch") is not None else {}
        )
        length = self.length(year)
        for name, values in self.values.items():
            quantity, part = self.problem.data_quantity(name), values[0, :length]
            labels = (self.years[:length], *(quantity.labels or [None] * part.ndim)[1:])
            if name not in self.simulated and name not in self._observed:
                part = part.astype(self.problem.data[name].dtype)
            data[name] = labelled(replace(quantity, shape=part.shape, labels=labels), part)
        return self.problem.model.replace(**data)
