"""From `--data`, `--use`, `--ignore` and `--set` to a model with its data, and an account of how."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import admbpy as ad
from admbpy.cli import console
from admbpy.cli.assignments import parse_assignments, parse_value
from admbpy.cli.declared import class_of, declared
from admbpy.cli.inputs import display, indices
from admbpy.cli.inputs.assembly import assemble
from admbpy.cli.inputs.fields import Table, fields_of, read_tables
from admbpy.cli.inputs.folder import FolderInputs, supply_folder
from admbpy.cli.inputs.matching import Matching
from admbpy.core.errors import AdmbpyError, DataError, suggest
from admbpy.model.bound import bound_of
from admbpy.model.declarations import REQUIRED
from admbpy.models.state_space_inputs import StateSpaceInputs
from admbpy.models.stock import StockModel
from admbpy.tables import locate
from admbpy.tables.cells import normalise_header

if TYPE_CHECKING:
    from admbpy.results.model import Model

__all__ = ["FolderInputs", "Inputs", "supply"]


@dataclass(frozen=True)
class Inputs:
    values: Mapping[str, Any]
    tables: Sequence[Table]
    matching: Matching
    settings: Mapping[str, Any]
    is_stock: bool
    kept: Sequence[str]
    """Inputs that stay as they were, in a model that came with its data."""

    @cached_property
    def account(self) -> str:
        text = display.account(self.tables, self.matching, self.settings, self.is_stock)
        return text + f"\nKept from the model's own data: {', '.join(self.kept)}" * bool(self.kept)

    @property
    def checksums(self) -> dict[str, str]:
        return {table.path: table.frame.attrs["sha256"] for table in self.tables}

    @property
    def note(self) -> str | None:
        """The title of a file that says that its data are simulated, if there is one."""
        for table in self.tables:
            for _, text in table.frame.attrs["skipped"]:
                if re.match(r"\W*simulated\b", text, re.IGNORECASE):
                    return f"{Path(table.path).name} says: {text}"
        return None

    def located(self, error: AdmbpyError) -> AdmbpyError:
        """An error about an input, or an element like `index[1990, spring]`, with its place in the file."""
        match = re.search(r"`(\w+)(?:\[([^`]+)\])?`", str(error))
        if match is None or match[1] not in self.matching.uses or ", row " in str(error):
            return error
        uses = self.matching.uses[match[1]]
        labels = [normalise_header(label) for label in (match[2] or "").split(",")]
        for use in uses:
            source, rest = use.source, list(labels)
            if self.matching.is_table(match[1]):
                if normalise_header(use.label) not in rest:
                    continue
                rest.remove(normalise_header(use.label))
            for key in source.frame.index:
                if [normalise_header(key)] == rest or len(source.frame) == 1:
                    return type(error)(f"{locate(source.frame, key, source.column)}: {error}")
        sources = ", ".join(dict.fromkeys(use.source.table.source for use in uses))
        return type(error)(f"{error} (`{match[1]}` is from {sources}.)")


def supply(model: Any, options: Namespace) -> tuple[Any, Inputs | FolderInputs]:
    """The model with the data that the options give, and a record of where those came from.

    `model` is a class, or a model some of whose data are to be replaced.
    """
    wanted, is_stock = declared(model, ad.Data), issubclass(class_of(model), StockModel)
    by_folder = isinstance(model, type) and issubclass(model, StateSpaceInputs)
    files, more_settings = ([], []) if by_folder else _split(options.data, model)
    settings = parse_assignments("--set", [*options.set, *more_settings])
    for name, value in settings.items():
        _check_setting(model, name, value)
    if by_folder:
        return supply_folder(model, options, settings)
    tables = [table for name, file in files for table in read_tables(file, name, wanted, options)]
    ignored = [name for text in options.ignore for name in (text, *text.split(","))]
    fields = [each for table in tables for each in fields_of(table, wanted, ignored)]
    matching = Matching(
        wanted, fields, [name for name, value in settings.items() if not isinstance(value, dict)]
    )
    _match(matching, tables, model, options, is_stock)

    values = {name: assemble(name, matching, is_stock) for name in matching.uses}
    for name, value in settings.items():
        values[name] = _overlaid(model, name, value, values.get(name)) if isinstance(value, dict) else value
    kept = [] if isinstance(model, type) else [name for name in bound_of(model).given if name not in values]
    inputs = Inputs(values, tables, matching, settings, is_stock, kept)
    if isinstance(model, type):
        _check_complete(model, inputs, options.model)
    elif not values:
        raise DataError(
            f"No column is named like an input of this model, which has {console.listed(wanted)}."
        )
    try:
        model = model(**values) if isinstance(model, type) else model.replace(**values)
    except AdmbpyError as error:
        raise inputs.located(error) from None
    _warn_of_leftovers(model, matching)
    return model, inputs


def _split(
    arguments: Sequence[str], model: Model | type[Model]
) -> tuple[list[tuple[str | None, str]], list[str]]:
    """The arguments of `--data`: files, each with its input if one is named, and those that are values."""
    files: list[tuple[str | None, str]] = []
    values = []
    for argument in arguments:
        name, equals, rest = argument.partition("=")
        if not equals or Path(argument).exists():
            files.append((None, argument))
        elif isinstance(parse_value(rest), str) and (re.search(r"[./\\]", rest) or Path(rest).exists()):
            files.append((_input_named(model, "--data", name), rest))
        else:
            values.append(argument)
    return files, values


def _input_named(model: Model | type[Model], option: str, name: str) -> str:
    inputs = declared(model, ad.Data)
    if name in declared(model, ad.Parameter | ad.RandomEffect):
        raise DataError(f"`{name}` is a parameter, not data. Use --fix or --start, not {option}.")
    # A stock model takes CVs or SEs, and either is turned into the other.
    either = option != "--set" and name in indices.NAMES and issubclass(class_of(model), StockModel)
    if name not in inputs and not either:
        same = [each for each in inputs if each.lower() == name.lower()]
        raise DataError(
            f"{option} names `{name}`, which is not an input.{suggest(same[0] if same else name, inputs)}"
        )
    return name


def _check_setting(model: Model | type[Model], name: str, value: Any) -> None:
    data = declared(model, ad.Data)[_input_named(model, "--set", name)]
    if not data.dims and isinstance(value, list | dict):
        raise DataError(
            f"`{name}` is a single value. Write it with a decimal point and no commas, as in 0.2."
        )
    if isinstance(value, dict) and len(data.dims) > 1:
        raise DataError(
            f"`{name}` is a table, so its elements cannot be set one by one. Give it with --data."
        )


def _match(
    matching: Matching, tables: Sequence[Table], model: Any, options: Namespace, is_stock: bool
) -> None:
    """Give columns to inputs, by the user's own options first and by guesses from their names last."""
    for text in options.ignore:
        matching.ignored += matching.called("--ignore", text)
    for text in options.use:
        name, equals, columns = text.partition("=")
        if not equals:
            raise DataError(f"--use takes INPUT=COLUMN, as in catch=landings, not {text!r}.")
        matching.by_option(_input_named(model, "--use", name), columns)
    for name in dict.fromkeys(table.given_as for table in tables if table.given_as):
        if name in matching.settled:
            raise DataError(f"`{name}` is given both by --set and by --data.")
        if name not in matching.uses:
            matching.by_table(name, [table for table in tables if table.given_as == name])

    if is_stock:
        indices.match_error_tables(matching, tables)

    def open_inputs() -> list[str]:
        return [name for name in matching.open if not (is_stock and name in indices.NAMES)]

    matching.by_name(name for name in open_inputs() if name != "catch" or not is_stock)
    if "catch" in matching.open:
        matching.by_catch_words()
    matching.by_part_of_name(open_inputs())
    # A file that is named after an input is that input, unless its columns have said otherwise.
    used = {use.source.table for uses in matching.uses.values() for use in uses}
    for name in matching.open:
        if name != "index" or not is_stock:
            matching.by_table(
                name, [table for table in tables if table.name == name.lower() and table not in used]
            )
    if not is_stock:
        was_open = "index" in matching.open
        matching.by_elimination()
        if was_open:
            indices.question([use.source for use in matching.uses.get("index", [])])
    elif "catch" in matching.uses or "catch" in matching.settled or not isinstance(model, type):
        indices.match_indices(matching, options.se_scale)


