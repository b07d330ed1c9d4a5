"""What fits, posteriors, profiles and sweeps share, and how the rest of admbpy reads them.

A result shows its user only what the manual describes. Plots, the report and the command line need more, and
get it from `about` and `record_of`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from admbpy.core.quantities import Quantities, Quantity

Record = TypeVar("Record")

Value = float | np.ndarray
"""A float for a single number, and otherwise an array in the declared shape."""


class About(NamedTuple):
    """What a result is, and what it was computed from."""

    kind: str
    """"fit", "posterior", "profile", or the kind of sweep."""
    model: str
    quantities: Quantities
    """Those that it has values of."""
    checksums: Mapping[str, str]
    """Of each input."""
    nll: float | None
    """The objective of the fit that it was made from, if that is known."""
    settings: Mapping[str, object]
    """What a reader needs, beside the fit, to repeat it."""


class Result(ABC, Generic[Record]):
    """The user's view of a record. It cannot be changed."""

    _record: Record

    def __init__(self, record: Record) -> None:
        vars(self)["_record"] = record

    @property
    @abstractmethod
    def problems(self) -> list[str]:
        """What a reader must know, in words, the gravest first."""

    @abstractmethod
    def _about(self) -> About: ...

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {self._about().kind} cannot be changed.")


def shaped(quantity: Quantity, flat: np.ndarray) -> Value:
    return flat.reshape(quantity.shape) if quantity.shape else float(flat[0])


def about(result: Result[Record]) -> About:
    return result._about()


def record_of(result: Result[Record]) -> Record:
    return result._record
