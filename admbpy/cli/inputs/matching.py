"""Deciding which columns each declared input is made of."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pandas as pd

from admbpy.cli.console import listed
from admbpy.cli.inputs.fields import Field, Table, says_error, words_of
from admbpy.cli.inputs.intervals import find_interval_ends
from admbpy.core.errors import DataError
from admbpy.model.declarations import REQUIRED, Data
from admbpy.tables.cells import normalise_header, without_unit

_CATCH_WORDS = frozenset({"catch", "catches", "landing", "landings", "removals", "yield", "harvest"})
_NOT_CATCH_WORDS = frozenset({"per", "rate", "cpue", "index", "survey", "effort", "limit", "future", "log"})


@dataclass(frozen=True)
class Use:
    """A column's part in an input."""

    source: Field
    label: Hashable
    how: str = ""
    converted: pd.Series | None = None

    @property
    def values(self) -> pd.Series:
        return self.source.values if self.converted is None else self.converted


@dataclass
class Matching:
    """Each rule takes columns that are still `free` for inputs that are still `open`."""

    declared: Mapping[str, Data]
    fields: Sequence[Field]
    settled: Collection[str]
    """Inputs that `--set` gives."""
    ignored: list[Field] = field(default_factory=list)
    uses: dict[str, list[Use]] = field(default_factory=dict)
    explicit: set[str] = field(default_factory=set)
    """Inputs whose columns the user named."""

    @cached_property
    def interval_ends(self) -> list[Field]:
        """Columns that are the lower and upper limits of another. No input gets them but by `--use`."""
        return find_interval_ends(self.fields, self.declared)

    @property
    def unused(self) -> list[Field]:
        taken = {*self.ignored, *(use.source for uses in self.uses.values() for use in uses)}
        return [each for each in self.fields if each not in taken]

    @property
    def free(self) -> list[Field]:
        return [each for each in self.unused if each not in self.interval_ends]

    @property
    def open(self) -> list[str]:
        return [name for name in self.declared if name not in self.uses and name not in self.settled]

    def is_table(self, name: str) -> bool:
        return name not in self.declared or len(self.declared[name].dims) > 1

    def called(self, option: str, text: str) -> list[Field]:
        """The columns that an option names, with commas between, in its order."""
        whole = any(each.is_called(text) for each in self.fields)
        found = []
        for name in [text] if whole else re.split(r",(?![^(\[]*[)\]])", text):
            exact = [each for each in self.fields if each.name == normalise_header(name)]
            named = [each for each in self.fields if each.is_called(name)]
            if not named:
                known = f" There are {listed(each.name for each in self.fields)}." if self.fields else ""
                raise DataError(f"{option} names the column `{name}`, which no table has.{known}")
            if option != "--ignore" and not exact and sum(each.series is None for each in named) > 1:
                raise DataError(f"{option}: `{name}` could be any of {listed(each.name for each in named)}.")
            found += named if option == "--ignore" else exact or named
        return list(dict.fromkeys(found))

    def take(
        self, name: str, fields: Iterable[Field], label: Callable[[Field], Hashable] | None = None
    ) -> None:
        if fields := list(fields):
            labels = distinct_labels(fields, label or (lambda each: each.label))
            self.uses[name] = [Use(*pair) for pair in zip(fields, labels, strict=True)]

    def by_option(self, name: str, columns: str) -> None:
        if name in self.uses or name in self.settled:
            raise DataError(f"`{name}` is given more than once.")
        fields = [each for each in self.called("--use", columns) if each not in self.ignored]
        # The label of a long table's series names its CVs too.
        self.take(name, [each for each in fields if each.series is None or not each.is_error] or fields)
        self.explicit.add(name)

    def by_table(self, name: str, tables: Collection[Table]) -> None:
        """Give an input what these tables hold, less columns that are plainly something else."""
        fields = [each for each in self.free if each.table in tables and each.values.notna().any()]
        fields = [each for each in fields if each.has_numbers] or fields
        if name == "catch" and (catches := list(filter(is_catch, fields))):
            return self._take_catches(catches)
        others = [other for other in self.open if other != name]
        fields = [each for each in fields if not ("catch" in others and is_catch(each))] or fields
        plain = [each for each in fields if not each.is_error and not any(_named(each, o) for o in others)]
        named = [each for each in fields if _named(each, name) or _adds_a_unit(each, name)]
        one = len(named) == 1 and not self.is_table(name)
        self.take(name, named if one else plain or fields)

    def by_name(self, names: Iterable[str]) -> None:
        """Match `Catch (t)` to `catch`. Inputs whose names differ only in case are left for `--use`."""
        spellings = [name.lower() for name in self.declared]
        for name in names:
            found = [each for each in self.free if _named(each, name) and each.values.notna().any()]
            if spellings.count(name.lower()) == 1 and not (self.is_table(name) and self._near(name)):
                self.take(name, found)

    def by_part_of_name(self, names: Iterable[str]) -> None:
        """Match `effort_days` to `effort`, and `index_spring` and `autumn_index` to the table `index`."""
        # The longest first, or `catch` would take `future_catch_t`.
        for name in sorted(names, key=len, reverse=True):
            if self.is_table(name):
                found = [each for each in self.free if _named(each, name) or each in self._near(name)]
                self.take(name, found, partial(_without, words=words_of(name)))
            elif len(found := [each for each in self._near(name) if _adds_a_unit(each, name)]) == 1:
                self.take(name, found)

    def by_catch_words(self) -> None:
        """Match `Landings (t)`, `catch_trawl` and the like to `catch`."""
        self._take_catches(list(filter(is_catch, self.free)))

    def _take_catches(self, found: Sequence[Field]) -> None:
        totals = [each for each in found if not {"total", "all", "sum"}.isdisjoint(each.words)]
        if len(found) > 1 and totals:
            raise DataError(
                f"{totals[0].place} may be the sum of the other catches. Leave out it or them with --ignore."
            )
        self.take("catch", found, lambda each: _without(each, _CATCH_WORDS))

    def by_elimination(self) -> None:
        """If the model still needs one table, give it the columns that are left."""
        needed = [
            name for name in self.open if self.declared[name].default is REQUIRED and self.is_table(name)
        ]
        left = [each for each in self.free if each.has_numbers and not each.is_error]
        if len(needed) == 1 and len({each.table for each in left}) == 1:
            self.take(needed[0], left)

    def _near(self, name: str) -> list[Field]:
        wanted = words_of(name)
        return [
            each
            for each in self.free
            if each.has_numbers
            and not _named(each, name)
            and wanted in (each.words[: len(wanted)], each.words[-len(wanted) :])
            and each.is_error == says_error(name)
        ]


