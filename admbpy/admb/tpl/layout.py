"""A template's parameters and reports as the engine's named arrays."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from admbpy.admb.tpl.arrays import Array
from admbpy.admb.tpl.machine import Estimated, Machine, Variable
from admbpy.core.errors import AdmbpyWarning
from admbpy.core.parameters import Block, Vector
from admbpy.core.quantities import Quantity


def quantity(variable: Variable, **bounds: Any) -> Quantity:
    """Labelled by the template's own indices. A ragged array is flat, with labels such as "2, 1990"."""
    if variable.type.is_cell:
        return Quantity(variable.name, **bounds)
    indices = list(indices_of(variable.box[0]))
    axes = [sorted(set(axis)) for axis in zip(*indices, strict=True)]
    if not indices or math.prod(map(len, axes)) != len(indices):
        axes = [[", ".join(map(str, index)) for index in indices]]
    return Quantity(
        variable.name, tuple(map(len, axes)), (None,) * len(axes), tuple(map(np.array, axes)), **bounds
    )


def indices_of(array: Array) -> Iterator[tuple[int, ...]]:
    for index, item in enumerate(array.items(), array.lo):
        yield from ([(index,)] if array.rank == 1 else ((index, *rest) for rest in indices_of(item)))


def vector(machine: Machine, random: bool) -> Vector:
    """All parameters, estimated or not, or else all random effects, at their present values."""
    owners = {
        member: variable for variable in machine.members.values() for member in variable.members.values()
    }
    chosen = [each for each in machine.estimated if each.random == random and each.cells]
    blocks = []
    for variable, members in itertools.groupby(chosen, owners.get):
        assert variable is not None
        # One that is never estimated is just a number, which may lie anywhere.
        start, phase, lower, upper = np.array(
            [
                (value, each.phase, *((each.lower, each.upper) if each.phase > 0 else (-np.inf, np.inf)))
                for each in members
                for value in within_bounds(each)
            ]
        ).T
        blocks.append(Block(quantity(variable, lower=lower, upper=upper), start, phase.astype(int)))
    return Vector(blocks)


def within_bounds(parameter: Estimated) -> list[float]:
    """Its values, with any outside the bounds moved just inside, as ADMB moves them."""
    values, lower, upper = parameter.values(), parameter.lower, parameter.upper
    outside = [value for value in values if value < lower or value > upper]
    if parameter.phase < 0 or not outside:
        return values
    warnings.warn(
        f"`{parameter.label}` starts at {outside[0]:g}, outside its bounds ({lower:g}, {upper:g}). As in "
        "ADMB, it is moved just inside them.",
        AdmbpyWarning,
        stacklevel=2,
    )
    margin = min(0.001, 0.01 * (upper - lower))
    return [
        lower + margin if value < lower else upper - margin if value > upper else value for value in values
    ]
