"""What a model's procedure can be seen to read besides its data, as one comparable value.

A trace holds the values of globals, closures and class attributes. Before one model is fitted again, or a copy from
`replace` is, this quick check says whether the trace can be reused. It follows names in the user's own code, and so
cannot see files, the environment, or state inside installed packages. A newly built model does not rely on it.
"""

import contextlib
import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from admbpy.core.user_lines import is_library
from admbpy.model.data import is_labelled
from admbpy.model.declarations import BOUND, Declaration, Parameter
from admbpy.model.distributions import Distribution

_ATOMS = (bool, int, complex, str, bytes, range, np.dtype, type(None), type(...))
_BUILT_IN = ("builtin_function_or_method", "_tuplegetter", "member_descriptor")
"""Types whose objects never change. The last two are the fields of named tuples and of classes with slots."""


class Fingerprint:
    """`value` differs between two models if their code, or anything that it names, differs."""

    def __init__(self, model: Any, base: type) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}
        self._code: list[CodeType] = []
        self.has_own_distribution = False
        """Whether the code can reach a distribution that is not built in."""
        classes = [cls for cls in type(model).__mro__ if cls not in base.__mro__]
        own = {name: value for name, value in vars(model).items() if name != BOUND}
        self.value: Any = (tuple(self._members(cls, own=True) for cls in classes), self._of(own))
        self._seen = {}

    def code(self) -> list[CodeType]:
        """The user's functions that the model can call, and those defined inside them."""
        return [inner for outer in self._code for inner in _nested(outer)]

    def code_digest(self) -> str:
        """Of the user's code, the same in every process."""
        digest = hashlib.sha256()
        for code in self.code():
            constants = [c for c in code.co_consts if isinstance(c, int | float | str)]
            digest.update(code.co_code + repr((code.co_names, constants)).encode())
        return digest.hexdigest()

    def _members(self, cls: type, own: bool = False) -> Any:
        return tuple(
            (name, self._function(value) if own and isinstance(value, FunctionType) else self._of(value))
            for name, value in vars(cls).items()
            if not name.startswith("__") or isinstance(value, FunctionType)
        )

    def _of(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        if isinstance(value, _ATOMS):
            return type(value), value
        if isinstance(value, (float, np.generic)):
            return repr(value)
        if isinstance(value, ModuleType):
            if is_library(getattr(value, "__file__", None)):
                return value.__name__
            return tuple(
                (name, self._of(vars(value)[name], names - {name}))
                for name in sorted(names & vars(value).keys())
            )
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        self._seen[id(value)] = (len(self._seen), value)
        return self._of_new(value)

    def _of_new(self, value: Any) -> Any:
        if isinstance(value, Declaration):
            return type(value), value.dims, self._of(value.prior) if isinstance(value, Parameter) else None
        if isinstance(value, FunctionType):
            if is_library(value.__code__.co_filename):
                cells = _closure(value)
                return value.__code__, self._of(cells)
            return self._function(value)
        if isinstance(value, type):
            if is_library_class(value):
                return value
            self.has_own_distribution |= issubclass(value, Distribution)
            return tuple(cls if is_library_class(cls) else self._members(cls) for cls in value.__mro__)
        if isinstance(value, (list, tuple, set, frozenset)):
            return tuple(map(self._of, value))
        if isinstance(value, dict):
            return tuple((self._of(key), self._of(item)) for key, item in value.items())
        if isinstance(value, MethodType):
            return self._of((value.__func__, value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return self._of(value.__func__)
        if isinstance(value, property):
            return self._of(value.fget)
        if isinstance(value, functools.partial):
            return self._of((value.func, value.args, value.keywords))
        if is_labelled(value):
            return self._of([value.to_numpy(), *value.axes])
        if isinstance(value, (np.ndarray, getattr(sys.modules.get("pandas"), "Index", np.ndarray))) or (
            isinstance(value, jax.Array) and value.dtype.kind in "biuf"
        ):
            array = np.asarray(value)
            content = repr(array.tolist()).encode() if array.dtype.kind in "OT" else array.tobytes()
            return array.shape, array.dtype, hashlib.sha1(content, usedforsecurity=False).digest()
        if isinstance(value, np.ufunc) or type(value).__name__ in _BUILT_IN:
            return value
        if hasattr(value, "__wrapped__") and not isinstance(value, jax.custom_jvp | jax.custom_vjp):
            return self._of(value.__wrapped__)
        if hasattr(value, "__dict__"):
            return self._of(type(value)), self._of(vars(value))
        return object()  # Unknown: equal to nothing, so the model is traced afresh.

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        self._code.append(code)
        used, names = _names(code)
        outer, defaults = function.__globals__, (function.__defaults__, function.__kwdefaults__)
        return (
            code,
            code.co_filename,
            tuple([(name, self._of(outer[name], names)) for name in used if name in outer]),
            function.__closure__ and tuple([self._of(value, names) for value in _closure(function)]),
            any(defaults) and self._of(defaults),
        )


def _closure(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def is_library_class(cls: type) -> bool:
    module = sys.modules.get(cls.__module__)
    return (
        cls.__module__ != "__main__" and module is not None and is_library(getattr(module, "__file__", None))
    )


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[list[str], frozenset[str]]:
    """The globals that the code reads, and all its names, among which are the attributes of modules."""
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return sorted(used), frozenset(name for inner in _nested(code) for name in inner.co_names)
