"""Numbers that depend on parameters, and the list of operations that arithmetic on them leaves behind.

Every node computes `op(ka * slot[a], kb * slot[b])`. Slot 0 holds 1, so a constant is a multiple of slot 0,
and negation or multiplication by data needs no node at all. Equal nodes are shared as they are recorded.
"""

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

ADD, MUL, DIV, EXP, MFEXP, LOG, SQRT, KEEP, DROP, LESS, EQUAL, FLOOR, STOP, SIN, COS, ATAN, INPUT = range(17)
ONE = 0
MAX_NODES = 5_000_000

Node = tuple[int, int, int, float, float, int]
"""(op, a, b, ka, kb, live). `live` is the slot that is 1 where the branch holding the node is taken."""


def divide(a: float, b: float) -> float:
    try:
        return a / b
    except ZeroDivisionError:
        return a * math.copysign(math.inf, b)


def exp(a: float) -> float:
    try:
        return math.exp(a)
    except OverflowError:
        return math.inf


def mfexp(a: float, limit: float = 60.0) -> float:
    """ADMB's exponential, which levels off beyond the limit."""
    if -limit <= a <= limit:
        return exp(a)
    d = abs(a) - limit
    return exp(limit) * (1 + 2 * d) / (1 + d) if a > 0 else exp(-limit) * (1 + d) / (1 + 2 * d)


def log(a: float) -> float:
    return math.log(a) if a > 0 else -math.inf if a == 0 else math.nan


CONCRETE: dict[int, Callable[[float, float], float]] = {
    ADD: lambda a, b: a + b,
    MUL: lambda a, b: a * b,
    DIV: divide,
    EXP: lambda a, _: exp(a),
    MFEXP: lambda a, _: mfexp(a),
    LOG: lambda a, _: log(a),
    SQRT: lambda a, _: math.sqrt(a) if a >= 0 else math.nan,
    KEEP: lambda a, b: b if a else 0.0,
    DROP: lambda a, b: 0.0 if a else b,
    LESS: lambda a, b: float(a < b),
    EQUAL: lambda a, b: float(a == b),
    FLOOR: lambda a, _: float(math.floor(a)) if math.isfinite(a) else a,
    STOP: lambda a, _: a,
    SIN: lambda a, _: math.sin(a) if math.isfinite(a) else math.nan,
    COS: lambda a, _: math.cos(a) if math.isfinite(a) else math.nan,
    ATAN: lambda a, _: math.atan(a),
}


class Recorder:
    """A tape being written at one point, whose inputs are slots 1, 2, ..."""

    def __init__(self, point: Sequence[float]) -> None:
        self._values = [1.0, *point]
        self.nodes: dict[Node, int] = {(INPUT, 0, 0, i, 0, ONE): i for i in range(len(self._values))}
        self.inputs = [Var(self, slot, 1.0) for slot in range(1, len(self._values))]
        self.live = ONE
        self.guards: list[Flag] = []
        """Each is 0 at this point. Where one is not, the tape is not the model, and must be recorded anew."""
        self.exits: list[Flag] = []
        """Likewise, but where one is not 0 the template stops, so that the model has no value."""

    def node(self, op: int, a: "Scalar", b: "Scalar" = 1.0) -> int:
        a_slot, ka = (a.slot, a.scale) if isinstance(a, Var) else (ONE, a)
        b_slot, kb = (b.slot, b.scale) if isinstance(b, Var) else (ONE, b)
        return self.nodes.setdefault((op, a_slot, b_slot, ka, kb, self.live), len(self.nodes))

    def value(self, number: "Var") -> float:
        """What a number is at this point. Most recordings never ask, so values are computed on demand."""
        values = self._values
        if number.slot >= len(values):
            for op, a, b, ka, kb, _ in reversed(
                list(islice(reversed(self.nodes), len(self.nodes) - len(values)))
            ):
                values.append(CONCRETE[op](ka * values[a], kb * values[b]))
        return number.scale * values[number.slot]

    def pin(self, number: "Var") -> float:
        """The value here, with a guard that it stays the same wherever the current branch is taken."""
        value = self.value(number)
        same = Flag(self, self.node(EQUAL, number, value), 1.0)
        self.guards.append(Flag(self, self.node(DROP, same, Flag(self, self.live, 1.0)), 1.0))
        return value


