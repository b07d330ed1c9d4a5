"""From a table's header, of one row or two, to the names of its columns."""

import itertools
import re
from collections import Counter
from dataclasses import replace

from admbpy.tables.cells import Cell, Row, Sheet, filled, is_words, names_year, normalise_header, without_unit
from admbpy.tables.years import year_of

# Columns that identify a row, in order of preference.
KEY_NAMES = ("year", "age", "parameter", "name")
NUMERIC_KEYS = ("year", "age")

_BESIDE = ("cv", "c.v.", "cv%", "cv_%", "se", "s.e.", "sd")
_UNIT = re.compile(r"[(\[].*[)\]]|(?:'?000 ?)?(?:[km]?t|kg|tonnes|tons|%)(?: ?/ ?\w+)?", re.I)


def with_corner(sheet: Sheet) -> Sheet:
    """The sheet, with the empty first cell put back that R's `write.table` omits above its row names."""
    rows = sheet.rows
    if sheet.delimiter is None or not rows:
        return sheet
    width = len(rows[-1])
    start = next((i for i in reversed(range(len(rows))) if len(rows[i]) != width), None)
    if start is None or len(rows[start]) != width - 1 or not all(cell.text for cell in rows[start]):
        return sheet
    header, body = rows[start], rows[start + 1 :]
    row_names = [row[0] for row in body]
    if not any(row[-1].text for row in body) or len({cell.text for cell in row_names}) < len(body):
        return sheet
    year = next((i for i, cell in enumerate(header) if names_year(cell.text)), None)
    if year is not None:
        shifted = all(year_of(row[year + 1]) for row in body) and (year == 0 or _could_count_rows(row_names))
        # Years that are in line with their header, beside catches near 2,000, have not been shifted.
        shifted &= all(row[year].point == row[year + 1].point or not year_of(row[year]) for row in body)
    else:
        is_header = is_words(header) or (start == 0 and rise_evenly(header) and not year_of(header[0]))
        shifted = is_header and len(body) > 1 and (all(map(year_of, row_names)) or _count_rows(row_names))
    if not shifted:
        return sheet
    moved = [cell._replace(column=cell.column + 1) for cell in header]
    return replace(sheet, rows=[*rows[:start], [Cell("", header[0].row, 1), *moved], *body])


def rise_evenly(cells: Row) -> bool:
    """Whether the numbers among the cells rise in equal steps, as ages, lengths and years do."""
    numbers = [cell.point or cell.comma or 0.0 for cell in cells if cell.is_number]
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    return len(steps) == 1 and min(steps) > 0


def has_repeats(header: Row) -> bool:
    """Whether two columns would have one name."""
    names = list(filter(None, _header_names(header)))
    return len(set(names)) < len(names)


def holds_only_units(row: Row) -> bool:
    """Whether a row is like "Year, t, kg/h", which cannot name its columns alone."""
    others = [cell.text for cell in filled(row) if not names_year(cell.text)]
    return bool(others) and all(map(_UNIT.fullmatch, others))


def spans_columns(upper: Row, lower: Row, body: list[Row]) -> bool:
    """Whether the second row is needed to name a column of numbers, as opposed to only giving units."""
    unnamed = [i for i, cell in enumerate(lower) if cell.text and (i >= len(upper) or not upper[i].text)]
    return has_repeats(upper) or any(row[i].is_number for row in body for i in unnamed if i < len(row))


