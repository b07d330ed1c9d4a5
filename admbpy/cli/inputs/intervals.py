"""Recognising columns that give the ends of an interval, so that they are not fitted as more data."""

import itertools
import re
from collections.abc import Collection, Sequence

from admbpy.cli.inputs.fields import Field

_PAIRS = """
    lower/upper low/high lo/hi lo/up low/up low/upp lwr/upr min/max minimum/maximum l/u lb/ub ll/ul lcl/ucl
    lci/uci 2.5/97.5 5/95 05/95 10/90 25/75 025/975 25/975 1/99 0.5/99.5 0.025/0.975 0.05/0.95 0.1/0.9 0.25/0.75
"""
_OPPOSITES = {tuple(pair.split("/")) for pair in _PAIRS.split()}
_QUANTILE_WORDS = frozenset({"p", "q", "th", "pct", "percentile", "quantile"})
_PERCENTILE = re.compile(r"(?<![\d.,])(?!50\D)\d[\d.,]*_?%|(?:^|_)q(?!50?0?$)0?\.?\d{2,3}$")


def find_interval_ends(fields: Sequence[Field], inputs: Collection[str]) -> list[Field]:
    """Pairs of columns named like `Survey 2.5%` and `Survey 97.5%`, with a column of estimates between them.

    A pair is not counted if one of the model's `inputs` is named for it, as `length_min` would be.
    """
    numeric = [each for each in fields if each.has_numbers]
    markers = {word for pair in _OPPOSITES for word in pair}
    named = [each for each in numeric if _names_quantile(each) or not markers.isdisjoint(_parts(each))]
    ends = []
    for low, high in itertools.permutations(named, 2):
        marker = _marker(low, high)
        if marker is None or any(marker in words and words <= set(_parts(low)) for words in _words(inputs)):
            continue
        others = [each for each in numeric if each.table is low.table and each not in (low, high)]
        if not _is_a_class(marker, low, others) and any(_lies_between(each, low, high) for each in others):
            ends += [low, high]
    return ends


def is_percentile(each: Field) -> bool:
    """Whether a column is named like `Survey 95%` or `survey_q975`, other than the median."""
    return bool(_PERCENTILE.search(each.name))


def _parts(each: Field) -> list[str]:
    """The words and numbers of its name: `survey` and `2.5` for `Survey (2,5%)`."""
    return re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?", each.name.replace(",", "."))


def _words(names: Collection[str]) -> list[set[str]]:
    return [set(re.findall(r"[^\W\d_]+|\d+", name.lower())) for name in names]


def _marker(low: Field, high: Field) -> str | None:
    """The word or number that marks `low` as the lower end, if the two names are otherwise the same."""
    if low.table is not high.table or len(_parts(low)) != len(_parts(high)):
        return None
    differences = [pair for pair in zip(_parts(low), _parts(high), strict=True) if pair[0] != pair[1]]
    if len(differences) != 1:
        return None
    ((lower, upper),) = differences
    # Any two percentiles that mirror each other, such as p16 and p84.
    mirrored = (
        _names_quantile(low) and lower.isdecimal() and upper == str(100 - int(lower)) and int(lower) < 50
    )
    return lower if mirrored or (lower, upper) in _OPPOSITES else None


def _names_quantile(each: Field) -> bool:
    return "%" in each.name or not _QUANTILE_WORDS.isdisjoint(_parts(each))


def _is_a_class(marker: str, low: Field, others: Sequence[Field]) -> bool:
    """True of a bare `10`, or of `length_10` beside `length_20`, which is an age or a class of lengths."""
    if not marker[0].isdigit() or "%" in low.name:
        return False
    stem = _parts(low)[:-1]
    numbers = {part for each in others if _parts(each)[:-1] == stem for part in _parts(each)[-1:]}
    return not stem or bool({number for number in numbers if number[0].isdigit()} - {"50", "500", "0.5"})


def _lies_between(each: Field, low: Field, high: Field) -> bool:
    values = each.values.reindex(low.values.index)
    upper = high.values.reindex(low.values.index)
    known = values.notna() & low.values.notna() & upper.notna()
    return bool(known.any() and ((low.values <= values) & (values <= upper))[known].mean() > 0.5)