class Var:
    """A real number that depends on parameters: `scale` times the content of a slot."""

    __slots__ = ("scale", "slot", "tape")

    def __init__(self, tape: Recorder, slot: int, scale: float) -> None:
        self.tape = tape
        self.slot = slot
        self.scale = scale

    # The four commonest operators repeat `Recorder.node`: they are most of the time that recording takes.
    def __add__(self, other: Any) -> Any:
        tape = self.tape
        if isinstance(other, Var):
            key = (ADD, self.slot, other.slot, self.scale, other.scale, tape.live)
        elif isinstance(other, (float, int)):
            if other == 0:
                return Var(tape, self.slot, self.scale)
            key = (ADD, self.slot, ONE, self.scale, other, tape.live)
        else:
            return NotImplemented
        nodes = tape.nodes
        return Var(tape, nodes.setdefault(key, len(nodes)), 1.0)

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, Var):
            tape = self.tape
            nodes = tape.nodes
            key = (ADD, self.slot, other.slot, self.scale, -other.scale, tape.live)
            return Var(tape, nodes.setdefault(key, len(nodes)), 1.0)
        return Var.__add__(self, -other) if isinstance(other, (float, int)) else NotImplemented

    def __mul__(self, other: Any) -> Any:
        tape = self.tape
        if isinstance(other, Var):
            nodes = tape.nodes
            key = (MUL, self.slot, other.slot, self.scale, other.scale, tape.live)
            return Var(tape, nodes.setdefault(key, len(nodes)), 1.0)
        if isinstance(other, (float, int)):
            return Var(tape, self.slot, self.scale * other) if other else 0.0
        return NotImplemented

    def __truediv__(self, other: Any) -> Any:
        tape = self.tape
        if isinstance(other, Var):
            nodes = tape.nodes
            key = (DIV, self.slot, other.slot, self.scale, other.scale, tape.live)
            return Var(tape, nodes.setdefault(key, len(nodes)), 1.0)
        if isinstance(other, (float, int)):
            return Var(tape, self.slot, divide(self.scale, other))
        return NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Any:
        return Var.__add__(Var(self.tape, self.slot, -self.scale), other)

    def __rtruediv__(self, other: Any) -> Any:
        return Var(self.tape, self.tape.node(DIV, other, self), 1.0) if other else 0.0

    def __neg__(self) -> "Var":
        return Var(self.tape, self.slot, -self.scale)

    def _compare(self, op: int, a: Any, b: Any) -> "Flag":
        if not (isinstance(a, (Var, float, int)) and isinstance(b, (Var, float, int))):
            raise TypeError
        return Flag(self.tape, self.tape.node(op, a, b), 1.0)

    def __lt__(self, other: Any) -> "Flag":
        return self._compare(LESS, self, other)

    def __gt__(self, other: Any) -> "Flag":
        return self._compare(LESS, other, self)

    def __eq__(self, other: Any) -> "Flag":  # type: ignore[override]
        return self._compare(EQUAL, self, other)

    def __ne__(self, other: Any) -> "Flag":  # type: ignore[override]
        return ~(self == other)

    def __le__(self, other: Any) -> "Flag":
        # Not the opposite of >, which would be true of NaN.
        return (self < other).or_else(self == other)

    def __ge__(self, other: Any) -> "Flag":
        return (self > other).or_else(self == other)

    def __bool__(self) -> bool:
        """Python code that branches on a parameter leaves a guard, so it can never be silently wrong."""
        return bool(self.tape.pin(self if isinstance(self, Flag) else self != 0))


def _whole(method: Callable[[Var, Any], Any]) -> Callable[[Var, Any], Any]:
    def apply(self: Var, other: Any) -> Any:
        result = method(self, other)
        if not isinstance(other, (int, IntVar)):
            return result
        return IntVar(result.tape, result.slot, result.scale) if isinstance(result, Var) else int(result)

    return apply


class IntVar(Var):
    """An integer that depends on parameters."""

    __slots__ = ()
    __add__ = __radd__ = _whole(Var.__add__)
    __mul__ = __rmul__ = _whole(Var.__mul__)
    __sub__ = _whole(Var.__sub__)
    __rsub__ = _whole(Var.__rsub__)

    def __neg__(self) -> "IntVar":
        return IntVar(self.tape, self.slot, -self.scale)


class Flag(IntVar):
    """A truth value that depends on parameters: exactly 0 or 1."""

    __slots__ = ()

    def __invert__(self) -> "Flag":
        return Flag(self.tape, self.tape.node(DROP, self, 1.0), 1.0)

    def and_also(self, other: "Flag") -> "Flag":
        return Flag(self.tape, self.tape.node(KEEP, self, other), 1.0)

    def or_else(self, other: "Flag") -> "Flag":
        """The union with a flag that is never true together with this one."""
        return Flag(self.tape, self.tape.node(ADD, self, other), 1.0)


Scalar = float | Var
