"""Functions of one number, which may or may not depend on parameters. Results follow C: NaN, not an error."""

import math
from collections.abc import Callable
from typing import Any

from admbpy.admb.tape import rows
from admbpy.admb.tape.recorder import Flag, IntVar, Var, row
from admbpy.tape import operations as ops

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _primitive(
    op: int, plain: Callable[[float], float], beyond: Callable[[float], float]
) -> Callable[[Any], Any]:
    """`beyond` gives C's result where Python's function raises an error."""

    def apply(a: Any) -> Any:
        if type(a) is not float and isinstance(a, Var):
            return Var(1.0, row(op, a))
        try:
            return plain(a)
        except (ValueError, OverflowError):
            return beyond(a)

    return apply


def _nan(_: float) -> float:
    return math.nan


exp = _primitive(ops.EXP, math.exp, lambda _: math.inf)
log = _primitive(ops.LOG, math.log, lambda a: -math.inf if a == 0 else math.nan)
log1p = _primitive(ops.LOG1P, math.log1p, lambda a: -math.inf if a == -1 else math.nan)
expm1 = _primitive(ops.EXPM1, math.expm1, lambda _: math.inf)
sqrt = _primitive(ops.SQRT, math.sqrt, _nan)
floor = _primitive(ops.FLOOR, lambda a: float(math.floor(a)), float)
sin = _primitive(ops.SIN, math.sin, _nan)
cos = _primitive(ops.COS, math.cos, _nan)
atan = _primitive(ops.ATAN, math.atan, _nan)
erf = _primitive(ops.ERF, math.erf, _nan)
erfc = _primitive(ops.ERFC, math.erfc, _nan)
stop_gradient = _primitive(ops.STOP, float, _nan)


def mfexp(a: Any) -> Any:
    """ADMB's exponential, which levels off beyond 60 and -60."""
    if type(a) is not float and isinstance(a, Var):
        return Var(1.0, row(rows.MFEXP, a))
    if -60.0 <= a <= 60.0:
        return math.exp(a)
    d = abs(a) - 60.0
    return math.exp(60) * (1 + 2 * d) / (1 + d) if a > 0 else math.exp(-60) * (1 + d) / (1 + 2 * d)


def mfexp_above(a: Any) -> Any:
    """What ADMB applies to the elements of a vector: it levels off above 60 only."""
    if isinstance(a, Var):
        return Var(1.0, row(rows.MFEXP_ABOVE, a))
    return math.exp(a) if a < 0 else mfexp(a)


def divide(a: Any, b: Any) -> Any:
    """Real division."""
    try:
        return a / b
    except ZeroDivisionError:
        return a * math.copysign(math.inf, b)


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
    kept, dropped = row(ops.KEEP, condition, yes), row(ops.DROP, condition, no)
    whole = isinstance(yes, (int, IntVar)) and isinstance(no, (int, IntVar))
    return (IntVar if whole else Var)(1.0, row(ops.ADD, kept * 1j + 1, dropped * 1j + 1))


def branch(condition: bool | Flag, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    """Like `select`, for arms whose derivatives may not exist where they are not chosen."""
    if not isinstance(condition, Var):
        return yes() if condition else no()
    tape = condition.tape
    outer = tape.live
    results = []
    for flag, arm in ((outer.and_also(condition), yes), (outer.and_also(~condition), no)):
        tape.live = flag
        results.append(arm())
    tape.live = outer
    return select(condition, *results)


def sign(a: Any) -> Any:
    """-1 below zero, and otherwise 1."""
    return 1.0 - 2.0 * (a < 0)


def absolute(a: Any) -> Any:
    if not isinstance(a, Var):
        return abs(a)
    return (IntVar if isinstance(a, IntVar) else Var)(1.0, row(ops.ABS, a))


def truncate(a: Var) -> IntVar:
    whole = sign(a) * floor(absolute(a))
    return IntVar(whole.real, whole.imag)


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
        n >>= 1
        a = a * a if n else a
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
