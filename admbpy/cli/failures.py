"""An exception becomes a message and an exit status. Only a fault of admbpy's own gets a traceback."""

import re
import traceback

from admbpy.cli import console
from admbpy.core.advice import as_options
from admbpy.core.errors import AdmbpyError
from admbpy.core.user_file import place_in_user_file


def explain(error: Exception) -> int:
    """Print what went wrong, and return the exit status."""
    place = place_in_user_file(error)
    if isinstance(error, AdmbpyError):
        message = as_options(error)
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
