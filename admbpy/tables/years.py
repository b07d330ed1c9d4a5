"""Years as people write them: 2001, 2001*, 2001/02, or a date."""

import itertools
import re
from dataclasses import replace

from admbpy.tables.cells import (
    Cell,
    Sheet,
    filled,
    names_year,
    normalise_header,
    without_footnote,
    without_unit,
)

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTH = r"(?:\d\d?|[^\W\d_]{3,10}\.?)"
_TIME = r"(?:[ T]\d\d?:\d\d[\d:.+Z]*+(?: [AP]M)?)?"
_SPLIT_YEAR = re.compile(rf"(?:FY ?)?{_YEAR} ?[/\-–_] ?(?P<next>\d{{4}}|\d\d?)")
_DATES = [
    re.compile(rf"FY ?{_YEAR}"),
    re.compile(rf"{_YEAR}(?P<mark>[/\-.]) ?{_MONTH}(?P=mark) ?\d\d?{_TIME}"),
    re.compile(rf"\d\d?[/\-. ] ?{_MONTH}[/\-. ] ?{_YEAR}{_TIME}"),
    re.compile(rf"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ \-](?:\d\d?,? )?{_YEAR}"),
    re.compile(rf"{_YEAR}-(?:0[1-9]|1[0-2])"),
]
_SHORT_YEAR = re.compile(rf"(?:\d\d?[/\-. ])?{_MONTH}[/\-.]\d\d")
_OTHER_HEADER = re.compile(
    r"(?:\w+[_.])?(?:year|yr|season|date)(?:_(?:ending|starting|of_\w+))?|fy|period|time"
)


def year_of(cell: Cell) -> int | None:
    """The calendar year that a cell names, or None. A split year such as 2001/02 counts as its first."""
    cell = without_footnote(cell)
    if cell.is_year:
        return int(cell.point or 0)
    split = _SPLIT_YEAR.fullmatch(cell.text)
    if split and str(int(split["year"]) + 1).endswith(split["next"]):
        return int(split["year"])
    return next((int(match["year"]) for date in _DATES if (match := date.fullmatch(cell.text))), None)


def _is_date(cell: Cell) -> bool:
    return not cell.is_number and year_of(cell) is not None


def read_years(cells: list[Cell]) -> tuple[list[Cell], str | None]:
    """The cells with split years and dates made numbers, and a remark that says so if there were any."""
    years = [None if cell.is_number else year_of(cell) for cell in cells]
    pairs = list(zip(cells, years, strict=True))
    remark = next((f"{cell.text} is taken as {year}" for cell, year in pairs if year), None)
    return [cell._replace(point=float(y), comma=float(y)) if y else cell for cell, y in pairs], remark


def why_not_a_year(cell: Cell) -> str:
    """Advice for a cell in the column of years that `year_of` cannot read."""
    if _SPLIT_YEAR.fullmatch(cell.text):
        return "It covers several years, and each needs its own row."
    if _SHORT_YEAR.fullmatch(cell.text):
        return "Write the year with four digits, as in 2001 or 2001/02."
    return "Write a year, such as 2001. If the table ends above this row, give the `last_row` option."


def could_name_years(name: object) -> bool:
    """Whether a header other than `year` itself, such as `Fishing year` or `Date`, may head the years."""
    return not names_year(name) and bool(_OTHER_HEADER.fullmatch(without_unit(normalise_header(name))))


def with_year_header(sheet: Sheet) -> Sheet:
    """The sheet with `year` as the header of its one column of years. It is unchanged if it has that header
    already, or if there is no such column or several."""
    top = sheet.rows[:200]
    if any(names_year(cell.text) for row in top for cell in row):
        return sheet
    # Titles are passed over: a lone cell, or a line such as "Date, 2024-05-01".
    table = [
        row
        for row in top
        if len(filled(row)) > 1 and not (could_name_years(row[0].text) and _is_date(row[1]))
    ]
    columns = itertools.zip_longest(*table)
    found = [
        header
        for cells in itertools.islice(columns, 50)
        if (header := _header_of_years([cell for cell in cells if cell and cell.text]))
    ]
    if len(found) != 1:
        return sheet
    rows = [[cell._replace(text="year") if cell is found[0] else cell for cell in row] for row in top]
    return replace(sheet, rows=rows + sheet.rows[len(top) :])


def _header_of_years(column: list[Cell]) -> Cell | None:
    years = [year_of(cell) for cell in column]
    first = next((i for i, year in enumerate(years) if year), 0)
    distinct = sorted(set(filter(None, years)))
    if not first or any(cell.is_number and not year for cell, year in zip(column, years, strict=True)):
        return None
    # Catches of about 2,000 tonnes look like years too, but are more scattered than a survey's years.
    if distinct[-1] - distinct[0] > 10 * len(distinct):
        return None
    above = column[max(first - 2, 0) : first]  # A row of units may lie between.
    if named := [cell for cell in above if could_name_years(cell.text)]:
        return named[-1]
    # Under any other header, only a first column that counts the years one by one.
    counts = len(distinct) > 2 and distinct[-1] - distinct[0] == len(distinct) - 1
    is_cohort = re.search(r"class|cohort|brood", above[-1].text, re.I)
    is_header = above[-1].column == 1 and above[-1].row == column[first].row - 1
    return above[-1] if counts and is_header and not is_cohort else None
