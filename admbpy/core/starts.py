"""Where a fit starts: the declared values, with the user's `start` and `fixed` laid over them and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from admbpy.core.elements import by_element
from admbpy.core.errors import ModelError, suggest
from admbpy.core.parameters import Block, Vector


def check_tied(block: Block, values: np.ndarray, what: str) -> None:
    """Raise an error unless elements that are tied have equal `values`. `what` names the values."""
    assert block.groups is not None
    differs = values != values[block.leaders][block.groups]
    if differs.any():
        position = int(np.argmax(differs))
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
            elements, held = block.start, None
            if name in start:
                elements, _ = _overlay(block, elements, start[name], "start")
            if name in fixed:
                elements, held = _overlay(block, elements, fixed[name], "fixed value")
                phases[vector.spans[name]][held[block.leaders]] = -1
            _check_values(block, elements, held)
            values[vector.spans[name]] = elements[block.leaders]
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
        check_tied(block, values, "value")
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
