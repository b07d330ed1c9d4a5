"""Which engine a sweep runs on, and the two routes by which a block of replicates is drawn and fitted.

This is the only module of the package that knows of XLA.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from admbpy.core.backend import Backend, Course
from admbpy.model.rows import Batch, compiled_loop, in_batches, interpreted, padded
from admbpy.xla import batches
from admbpy.xla.backend import XlaBackend
from admbpy.xla.batches import RowFunction
from admbpy.xla.compiled import Keyed

Chosen = Literal["tape", "xla"]
Devices = Sequence[Any] | None
"""The JAX devices to vectorise over, or None for this machine's cores."""

# Work is counted in operations on the tape, which take about 4 ns each with their derivatives.
_COMPILATION = 1e9
"""What XLA's programs for a sweep cost to compile."""
_CALLS = 5e4
"""What drawing its data in NumPy, and a second descent, add for each replicate on the tape."""
EVALUATIONS_PER_FIT = 30
"""Of the objective, in a typical replicate. Drawing a set of data costs about one."""
_INTEGRATION = 10
"""How many times more an evaluation costs with random effects to integrate out."""

_NUMBERS_IN_A_BATCH = 1 << 19
"""Each compiled call waits some milliseconds for a core when all are busy, so calls must be few."""
_MOST_COMPILED_ROWS, _MOST_INTERPRETED_ROWS = 1024, 128


def choose_engine(base: Chosen, fits: int, operations: int, integrates: bool, accelerated: bool) -> Chosen:
    """The engine for so many `fits` of an objective of so many `operations`, whose own fit ran on `base`.

    The tape has the sweep until its work would have paid for compiling. Only counts decide, so that one script
    always gives the same digits.

    >>> [choose_engine("tape", fits, 5000, False, False) for fits in (100, 100_000)]
    ['tape', 'xla']
    """
    work = fits * (_CALLS + EVALUATIONS_PER_FIT * operations * (_INTEGRATION if integrates else 1))
    return "tape" if base == "tape" and not accelerated and work < _COMPILATION else "xla"


def accelerators() -> Devices:
    return None if jax.default_backend() == "cpu" else jax.local_devices()


class Starts(NamedTuple):
    """Replicates to fit, along the first axis."""

    data: Mapping[str, np.ndarray]
    x: np.ndarray
    u: np.ndarray

    def data_of(self, row: int) -> dict[str, np.ndarray]:
        return {name: values[row, ...] for name, values in self.data.items()}


class Ends(NamedTuple):
    """Where their descents ended, with the fields of `Descent` and then of `Outputs`."""

    ending: np.ndarray
    value: np.ndarray
    evaluations: np.ndarray
    x: np.ndarray
    u: np.ndarray
    gradient: np.ndarray
    variances: np.ndarray
    components: np.ndarray
    reports: np.ndarray
    flags: np.ndarray
    faulty: np.ndarray


class Route(ABC):
    """`numbers` is always how many a replicate holds. It alone sets the size of a batch, so that no replicate's
    digits depend on how many are run together."""

    is_cheap_to_check: bool
    """Whether a second descent for every replicate is little beside the sweep's other costs."""

    def map(self, function: RowFunction, static: Keyed, shared: Any, rows: Any, numbers: int) -> Any:
        """A JAX function applied to each of `rows`, with the results along a first axis."""
        return in_batches(self._batch(function, static, shared), rows, self.capacity(numbers))

    @abstractmethod
    def descend(
        self, backend: Backend, starts: Starts, inverse: np.ndarray, course: Course, numbers: int
    ) -> Ends:
        """`Backend.descend` for each replicate, on its own data."""

    def prepare_map(self, function: RowFunction, static: Keyed, shared: Any, rows: Any, numbers: int) -> None:  # noqa: B027
        """Start compiling, on another core, what `map` will need for rows like these."""

    def prepare_descend(  # noqa: B027
        self, backend: Backend, starts: Starts, inverse: np.ndarray, course: Course, numbers: int
    ) -> None:
        """The same for `descend`."""

    @abstractmethod
    def capacity(self, numbers: int) -> int:
        """The rows in a batch."""

    @abstractmethod
    def _batch(self, function: RowFunction, static: Keyed, shared: Any) -> Batch: ...


class PlainRoute(Route):
    """Draws in NumPy, and fits through `Backend`. It compiles nothing itself."""

    is_cheap_to_check = True

    def descend(
        self, backend: Backend, starts: Starts, inverse: np.ndarray, course: Course, numbers: int
    ) -> Ends:
        return Ends(*backend.descend_each(*starts, inverse, course))

    def capacity(self, numbers: int) -> int:
        return _capacity(numbers, _MOST_INTERPRETED_ROWS)

    def _batch(self, function: RowFunction, static: Keyed, shared: Any) -> Batch:
        return interpreted(function, static, shared)


class XlaRoute(Route):
    """A whole batch in one compiled call."""

    is_cheap_to_check = False

    def __init__(self, devices: Devices = None) -> None:
        self.devices = devices

    def descend(
        self, backend: Backend, starts: Starts, inverse: np.ndarray, course: Course, numbers: int
    ) -> Ends:
        assert isinstance(backend, XlaBackend)
        arguments = batches.descent_arguments(backend, inverse, course)
        return Ends(*self.map(batches.descend, *arguments, tuple(starts), numbers))

    def prepare_map(self, function: RowFunction, static: Keyed, shared: Any, rows: Any, numbers: int) -> None:
        if self.devices is None:
            batch = padded(rows, 0, self.capacity(numbers))
            batches.looped(function).prepare(static, shared, batch, np.array(0))

    def prepare_descend(
        self, backend: Backend, starts: Starts, inverse: np.ndarray, course: Course, numbers: int
    ) -> None:
        assert isinstance(backend, XlaBackend)
        arguments = batches.descent_arguments(backend, inverse, course)
        self.prepare_map(batches.descend, *arguments, tuple(starts), numbers)

    def capacity(self, numbers: int) -> int:
        rows = _capacity(numbers, _MOST_COMPILED_ROWS)
        if self.devices is None:
            return rows
        return len(self.devices) * (min(rows, 16) if self.devices[0].platform == "cpu" else 4 * rows)

    def _batch(self, function: RowFunction, static: Keyed, shared: Any) -> Batch:
        if (devices := self.devices) is None:
            return compiled_loop(function, static, shared)
        return lambda rows, _: batches.sharded(function, static, devices)(shared, rows)


def route_for(engine: Chosen, devices: Devices = None) -> Route:
    return PlainRoute() if engine == "tape" else XlaRoute(devices)


def _capacity(numbers: int, most: int) -> int:
    return int(np.clip(_NUMBERS_IN_A_BATCH // max(numbers, 1), 2, most))
