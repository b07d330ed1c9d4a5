"""ADMB's input files for a Python model: data and starting values, each in declaration order."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from admbpy.admb import files
from admbpy.core.errors import DataError, ModelError, suggest
from admbpy.model.base import Template
from admbpy.model.bound import bound_of
from admbpy.model.declarations import REQUIRED, Data, declarations_of

Model = TypeVar("Model", bound=Template)


def read_dat(
    model: type[Model],
    path: str | os.PathLike[str],
    *,
    lengths: Mapping[str, int] | None = None,
    missing: float | None = None,
) -> Model:
    """The model class, given its data from a `.dat` file: each `ad.Data` without a default, in order.

    The length of a dim such as "year" is an earlier input named `n_year` or `year`, or `lengths["year"]`.
    Arrays fill with the last index fastest, and those of whole numbers become integers. In arrays, the value
    `missing` (such as -1) becomes NaN.
    """
    if not (isinstance(model, type) and issubclass(model, Template)):
        raise ModelError("`read_dat` takes the model's class itself, as in `read_dat(Schaefer, path)`.")
    declared = {
        n: d for n, d in declarations_of(model).items() if isinstance(d, Data) and d.default is REQUIRED
    }
    dims = list(dict.fromkeys(dim for each in declared.values() for dim in each.dims if isinstance(dim, str)))
    lengths = dict(lengths or {})
    for key in lengths.keys() - set(dims):
        raise ModelError(f"`lengths` names {key!r}, which is no dimension of the data.{suggest(key, dims)}")
    reader = files.TokenReader(path)
    data: dict[str, Any] = {}
    for name, each in declared.items():
        counted = next((dim for dim in dims if name in (dim, f"n_{dim}") and not each.dims), None)
        if counted is not None:
            data[name] = reader.integer(name)
            if lengths.setdefault(counted, data[name]) != data[name] or data[name] < 0:
                raise DataError(
                    f"{path}, line {reader.line_number}: `{name}` is {data[name]}, which cannot be the "
                    f"length of {counted!r}" + (f", given as {lengths[counted]}." * (data[name] >= 0) or ".")
                )
            continue
        for dim in each.dims:
            if isinstance(dim, str) and dim not in lengths:
                raise ModelError(
                    f"A .dat file does not say how long `{name}` is. Declare `n_{dim} = ad.Data()` before it "
                    f"and put that number in the file, or use `ad.read_dat(..., lengths={{{dim!r}: ...}})`."
                )
        shape = tuple(lengths[dim] if isinstance(dim, str) else dim for dim in each.dims)
        values = reader.numbers(math.prod(shape), name).reshape(shape)
        if shape and missing is not None:
            values[values == missing] = np.nan
        whole = bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())
        data[name] = values.astype(np.int64) if whole else values
    reader.warn_of_numbers_left()
    return model(**data)


def read_start(model: Template, path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Values for `model.fit(start=...)` from a `.pin` or `.par` file, or a binary `.bar`, `.b01` or `.bin`.

    The file has every parameter and random effect in declaration order, estimated or not.
    """
    return start_from(model, path, re.fullmatch(r"\.(bar|bin|b\d\d)", Path(path).suffix.lower()) is not None)


def start_from(model: Template, path: str | os.PathLike[str], binary: bool) -> dict[str, np.ndarray]:
    if not isinstance(model, Template):
        raise ModelError(
            "`read_start` takes a Python model with its data. For a template: `load_tpl(start=)`."
        )
    shapes = {name: block.quantity.shape for name, block in bound_of(model).blocks.items()}
    start = files.read_start(path, shapes, binary=binary)
    for name, block in bound_of(model).blocks.items():
        # An estimate on a bound such as 1/3 comes back from twelve digits of text a hair outside it.
        values = start[name].ravel()
        inside = np.clip(values, block.quantity.lower, block.quantity.upper)
        start[name] = np.where(np.isclose(values, inside, 1e-10, 0), inside, values).reshape(shapes[name])
    return start
