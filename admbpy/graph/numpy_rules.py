"""JAX's primitives in NumPy, for `interpreter`. A random key is one 64-bit number: its two words, joined."""

import functools
import math
import string
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Rule = Callable[..., Any]
"""Takes an equation's parameters and then its operands. The interpreter gives the result its type."""
Params = Mapping[str, Any]

_WORD = np.uint64(32)


def _special(name: str) -> Callable[..., np.ndarray]:
    def call(*operands: np.ndarray) -> np.ndarray:
        from scipy import special

        return getattr(special, name)(*operands)

    return call


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Integers are divided as in C, towards zero."""
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases, mode="clip")


def polynomial(x: Any, *coefficients: Any) -> Any:
    """By Horner's rule. The constant term comes first."""
    return functools.reduce(lambda total, each: total * x + each, reversed(coefficients))


def _shift_right(a: np.ndarray, bits: np.ndarray) -> np.ndarray:
    unsigned = np.dtype(f"u{a.dtype.itemsize}")
    return a.astype(unsigned) >> bits.astype(unsigned)


def _round(p: Params, a: np.ndarray) -> np.ndarray:
    nearest = np.rint(a)
    if p["rounding_method"].name == "TO_NEAREST_EVEN":
        return nearest
    return np.where(np.abs(a - nearest) == 0.5, a + np.copysign(0.5, a), nearest)


def _broadcast(p: Params, a: np.ndarray) -> np.ndarray:
    lengths = dict(zip(p["broadcast_dimensions"], a.shape, strict=True))
    return np.broadcast_to(a.reshape([lengths.get(axis, 1) for axis in range(len(p["shape"]))]), p["shape"])


def _along(length: int, axis: int, ndim: int) -> np.ndarray:
    return np.arange(length).reshape([-1 if each == axis else 1 for each in range(ndim)])


