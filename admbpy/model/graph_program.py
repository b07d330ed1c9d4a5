"""`GraphProgram`: an objective as a traced graph, which is what both back ends are made from."""

from collections.abc import Mapping, Sequence

import numpy as np

from admbpy.graph import jax_internals
from admbpy.graph.graph import Graph
from admbpy.graph.outputs import GraphOutputs
from admbpy.model.powers import guard_powers
from admbpy.xla.program import Array, Joint, Program


class GraphProgram(Program):
    """Its inputs are a dict holding the arrays named in `arguments`."""

    def __init__(
        self,
        graph: Graph,
        places: GraphOutputs[int],
        arguments: Sequence[str],
        observed: Sequence[str],
        key: str,
    ) -> None:
        self.graph = graph
        """A function of (*arguments, x, u)."""
        self.places = places
        """The position of each of the graph's outputs."""
        self.arguments, self.observed, self.key = list(arguments), tuple(observed), key

    def bind(self, inputs: Mapping[str, Array]) -> Joint:
        from admbpy.xla.graph_joint import GraphJoint

        return GraphJoint(self.graph, self.places, [inputs[name] for name in self.arguments])


def guarded(graph: Graph, gappy: Sequence[bool]) -> tuple[Graph, bool]:
    """The graph with derivatives in x and u that neither zero to a power nor a gap in the data can spoil.

    `gappy` says which of the leading inputs hold NaN. The second result is whether that changed anything.
    """
    with jax_internals.tracing_afresh():
        graph = guard_powers(graph, graph.inputs[-2:])
    sources = [var for var, gaps in zip(graph.inputs, gappy, strict=False) if gaps]
    sources += [var for var, value in graph.known.items() if has_gaps(value)]
    shielded = graph.shielded(sources, graph.inputs[-2:]) if sources else graph
    return shielded, len(shielded.equations) > len(graph.equations)


def has_gaps(value: object) -> bool:
    return getattr(value, "dtype", None) == np.float64 and bool(np.isnan(np.asarray(value)).any())
