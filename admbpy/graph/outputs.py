"""The outputs of a model's traced graph, by name."""

from typing import Generic, NamedTuple, TypeVar

Item = TypeVar("Item")


class GraphOutputs(NamedTuple, Generic[Item]):
    """Holds the traced arrays themselves or, from `places`, their positions in `Graph.outputs`."""

    value: Item
    """The joint objective."""
    components: Item
    reports: Item
    """Every reported element, flat."""
    flags: Item
    """Whether each doubt holds."""
    supported: Item
    """Whether every observation is one that its distribution can give."""
    terms: list[Item]
    """The objective's parts before they are summed, one for each statement."""
    supports: list[Item]
    """For each observed array, `supported` element by element."""


def places(terms: int, observed: int) -> GraphOutputs[int]:
    """The position of each output, in a graph with so many terms and observed arrays."""
    value, components, reports, flags, supported, *rest = range(5 + terms + observed)
    return GraphOutputs(value, components, reports, flags, supported, rest[:terms], rest[terms:])
