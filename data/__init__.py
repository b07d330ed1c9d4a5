"""Input tables and published results; README.md gives their sources."""

from pathlib import Path
from typing import TYPE_CHECKING

from admbpy.core.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_FOLDER = Path(__file__).parent


def path(name: str) -> Path:
    """The location of a bundled file, such as `"kingklip/catch.csv"`."""
    if not (_FOLDER / name).is_file():
        known = ", ".join(sorted(file.relative_to(_FOLDER).as_posix() for file in _FOLDER.glob("*/*.csv")))
        raise DataError(f"There is no bundled file {name!r}. There are: {known}.")
    return _FOLDER / name


def read(name: str) -> "pd.DataFrame":
    """A bundled file as it stands, one row a line."""
    import pandas as pd

    return pd.read_csv(path(name))