def _overlaid(model: Any, name: str, elements: Mapping[Any, Any], current: Any) -> pd.Series:
    """The input's values, with those of the labels in `elements` replaced."""
    if current is None and not isinstance(model, type) and getattr(model, name) is not None:
        (dim,) = declared(model, ad.Data)[name].dims
        current = pd.Series(getattr(model, name), model.labels(dim) if isinstance(dim, str) else None)
    old = {} if current is None else pd.Series(current).to_dict()
    if unknown := [label for label in elements if old and label not in old]:
        raise DataError(f"`{name}` has no element {unknown[0]!r}. It has {console.listed(old)}.")
    return pd.Series({**old, **elements})


def _check_complete(model: type[Model], inputs: Inputs, argument: str) -> None:
    matching = inputs.matching
    missing = {
        name: data
        for name, data in matching.declared.items()
        if data.default is REQUIRED and name not in inputs.values
    }
    if not missing:
        return
    advice = []
    if columns := [name for name, data in missing.items() if data.dims]:
        rename = f"Name a column `{columns[0]}`, or say which it is with --use {columns[0]}=COLUMN."
        advice.append(rename if inputs.tables else "Give your tables with --data FILE.")
        if inputs.is_stock and columns[0] == "index" and inputs.tables:
            advice = ["Add a column for each survey or CPUE series, beside the years."]
        elif inputs.is_stock and columns == ["cv"]:
            advice = ["Give each index a column like `survey_cv`, or one CV for all with --set cv=0.3."]
    if singles := [name for name, data in missing.items() if not data.dims]:
        advice.append(f"Give single values with --set {' '.join(f'{name}=VALUE' for name in singles)}.")
    if free := [each.name for each in matching.free]:
        advice.append(f"The columns not yet used are {console.listed(free)}.")
    raise DataError(
        f"{model.__name__} needs {console.listed(missing)}. {' '.join(advice)} "
        f"`admbpy list {argument}` shows all its inputs."
    )


