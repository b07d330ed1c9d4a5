"""Telling the user's own code from libraries, so that a message can quote the line at fault."""

import functools
import linecache
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_INSTALLED = tuple({sysconfig.get_path(part) for part in ("stdlib", "platstdlib", "purelib", "platlib")})


@functools.lru_cache(maxsize=4096)
def is_library(file: str | None) -> bool:
    """Whether code in this file belongs to Python, an installed package or the engine."""
    if file is None or file.startswith(("<frozen", _PACKAGE + "/", _PACKAGE + "\\", *_INSTALLED)):
        return True
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def user_line(places: Iterable[tuple[str, int]]) -> str:
    """The first of these (file, line) that the user wrote, as the opening of a message."""
    for file, line in places:
        if not is_library(file) or Path(file).parent.name == "models":
            return _opening(file, line, Path(file).name)
    return ""


def line_of(error: BaseException, module: str | None = None) -> str:
    """The innermost of the user's lines that an exception passed through, as the opening of a message; or "".

    Given the `__name__` of a `module`, only its lines count, and its file is named as it was given.
    """
    frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    if module is None:
        return user_line((frame.f_code.co_filename, line) for frame, line in frames)
    for frame, line in frames:
        if frame.f_globals.get("__name__") == module:
            return _opening(frame.f_code.co_filename, line, frame.f_code.co_filename)
    return ""


def _opening(file: str, line: int, shown: str) -> str:
    code = linecache.getline(file, line).strip()
    return f"{shown}, line {line}" + (f", in `{code}`" if code else "") + ": "