def join_rows(upper: Row, lower: Row) -> Row:
    """One header from two rows: `Spring` above `Index` and `CV` gives `Spring Index` and `Spring CV`.

    A cell of the upper row covers the empty cells to its right, as a merged cell does. Ages or lengths that
    are the only columns beside the key keep their numbers as their names.
    """
    width = max(len(upper), len(lower))
    upper, lower = (
        row + [Cell("", row[0].row, i + 1) for i in range(len(row), width)] for row in (upper, lower)
    )
    groups: list[str] = []
    for above, below in zip(upper, lower, strict=True):
        covered = groups and below.text and not names_year(below.text) and not names_year(groups[-1])
        groups.append(above.text or (groups[-1] if covered else ""))
    one_group = len({group for group in groups if group and not names_year(group)}) == 1
    header = []
    for group, above, below in zip(groups, upper, lower, strict=True):
        is_label = below.is_number or below.text.removesuffix("+").isdecimal()
        if not group or (one_group and is_label) or (names_year(below.text) and not names_year(group)):
            header.append(below)
        elif groups.count(group) > 1:
            header.append(Cell(f"{group} {below.text}".strip(), below.row, below.column))
        else:
            more = f"({below.text.strip('()[]')})" if _UNIT.fullmatch(below.text) else below.text
            text = group if names_year(group) or below.is_missing else f"{group} {more}"
            header.append(Cell(text, above.row, above.column))
    return header


def name_columns(
    sheet: Sheet, grid: list[Row], skipped: list[Row]
) -> tuple[dict[str, Cell], dict[str, list[Cell]]]:
    """Each column's header and cells, by its name. Row names and remarks are added to `skipped`."""
    headers: dict[str, Cell] = {}
    columns: dict[str, list[Cell]] = {}
    has_year = any(names_year(cell.text) for cell in grid[0])
    for name, (header, *cells) in zip(_header_names(grid[0]), zip(*grid, strict=True), strict=True):
        if not name:
            present = filled(cells)
            if not present:
                continue
            if not columns and not has_year and all(map(year_of, cells)):
                name = "year"
            elif not columns and (
                _could_count_rows(cells) if has_year else _count_rows(cells) and is_words(filled(grid[0]))
            ):
                skipped.append([header._replace(text=f"(the row numbers in column {header.column})")])
                continue
            elif columns and is_words(present):
                skipped.extend([cell] for cell in present)
                continue
            else:
                message = (
                    f"{present[0].shown} is in a column that has no header. Name the column or clear it."
                )
                if sheet.delimiter == "," and columns:
                    message += " If a number has a comma in it, put it in quotes."
                raise sheet.error(present[0], None, message)
        if without_unit(name) in NUMERIC_KEYS and (without_unit(name) == "year" or not columns):
            name = without_unit(name)
        if name in columns:
            message = f"an earlier column has the same name ({headers[name].shown}). Give each its own."
            raise sheet.error(header, name, message)
        headers[name], columns[name] = header, cells
    if not columns:
        raise sheet.error(grid[0][0], None, "the header names no column.")
    return headers, columns


def _header_names(header: Row) -> list[str]:
    """In "Spring, CV, Autumn, CV" each CV belongs to the column before it, and is named after it."""
    names = ["year" if names_year(cell.text) else normalise_header(cell.text) for cell in header]
    counts = Counter(names)
    for name in [name for name in counts if counts[name] > 1 and without_unit(name) in _BESIDE]:
        places = [i for i, each in enumerate(names) if each == name]
        owners = [normalise_header(header[i - 1].text) if i else "" for i in places]
        short = [without_unit(owner) for owner in owners]
        if not {"", *_BESIDE, *KEY_NAMES}.intersection(short):
            for i, owner in zip(places, short if len(set(short)) == len(short) else owners, strict=True):
                names[i] = f"{owner}_{name}"
    return names


def _count_rows(cells: list[Cell]) -> bool:
    """Whether the cells number the rows from 0 or 1, as pandas and R do."""
    numbers = [cell.point for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _could_count_rows(cells: list[Cell]) -> bool:
    """Whether the cells are row numbers, perhaps of a table that was then sorted or had rows removed."""
    if not all(cell.text.isdecimal() for cell in cells):
        return False
    numbers = {int(cell.text) for cell in cells}
    return len(numbers) == len(cells) and max(numbers) - min(numbers) < 20 * len(cells)
