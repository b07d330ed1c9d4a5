"""Likelihood profiles: `.plt` files."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from admbpy.admb.files.lines import Line, PathLike, check_names, read_lines, write_lines

_LEVELS = (0.9, 0.95, 0.975)
_TWO_SIDED = "Minimum width confidence limits:"
_ONE_SIDED = re.compile(r"The probability is (\S+) that \S+ is (greater|less) than (\S+)")


@dataclass(frozen=True, eq=False)
class Curve:
    """Half of a `.plt` file: a density on a grid of values, and confidence limits.

    `limits` is indexed by level (0.9, 0.95, 0.975). Its columns are `lower` and `upper` for the two-sided
    interval, and `greater` and `less` for the values that the quantity is above and below at that level.
    """

    values: np.ndarray
    density: np.ndarray
    limits: pd.DataFrame

    @classmethod
    def from_profile(
        cls, values: ArrayLike, nll: ArrayLike, interval: Callable[[float], tuple[float, float]]
    ) -> "Curve":
        """The profile likelihood scaled to area 1, with the limits that `interval(level)` gives."""
        order = np.argsort(np.asarray(values))
        grid, height = np.asarray(values, dtype=float)[order], np.asarray(nll, dtype=float)[order]
        density = np.exp(height.min() - height)
        # A one-sided limit at level p is one end of the two-sided interval at 2p - 1.
        limits = [[level, *interval(level), *interval(2 * level - 1)] for level in _LEVELS]
        return cls(grid, density / np.trapezoid(density, grid), _limits(limits))

    @classmethod
    def normal(cls, values: ArrayLike, estimate: float, se: float) -> "Curve":
        """The normal approximation on the grid `values`."""
        normal, grid = NormalDist(float(estimate), float(se)), np.sort(np.asarray(values, dtype=float))
        limits = [[p, *map(normal.inv_cdf, ((1 - p) / 2, (1 + p) / 2, 1 - p, p))] for p in _LEVELS]
        return cls(grid, np.array([normal.pdf(x) for x in grid]), _limits(limits))


@dataclass(frozen=True, eq=False)
class PltFile:
    """A `.plt` file. ADMB's own limits are areas under its density, not likelihood-ratio limits."""

    name: str
    profile: Curve
    normal: Curve
    note: str = ""


def write_plt(path: PathLike, name: str, profile: Curve, normal: Curve, *, note: str = "") -> None:
    """Write a `.plt` file; ADMB's readers look for it at `name[:8] + ".plt"`.

    `note` becomes a last line, past all that they read: use it to say which kind of limits these are.
    """
    check_names(path, [name])
    lines = [f"{name}:", "Profile likelihood", *_format(name, profile, "profile likelihood")]
    lines += ["Normal approximation", *_format(name, normal, "Normal approximation")]
    write_lines(path, lines + ([f"# {' '.join(note.split())}"] if note else []))


def read_plt(path: PathLike) -> PltFile:
    """Read a `.plt` file."""
    lines = read_lines(path)
    rest = iter(lines[1:])

    def take(start: str = "") -> Line:
        line = next(rest, None)
        if line is None:
            raise lines[-1].error("the file ends before its profile and normal approximation are complete.")
        if not line.text.strip().startswith(start):
            raise line.error(f"expected a line that starts with '{start}'.")
        return line

    profile = _parse(take, "Profile likelihood")
    normal = _parse(take, "Normal approximation")
    note = " ".join(line.text.lstrip("# ") for line in rest)
    return PltFile(lines[0].text.strip().removesuffix(":"), profile, normal, note)


def _limits(rows: list[list[float]]) -> pd.DataFrame:
    table = np.array(rows, dtype=float)
    return pd.DataFrame(
        table[:, 1:], pd.Index(table[:, 0], name="level"), ["lower", "upper", "greater", "less"]
    )


def _format(name: str, curve: Curve, title: str) -> Iterator[str]:
    for value, density in zip(curve.values, curve.density, strict=True):
        yield f" {value:g} {density:g}"
    yield from (_TWO_SIDED, " significance level  lower bound  upper bound")
    for level, row in curve.limits.iterrows():
        yield f"{level:29g}{'':13}{row['lower']:g}{'':5}{row['upper']:g}"
    yield from ("", f"One sided confidence limits for the {title}:", "")
    for side in ("greater", "less"):
        for level, limit in curve.limits[side].items():
            yield f"The probability is {level:7g} that {name} is {side} than {limit:g}"
        yield ""


def _parse(take: Callable[..., Line], title: str) -> Curve:
    take(title)
    points = []
    while (line := take()).text.strip() != _TWO_SIDED:
        points.append(line.floats("a point of the curve", count=2))
    take("significance level")
    limits = [take().floats("a level with its limits", count=3) for _ in _LEVELS]
    take("One sided")
    for side in ("greater", "less"):
        for row in limits:
            line = take()
            match = _ONE_SIDED.fullmatch(" ".join(line.text.split()))
            if match is None or match[2] != side or line.floats("the level", [match[1]]) != row[:1]:
                raise line.error(f"expected 'The probability is {row[0]:g} that ... is {side} than ...'.")
            row += line.floats("the limit", [match[3]])
    values, density = np.array(points).reshape(-1, 2).T
    return Curve(values, density, _limits(limits))
