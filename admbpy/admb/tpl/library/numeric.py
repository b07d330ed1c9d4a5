"""Functions of numbers, and sums and other reductions of arrays."""

import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, content, to_index, to_int, to_real
from admbpy.admb.tpl.faults import Fault, warn_here
from admbpy.admb.tpl.library.registry import (
    ARRAYS,
    EACH,
    NUMBER,
    SUMMARY,
    array,
    broadcast,
    constants,
    elementwise,
    first,
    function,
    ranked,
    store,
)
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.objects import Pointer, distance
from admbpy.admb.tpl.taped import IntVar, Var, dot, here, total
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.types import BOOL, DOUBLE, INT, LONG, REAL, VARIABLE, WHOLE, Type

constants(REAL, M_PI=math.pi, M_PI_2=math.pi / 2, M_PI_4=math.pi / 4, M_1_PI=1 / math.pi, M_2_PI=2 / math.pi)
constants(REAL, M_E=math.e, M_LN2=math.log(2), M_LN10=math.log(10), M_LOG10E=math.log10(math.e))
constants(REAL, M_SQRT2=math.sqrt(2), M_SQRT1_2=math.sqrt(0.5), M_2_SQRTPI=2 / math.sqrt(math.pi))
constants(REAL, DBL_MAX=sys.float_info.max, DBL_MIN=sys.float_info.min, DBL_EPSILON=sys.float_info.epsilon)
constants(REAL, FLT_EPSILON=2.0**-23, HUGE_VAL=math.inf, INFINITY=math.inf, NAN=math.nan)
constants(WHOLE, INT_MAX=2**31 - 1, INT_MIN=-(2**31))
constants(LONG, LONG_MAX=2**63 - 1)
for _name, _limit in {
    "double>::max": sys.float_info.max,
    "double>::min": sys.float_info.min,
    "double>::lowest": -sys.float_info.max,
    "double>::epsilon": sys.float_info.epsilon,
    "double>::infinity": math.inf,
    "double>::quiet_NaN": math.nan,
    "int>::max": 2**31 - 1,
    "int>::min": -(2**31),
}.items():
    function(f"numeric_limits<{_name}", WHOLE if _name[0] == "i" else REAL)(lambda limit=_limit: limit)

_OF_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    "exp": s.exp,
    "log": s.log,
    "sqrt": s.sqrt,
    "log1p": s.log1p,
    "expm1": s.expm1,
    "erf": s.erf,
    "erfc": s.erfc,
    "log2": lambda a: s.log(a) / math.log(2) if isinstance(a, Var) or not a > 0 else math.log2(a),
    "trunc": lambda a: s.sign(a) * s.floor(s.absolute(a)),
    "cbrt": lambda a: s.sign(a) * s.power(s.absolute(a), 1 / 3),
    "tgamma": lambda a: s.exp(s.log_gamma(a)),
    "cumd_cauchy": lambda a: 0.5 + s.atan(a / math.sqrt(2)) / math.pi,
    "inv_cumd_cauchy": lambda a: (
        math.sqrt(2) * s.divide(s.sin(math.pi * (a - 0.5)), s.cos(math.pi * (a - 0.5)))
    ),
    "sin": s.sin,
    "cos": s.cos,
    "atan": s.atan,
    "floor": s.floor,
    "fabs": s.absolute,
    "gammln lgamma": s.log_gamma,
    "factln": lambda a: s.log_gamma(a + 1.0),
    "cube": lambda a: a * a * a,
    "fourth": lambda a: (a * a) * (a * a),
    "log10": lambda a: s.log(a) / math.log(10) if isinstance(a, Var) or not a > 0 else math.log10(a),
    "ceil": lambda a: -s.floor(-a),
    "round": lambda a: s.sign(a) * s.floor(s.absolute(a) + 0.5),
    "tan": lambda a: s.divide(s.sin(a), s.cos(a)),
    "asin": lambda a: 2 * s.atan(a / (1 + s.sqrt(1 - a * a))),
    "acos": lambda a: math.pi / 2 - 2 * s.atan(a / (1 + s.sqrt(1 - a * a))),
    "sinh": lambda a: 0.5 * (s.exp(a) - s.exp(-a)),
    "cosh": lambda a: 0.5 * (s.exp(a) + s.exp(-a)),
    "tanh": lambda a: s.sign(a) * (2 / (1 + s.exp(-2 * s.absolute(a))) - 1),
    "logit inv_cumd_logistic": lambda a: s.log(s.divide(a, 1 - a)),
    "invlogit cumd_logistic": lambda a: 1 / (1 + s.exp(-a)),
    "sfabs": lambda a: s.select(s.absolute(a) > 0.001, s.absolute(a), a * a * (2000 - 1e6 * s.absolute(a))),
}
for _names, _scalar in _OF_ONE_NUMBER.items():
    elementwise(_names)(_scalar)


