"""The numbers of a fit, by name: all that is printed, queried and saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.parameters import Vector
from admbpy.core.quantities import Quantity, spans
from admbpy.core.verdict import Finding
from admbpy.inference.uncertainty import Uncertainty, uncertainty_at
from admbpy.inference.verdict import judge, on_bounds
from admbpy.search.phases import Optimum

PARAMETER, RANDOM, REPORT = "parameter", "random effect", "report"


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays run over every element of `quantities`, flattened: parameters, random effects, then reports."""

    model: str
    quantities: tuple[Quantity, ...]
    kinds: tuple[str, ...]
    estimates: np.ndarray
    errors: np.ndarray
    """0 for a constant, infinite where the data say nothing, NaN on a bound or without a Hessian."""
    estimated: np.ndarray
    """False for elements of parameters and random effects that were held."""
    gradients: np.ndarray
    """Of each element in the free values x, through the random effects' mode too: (elements, n)."""
    covariance: np.ndarray
    """Of x."""
    nll: float
    components: Mapping[str, float]
    findings: tuple[Finding, ...]
    free_parameters: int
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain facts about the run: evaluations, largest gradient, structure of the random effects."""

    def __post_init__(self) -> None:
        for array in (self.estimates, self.errors, self.estimated, self.gradients, self.covariance):
            array.flags.writeable = False

    @cached_property
    def places(self) -> dict[str, tuple[Quantity, slice]]:
        return {quantity.name: (quantity, span) for quantity, span in spans(self.quantities)}

    def find(self, name: str) -> tuple[Quantity, slice]:
        if name not in self.places:
            raise AdmbpyError(
                f"`{name}` is not a parameter, random effect or reported quantity.{suggest(name, self.places)}"
            )
        return self.places[name]

    def names(self, *kinds: str) -> list[str]:
        return [q.name for q, kind in zip(self.quantities, self.kinds, strict=True) if kind in kinds]

    def positions(self, names: Sequence[str]) -> np.ndarray:
        found = [self.find(name)[1] for name in names]
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in found)])

    def interval(self, name: str, level: float, symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
        """Flat. Symmetric on the log or logit scale that the bounds imply, or else on the natural one."""
        quantity, span = self.find(name)
        value, half = self.estimates[span], normal_quantile(level) * self.errors[span]
        if symmetric:
            return value - half, value + half
        low, high = (np.broadcast_to(bound, value.shape) for bound in (quantity.lower, quantity.upper))
        below, above = value - low, high - value
        ends = []
        with np.errstate(all="ignore"):
            for move, edge in ((-half, low), (half, high)):
                factor = np.exp(move / below + move / above)
                end = np.select(
                    [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)],
                    [
                        low + (high - low) / (1 + above / below / factor),
                        low + below * factor,
                        high - above / factor,
                    ],
                    value + move,
                )
                end = np.where((below > 0) & (above > 0), end, np.clip(value + move, low, high))
                ends.append(np.where(half == 0, value, np.where(np.isinf(half), edge, end)))
        return ends[0], ends[1]


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval."""
    if not 0 < level < 1:
        raise AdmbpyError(f"`level` must lie between 0 and 1, such as 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


@np.errstate(over="ignore", invalid="ignore")
def results_of(optimum: Optimum) -> Results:
    problem, stage, point, free = optimum.problem, optimum.stage, optimum.point, optimum.surface.free
    parameters, random = problem.parameters, problem.random
    uncertainty = None if optimum.quadratic is None else uncertainty_at(optimum.quadratic)
    evaluation = optimum.backend.outputs(point.x, point.u)
    components = dict(zip(stage.components, evaluation.components.tolist(), strict=True))
    details: dict[str, Any] = {
        "evaluations": optimum.evaluations,
        "max_gradient": _largest_gradient(optimum),
        "engine": optimum.backend.engine,
    }
    if random.size:
        components["random effects integral"] = point.value - sum(components.values())
        details["structure"] = optimum.backend.structure

    findings: list[Finding] = []
    estimates = np.concatenate([parameters.expand(point.x), random.expand(point.u), evaluation.reports])
    gradients, errors = np.zeros((len(estimates), 0)), np.full(len(estimates), np.nan)
    if uncertainty is not None:
        derived, given_x, findings = optimum.backend.sensitivities(point.x, point.u)
        gradients = np.concatenate([parameters.expand(np.eye(parameters.size)).T, derived])
        gradients[:, ~free] = 0.0
        errors = _errors(optimum, uncertainty, gradients, given_x)
    return Results(
        model=problem.name,
        quantities=(*parameters.quantities, *random.quantities, *stage.reports),
        kinds=(PARAMETER,) * len(parameters.blocks)
        + (RANDOM,) * len(random.blocks)
        + (REPORT,) * len(stage.reports),
        estimates=estimates,
        errors=errors,
        estimated=np.concatenate(
            [
                _any_of(parameters, free),
                _any_of(random, optimum.integrated),
                np.ones(len(evaluation.reports), bool),
            ]
        ),
        gradients=gradients,
        covariance=uncertainty.covariance if uncertainty else np.zeros((0, 0)),
        nll=point.value,
        components=components,
        findings=judge(optimum, evaluation, uncertainty, findings).findings,
        free_parameters=int(free.sum()),
        details=details,
    )


def _errors(
    optimum: Optimum, uncertainty: Uncertainty, gradients: np.ndarray, given_x: np.ndarray
) -> np.ndarray:
    """`given_x` is the variance of the trailing elements that remains when the parameters are known."""
    on_bound = on_bounds(optimum)
    bounded = (gradients[:, on_bound] != 0).any(axis=1)
    given = np.concatenate([np.zeros(len(gradients) - len(given_x)), given_x])
    ignored = on_bound
    if uncertainty.inert.any():
        # A standardised effect keeps its own spread when its variance runs to zero, wherever that stops.
        ignored = ignored | (
            uncertainty.inert & ((gradients * uncertainty.scale) ** 2 < 1e-4 * given[:, None])
        )
    variances = given + uncertainty.variances(
        np.where(ignored, 0.0, gradients) if ignored.any() else gradients
    )
    # What moves only with a parameter on a bound is not thereby known exactly.
    return np.where(bounded & (variances == 0), np.nan, np.sqrt(variances))


def _any_of(vector: Vector, chosen: np.ndarray) -> np.ndarray:
    """The elements that depend on any of the chosen free values."""
    return vector.expand(chosen.astype(float)) != 0


def _largest_gradient(optimum: Optimum) -> float:
    return float(np.abs(optimum.point.gradient[~on_bounds(optimum)]).max(initial=0.0))
