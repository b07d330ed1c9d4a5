"""A traced model's graph as a `Recording`."""

from collections.abc import Collection, Mapping

import numpy as np

from admbpy.graph.graph import Graph
from admbpy.graph.outputs import GraphOutputs
from admbpy.tape.lowering.lowering import Lowering
from admbpy.tape.lowering.taped import Taped, Value, nodes_of
from admbpy.tape.recording import Recording
from admbpy.tape.tape import Tape, ids


def record(
    graph: Graph,
    places: GraphOutputs[int],
    data: Mapping[str, np.ndarray],
    varying: Collection[str],
    most: int,
) -> Recording:
    """The graph's inputs are `data`, in order, then x and u. Data that are not `varying` become constants.

    Raises `NoTapeForm` if the graph has none with at `most` so many nodes.
    """
    tape = Tape(most=most)
    x, u = (Taped(tape, tape.add_inputs(variable.aval.size)) for variable in graph.inputs[-2:])  # type: ignore[attr-defined]
    inputs = {name: value for name, value in data.items() if name in varying}
    arguments: list[Value] = [
        Taped(tape, tape.add_inputs(value.size).reshape(value.shape)) if name in inputs else value
        for name, value in data.items()
    ]
    # The Laplace approximation's gradient is a third derivative. Otherwise the Hessian is the highest.
    lowering = Lowering(tape, order=3 if u.nodes.size else 2)
    wanted = graph.only([places.value, places.components, places.reports, places.flags, places.supported])
    with np.errstate(all="ignore"):
        results = lowering.run(wanted, [*arguments, x, u])
    value, components, reports, flags, supported = (ids(nodes_of(tape, each)) for each in results)
    faulty = tape.sum(ids([*lowering.faults, (~Taped(tape, supported)).nodes]))
    return Recording(tape, *x.shape, *u.shape, int(value), components, reports, flags, int(faulty), inputs)  # type: ignore[call-arg,arg-type]