def is_catch(each: Field) -> bool:
    named = not _CATCH_WORDS.isdisjoint(each.words) and _NOT_CATCH_WORDS.isdisjoint(each.words)
    return named and each.has_numbers and not each.is_error and "/" not in without_unit(each.name)


def distinct_labels(fields: Sequence[Field], label: Callable[[Field], Hashable]) -> list[Hashable]:
    """The shortest labels that tell these columns apart."""
    for longer in (label, lambda each: each.name, lambda each: f"{each.table.name}_{each.name}"):
        if len(set(labels := [longer(each) for each in fields])) == len(fields):
            return labels
    raise DataError(f"{fields[0].place} is given more than once.")


def _named(each: Field, name: str) -> bool:
    return name.lower() in (without_unit(each.name), without_unit(each.header))


def _adds_a_unit(each: Field, name: str) -> bool:
    """Whether the column is `name` and a unit, as `effort_days` is. `cpue_log` and `weight_2` are not."""
    wanted = words_of(name)
    rest = each.words[len(wanted) :]
    other = {"log", "ln", "per", "rate", "min", "max", "lower", "upper"}
    return each.words[: len(wanted)] == wanted and other.isdisjoint(rest) and not any(map(str.isdigit, rest))


def _without(each: Field, words: Collection[str]) -> Any:
    """Its label, less the words that name the input: `trawl` for `catch_trawl`, and 3 for `numbers_3`."""
    if each.series is not None:
        return each.series
    rest = "_".join(part for part in str(each.label).split("_") if part not in words)
    for word in words:
        rest = re.sub(rf"^{word}(?=\d+$)", "", rest)
    return int(rest) if rest.isascii() and rest.isdigit() else rest or each.label
