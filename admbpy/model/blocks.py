"""Parameter declarations become blocks: starts, bounds and phases by element, checked against the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd

from admbpy.core.errors import ModelError, suggest
from admbpy.core.parameters import Block, Vector
from admbpy.core.quantities import Quantity
from admbpy.model.data import Dataset, reindex
from admbpy.model.declarations import Parameter, RandomEffect
from admbpy.model.distributions import Distribution, Uniform

_sound: WeakSet[Block] = WeakSet()
"""Blocks whose declared start has been checked."""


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
    quantity = data.quantity(name, declared.dims, shape, title=declared.title, unit=declared.unit)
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
            _check_tied(block, values, what)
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


def by_element(quantity: Quantity, value: Any, what: str) -> np.ndarray:
    """A number, array, labelled pandas object or {label: value} as a flat array, NaN where it is silent."""
    name = quantity.name
    if isinstance(value, Mapping):
        return _from_mapping(quantity, value)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The {what} of `{name}` must be a number or an array of numbers, not {value!r}."
        ) from None
    if isinstance(value, pd.Series | pd.DataFrame) and array.ndim == len(quantity.shape):
        for axis, labels in enumerate(quantity.labels):
            own = np.asarray(value.axes[axis])
            if labels is not None and not np.array_equal(own, labels):
                array = reindex(
                    f"{what} of {name}", array, axis, own, labels, str(quantity.dims[axis]), name
                )[0]
    if array.ndim == 0:
        return np.full(quantity.size, array)
    try:
        return np.broadcast_to(array, quantity.shape).flatten()
    except ValueError:
        raise ModelError(
            f"The {what} of `{name}` has shape {array.shape}, but `{name}` has shape {quantity.shape}."
        ) from None


def _from_mapping(quantity: Quantity, values: Mapping[Any, float]) -> np.ndarray:
    array = np.full(quantity.shape, np.nan)
    for label, value in values.items():
        parts = label if isinstance(label, tuple) else (label,)
        found = [np.flatnonzero(quantity.axis_labels(a) == p) for a, p in enumerate(parts[: array.ndim])]
        if len(parts) > array.ndim or any(len(each) != 1 for each in found):
            raise ModelError(f"`{quantity.name}` has no element labelled {label!r}.")
        array[tuple(each[0] for each in found)] = value
    return array.ravel()


def _check_tied(block: Block, values: np.ndarray, what: str) -> None:
    assert block.groups is not None
    for position in np.flatnonzero(values != values[block.leaders][block.groups])[:1]:
        first = block.quantity.element(block.leaders[block.groups[position]])
        raise ModelError(
            f"`{block.quantity.element(position)}` is tied to `{first}`, but has another {what}."
        )


def starting_point(
    vectors: tuple[Vector, ...], start: Mapping[str, Any], fixed: Mapping[str, Any]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each vector, its values and phases once the user's `start` and `fixed` are applied and checked."""
    known = [name for vector in vectors for name in vector.blocks]
    for what, given in (("start", start), ("fixed", fixed)):
        for name in given:
            if name not in known:
                raise ModelError(f"`{what}` names `{name}`, which is not a parameter.{suggest(name, known)}")
    points = []
    for vector in vectors:
        values, phases = vector.start.copy(), vector.phase.copy()
        for name, block in vector.blocks.items():
            if block in _sound and name not in start and name not in fixed:
                continue
            elements, held = block.start, None
            if name in start:
                elements, _ = _overlay(block, elements, start[name], "start")
            if name in fixed:
                elements, held = _overlay(block, elements, fixed[name], "fixed value")
                phases[vector.spans[name]][held[block.leaders]] = -1
            _check_values(block, elements, held)
            values[vector.spans[name]] = elements[block.leaders]
            if elements is block.start:
                _sound.add(block)
        points.append((values, phases))
    return points


def _overlay(block: Block, elements: np.ndarray, value: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    new = by_element(block.quantity, value, what)
    given = ~np.isnan(new)
    if not given.any() and new.size:
        raise ModelError(f"The {what} of `{block.quantity.name}` is NaN.")
    if block.groups is not None:
        shared = np.full(len(block.leaders), np.nan)
        shared[block.groups[given]] = new[given]
        new = np.where(given, new, shared[block.groups])
        given = ~np.isnan(new)
    return np.where(given, new, elements), given


def _check_values(block: Block, values: np.ndarray, held: np.ndarray | None) -> None:
    quantity = block.quantity
    good = np.isfinite(values) & (values >= quantity.lower) & (values <= quantity.upper)
    if not good.all():
        position = int(np.argmin(good))
        what = "Fixed" if held is not None and held[position] else "Initial"
        message = f"{what} value of `{quantity.element(position)}` is {values[position]:g}"
        if not np.isfinite(values[position]):
            raise ModelError(
                f"{message}. If it is computed from data with gaps, use `np.nanmean` or the like."
            )
        low, high = (
            np.broadcast_to(bound, values.shape)[position] for bound in (quantity.lower, quantity.upper)
        )
        raise ModelError(f"{message}, outside its bounds ({low:g}, {high:g}).")
    if block.groups is not None:
        _check_tied(block, values, "value")
    if block.sum_to_zero:
        rows = values.reshape(-1, quantity.shape[-1])
        if (
            held is not None
            and (held.reshape(rows.shape)[:, -1] != held.reshape(rows.shape).all(axis=1)).any()
        ):
            raise ModelError(
                f"The last element of `{quantity.name}` balances the others and cannot be fixed alone."
            )
        sums = rows.sum(axis=1)
        if (np.abs(sums) > 1e-6 * np.abs(rows).sum(axis=1)).any():
            raise ModelError(
                f"`{quantity.name}` must sum to zero, but its initial or fixed values sum to "
                f"{sums[np.argmax(np.abs(sums))]:g}. Subtract their mean."
            )
