"""Following a likelihood profile outwards from the optimum, and finding where it crosses a level.

Steps are even in the root of twice the rise, which is linear in the quantity where the likelihood is normal
(Bates & Watts 1988, section 6.1).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from admbpy.core import progress
from admbpy.core.errors import ModelError
from admbpy.inference.profile_slices import Slice, Target, slicer_for
from admbpy.search.phases import Optimum

Result = TypeVar("Result")
Kind = Literal["found", "bound", "open", "failed"]

_STRIDE = 0.25
"""In standard errors, near the optimum: about twenty slices then cover a 99% interval."""
_GROWTH, _FLAT_GROWTH = 2.5, 10.0
"""The most that a step may exceed the one before: where the objective has risen, and where it has not."""
_ENDLESS = 1e8
"""How far a side that has not risen at all is followed, in multiples of the estimate or of 1."""
_MOST_STEPS = 120
_MOST_FAILURES = 12
_MOST_OPTIMA = 10
_NOTICEABLE = 1e-4
"""A difference in the objective that is well above the slices' own error."""
_LEAP = 10
"""A rise, in standard errors beyond what was wanted, that one step of `_STRIDE` should never make."""
_LIMIT_PRECISION, _JUMP = 1e-7, 1e-2
"""A limit is solved to this share of its distance, and is false if it misses its level by so many standard errors."""


class Limit(NamedTuple):
    value: float
    kind: Kind
    last: Slice
    """The slice at the limit, or the furthest that was reached."""


class _Lower(Exception):
    """Carries a slice that is below the optimum."""


class _Lost(Exception):
    pass


