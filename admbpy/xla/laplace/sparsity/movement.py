"""Primitives that only move elements, in NumPy. The same code moves known numbers and graph nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Params = Mapping[str, Any]


def _broadcast(p: Params, x: np.ndarray) -> np.ndarray:
    shape = [1] * len(p["shape"])
    for axis, length in zip(p["broadcast_dimensions"], x.shape, strict=True):
        shape[axis] = length
    return np.broadcast_to(x.transpose(np.argsort(p["broadcast_dimensions"])).reshape(shape), p["shape"])


def _reshape(p: Params, x: np.ndarray) -> np.ndarray:
    return (x if p["dimensions"] is None else x.transpose(p["dimensions"])).reshape(p["new_sizes"])


def _slice(p: Params, x: np.ndarray) -> np.ndarray:
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))]


def _pad(p: Params, x: np.ndarray, padding: np.ndarray) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(p["padding_config"]):
        count = x.shape[axis]
        length = low + high + count + interior * max(count - 1, 0)
        places = low + (interior + 1) * np.arange(count)
        inside = (places >= 0) & (places < length)  # negative padding crops
        padded = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), padding, x.dtype)
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(x, axis, 0)[inside]
        x = padded
    return x


# Each takes the equation's parameters and its operands, and returns an array or a list of arrays.
MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "copy": lambda p, x: x,
    "device_put": lambda p, *xs: list(xs),
    "name": lambda p, x: x,
    "optimization_barrier": lambda p, *xs: list(xs),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda p, x: np.flip(x, tuple(p["dimensions"])),
    "sharding_constraint": lambda p, x: x,
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
}


def window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """The slices of a dynamic slice, which is shifted if need be to lie inside the array."""
    firsts = [min(max(int(start), 0), n - size) for start, n, size in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def gather(p: Params, operand: np.ndarray, indices: np.ndarray, fill: Any) -> np.ndarray:
    numbers = p["dimension_numbers"]
    coordinates, inside = _coordinates(
        operand.shape,
        indices,
        p["slice_sizes"],
        window_axes=numbers.offset_dims,
        collapsed=numbers.collapsed_slice_dims,
        indexed=numbers.start_index_map,
        batches=dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
    )
    result = np.broadcast_to(operand[coordinates], inside.shape)
    return np.where(inside, result, fill) if gather_fills(p) and not inside.all() else result


def gather_fills(p: Params) -> bool:
    """Whether an index out of range gives a fill value, instead of being clamped."""
    return p["mode"].name == "FILL_OR_DROP"


def scatter(
    p: Params, shape: tuple[int, ...], indices: np.ndarray, updates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions at which updates land, and those updates; the ones out of range are dropped."""
    numbers = p["dimension_numbers"]
    absent = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    coordinates, inside = _coordinates(
        shape,
        indices,
        [1 if axis in absent else next(lengths) for axis in range(len(shape))],
        window_axes=numbers.update_window_dims,
        collapsed=numbers.inserted_window_dims,
        indexed=numbers.scatter_dims_to_operand_dims,
        batches=dict(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)),
    )
    positions = np.zeros(inside.shape, np.intp)
    for coordinate, length in zip(coordinates, shape, strict=True):
        positions = positions * length + coordinate
    if p["mode"].name == "CLIP":
        return positions.ravel(), updates.ravel()
    return positions[inside], updates[inside]


def _coordinates(
    shape: tuple[int, ...],
    indices: np.ndarray,
    sizes: Sequence[int],
    *,
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    batches: Mapping[int, int],
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """For each element of a gather's result: where it is in the operand, and whether that needed no clamp."""
    rank = indices.ndim - 1 + len(window_axes)
    index_axes = [axis for axis in range(rank) if axis not in window_axes]
    windowed = [axis for axis in range(len(shape)) if axis not in collapsed and axis not in batches]

    def count_along(axis: int, length: int) -> np.ndarray:
        return np.arange(length).reshape([length if other == axis else 1 for other in range(rank)])

    inside = np.expand_dims(np.ones(indices.shape[:-1], bool), tuple(window_axes))
    coordinates = []
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        coordinate = np.zeros((1,) * rank, np.intp)
        if axis in indexed:
            start = np.expand_dims(indices[..., indexed.index(axis)], tuple(window_axes)).astype(np.intp)
            coordinate = np.clip(start, 0, length - size)
            inside = inside & (coordinate == start)
        if axis in batches:
            coordinate = coordinate + count_along(index_axes[batches[axis]], length)
        if axis in windowed:
            coordinate = coordinate + count_along(window_axes[windowed.index(axis)], size)
        coordinates.append(coordinate)
    result_shape = np.broadcast_shapes(inside.shape, *(coordinate.shape for coordinate in coordinates))
    return tuple(coordinates), np.broadcast_to(inside, result_shape)


def as_matrices(p: Params, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The operands of a `dot_general` with shapes (batch, m, k) and (batch, k, n)."""
    (left_summed, right_summed), (left_batch, right_batch) = p["dimension_numbers"]

    def arrange(x: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in batch and axis not in summed]
        shape = [int(np.prod([x.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        return x.transpose([*batch, *free, *summed]).reshape(shape)

    return arrange(left, left_batch, left_summed), arrange(right, right_batch, right_summed).mT