def _warn_of_leftovers(model: Model, matching: Matching) -> None:
    if unused := [each.name for each in matching.unused if each.has_numbers]:
        console.warn(
            f"Not used: {console.listed(unused)}. Give a column to an input with --use INPUT=COLUMN, "
            "or confirm that it is not wanted with --ignore."
        )
    for each in matching.free:
        texts = [value for value in each.values if isinstance(value, str)]
        if texts and all(re.match(r"\d[\d.,]* ?(?:[(\[±]|\+/?-)", text) for text in texts):
            console.warn(
                f"{each.place} is not used, as {texts[0]!r} is text. Give each number its own column."
            )
    tables = {use.source.table for uses in matching.uses.values() for use in uses}
    remarks = {table.source: table.frame.attrs["years"] for table in tables if table.key == "year"}
    if any(remarks.values()) and not all(remarks.values()):
        source = next(source for source, remark in remarks.items() if remark)
        console.warn(f"In {source}, {remarks[source]}. Check that the other tables number their years so.")
    by_year = [name for name, uses in matching.uses.items() if uses[0].source.table.key == "year"]
    for dim in {dim for name in by_year for dim in matching.declared[name].dims[:1] if isinstance(dim, str)}:
        years = model.labels(dim)
        if years.dtype.kind in "if" and (np.diff(years) > 1).any():
            i = np.argmax(np.diff(years) > 1)
            console.warn(
                f"The years jump from {years[i]} to {years[i + 1]}. A model that steps from row to row "
                "will take that as one year. If so, add the rows between, with empty cells for observations."
            )
