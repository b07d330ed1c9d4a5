"""`Forecast`, which `Fit.forecast` returns, and the table of `Fit.reference_points`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from admbpy.advice import equilibrium, options
from admbpy.advice.chance import Noise, Recruitment
from admbpy.advice.stock import Stock
from admbpy.core.errors import AdmbpyError, AdmbpyWarning, suggest
from admbpy.core.intervals import normal_quantile
from admbpy.core.quantities import Quantities, Quantity
from admbpy.inference.mcmc.plan import whole_number
from admbpy.inference.projections import SHORTFALL
from admbpy.results import display
from admbpy.results.fit_record import FitRecord
from admbpy.results.result import About, Result
from admbpy.results.uncertain import points_of

QUADRANTS = ("green", "yellow", "orange", "red")


@dataclass(frozen=True, eq=False)
class ForecastRecord:
    about: About
    values: Mapping[str, np.ndarray]
    """Each series, as (options, draws, years)."""
    references: Mapping[str, np.ndarray]
    """Those of Bmsy, Fmsy and the limit that there are, for each draw."""
    last_catch: np.ndarray
    first: int
    """The place of the first year of the options."""
    problems: list[str]


class Forecast(Result[ForecastRecord]):
    """Where each option leads, from the same draws. Printing it gives the catch option table.

    >>> forecast = stock.forecast(catch=[0, 4000], multiplier=1, years=3, seed=1)
    >>> forecast.options
    ['catch 0', 'catch 4000', 'F × 1']
    >>> forecast.values("biomass").shape
    (3, 1000, 4)
    """

    @property
    def options(self) -> list[str]:
        """Their labels."""
        return self._quantity("catch").axis_labels(0).tolist()

    @property
    def problems(self) -> list[str]:
        """What a reader must know, in words."""
        return list(self._record.problems)

    def values(self, name: str) -> np.ndarray:
        """ "biomass", "F", "catch" or "recruits", as (options, draws, years). The stock's size has a year more."""
        return self._record.values[self._quantity(name).name]

    def summary(self, name: str = "biomass", level: float = 0.95) -> pd.DataFrame:
        """The mean, the median and the central range of a series, with a row for each option and year.

        >>> stock.forecast(F=0.1, years=2, seed=1).summary("catch").columns.tolist()
        ['mean', 'median', 'lower', 'upper']
        """
        normal_quantile(level)
        values = self.values(name)
        # Of the draws themselves, as F is infinite in a stock that is gone.
        median, lower, upper = np.quantile(
            values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf"
        )
        return self._by_year(name, mean=values.mean(axis=1), median=median, lower=lower, upper=upper)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The catch option table: medians in the first year of the options, and the biomass that they leave.

        Changes are percentages of the year before. `risk` is the chance that this biomass is below the limit.

        >>> stock.forecast(catch=[0, 4000], seed=1).table().index.tolist()
        ['catch 0', 'catch 4000']
        """
        record, first = self._record, self._record.first
        year = self._quantity("catch").axis_labels(1)[first]
        catch, F, biomass = (np.median(self.values(name), axis=1) for name in ("catch", "F", "biomass"))
        before = catch[:, first - 1] if first else np.median(record.last_catch)
        ends = self.summary("biomass", level).xs(year + 1, level="year")
        with np.errstate(all="ignore"):
            columns = {
                f"catch {year}": catch[:, first],
                f"F {year}": F[:, first],
                f"biomass {year + 1}": biomass[:, first + 1],
                "lower": ends["lower"].to_numpy(),
                "upper": ends["upper"].to_numpy(),
                "biomass change %": 100 * (biomass[:, first + 1] / biomass[:, first] - 1),
                "catch change %": 100 * (catch[:, first] / before - 1),
            }
        if "limit" in record.references:
            columns["risk"] = self.risk()[year + 1].to_numpy()
        return pd.DataFrame(columns, pd.Index(self.options, name="option"))

    def risk(self) -> pd.DataFrame:
        """The chance that the biomass is below the `limit`, by option and year.

        >>> stock.forecast(catch=[0, 4000], years=2, limit=10_000, seed=1).risk().shape
        (2, 3)
        """
        chances = (self.values("biomass") < self._reference("limit")).mean(axis=1)
        return pd.DataFrame(
            chances, pd.Index(self.options, name="option"), self._quantity("biomass").axis_labels(1)
        )

    def kobe(self) -> pd.DataFrame:
        """The chance of each quadrant of the Kobe plot, with a row for each option and year.

        Green is a biomass of at least Bmsy with an F of at most Fmsy, and red is neither. Yellow has too little
        biomass, and orange too high an F.

        >>> stock.forecast(catch=0, Bmsy=1.0, Fmsy=0.2, seed=1).kobe().green.tolist()
        [1.0, 1.0, 1.0]
        """
        chances = quadrants(
            self.values("biomass")[..., :-1],
            self.values("F"),
            self._reference("Bmsy"),
            self._reference("Fmsy"),
        )
        return self._by_year("F", **{name: each.mean(axis=1) for name, each in chances.items()})

    def strategy_matrix(self, goal: str = "green") -> pd.DataFrame:
        """The Kobe II strategy matrix: the chance of meeting a goal, by option and year.

        Args:
            goal: "biomass" for at least Bmsy, "F" for at most Fmsy, or "green" for both.

        >>> stock.forecast(catch=[0, 4000], seed=1).strategy_matrix().shape
        (2, 3)
        """
        goals = {"green": ["green"], "biomass": ["green", "orange"], "F": ["green", "yellow"]}
        if goal not in goals:
            raise AdmbpyError(f'`goal` must be "green", "biomass" or "F", not {goal!r}.')
        return self.kobe()[goals[goal]].sum(axis=1).unstack().loc[self.options]

    def __repr__(self) -> str:
        record = self._record
        lines = [
            f"{record.about.model}: forecast {record.about.settings['basis']}",
            *display.bullets(self.problems),
        ]
        lines += ["", self.table().rename_axis(None).to_string(float_format=display.number, na_rep="-")]
        chances = (
            {"The chance of a biomass below the limit": self.risk()} if "limit" in record.references else {}
        )
        if {"Bmsy", "Fmsy"} <= record.references.keys():
            chances["The chance of a biomass of at least Bmsy with an F of at most Fmsy"] = (
                self.strategy_matrix()
            )
        for title, matrix in chances.items():
            shown = matrix.iloc[:, np.unique(np.linspace(0, matrix.shape[1] - 1, 10).round().astype(int))]
            lines += [
                "",
                title,
                shown.rename_axis(index=None, columns=None).to_string(float_format="{:.0%}".format),
            ]
        return "\n".join(lines)

    def _about(self) -> About:
        return self._record.about

    def _quantity(self, name: str) -> Quantity:
        if name not in (quantities := self._record.about.quantities):
            raise AdmbpyError(f"A forecast has no `{name}`.{suggest(name, quantities.names)}")
        return quantities[name]

    def _reference(self, name: str) -> np.ndarray:
        if name not in self._record.references:
            raise AdmbpyError(f"This needs `{name}`, which the model does not give. Pass it to `forecast`.")
        return self._record.references[name][:, None]

    def _by_year(self, name: str, **columns: np.ndarray) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self.options, self._quantity(name).axis_labels(1)], names=["option", "year"]
        )
        return pd.DataFrame({title: values.ravel() for title, values in columns.items()}, index)


def quadrants(biomass: np.ndarray, F: np.ndarray, Bmsy: Any, Fmsy: Any) -> dict[str, np.ndarray]:
    """Whether each is in each of `QUADRANTS`. An F that is Fmsy but for rounding counts as not above it."""
    enough, light = biomass >= Bmsy, (1 + 1e-9) * Fmsy >= F
    return dict(
        zip(QUADRANTS, (enough & light, ~enough & light, enough & ~light, ~enough & ~light), strict=True)
    )


def checked_references(**given: float | None) -> dict[str, float]:
    """Those that are not None, which must be positive numbers."""
    for name, value in given.items():
        if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
            raise AdmbpyError(f"`{name}` must be a number above 0, not {value!r:.60}.")
    return {name: float(value) for name, value in given.items() if value is not None}


def series_quantity(
    name: str, fit: Quantities, dim: str, labels: Sequence[str], years: np.ndarray
) -> Quantity:
    """A series by option or procedure, with the title and unit of the fit's quantity that it continues."""
    size = fit.get("spawning_biomass") or fit.get("biomass") or Quantity("", title="Biomass")
    like = {"biomass": size, "F": fit.get("F"), "recruits": fit.get("recruits")}.get(name)
    title, unit = (
        (like.title or name, like.unit) if like else (name.capitalize(), "" if name == "F" else size.unit)
    )
    return Quantity(
        name, (len(labels), len(years)), (dim, "year"), (np.array(labels), years), 0.0, title=title, unit=unit
    )


