"""Finding the model in a user's Python file."""

import linecache
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import admbpy as ad
from admbpy.cli.console import listed
from admbpy.core.errors import ModelError

MODULE = "__admbpy_model__"
"""The file's `__name__`. It is not `__main__`, so a script's own work can be kept from running."""


def model_in(path: Path, name: str | None, has_data: bool) -> Any:
    """A model class, or a model to which the file has given its data."""
    members = vars(_execute(path))
    classes = {
        key: value
        for key, value in members.items()
        if isinstance(value, type) and issubclass(value, ad.Model) and value is not ad.Model
    }
    models = {key: value for key, value in members.items() if isinstance(value, ad.Model)}
    if name is not None:
        if name not in classes | models:
            known = f" It has {listed(classes | models)}." if classes or models else ""
            raise ModelError(f"{path} has no model named `{name}`.{known}")
        return members[name]
    own = {key: value for key, value in classes.items() if value.__module__ == MODULE}
    found: dict[str, Any] = models if models and not has_data else own or classes
    if not found:
        raise ModelError(f"{path} defines no subclass of `ad.Model`. `admbpy new FOLDER` writes an example.")
    if len(set(map(id, found.values()))) > 1:
        raise ModelError(f"{path} has the models {listed(found)}. Name one, as in {path}:{list(found)[-1]}.")
    return next(iter(found.values()))


def _execute(path: Path) -> ModuleType:
    """From its source, since cached bytecode misses an edit made within the same second."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if b"\0" in source:
        raise ModelError(f"{path} is not UTF-8 text, which Python needs. Save it again as UTF-8.")
    module = sys.modules[MODULE] = ModuleType(MODULE)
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
