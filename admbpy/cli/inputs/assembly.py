"""Columns become the value of an input, in its declared shape."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from admbpy.cli.console import listed
from admbpy.cli.inputs.fields import same_dim
from admbpy.cli.inputs.matching import Matching, Use
from admbpy.core.errors import DataError
from admbpy.tables import Column, check_table, locate
from admbpy.tables.cells import normalise_header
from admbpy.tables.headers import KEY_NAMES


def assemble(name: str, matching: Matching, is_stock: bool) -> Any:
    """The value of the input `name`, made from the columns that were matched to it."""
    uses, dims = matching.uses[name], matching.declared[name].dims
    first = uses[0].source
    if len(dims) > 2:
        raise DataError(
            f"`{name}` has {len(dims)} dimensions, and a table has two. Give the model its data in your "
            "Python file, as `model = MyModel(...)`."
        )
    if name == "catch":
        for use in uses:
            # A user's own model may allow for an unknown catch, but it must still have that year's row.
            complete = is_stock or ("year" in dims and use.values.notna().all())
            rule = Column(sign="non-negative", complete=complete)
            check_table(use.source.frame[[use.source.column]], others=rule)
    if is_stock and "year" in dims and first.table.key in (None, *KEY_NAMES[1:]):
        raise DataError(f"{first.table.source} has no column of years. Give it the header `year`.")
    # Ages in place of years, say, would be taken for years without complaint.
    every_dim = [dim for each in matching.declared.values() for dim in each.dims]
    for key in {use.source.table.key for use in uses} if dims else ():
        if any(same_dim(dim, key) for dim in every_dim) and not any(same_dim(dim, key) for dim in dims):
            raise DataError(f"{first.place} is by {key}, but `{name}` is by {' and '.join(map(str, dims))}.")
    if len(uses) > 1 and len(dims) < 2:
        return _total(name, uses, name in matching.explicit)
    if not dims:
        return _single(name, uses[0])
    headers = {dim for each in matching.declared.values() for dim in each.dims[1:]}
    if len(dims) == 1:
        return _column(uses[0], headers if dims[0] in headers else ())
    table = pd.DataFrame({use.label: use.values for use in uses})
    return table.T if same_dim(dims[1], first.table.key) and dims[0] != dims[1] else table


def _column(use: Use, as_headers: Collection[Any]) -> Any:
    """The column as a Series, or as an array if the table has no key.

    Labels that are headers in another table are spelled as headers are, so that the two agree.
    """
    values = use.values
    if use.source.table.key is None:
        return values.to_numpy()
    return values.rename(index=normalise_header) if as_headers and values.index.dtype.kind == "O" else values


def _single(name: str, use: Use) -> Any:
    source, present = use.source, use.values.dropna()
    if present.empty:
        raise DataError(f"{source.place} is empty, but `{name}` needs a value.")
    if len(others := present.index[present != present.iloc[0]]):
        raise DataError(
            f"{locate(source.frame, others[0], source.column)}: this differs from the value above, but "
            f"`{name}` is a single value. Give it with --set {name}=VALUE."
        )
    return np.asarray(present.iloc[0]).item()


def _total(name: str, uses: Sequence[Use], asked_for: bool) -> pd.Series:
    """The sum of several catches, if the user asked for it. Otherwise several columns are an error."""
    names = [use.source.name if use.source.header == "value" else use.source.header for use in uses]
    if name != "catch" or not asked_for:
        adding = f', or add them up with --use "catch={",".join(dict.fromkeys(names))}"' * (name == "catch")
        raise DataError(
            f"`{name}` is one column, but could be any of {listed(use.source.name for use in uses)} in "
            f"{', '.join(dict.fromkeys(use.source.table.source for use in uses))}. Leave out the others with "
            f"--ignore{adding}."
        )
    return pd.concat([use.values for use in uses], axis=1).sum(axis=1, skipna=False)