def _window(shape: Sequence[int], starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = (max(0, min(int(start), n - size)) for start, n, size in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(_: Params, a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = a.copy()
    result[_window(a.shape, starts, update.shape)] = update
    return result


def _pad(p: Params, a: np.ndarray, value: np.ndarray) -> np.ndarray:
    shape, inside, kept = [], [], []
    for n, (low, high, between) in zip(a.shape, p["padding_config"], strict=True):
        length = max(0, n + (n - 1) * between)
        shape.append(max(low, 0) + length + max(high, 0))
        inside.append(slice(max(low, 0), max(low, 0) + length, between + 1))
        kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
    result = np.full(shape, value)
    result[tuple(inside)] = a
    return result[tuple(kept)]


def _dot(p: Params, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Without BLAS, whose rounding depends on a row's place in its batch."""
    contracted, batch = p["dimension_numbers"]
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for i, j in (*zip(*contracted, strict=True), *zip(*batch, strict=True)):
        right[j] = left[i]
    result = [left[i] for i in batch[0]] + [c for c in left + right if (c in left) != (c in right)]
    return np.einsum(f"{''.join(left)},{''.join(right)}->{''.join(result)}", a, b)


def _places(
    shape: Sequence[int], indices: np.ndarray, numbers: Sequence[Sequence[int]], sizes: Mapping[int, int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The index of a gather or scatter into its operand, and which windows lie wholly inside that.

    `sizes` has the window's length along each axis of the operand that it runs along.
    """
    window_axes, _, indexed, batching, index_batching = numbers
    ndim = indices.ndim - 1 + len(window_axes)
    batch_axes = [axis for axis in range(ndim) if axis not in window_axes]
    index, inside = [np.zeros((1,) * ndim, int) for _ in shape], np.ones((1,) * ndim, bool)
    for column, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., column].astype(int), tuple(window_axes))
        index[axis] = np.clip(start, 0, shape[axis] - sizes.get(axis, 1))
        inside = inside & (index[axis] == start)
    for axis, other in zip(batching, index_batching, strict=True):
        index[axis] = _along(shape[axis], batch_axes[other], ndim)
    for (axis, size), place in zip(sizes.items(), window_axes, strict=True):
        index[axis] = index[axis] + _along(size, place, ndim)
    *index, inside, _ = np.broadcast_arrays(
        *index, inside, np.expand_dims(np.empty(indices.shape[:-1], bool), tuple(window_axes))
    )
    return tuple(index), inside


def _window_axes(a: np.ndarray, numbers: Sequence[Sequence[int]]) -> list[int]:
    return [axis for axis in range(a.ndim) if axis not in (*numbers[1], *numbers[3])]


def _gather(p: Params, a: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers = p["dimension_numbers"]
    sizes = {axis: p["slice_sizes"][axis] for axis in _window_axes(a, numbers)}
    index, inside = _places(a.shape, indices, numbers, sizes)
    return np.where(inside, a[index], p["fill_value"]) if p["mode"].name == "FILL_OR_DROP" else a[index]


def scatter_places(p: Params, a: np.ndarray, indices: np.ndarray, new: np.ndarray) -> tuple[Any, np.ndarray]:
    """Where in `a` a scatter's updates go, and those updates, less any that it drops."""
    numbers = p["dimension_numbers"]
    sizes = dict(zip(_window_axes(a, numbers), (new.shape[axis] for axis in numbers[0]), strict=True))
    index, inside = _places(a.shape, indices, numbers, sizes)
    if p["mode"].name != "CLIP" and not inside.all():
        return tuple(each[inside] for each in index), new[inside]
    return index, new


def _scatter(combine: np.ufunc | None, p: Params, a: np.ndarray, indices: np.ndarray, new: np.ndarray) -> Any:
    (index, new), result = scatter_places(p, a, indices, new), a.copy()
    if combine is None:
        result[index] = new
    else:
        combine.at(result, index, new)
    return result


def _sort(p: Params, *operands: np.ndarray) -> list[np.ndarray]:
    order = np.lexsort(operands[: p["num_keys"]][::-1], axis=p["dimension"])
    return [np.take_along_axis(each, order, p["dimension"]) for each in operands]


def _reduce(function: np.ufunc, p: Params, a: np.ndarray) -> np.ndarray:
    if function.identity is None and not a.size:
        return function.reduce(a.astype(float), p["axes"], initial=-function(-np.inf, np.inf))
    return function.reduce(a, tuple(p["axes"]))


def _accumulate(function: np.ufunc, p: Params, a: np.ndarray) -> np.ndarray:
    flipped = (p["axis"],) if p["reverse"] else ()
    return np.flip(function.accumulate(np.flip(a, flipped), p["axis"]), flipped)


def split_words(keys: np.ndarray) -> np.ndarray:
    """64-bit numbers as their high and low words, along a new last axis."""
    return np.stack([keys >> _WORD, keys], axis=-1).astype(np.uint32)


def join_words(words: np.ndarray) -> np.ndarray:
    return words[..., 0].astype(np.uint64) << _WORD | words[..., 1]


def _threefry(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), from which JAX makes both its keys and its bits."""
    high, low = np.moveaxis(split_words(key), -1, 0)
    schedule, words = (high, low, high ^ low ^ np.uint32(0x1BD11BDA)), split_words(counter.astype(np.uint64))
    a, b = words[..., 0] + high, words[..., 1] + low
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = (b << np.uint32(turn) | b >> np.uint32(32 - turn)) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return join_words(np.stack([a, b], axis=-1))


def _stream(p: Params, key: np.ndarray) -> np.ndarray:
    counters = np.arange(math.prod(p["shape"])).reshape(p["shape"])
    return _threefry(key.reshape(key.shape + (1,) * counters.ndim), counters)


def _bits(p: Params, key: np.ndarray) -> np.ndarray:
    bits = _stream(p, key)
    return bits if p["bit_width"] == 64 else bits >> _WORD ^ bits


_NAMED_ALIKE = (
    "abs add ceil cos cosh exp exp2 expm1 floor log log1p log2 nextafter sign sin sinh sqrt square tan tanh"
)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NAMED_ALIKE.split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2", "asinh", "atanh")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    **dict.fromkeys(("convert_element_type", "stop_gradient", "copy", "random_seed"), np.asarray),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "select_n": _select,
    "clamp": lambda low, a, high: np.clip(a, low, high),
    "polynomial": polynomial,
    "fmuladd": lambda a, b, c: a * b + c,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": _shift_right,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "erf_inv": _special("erfinv"),
    "lgamma": _special("gammaln"),
    "digamma": _special("digamma"),
    "igamma": _special("gammainc"),
    "igammac": _special("gammaincc"),
    "random_fold_in": _threefry,
    "random_wrap": join_words,
    "random_unwrap": split_words,
}
_COMBINING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_SCATTERS = {"": None, "-add": np.add, "-mul": np.multiply, "-min": np.minimum, "-max": np.maximum}

SEVERAL_RESULTS = frozenset({"split", "unstack", "sort"})
"""The rules that give a list."""

RULES: dict[str, Rule] = {
    **{name: (lambda _, *operands, f=f: f(*operands)) for name, f in _ELEMENTWISE.items()},
    **{f"reduce_{name}": functools.partial(_reduce, f) for name, f in _COMBINING.items()},
    **{f"cum{name}": functools.partial(_accumulate, f) for name, f in _COMBINING.items()},
    **{f"scatter{name}": functools.partial(_scatter, f) for name, f in _SCATTERS.items()},
    "reduce_and": functools.partial(_reduce, np.logical_and),
    "reduce_or": functools.partial(_reduce, np.logical_or),
    "argmax": lambda p, a: np.argmax(a, p["axes"][0]),
    "argmin": lambda p, a: np.argmin(a, p["axes"][0]),
    "integer_pow": lambda p, a: a ** p["y"],
    "round": _round,
    "bitcast_convert_type": lambda p, a: a.view(p["new_dtype"]),
    "broadcast_in_dim": _broadcast,
    "iota": lambda p: np.broadcast_to(
        _along(p["shape"][p["dimension"]], p["dimension"], len(p["shape"])), p["shape"]
    ),
    "reshape": lambda p, a: (a.transpose(p["dimensions"]) if p["dimensions"] else a).reshape(p["new_sizes"]),
    "squeeze": lambda p, a: a.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "tile": lambda p, a: np.tile(a, p["reps"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"], 0)),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "slice": lambda p, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or (1,) * a.ndim))
    ],
    "dynamic_slice": lambda p, a, *starts: a[_window(a.shape, starts, p["slice_sizes"])],
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "gather": _gather,
    "dot_general": _dot,
    "sort": _sort,
    "platform_index": lambda p: next(i for i, each in enumerate(p["platforms"]) if not each or "cpu" in each),
    "random_split": _stream,
    "random_bits": _bits,
}