@function("square", EACH, scalar=lambda a: a * a)
def _square(a: Array) -> Array:
    return a.converted(DOUBLE).combine(a, operator.mul)


@function("sqr", EACH)
def _sqr(a: Any) -> Any:
    warn_here("`sqr` is the square, as in ADMB 13.2. In older versions it was the square root of some types.")
    return broadcast(lambda x: x * x, a)


@function("mfexp", EACH, needs="types", scalar=s.mfexp)
def _mfexp(types: list[Type], a: Any, limit: Any = None) -> Any:
    """A number levels off at both ends, and the elements of an array only above the limit."""
    if limit is None:
        return a.converted(DOUBLE).map(s.mfexp_above) if a.kind == INT else a.map(s.mfexp_above)

    def levelled(x: Any) -> Any:
        if types[0].rank and types[0].kind == VARIABLE:
            return s.exp(s.smaller(x, to_real(limit)))
        d = (x if types[0].rank else s.absolute(x)) - limit
        return s.branch(
            d > 0, lambda: s.power(s.exp(limit) * (1 + 2 * d) / (1 + d), s.sign(x)), lambda: s.exp(x)
        )

    return broadcast(levelled, a)


@function("abs labs", ranked(None, INT))
def _abs(a: Any) -> Any:
    return a.map(s.absolute, INT) if isinstance(a, Array) else s.absolute(a)


def _in_integers(types: list[Type]) -> bool:
    """ADMB's `pow` of an ivector and a constant takes and gives integers."""
    return sorted(each.rank for each in types) == [0, 1] and all(
        each.kind < (DOUBLE if each.rank else VARIABLE) for each in types
    )


@function(
    "pow", lambda types: Type(INT, 1) if _in_integers(types) else EACH(types), needs="types", scalar=s.power
)
def _pow(types: list[Type], a: Any, b: Any) -> Any:
    if _in_integers(types):
        if here(number := b if types[0].rank else a) % 1:
            warn_here(
                f"as in ADMB, {here(number):g} loses its fraction because the other argument is an ivector."
            )
        return broadcast(
            s.power, *(each if isinstance(each, Array) else to_int(each) for each in (a, b))
        ).converted(INT)
    if isinstance(a, Array) and not isinstance(b, Array):
        return _square(a) if type(b) is int and b == 2 else a.combine(to_real(b), s.power)
    return broadcast(s.power, a, b)


@function("atan2", NUMBER)
def _atan2(y: Any, x: Any) -> Any:
    if not isinstance(y, Var) and not isinstance(x, Var):
        return math.atan2(y, x)
    return s.atan(s.divide(y * 1.0, x)) + s.select(x < 0, math.pi * s.sign(y), 0.0)


function("hypot", NUMBER)(lambda a, b: s.sqrt(to_real(a * a + b * b)))


@function("fmod", NUMBER)
def _fmod(a: Any, b: Any) -> Any:
    if isinstance(a, Var) or isinstance(b, Var):
        return a - b * s.truncate(s.divide(a * 1.0, b))
    return math.fmod(a, b) if b and math.isfinite(a) else math.nan


function("isnan", BOOL)(lambda a: to_real(a) != a)
function("isinf", BOOL)(lambda a: s.absolute(to_real(a)) == math.inf)
function("isfinite finite", BOOL)(lambda a: s.absolute(to_real(a)) < math.inf)


@function("value", lambda types: Type(DOUBLE, EACH(types).rank), scalar=s.stop_gradient)
def _value(a: Array) -> Array:
    return a.converted(DOUBLE).map(s.stop_gradient)


@function("posfun", lambda types: EACH(types[:1] + types[2:]), references=(2,), needs="machine")
def _posfun(machine: Machine, a: Any, floor: Any, penalty: Any) -> Any:
    terms = []

    def positive(x: Any, eps: Any) -> Any:
        low = x < eps
        terms.append(s.select(low, 0.01 * (x - eps) * (x - eps), 0.0))
        return s.branch(low, lambda: s.divide(eps, 2 - s.divide(x, eps)), lambda: x)

    result = broadcast(positive, a, floor)
    store(machine, penalty, total(terms, content(penalty)))
    return result


@function("elem_prod", ranked(None, INT, ARRAYS))
def _elem_prod(a: Any, b: Any) -> Array:
    return array(a).combine(array(b), operator.mul)


@function("elem_div", ranked(None, of=ARRAYS))
def _elem_div(a: Any, b: Any) -> Array:
    return (a.converted(DOUBLE) if a.kind == INT else a).combine(array(b), s.divide)


