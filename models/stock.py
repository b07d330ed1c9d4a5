"""What the models driven by a catch history share: their years, their projections and their status reports."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jax import Array

import admbpy as ad
from admbpy import fisheries

CATCH_UNITS = "catch units"
"""The unit of a catch or a biomass, until a model is told its `catch_unit`."""


def catch_unit(data: ad.DataView) -> str:
    """The unit of the catches, which is that of every biomass."""
    return data.catch_unit


def zero_where_observed(data: ad.DataView) -> np.ndarray:
    """A bound of 0 for the errors of `index`, which does not apply to years without an observation."""
    return np.where(np.isnan(data.index), np.nan, 0.0)


def series_with(data: "ad.DataView | StockModel", name: str) -> np.ndarray:
    """Whether the optional input `name`, a table of errors, has values for each series of `index`."""
    errors = getattr(data, name)
    return (~np.isnan(data.index) & ~np.isnan(np.nan if errors is None else errors)).any(axis=0)


def _state_years(data: ad.DataView) -> np.ndarray:
    """The catch years and the one after."""
    years = data.labels("year")
    if not len(years) or years.dtype.kind not in "iuf" or not np.isfinite(years).all():
        raise ad.DataError("The rows of `catch` must be labelled by year, as numbers such as 1990.")
    if len(before := years[:-1][np.diff(years) != 1]):
        raise ad.DataError(
            f"`catch` has no row for {before[0] + 1:g}. The years must follow each other; use 0 for no catch."
        )
    return np.append(years, years[-1] + 1)


def _projection_years(data: ad.DataView) -> np.ndarray:
    """The years of `future_catch` and the one after; none without a projection."""
    return data.state_year[-1] + np.arange(0 if data.future_catch is None else len(data.future_catch) + 1)


class StockModel(ad.Model):
    """A stock that is driven by its catches and observed by indices, and can be projected.

    A subclass says in one method how a year follows the last, and both its fit and its forecasts call that:
    `step(state, catch, deviation=0.0)` returns the state at the start of the next year and the total catch that
    could be taken. `deviation` is the log of that year's random multiplier, if the model has one.
    """

    catch = ad.Data(
        "year", lower=0, missing=False, unit=CATCH_UNITS, description="Every year's catch; 0 for none"
    )
    index = ad.Data("year", "series", above=0, shorthand=True, description="Surveys and CPUE, in any units")
    future_catch = ad.Data(
        "future_year",
        default=None,
        lower=0,
        missing=False,
        unit=CATCH_UNITS,
        description="Catches to project",
    )
    catch_unit = ad.Data(default=CATCH_UNITS, description="What tables and axes call the unit of the catch")

    state_year = ad.Dimension(_state_years)
    projection_year = ad.Dimension(_projection_years)

    def __init__(self, /, future_catch: object = None, **data: object) -> None:
        super().__init__(**data)
        if future_catch is not None:
            super().__init__(**data, future_catch=_labelled_future(future_catch, self))

    def replace(self, /, **data: object) -> Self:
        """The same model with some of its data replaced."""
        if data.get("future_catch") is not None:
            past = super().replace(**data | {"future_catch": None})
            data["future_catch"] = _labelled_future(data["future_catch"], past)
        return super().replace(**data)

    def report_status(self, best: fisheries.MaximumYield, K: Array, biomass: Array, harvest: Array) -> None:
        """Report MSY, and the `biomass` and `harvest` rate of each catch year beside it. `best` is in units of `K`."""
        self.report("MSY", best.MSY * K, lower=0, title="MSY", unit=self.catch_unit)
        self.report("Bmsy", best.Bmsy * K, lower=0, title="Bmsy", unit=self.catch_unit)
        self.report("Fmsy", best.Fmsy, lower=0, title="Fmsy", unit="per year")
        self.report("B_over_Bmsy", biomass / (best.Bmsy * K), "year", lower=0, title="B / Bmsy")
        self.report("F_over_Fmsy", harvest / best.Fmsy, "year", lower=0, title="F / Fmsy")

    def onwards(
        self, step: Callable[..., tuple[Array, Array]], state: Array, fished: Array, **more: Any
    ) -> ad.Dynamics:
        """The dynamics from `state`, the year after the last catch, which was taken from the biomass `fished`."""
        last = self.catch[-1].sum()
        return ad.Dynamics(step, state, year=self.state_year[-1], F=last / fished, catch=last, **more)

    def report_projection(self, biomass: Array, K: Array, taken: Array) -> None:
        """Report the projected `biomass`, its share of `K`, and the catch `taken`."""
        unit = self.catch_unit
        self.report("projected_biomass", biomass, "projection_year", title="Projected biomass", unit=unit)
        self.report("projected_depletion", biomass / K, "projection_year", title="Projected depletion")
        self.report("projected_catch", taken, "future_year", title="Projected catch", unit=unit)

    def check(self) -> None:
        if not self.catch.any():
            raise ad.DataError("Every `catch` is 0, so nothing sets the size of the stock.")
        if len(empty := self.labels("series")[np.isnan(self.index).all(axis=0)]):
            raise ad.DataError(f"The series '{empty[0]}' of `index` has no observations. Remove it.")
        if self.future_catch is not None and not np.array_equal(
            self.labels("future_year"), self.projection_year[:-1]
        ):
            raise ad.DataError(
                f"`future_catch` needs a value for each year from {self.state_year[-1]}, the first "
                "without a catch, to the end of the projection."
            )


def _labelled_future(future: Any, model: StockModel) -> Any:
    """`future_catch` by year and, if the model has fleets, with each total split as in the last year fished."""
    if (np.ndim(future) == 0 and not isinstance(future, Mapping)) or not len(future):
        raise ad.DataError("`future_catch` needs one catch for each year ahead, such as [3000] * 10.")
    fleets = pd.Index(model.labels("fleet") if model.catch.ndim == 2 else [])
    if isinstance(future, Mapping):
        future = pd.DataFrame(future) if np.ndim(next(iter(future.values()))) else pd.Series(dict(future))
    elif not isinstance(future, pd.Series | pd.DataFrame):
        if np.shape(future)[1:] not in ((), (len(fleets),)):
            return future  # Its declaration refuses it, and names the shape that is needed.
        future = pd.Series(future) if np.ndim(future) == 1 else pd.DataFrame(future, columns=fleets)
    if future.index.equals(pd.RangeIndex(len(future))):
        future = future.set_axis(model.state_year[-1] + np.arange(len(future)))
    future = future.sort_index()
    if future.ndim == 2:
        return future[fleets] if set(future.columns) == set(fleets) else future
    if len(fleets) and future.dtype.kind in "iuf":
        last = model.catch[model.catch.any(axis=1)][-1]
        return pd.DataFrame(np.outer(future, last / last.sum()), future.index, fleets)
    return future
