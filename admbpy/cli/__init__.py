"""The `admbpy` command.

Start-up time counts: a command's module is imported only when it runs, and `--help` loads neither JAX
nor pandas.
"""

import gc
import importlib
import sys
from collections.abc import Sequence

from admbpy.cli import console

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Without `argv`, the process is taken to end with it."""
    if argv is not None:
        return _guarded(list(argv))
    # Importing JAX and pandas makes many objects and little garbage. By default the collector walks them
    # again and again, and once more at exit.
    gc.set_threshold(200_000)
    status = _guarded(sys.argv[1:])
    console.flush()
    gc.freeze()
    return status


def _guarded(argv: list[str]) -> int:
    search_path = list(sys.path)
    try:
        with console.any_character():
            return _run(argv)
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return console.INTERRUPTED
    except BrokenPipeError:
        return console.PIPE_CLOSED
    except Exception as error:
        from admbpy.cli.failures import explain

        return explain(error)
    finally:
        sys.path[:] = search_path


def _run(argv: list[str]) -> int:
    if argv[:1] == ["run"]:
        return importlib.import_module("admbpy.admb.run").main(argv[1:])
    from admbpy.cli.parser import parse

    try:
        options = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with console.plain_warnings():
        return importlib.import_module(f"admbpy.cli.commands.{options.command}").run(options)
