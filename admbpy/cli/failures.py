"""An exception becomes a message and an exit status. Only a fault of admbpy's own gets a traceback."""

import linecache
import re
import traceback

from admbpy.cli import console
from admbpy.cli.user_file import MODULE
from admbpy.core.errors import AdmbpyError


def explain(error: Exception) -> int:
    place = _place_in_users_file(error)
    if isinstance(error, AdmbpyError):
        message = console.in_our_terms(error)
        message = message if re.search(r", (line|row) \d", message) else place + message
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        message = "There is not enough memory. Ask for fewer draws, replicates or years."
    elif place:
        message = f"{place}{type(error).__name__}: {error}"
    elif isinstance(error, OSError):
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    else:
        console.say("".join(traceback.format_exception(error)))
        console.say("error: admbpy itself has failed. Please report this, with the lines above.")
        return console.INTERNAL_ERROR
    console.say(f"error: {message}")
    return console.BAD_INPUT


def _place_in_users_file(error: Exception) -> str:
    """The last line of it that was running, as the opening of a message."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__") == MODULE:
            file = frame.f_code.co_filename
            return f"{file}, line {line}, in `{linecache.getline(file, line).strip()}`: "
    return ""
