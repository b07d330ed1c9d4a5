"""Running a user's Python file to find the model in it, and locating the mistakes that it makes."""

import linecache
import sys
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TypeVar

from admbpy.core.errors import ModelError
from admbpy.core.user_lines import line_of

Base = TypeVar("Base")

_MODULE = "__admbpy_model__"
"""The file's `__name__`. It is not `__main__`, so a script's own work can be kept from running."""


def model_class_in(path: Path, name: str | None, base: type[Base]) -> type[Base]:
    """Run the file, and return its subclass of `base` called `name`, or its only one if there is no name."""
    found = model_in(path, name, base, with_data=False)
    return found if isinstance(found, type) else type(found)


def model_in(path: Path, name: str | None, base: type[Base], with_data: bool) -> type[Base] | Base:
    """Run the file, and return the subclass or instance of `base` that it calls `name`.

    With no name, the file must have only one. If `with_data` is true, an instance (a model to which the file
    has given its data) is preferred to a class.
    """
    members = vars(_execute(path))
    classes = {
        key: value
        for key, value in members.items()
        if isinstance(value, type) and issubclass(value, base) and not _is_framework(value)
    }
    models = {key: value for key, value in members.items() if isinstance(value, base)}
    if name:
        if name not in classes | models:
            known = f" It has {_listed([*classes, *models])}." if classes or models else ""
            raise ModelError(f"{path} has no model named `{name}`.{known}")
        return members[name]
    own = {key: value for key, value in classes.items() if value.__module__ == _MODULE}
    found = list(models if models and with_data else own or classes)
    if not found:
        raise ModelError(f"{path} defines no subclass of `ad.Model`. `admbpy new FOLDER` writes an example.")
    if len({id(members[key]) for key in found}) > 1:
        raise ModelError(f"{path} has the models {_listed(found)}. Name one, as in {path}:{found[-1]}.")
    return members[found[0]]


def functions_in(path: Path) -> dict[str, FunctionType]:
    """Run the file, and return the functions that it defines, except those whose names begin with an underscore."""
    members = vars(_execute(path))
    return {
        name: value
        for name, value in members.items()
        if isinstance(value, FunctionType) and value.__module__ == _MODULE and not name.startswith("_")
    }


def place_in_user_file(error: BaseException) -> str:
    """The last line of the user's file that was running, as the opening of a message; or "" if none was."""
    return line_of(error, _MODULE)


def _is_framework(cls: type) -> bool:
    """Whether it is `ad.Model` or one of its bases, which a file may import but does not offer to be fitted."""
    return cls.__module__.startswith("admbpy.") and not cls.__module__.startswith("admbpy.models.")


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _execute(path: Path) -> ModuleType:
    """Run the file from its source, since cached bytecode misses an edit made within the same second."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if b"\0" in source:
        raise ModelError(f"{path} is not UTF-8 text, which Python needs. Save it again as UTF-8.")
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path.resolve())
    # Last, so that the user's own modules are found but a stray `random.py` hides nothing.
    sys.path.append(str(path.resolve().parent))
    linecache.cache.pop(str(path), None)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        code = f", in `{error.text.strip()}`" if error.text else ""
        raise ModelError(f"{error.filename or path}, line {error.lineno or 1}{code}: {error.msg}.") from None
    except SystemExit:
        raise ModelError(
            f'{path} ends the program as it is read. Put that part under `if __name__ == "__main__":`.'
        ) from None
    return module
