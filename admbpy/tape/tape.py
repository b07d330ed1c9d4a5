"""`Tape`: a model's arithmetic as a list of scalar nodes, written an array at a time."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from admbpy.tape import nodes as kernels
from admbpy.tape import operations as ops
from admbpy.tape.native import Ints
from admbpy.tape.nodes import ZERO, Body, Nodes

Result = TypeVar("Result")

MOST_NODES = (1 << 31) - 2
_COLUMNS = {"op": np.uint8, "a": np.int32, "b": np.int32, "marks": np.uint8}
_COLUMNS |= {"last_user": np.int32, "earlier_user": np.int32}


class NoTapeForm(Exception):
    """The model cannot go on a tape. The message says why, as the end of a sentence that begins "The model"."""


class NoDerivative(NoTapeForm):
    def __init__(self) -> None:
        super().__init__(
            "needs a derivative of a `while_loop` or a special function that the tape does not have"
        )


class Callee(Protocol):
    """Something that a tape calls: see `routines`."""

    key: Hashable
    """Equal for those that compute the same."""
    results: int


def ids(nodes: ArrayLike) -> Ints:
    """Node numbers as kernels take them."""
    return np.asarray(nodes, np.int32, order="C")


class Tape:
    """Methods take and return arrays of node numbers.

    On an `absorbing` tape a derivative that is multiplied by 0 counts for nothing, even if it is NaN, so that a
    branch that is not taken does no harm. Otherwise derivatives follow IEEE arithmetic, as JAX's do.
    """

    def __init__(self, absorbing: bool = False, most: int = MOST_NODES, capacity: int = 1 << 16) -> None:
        self.absorbing, self.most = absorbing, most
        self.inputs = ids([])
        self.callees: list[Callee] = []
        self.nodes = Nodes(recent=np.zeros(kernels.RECENT_CONSTANTS, np.int32), capacity=capacity, count=2)
        for name, dtype in _COLUMNS.items():
            setattr(self.nodes, name, np.empty(capacity, dtype))
            getattr(self.nodes, name)[:2] = 0
        self.nodes.a[kernels.ONE] = np.float64(1).view(np.int64) >> 32

    def __len__(self) -> int:
        return self.nodes.count

    def copy(self, growth: float = 1.0) -> "Tape":
        """A tape that begins with the same nodes, with room for this many times as many."""
        twin = Tape(self.absorbing, self.most, 2)
        twin.inputs, twin.callees = self.inputs, list(self.callees)
        twin.nodes.recent = self.nodes.recent.copy()
        twin._take(self.nodes, int(growth * len(self)) + 64)
        return twin

    def digest(self) -> Hashable:
        """Equal for two tapes only if they hold the same nodes."""
        columns = (getattr(self.nodes, name)[: len(self)].tobytes() for name in ("op", "a", "b"))
        return (*columns, *(each.key for each in self.callees))

    def writing(self, write: Callable[[], Result]) -> Result:
        """What `write` returns once it has had room. It must be safe to repeat."""
        while True:
            result = write()
            if not self.nodes.full:
                return result
            self.grow()

    def grow(self) -> None:
        self.check_size(len(self) + 1)
        self._take(self.nodes, min(4 * self.nodes.capacity, self.most))

    def check_size(self, count: int) -> None:
        if count > self.most:
            raise NoTapeForm(f"would need a tape of over {self.most:,} operations")

    def _take(self, source: Nodes, capacity: int) -> None:
        count = source.count
        for name, dtype in _COLUMNS.items():
            column = np.empty(capacity, dtype)
            column[:count] = getattr(source, name)[:count]
            setattr(self.nodes, name, column)
        self.nodes.count, self.nodes.capacity, self.nodes.full = count, capacity, 0

    def _new(self, shape: tuple[int, ...], kernel: Callable[..., None], *arguments: Any) -> Ints:
        """The nodes that a kernel writes, whose last two arguments are where to put them and how many."""
        out = np.empty(shape, np.int32)
        while self.nodes.count + out.size > self.nodes.capacity < self.most:
            self.grow()
        self.writing(lambda: kernel(self.nodes, *arguments, out, out.size))
        return out

    def add_inputs(self, count: int) -> Ints:
        added = self._new((count,), kernels.write_inputs, len(self.inputs))
        self.inputs = np.append(self.inputs, added)
        return added

    def constants(self, values: ArrayLike) -> Ints:
        values = np.asarray(values, float, order="C")
        return self._new(values.shape, kernels.write_constants, values)

    def values(self, nodes: Ints) -> np.ndarray | None:
        """Their values, if they are all constants."""
        out = np.empty(nodes.shape)
        return out if kernels.read_constants(self.nodes, ids(nodes), out, out.size) else None

    def has_tangents(self, nodes: Ints) -> bool:
        return kernels.any_tangent(self.nodes, ids(nodes), nodes.size)

    def apply(self, op: int, a: ArrayLike, b: ArrayLike = ZERO) -> Ints:
        """One operation on each pair of elements, which broadcast."""
        a, b = ids(a), ids(b)
        if a.shape != b.shape and a.ndim and b.ndim:
            shape = np.broadcast_shapes(a.shape, b.shape)
            self.check_size(int(np.prod(shape)))
            a, b = ids(np.broadcast_to(a, shape)), ids(np.broadcast_to(b, shape))
        return self._new(a.shape or b.shape, kernels.write_each, op, a, a.ndim > 0, b, b.ndim > 0)

    def select(self, condition: Ints, yes: ArrayLike, no: ArrayLike) -> Ints:
        return self.apply(ops.ADD, self.apply(ops.KEEP, condition, yes), self.apply(ops.DROP, condition, no))

    def running(self, op: int, first: int, items: Ints) -> Ints:
        """Each is `op` of the one before and the next item."""
        return self._new((len(items),), kernels.write_chain, op, first, ids(items))

    def sums(self, terms: Ints, starts: ArrayLike) -> Ints:
        """The sum of each stretch of `terms` between one start and the next."""
        starts = ids(starts)
        scratch = np.empty(np.diff(starts).max(initial=0) + 1, np.int32)
        return self._new((len(starts) - 1,), kernels.write_sums, ids(terms), starts, scratch)

    def sum(self, terms: Ints) -> Ints:
        """Along the last axis."""
        starts = np.arange(np.prod(terms.shape[:-1], dtype=int) + 1) * terms.shape[-1]
        return self.sums(terms, starts).reshape(terms.shape[:-1])

    def products(self, a: Ints, b: Ints) -> Ints:
        """`a @ b.mT`, for stacks of matrices."""
        (batches, rows, length), columns = a.shape, b.shape[1]
        self.check_size(batches * rows * columns)
        a, b, scratch = ids(a), ids(b), np.empty(length + 1, np.int32)
        out = np.empty((batches, rows, columns), np.int32)
        self.writing(
            lambda: kernels.write_products(self.nodes, a, rows, b, columns, length, batches, scratch, out)
        )
        return out

    def call(self, callee: Callee, arguments: Ints) -> Ints:
        """The results of a routine. Its number, its arguments and places for its results form one chain."""
        keys = [each.key for each in self.callees]
        if callee.key not in keys:
            self.callees.append(callee)
        number = self.constants([*keys, callee.key].index(callee.key))
        links = self.running(ops.ARGUMENT, int(number), np.append(arguments, np.full(callee.results, ZERO)))
        return self.apply(ops.RESULT, self.apply(ops.CALL, links[-1], number), links[len(arguments) :])

    def for_body(self, copied: bool) -> "Tape":
        """An empty tape for a step of a loop, which is either `copied` here by `repeat` or called."""
        body = Tape(self.absorbing, self.most, 1 << 10)
        body.callees = self.callees if copied else []
        return body

    def repeat(
        self, body: "Tape", outputs: Ints, fixed: Ints, carries: Ints, items: Ints
    ) -> tuple[Ints, Ints]:
        """The last carries, and what each step yields, when `body` is run for each row of `items`.

        The body's inputs are `fixed`, `carries` and the row, and its `outputs` begin with the next carries.
        """
        needed = np.zeros(len(body), np.uint8)
        needed[outputs] = needed[ZERO] = 1
        kernels.mark_operands(body.nodes, needed)
        step = Body(nodes=body.nodes, needed=needed, constants=len(fixed), carries=len(carries))
        step.items, step.outputs, step.yields = items.shape[1], ids(outputs), len(outputs) - len(carries)
        self.check_size(len(items) * step.yields)
        out, copies = np.empty((len(items), step.yields), np.int32), np.empty(len(body), np.int32)

        def attempt() -> Ints:
            state = ids(np.concatenate([fixed, carries]))
            kernels.write_steps(self.nodes, step, state, ids(items), out, len(items), copies)
            return state[len(fixed) :]

        return self.writing(attempt), out
