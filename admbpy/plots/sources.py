"""Fits, posteriors and bootstraps, read in one way, and their arrays cut into lines."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.quantities import Quantity
from admbpy.inference.results import PARAMETER
from admbpy.plots.canvas import is_numeric
from admbpy.results.estimates import Estimates

_TIME = re.compile(r"(^|_)(year|yr|time|t|date|month|week|day|quarter|step|cohort)s?$", re.IGNORECASE)
_SIZE = re.compile(r"(^|_)(age|length|size|bin)s?$", re.IGNORECASE)


class Band(NamedTuple):
    """Flat arrays over a quantity's elements."""

    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Source:
    """A `Fit`, a `Posterior` or a bootstrap."""

    def __init__(self, result: Any) -> None:
        self.result = result
        self.places: Mapping[str, tuple[Quantity, slice]]
        if isinstance(result, Estimates):
            self.kind, self.places = "fit", result._results.places
        elif hasattr(result, "_chains"):
            self.kind, self.places = "posterior", result._chains.places
        elif sweep_kind(result) == "bootstrap":
            self.kind, self.places = "bootstrap", result._record.layout.places["value"]
        else:
            raise AdmbpyError(
                "This picture needs the result of `model.fit()`, `fit.sample()` or `fit.bootstrap()`, "
                f"not a {type(result).__name__}."
            )

    def __contains__(self, name: str) -> bool:
        return name in self.places and self.places[name][0].size > 0

    @property
    def sound(self) -> bool:
        return self.kind == "bootstrap" or bool(self.result.converged)

    @property
    def centre_words(self) -> str:
        return "posterior median" if self.kind == "posterior" else "estimate"

    def band_words(self, level: float, shape: str = "interval") -> str:
        kind = {"fit": "confidence", "posterior": "credible", "bootstrap": "bootstrap"}[self.kind]
        return f"{100 * level:g}% {kind} {shape}"

    def quantity(self, name: str, advice: str = "") -> Quantity:
        if name not in self:
            hint = (
                f" {advice}" if advice else suggest(str(name), [each for each in self.places if each in self])
            )
            raise AdmbpyError(f"This picture needs `{name}`, which the {self.kind} does not have.{hint}")
        return self.places[name][0]

    def centre(self, name: str) -> np.ndarray:
        if self.kind == "posterior":
            return np.median(self.draws(name), axis=0)
        return np.ravel(self.result.estimate(name))

    def band(self, name: str, level: float) -> Band:
        self.quantity(name)
        return Band(self.centre(name), *map(np.ravel, self.result.interval(name, level)))

    def has_draws(self, name: str) -> bool:
        if self.kind != "bootstrap":
            return self.kind == "posterior"
        truth = self.result.truth(name)[self.result.converged]
        return bool((truth == truth[:1]).all())

    def draws(self, name: str) -> np.ndarray:
        """Of shape (draws, elements), as a picture of what is unknown about this stock."""
        size = self.quantity(name).size
        if self.kind == "posterior":
            return self.result.values(name).reshape(-1, size)
        if not self.has_draws(name):
            raise AdmbpyError(
                f"This bootstrap redrew the processes behind `{name}`, so its replicates are other stocks, "
                "not this one. Use the fit or a posterior."
            )
        if not self.result.converged.any():
            raise AdmbpyError("No replicate of this bootstrap converged.")
        return self.result.values(name)[self.result.converged].reshape(-1, size)

    def elements(self, names: Sequence[str]) -> list[tuple[str, int]]:
        """The (name, flat position) of whole names, or of elements such as `B[1994]`."""
        found = []
        for name in names:
            if not isinstance(name, str):
                raise AdmbpyError(f'Give names in quotes, such as "K" or "B[1994]", not {name!r:.60}.')
            whole = name if name in self else name.partition("[")[0]
            elements = self.quantity(whole).elements()
            chosen = [
                i for i, e in enumerate(elements) if name.replace(" ", "") in (whole, e.replace(" ", ""))
            ]
            if name == whole:
                chosen = list(range(len(elements)))
            if not chosen:
                raise AdmbpyError(f"There is no `{name}`: it runs from {elements[0]} to {elements[-1]}.")
            found += [(whole, i) for i in chosen]
        return found

    def sampled_parameters(self) -> list[tuple[str, int]]:
        """Of a posterior, single numbers first."""
        chains = self.result._chains
        names = [q.name for q, kind in zip(chains.quantities, chains.kinds, strict=True) if kind == PARAMETER]
        names.sort(key=lambda name: self.places[name][0].size)
        return [
            (name, int(i)) for name in names for i in np.flatnonzero(chains.sampled[self.places[name][1]])
        ]


