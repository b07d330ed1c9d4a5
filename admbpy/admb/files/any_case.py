"""Finding a file whatever its letter case, as Windows and macOS do. Most ADMB models were written there."""

import os
from pathlib import Path

from admbpy.core.errors import DataError


def find_any_case(folder: Path, name: str | os.PathLike[str]) -> Path | None:
    """The file or folder `name`, from `folder`, or None. Backslashes separate folders too.

    The exact spelling comes first. Two other spellings are a DataError, since neither is the obvious one.
    """
    path = folder
    for part in Path(os.fspath(name).replace("\\", "/")).parts:
        if not os.path.exists(path / part):
            try:
                matches = sorted(each for each in os.listdir(path) if each.casefold() == part.casefold())
            except (OSError, ValueError):
                return None
            if not matches:
                return None
            if len(matches) > 1:
                raise DataError(f"{path / part} could mean {' or '.join(matches)}. Rename one of them.")
            part = matches[0]
        path = path / part
    return path


def find_file(name: str | os.PathLike[str], *folders: Path) -> Path | None:
    """The file `name`, in any letter case, in the first of the folders that has it; or None."""
    found = (find_any_case(folder, name) for folder in folders)
    return next((path for path in found if path is not None and os.path.isfile(path)), None)
