"""Named, labelled arrays, and where each lies in a flat vector of them all."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.intervals import normal_quantile, within_bounds

Labels = tuple[np.ndarray | None, ...]
"""For each axis, its labels, or None for positions counted from 0."""

PARAMETER, RANDOM, REPORT = "parameter", "random effect", "report"
DERIVED = "derived"
"""The kind of a quantity that was computed from a result afterwards."""

_TIME = re.compile(r"(^|_)(year|yr|time|t|date|month|week|day|quarter|step|cohort)s?$", re.IGNORECASE)


def is_time(dim: str | None) -> bool:
    """Whether a dim's name, such as "year" or "state_year", is that of time."""
    return bool(_TIME.search(dim or ""))


@dataclass(frozen=True, eq=False)
class Quantity:
    """A named array: data, a parameter, a random effect or a reported quantity."""

    name: str
    shape: tuple[int, ...] = ()
    dims: tuple[str | None, ...] = ()
    labels: Labels = ()
    lower: Any = -np.inf
    upper: Any = np.inf
    title: str = ""
    """What tables and axes call it, if not by its name."""
    unit: str = ""
    estimated: int = 0
    """Of a reported quantity, how many parameters it holds that the model estimates in closed form."""

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def caption(self) -> str:
        """Its title, or else its name, and its unit: `Spawning biomass (t)`."""
        return (self.title or self.name) + (f" ({self.unit})" if self.unit else "")

    def bounds(self, position: int) -> tuple[float, float]:
        """The lower and upper bounds of one element, from its flat position."""
        lower, upper = (np.broadcast_to(bound, self.size)[position] for bound in (self.lower, self.upper))
        return float(lower), float(upper)

    def axis_labels(self, axis: int) -> np.ndarray:
        labels = self.labels[axis] if self.labels else None
        return np.arange(self.shape[axis]) if labels is None else labels

    def element(self, position: int) -> str:
        """The name of one element, such as `F[1994, 3]`, from its flat position."""
        if not self.shape:
            return self.name
        index = np.unravel_index(position, self.shape)
        return f"{self.name}[{', '.join(str(self.axis_labels(a)[i]) for a, i in enumerate(index))}]"

    def element_caption(self, position: int) -> str:
        """One element by the quantity's title and unit: `Spawning biomass, 1994 (t)`."""
        element = self.element(position)
        if self.title:
            element = self.title + f", {element[len(self.name) + 1 : -1]}" * bool(self.shape)
        return element + f" ({self.unit})" * bool(self.unit)

    def elements(self) -> list[str]:
        return [self.element(position) for position in range(self.size)]

    def interval(self, values: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends that `Fit.interval` gives for flat values with these standard errors."""
        half = normal_quantile(level) * errors
        lower, upper = (within_bounds(values, move, self.lower, self.upper) for move in (-half, half))
        return lower, upper


def spans(quantities: Iterable[Quantity]) -> Iterator[tuple[Quantity, slice]]:
    """Each quantity with its place in the vector that holds them all, flattened and in order."""
    start = 0
    for quantity in quantities:
        yield quantity, slice(start, start + quantity.size)
        start += quantity.size


def element_name(quantities: Iterable[Quantity], position: int) -> str:
    return next(q.element(position - span.start) for q, span in spans(quantities) if position < span.stop)


class Quantities:
    """Quantities laid end to end, each flattened by row: the layout of a fit, a draw or a replicate.

    `kinds` says of each whether it is a parameter, a random effect, a report or derived, where that is known.
    """

    def __init__(self, quantities: Iterable[Quantity] = (), kinds: Iterable[str] = ()) -> None:
        self._places = {quantity.name: (quantity, span) for quantity, span in spans(quantities)}
        self.kinds = dict(zip(self._places, kinds, strict=False))
        """By name."""
        self.size = sum(quantity.size for quantity in self)
        """The number of elements in all."""

    @classmethod
    def by_kind(cls, groups: Mapping[str, Iterable[Quantity]]) -> "Quantities":
        """The quantities of each kind in turn."""
        pairs = [(quantity, kind) for kind, group in groups.items() for quantity in group]
        return cls((quantity for quantity, _ in pairs), (kind for _, kind in pairs))

    def __iter__(self) -> Iterator[Quantity]:
        return (quantity for quantity, _ in self._places.values())

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Quantity:
        return self._find(name)[0]

    def get(self, name: str) -> Quantity | None:
        return self._places[name][0] if name in self._places else None

    @property
    def names(self) -> list[str]:
        return list(self._places)

    def of(self, *kinds: str) -> list[str]:
        """The names of those that are of any of these kinds, in order."""
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def added(self, quantity: Quantity) -> "Quantities":
        """These with a derived quantity at the end."""
        return Quantities([*self, quantity], [*self.kinds.values(), DERIVED])

    def without_derived(self) -> "Quantities":
        kinds = [kind for kind in self.kinds.values() if kind != DERIVED]
        return Quantities(list(self)[: len(kinds)], kinds)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds of every element: (2, size)."""
        bounds = np.empty((2, self.size))
        for quantity, span in self._places.values():
            bounds[0, span], bounds[1, span] = np.ravel(quantity.lower), np.ravel(quantity.upper)
        return bounds

    def span(self, name: str) -> slice:
        """Where one quantity lies in the flat vector."""
        return self._find(name)[1]

    def positions(self, names: Iterable[str]) -> np.ndarray:
        """Where the elements of these quantities lie, in the order of `names`."""
        found = [self.span(name) for name in names]
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in found)])

    def take(self, name: str, flat: np.ndarray) -> np.ndarray:
        """One quantity in its own shape, from the last axis of `flat`. Leading axes, such as draws, are kept."""
        quantity, span = self._find(name)
        return flat[..., span].reshape(flat.shape[:-1] + quantity.shape)

    def element(self, position: int) -> str:
        """The name of one element, such as `F[1994, 3]`."""
        return element_name(self, position)

    def elements(self, names: Iterable[str]) -> list[str]:
        """The name of each element of these quantities, in the order of `positions`."""
        return [element for name in names for element in self[name].elements()]

    def _find(self, name: str) -> tuple[Quantity, slice]:
        if name not in self._places:
            raise AdmbpyError(
                f"`{name}` is not a parameter, random effect or reported quantity.{suggest(str(name), self._places)}"
            )
        return self._places[name]