class Tracer:
    """The slices of one profile, which grow in number as more is asked. It moves to any better optimum."""

    def __init__(self, optimum: Optimum, target: Target) -> None:
        self.target = target
        self.estimated = target.report is not None or bool(optimum.surface.free[target.weights != 0].any())
        self._former: list[Slice] = []
        self._begin(optimum)

    def trace(self, z: float) -> list[Slice]:
        """Slices in order, out to where the root of twice the rise is `z` on each side that gets there."""

        def work() -> list[Slice]:
            for side in (-1, 1):
                self._extend(side, z)
            return list(self.slices)

        return self._at_best(work)

    def at(self, values: Sequence[float]) -> list[Slice | None]:
        """The slice at each value, or None where there is none."""

        def work() -> list[Slice | None]:
            outwards = sorted(values, key=lambda value: abs(value - self.centre.value))
            found = {value: self._approach(value) for value in outwards}
            return [found[value] for value in values]

        return self._at_best(work)

    def limits(self, z: float) -> tuple[Limit, Limit]:
        return self._at_best(lambda: (self._limit(-1, z), self._limit(1, z)))

    def _begin(self, optimum: Optimum, careful: bool = False) -> None:
        self.optimum, self.slicer = optimum, slicer_for(optimum, self.target)
        self.slicer.careful = careful
        self.centre = self.slicer.centre
        self.slices = [self.centre]
        self._ends: dict[int, Kind] = {}

    def _at_best(self, work: Callable[[], Result]) -> Result:
        for _ in range(_MOST_OPTIMA):
            try:
                with progress.doing(f"profiling `{self.target.name}`"):
                    return work()
            except _Lower as signal:
                self._former.append(self.centre)
                self._begin(self._descend_from(signal.args[0]), self.slicer.careful)
        raise ModelError(
            f"The profile of `{self.target.name}` kept finding better optima, the last with an objective of "
            f"{self.centre.nll:.6g} at {self.centre.value:.6g}. The objective probably falls without limit."
        )

    def _descend_from(self, lower: Slice) -> Optimum:
        old = self.optimum
        new = replace(old, stage=lower.stage, surface=old.surface_of(lower.stage)).search_from(
            lower.x, lower.u
        )
        return replace(new, evaluations=old.evaluations + new.evaluations)

    def _slice(self, value: float, careful: bool = False) -> Slice | None:
        found = self.slicer.at(value, self.slices + self._former, careful)
        if found is not None:
            if self.estimated and found.nll < self.centre.nll - _NOTICEABLE:
                raise _Lower(found)
            others = [each for each in self.slices if each.value != found.value]
            self.slices = sorted([*others, found], key=lambda each: each.value)
        return found

    def _approach(self, value: float) -> Slice | None:
        """Go straight there if possible, and otherwise by shorter steps."""
        share = 1.0
        for _ in range(2 * _MOST_FAILURES):
            near = min(self.slices, key=lambda each: abs(each.value - value))
            if near.value == value:
                return near
            found = self._slice(value if share == 1 else near.value + share * (value - near.value))
            if (found is not None and found.extreme) or share < 1e-2:
                break
            share = share / 2 if found is None else min(1.0, 2 * share)
        return None

    def _root(self, each: Slice) -> float:
        return float(np.sqrt(2 * max(each.nll - self.centre.nll, 0.0)))

    def _path(self, side: int) -> list[Slice]:
        """From the optimum outwards."""
        return [each for each in self.slices[::side] if side * (each.value - self.centre.value) >= 0]

    def _extend(self, side: int, z: float) -> None:
        bound = self.target.upper if side > 0 else self.target.lower
        failures, longest, wall = 0, np.inf, False
        for _ in range(_MOST_STEPS):
            path = self._path(side)
            last = path[-1]
            # An optimum that was given up may still belong to the interval, beyond a ridge.
            ahead = any(
                side * (each.value - last.value) > 0 and self._root(each) < z for each in self._former
            )
            if side in self._ends or (self._root(last) >= z and not ahead):
                return
            room = abs(bound - last.value)
            level = self._levels_off(path, bound)
            # From an estimate of nearly zero, no rise at all may only mean that the steps are still tiny.
            sure = np.isfinite(bound) or failures or last.nll > self.centre.nll + _NOTICEABLE
            endless = abs(last.value - self.centre.value) > _ENDLESS * max(abs(self.centre.value), 1.0)
            if room == 0 or (level and ((sure and not wall) or endless)):
                self._ends[side] = "bound" if np.isfinite(bound) else "open"
                return
            step = min(self._stride(path), longest)
            found = self._slice(bound if step >= room else last.value + side * step)
            if found is None and step >= room:
                # Many models are undefined on the bound itself, as at a standard deviation of zero.
                step = 0.75 * room
                found = self._slice(last.value + side * step)
            if found is None or self._root(found) > max(z, self._root(last)) + _LEAP:
                # Such a leap is as likely a search gone astray as a wall, so come up to it slowly.
                failures, longest, wall = failures + 1, step / 3, wall or found is not None
                if failures <= _MOST_FAILURES:
                    self.slices = [each for each in self.slices if each is not found]
                elif found is None:
                    break
            elif found.extreme:
                self._ends[side] = "bound"
            else:
                longest *= 1.5
        self._ends[side] = "failed"

    def _stride(self, path: list[Slice]) -> float:
        if len(path) == 1:
            size = max(abs(self.centre.value), 1.0)
            return _STRIDE * min(self.slicer.spread, 100 * size)
        before, last = path[-2:]
        step, climb = abs(last.value - before.value), abs(self._root(last) - self._root(before))
        # Slices from a search for a limit can be next to each other, which is no reason to creep.
        growth = _GROWTH if last.nll > self.centre.nll + _NOTICEABLE else _FLAT_GROWTH
        longest = max(growth * step, 0.05 * abs(last.value - self.centre.value))
        stride = _STRIDE * max(1.0, self._root(last) / 2)
        return min(step * stride / climb, longest) if climb else longest

    def _levels_off(self, path: list[Slice], bound: float) -> bool:
        """Whether the last steps, though each a large part of the whole way, have changed nothing."""
        if len(path) < 5:
            return False
        changes = np.abs(np.diff([each.nll for each in path[-4:]]))
        start, old, new = self.centre.value, path[-4].value, path[-1].value
        if np.isfinite(bound):
            far = abs(bound - new) < min(1e-3 * abs(bound - start), abs(bound - old) / 10)
        else:
            far = abs(new - start) > max(5 * abs(start), 4 * abs(old - start))
        return bool(far and changes.max() < _NOTICEABLE and changes[-1] <= changes[0] + 1e-9)

    def _limit(self, side: int, z: float) -> Limit:
        from scipy.optimize import brentq

        self._extend(side, z)
        path = self._path(side)
        inside = max(i for i, each in enumerate(path) if self._root(each) < z)
        if inside == len(path) - 1:
            kind, last = self._ends[side], path[-1]
            edge = self.target.upper if side > 0 else self.target.lower
            return Limit(np.nan if kind == "failed" else last.value if last.extreme else edge, kind, last)

        def excess(value: float) -> float:
            found = self._approach(value)
            if found is None:
                raise _Lost
            return self._root(found) - z

        near, far = path[inside].value, path[inside + 1].value
        try:
            value = float(brentq(excess, near, far, xtol=_LIMIT_PRECISION * abs(far - self.centre.value)))
        except _Lost:
            return Limit(np.nan, "failed", path[inside])
        quick = min(self.slices, key=lambda each: abs(each.value - value))
        checked = quick if self.slicer.careful else self._slice(value, careful=True)
        if checked is None or checked.nll < quick.nll - _NOTICEABLE:
            # The quick descents stopped short, which would make the interval too narrow.
            self._begin(self.optimum, careful=True)
            return self._limit(side, z)
        # A jump across the level means that the search changed branches, or that the objective jumps.
        return (
            Limit(value, "found", checked)
            if abs(self._root(checked) - z) < _JUMP
            else Limit(np.nan, "failed", checked)
        )
