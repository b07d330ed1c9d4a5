"""`zeros`, an array that is filled element by element, as in ADMB."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from admbpy.core.errors import ModelError
from admbpy.graph import jax_internals

_CONSTANT = -1


def zeros(shape: int | tuple[int, ...]) -> "MutableArray":
    """An array of zeros that takes assignment inside `procedure`.

    `N[:]`, or any other index, gives JAX values. Indices count from 0, and one that is out of range is an error.

    Args:
        shape: A length, or a tuple of lengths.

    >>> N = ad.zeros((3, 2))
    >>> N[0] = 100.0
    >>> for year in range(2):
    ...     N[year + 1, 1] = 0.5 * N[year, 0] + 0.25 * N[year, 1]
    >>> N[:, 1].tolist()
    [100.0, 75.0, 18.75]
    """
    return MutableArray(shape)


class MutableArray:
    """What `zeros` returns. An assignment computes nothing: it notes where each element is to be found."""

    dtype = np.dtype(np.float64)
    # NumPy's arrays then leave arithmetic with this one to its own operators.
    __array_priority__ = 1000

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        self._constants = np.zeros(shape)
        self.shape, self.ndim, self.size = self._constants.shape, self._constants.ndim, self._constants.size
        self._assigned: list[Array] = []
        self._sources = np.full(self.shape, _CONSTANT)
        """For each element, which of the assigned arrays holds it."""
        self._places = np.zeros(self.shape, int)
        """Its flat position there."""
        self._whole: Array | None = None
        self._scope = jax_internals.trace_scope()

    def __setitem__(self, index: Any, value: Any) -> None:
        if jax_internals.trace_scope() != self._scope:
            raise ModelError(
                "An array from `ad.zeros` is assigned to inside a `scan`, `cond` or `vmap` (or outside the `procedure` "
                "that made it). Use a Python loop and `jnp.where`, or return the value from the step."
            )
        if isinstance(value, MutableArray):
            value = value[...]
        elif isinstance(value, list | tuple) and any(
            isinstance(each, Array) for each in jax.tree.leaves(value)
        ):
            value = jnp.asarray(value)
        index, self._whole = _in_numpy(index), None
        if isinstance(value, jax.core.Tracer):
            self._places[index] = np.arange(value.size).reshape(value.shape) if value.shape else 0
            self._sources[index] = len(self._assigned)
            is_real = value.dtype == self.dtype and not value.weak_type
            self._assigned.append(value if is_real else jnp.asarray(value, self.dtype))  # type: ignore[arg-type]
        else:
            self._constants[index], self._sources[index] = np.asarray(value, float), _CONSTANT

    def __getitem__(self, index: Any) -> Array:
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            return self.__jax_array__()[index]
        index = _in_numpy(index)
        sources = self._sources[index]
        if sources.ndim == 0 and sources != _CONSTANT:
            value = self._assigned[sources]
            return value[np.unravel_index(self._places[index], value.shape)] if value.shape else value
        return self._collect(sources, self._places[index], self._constants[index])

    def __jax_array__(self) -> Array:
        if jax_internals.trace_scope() != self._scope:
            return self[...]
        if self._whole is None:
            self._whole = self[...]
        return self._whole

    def _collect(self, sources: np.ndarray, places: np.ndarray, constants: np.ndarray) -> Array:
        """Join the pieces that hold these elements, and put the elements in order if they are not."""
        if (sources == _CONSTANT).all():
            return jnp.asarray(np.array(constants))
        shape, sources, places = sources.shape, sources.ravel(), places.ravel()
        order = np.argsort(sources, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(sources[order])) + 1)
        pieces, positions, size = [], np.empty(len(sources), int), 0
        piece: Any
        for group in sorted(groups, key=lambda group: group[0]):
            if sources[group[0]] == _CONSTANT:
                piece, within = constants.ravel()[group], np.arange(len(group))
            else:
                value, first, last = (
                    self._assigned[sources[group[0]]],
                    places[group].min(),
                    places[group].max(),
                )
                piece, within = lax.reshape(value, (value.size,)), places[group] - first
                if last - first + 1 < value.size:
                    piece = lax.slice(piece, (int(first),), (int(last) + 1,))
            pieces.append(piece)
            positions[group], size = size + within, size + len(piece)
        joined = lax.concatenate(pieces, 0)
        if not np.array_equal(positions, np.arange(size)):
            joined = joined.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return lax.reshape(joined, shape)

    def copy(self) -> "MutableArray":
        """Another array with the same elements, which can be assigned to separately."""
        other = MutableArray(self.shape)
        other[...] = self
        return other

    def __getattr__(self, name: str) -> Any:
        """The methods of a JAX array, such as `sum` and `T`."""
        if name.startswith("_") or not hasattr(Array, name) or name in ("aval", "sharding"):
            raise AttributeError(f"An array from `ad.zeros` has no attribute `{name}`.")
        return getattr(self.__jax_array__(), name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        constant = (self._sources == _CONSTANT).all()
        return np.array(self._constants if constant else self.__jax_array__(), dtype)

    def __len__(self) -> int:
        return len(self._constants)

    def __iter__(self) -> Iterator[Array]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.__jax_array__())

    def __repr__(self) -> str:
        return repr(self._constants if (self._sources == _CONSTANT).all() else self.__jax_array__())


def _in_numpy(index: Any) -> Any:
    """An index with NumPy's arrays for JAX's. One that is traced raises JAX's error, so its data become constants."""
    if isinstance(index, tuple):
        return tuple(map(_in_numpy, index))
    return index if type(index) is int or not isinstance(index, Array) else np.asarray(index)


def _add_operator(name: str, apply: Callable[..., Any]) -> None:
    def forward(self: MutableArray, *others: Any) -> Array:
        return apply(
            self.__jax_array__(), *(each[...] if isinstance(each, MutableArray) else each for each in others)
        )

    def reflected(self: MutableArray, other: Any) -> Array:
        return apply(other, self.__jax_array__())

    def in_place(self: MutableArray, other: Any) -> MutableArray:
        self[...] = forward(self, other)
        return self

    setattr(MutableArray, f"__{name}__", forward)
    if name in _ARITHMETIC:
        setattr(MutableArray, f"__r{name}__", reflected)
        setattr(MutableArray, f"__i{name}__", in_place)


_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul")
for _name in (*_ARITHMETIC, "neg", "pos", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    _add_operator(_name, getattr(operator, _name))
