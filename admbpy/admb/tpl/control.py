"""Branches, loops and calls in a recording, where a condition may depend on parameters.

Each part of the code is a function of the frame of local variables, and returns how it ended.
"""

from collections.abc import Callable, Sequence
from typing import Any

from admbpy.admb.tpl.faults import MAX_LOOP_PASSES, Fault
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.paths import BREAK, CAUGHT, CONTINUE, RETURN, Paths, Status
from admbpy.admb.tpl.taped import Flag, Var

Frame = list[Any]
"""The local variables of one call, after its result at 0."""
Part = Callable[[Frame], Any]

# A loop that parameters end is recorded for some passes beyond its real end, so that the tape holds nearby
# too. One that also counts to a limit is recorded up to that limit, within reason.
_SPARE_PASSES = 8
_SPARE_COUNTED_PASSES = 200


def skip(_: Frame) -> None:
    return None


def fork(paths: Paths, condition: Flag, yes: Part, no: Part, f: Frame) -> Status:
    return paths.fork(condition, lambda: yes(f), lambda: no(f))


def choose(paths: Paths, condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """`condition ? yes : no`."""
    if not isinstance(condition, Flag):
        return yes() if condition else no()
    result = [None]
    paths.fork(condition, lambda: paths.write_result(result, yes()), lambda: paths.write_result(result, no()))
    return result[0]


def logical(paths: Paths, first: Any, second: Callable[[], Any], settles: bool) -> Any:
    """`||` if a true `first` settles it, and `&&` if a false one does."""
    if not isinstance(first, Flag):
        return first if first == settles else second()
    result = choose(paths, first if settles else ~first, lambda: settles, second)
    return Flag(result.real, result.imag) if isinstance(result, Var) else result


def negate(condition: Any) -> Any:
    return ~condition if isinstance(condition, Flag) else not condition


def loop(machine: Machine, f: Frame, check: Part | None, step: Part, body: Part, test_first: bool) -> Status:
    paths = machine.paths
    base = len(paths.parked)
    status = _repeat(machine, f, check, step, body, test_first)
    if len(paths.parked) > base:
        status = paths.join(base, status, BREAK)
    return None if status == BREAK else status


def _repeat(
    machine: Machine, f: Frame, check: Part | None, step: Part, body: Part, test_first: bool
) -> Status:
    paths, parked = machine.paths, machine.paths.parked
    base, spare = len(parked), _SPARE_COUNTED_PASSES if check else _SPARE_PASSES
    for passes, _ in zip(range(MAX_LOOP_PASSES), machine.ticks, strict=False):
        before = len(parked)
        try:
            if passes:
                step(f)
            if check and (passes or test_first):
                holds = check(f)
                if isinstance(holds, Flag):
                    paths.go_on_if(holds)
                    spare = min(spare, _SPARE_PASSES)
                elif not holds:
                    return BREAK
            if paths.open and (len(parked) > base or spare <= _SPARE_PASSES) and not paths.taken():
                spare -= 1
                if spare < 0:
                    raise Fault("the loop goes on past the passes that were recorded.")
            status = body(f)
        except CAUGHT as error:
            if len(parked) == base:
                raise
            status = paths.abandon(error)
        if len(parked) > before:
            status = paths.join(before, status, CONTINUE)
        if status is not None and status != CONTINUE:
            return status
    raise endless()


def endless() -> Fault:
    return Fault(f"this loop has not ended after the limit of {MAX_LOOP_PASSES:,} passes.")


def until(paths: Paths, parts: Sequence[Part], f: Frame, target: str) -> Status:
    """Runs code that a `return` or `break` can leave, and gathers the paths that did."""
    base, status = len(paths.parked), None
    try:
        for part in parts:
            if status := part(f):
                break
    except CAUGHT as error:
        if len(paths.parked) == base:
            raise
        status = paths.abandon(error)
    if len(paths.parked) > base:
        status = paths.join(base, status, target)
    return None if status == target else status


def called(machine: Machine, body: Part, f: Frame, separable: bool) -> Any:
    paths = machine.paths
    if paths.open and body in machine.calls and not paths.taken():
        raise Fault("a function cannot call itself on a path that is not taken.")
    machine.calls.append(body)
    first_slot = len(paths.tape) + 1
    try:
        until(paths, (body,), f, RETURN)
    finally:
        machine.calls.pop()
    if separable and machine.weights is not None:
        machine.separable_calls.append(range(first_slot, len(paths.tape) + 1))
    return f[0]
