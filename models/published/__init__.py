"""The published tables beside the same numbers computed afresh.

Each module here has a mapping `CHECKS` from a name to a function that yields `Comparison` records.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from admbpy import AdmbpyError
from admbpy.models.published.comparison import (
    CHECKED,
    CLOSE,
    FAILED,
    MISPRINT,
    NOT_REPRODUCED,
    NOT_REPRODUCIBLE,
    REPRODUCED,
    SHOWN,
    UNPUBLISHED_INPUTS,
    Comparison,
)

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "CHECKED",
    "CLOSE",
    "FAILED",
    "MISPRINT",
    "NOT_REPRODUCED",
    "NOT_REPRODUCIBLE",
    "REPRODUCED",
    "SHOWN",
    "UNPUBLISHED_INPUTS",
    "Comparison",
    "checks",
    "reproduce",
    "tally",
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
    "gap_percent",
    "held_within",
)
_VERDICTS = (REPRODUCED, CLOSE, NOT_REPRODUCED, MISPRINT, CHECKED, SHOWN, UNPUBLISHED_INPUTS, FAILED)


def checks() -> dict[str, Callable[[], Iterable[Comparison]]]:
    """Every check by name."""
    modules = (
        importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)
    )
    return {name: check for module in modules for name, check in getattr(module, "CHECKS", {}).items()}


def reproduce(
    only: str | Iterable[str] | None = None, progress: Callable[[str], None] | None = None
) -> "pd.DataFrame":
    """One row for each published number. A `verdict` of `FAILED` means that ours is wrong.

    `only` chooses checks by name, or by the start of their names, such as "kingklip". `progress` is called
    with the name of each as it begins. The columns are `check`, then those of `Comparison`.

    >>> reproduce("thesis-hake-quota")[["published", "verdict"]].values.tolist()
    [[70.0, 'reproduced'], [85.0, 'reproduced']]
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
    numbers = dict.fromkeys(
        ("published", "ours", "gap", "gap_percent", "tolerance", "held_to", "held_within"), float
    )
    return pd.DataFrame(rows, columns=["check", *_COLUMNS]).astype(numbers)


def tally(table: "pd.DataFrame") -> "pd.DataFrame":
    """For each check in a `table` from `reproduce`, its number of rows with each verdict.

    The last column is the largest gap, in per cent, of the rows that are close or not reproduced.

    >>> int(tally(reproduce("thesis-hake-quota")).loc["thesis-hake-quota", "reproduced"])
    2
    """
    import pandas as pd

    counts = pd.crosstab(table["check"], table["verdict"])
    counts = counts.reindex(index=table["check"].unique(), columns=_VERDICTS, fill_value=0)
    outside = table[table["verdict"].isin([CLOSE, NOT_REPRODUCED])]
    counts["largest gap"] = outside["gap_percent"].abs().groupby(outside["check"]).max()
    return counts
