"""`admbpy fit`"""

from argparse import Namespace

from admbpy.cli.analysis import analyse


def run(options: Namespace) -> int:
    return analyse(options)
