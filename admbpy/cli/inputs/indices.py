"""A stock model's indices, which are the columns that nothing else took, and their CVs or standard errors."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from admbpy.cli.console import listed, warn
from admbpy.cli.inputs.fields import ERROR_WORDS, Field, Table, words_of
from admbpy.cli.inputs.intervals import is_percentile
from admbpy.cli.inputs.matching import Matching, Use, is_catch
from admbpy.core.errors import DataError
from admbpy.tables import Column, check_table, locate

NAMES = ("index", "cv", "se")
"""The inputs that are matched here."""

_INDEX_WORDS = frozenset(
    words_of("index indices survey surveys cpue lpue npue biomass abundance acoustic rate per")
)
_OTHER_WORDS = frozenset(
    words_of(
        "effort tac quota discard discards bycatch temperature temp sst price month quarter year age n "
        "samples hauls lower upper lo hi ci lcl ucl var variance length weight depth assumed flag id log "
        "ln f m mortality recruits recruitment harvest exploitation percentile quantile quartile lwr upr "
        "lci uci confidence limit bound"
    )
)
_FILLERS = ERROR_WORDS | {"log", "ln", "of", "std", "standard", "percent", "pct"}
_VALUE_WORDS = _INDEX_WORDS | {"estimate", "value", "mean", "t"}
_LARGEST_CV = 5  # Anything larger is a percentage or in the index's own units.
_LIKELY_CV = (0.005, 2)  # No survey's typical CV is outside these.
_WORDS = {"cv": "CV", "se": "SE of the log"}


def match_indices(matching: Matching, se_scale: str | None) -> None:
    """Take the remaining columns as indices, and pair each CV or standard error with its index."""
    given = {name: matching.uses.pop(name, []) for name in NAMES[1:]}
    kinds = {use.source: name for name, uses in given.items() for use in uses}
    if "index" in matching.open:
        _take_the_rest(matching, [each for each in matching.free if each not in kinds])
    indices = matching.uses.get("index", [])
    for use in indices:
        check_table(use.source.frame[[use.source.column]], others=Column(sign="positive"))
    target = next((name for name in NAMES[1:] if name in matching.open), None)
    if not indices or target is None:
        return
    found = [each for each in matching.free if each.is_error and each.has_numbers and each not in kinds]
    # With indices chosen by name, the CVs of those left out are expected to be left over.
    left_out = [Use(each, each.label) for each in (*matching.free, *matching.ignored) if each.has_numbers]
    left_out = [use for use in left_out if not use.source.is_error and use.source not in kinds]
    errors: dict[Field, Use] = {}
    for each in [*kinds, *found]:
        if kinds.get(each) in matching.explicit and len(kinds) == len(indices):
            candidates = _partners(each, indices) or [indices[list(kinds).index(each)]]
        else:
            candidates = _partners(each, indices + left_out) or _by_position(each, indices, matching)
        if len(candidates) == 1 and candidates[0].source in [use.source for use in left_out]:
            matching.ignored += [each] * (candidates[0].source in matching.ignored)
            continue
        if len(candidates) != 1 or candidates[0].source in errors:
            raise DataError(
                f"{each.place}: which index is this the error of? The indices are "
                f"{listed(use.label for use in indices)}, and each can have one CV or SE. "
                f"Name the column like `{indices[-1].label}_cv`, or leave it out with --ignore."
            )
        index = candidates[0]
        errors[index.source] = _converted(each, index, kinds.get(each), target, se_scale)
    if errors:
        matching.uses[target] = [errors[use.source] for use in indices if use.source in errors]


def match_error_tables(matching: Matching, tables: Sequence[Table]) -> None:
    """A table with the columns of another holds their errors if its name says so, as `seSWO.csv` does."""
    free = {
        table: {each.name: each for each in matching.free if each.table is table and each.has_numbers}
        for table in tables
    }
    for table, other in itertools.permutations(tables, 2):
        ours, theirs = free[table], free[other]
        if not ours or not ours.keys() <= theirs.keys() or _error_named(other):
            continue
        if (kind := _error_named(table)) and kind not in matching.uses and kind not in matching.settled:
            matching.by_table(kind, [table])
        elif tables.index(other) < tables.index(table) and all(
            each.values.notna().equals(theirs[name].values.notna()) for name, each in ours.items()
        ):
            warn(
                f"{table.source} has the columns and the years of {other.source}, and both are taken as indices. If "
                "one holds errors, give it as se=FILE or cv=FILE."
            )


def _file_words(table: Table) -> set[str]:
    return set(words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{Path(table.path).stem} {table.name}")))


def _error_named(table: Table) -> str | None:
    """ "cv" or "se", if the name of the file or of the sheet has such a word."""
    words = _file_words(table)
    return "cv" if words & {"cv", "cvs"} else "se" if words & ERROR_WORDS else None


def _take_the_rest(matching: Matching, free: Sequence[Field]) -> None:
    years = {"year", *(use.source.table.key for use in matching.uses.get("catch", []))}
    fields = [each for each in free if each.has_numbers and not each.is_error and each.table.key in years]
    matching.take("index", fields)
    question(fields)


def question(fields: Sequence[Field]) -> None:
    """Refuse, or warn of, columns that became indices only because they were left over."""
    for each in fields:
        other = not _OTHER_WORDS.isdisjoint(each.words) and "per" not in each.words
        other |= is_percentile(each)
        if other or is_catch(each) or each.words in (["total"], ["sum"]):
            raise DataError(
                f"{each.place} does not look like an index of abundance, and the model has no other use "
                f"for it. Leave it out with --ignore {_quoted(each.header)}, or name the indices with "
                "--use index=A,B."
            )
    if guessed := [
        each.name for each in fields if _INDEX_WORDS.isdisjoint([*each.words, *_file_words(each.table)])
    ]:
        warn(
            f"Taken as indices of abundance, for want of another use: {listed(guessed)}. "
            "Leave out any that is not one with --ignore."
        )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f'"{name}"'


def _partners(error: Field, indices: Sequence[Use]) -> list[Use]:
    """The indices that a column such as `cv_spring` or `CV (Survey 2)` could belong to."""
    if error.series is not None:
        same = [use for use in indices if use.source.series == error.series]
        return [use for use in same if use.source.table is error.table] or same
    words = set(words_of(error.name)) - _FILLERS
    exact = [use for use in indices if words in (set(use.source.words), set(words_of(use.source.name)))]
    near = [use for use in indices if words and words <= set(words_of(use.source.name))]
    # `spring_cv` goes with `spring_index` sooner than with `spring_2_index`.
    found = exact or [use for use in near if set(use.source.words) - words <= _VALUE_WORDS] or near
    return [use for use in found if use.source.table is error.table] or found


def _by_position(error: Field, indices: Sequence[Use], matching: Matching) -> list[Use]:
    """The indices that a bare `cv` or `se` could belong to, going by where it stands in its table."""
    if error.series is not None or not set(words_of(error.name)) <= _FILLERS:
        return []
    here = [use for use in indices if use.source.table is error.table]
    columns = [each for each in matching.fields if each.table is error.table and each.has_numbers]
    before = columns[: columns.index(error)][::-1] if error in columns else []
    sources = [use.source for use in here]
    if len(here) == 1:
        if before and (is_catch(before[0]) or before[0] in matching.ignored):
            warn(
                f"{error.place} stands beside `{before[0].name}`, but is taken as the error of "
                f"`{here[0].label}`. If it is not, leave it out with --ignore."
            )
        return here
    # After several indices in a row it may be meant for all, unless it has the years of the last one alone.
    run = [here[sources.index(each)] for each in itertools.takewhile(sources.__contains__, before)]
    same_years = [use for use in run if use.values.notna().equals(error.values.notna())]
    return run[:1] if len(run) == 1 or (run and [use.source for use in same_years] == before[:1]) else here


def _converted(each: Field, index: Use, declared_as: str | None, target: str, se_scale: str | None) -> Use:
    """The column as a CV or as the SE of the log, whichever the model takes."""
    values = check_table(each.frame[[each.column]], others=Column(sign="non-negative"))[each.column]
    if len(spare := values.index[(values > 0) & index.values.reindex(values.index).isna()]):
        warn(
            f"{locate(each.frame, spare[0], each.column)}: this is not used, as `{index.label}` has no value "
            f"for {spare[0]}."
        )
    words, steps = set(words_of(each.name)), []
    if declared_as == "cv" or (declared_as is None and words & {"cv", "cvs"}):
        kind = "cv"
        if each.in_percent:
            if values.max() < 1:
                warn(
                    f"{each.place} is in percent, so {values.max():g} is read as a CV of {values.max() / 100:g}. "
                    "If the numbers are fractions, take the percent out of the header."
                )
            values, steps = values / 100, ["percent"]
    elif words & {"log", "ln"} or (se_scale or ("log" if declared_as else _scale_of(each, index))) == "log":
        kind, steps = "se", ["SE of the log"]
    else:
        kind, steps = "cv", ["SE in the index's units"]
        values = (values / index.values).reindex(values.index).mask(values.isna())
    if (values > _LARGEST_CV).any():
        key = (values > _LARGEST_CV).idxmax()
        raise DataError(
            f"{locate(each.frame, key, each.column)}: this makes the {_WORDS[kind]} {values[key]:g}, which "
            "is too large to be meant. If these are percentages, put % in the header."
        )
    if kind != target:
        values = pd.Series(np.sqrt(np.log1p(values**2) if target == "se" else np.expm1(values**2)))
        steps.append("as sqrt(log(1 + CV^2))" if target == "se" else "as CV = sqrt(exp(SE^2) - 1)")
    return replace(index, source=each, how=", ".join(steps), converted=values)


def _scale_of(error: Field, index: Use) -> str:
    """The scale of an SE, "log" or "natural", if only one gives a CV that a survey could have."""
    as_log, as_natural = error.values.median(), (error.values / index.values).median()
    low, high = _LIKELY_CV
    could_be = [scale for scale, cv in (("log", as_log), ("natural", as_natural)) if low < cv < high]
    if len(could_be) != 1:
        raise DataError(
            f"{error.place}: is this the SE of `{index.label}` in its own units, or of its log? "
            "Say which with --se-scale natural or --se-scale log."
        )
    return could_be[0]
