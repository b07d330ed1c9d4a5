"""`admbpy list`"""

from argparse import Namespace

from admbpy.cli import console
from admbpy.models.catalogue import ASSESSMENTS


def run(options: Namespace) -> int:
    rows = [(name, each.title, f"{each.data} data") for name, each in ASSESSMENTS.items()]
    console.show(f"Assessments, for `admbpy fit NAME`:\n{console.columns(rows)}")
    return console.SUCCESS
