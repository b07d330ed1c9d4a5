"""`admbpy report`"""

import secrets
from argparse import Namespace
from typing import Any

import admbpy as ad
from admbpy.advice.stock import has_dynamics, require_dynamics
from admbpy.cli.analysis import FittedSubject, StepResult, analyse
from admbpy.cli.commands import bootstrap, forecast, profile, project, retrospective, sample
from admbpy.cli.declared import declared


def run(options: Namespace) -> int:
    if options.seed is None:
        options.seed = secrets.randbits(32)  # So that one number repeats the whole report.
    # Constant catches alone are projected with standard errors, if the model can do that.
    names = (
        "F",
        "multiplier",
        "rule",
        "intermediate",
        "recruitment",
        "limit",
        "Bmsy",
        "Fmsy",
        "reference_points",
    )
    forecasting = any(getattr(options, name) for name in names)

    def future(fitted: FittedSubject, options: Namespace) -> StepResult:
        return (forecast if forecasts(fitted.subject.model) else project).step(fitted, options)

    def forecasts(model: Any) -> bool:
        return forecasting or (has_dynamics(model) and "future_catch" not in declared(model, ad.Data))

    def check(model: Any) -> None:
        (require_dynamics if forecasts(model) else project.check_can_project)(model)

    wanted = [
        (profile.step, options.profile),
        (retrospective.step, options.peels),
        (bootstrap.step, options.bootstrap),
        (sample.step, options.draws),
        (future, options.catch or forecasting),
    ]
    return analyse(
        options, [step for step, asked in wanted if asked], check if options.catch or forecasting else None
    )