def forecast(
    fit: FitRecord,
    given: Mapping[str, Any],
    years: int,
    intermediate: Mapping[str, float] | None,
    recruitment: Iterable[int] | None,
    uncertainty: Any,
    draws: int,
    seed: int,
    references: Mapping[str, float],
) -> Forecast:
    """The arguments are those of `Fit.forecast`."""
    chosen, before = (
        options.options_of(given, whole_number("years", years, 1)),
        options.intermediate_of(intermediate),
    )
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    origin, points = points_of(fit, uncertainty, draws, rng)
    stock = Stock(origin)
    before = [options.Option("multiplier", [1.0])] * stock.fished + before
    populations = stock.at(points.x, points.u)
    recruits = Recruitment(populations, recruitment)
    noise = Noise.of(stock, len(before) + years, len(populations), rng if points.random else None)
    paths = [
        options.path(
            populations,
            [*((each, 0) for each in before), *((option, k) for k in range(years))],
            noise,
            recruits,
        )
        for option in chosen.values()
    ]
    values = {name: np.array([path[name] for path in paths]) for name in paths[0]}
    levels = {name: populations.start[name] for name in stock.references}
    levels |= {name: np.full(len(populations), value) for name, value in references.items()}

    good = np.isfinite(values["biomass"]).all(axis=(0, 2)) & np.isfinite(values["catch"]).all(axis=(0, 2))
    good &= np.isfinite([np.zeros(len(good)), *levels.values()]).all(axis=0)
    if not good.any():
        raise AdmbpyError("The model's dynamics or reference points are not finite in any draw.")
    problems = list(points.problems)
    if not good.all():
        problems.append(
            f"In {np.sum(~good):,} of {len(good):,} draws the forecast is not finite; they are left out."
        )
    missed = (np.abs(values["catch"] - (asked := values.pop("asked"))) > SHORTFALL * asked).any(axis=2)[
        :, good
    ]
    problems += [
        f"Under {label}, the catch cannot always be taken in {share:.1%} of the draws."
        for label, share in zip(chosen, missed.mean(axis=1), strict=True)
        if share
    ]
    if stock.random_walk and recruitment is None:
        problems.append(
            "Future recruitment is a random walk from its last estimate. To resample it, give `recruitment`."
        )
    values = {
        name: each[:, good] for name, each in values.items() if name != "recruits" or stock.has_recruits
    }
    for each in values.values():
        each.flags.writeable = False

    basis = f"of {good.sum():,} draws {points.source} (seed {seed})" if points.random else points.source
    basis += f", with {recruits.words}" * stock.has_recruits
    for option in before[stock.fished :]:
        basis += f", after {options.label_of(option.kind, option.value[0], 0)} in {stock.year + stock.fished}"
    quantities = Quantities(
        series_quantity(
            name, fit.results.quantities, "option", list(chosen), stock.year + np.arange(each.shape[2])
        )
        for name, each in values.items()
    )
    about = About(
        "forecast",
        fit.results.model,
        quantities,
        fit.provenance["data"],
        fit.results.nll,
        {"basis": basis, **references},
    )
    levels = {name: each[good] for name, each in levels.items()}
    _warn(f"{about.model} forecast", problems)
    return Forecast(
        ForecastRecord(about, values, levels, populations.start["catch"][good], len(before), problems)
    )


