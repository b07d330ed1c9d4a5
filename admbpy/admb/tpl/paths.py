"""Running both sides of a branch that depends on parameters, and merging what they wrote.

While any such branch is open, every write is logged. A path that stops (at the end of an arm, or at `return`,
`break` or `continue`) is parked with its condition and its moment in the log. Where parked paths meet again,
each cell that differs between them becomes a selection by their conditions, so the tape holds at any
parameter values.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from admbpy.admb.tpl.faults import FAULTS, Exit, Fault, TemplateExit
from admbpy.admb.tpl.taped import ALWAYS, Flag, Recorder, Var, scalars
from admbpy.core.errors import AdmbpyError

Status = str | None
"""How a statement ended: None if control goes on to the next."""
BREAK, CONTINUE, RETURN, ABANDONED = "break", "continue", "return", "abandoned"
CAUGHT = (AdmbpyError, *FAULTS)


class _Parked(NamedTuple):
    status: Status
    condition: Flag
    moment: int


class Paths:
    def __init__(self) -> None:
        self.log: list[tuple[list[Any], int, Any]] = []
        self.parked: list[_Parked] = []
        self.reset(None)

    def reset(self, recorder: Recorder | None) -> None:
        self.recorder = recorder
        self.tape = cast(Recorder, recorder)
        """The same, for code that runs only in a recording."""
        self.open = False
        self._forks = 0
        self.log.clear()
        self.parked.clear()

    def write(self, box: list[Any], index: int, value: Any) -> Any:
        if self.open:
            if isinstance(value, (float, int, Var)):
                self.log.append((box, index, box[index]))
            else:
                self.insist()
        box[index] = value
        return value

    def write_result(self, box: list[Any], value: Any) -> None:
        """Sets `box[0]` to what a function or an arm of `?:` gives. Arrays are merged too."""
        if self.open and hasattr(value, "combine") and value.is_numeric:
            self._overwrite(box, 0, value.converted(value.kind))
        elif self.open and isinstance(value, (float, int, Var)):
            self._overwrite(box, 0, value)
        else:
            self.write(box, 0, value)

    def _overwrite(self, box: list[Any], index: int, value: Any) -> None:
        if self.open:
            self.log.append((box, index, box[index]))
        box[index] = value

    def write_many(self, box: list[Any], start: int, values: list[Any]) -> None:
        if self.open and values and not isinstance(values[0], (float, int, Var)):
            self.insist()
        elif self.open:
            self.log.extend((box, index, box[index]) for index in range(start, start + len(values)))
        box[start : start + len(values)] = values

    def taken(self) -> bool:
        """Whether the current path is the real one at the point of recording."""
        return not self.open or bool(self.tape.value(self.tape.live))

    def insist(self) -> None:
        """Before an effect that cannot be merged: leaves a guard that this path is taken."""
        if self.open:
            if not self.taken():
                raise Fault("this cannot be done on a path that is not taken.")
            self.tape.guards.append(~self.tape.live)

    def abandon(self, error: Exception) -> Status:
        """An error matters only on the real path. Any other path is dropped, leaving a guard in its place."""
        if self.taken():
            raise error
        stops = isinstance(error, (Exit, TemplateExit))
        (self.tape.exits if stops else self.tape.guards).append(self.tape.live)
        return ABANDONED

    def fork(self, condition: Flag, yes: Callable[[], Status], no: Callable[[], Status]) -> Status:
        outer = self.tape.live
        base, start = len(self.parked), len(self.log)
        self._forks += 1
        self.open = True
        for flag, arm in ((self._within(condition), yes), (self._within(~condition), no)):
            self._go_back(start)
            self.tape.live = flag
            try:
                status = arm()
            except CAUGHT as error:
                status = self.abandon(error)
            self._park(status)
        self._forks -= 1
        self.tape.live = outer
        status = self._resume(base, None)
        if len(self.parked) == base:
            self.tape.live = outer
        return status

    def go_on_if(self, condition: Flag) -> None:
        """The test of a loop: where it fails, the path breaks out."""
        self.open = True
        self.parked.append(_Parked(BREAK, self._within(~condition), len(self.log)))
        self.tape.live = self._within(condition)

    def join(self, base: int, status: Status, target: str) -> Status:
        """Where a `target` jump lands: merges the current path with such jumps parked since `base`."""
        self._park(status or target)
        return self._resume(base, target)

    def _within(self, condition: Flag) -> Flag:
        return self.tape.live.and_also(condition)

    def _park(self, status: Status) -> None:
        if status != ABANDONED:
            self.parked.append(_Parked(status, self.tape.live, len(self.log)))

    def _before(self, start: int, end: int) -> dict[tuple[int, int], tuple[list[Any], int, Any]]:
        """The cells written in a stretch of the log, with what they held at its start."""
        return {(id(entry[0]), entry[1]): entry for entry in reversed(self.log[start:end])}

    def _go_back(self, moment: int) -> None:
        for box, index, old in self._before(moment, len(self.log)).values():
            self._overwrite(box, index, old)

    def _resume(self, base: int, wanted: Status) -> Status:
        waiting = self.parked[base:]
        if not waiting:
            raise Fault("no path through this statement can be followed.")
        if all(path.status != wanted for path in waiting):
            wanted = waiting[-1].status
        group = [path for path in waiting if path.status == wanted]
        self.parked[base:] = [path for path in waiting if path.status != wanted]

        unions = list(itertools.accumulate((path.condition for path in group), Flag.or_else))
        closed = not self._forks and not self.parked
        self.tape.live = ALWAYS if closed else unions[-1]

        # Going back through the log, what a cell held before a write is its value on all earlier paths.
        merged: dict[tuple[int, int], tuple[list[Any], int, Any]] = {}
        end = len(self.log)
        for path, so_far in zip(reversed(group), reversed(unions), strict=True):
            for key, (box, index, old) in self._before(path.moment, end).items():
                later = merged[key][2] if key in merged else box[index]
                merged[key] = box, index, old if path is group[-1] else _merge(so_far, old, later)
            end = path.moment
        if closed:
            self.open = False
            self.log.clear()
        for box, index, value in merged.values():
            self._overwrite(box, index, value)
        return wanted


def _merge(condition: Flag, yes: Any, no: Any) -> Any:
    if yes is None or no is None or yes is no:  # A result that one path has not returned yet.
        return no if yes is None else yes
    if hasattr(yes, "combine"):
        return yes.combine(no, lambda a, b: scalars.select(condition, a, b))
    return scalars.select(condition, yes, no)
