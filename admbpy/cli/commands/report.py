"""`admbpy report`"""

import secrets
from argparse import Namespace

from admbpy.cli.analysis import analyse
from admbpy.cli.commands import bootstrap, profile, project, retrospective, sample


def run(options: Namespace) -> int:
    if options.seed is None:
        options.seed = secrets.randbits(32)  # So that one number repeats the whole report.
    wanted = [
        (profile.step, options.profile),
        (retrospective.step, options.peels),
        (bootstrap.step, options.bootstrap),
        (sample.step, options.draws),
        (project.step, options.catch),
    ]
    steps = [step for step, asked in wanted if asked]
    return analyse(options, steps, project.check_can_project if options.catch else None)
