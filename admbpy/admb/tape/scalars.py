"""Functions of one number, which may or may not depend on parameters. Results follow C: NaN, not an error."""

import math
from collections.abc import Callable
from typing import Any

from admbpy.admb.tape import recorder as ops
from admbpy.admb.tape.recorder import Flag, IntVar, Var

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _primitive(op: int, concrete: Callable[[float], float] | None = None) -> Callable[[Any], Any]:
    plain = concrete or (lambda a: ops.CONCRETE[op](a, 1.0))

    def apply(a: Any) -> Any:
        if isinstance(a, Var):
            tape = a.tape
            nodes = tape.nodes
            return Var(
                tape, nodes.setdefault((op, a.slot, ops.ONE, a.scale, 1.0, tape.live), len(nodes)), 1.0
            )
        return plain(a)

    return apply


exp = _primitive(ops.EXP, ops.exp)
mfexp = _primitive(ops.MFEXP, ops.mfexp)
log = _primitive(ops.LOG, ops.log)
sqrt = _primitive(ops.SQRT)
floor = _primitive(ops.FLOOR)
sin = _primitive(ops.SIN)
cos = _primitive(ops.COS)
atan = _primitive(ops.ATAN)
stop_gradient = _primitive(ops.STOP, float)


def divide(a: Any, b: Any) -> Any:
    """Real division."""
    try:
        return a / b
    except ZeroDivisionError:
        return ops.divide(a, b)


def truth(a: Any) -> bool | Flag:
    if isinstance(a, Var):
        return a if isinstance(a, Flag) else a != 0
    return bool(a)


def select(condition: bool | Flag, yes: Any, no: Any) -> Any:
    """`yes` or `no`. The value not chosen may be NaN without harm."""
    if not isinstance(condition, Var):
        return yes if condition else no
    if yes is no or (not isinstance(yes, Var) and not isinstance(no, Var) and yes == no):
        return yes
    tape = condition.tape
    total: Any = 0.0
    for op, value in ((ops.KEEP, yes), (ops.DROP, no)):
        if isinstance(value, Var) or value != 0:
            total = total + Var(tape, tape.node(op, condition, value), 1.0)
    whole = isinstance(yes, (int, IntVar)) and isinstance(no, (int, IntVar))
    return IntVar(tape, total.slot, total.scale) if whole else total


def branch(condition: bool | Flag, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """Like `select`, for arms whose derivatives may not exist where they are not chosen."""
    if not isinstance(condition, Var):
        return yes() if condition else no()
    tape = condition.tape
    outer = Flag(tape, tape.live, 1.0)
    results = []
    for flag, arm in ((outer.and_also(condition), yes), (outer.and_also(~condition), no)):
        tape.live = flag.slot
        results.append(arm())
    tape.live = outer.slot
    return select(condition, *results)


def sign(a: Any) -> Any:
    """-1 below zero, and otherwise 1."""
    return 1.0 - 2.0 * (a < 0)


def absolute(a: Any) -> Any:
    return a * (1 - 2 * (a < 0)) if isinstance(a, Var) else abs(a)


def truncate(a: Var) -> IntVar:
    whole = sign(a) * floor(absolute(a))
    return IntVar(whole.tape, whole.slot, whole.scale)


def larger(a: Any, b: Any) -> Any:
    return select(b > a, b, a)


def smaller(a: Any, b: Any) -> Any:
    return select(b < a, b, a)


def power(a: Any, b: Any) -> Any:
    if isinstance(b, Var):
        # Through the logarithm, 0 ** b would have the derivative 0 * inf.
        return branch(a == 0, lambda: exp(b * -1e300), lambda: exp(b * log(a)))
    if not isinstance(a, Var):
        try:
            return math.pow(a, b)
        except OverflowError:
            return -math.inf if a < 0 and b % 2 == 1 else math.inf
        except ValueError:
            return math.inf if a == 0 else math.nan
    if float(b).is_integer():
        return _whole_power(a * 1.0, int(b)) if b >= 0 else 1.0 / _whole_power(a, -int(b))
    if b == 0.5:
        return sqrt(a)
    if b < 1:
        return exp(b * log(a))
    return branch(a == 0, lambda: 0.0, lambda: exp(b * log(a)))


def _whole_power(a: Any, n: int) -> Any:
    result: Any = 1.0
    while n:
        if n & 1:
            result = result * a
        a, n = a * a, n >> 1
    return result


def log_gamma(a: Any) -> Any:
    """For a > 0. On the tape it is Stirling's series at a + 8, so that derivatives need no new operation."""
    if not isinstance(a, Var):
        try:
            return math.lgamma(a)
        except (ValueError, OverflowError):
            return math.inf
    z = a + 8.0
    inverse = 1.0 / z
    series = polynomial(_STIRLING, inverse * inverse) * inverse
    # a (a+1) ... (a+7), with the factors paired from both ends, and in two halves lest it overflow.
    pair = a * (a + 7.0)
    shift = log(pair * (pair + 6.0)) + log((pair + 10.0) * (pair + 12.0))
    return (z - 0.5) * log(z) - z + _HALF_LOG_2PI + series - shift


def polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """Highest power first."""
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
