"""The results of jitter, grids, retrospective peels and the check of the Laplace approximation."""

from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.errors import AdmbpyError
from admbpy.results.sweep import Resampled, Sweep
from admbpy.sweeps import rows
from admbpy.sweeps.statistics import relative

_SAME_OPTIMUM = 1e-3
"""Objectives closer than this count as one optimum."""


class _WholeFits(Sweep):
    @property
    def components(self) -> pd.DataFrame:
        """The terms of each replicate's `nll`."""
        names = self._record.layout.places["component"]
        return pd.DataFrame({name: self._shaped("component", name) for name in names})


class Jitter(_WholeFits):
    """Fits from scattered starts."""

    def start(self, replicate: int) -> dict[str, np.ndarray]:
        """Where a replicate began, as `fit(start=...)` takes it."""
        return {name: self._shaped("start", name)[replicate] for name in self._record.layout.places["start"]}

    @property
    def better(self) -> dict[str, np.ndarray] | None:
        """The start that led to the lowest objective, if that is below the base fit's."""
        best = self._best
        return None if best is None else self.start(best)

    def optima(self) -> pd.DataFrame:
        """Each optimum reached, the best first, with how many starts reached it and one of them."""
        chosen = np.flatnonzero(self.converged)
        chosen = chosen[np.argsort(self.nll[chosen], kind="stable")]
        firsts = np.flatnonzero(np.diff(self.nll[chosen], prepend=-np.inf) > _SAME_OPTIMUM)
        nll = self.nll[chosen[firsts]]
        above, counts = nll - self._record.base[rows.NLL], np.diff(firsts, append=len(chosen))
        return pd.DataFrame({"nll": nll, "above_base": above, "count": counts, "replicate": chosen[firsts]})

    @property
    def _best(self) -> int | None:
        # A search that stopped short, but lower, still shows that the base fit is not the best.
        nll = np.where(self._codes == rows.INVALID, np.nan, self.nll)
        lower = np.flatnonzero(nll < self._record.base[rows.NLL] - _SAME_OPTIMUM)
        return int(lower[np.argmin(nll[lower])]) if len(lower) else None

    def _findings(self) -> list[str]:
        if (best := self._best) is None:
            return []
        return [
            f"The base fit is not the best optimum: replicate {best} ({self.status[best]}) reached an "
            f"objective {self._record.base[rows.NLL] - self.nll[best]:.4g} lower. Refit with "
            "`start=jitter.better`."
        ]

    def _shown(self) -> pd.DataFrame:
        return self.optima()


class Grid(_WholeFits):
    """A fit for each combination of values, the last name changing fastest."""

    @property
    def points(self) -> pd.DataFrame:
        """The values that each replicate holds fixed."""
        return pd.DataFrame({name: self._shaped("grid", name) for name, _ in self._options["axes"]})

    def se(self, name: str) -> np.ndarray:
        return self._shaped("se", name)

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """A row for each point of the grid: its status, `nll` and these names, or all the single numbers."""
        kept, axes = self._record.layout.sections["value"], self.points
        chosen = [self._find("value", name)[0] for name in names] or [
            q for q in kept if not q.shape and q.name not in axes
        ]
        parts = [pd.DataFrame(self._flat("value", q.name), columns=q.elements()) for q in chosen]
        table = pd.concat([pd.DataFrame({"status": self.status, "nll": self.nll}), *parts], axis=1)
        return table.set_axis(axes.set_index(list(axes)).index)

    def _shown(self) -> pd.DataFrame:
        return self.summary()


