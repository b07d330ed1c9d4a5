"""What a node of the tape can compute from its two operands, `a` and `b`, with the first derivatives as numbers.

To add an operation, give it a code here, a line in `value` and in `partial`, and one in `derivatives.chain`.
Higher derivatives follow from those. An operation of one operand ignores `b`.
"""

from __future__ import annotations

import math

from admbpy.tape.elementary import exp, expm1, log, log1p, polygamma
from admbpy.tape.native import inline, kernel, select

CONSTANT, INPUT = 0, 1
# The derivative passes through both operands.
ADD, SUB, MUL, DIV, POW, MAX = range(2, 8)
TIMES = 8
"""a * b, but 0 if either is 0, even when the other is NaN or infinite."""
ARGUMENT, CALL = 9, 10
"""A chain of arguments, each `b` after those of `a`, ends in a call. See `Tape.call`."""
# Through `b` alone.
KEEP, DROP = 11, 12
"""b where a is true, or where it is false. Otherwise 0, whatever b is."""
ATTACH = 13
"""The value of a, with the derivatives of b."""
# Through `a` alone.
LINK = 14
"""The value 0, with the slope b in a. A custom derivative rule becomes a sum of these."""
RESULT = 15
"""What the call `a` left in the argument `b`. It has no derivative, and asking for one is an error."""
POLYGAMMA = 16
"""Of a, and of the order b."""
EXP, LOG, SQRT, ABS, LOG1P, EXPM1, SIN, COS, ATAN, TANH, ERF, ERFC, LGAMMA = range(17, 30)
# Through neither.
LESS, EQUAL, FLOOR = range(30, 33)
STOP = 33
"""The value of a."""
NOUGHT = 34
"""0 * a, which is NaN if a is not finite."""
COUNT = 35


@inline
def in_vectors(op: int) -> bool:
    """Whether a run of this operation is computed all at once, so that none of its nodes may read another."""
    return op in (EXP, LOG, EXPM1, LOG1P)


A, B = 1, 2
"""The bits of a set of operands."""

TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


@inline
def sides(op: int) -> int:
    """The operands that the derivative passes through."""
    return 0 if op < ADD or op >= LESS else A | B if op < KEEP else B if op < LINK else A


@inline
def times(a: float, b: float) -> float:
    product = a * b
    return 0.0 if math.isnan(product) and (a == 0 or b == 0) else product


@inline
def value(op: int, a: float, b: float) -> float:
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == MUL:
        return a * b
    if op == DIV:
        return a / b
    if op == TIMES:
        return times(a, b)
    if op == KEEP:
        return select(a != 0, b, 0.0)
    if op == DROP:
        return select(a != 0, 0.0, b)
    if op == SQRT:
        return math.sqrt(a)
    if op == LESS:
        return a < b
    if op == EQUAL:
        return a == b
    if op in (ATTACH, STOP):
        return a
    if op == RESULT:
        return b
    if op in (LINK, ARGUMENT):
        return 0.0
    if op == NOUGHT:
        return 0.0 * a
    if op == MAX:
        return b if math.isnan(b) else max(a, b)
    if op == ABS:
        return abs(a)
    if op == FLOOR:
        return math.floor(a)
    return _transcendental(op, a, b)


@kernel
def _transcendental(op: int, a: float, b: float) -> float:
    if op == EXP:
        return exp(a)
    if op == LOG:
        return log(a)
    if op == POW:
        return math.pow(a, b)
    if op == LOG1P:
        return log1p(a)
    if op == EXPM1:
        return expm1(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == ATAN:
        return math.atan(a)
    if op == TANH:
        return math.tanh(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == LGAMMA:
        return math.lgamma(a)
    return polygamma(int(b), a)


@inline
def partial(op: int, side: int, a: float, b: float, y: float) -> float:
    """The derivative of the value `y` in one of the operands that it passes through."""
    if op in (ADD, ATTACH):
        return 1.0
    if op == SUB:
        return 1.0 if side == A else -1.0
    if op in (MUL, TIMES, LINK):
        return b if side == A else a
    if op == DIV:
        return 1 / b if side == A else -y * (1 / b)
    if op == EXP:
        return y
    if op == LOG:
        return 1 / a
    if op == KEEP:
        return a != 0
    if op == DROP:
        return a == 0
    if op == LOG1P:
        return 1 / (1 + a)
    if op == EXPM1:
        return y + 1
    return _rare_partial(op, side, a, b, y)


@kernel
def _rare_partial(op: int, side: int, a: float, b: float, y: float) -> float:
    if op == SQRT:
        return 0.5 / y
    if op == POW:
        return b * math.pow(a, b - 1) if side == A else log(a + (a == 0)) * y
    if op == MAX:
        return 0.5 if a == b else (a > b if side == A else b > a)
    if op == ABS:
        return -1.0 if a < 0 else 1.0
    if op == SIN:
        return math.cos(a)
    if op == COS:
        return -math.sin(a)
    if op == ATAN:
        return 1 / (1 + a * a)
    if op == TANH:
        return (1 + y) * (1 - y)
    if op in (ERF, ERFC):
        return (1 if op == ERF else -1) * TWO_OVER_ROOT_PI * exp(-a * a)
    if op == LGAMMA:
        return polygamma(0, a)
    return polygamma(int(b) + 1, a) if op == POLYGAMMA else math.nan
