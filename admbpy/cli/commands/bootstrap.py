"""`admbpy bootstrap`"""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, summary_of

if TYPE_CHECKING:
    from admbpy.results.fit import Fit
    from admbpy.results.sweeps.base import Sweep
    from admbpy.results.sweeps.bootstrap import Bootstrap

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


def replicates(fit: Fit, options: Namespace, seed: int | None, **more: Any) -> Bootstrap:
    console.say(f"Refitting {options.bootstrap} replicates ...")
    return fit.bootstrap(
        options.bootstrap, seed=seed, resample=options.resample, workers=options.workers, **more
    )


def is_sound(result: Sweep) -> bool:
    return bool(result.converged.mean() >= _LEAST_SHARE_CONVERGED)
