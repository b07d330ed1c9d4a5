"""`admbpy retrospective`"""

from argparse import Namespace

from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, flat


def run(options: Namespace) -> int:
    return analyse(options, [step])


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    console.say(f"Refitting {options.peels} peels ...")
    result = fitted.fit.retrospective(
        options.peels, dim=options.dim, method=options.peel_by, by_series=options.by_series
    )
    return StepResult(
        name="retrospective",
        text=repr(result),
        table=flat(result.summary()),
        problems=result.problems,
        sound=bool(result.converged.all()),
        for_report={"retrospective": result},
        facts={"method": result.method, "years": result.years},
    )
