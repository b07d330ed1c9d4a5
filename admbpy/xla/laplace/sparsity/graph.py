"""The graph of which array elements depend on which, built a whole array at a time.

An array is described by an integer array of its own shape. Each entry is `ZERO` (exactly zero whatever the
unknown inputs), `CONSTANT` (no derivative) or the number of a node. Elements with the same dependence may
share a node, so moving or scaling an array adds nothing to the graph.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

ZERO, CONSTANT, FIRST = 0, 1, 2
NODE = np.int32


class Graph:
    """Nodes, links from each node to those it is computed from, and second-order interactions."""

    def __init__(self, inputs: int) -> None:
        self.size = FIRST
        self.inputs = self.new((inputs,))
        self.links: list[np.ndarray] = []  # each of shape (2, n): child, parent
        self.interactions: list[np.ndarray] = []  # each of shape (3, n): result, left, right
        self.cyclic = False

    def new(self, shape: Sequence[int]) -> np.ndarray:
        start = self.size
        self.size += math.prod(shape)
        return np.arange(start, self.size, dtype=NODE).reshape(shape)

    def link(self, children: np.ndarray, parents: np.ndarray) -> None:
        """Record that `children` depend on `parents`; the two broadcast."""
        self._record(self.links, children, parents)

    def interact(self, results: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Record that `results` have a second derivative with respect to `left` and `right`."""
        self._record(self.interactions, results, left, right)

    def union(self, *operands: np.ndarray) -> np.ndarray:
        """An elementwise sum, or any other piecewise linear function that keeps zeros."""
        highest = functools.reduce(np.maximum, operands)
        mixed = functools.reduce(np.logical_or, [(x >= FIRST) & (x != highest) for x in operands])
        fresh = self._new_where(mixed)
        for operand in operands:
            self.link(fresh, operand)
        return np.maximum(highest, fresh)

    def merge(self, nodes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        """A sum over `axes`, which are kept with length one."""
        highest = nodes.max(axis=tuple(axes), keepdims=True, initial=ZERO)
        fresh = self._new_where(((nodes >= FIRST) & (nodes != highest)).any(axis=tuple(axes), keepdims=True))
        self.link(fresh, nodes)
        return np.maximum(highest, fresh)

    def collect(self, size: int, positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """A vector of sums: element `i` adds the `nodes` whose position is `i`."""
        highest = np.zeros(size, NODE)
        np.maximum.at(highest, positions, nodes)
        mixed = np.zeros(size, bool)
        mixed[positions[(nodes >= FIRST) & (nodes != highest[positions])]] = True
        fresh = self._new_where(mixed)
        self.link(fresh[positions], nodes)
        return np.maximum(highest, fresh)

    def curved(self, nodes: np.ndarray, keeps_zero: bool = False) -> np.ndarray:
        """An elementwise nonlinear function.

        The results get nodes of their own, since the interaction counts only if they reach the output.
        """
        fresh = self._new_where(nodes >= FIRST)
        self.link(fresh, nodes)
        self.interact(fresh, nodes, nodes)
        return np.maximum(fresh, nodes if keeps_zero else CONSTANT)

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        lowest = np.minimum(left, right)
        fresh = self._new_where(lowest >= FIRST)
        self.link(fresh, left)
        self.link(fresh, right)
        self.interact(fresh, left, right)
        return np.where(lowest == CONSTANT, np.maximum(left, right), fresh)

    def _new_where(self, mask: np.ndarray) -> np.ndarray:
        nodes = np.zeros(np.shape(mask), NODE)
        nodes[mask] = self.new((int(np.count_nonzero(mask)),))
        return nodes

    @staticmethod
    def _record(records: list[np.ndarray], *arrays: np.ndarray) -> None:
        keep = functools.reduce(np.logical_and, [array >= FIRST for array in arrays])
        if keep.any():
            records.append(np.stack([np.broadcast_to(array, keep.shape)[keep] for array in arrays]))
