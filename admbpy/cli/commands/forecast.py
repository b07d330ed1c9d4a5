"""`admbpy forecast`"""

import secrets
from argparse import Namespace
from typing import Any

import pandas as pd

from admbpy import fisheries
from admbpy.advice.stock import require_dynamics
from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, table_text
from admbpy.cli.commands import bootstrap, sample

USUAL_MULTIPLIERS = (0.0, 0.5, 0.75, 1.0, 1.25)
"""The options if none are given."""


def run(options: Namespace) -> int:
    return analyse(options, [step], require_dynamics)


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    seed = secrets.randbits(32) if options.seed is None else options.seed
    shared, sound = future_settings(fitted, options, seed)
    given: dict[str, Any] = {
        name: list(dict.fromkeys(getattr(options, name))) or None for name in ("catch", "F", "multiplier")
    }
    given["rule"] = [fisheries.hockey_stick(*each) for each in options.rule] or None
    if not any(given.values()):
        given["multiplier"] = list(USUAL_MULTIPLIERS)
    console.say("Forecasting ...")
    more = {name: getattr(options, name) for name in ("years", "intermediate", "Bmsy", "Fmsy")}
    forecast = fitted.fit.forecast(**given, **more, **shared)
    made: dict[str, Any] = {"forecast": forecast}
    facts: dict[str, Any] = {"seed": seed, "options": forecast.table(options.level).reset_index()}
    text, problems = repr(forecast), forecast.problems
    if options.reference_points:
        points = fitted.fit.reference_points(
            recruitment=shared["recruitment"], limit=options.limit, seed=seed
        )
        made["reference_points"], facts["reference_points"] = (
            points,
            points.rename_axis("point").reset_index(),
        )
        text, problems = (
            f"{text}\n\nReference points\n{table_text(facts['reference_points'])}",
            problems + points.attrs["problems"],
        )
    series = {name: forecast.summary(name, options.level) for name in ("biomass", "F", "catch")}
    return StepResult(
        "forecast", text, pd.concat(series, names=["quantity"]).reset_index(), problems, sound, made, facts
    )


def future_settings(fitted: FittedSubject, options: Namespace, seed: int) -> tuple[dict[str, Any], bool]:
    """The arguments that forecasts and closed loops share, and whether the draws can be trusted."""
    uncertainty: Any = "normal"
    sound = True
    if options.draws:
        uncertainty = fitted.made.get("posterior") or sample.chains(fitted.fit, options, seed)
        sound = uncertainty.converged
    elif options.bootstrap:
        uncertainty = bootstrap.replicates(fitted.fit, options, seed, redraw=False)
        sound = bootstrap.is_sound(uncertainty)
    years = options.recruitment and range(options.recruitment[0], options.recruitment[1] + 1)
    return {"uncertainty": uncertainty, "recruitment": years, "limit": options.limit, "seed": seed}, sound
