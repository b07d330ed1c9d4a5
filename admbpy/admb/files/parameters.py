"""Files of parameter values: `.par` and `.pin` as text, `.bar` and `.bin` as doubles."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from admbpy.admb.files.lines import Block, Line, PathLike, as_block, check_names, read_lines, write_lines
from admbpy.admb.files.tokens import TokenReader, read_bytes
from admbpy.core.errors import AdmbpyWarning, DataError
from admbpy.core.storage import write_atomically

_HEADER = re.compile(
    r"# Number of parameters = ([0-9]{1,9}) Objective function value = (\S+) "
    r"Maximum gradient component = (\S+)"
)


@dataclass(frozen=True, eq=False)
class ParFile:
    """A `.par` file. `values` has every parameter in order: a 0-d array for a scalar, else its lines."""

    values: dict[str, Block]
    n_parameters: int
    objective: float
    max_gradient: float


def write_par(
    path: PathLike, values: Mapping[str, Any], *, n_parameters: int, objective: float, max_gradient: float
) -> None:
    """Write a `.par` or `.p01` file.

    `values` holds every parameter and random effect in declaration order, as a number, an array or a list of
    arrays (ragged). Members of a collection are entries of their own, such as `"q[1]"`. `n_parameters` counts
    the active scalars without the random effects. As in ADMB, an empty array is left out: R2admb needs that.
    """
    check_names(path, values)
    lines = [
        f"# Number of parameters = {n_parameters} Objective function value = {float(objective):#.15g}"
        f"  Maximum gradient component = {float(max_gradient):#.15g}"
    ]
    digits = 15
    for name, value in values.items():
        rows = [row for row in _rows(value) if row.size]
        lines += [f"# {name}:"] if rows else []
        for row in rows:
            if row.ndim == 0:
                digits = 12  # as in ADMB, whose first scalar leaves the stream at this precision
                lines.append(f"{float(row):#.12g}")
            else:
                lines.append("".join(f" {x:#.{digits}g}" for x in row.tolist()))
    write_lines(path, lines)


def write_bar(path: PathLike, values: Mapping[str, Any]) -> None:
    """Write a `.bar` or `.b01` file from the same `values` as `write_par`."""
    write_atomically(path, b"".join(row.tobytes() for value in values.values() for row in _rows(value)))


def read_par(path: PathLike) -> ParFile:
    """Read a `.par` or `.p01` file. The file gives no shapes, so a 3-d array comes back as a matrix."""
    first, *lines = read_lines(path)
    header = _HEADER.fullmatch(" ".join(first.text.split()))
    if header is None:
        raise first.error("this is not the first line of a .par file ('# Number of parameters = ...').")
    objective, gradient = first.floats("the header", [header[2], header[3]])
    blocks: dict[str, list[Line]] = {}
    block = None
    for line in lines:
        if line.text.lstrip().startswith("#"):
            name = line.text.strip().removeprefix("#").removesuffix(":").strip()
            if name in blocks:
                raise line.error(f"`{name}` appears a second time.")
            block = blocks[name] = []
        elif block is None:
            raise line.error("values come before the first '# name:' line.")
        else:
            block.append(line)
    values = {name: _values(name, block) for name, block in blocks.items()}
    count = sum(row.size for value in values.values() for row in _rows(value))
    if count < int(header[1]):
        raise first.error(f"{header[1]} parameters are announced, but the file has only {count} values.")
    return ParFile(values, int(header[1]), objective, gradient)


def read_pin(path: PathLike) -> np.ndarray:
    """Every value of a `.pin` (or `.par`) file, as one vector. Its labels are only comments."""
    reader = TokenReader(path)
    values: list[float] = []
    while not reader.at_end():
        values.append(reader.number(f"starting value {len(values) + 1}"))
    return np.array(values, dtype=float)


def read_bar(path: PathLike) -> np.ndarray:
    """Every value of a `.bar`, `.b01` or `.bin` file, as one vector."""
    content = read_bytes(Path(path))
    if len(content) % 8 or content.startswith(b"# Number"):
        raise DataError(f"{path} is not a binary file of 8-byte values. Is it text, or cut short?")
    return np.frombuffer(content, np.float64).copy()


def read_start(
    path: PathLike, shapes: Mapping[str, tuple[int, ...]], *, binary: bool = False
) -> dict[str, np.ndarray]:
    """Starting values from a text (`.pin`, `.par`) or binary (`.bar`, `.bin`) file, by position.

    `shapes` names every parameter and random effect in declaration order. Too few values is an error. ADMB
    ignores values that are left over; here they get a warning, since they often mean another model's file.
    """
    start = {}
    if binary:
        rest = read_bar(path)
        for name, shape in shapes.items():
            size = math.prod(shape)
            if size > rest.size:
                raise DataError(f"{path} ends after {rest.size} of the {size} values of `{name}`.")
            start[name], rest = rest[:size].reshape(shape), rest[size:]
            if not np.isfinite(start[name]).all():
                raise DataError(f"{path} has a starting value for `{name}` that is not finite.")
        left_over = rest.size > 0
    else:
        reader = TokenReader(path)
        for name, shape in shapes.items():
            start[name] = reader.numbers(math.prod(shape), name).reshape(shape)
        left_over = not reader.at_end()
    if left_over:
        message = f"{path} goes on after the last parameter. Check that it was written for this model."
        warnings.warn(message, AdmbpyWarning, stacklevel=2)
    return start


def _rows(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, list | tuple) and any(
        isinstance(part, list | tuple) or np.ndim(part) for part in value
    ):
        for part in value:
            yield from _rows(part)
    elif (array := np.asarray(value, dtype=np.float64)).ndim < 2:
        yield array
    elif array.size:
        yield from array.reshape(-1, array.shape[-1])


def _values(name: str, lines: list[Line]) -> Block:
    rows = [line.floats(f"`{name}`") for line in lines]
    # Only the space before it tells a vector of one value from a scalar.
    if len(rows) == 1 and len(rows[0]) == 1 and not lines[0].text[0].isspace():
        return np.array(rows[0][0])
    return as_block(rows)