def sweep_kind(result: Any) -> str | None:
    return result._record.header["kind"] if hasattr(result, "_record") else None


class Lines(NamedTuple):
    """An array as lines along one of its axes."""

    dim: str
    x: np.ndarray
    across: str
    """The names of the other dims."""
    rows: dict[str, np.ndarray]
    """By the labels of the other dims, the flat positions of each line's elements."""

    def titles(self) -> list[str]:
        """A bare number, unless it is a year, needs its dim's name."""
        named = self.across != "position" and not is_time(self.across)
        return [f"{self.across} {label}" if named and label.isdecimal() else label for label in self.rows]


def is_time(dim: str | None) -> bool:
    return bool(_TIME.search(dim or ""))


def is_size(dim: str | None) -> bool:
    return bool(_SIZE.search(dim or ""))


def dims_of(quantity: Quantity) -> tuple[str | None, ...]:
    return quantity.dims or (None,) * len(quantity.shape)


def main_axis(quantity: Quantity, along: str | None = None) -> int:
    """The axis `along`, or else that of time, of age or length, or the first with numbers for labels."""
    dims = dims_of(quantity)
    if not dims:
        raise AdmbpyError(f"`{quantity.name}` is one number, and this picture needs a series.")
    if along is not None:
        if along not in dims:
            raise AdmbpyError(f"`{quantity.name}` has no dimension {along!r}; its dims are {quantity.dims}.")
        return dims.index(along)
    ranks = [(is_time(d), is_size(d), is_numeric(quantity.axis_labels(a))) for a, d in enumerate(dims)]
    return ranks.index(max(ranks))


def is_ordered(quantity: Quantity, axis: int) -> bool:
    """Whether neighbours along the axis are neighbours in fact, and so may be joined by a line."""
    dim, labels = dims_of(quantity)[axis], quantity.axis_labels(axis)
    numbered = is_numeric(labels) and not np.array_equal(labels, np.arange(len(labels)))
    return is_time(dim) or is_size(dim) or numbered


def dim_words(dim: str | None) -> str:
    """`state_year` and its like are years to a reader."""
    return "year" if (dim or "").endswith("_year") else dim or "position"


def lines_of(quantity: Quantity, axis: int, label: Any = None) -> Lines:
    """`label` chooses one line, or several if it is a list. A tuple is one label of several dims."""
    x, dims = quantity.axis_labels(axis), dims_of(quantity)
    order = np.argsort(x, kind="stable") if is_numeric(x) else np.arange(len(x))
    positions = np.moveaxis(np.arange(quantity.size).reshape(quantity.shape), axis, -1)[..., order]
    others = [a for a in range(len(dims)) if a != axis]
    rows: dict[str, np.ndarray] = {}
    for labels, row in zip(
        itertools.product(*map(quantity.axis_labels, others)), positions.reshape(-1, len(x)), strict=True
    ):
        name = _written(labels)
        rows[f"{name} ({len(rows) + 1})" if name in rows else name] = row
    if label is not None:
        wanted = [_written(each) for each in (label if isinstance(label, list | range) else [label])]
        for name in wanted or ["[]"]:
            if name not in rows:
                hint = suggest(name, rows) if others else " It is a single series."
                raise AdmbpyError(f"`{quantity.name}` has no label {name!r}.{hint}")
        rows = {name: rows[name] for name in wanted}
    return Lines(dim_words(dims[axis]), x[order], ", ".join(dim_words(dims[a]) for a in others), rows)


def single_line(quantity: Quantity, label: Any = None) -> tuple[Lines, np.ndarray]:
    lines = lines_of(quantity, main_axis(quantity), label)
    if len(lines.rows) != 1:
        raise AdmbpyError(
            f"This picture needs one series, but `{quantity.name}` has one for each {lines.across}."
        )
    return lines, next(iter(lines.rows.values()))


def _written(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
