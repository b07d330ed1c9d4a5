"""`admbpy bootstrap`"""

from argparse import Namespace
from typing import Any

from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, summary_of

_LEAST_SHARE_CONVERGED = 0.9  # With more failures, those that are left are not a fair sample.


def run(options: Namespace) -> int:
    return analyse(options, [step])


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    result = replicates(fitted.fit, options, options.seed, path=options.store)
    return StepResult(
        name="bootstrap",
        text=repr(result),
        table=summary_of(result, options.level),
        problems=result.problems,
        sound=is_sound(result),
        for_report={"bootstrap": result},
        facts={"seed": result.seed, "replicates": result.counts},
        writers={"raw_csv": result.table},
    )


def replicates(fit: Any, options: Namespace, seed: int | None, **more: Any) -> Any:
    console.say(f"Refitting {options.bootstrap} replicates ...")
    return fit.bootstrap(
        options.bootstrap, seed=seed, resample=options.resample, workers=options.workers, **more
    )


def is_sound(result: Any) -> bool:
    return bool(result.converged.mean() >= _LEAST_SHARE_CONVERGED)
