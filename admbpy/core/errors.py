"""The errors and warnings that admbpy raises about a user's model, data or files."""

import difflib
from collections.abc import Iterable


class AdmbpyError(ValueError):
    """A mistake in what admbpy was given. The message says where it is and what to try.

    >>> fit.estimate("k")
    Traceback (most recent call last):
    admbpy.core.errors.AdmbpyError: ...
    """


class DataError(AdmbpyError):
    """An input table, array or file that cannot be used as it is.

    >>> ad.read_table("absent.csv")
    Traceback (most recent call last):
    admbpy.core.errors.DataError: Cannot read absent.csv: ...
    """


class ModelError(AdmbpyError):
    """A declaration, procedure, start value or template that cannot be used as it is.

    >>> ad.Parameter(0.3, 0.5)
    Traceback (most recent call last):
    admbpy.core.errors.ModelError: Parameter takes dimensions as names or lengths, not 0.5. ...
    """


class AdmbpyWarning(UserWarning):
    """Something that a result can be computed in spite of, but that its reader must know.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ad.AdmbpyWarning):
    ...     msy = fit.interval("MSY")  # Any warning would stop the script here.
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    if close:
        return f" Did you mean `{close[0]}`?"
    return f" Known: {', '.join(f'`{each}`' for each in known[:20])}." if known else ""
