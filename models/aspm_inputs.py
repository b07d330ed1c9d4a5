"""The inputs of `ASPM`, their defaults and checks, and its starting value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

import admbpy as ad
from admbpy import fisheries
from admbpy.models.stock import CATCH_UNITS, StockModel, series_with, zero_where_observed


def by_fleet(default: float | Callable[[ad.DataView], float], description: str, **rules: Any) -> ad.Data:
    """An input with a value for each fleet, which may be given as one value for all or as a dict."""
    return ad.Data("fleet", default=default, missing=False, shorthand=True, description=description, **rules)


def ample_Ksp(data: ad.DataView) -> float:
    """A stock that could bear the catches with hardly any production."""
    return data.catch.sum() + 5 * data.catch.sum(axis=1).max()


def has_cv(data: ad.DataView | StockModel) -> np.ndarray:
    """Whether each series comes with CVs."""
    return series_with(data, "cv")


class ASPMInputs(StockModel):
    """The catches by fleet, the indices and the biology that `ASPM` takes."""

    catch = ad.Data(
        "year",
        "fleet",
        lower=0,
        missing=False,
        shorthand=True,
        unit=CATCH_UNITS,
        description="Every year's catch; 0 for none",
    )
    future_catch = ad.Data(
        "future_year",
        "fleet",
        default=None,
        lower=0,
        missing=False,
        unit=CATCH_UNITS,
        description="Catches to project",
    )
    cv = ad.Data(
        "year",
        "series",
        default=None,
        above=zero_where_observed,
        shorthand=True,
        description="The CV of each index",
    )
    index_fleet = ad.Data(
        "series",
        default=None,
        shorthand=True,
        description="Whose selectivity a series has, unless there is one fleet or one of its name",
    )
    timing = ad.Data(
        "series",
        default=0.5,
        lower=0,
        upper=1,
        missing=False,
        shorthand=True,
        description="When a series is observed, as a fraction of the year",
    )

    M = ad.Data(above=0, unit="per year", description="Natural mortality")
    steepness = ad.Data(above=0.2, upper=1, description="Recruitment at 20% of Ksp, as a share of R0")
    maturity_age = ad.Data(
        above=0, upper=lambda data: data.plus_age, unit="years", description="The age of first spawning"
    )
    plus_age = ad.Data(default=30, whole=True, lower=1, upper=500, unit="years", description="The oldest age")
    linf = ad.Data(above=0, description="Von Bertalanffy's asymptotic length")
    kappa = ad.Data(above=0, unit="per year", description="Von Bertalanffy's rate of growth")
    t0 = ad.Data(
        default=0.0, below=lambda data: data.maturity_age, unit="years", description="Age at length 0"
    )
    weight_a = ad.Data(default=1.0, above=0, description="Weight at length 1; it sets the unit of `recruits`")
    weight_b = ad.Data(default=3.0, above=0, description="The power of length that gives weight")

    a50 = by_fleet(
        lambda data: data.maturity_age,
        "The age at 50% selection",
        lower=lambda data: -data.plus_age,
        upper=lambda data: data.plus_age,
        unit="years",
    )
    delta = by_fleet(0.5, "The width of the logistic selectivity", above=0, unit="years")
    gamma = by_fleet(
        0.0, "The fall in selectivity after `a50`; 0 for no dome", lower=0, upper=10, unit="per year"
    )
    dome = ad.Data(
        default="product",
        choices=("product", "quotient"),
        description="How the falling limb joins the logistic",
    )
    msy_fleet = ad.Data(
        default=None, description="The fleet that defines MSY, if not the one that has caught most"
    )

    age = ad.Dimension(lambda data: np.arange(data.plus_age + 1))

    def fleet_of(self, names: ArrayLike) -> np.ndarray:
        """A row for each name, with 1 under that fleet and 0 elsewhere."""
        return (np.asarray(names).astype(str)[..., None] == self.labels("fleet").astype(str)).astype(float)

    def reference_fleet(self) -> np.ndarray | Array:
        """The weight of each fleet in the selectivity that defines MSY."""
        if self.msy_fleet is not None:
            return self.fleet_of(self.msy_fleet)
        most = self.catch.sum(axis=0) == self.catch.sum(axis=0).max()
        return most / most.sum()

    def fleet_of_series(self) -> np.ndarray:
        """A row for each series, with 1 under the fleet whose selectivity it has."""
        if self.index_fleet is not None:
            return self.fleet_of(self.index_fleet)
        fleets, series = self.labels("fleet"), self.labels("series")
        return self.fleet_of(np.repeat(fleets, len(series)) if len(fleets) == 1 else series)

    def require_fleets(self, *names: str) -> None:
        """Each of these inputs, if given, must name columns of `catch`. A number and its text are one name."""
        rule = f"the fleets in `catch` are {', '.join(map(str, self.labels('fleet')))}"
        for name in names:
            if getattr(self, name) is not None:
                fisheries.require(self, name, self.fleet_of(getattr(self, name)).any(axis=-1), rule)

    def check(self) -> None:
        super().check()
        self.require_fleets("msy_fleet", "index_fleet")
        series, seen, known = self.labels("series"), ~np.isnan(self.index), has_cv(self)
        if len(unplaced := series[~self.fleet_of_series().any(axis=1)]):
            raise ad.DataError(
                f"Whose selectivity does the series '{unplaced[0]}' have? Name a fleet for each series in "
                f"`index_fleet`, as in {{'{unplaced[0]}': '{self.labels('fleet')[0]}', ...}}."
            )
        if self.cv is not None:
            rule = "a series needs a positive CV for every observation, or for none"
            fisheries.require(self, "cv", ~(seen & known) | (self.cv > 0), rule)
        if len(short := series[~known & (seen.sum(axis=0) < 3)]):
            raise ad.DataError(
                f"The series '{short[0]}' has no CVs and fewer than 3 observations, too few to estimate its "
                "variance. Give it CVs, or remove it."
            )