class Retrospective(Sweep):
    """Row k is the fit without the last k + 1 years. `estimate(name)` is the fit to all of them."""

    @property
    def years(self) -> list[Any]:
        """The last label, such as the year, that each peel has data for."""
        return [self._options["labels"][place] for place in self._places]

    @property
    def method(self) -> str:
        """How years were removed: "mask" or "truncate"."""
        return self._options["method"]

    def values(self, name: str, *, ahead: int = 0) -> np.ndarray:
        """Of shape (peels, ...), NaN after each peel's last year, or more than `ahead` years after it."""
        return self._cut("value", name, ahead)

    def se(self, name: str, *, ahead: int = 0) -> np.ndarray:
        return self._cut("se", name, ahead)

    def predictions(self, name: str) -> np.ndarray:
        """Each peel's fitted values of the observations `name`, whether it saw those years or not."""
        if self.method != "mask":
            why = f" That was done because {self._options['reason']}." if self._options["reason"] else ""
            raise AdmbpyError(
                f"These peels shortened the model, so they predict nothing.{why} Hindcasts need "
                '`method="mask"`.'
            )
        return self._shaped("observation", name)

    def mohns_rho(self, name: str, *, ahead: int = 0) -> Any:
        """The mean over peels of (peel - base) / base in the peel's last year, or `ahead` years after it.

        A number for a series or a single value; an array over the other axes, such as age, if there are any.
        """
        differences = self._differences(name, ahead)[self.converged]
        if not len(differences):
            raise AdmbpyError("No peel converged, so there is no Mohn's rho.")
        return _plain(differences.mean(axis=0))

    def mase(self, name: str, *, horizon: int = 1, log: bool | None = None) -> Any:
        """The mean absolute scaled error of hindcasts of the data `name`. Below 1 beats a random walk.

        That is the mean error of each peel's prediction `horizon` years ahead, over that of repeating the
        last observation that it saw. Errors are of logarithms if the data are lognormal, or as `log` says.
        """
        predicted, quantity = self.predictions(name), self._find("observation", name)[0]
        if self._options["dim"] not in quantity.dims:
            raise AdmbpyError(f"MASE needs a series, but `{name}` has no dimension {self._options['dim']!r}.")
        if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= len(self):
            raise AdmbpyError(
                f"`horizon` must be a whole number from 1 to the number of peels, not {horizon!r}."
            )
        axis = quantity.dims.index(self._options["dim"])
        order = np.argsort(self._options["axes"][name][1])
        observed = np.moveaxis(self._base("observation", name).reshape(quantity.shape), axis, 0)[order]
        predicted = np.moveaxis(predicted, axis + 1, 1)[:, order]
        if name in self._options["log"] if log is None else log:
            if (observed <= 0).any():
                raise AdmbpyError(f"`{name}` is not always positive, so its errors have no log scale.")
            observed, predicted = np.log(observed), np.log(predicted)
        latest = pd.DataFrame(observed.reshape(len(observed), -1)).ffill().to_numpy().reshape(observed.shape)
        peels = np.flatnonzero(self.converged & (np.arange(len(self)) >= horizon - 1))
        last = self._places[peels]
        naive = np.abs(observed[last + horizon] - latest[last])
        errors, counted = (
            np.abs(observed[last + horizon] - predicted[peels, last + horizon]),
            ~np.isnan(naive),
        )
        if not counted.any():
            raise AdmbpyError(
                f"`{name}` has no observation in the years that converged peels left out. Peel more."
            )
        if np.isnan(errors[counted]).any():
            raise AdmbpyError(
                f"The peels cannot predict `{name}`: it depends on parameters that only the peeled years "
                "determine, such as their F, or its distribution has no fitted value. Give those parameters "
                "a `process`."
            )
        return _plain(
            relative(np.where(counted, errors, 0).sum(axis=0), np.where(counted, naive, 0).sum(axis=0))
        )

    def summary(self, *names: str) -> pd.DataFrame:  # type: ignore[override]
        """Each peel's relative difference from the base fit, and their mean. By default for every series."""
        kept, axes = self._record.layout.sections["value"], self._options["axes"]
        series = [name for name, (_, times) in axes.items() if np.isin(self._times(0), times).all()]
        names = names or tuple(
            q.name for q in kept if not q.shape or (len(q.shape) == 1 and q.name in series)
        )
        columns = {name: self._differences(name, 0) for name in names}
        for name, values in columns.items():
            if values.ndim > 1:
                raise AdmbpyError(f'`{name}` has several values a year. Use `mohns_rho("{name}")`.')
        table = pd.DataFrame(columns, index=self.years).T
        rho = table.loc[:, self.converged].mean(axis=1, skipna=False)
        return table.assign(mohns_rho=rho, failed=self._failed)

    @property
    def _places(self) -> np.ndarray:
        """Of each peel's last year on the clock."""
        return self._options["clock"].index(self._options["last"]) - 1 - np.arange(len(self))

    def _times(self, ahead: int) -> np.ndarray:
        if not isinstance(ahead, int | np.integer) or ahead < 0:
            raise AdmbpyError(f"`ahead` must be a whole number of years, 0 or more, not {ahead!r}.")
        clock, places = np.array(self._options["clock"], float), self._places + ahead
        return np.where(places < len(clock), clock[np.minimum(places, len(clock) - 1)], np.inf)

    def _cut(self, section: str, name: str, ahead: int) -> np.ndarray:
        values = self._shaped(section, name)
        if name not in self._options["axes"]:
            return values
        axis, times = self._options["axes"][name]
        late = np.array(times) > self._times(ahead)[:, None]
        others = [each for each in range(1, values.ndim) if each != axis + 1]
        return np.where(np.expand_dims(late, others), np.nan, values)

    def _differences(self, name: str, ahead: int) -> np.ndarray:
        quantity, values, base = (
            self._find("value", name)[0],
            self._shaped("value", name),
            self.estimate(name),
        )
        if name in self._options["axes"]:
            axis, times = self._options["axes"][name]
            places = pd.Index(times).get_indexer(self._times(ahead))
            if (places < 0).any():
                raise AdmbpyError(f"`{name}` has no value in the year that Mohn's rho needs for every peel.")
            values = np.moveaxis(values, axis + 1, 1)[np.arange(len(self)), places]
            base = np.moveaxis(base, axis, 0)[places]
        elif None in (quantity.dims or (None,) * len(quantity.shape)):
            raise AdmbpyError(
                f"It is not known which {self._options['dim']} each element of `{name}` belongs to. Give it "
                "its dimensions where it is declared or reported, with `ad.Dimension` if it runs past the "
                "data."
            )
        with np.errstate(all="ignore"):
            return (values - base) / np.where(base != 0, base, np.nan)

    def _findings(self) -> list[str]:
        if self.method == "mask" and not self.converged.all():
            return [
                "Masked peels still take the later catches and keep the later parameters; try "
                '`method="truncate"`.'
            ]
        return []

    def _shown(self) -> pd.DataFrame:
        return self.summary()