def reference_points(
    fit: FitRecord,
    spr: Sequence[float],
    recruitment: Iterable[int] | None,
    limit: float | None,
    uncertainty: Any,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """The arguments are those of `Fit.reference_points`."""
    if not all(0 < ratio < 1 for ratio in np.ravel(spr)):
        raise AdmbpyError(f"`spr` must be shares between 0 and 1, such as 0.35, not {spr!r}.")
    checked_references(limit=limit)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    origin, points = points_of(fit, uncertainty, draws, rng)
    stock = Stock(origin)
    rows, problems = (
        equilibrium.per_recruit(stock, np.ravel(spr).tolist()) if stock.has_recruits else ({}, [])
    )
    if stock.random_walk and recruitment is None:
        problems.append(
            "Recruitment is a random walk, so there is no Fmsy. Give years to resample in `recruitment`, and a `limit`."
        )
    else:
        more, trouble = equilibrium.simulated(stock, points, recruitment, limit, rng)
        rows, problems = rows | more, problems + trouble
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.attrs["problems"] = problems = points.problems + problems
    _warn(f"{fit.results.model} reference points", problems)
    return table


def _warn(subject: str, problems: Sequence[str]) -> None:
    if problems:
        warnings.warn(f"{subject}: {' '.join(problems)}", AdmbpyWarning, stacklevel=4)
