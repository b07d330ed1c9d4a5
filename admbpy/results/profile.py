"""`Profile`, the result of `fit.profile`."""

import textwrap
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.elements import by_element
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.intervals import normal_quantile
from admbpy.core.quantities import PARAMETER, RANDOM, Quantities, spans
from admbpy.inference.profile import Limit, Tracer
from admbpy.inference.profile_slices import Slice, Target
from admbpy.inference.results import Results, results_of
from admbpy.results import display
from admbpy.results.fit_record import FitRecord
from admbpy.results.result import About, Result
from admbpy.search.phases import Optimum

_TABULATED = 0.99
"""The level of the interval that the table covers by default."""


class ProfileRecord:
    """A profile's slices and limits. It grows as intervals are asked for, and may come upon a better optimum."""

    def __init__(
        self,
        fit: FitRecord,
        name: str,
        label: Hashable,
        values: Sequence[float] | None,
        as_fit: Callable[[FitRecord], Result[FitRecord]],
    ) -> None:
        optimum = fit.live("A profile")
        target, position = _target(fit.results, optimum, name, label)
        self.fit = self.best = fit
        self.better: Result[FitRecord] | None = None
        self.name, self.tracer = target.name, Tracer(optimum, target)
        self.problems: list[str] = []
        self._position, self._as_fit = position, as_fit
        self._limits: dict[float, tuple[Limit, Limit]] = {}
        self._values = None if values is None else _checked(target, values)
        if values is None and not self.tracer.estimated:
            raise AdmbpyError(
                f"`{target.name}` is not estimated. To refit at other values of it, pass `values=[...]`."
            )
        if not fit.results.verdict.converged:
            self.problems.append("The fit that this profile starts from did not converge.")
        share = _share_of_effects(fit.results, position)
        if share > 0.01:
            self._note(
                f"`{target.name}` depends on the random effects, and is profiled at their mode. That "
                f"leaves out their own variation, {share:.0%} of its variance, so intervals are too narrow "
                "for the quantity itself. `fit.interval` and `fit.sample` include it."
            )
        self._tabulate()

    @property
    def estimated(self) -> bool:
        """Whether the quantity was free in the fit. One that was fixed has a table of refits, but no interval."""
        return self.tracer.estimated

    @property
    def se(self) -> float:
        """The quantity's standard error at the best optimum."""
        return float(self.best.results.errors[self._position])

    def _tabulate(self) -> None:
        tracer, start = self.tracer, None
        self.rows: dict[float, Slice | None]
        while start is not tracer.optimum:
            start = tracer.optimum
            if tracer.estimated:
                self.rows = {each.value: each for each in tracer.trace(normal_quantile(_TABULATED))}
            if self._values is not None:
                self.rows = dict(zip(self._values, tracer.at(self._values), strict=True))
        if tracer.optimum is not self.best.optimum:
            self.best = FitRecord(results_of(tracer.optimum), tracer.optimum)
            self.better = self._as_fit(self.best)
            self._limits.clear()
            self._note(
                f"The profile found a better optimum: the objective is {self.best.results.nll:.4f} at "
                f"`{self.name}` = {tracer.centre.value:.6g}, against the fit's {self.fit.results.nll:.4f}. Use "
                "`profile.better` in place of the fit. The profile is measured from it."
            )
        lost = [f"{value:g}" for value, each in self.rows.items() if each is None]
        if lost:
            self._note(f"No minimum was found with `{self.name}` at {textwrap.shorten(', '.join(lost), 80)}.")

    def limits(self, level: float) -> tuple[Limit, Limit]:
        z, tracer = normal_quantile(level), self.tracer
        if not tracer.estimated:
            raise AdmbpyError(f"`{self.name}` was not estimated, so it has no likelihood-ratio interval.")
        while level not in self._limits:
            self._limits[level] = tracer.limits(z)
            if tracer.optimum is not self.best.optimum:
                self._tabulate()
        lower, upper = self._limits[level]
        for side, limit in (("lower", lower), ("upper", upper)):
            if (remark := self._remark(limit, z)) is not None:
                self._note(f"The {side} end of the {100 * level:g}% interval of `{self.name}` {remark}", 4)
        within = [each.nll for each in tracer.slices if lower.value < each.value < upper.value]
        if max(within, default=-np.inf) > tracer.centre.nll + z**2 / 2 + 1e-2:
            self._note(
                f"The {100 * level:g}% interval of `{self.name}` spans separate modes. Look at the table.", 4
            )
        return lower, upper

    def _remark(self, limit: Limit, z: float) -> str | None:
        last, stage = limit.last, limit.last.stage
        rise = f"the objective has risen by {last.nll - self.tracer.centre.nll:.3g} at {last.value:.6g}"
        rise += f", where {z**2 / 2:.3g} is needed"
        if limit.kind == "open":
            return f"is open: {rise}, and rises no further."
        if limit.kind == "bound":
            return f"is set by a bound, not by the data: {rise}."
        if limit.kind == "failed":
            return f"was not found: {rise}, and no minimum could be followed beyond."
        if last.flags.any():
            return f"is at a point that the model doubts: {stage.doubts[np.argmax(last.flags)]}"
        for name, value in zip(stage.components, last.components, strict=True):
            if name in stage.penalties and value != 0:
                return f"depends on the penalty `{name}`, which is {value:.3g} there."
        return None

    def _note(self, message: str, depth: int = 5) -> None:
        if message not in self.problems:
            self.problems.append(message)
        warnings.warn(message, AdmbpyWarning, stacklevel=depth)


