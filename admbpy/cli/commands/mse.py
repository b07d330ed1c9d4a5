"""`admbpy mse`"""

import secrets
from argparse import Namespace
from pathlib import Path
from typing import Any

from admbpy import fisheries
from admbpy.advice.closed_loop import Procedure
from admbpy.advice.stock import require_dynamics
from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse
from admbpy.cli.commands import bootstrap, forecast
from admbpy.core.errors import AdmbpyError
from admbpy.core.user_file import functions_in
from admbpy.sweeps import store


def run(options: Namespace) -> int:
    procedures: dict[str, Any] = {f"catch {catch:.10g}": catch for catch in options.catch}
    procedures |= {fisheries.hockey_stick(*rule).__name__: _assessed(*rule) for rule in options.rule}
    if options.procedures:
        procedures |= functions_in(Path(options.procedures))
    if not procedures:
        raise AdmbpyError(
            "Give something to test: --catch C, --rule F,TRIGGER, or --procedures FILE.py with functions in it."
        )
    same_trigger = len(options.rule) == 2 and options.rule[0][1] == options.rule[1][1]
    if options.tune and (
        len(procedures) != 2 or not (len(options.catch) == 2 or same_trigger) or options.store
    ):
        raise AdmbpyError(
            "--tune needs just two of --catch, or two of --rule with one trigger, and no --store."
        )
    return analyse(options, [lambda fitted, options: step(fitted, options, procedures)], require_dynamics)


def step(fitted: FittedSubject, options: Namespace, procedures: dict[str, Any]) -> StepResult:
    stored = store.stored_header(options.store)
    seed = options.seed if options.seed is not None else stored["seed"] if stored else secrets.randbits(32)
    settings, sound = forecast.future_settings(fitted, options, seed or 0)
    settings |= {"n": options.runs, "years": options.years, "implementation_sd": options.implementation_sd}
    settings |= {"workers": options.workers, "engine": options.engine}
    console.say(f"Running {options.runs} closed loops of {options.years} years ...")
    facts: dict[str, Any] = {"seed": seed}
    if options.tune and options.rule:
        (low, trigger), (high, _) = options.rule
        facts["tuned"], result = fitted.fit.tune(
            lambda F: _assessed(F, trigger), (low, high), options.tune, **settings
        )
    elif options.tune:
        facts["tuned"], result = fitted.fit.tune(lambda catch: catch, options.catch, options.tune, **settings)
    else:
        result = fitted.fit.mse(procedures, path=options.store, **settings)
    table, sound = result.performance().reset_index(), sound and bootstrap.is_sound(result)
    return StepResult(
        "mse", repr(result), table, result.problems, sound, {"mse": result}, facts, {"raw_csv": result.table}
    )


def _assessed(F: float, trigger: float) -> Procedure:
    """The hockey stick, applied to the latest biomass of a refit."""
    rule = fisheries.hockey_stick(F, trigger)

    def procedure(data: Any, estimates: Any) -> dict[str, float]:
        biomass = getattr(estimates, "spawning_biomass", None)
        return {"F": rule((estimates.biomass if biomass is None else biomass)[-1])}

    return procedure
