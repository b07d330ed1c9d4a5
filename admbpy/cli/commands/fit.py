"""`admbpy fit`"""

from argparse import Namespace

from admbpy.cli import console
from admbpy.errors import AdmbpyError
from admbpy.models.catalogue import ASSESSMENTS


def run(options: Namespace) -> int:
    if options.model not in ASSESSMENTS:
        raise AdmbpyError(f"No assessment is named {options.model!r}. See `admbpy list`.")
    assessment = ASSESSMENTS[options.model]
    fit = assessment.build().fit()
    console.show(f"{assessment.title} ({assessment.data} data)\n{fit}")
    if assessment.table:
        console.show(f"\n{assessment.table(fit)}")
    if options.report:
        from admbpy.report import write_report

        write_report(fit, options.report)
    return console.SUCCESS if fit.converged else console.NOT_CONVERGED
