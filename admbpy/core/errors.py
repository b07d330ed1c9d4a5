"""The errors and warnings that admbpy raises about a user's model, data or files."""

import difflib
from collections.abc import Iterable


class AdmbpyError(ValueError):
    """A mistake in what admbpy was given. The message says where it is and what to try."""


class DataError(AdmbpyError):
    """An input table, array or file that cannot be used as it is."""


class ModelError(AdmbpyError):
    """A declaration, procedure, start value or template that cannot be used as it is."""


class AdmbpyWarning(UserWarning):
    """Something that a result can be computed in spite of, but that its reader must know."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    if close:
        return f" Did you mean `{close[0]}`?"
    return f" Known: {', '.join(f'`{each}`' for each in known[:20])}." if known else ""
