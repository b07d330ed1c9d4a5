"""The types that kernels use, and the functions that exist only inside them."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

LANES = 8

Reals = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Lanes = NDArray[np.float64]
"""`LANES` floats in vector registers. Arithmetic works on all at once, and repeats a number that it meets."""

Number = TypeVar("Number", float, Lanes)

ELEMENTS = {
    "Reals": np.dtype(np.float64),
    "Ints": np.dtype(np.int32),
    "Longs": np.dtype(np.int64),
    "Bytes": np.dtype(np.uint8),
}


def address_of(array: np.ndarray, kind: str) -> int:
    """Where an array lies, after checking that a kernel can take it as this kind."""
    if array.dtype != ELEMENTS[kind] or not array.flags.c_contiguous:
        raise TypeError(f"A kernel needs contiguous {kind}, not {array.dtype} with strides {array.strides}.")
    return array.ctypes.data


class Record:
    """A structure that Python and kernels share. Its annotated fields start as zero.

    A field is an `int`, a `float`, an array or another record. The record keeps alive whatever it is given.
    """

    fields: ClassVar[dict[str, Any]]
    """The type of each: a name, or the class of a record."""
    _structure: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        names = {**vars(sys.modules[cls.__module__]), cls.__name__: cls}
        cls.fields = {name: type_named(kind, names) for name, kind in cls.__annotations__.items()}
        members = [(name, c_type(kind)) for name, kind in cls.fields.items()]
        cls._structure = type(cls.__name__, (ctypes.Structure,), {"_fields_": members})

    def __init__(self, **values: Any) -> None:
        memory = self._structure()
        vars(self).update(_memory=memory, address=ctypes.addressof(memory))
        for name, value in values.items():
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        # Numbers are read from the shared memory, where a kernel may have changed them.
        if name not in self.fields:
            raise AttributeError(name)
        return getattr(self._memory, name)

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self.fields[name]
        if kind not in ("int", "float"):
            vars(self)[name] = value
            value = address_of(value, kind) if isinstance(kind, str) else value.address
        setattr(self._memory, name, value)

    @classmethod
    def at(cls, address: int) -> Self:
        """In a kernel, the record with this `address`."""
        raise NotImplementedError


def type_named(name: str, names: dict[str, Any]) -> Any:
    """The type that an annotation stands for in a module with these `names`."""
    return name if name in ("int", "float", "bool", "Lanes", *ELEMENTS) else names[name]


def signature(function: Callable[..., Any]) -> tuple[list[Any], Any]:
    """The types of a kernel's arguments, and of its result: None, a type, or a tuple of types."""
    annotations, names = dict(function.__annotations__), function.__globals__
    result = annotations.pop("return")
    arguments = [type_named(name, names) for name in annotations.values()]
    if result.startswith("tuple["):
        return arguments, tuple(type_named(name, names) for name in result[6:-1].split(", "))
    return arguments, None if result == "None" else type_named(result, names)


def c_type(kind: Any) -> Any:
    return {"int": ctypes.c_int64, "float": ctypes.c_double, "bool": ctypes.c_bool}.get(kind, ctypes.c_void_p)


class Definition:
    """A function that kernels can call. An `inline` one is copied into each caller."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        self.function, self.inline = function, inline
        self.symbol = f"{function.__module__}.{function.__name__}"


def load(array: Reals, start: int) -> Lanes:
    """The `LANES` elements from `start` on."""
    raise NotImplementedError


def store(array: Reals, start: int, values: Lanes) -> None:
    raise NotImplementedError


def splat(value: float) -> Lanes:
    """The same number in every lane."""
    raise NotImplementedError


def total(values: Lanes) -> float:
    """The sum of the lanes."""
    raise NotImplementedError


def interleave(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """The first and second halves of `a[0], b[0], a[1], b[1], ...`."""
    raise NotImplementedError


def select(condition: Any, yes: Number, no: Number | float) -> Number:
    """`yes` where a comparison holds and otherwise `no`, without a branch."""
    raise NotImplementedError


def fma(a: Number | float, b: Number | float, c: Number) -> Number:
    """`a * b + c`, in one instruction where the processor has it."""
    raise NotImplementedError


def bits_of(value: float) -> int:
    raise NotImplementedError


def from_bits(bits: int) -> float:
    raise NotImplementedError


def call_back(function: int, argument: int, values: Reals) -> None:
    """Call the C function `void (int64, double *)` that has this address."""
    raise NotImplementedError
