"""Telling the user how the data were understood."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.cli import console
from admbpy.cli.declared import declared
from admbpy.cli.inputs.fields import Field, Table
from admbpy.cli.inputs.matching import Matching, Use


def account(tables: Sequence[Table], matching: Matching, settings: Mapping[str, Any], is_stock: bool) -> str:
    """Text that says which input each column went to, and which rows were left out."""
    parts = [_table_text(table, matching) for table in tables]
    if settings:
        rows = [(name, _setting(name, value, is_stock)) for name, value in settings.items()]
        parts.append(f"Set on the command line:\n{console.columns(rows)}")
    return "\n".join(parts)


def _table_text(table: Table, matching: Matching) -> str:
    index, rows = table.frame.index, []
    if table.key in ("year", "age"):
        keys = index.get_level_values(0)
        extent = [f"{keys.min()} to {keys.max()}", table.frame.attrs["years"]]
        rows.append((str(table.key), "->", f"{table.key}s", "; ".join(filter(None, extent))))
    elif table.key is not None:
        rows.append((str(table.key), "->", "row labels", ""))
    rows += [(str(name), "->", "series labels", "") for name in index.names[1:]]
    fields = [each for each in matching.fields if each.table is table]
    for each in fields:
        uses = [(name, use) for name, uses in matching.uses.items() for use in uses if use.source is each]
        rows += [(each.name, "->", _target(name, use, matching), _extent(use)) for name, use in uses]
        if not uses:
            rows.append((each.name, "->", "NOT USED", _why_not(each, matching)))
    skipped = [f"  row {row} is not data: {text}" for row, text in table.frame.attrs["skipped"]]
    return "\n".join([f"{table.source}: {len(index)} rows", console.columns(rows), *skipped])


def _target(name: str, use: Use, matching: Matching) -> str:
    if matching.is_table(name):
        return f"{name}[{use.label}]"
    return name + " (added up)" * (len(matching.uses[name]) > 1)


def _extent(use: Use) -> str:
    values = use.source.values.dropna()
    if len(values) == 1 or values.dtype.kind not in "if" or values.empty:
        extent = f"{values.iloc[0]}" if values.nunique() == 1 else f"{values.nunique()} labels"
    elif values.nunique() == 1:
        extent = f"{len(values)} values, all {values.iloc[0]:.6g}"
    else:
        extent = f"{len(values)} values, {values.min():.6g} to {values.max():.6g}"
    return "; ".join(filter(None, [extent, use.how]))


def _why_not(each: Field, matching: Matching) -> str:
    if each in matching.ignored:
        return "left out by --ignore"
    if each in matching.interval_ends:
        return "an end of an interval"
    if each.values.isna().all():
        return "empty"
    return "no input takes it" if each.has_numbers else "text"


def _setting(name: str, value: Any, is_stock: bool) -> str:
    # A prior is given on the log scale, which is easily forgotten.
    if is_stock and name in ("r_prior", "K_prior", "phi_prior") and isinstance(value, list):
        return f"lognormal, with median {math.exp(value[0]):.4g} and SD of the log {value[1]:g}"
    return str(value)


def data_text(model: Any) -> str:
    """Every input as the model holds it. Those with the same rows share a table."""
    singles: list[tuple[str, str]] = []
    tables: dict[Any, dict[str, pd.Series]] = {}
    for name, data in declared(model, ad.Data).items():
        value = getattr(model, name)
        if value is None:
            continue
        if not 1 <= np.ndim(value) <= 2 or not isinstance(data.dims[0], str):
            singles.append(
                (name, f"shape {value.shape}" if np.ndim(value) > 2 else str(np.array(value).tolist()))
            )
            continue
        rows = pd.Index(model.labels(data.dims[0]), name=data.dims[0])
        columns = tables.setdefault(data.dims[0], {})
        if value.ndim == 1:
            columns[name] = pd.Series(value, rows)
        else:
            labels = model.labels(data.dims[1]) if isinstance(data.dims[1], str) else range(value.shape[1])
            columns |= {f"{name}[{label}]": pd.Series(value[:, j], rows) for j, label in enumerate(labels)}
    texts = [
        pd.DataFrame(columns)
        .reset_index(allow_duplicates=True)
        .to_string(index=False, na_rep="-", float_format="{:.10g}".format)
        for columns in tables.values()
    ]
    return "\n\n".join(["As the model holds them:", *texts, *([console.columns(singles)] if singles else [])])
