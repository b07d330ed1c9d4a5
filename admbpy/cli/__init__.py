"""The `admbpy` command.

Start-up time counts: a command's module is imported only when it runs, and `--help` loads neither JAX nor pandas.
"""

import importlib
import sys
from collections.abc import Sequence

from admbpy.cli import console
from admbpy.errors import AdmbpyError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with console.plain_warnings():
            return _run(argv)
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return console.INTERRUPTED
    except AdmbpyError as error:
        console.say(f"error: {error}")
        return console.BAD_INPUT


def _run(argv: list[str]) -> int:
    if argv[:1] == ["run"]:
        return importlib.import_module("admbpy.admb.run").main(argv[1:])
    from admbpy.cli.parser import build_parser

    try:
        options = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    return importlib.import_module(f"admbpy.cli.commands.{options.command}").run(options)