class Profile(Result[ProfileRecord]):
    """The objective, minimised over everything else, as a function of one quantity. `Fit.profile` makes one.

    >>> lower, upper = fit.profile("MSY").interval()
    >>> lower < fit.estimate("MSY") < upper
    True
    """

    @property
    def name(self) -> str:
        """The name of the element, such as `B[1994]`."""
        return self._record.tracer.target.name

    @property
    def estimate(self) -> float:
        """The quantity at the best optimum known."""
        return self._record.tracer.centre.value

    @property
    def better(self) -> Any:
        """A `Fit` with a lower objective that the profile came upon, or None. Intervals start from it."""
        return self._record.better

    @property
    def problems(self) -> list[str]:
        """What a reader of this profile, and of the intervals asked of it so far, must know."""
        return list(self._record.problems)

    def table(self, *, relative: bool = True) -> pd.DataFrame:
        """The objective, `total`, and each of its components, with the quantity's values as the index.

        If `relative`, each column is the change from the optimum. A row is NaN where no minimum was found.
        """
        names = list(self._record.tracer.optimum.stage.components)
        names += ["random effects integral"] if self._record.tracer.centre.u.size else []

        def row(each: Slice | None) -> np.ndarray:
            if each is None:
                return np.full(len(names) + 1, np.nan)
            return np.array([each.nll, *each.components, each.nll - each.components.sum()])[: len(names) + 1]

        rows = np.array([row(each) for each in self._record.rows.values()]) - (
            row(self._record.tracer.centre) if relative else 0
        )
        return pd.DataFrame(rows, pd.Index(list(self._record.rows), name=self.name), ["total", *names])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval `(lower, upper)`, solved for and not read off the table.

        A side that never rises enough is infinite or the bound, one that could not be followed is NaN, and
        either comes with a warning. `sides` says which.
        """
        lower, upper = self._record.limits(level)
        return lower.value, upper.value

    def sides(self, level: float = 0.95) -> tuple[str, str]:
        """What each end of the interval is: "found", "bound", "open" or "failed"."""
        lower, upper = self._record.limits(level)
        return lower.kind, upper.kind

    def __repr__(self) -> str:
        lines = [
            f"Profile of {self.name}: estimate {display.number(self.estimate)}, {len(self._record.rows)} points"
        ]
        if self._record.tracer.estimated:
            with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                ends = self._record.limits(0.95)
            words = [
                display.number(end.value) + ("" if end.kind == "found" else f" ({end.kind})") for end in ends
            ]
            lines.append(f"95% likelihood-ratio interval: {words[0]} to {words[1]}")
        return "\n".join(lines + display.bullets(self._record.problems))

    def _about(self) -> About:
        fit = self._record.fit
        settings = {"points": len(self._record.rows)}
        return About(
            "profile", fit.results.model, Quantities(), fit.provenance["data"], fit.results.nll, settings
        )


def _target(results: Results, optimum: Optimum, name: str, label: Hashable) -> tuple[Target, int]:
    """What a name and label refer to, and its position in the results."""
    whole = name if name in results.quantities else name.partition("[")[0]
    quantity, span = results.quantities[whole], results.quantities.span(whole)
    elements = quantity.elements()
    if label is not None:
        chosen = np.flatnonzero(by_element(quantity, {label: 1.0}, "label") == 1).tolist()
    elif whole != name:
        chosen = [i for i, each in enumerate(elements) if each.replace(" ", "") == name.replace(" ", "")]
    else:
        chosen = list(range(quantity.size))
    if len(chosen) != 1:
        raise AdmbpyError(
            f"A profile is of one number, and `{name}` is {len(chosen) or 'not one'}. Name an element, from "
            f'"{elements[0]}" to "{elements[-1]}".'
        )
    (i,) = chosen
    if whole in results.quantities.of(RANDOM):
        raise AdmbpyError(
            f"`{whole}` is integrated out, so it has no profile. Use `fit.interval` or `fit.sample`."
        )
    lower, upper = quantity.bounds(i)
    parameters = optimum.problem.parameters
    weights, report = np.zeros(parameters.size), None
    if whole in results.quantities.of(PARAMETER):
        block = parameters.blocks[whole]
        weights[parameters.spans[whole]] = block.expand(np.eye(len(block.leaders)))[:, i]
    else:
        report = i + next(own.start for each, own in spans(optimum.stage.reports) if each.name == whole)
        if results.errors[span.start + i] == 0 or not optimum.surface.free.any():
            raise AdmbpyError(
                f"`{elements[i]}` does not vary with the estimated parameters, so it has no profile."
            )
    return Target(elements[i], weights, report, lower, upper), span.start + i


def _checked(target: Target, values: Sequence[float]) -> list[float]:
    try:
        array = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if not array.size or not np.isfinite(array).all():
        raise AdmbpyError(f"`values` must be one or more finite numbers, not {values!r:.80}.")
    if len(outside := array[(array < target.lower) | (array > target.upper)]):
        raise AdmbpyError(
            f"`values` has {outside[0]:g}, outside the bounds ({target.lower:g}, {target.upper:g}) of "
            f"`{target.name}`."
        )
    return list(array.tolist())


def _share_of_effects(results: Results, position: int) -> float:
    """The part of an element's variance that would remain if the parameters were known."""
    gradient, error = results.gradients[position], results.errors[position]
    if not results.quantities.of(RANDOM) or not 0 < error < np.inf:
        return 0.0
    return float(1 - gradient @ results.covariance @ gradient / error**2)
