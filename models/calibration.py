"""From survey biomass to spawner biomass, after de Moor and Butterworth.

    spawners[y] ~ Normal(slope * survey[y], sd * sqrt(survey[y]))

The estimate of the slope is sum(spawners) / sum(survey). A survey threshold converts as slope * threshold.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import admbpy as ad
from admbpy import fisheries

_FEWEST_YEARS = 3


class Calibration(ad.Model):
    """Years without `spawners` are left out. `table` gives exact intervals, for any windows of years.

    >>> model = Calibration(survey=[100, 200, 300], spawners=[90, 150, 240], thresholds=[50])
    >>> model.table().spawners.tolist()
    [40.0]
    """

    survey = ad.Data(
        "year", above=lambda data: np.where(np.isnan(data.spawners), np.nan, 0), description="Survey biomass"
    )
    spawners = ad.Data("year", lower=0, description="Spawner biomass")
    thresholds = ad.Data(
        "threshold", default=None, above=0, missing=False, description="Survey biomasses to convert"
    )

    slope = ad.Parameter(
        lambda data: np.nanmean(data.spawners) / np.nanmean(data.survey),
        lower=0,
        title="Spawners per unit of survey",
    )
    sd = ad.Parameter(lambda data: 0.3 * np.nanmean(data.spawners) / np.nanmean(data.survey) ** 0.5, lower=0)

    def procedure(self) -> None:
        self.observe("spawners", ad.Normal(self.slope * self.survey, self.sd * jnp.sqrt(self.survey)))
        if self.thresholds is not None:
            self.report(
                "spawner_threshold", self.slope * self.thresholds, "threshold", title="Spawner threshold"
            )

    def check(self) -> None:
        unused = np.isnan(self.spawners)
        rule = "each year with `spawners` needs a positive survey. To leave a year out, blank its `spawners`"
        fisheries.require(self, "survey", unused | (self.survey > 0), rule)
        if (~unused).sum() < _FEWEST_YEARS or not np.nansum(self.spawners):
            raise ad.DataError(f"A calibration needs {_FEWEST_YEARS} or more years of `spawners`, not all 0.")

    def table(self, windows: Iterable[Sequence[float]] | None = None, level: float = 0.95) -> pd.DataFrame:
        """A row for each window `(first year, last year)` and threshold, with Student's t intervals.

        These allow for the estimated variance, so they are wider than `fit.interval` in a short window.
        """
        if not 0 < level < 1:
            raise ad.DataError(f"`level` is {level}, but it must lie between 0 and 1, such as 0.95.")
        years = self.labels("year")
        rows: list[dict[str, Any]] = []
        for first, last in [(years[0], years[-1])] if windows is None else windows:
            row = {"first_year": first, "last_year": last, **self._slope(first, last, level)}
            ends = {"spawners": "slope", "spawners_lower": "lower", "spawners_upper": "upper"}
            for survey in [] if self.thresholds is None else self.thresholds:
                rows.append(
                    {**row, "survey": survey, **{new: survey * row[old] for new, old in ends.items()}}
                )
            if self.thresholds is None:
                rows.append(row)
        return pd.DataFrame(rows)

    def _slope(self, first: float, last: float, level: float) -> dict[str, Any]:
        from scipy.special import stdtrit

        years = self.labels("year")
        used = (years >= first) & (years <= last) & ~np.isnan(self.spawners)
        x, y, n = self.survey[used], self.spawners[used], int(used.sum())
        if n < _FEWEST_YEARS:
            raise ad.DataError(
                f"The window {first} to {last} holds {n} years of data, but needs {_FEWEST_YEARS}. "
                f"The data run from {years[0]} to {years[-1]}."
            )
        slope = y.sum() / x.sum()
        se = np.sqrt(((y - slope * x) ** 2 / x).sum() / (n - 1) / x.sum())
        margin = stdtrit(n - 1, (1 + level) / 2) * se
        return {"years": n, "slope": slope, "se": se, "lower": slope - margin, "upper": slope + margin}
