"""How named parameters and random effects follow from the flat vectors that the engine works on.

Parameters live in a vector `x` of their free values, on the natural scale; random effects in a vector `u`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from admbpy.core.quantities import Quantity


@dataclass(frozen=True, eq=False)
class Block:
    """A parameter or random effect, and how its elements follow from its free values."""

    quantity: Quantity
    start: np.ndarray
    """Of every element, flat."""
    phase: np.ndarray
    """Of every element, flat; negative for never."""
    groups: np.ndarray | None = None
    """For tied elements, the number of the free value that each element takes."""
    sum_to_zero: bool = False
    """Whether the last element along the last axis is minus the sum of the others."""

    @cached_property
    def leaders(self) -> np.ndarray:
        """For each free value, the flat position of the element that it is."""
        positions = np.arange(self.quantity.size)
        if self.groups is not None:
            return np.unique(self.groups, return_index=True)[1]
        if self.sum_to_zero:
            return positions.reshape(self.quantity.shape)[..., :-1].ravel()
        return positions

    def expand(self, free: Any) -> Any:
        """All elements, flat, from the free values, which lie along the last axis. Linear and traceable."""
        if self.groups is not None:
            return free[..., self.groups]
        if self.sum_to_zero:
            xp = np if isinstance(free, np.ndarray) else free.__array_namespace__()
            length = self.quantity.shape[-1]
            rows = free.reshape(*free.shape[:-1], self.quantity.size // length, length - 1)
            whole = xp.concatenate([rows, -rows.sum(axis=-1, keepdims=True)], axis=-1)
            return whole.reshape(*free.shape[:-1], self.quantity.size)
        return free


class Vector:
    """Blocks laid end to end: `x` for the parameters or `u` for the random effects."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = {block.quantity.name: block for block in blocks}
        self.quantities = tuple(block.quantity for block in blocks)
        self.spans: dict[str, slice] = {}
        self.size = 0
        for name, block in self.blocks.items():
            self.spans[name] = slice(self.size, self.size + len(block.leaders))
            self.size += len(block.leaders)
        self.start = self._gather([block.start for block in blocks], float)
        self.phase = self._gather([block.phase for block in blocks], int)
        self.lower = self._gather([q.lower for q in self.quantities], float)
        self.upper = self._gather([q.upper for q in self.quantities], float)
        self._is_plain = all(block.groups is None and not block.sum_to_zero for block in blocks)

    def _gather(self, arrays: Sequence[Any], dtype: type) -> np.ndarray:
        whole: np.ndarray = np.empty(self.size, dtype)
        for (name, block), array in zip(self.blocks.items(), arrays, strict=True):
            whole[self.spans[name]] = np.ravel(array)[block.leaders] if np.ndim(array) else array
        return whole

    def unpack(self, vector: Any) -> dict[str, Any]:
        """Each block in its own shape. Leading axes of `vector` (draws, replicates) are kept. Traceable."""
        return {
            name: block.expand(vector[..., self.spans[name]]).reshape(
                vector.shape[:-1] + block.quantity.shape
            )
            for name, block in self.blocks.items()
        }

    def expand(self, vector: np.ndarray) -> np.ndarray:
        """Every element of every block along the last axis, in the order of `quantities`."""
        if self._is_plain:
            return vector.copy()
        parts = [block.expand(vector[..., self.spans[name]]) for name, block in self.blocks.items()]
        return np.concatenate(parts, axis=-1)

    def name(self, position: int | np.integer) -> str:
        """The element that a position in the vector is, in the user's terms."""
        name = next(name for name, span in self.spans.items() if position < span.stop)
        block = self.blocks[name]
        return block.quantity.element(block.leaders[position - self.spans[name].start])

    def names(self, positions: Iterable[int], most: int = 8) -> str:
        """Several elements for a message, in backticks, cut short if there are many."""
        chosen = list(positions)
        shown = ", ".join(f"`{self.name(position)}`" for position in chosen[:most])
        return shown + (f" and {len(chosen) - most} more" if len(chosen) > most else "")
