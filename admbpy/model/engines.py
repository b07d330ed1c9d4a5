"""Which back end computes a traced model: the tape if it has a good form there, and otherwise XLA."""

from collections.abc import Hashable

import numpy as np

from admbpy.core import progress
from admbpy.core.backend import Backend, Request
from admbpy.core.errors import ModelError
from admbpy.core.memo import Memo
from admbpy.core.problem import Problem, Stage
from admbpy.graph.graph import variables
from admbpy.model.run import LAST_PHASE, PHASE
from admbpy.tape.backend import TapeBackend
from admbpy.tape.lowering.record import record
from admbpy.tape.recording import Recording
from admbpy.tape.tape import MOST_NODES, NoTapeForm

LONGEST_TAPE = 12_000_000
"""In operations. With more, XLA's vector loops repay the seconds that it takes to compile them."""


class Engines:
    """One problem's back ends. Phases share a tape unless the procedure reads the phase."""

    def __init__(self) -> None:
        self._recordings: Memo[Recording | str] = Memo(6)
        """A string says why there is none."""

    def backend(self, problem: Problem, stage: Stage, request: Request) -> Backend:
        if request.engine != "xla":
            try:
                return TapeBackend(self._recording(stage, request), request, stage.frequencies)
            except NoTapeForm as reason:
                if request.engine == "tape":
                    raise ModelError(
                        f'The model {reason}, so it cannot run with `engine="tape"`. Use `engine="auto"`.'
                    ) from None
        from admbpy.xla.backend import XlaBackend
        from admbpy.xla.patterns import Sparsity

        changing = frozenset({*stage.program.observed, *request.varying, PHASE, LAST_PHASE})
        sparsity = Sparsity(stage, problem.parameters.size, problem.random.size, changing)
        return XlaBackend(problem, stage, request, sparsity)

    def _recording(self, stage: Stage, request: Request) -> Recording:
        program, most = stage.program, MOST_NODES if request.engine == "tape" else LONGEST_TAPE
        data = {name: stage.inputs[name] for name in program.arguments}

        def make() -> Recording | str:
            try:
                with progress.doing("writing the model's tape"):
                    return record(program.graph, program.places, data, request.varying, most)
            except NoTapeForm as reason:
                return str(reason)

        found = self._recordings.get((program, request.varying, most, _phase_as_read(stage)), make)
        if isinstance(found, str):
            raise NoTapeForm(found)
        return found


def _phase_as_read(stage: Stage) -> Hashable:
    graph = stage.program.graph
    inputs = dict(zip(stage.program.arguments, graph.inputs, strict=False))
    read = set(variables([*(atom for each in graph.equations for atom in each.invars), *graph.outputs]))
    return tuple(
        np.asarray(stage.inputs[name]).item() for name in (PHASE, LAST_PHASE) if inputs.get(name) in read
    )
