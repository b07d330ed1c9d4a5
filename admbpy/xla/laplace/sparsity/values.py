"""What is known about each array of a program, worked out only when something asks for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax
import numpy as np

from admbpy.xla.laplace.sparsity.graph import CONSTANT, FIRST, NODE


class Kind(IntEnum):
    KNOWN = 0  # computed from known inputs alone
    UNKNOWN = 1  # has no derivative, but its value cannot be relied on
    ACTIVE = 2  # may have a derivative


@dataclass(eq=False)
class _Task:
    compute: Callable[[], Sequence[np.ndarray]]
    needs: Sequence["Value"]
    results: Sequence[np.ndarray] | None = None

    def finish(self) -> Sequence[np.ndarray]:
        # An explicit stack, because an unrolled loop makes chains far longer than Python's recursion limit.
        stack = [self]
        while stack:
            task = stack.pop()
            if task.results is not None:
                continue
            waiting = [value.task for value in task.needs if value.task.results is None]
            if waiting:
                stack += [task, *waiting]
            else:
                task.results = task.compute()
                task.compute, task.needs = list, ()  # frees the operands
        assert self.results is not None
        return self.results


@dataclass(eq=False)
class Value:
    """An array of the program. Its task yields its contents if it is known, and its nodes otherwise."""

    shape: tuple[int, ...]
    dtype: Any
    kind: Kind
    task: _Task
    index: int = 0

    @staticmethod
    def deferred(
        avals: Sequence[Any],
        kind: Kind,
        needs: Sequence["Value"],
        compute: Callable[[], Sequence[np.ndarray]],
    ) -> list["Value"]:
        """The results of `compute`, which is called at most once, after `needs` have been worked out."""
        task = _Task(compute, needs)
        return [Value(aval.shape, aval.dtype, kind, task, index) for index, aval in enumerate(avals)]

    @staticmethod
    def of_array(aval: Any, array: Any) -> "Value":
        if not is_plain(aval) or isinstance(array, jax.core.Tracer):
            return Value.unknown(aval)
        if np.shape(array) != aval.shape:
            raise ValueError(f"A known value has shape {np.shape(array)}, but was traced as {aval.shape}.")
        return Value.deferred([aval], Kind.KNOWN, (), lambda: [np.asarray(array, aval.dtype)])[0]

    @staticmethod
    def of_nodes(aval: Any, nodes: np.ndarray) -> "Value":
        kind = Kind.ACTIVE if (nodes >= FIRST).any() else Kind.UNKNOWN
        return Value.deferred([aval], kind, (), lambda: [nodes])[0]

    @staticmethod
    def unknown(aval: Any) -> "Value":
        task = _Task(list, (), [np.array(CONSTANT, NODE)])
        return Value(getattr(aval, "shape", ()), getattr(aval, "dtype", None), Kind.UNKNOWN, task)

    @property
    def known(self) -> bool:
        return self.kind == Kind.KNOWN

    @property
    def active(self) -> bool:
        return self.kind == Kind.ACTIVE

    @property
    def contents(self) -> np.ndarray:
        """The numbers themselves if the value is known, and its nodes otherwise."""
        result = np.asarray(self.task.finish()[self.index])
        return result if result.shape == self.shape else np.broadcast_to(result, self.shape)

    @property
    def nodes(self) -> np.ndarray:
        if not self.known:
            return self.contents
        # A broadcast constant may be far larger than the memory it takes.
        array = self.contents
        distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
        return np.broadcast_to(np.asarray(distinct != 0).astype(NODE), self.shape)

    def moved(self, move: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> "Value":
        """This value with its elements rearranged into `shape`."""
        return Value(shape, self.dtype, self.kind, _Task(lambda: [move(self.contents)], [self]))

    def frozen(self) -> "Value":
        """This value without its derivative."""
        return Value.unknown(self) if self.active else self


def is_plain(aval: Any) -> bool:
    """Whether NumPy can hold this array, unlike a random key or a token."""
    return isinstance(getattr(aval, "dtype", None), np.dtype)


def is_differentiable(aval: Any) -> bool:
    return is_plain(aval) and jax.dtypes.issubdtype(aval.dtype, np.inexact)
