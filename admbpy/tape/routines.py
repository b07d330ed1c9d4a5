"""What a tape can call: a `while` loop, which has a tape of its own, or a Python function."""

import ctypes
import threading
from collections.abc import Callable, Hashable

import numpy as np

from admbpy.tape.native import Ints
from admbpy.tape.passes import INNER, OUTER, Routine
from admbpy.tape.program import Program, Subroutine
from admbpy.tape.tape import Tape, ids

_IN_C = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))
_thread = threading.local()


class Loop(Subroutine):
    """The inputs of `step` are the loop's constants, its carries, and whether to go on.

    `outputs` are the next values of all but the constants.
    """

    def __init__(self, step: Tape, outputs: Ints) -> None:
        inputs, self.results = len(step.inputs), len(outputs) - 1
        tiers = np.where(np.arange(inputs) < inputs - len(outputs), OUTER, INNER)
        self._program = program = Program(step, tiers, ids([]), [outputs], spare=len(outputs))
        self.initial = program.blank()
        self.routine = Routine(arguments=inputs, results=self.results, code=program.code)
        self.routine.outputs = program.groups[0]
        self.key = (step.digest(), outputs.tobytes())


class HostFunction(Subroutine):
    """A function from one NumPy vector to another. It holds the GIL, so it should do much in each call."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], key: Hashable, arguments: int, results: int
    ) -> None:
        self.key, self.results = (key, arguments), results
        self.initial = np.zeros(room := max(arguments, results))

        def call(_: int, address: ctypes.Array[ctypes.c_double]) -> None:
            values = np.ctypeslib.as_array(address, (room,))
            try:
                with np.errstate(all="ignore"):
                    values[:results] = function(values[:arguments].copy())
            except BaseException as error:  # Ctrl-C too, which cannot pass through the kernel that called.
                values[:], _thread.error = np.nan, error

        self._in_c = _IN_C(call)
        address = ctypes.cast(self._in_c, ctypes.c_void_p).value
        self.routine = Routine(arguments=arguments, results=results, function=address)


def raise_pending() -> None:
    """Raise whatever a host function raised while this thread was in a kernel."""
    if (error := vars(_thread).pop("error", None)) is not None:
        raise error