class LaplaceCheck(Resampled):
    """The gradient of the marginal likelihood at the true parameters, for each simulated set of data."""

    @property
    def p_value(self) -> float:
        """Of Hotelling's test that the gradient has mean zero, as it has if the approximation is exact."""
        from scipy.stats import f

        count, size = self._scores.shape
        distance = -count * self._scores.mean(axis=0) @ self._shift()[0]
        return float(f.sf(distance * (count - size) / (size * (count - 1)), size, count - size))

    def summary(self) -> pd.DataFrame:  # type: ignore[override]
        """Each parameter's bias from the approximation, also in SEs, and its Monte Carlo error."""
        (bias, errors), layout = self._shift(), self._record.layout
        columns = {
            "estimate": self._record.base[layout.spans["point"]],
            "bias": bias,
            "bias_in_se": bias / errors,
            "monte_carlo_se": errors / np.sqrt(len(self._scores)),
            "failed": self._failed,
        }
        return pd.DataFrame(columns, index=list(layout.places["score"]))

    @property
    def _scores(self) -> np.ndarray:
        return self._record.columns(self._record.layout.spans["score"])[self.converged]

    @property
    def _is_enough(self) -> bool:
        return len(self._scores) >= self._scores.shape[1] + 2

    def _shift(self) -> tuple[np.ndarray, np.ndarray]:
        """The Newton step from the mean gradient, and SEs. The gradient's variance is the information."""
        scores = self._scores
        if not self._is_enough:
            raise AdmbpyError(
                f"A check of {scores.shape[1]} parameters needs many more than {len(scores)} replicates."
            )
        scale = np.where(scores.std(axis=0) > 0, scores.std(axis=0), np.nan)
        inverse = np.linalg.pinv(np.atleast_2d(np.cov(np.nan_to_num(scores / scale).T)), hermitian=True)
        covariance = np.nan_to_num(inverse / np.outer(scale, scale))
        return -covariance @ scores.mean(axis=0), np.where(
            np.isnan(scale), np.nan, np.sqrt(np.diagonal(covariance))
        )

    def _findings(self) -> list[str]:
        if not self._is_enough:
            return ["There are too few replicates to test this many parameters."]
        if self.p_value >= 0.01:
            return []
        biases = self.summary()["bias_in_se"]
        worst = biases.abs().idxmax()
        return [
            f"The approximation biases the estimates (p = {self.p_value:.2g}), `{worst}` most, by "
            f"{biases[worst]:.2g} standard errors. If that matters, fit with `integration=ad.GaussHermite()` "
            "or `ad.ImportanceSampling()`."
        ]

    def _shown(self) -> pd.DataFrame:
        return self.summary().assign(p_value=self.p_value) if self._is_enough else pd.DataFrame()


def _plain(value: np.ndarray) -> Any:
    return value if value.ndim else float(value)
