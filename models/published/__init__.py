"""The published tables beside the same numbers computed afresh.

Each module here has a mapping `CHECKS` from a name to a function that yields `Comparison` records.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from admbpy import AdmbpyError
from admbpy.models.published.comparison import (
    FAILED,
    MISPRINT,
    NOT_REPRODUCIBLE,
    REPRODUCED,
    UNPUBLISHED_INPUTS,
    Comparison,
)

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "FAILED",
    "MISPRINT",
    "NOT_REPRODUCIBLE",
    "REPRODUCED",
    "UNPUBLISHED_INPUTS",
    "Comparison",
    "checks",
    "reproduce",
]

_COLUMNS = (
    "source",
    "table",
    "quantity",
    "published",
    "ours",
    "gap",
    "held_to",
    "tolerance",
    "verdict",
    "reason",
)


def checks() -> dict[str, Callable[[], Iterable[Comparison]]]:
    """Every check by name."""
    modules = (
        importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)
    )
    return {name: check for module in modules for name, check in getattr(module, "CHECKS", {}).items()}


def reproduce(
    only: str | Iterable[str] | None = None, progress: Callable[[str], None] | None = None
) -> "pd.DataFrame":
    """One row for each published number. A `verdict` of `FAILED` means that ours is out of tolerance.

    `only` chooses checks by name, or by the start of their names, such as "kingklip". `progress` is called
    with the name of each as it begins. The columns are `check`, then those of `Comparison`.
    """
    import pandas as pd

    known = checks()
    chosen: set[str] = set()
    for wanted in [only] if isinstance(only, str) else list(only or [""]):
        matches = [wanted] if wanted in known else [name for name in known if name.startswith(wanted)]
        if not matches:
            raise AdmbpyError(f"No check is named {wanted!r}. There are: {', '.join(known)}.")
        chosen.update(matches)
    rows = []
    for name, check in known.items():
        if name in chosen:
            if progress is not None:
                progress(name)
            rows += [[name, *(getattr(each, column) for column in _COLUMNS)] for each in check()]
    numbers = dict.fromkeys(("published", "ours", "gap", "held_to", "tolerance"), float)
    return pd.DataFrame(rows, columns=["check", *_COLUMNS]).astype(numbers)
