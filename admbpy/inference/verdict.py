"""Whether a fit can be trusted, as named checks made at its final point."""

from collections.abc import Iterable

import numpy as np

from admbpy.core.backend import Ending, Outputs
from admbpy.core.problem import Stage
from admbpy.core.quantities import element_name
from admbpy.core.verdict import Check, Finding, Verdict
from admbpy.inference.uncertainty import INVOLVED, Uncertainty
from admbpy.search.phases import Optimum
from admbpy.search.quadratic import CONVERGED_DECREMENT

_RUN_OFF = 3
"""A move from the start that, for the logarithm that an inert parameter usually is, means a factor of twenty."""


def judge(
    optimum: Optimum, outputs: Outputs, uncertainty: Uncertainty | None, others: Iterable[Finding] = ()
) -> Verdict:
    """The verdict on an optimum, given its outputs, its uncertainty if it has a Hessian, and any other findings."""
    return Verdict(
        [
            *_faults(optimum, outputs),
            *_search(optimum),
            *_curvature(optimum, uncertainty),
            *model_findings(optimum.stage, outputs),
            *(Finding(Check.ASSUMPTION, message) for message in optimum.stage.assumptions),
            *_bounds(optimum),
            *_balances(optimum),
            *optimum.findings,
            *optimum.backend.findings,
            *others,
        ]
    )


def _faults(optimum: Optimum, outputs: Outputs) -> list[Finding]:
    findings = []
    if outputs.faulty:
        reason = optimum.problem.explain(optimum.stage, optimum.point.x, optimum.point.u)
        findings.append(
            Finding(Check.FAULT, f"At the estimates: {reason or 'the model cannot be evaluated.'}")
        )
    bad = (~np.isfinite(outputs.reports)).nonzero()[0]
    if len(bad):
        name = element_name(optimum.stage.reports, bad[0])
        others = f", and {len(bad) - 1} more reported values are not finite" if len(bad) > 1 else ""
        findings.append(Finding(Check.REPORT, f"The reported `{name}` is {outputs.reports[bad[0]]}{others}."))
    return findings


def _search(optimum: Optimum) -> list[Finding]:
    local, parameters, point = optimum.quadratic, optimum.problem.parameters, optimum.point
    arrived = optimum.minimum.arrived
    findings = []
    if not arrived:
        if local is None:
            units = np.maximum(optimum.surface.size(point.x), 1e-300)
        else:
            units = local.along(np.ones(len(local.moving)))
        i = int(np.argmax(np.abs(units * point.gradient)))
        slope = f"the gradient in `{parameters.name(i)}` is still {point.gradient[i]:.3g}"
        if optimum.ending == Ending.EXHAUSTED:
            budget = optimum.budget
            advice = "Raise `max_evaluations`, or start nearer."
            findings.append(
                Finding(Check.BUDGET, f"The budget of {budget} evaluations ran out; {slope}. {advice}")
            )
        else:
            advice = (
                "The objective may have a kink or an edge here (`abs`, `where`, a NaN beyond it), or fall without "
                "limit. Try other starts, bounds or `posfun`."
            )
            findings.append(
                Finding(Check.GRADIENT, f"The search stopped short of an optimum: {slope}. {advice}")
            )
    if local is None:
        message = (
            "No Hessian was computed, so there are no standard errors and flat directions were not sought."
        )
        findings.append(Finding(Check.NO_HESSIAN, message))
    return findings


def _curvature(optimum: Optimum, uncertainty: Uncertainty | None) -> list[Finding]:
    local, parameters = optimum.quadratic, optimum.problem.parameters
    if local is None or uncertainty is None or not uncertainty.undetermined.size:
        return []
    findings = []
    alone = np.flatnonzero(uncertainty.inert)
    if len(alone):
        x, start = optimum.point.x[alone], optimum.surface.typical[alone]
        ran = np.abs(x - start) > _RUN_OFF
        cause = "it is unused, cancels out, or has run to an extreme"
        if ran.all() and len(alone) == 1:
            log = "; if it is the log of a variance, that variance is zero" if x[0] < start[0] else ""
            cause = f"it has run to {x[0]:.3g}, where it has no more effect{log}"
        message = (
            f"The objective is flat in {parameters.names(alone)}: {cause}. There is no standard error. "
            "Fix it, or give it a prior or a bound."
        )
        findings.append(Finding(Check.FLAT, message))
    weights = np.linalg.norm(uncertainty.undetermined, axis=1) * ~uncertainty.inert
    involved = [i for i in np.argsort(-weights, kind="stable") if weights[i] > INVOLVED]
    if involved:
        names = parameters.names(sorted(involved[:8]) + involved[8:])
        if local.falling.size and local.decrement > CONVERGED_DECREMENT:
            message = f"The Hessian is not positive definite in {names}: this point is not a minimum."
            findings.append(Finding(Check.SADDLE, message))
        else:
            message = (
                f"The objective is flat along a combination of {names}: the data do not determine these "
                "separately, and they have no standard errors. Fix one of them, or give it a prior."
            )
            findings.append(Finding(Check.FLAT, message))
    return findings


def model_findings(stage: Stage, outputs: Outputs) -> list[Finding]:
    """The doubts that hold and the penalties that are active: what the model itself has against a point."""
    flagged = [Finding(Check.DOUBT, each) for each in stage.doubts]
    flagged += [Finding(Check.ASSUMPTION, each) for each in stage.cautions]
    return [finding for finding, holds in zip(flagged, outputs.flags, strict=True) if holds] + [
        Finding(
            Check.PENALTY,
            f"The penalty `{name}` is active at the optimum ({value:.3g}), so the estimates are not those of "
            "the model as written. A floor has probably been reached, as when the catches cannot be taken.",
        )
        for name, value in zip(stage.components, outputs.components.tolist(), strict=True)
        if name in stage.penalties and value != 0
    ]


def _bounds(optimum: Optimum) -> list[Finding]:
    surface, x, parameters = optimum.surface, optimum.point.x, optimum.problem.parameters
    findings = []
    if not (on_bound := on_bounds(optimum)).any():
        return []
    for side, bound, nearer in (
        ("lower", surface.lower, np.less_equal),
        ("upper", surface.upper, np.greater),
    ):
        where = np.flatnonzero(on_bound & nearer(x - surface.lower, surface.upper - x))
        if len(where):
            verb = (
                f"is on its {side} bound ({bound[where[0]]:g})"
                if len(where) == 1
                else f"are on their {side} bounds"
            )
            rest = "There is no standard error there, and the others are conditional on it."
            findings.append(Finding(Check.BOUND, f"{parameters.names(where)} {verb}. {rest}"))
    return findings


def _balances(optimum: Optimum) -> list[Finding]:
    x, parameters = optimum.point.x, optimum.problem.parameters
    findings = []
    for name, block in parameters.blocks.items():
        if block.sum_to_zero:
            quantity, values = block.quantity, block.expand(x[parameters.spans[name]])
            outside = (values < quantity.lower) | (values > quantity.upper)
            if outside.any():
                i = int(np.argmax(outside))
                message = (
                    f"`{quantity.element(i)}` is {values[i]:.4g}, outside its bounds: as the element that makes "
                    "the sum zero it cannot rest on one. Widen the bounds, or give the vector a `process`."
                )
                findings.append(Finding(Check.BALANCE, message))
    return findings


def on_bounds(optimum: Optimum) -> np.ndarray:
    if optimum.quadratic is not None:
        return optimum.quadratic.on_bound
    surface, x = optimum.surface, optimum.point.x
    return surface.free & ((x == surface.lower) | (x == surface.upper))
