"""Fits, posteriors and bootstraps, read in one way, and their arrays cut into lines."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from admbpy.core.errors import AdmbpyError, suggest
from admbpy.core.quantities import PARAMETER, Quantity, is_time
from admbpy.inference.fitted import Fitted
from admbpy.plots.canvas import is_numeric
from admbpy.results.fit_record import fit_record
from admbpy.results.result import Result, about, record_of

if TYPE_CHECKING:
    from admbpy.plots.kinds import Labels
    from admbpy.results.fit import Fit

_SIZE = re.compile(r"(^|_)(age|length|size|bin)s?$", re.IGNORECASE)


class Band(NamedTuple):
    """Flat arrays over a quantity's elements."""

    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Source:
    """A `Fit`, a `Posterior` or a bootstrap."""

    def __init__(self, result: Result) -> None:
        if kind_of(result) not in ("fit", "posterior", "bootstrap"):
            raise AdmbpyError(
                "This picture needs the result of `model.fit()`, `fit.sample()` or `fit.bootstrap()`, "
                f"not a {type(result).__name__}."
            )
        self.result: Any = result  # Its `kind` says which methods it has.
        self.kind = kind_of(result) or ""
        self.quantities = about(result).quantities

    def __contains__(self, name: str) -> bool:
        return name in self.quantities and self.quantities[name].size > 0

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
                f" {advice}"
                if advice
                else suggest(str(name), [each for each in self.quantities.names if each in self])
            )
            raise AdmbpyError(f"This picture needs `{name}`, which the {self.kind} does not have.{hint}")
        return self.quantities[name]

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
        sampled, quantities = record_of(self.result).chains.sampled, self.quantities
        names = sorted(quantities.of(PARAMETER), key=lambda name: quantities[name].size)
        return [(name, int(i)) for name in names for i in np.flatnonzero(sampled[quantities.span(name)])]

    def caption(self, name: str) -> str:
        """What an axis calls a quantity or, for a fit, an input."""
        if name not in self and self.kind == "fit" and name in inputs_of(self.result):
            return record_of(self.result).model_problem("").data_quantity(name).caption
        return self.quantity(name).caption


def kind_of(result: object) -> str | None:
    """The word "fit", "posterior", "profile" or a kind of sweep; None for anything else."""
    return about(result).kind if isinstance(result, Result) else None


def inputs_of(fit: Fit) -> Mapping[str, Any]:
    """A fit's data by name. None are known of a saved fit, or of a template."""
    record = fit_record(fit, "A picture of the data")
    return record.model_problem("").data if record.has_model else {}


def fitted(fit: Fit, name: str | None, composition: bool | None = None) -> Fitted:
    """Without a name, the only data that are compositions, or that are not, or the only data of all."""
    found = fit_record(fit, "A picture of the data").fitted
    if not found:
        raise AdmbpyError("The model has no `self.observe`, so it has no fitted values or residuals.")
    if name is None:
        names = [name for name, each in found.items() if composition in (None, each.composition)]
        if len(names) != 1:
            raise AdmbpyError(f"Say which data to draw. The model observes {', '.join(map(repr, found))}.")
        (name,) = names
    if name not in found:
        raise AdmbpyError(f"`{name}` is not given to `self.observe`.{suggest(str(name), found)}")
    return found[name]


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


def lines_of(quantity: Quantity, axis: int, label: Labels = None) -> Lines:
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


def single_line(quantity: Quantity, label: Labels = None) -> tuple[Lines, np.ndarray]:
    lines = lines_of(quantity, main_axis(quantity), label)
    if len(lines.rows) != 1:
        raise AdmbpyError(
            f"This picture needs one series, but `{quantity.name}` has one for each {lines.across}."
        )
    return lines, next(iter(lines.rows.values()))


def _written(label: object) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
