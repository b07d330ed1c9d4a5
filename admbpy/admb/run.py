"""`admbpy run MODEL [flags]`: ADMB's command line, for a template or a Python class."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from admbpy import __version__
from admbpy.admb.flags import HELP, VERSION, Flags, help_text
from admbpy.admb.stale import remove_stale
from admbpy.core.errors import AdmbpyError, AdmbpyWarning

CONVERGED, NOT_CONVERGED, BAD_INPUT = range(3)


def main(argv: Sequence[str]) -> int:
    """Run the model `argv[0]` with the flags that follow, in the current folder. Returns the exit status."""
    words = [str(word) for word in argv]
    if HELP.intersection(words) - {"-h"} or words in (["-h"], []):
        print(help_text(), file=sys.stdout if words else sys.stderr)
        return CONVERGED if words else BAD_INPUT
    if VERSION.intersection(words):
        # adnuts reads ADMB's version from the start of the third line.
        print(f"admbpy {__version__}\n\nADMB-13.2 is the release whose flags and files it follows.")
        return CONVERGED
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(action="always", category=AdmbpyWarning):
        warnings.showwarning = show
        try:
            return CONVERGED if _run(words[0], words[1:]) else NOT_CONVERGED
        except (AdmbpyError, OSError) as error:
            # A template may stop by itself with exit(0), as after writing simulated data.
            finished = getattr(error, "status", None) == 0
            print(error if finished else f"Error: {error}", file=sys.stderr)
            return CONVERGED if finished else BAD_INPUT


def _run(model: str, words: list[str]) -> bool:
    path, wanted = model_file(model)
    if words and Path(words[0]).name.removesuffix(".exe") == path.stem:
        words = words[1:]  # For NUTS, adnuts gives the program its own name as an argument.
    prefix = Path(path.stem)
    named = {word.lstrip("-") for word in words if word.startswith("-")}
    matrices = not named & {"nohess", "est"}
    # A chain without a Hessian relies on the earlier fit, whose files it therefore keeps.
    fits = not named & {"mceval", "noest"} and not ("nohess" in named and named & {"mcmc", "mcmc2"})
    if fits:
        remove_stale(prefix, matrices)
    flags = Flags(words)
    for note in flags.notes:
        warnings.warn(note, AdmbpyWarning, stacklevel=2)

    from admbpy.admb.steps import Steps
    from admbpy.admb.template_driver import driver_for

    driver = driver_for(path, wanted, flags)
    flags.refuse_unknown(driver.flags_named)
    prefix = driver.renamed(prefix)
    if fits:
        remove_stale(prefix, matrices)
    converged = Steps(driver, flags, prefix).run()
    # Only now: a template may look for a flag as late as its final section.
    for note in flags.unread(driver.flags_read):
        warnings.warn(note, AdmbpyWarning, stacklevel=2)
    return converged


def model_file(model: str) -> tuple[Path, str]:
    """The file, and the name of a class in it if one is given. A bare NAME means NAME.tpl."""
    file, found, wanted = model.rpartition(".py:")
    if model.startswith("-") or Path(model).name in ("", ".."):
        raise AdmbpyError("Name the model first, as in `admbpy run model.tpl -nohess`.")
    if found:
        return Path(f"{file}.py"), wanted
    return Path(model if Path(model).suffix.lower() in (".tpl", ".py") else f"{model}.tpl"), ""
