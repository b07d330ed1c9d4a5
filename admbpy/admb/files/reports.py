"""`.rep` files, which hold whatever a model's report section prints."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from admbpy.admb.files.lines import Block, PathLike, as_block, check_names, read_lines, to_float, write_lines


def write_rep(path: PathLike, values: Mapping[str, ArrayLike]) -> None:
    """Write named arrays as `# name` lines followed by rows of numbers, the layout that R2admb can parse."""
    check_names(path, values)
    lines = []
    for name, value in values.items():
        array = np.atleast_1d(np.asarray(value, dtype=float))
        rows = array.reshape(-1, array.shape[-1]).tolist() if array.size else []
        lines += [f"# {name}", *("".join(f" {x!r}" for x in row) for row in rows)]
    write_lines(path, lines)


def read_rep(path: PathLike) -> dict[str, Block]:
    """The numbers in a report, under the text that precedes them.

    A block is a 0-d array, a vector, a matrix or a list of unequal rows; a heading without numbers gets an
    empty array. Labels lose a leading `#` or `$` and a trailing `:` or `=`, and one that comes again becomes
    `label (2)`. Numbers at the end of a label's line are its first row, except that a single one stays in the
    label when rows follow (`Selectivity of fleet 2`). Numbers before any text have the label `""`.
    """
    lines = [_split(line.text.split()) for line in read_lines(path, ends_with_newline=False)]
    blocks: list[tuple[list[str], list[list[float]]]] = []
    for i, (words, tokens, numbers) in enumerate(lines):
        rows_follow = i + 1 < len(lines) and not lines[i + 1][0]
        if not words and blocks:
            blocks[-1][1].append(numbers)
        elif words and len(numbers) == 1 and rows_follow:
            blocks.append((words + tokens, []))
        else:
            blocks.append((words, [numbers] if numbers else []))
    report: dict[str, Block] = {}
    seen: Counter[str] = Counter()
    for words, rows in blocks:
        name = label = " ".join(words).lstrip("#$ ").rstrip(":= ")
        while name in report:
            seen[label] += 1
            name = f"{label} ({seen[label] + 1})"
        report[name] = np.array(rows[0][0]) if len(rows) == 1 and len(rows[0]) == 1 else as_block(rows)
    return report


def _split(tokens: list[str]) -> tuple[list[str], list[str], list[float]]:
    """A line's words, and the run of numbers that ends it (as tokens and as values)."""
    numbers = []
    for token in reversed(tokens):
        if (value := np.nan if token == "NA" else to_float(token)) is None:
            break
        numbers.append(value)
    cut = len(tokens) - len(numbers)
    return tokens[:cut], tokens[cut:], numbers[::-1]
