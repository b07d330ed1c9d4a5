"""Dividing the objective's terms into parts whose Hessians are coloured apart.

A term that links few effects then takes few Hessian products, however many the other terms need.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from admbpy.graph import equations
from admbpy.graph.graph import Graph
from admbpy.xla.laplace.colouring import HessianColouring, colour_hessian

FEWEST_COLOURS = 12
MOST_TERMS = 12
_LEAST_SAVING = 0.3
"""Each part lengthens the compilation."""


class Part(NamedTuple):
    terms: tuple[int, ...]
    pattern: Any
    colouring: HessianColouring


class Reading(NamedTuple):
    """How the Hessian's lower triangle is read from its products with the directions of all parts, stacked."""

    colours: Any
    """For each part, the colour of each effect."""
    source: Any
    """For each part, the place of each entry among the products, or one past the last if it has none there."""
    entry: Any
    """For each such place, its entry, or one past the last."""

    def seeds(self, counts: Sequence[int]) -> Array:
        """The directions, given each part's number of colours."""
        rows = [self.colours[part] == jnp.arange(count)[:, None] for part, count in enumerate(counts)]
        return jnp.concatenate(rows).astype(float)


def reading_of(whole: HessianColouring, parts: Sequence[HessianColouring]) -> Reading:
    size, entries = len(whole.colours), len(whole.rows)
    starts = size * np.cumsum([0, *(part.count for part in parts)])
    source, entry = np.full((len(parts), entries), starts[-1]), np.full(starts[-1], entries)
    for part, start, own in zip(parts, starts, source, strict=False):
        held = np.searchsorted(whole.rows * size + whole.cols, part.rows * size + part.cols)
        own[held], entry[start + part.source] = start + part.source, held
    colours = np.array([part.colours for part in parts])
    return Reading(*(array.astype(np.int32) for array in (colours, source, entry)))


def divide(terms: Graph, patterns: Sequence[Any], whole: Part) -> list[Part]:
    """Parts that cost clearly less than the whole, or none. The effects are the last input of `terms`."""

    def cost(part: Part) -> int:
        rest = terms.only(part.terms).cut(len(terms.inputs) - 1)[1]
        return (part.colouring.count + 2) * equations.work(rest.equations)

    def joined(part: Part, other: Part) -> Part:
        pattern = part.pattern + other.pattern
        colouring = part.colouring if pattern.nnz == part.pattern.nnz else colour_hessian(pattern)
        return Part(tuple(sorted(part.terms + other.terms)), pattern, colouring)

    if any((pattern + whole.pattern).nnz > whole.pattern.nnz for pattern in patterns):
        return []
    parts: list[Part] = []
    for term in sorted(whole.terms, key=lambda term: -patterns[term].nnz):
        alone = Part((term,), patterns[term], colour_hessian(patterns[term]))
        unions = [joined(part, alone) for part in parts]
        extra = [cost(union) - cost(part) for union, part in zip(unions, parts, strict=True)]
        if extra and min(extra) <= 1.2 * cost(alone):
            parts[np.argmin(extra)] = unions[np.argmin(extra)]
        else:
            parts.append(alone)
    return parts if len(parts) > 1 and sum(map(cost, parts)) < (1 - _LEAST_SAVING) * cost(whole) else []
