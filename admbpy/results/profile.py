"""`Profile`, the result of `fit.profile`."""

import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.elements import by_element
from admbpy.core.errors import AdmbpyError, AdmbpyWarning
from admbpy.core.quantities import spans
from admbpy.inference.profile import Limit, Tracer
from admbpy.inference.profile_slices import Slice, Target
from admbpy.inference.results import PARAMETER, RANDOM, Results, normal_quantile
from admbpy.results import display
from admbpy.results.estimates import Estimates
from admbpy.search.phases import Optimum


class Profile:
    """The objective, minimised over everything else, as a function of one quantity."""

    def __init__(
        self, fit: Estimates, name: str, label: Any, values: Sequence[float] | None, level: float = 0.99
    ) -> None:
        optimum = fit._live("A profile")
        target, position = _target(fit._results, optimum, name, label)
        self._fit = self._best = fit
        self._position, self._tabulated = position, normal_quantile(level)
        self._tracer = Tracer(optimum, target)
        self._limits: dict[float, tuple[Limit, Limit]] = {}
        self._problems: list[str] = []
        self._values = None if values is None else _checked(target, values)
        if values is None and not self._tracer.estimated:
            raise AdmbpyError(
                f"`{target.name}` is not estimated. To refit at other values of it, pass `values=[...]`."
            )
        if not fit.converged:
            self._problems.append("The fit that this profile starts from did not converge.")
        share = _share_of_effects(fit._results, position)
        if share > 0.01:
            self._note(
                f"`{target.name}` depends on the random effects, and is profiled at their mode. That "
                f"leaves out their own variation, {share:.0%} of its variance, so intervals are too narrow "
                "for the quantity itself. `fit.interval` and `fit.sample` include it."
            )
        self._tabulate()

    @property
    def name(self) -> str:
        """Of the element, such as `B[1994]`."""
        return self._tracer.target.name

    @property
    def estimate(self) -> float:
        """The quantity at the best optimum known."""
        return self._tracer.centre.value

    @property
    def better(self) -> Any:
        """A `Fit` with a lower objective that the profile came upon, or None. Intervals start from it."""
        return None if self._best is self._fit else self._best

    @property
    def problems(self) -> list[str]:
        """What a reader of this profile, and of the intervals asked of it so far, must know."""
        return list(self._problems)

    def table(self, *, relative: bool = True) -> pd.DataFrame:
        """The objective, `total`, and each of its components, with the quantity's values as the index.

        If `relative`, each column is the change from the optimum. A row is NaN where no minimum was found.
        """
        names = list(self._tracer.optimum.stage.components)
        names += ["random effects integral"] if self._tracer.centre.u.size else []

        def row(each: Slice | None) -> np.ndarray:
            if each is None:
                return np.full(len(names) + 1, np.nan)
            return np.array([each.nll, *each.components, each.nll - each.components.sum()])[: len(names) + 1]

        rows = np.array([row(each) for each in self._rows.values()]) - (
            row(self._tracer.centre) if relative else 0
        )
        return pd.DataFrame(rows, pd.Index(list(self._rows), name=self.name), ["total", *names])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval `(lower, upper)`, solved for and not read off the table.

        A side that never rises enough is infinite or the bound, one that could not be followed is NaN, and
        either comes with a warning. `sides` says which.
        """
        lower, upper = self._solve(level)
        return lower.value, upper.value

    def sides(self, level: float = 0.95) -> tuple[str, str]:
        """What each end of the interval is: "found", "bound", "open" or "failed"."""
        lower, upper = self._solve(level)
        return lower.kind, upper.kind

    def __repr__(self) -> str:
        lines = [
            f"Profile of {self.name}: estimate {display.number(self.estimate)}, {len(self._rows)} points"
        ]
        if self._tracer.estimated:
            with warnings.catch_warnings(action="ignore", category=AdmbpyWarning):
                ends = self._solve(0.95)
            words = [
                display.number(end.value) + ("" if end.kind == "found" else f" ({end.kind})") for end in ends
            ]
            lines.append(f"95% likelihood-ratio interval: {words[0]} to {words[1]}")
        return "\n".join(lines + display.bullets(self._problems))

    @property
    def _se(self) -> float:
        return float(self._best._results.errors[self._position])

    def _tabulate(self) -> None:
        tracer, start = self._tracer, None
        self._rows: dict[float, Slice | None]
        while start is not tracer.optimum:
            start = tracer.optimum
            if tracer.estimated:
                self._rows = {each.value: each for each in tracer.trace(self._tabulated)}
            if self._values is not None:
                self._rows = dict(zip(self._values, tracer.at(self._values), strict=True))
        if tracer.optimum is not self._best._optimum:
            self._best = type(self._fit)._of(tracer.optimum, warn=False)
            self._limits.clear()
            self._note(
                f"The profile found a better optimum: the objective is {self._best.nll:.4f} at "
                f"`{self.name}` = {self.estimate:.6g}, against the fit's {self._fit.nll:.4f}. Use "
                "`profile.better` in place of the fit. The profile is measured from it."
            )
        lost = [f"{value:g}" for value, each in self._rows.items() if each is None]
        if lost:
            self._note(f"No minimum was found with `{self.name}` at {textwrap.shorten(', '.join(lost), 80)}.")

    def _solve(self, level: float) -> tuple[Limit, Limit]:
        z, tracer = normal_quantile(level), self._tracer
        if not tracer.estimated:
            raise AdmbpyError(f"`{self.name}` was not estimated, so it has no likelihood-ratio interval.")
        while level not in self._limits:
            self._limits[level] = tracer.limits(z)
            if tracer.optimum is not self._best._optimum:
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
        rise = f"the objective has risen by {last.nll - self._tracer.centre.nll:.3g} at {last.value:.6g}"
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
        if message not in self._problems:
            self._problems.append(message)
        warnings.warn(message, AdmbpyWarning, stacklevel=depth)


def _target(results: Results, optimum: Optimum, name: str, label: Any) -> tuple[Target, int]:
    """What a name and label refer to, and its position in the results."""
    whole = name if name in results.places else name.partition("[")[0]
    quantity, span = results.find(whole)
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
    if whole in results.names(RANDOM):
        raise AdmbpyError(
            f"`{whole}` is integrated out, so it has no profile. Use `fit.interval` or `fit.sample`."
        )
    lower, upper = (float(np.broadcast_to(b, quantity.size)[i]) for b in (quantity.lower, quantity.upper))
    parameters = optimum.problem.parameters
    weights, report = np.zeros(parameters.size), None
    if whole in results.names(PARAMETER):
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
    for value in array[(array < target.lower) | (array > target.upper)][:1]:
        raise AdmbpyError(
            f"`values` has {value:g}, outside the bounds ({target.lower:g}, {target.upper:g}) of "
            f"`{target.name}`."
        )
    return list(array.tolist())


def _share_of_effects(results: Results, position: int) -> float:
    """The part of an element's variance that would remain if the parameters were known."""
    gradient, error = results.gradients[position], results.errors[position]
    if not results.names(RANDOM) or not 0 < error < np.inf:
        return 0.0
    return float(1 - gradient @ results.covariance @ gradient / error**2)
