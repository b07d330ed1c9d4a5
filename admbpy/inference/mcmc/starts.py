"""The points at which a user asks chains to start."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from admbpy.core.errors import AdmbpyError
from admbpy.core.parameters import Vector
from admbpy.core.starts import starting_point
from admbpy.inference.mcmc.geometry import balanced
from admbpy.inference.mcmc.target import Target
from admbpy.search.phases import Optimum


def points(optimum: Optimum, start: object, chains: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """An (x, u) for each chain, from values by name or a list of such."""
    each = start if isinstance(start, list | tuple) else [start] * chains
    return [_point(optimum, values) for values in each]


def _point(optimum: Optimum, values: object) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, with `values` in place of some."""
    if not isinstance(values, Mapping):
        raise AdmbpyError(
            '`start` takes values by name, as in `{"r": 0.3}`, or a list of such for the chains.'
        )
    problem, point = optimum.problem, optimum.point
    inside = balanced(Target(optimum, integrate=False), point.x)
    vectors = tuple(
        Vector(
            [replace(block, start=block.expand(at[old.spans[name]])) for name, block in old.blocks.items()]
        )
        for old, at in ((problem.parameters, inside), (problem.random, point.u))
    )
    (x, _), (u, _) = starting_point(vectors, values, {})
    for vector, new, moves in zip(vectors, (x, u), (optimum.surface.free, optimum.integrated), strict=True):
        if len(held := np.flatnonzero((new != vector.start) & ~moves)):
            raise AdmbpyError(f"`start` moves {vector.names(held)}, which the fit holds fixed.")
    return x, u