@function("sum", ranked(0, INT, ARRAYS))
def sum_of(a: Any) -> Any:
    return sum(a.flat()) if a.kind == INT else total(a.flat())


@function("size_count", WHOLE)
def size_count(a: Any) -> int:
    return sum(map(len, a.vectors())) if isinstance(a, Array) else 1


@function("mean", SUMMARY)
def mean(a: Any) -> Any:
    return s.divide(total(array(a).flat()), size_count(a))


@function("norm2 sumsq", ranked(0, INT, ARRAYS))
def norm2(a: Any) -> Any:
    items = array(a).flat()
    return sum(map(operator.mul, items, items)) if a.kind == INT else dot(items, items)


@function("norm", SUMMARY)
def _norm(a: Any) -> Any:
    return s.sqrt(norm2(a))


@function("var", SUMMARY)
def _var(a: Any) -> Any:
    return s.divide(norm2(a.converted(DOUBLE) - mean(a)), size_count(a))


@function("std_dev", SUMMARY)
def _std_dev(a: Any) -> Any:
    return s.sqrt(_var(a))


def _extreme(pick: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if b is not None:
        return (
            pick(a, b)
            if isinstance(a, (int, IntVar)) and isinstance(b, (int, IntVar))
            else pick(to_real(a), to_real(b))
        )
    items = array(a).flat()
    if not items:
        raise Fault("an array with no elements has no largest or smallest.")
    if not any(isinstance(item, Var) for item in items):
        return (max if pick is s.larger else min)(items)
    return functools.reduce(pick, items)


@function("max", ranked(0, INT))
def _max(a: Any, b: Any = None) -> Any:
    return _extreme(s.larger, a, b)


@function("min", ranked(0, INT))
def _min(a: Any, b: Any = None) -> Any:
    return _extreme(s.smaller, a, b)


function("fmax", NUMBER)(lambda a, b: s.larger(to_real(a), to_real(b)))
function("fmin", NUMBER)(lambda a, b: s.smaller(to_real(a), to_real(b)))


@function("rowsum", ranked(1, INT, (2,)))
def _rowsum(a: Any) -> Array:
    return Array(array(a, 2).lo, [sum_of(row) for row in a.items()], 1, a.kind)


@function("colsum", ranked(1, INT, (2,)))
def _colsum(a: Any) -> Array:
    return _rowsum(array(a, 2).transposed())


@function("first_difference", ranked(1, INT, (1,)))
def _first_difference(a: Any) -> Array:
    items = array(a, 1).items()
    return Array(a.lo, list(map(operator.sub, items[1:], items)), 1, a.kind)


@function("second_difference", ranked(1, INT, (1,)))
def _second_difference(a: Any) -> Array:
    return _first_difference(_first_difference(a))


@function("sort", first, needs="machine")
def _sort(machine: Machine, a: Any, second: Any = None) -> Any:
    """A vector, perhaps with an ivector that gets the order; a matrix by a column; or a range, in place."""
    if isinstance(a, Pointer):
        machine.paths.insist()
        part = a.slice(0, distance(second, a) - 1)
        a.data[-a.off : len(part) - a.off] = sorted(part.items())
        return a
    items = array(a).converted(a.kind).data
    keys = items if a.rank == 1 else [row.at(second) for row in array(a, 2).items()]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    if isinstance(second, Array):
        second.assign(Array(a.lo, [a.lo + k for k in order], 1, INT), machine.paths)
    if (a.rank > 1 or isinstance(second, Array)) and len(set(map(here, keys))) < len(keys):
        warn_here("equal values keep their order in this sort. ADMB's leaves them in another order.")
    return Array(a.lo, [items[k] for k in order], a.rank, a.kind)


@function("adromb", Type(VARIABLE))
def _adromb(integrand: Any, a: Any, b: Any, steps: Any) -> Any:
    """Romberg's method, from trapezoid rules with 1, 2, 4, ... 2 ** steps intervals."""
    levels = to_index(steps)
    if not 0 <= levels <= 20:
        raise Fault("`adromb` takes from 0 to 20 steps.")
    width = (b - a) * 1.0
    rules = [0.5 * width * (integrand(a) + integrand(b))]
    for level in range(levels):
        count = 2**level
        middles = total(integrand(a + (i + 0.5) * width / count) for i in range(count))
        rules.append(0.5 * (rules[-1] + width * middles / count))
    for order in range(1, levels + 1):
        rules = [
            (4**order * fine - coarse) / (4**order - 1)
            for coarse, fine in zip(rules, rules[1:], strict=False)
        ]
    return rules[0]
