"""Parameter declarations become blocks: starts, bounds and phases by element, checked against the data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from admbpy.core.elements import by_element
from admbpy.core.errors import ModelError
from admbpy.core.parameters import Block
from admbpy.core.quantities import Quantity
from admbpy.core.starts import check_tied
from admbpy.model.data import Dataset
from admbpy.model.declarations import Parameter, RandomEffect
from admbpy.model.distributions import Distribution, Uniform


def resolve(setting: Any, data: Dataset) -> Any:
    return setting(data.view() if isinstance(data, Dataset) else data) if callable(setting) else setting


def prior_of(declared: Parameter, data: Any) -> Distribution | None:
    prior = resolve(declared.prior, data)
    if prior is not None and not isinstance(prior, Distribution):
        raise ModelError(f"The prior of `{declared.name}` must be a distribution such as `ad.Normal(0, 1)`.")
    return prior


def make_block(declared: Parameter | RandomEffect, data: Dataset) -> Block:
    name = declared.name
    start = resolve(declared.start, data)
    shape = (
        tuple(data.length(dim, f"`{name}`") for dim in declared.dims) if declared.dims else np.shape(start)
    )
    unit = resolve(declared.unit, data)
    quantity = data.quantity(name, declared.dims, shape, title=declared.title, unit=unit)
    start = by_element(quantity, start, "start")
    phase = by_element(quantity, resolve(declared.phase, data), "phase")
    if (phase != np.round(phase)).any():
        raise ModelError(f"The phase of `{name}` must be a whole number.")
    phase = np.where(phase == 0, 1, phase).astype(int)
    if isinstance(declared, RandomEffect):
        return Block(quantity, start, phase)

    lower, upper = _bounds(declared, quantity, data)
    quantity = replace(quantity, lower=lower, upper=upper)
    tie = resolve(declared.tie, data)
    groups = None
    if tie is not None:
        if np.shape(tie) != shape:
            raise ModelError(
                f"`tie` of `{name}` has shape {np.shape(tie)}, but the parameter has shape {shape}."
            )
        groups = pd.factorize(np.ravel(tie), use_na_sentinel=False)[0]
    if declared.sum_to_zero and (groups is not None or not shape or shape[-1] == 0):
        raise ModelError(f"`{name}` can sum to zero only if it is an array without ties.")
    block = Block(quantity, start, phase, groups, declared.sum_to_zero)
    if groups is not None:
        for what, values in (("phase", phase), ("lower bound", lower), ("upper bound", upper)):
            check_tied(block, values, what)
    if declared.sum_to_zero:
        rows = np.where(phase < 0, np.inf, phase).reshape(-1, shape[-1])
        if (rows[:, -1] != rows.min(axis=1)).any():
            raise ModelError(
                f"The last element of `{name}` balances the others, so it needs their first phase."
            )
    return block


def _bounds(declared: Parameter, quantity: Quantity, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    low, high = resolve(declared.lower, data), resolve(declared.upper, data)
    lower = by_element(quantity, -np.inf if low is None else low, "lower bound")
    upper = by_element(quantity, np.inf if high is None else high, "upper bound")
    prior = prior_of(declared, data)
    if isinstance(prior, Uniform):
        lower = np.maximum(lower, by_element(quantity, prior.lower, "prior"))
        upper = np.minimum(upper, by_element(quantity, prior.upper, "prior"))
    for position in np.flatnonzero(~(lower < upper))[:1]:
        raise ModelError(
            f"`{quantity.element(position)}` has the bounds ({lower[position]:g}, {upper[position]:g}), but the "
            "lower must be below the upper. To hold a parameter at one value, give it `phase=-1`."
        )
    return lower, upper
