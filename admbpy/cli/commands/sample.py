"""`admbpy sample`"""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING

from admbpy.cli import console
from admbpy.cli.analysis import FittedSubject, StepResult, analyse, summary_of
from admbpy.results.result import record_of

if TYPE_CHECKING:
    from admbpy.results.fit import Fit
    from admbpy.results.posterior import Posterior


def run(options: Namespace) -> int:
    return analyse(options, [step])


def step(fitted: FittedSubject, options: Namespace) -> StepResult:
    posterior = chains(fitted.fit, options, options.seed)
    return StepResult(
        name="posterior",
        text=record_of(posterior).printout(options.full).text(),
        table=summary_of(posterior, options.level),
        problems=posterior.problems,
        sound=posterior.converged,
        for_report={"posterior": posterior},
        facts={"sampling": posterior.provenance["sampling"]},
        writers={"raw_csv": posterior.to_pandas, "save": posterior.save},
    )


def chains(fit: Fit, options: Namespace, seed: int | None) -> Posterior:
    console.say(f"Sampling {options.chains} chains of {options.draws} draws ...")
    names = ("chains", "method", "warmup", "thin", "target_acceptance", "max_depth", "random_effects")
    return fit.sample(options.draws, seed=seed, **{name: getattr(options, name) for name in names})
