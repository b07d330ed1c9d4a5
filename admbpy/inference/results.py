"""The numbers of a fit, by name: all that is printed, queried and saved."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from admbpy.core.intervals import normal_quantile, within_bounds
from admbpy.core.parameters import Vector
from admbpy.core.quantities import DERIVED, PARAMETER, RANDOM, REPORT, Quantities
from admbpy.core.verdict import Finding, Verdict
from admbpy.inference.projections import collapse
from admbpy.inference.uncertainty import Uncertainty, uncertainty_at
from admbpy.inference.verdict import judge, on_bounds
from admbpy.search.phases import Optimum


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays run over every element of `quantities`, flattened: parameters, random effects, then reports."""

    model: str
    quantities: Quantities
    estimates: np.ndarray
    errors: np.ndarray
    """0 for a constant, infinite where the data say nothing, NaN on a bound, after a collapse or with no Hessian."""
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
    derivations: np.ndarray | None = None
    """The gradient of each derived element in the model's own elements. A saved fit does not keep it."""

    def __post_init__(self) -> None:
        for array in (self.estimates, self.errors, self.estimated, self.gradients, self.covariance):
            array.flags.writeable = False

    @cached_property
    def verdict(self) -> Verdict:
        return Verdict(self.findings)

    @property
    def reml_parameters(self) -> int:
        """How many free values of parameters were integrated out with the random effects."""
        return int(self.details.get("reml_parameters", 0))

    @property
    def closed_form_parameters(self) -> int:
        """How many parameters the model estimates itself, such as a catchability as a mean ratio."""
        return sum(quantity.estimated for quantity in self.quantities)

    @property
    def counted_parameters(self) -> int:
        """All that were estimated from the data, by whatever means."""
        return self.free_parameters + self.reml_parameters + self.closed_form_parameters

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * self.counted_parameters

    def intervals(
        self, positions: np.ndarray | slice, level: float, symmetric: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends for these elements: within their bounds, or else the estimate ± z·SE if `symmetric`."""
        value, half = self.estimates[positions], normal_quantile(level) * self.errors[positions]
        if symmetric:
            return value - half, value + half
        low, high = self.quantities.bounds[:, positions]
        return within_bounds(value, -half, low, high), within_bounds(value, half, low, high)

    def without_derived(self) -> "Results":
        """The results of the model itself."""
        if not self.quantities.of(DERIVED):
            return self
        quantities = self.quantities.without_derived()
        arrays = ("estimates", "errors", "estimated", "gradients")
        own: dict[str, Any] = {name: getattr(self, name)[: quantities.size] for name in arrays}
        return replace(self, quantities=quantities, derivations=None, **own)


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
    if reml := getattr(problem, "reml", ()):
        details["reml_parameters"] = sum(int(optimum.integrated[random.spans[n]].sum()) for n in set(reml))
    if random.size:
        components["random effects integral"] = point.value - sum(components.values())
        details["structure"] = optimum.backend.structure

    findings: list[Finding] = []
    quantities = Quantities.by_kind(
        {PARAMETER: parameters.quantities, RANDOM: random.quantities, REPORT: stage.reports}
    )
    estimates = np.concatenate([parameters.expand(point.x), random.expand(point.u), evaluation.reports])
    gradients, errors = np.zeros((len(estimates), 0)), np.full(len(estimates), np.nan)
    if uncertainty is not None:
        derived, given_x, findings = optimum.backend.sensitivities(point.x, point.u)
        gradients = np.concatenate([parameters.expand(np.eye(parameters.size)).T, derived])
        gradients[:, ~free] = 0.0
        errors = _errors(optimum, uncertainty, gradients, given_x)
        future_catch = getattr(problem, "data", {}).get("future_catch")
        beyond, collapsed = collapse(quantities, estimates, errors, future_catch)
        errors[beyond], gradients[beyond], findings = np.nan, np.nan, [*findings, *collapsed]
    return Results(
        model=problem.name,
        quantities=quantities,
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
