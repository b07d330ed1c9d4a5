"""The two Lowestoft formats: a table by year and age, and a file of surveys."""

import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from admbpy import DataError

_BY_YEAR_AND_AGE, _BY_AGE, _ONE_VALUE, _BY_YEAR = 1, 2, 3, 5
"""The codes of the layouts."""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|na|nan", re.IGNORECASE)


class Survey(NamedTuple):
    table: pd.DataFrame
    """Catch over effort, by year and age. An index without ages has the one column -1."""
    timing: float
    """The middle of its season, as a fraction of the year."""


class Line(NamedTuple):
    place: str
    text: str
    numbers: list[float]
    """Those that it begins with. What follows them is a remark."""

    def first(self, count: int, what: str) -> list[float]:
        if len(self.numbers) < count:
            raise DataError(f"{self.place}: this should begin with {what}, but is {self.text[:60]!r}.")
        return self.numbers[:count]

    def span(self, what: str) -> range:
        first, last = self.first(2, f"the first and last {what}")
        if not (first % 1 == last % 1 == 0 and 0 <= last - first < 3000):
            raise DataError(f"{self.place}: {first:g} to {last:g} is no range of {what}s.")
        return range(int(first), int(last) + 1)


def text_of(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def lines_of(path: Path) -> list[Line]:
    """Those after the title and the codes, which are the first two, and without blank ones."""
    found = []
    for number, text in enumerate(re.split(r"\r\n|\r|\n", text_of(path))[2:], 3):
        place, text = f"{path}, line {number}", text.strip(" \t\x1a")
        if re.match(r"#+'\s*@", text):
            raise DataError(
                f"{place}: SAM's attributes, such as weights or `sumof`, are not supported: {text!r}."
            )
        if re.search(r"^[-\d.,]+(\s+[-\d.,]+)+$", text) and re.search(r"\d,\d", text):
            raise DataError(f"{place}: the numbers have decimal commas. Replace them with points.")
        words, numbers = re.split(r"[\s,;]+", text), list[float]()
        while len(numbers) < len(words) and _NUMBER.fullmatch(word := words[len(numbers)]):
            numbers.append(np.nan if word[0] in "nN" else float(word.lower().replace("d", "e")))
        if text.strip(",; \t"):
            found.append(Line(place, text, numbers))
    return found


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """A file of catches, weights, mortality or the like, by year and age, from any of its four layouts."""
    lines = [line for line in lines_of(Path(path)) if not line.text.startswith("#")]
    if len(lines) < 4:
        raise DataError(f"{path} is too short for an ICES file, which has five lines before its numbers.")
    years, ages, (layout,) = (
        lines[0].span("year"),
        lines[1].span("age"),
        lines[2].first(1, "the code of the layout"),
    )
    if layout not in (_BY_YEAR_AND_AGE, _BY_AGE, _ONE_VALUE, _BY_YEAR):
        raise DataError(f"{lines[2].place}: the code of the layout must be 1, 2, 3 or 5, not {layout:g}.")
    shape = (
        len(years) if layout in (_BY_YEAR_AND_AGE, _BY_YEAR) else 1,
        len(ages) if layout <= _BY_AGE else 1,
    )
    return pd.DataFrame(
        np.broadcast_to(_block(lines[3:], shape, lines[0]), (len(years), len(ages))).copy(), years, ages
    )


def read_surveys(path: str | PathLike[str]) -> dict[str, Survey]:
    """A file of surveys, by name. A value that is not positive is missing."""
    lines, surveys = lines_of(Path(path)), dict[str, Survey]()
    # A name may begin with a number, as "1st quarter" does, so a survey is known by the three lines after it.
    starts = [k for k in range(len(lines) - 3) if _begins_survey(lines[k : k + 4])]
    if not starts or starts[0]:
        raise DataError(
            f"{lines[0].place if lines else path}: a survey should begin here, with its name, years, season and ages."
        )
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        name, *head = lines[start : start + 4]
        years, season, ages = (
            head[0].span("year"),
            head[1].first(4, "two codes and the season")[2:],
            head[2].span("age"),
        )
        if not 0 <= season[0] <= season[1] <= 1:
            raise DataError(
                f"{head[1].place}: the season must run forwards within 0 to 1, not from {season[0]:g} to {season[1]:g}."
            )
        block = _block(
            [line for line in lines[start + 4 : stop] if not line.text.startswith("#")],
            (len(years), 1 + len(ages)),
            head[0],
        )
        with np.errstate(all="ignore"):
            values = np.where((block[:, 1:] > 0) & (block[:, :1] > 0), block[:, 1:] / block[:, :1], np.nan)
        label = " ".join(name.text.strip("#,; \t").split())
        surveys[f"{label} ({len(surveys) + 1})" if label in surveys else label] = Survey(
            pd.DataFrame(values, years, ages), sum(season) / 2
        )
    return surveys


def _begins_survey(lines: list[Line]) -> bool:
    name, years, season, ages = lines
    is_text = len(name.numbers) < len(re.split(r"[\s,;]+", name.text.strip(",; \t")))
    return (
        is_text
        and len(years.numbers) >= 2
        and years.numbers[0] > 1000
        and len(season.numbers) >= 4
        and len(ages.numbers) >= 2
    )


def _block(lines: list[Line], shape: tuple[int, int], head: Line) -> np.ndarray:
    """Rows may have more columns than are asked for, or else run over several lines each."""
    while lines and not lines[-1].numbers:
        lines = lines[:-1]  # Remarks at the end.
    if len(lines) == shape[0]:
        return np.array([line.first(shape[1], f"{shape[1]} numbers") for line in lines])
    if (
        len(numbers := [number for line in lines for number in line.numbers]) == shape[0] * shape[1]
        and len(lines) % shape[0] == 0
    ):
        return np.reshape(numbers, shape)
    raise DataError(
        f"{head.place}: these years call for {shape[0]} rows of {shape[1]} numbers, but {len(lines)} rows follow."
    )
