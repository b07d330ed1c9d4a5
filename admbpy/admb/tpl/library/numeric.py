"""Functions of numbers, and sums and other reductions of arrays."""

import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.arrays import Array, content, to_index, to_real, total
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import CONSTANTS, array, broadcast, elementwise, function, store
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.taped import Var
from admbpy.admb.tpl.taped import scalars as s
from admbpy.admb.tpl.types import DOUBLE, INT

CONSTANTS.update(
    M_PI=math.pi,
    M_E=math.e,
    M_LN2=math.log(2),
    M_LN10=math.log(10),
    M_SQRT2=math.sqrt(2),
    DBL_MAX=sys.float_info.max,
    DBL_MIN=sys.float_info.min,
    DBL_EPSILON=sys.float_info.epsilon,
    INT_MAX=2**31 - 1,
)

_OF_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    "exp": s.exp,
    "log": s.log,
    "sqrt": s.sqrt,  # Not `sqr`: ADMB's is the square of some types and the square root of others.
    "sin": s.sin,
    "cos": s.cos,
    "atan": s.atan,
    "floor": s.floor,
    "fabs": s.absolute,
    "gammln lgamma": s.log_gamma,
    "factln": lambda a: s.log_gamma(a + 1.0),
    "square": lambda a: a * a,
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
    "logit": lambda a: s.log(s.divide(a, 1 - a)),
    "invlogit cumd_logistic": lambda a: 1 / (1 + s.exp(-a)),
    "sfabs": lambda a: s.select(s.absolute(a) > 0.001, s.absolute(a), a * a * (2000 - 1e6 * s.absolute(a))),
}
for _names, _scalar in _OF_ONE_NUMBER.items():
    elementwise(_names)(_scalar)


@function("mfexp")
def _mfexp(a: Any, limit: Any = None) -> Any:
    if limit is None:
        if not isinstance(a, Array):
            return s.mfexp(to_real(a))
        return a.map(lambda x: s.branch(x < -60, lambda: s.exp(x), lambda: s.mfexp(x)))

    def levelled(x: Any) -> Any:
        d = s.absolute(x) - limit
        return s.branch(
            d > 0, lambda: s.power(s.exp(limit) * (1 + 2 * d) / (1 + d), s.sign(x)), lambda: s.exp(x)
        )

    return broadcast(levelled, a)


@function("abs")
def _abs(a: Any) -> Any:
    return a.map(s.absolute, INT) if isinstance(a, Array) else s.absolute(a)


@function("pow")
def _pow(a: Any, b: Any) -> Any:
    if isinstance(a, Array) and not isinstance(b, Array):
        return a.combine(to_real(b), s.power)
    return broadcast(s.power, a, b)


@function("fmod")
def _fmod(a: Any, b: Any) -> Any:
    if isinstance(a, Var) or isinstance(b, Var):
        return a - b * s.truncate(s.divide(a * 1.0, b))
    return math.fmod(a, b) if b and math.isfinite(a) else math.nan


@function("isnan")
def _isnan(a: Any) -> Any:
    return to_real(a) != a


@function("value")
def _value(a: Any) -> Any:
    return a.map(s.stop_gradient).converted(DOUBLE) if isinstance(a, Array) else s.stop_gradient(to_real(a))


@function("posfun", references=(2,), needs="machine")
def _posfun(machine: Machine, a: Any, floor: Any, penalty: Any) -> Any:
    terms = []

    def positive(x: Any, eps: Any) -> Any:
        low = x < eps
        terms.append(s.select(low, 0.01 * (x - eps) * (x - eps), 0.0))
        return s.branch(low, lambda: s.divide(eps, 2 - s.divide(x, eps)), lambda: x)

    result = broadcast(positive, a, floor)
    store(machine, penalty, total(terms, content(penalty)))
    return result


@function("elem_prod")
def _elem_prod(a: Any, b: Any) -> Array:
    return array(a).combine(array(b), operator.mul)


@function("elem_div")
def _elem_div(a: Any, b: Any) -> Array:
    return array(a).combine(array(b), s.divide)


@function("sum")
def sum_of(a: Any) -> Any:
    return total(array(a).flat(), 0 if a.kind == INT else 0.0)


@function("size_count")
def size_count(a: Any) -> int:
    return sum(map(len, a.vectors())) if isinstance(a, Array) else 1


@function("mean")
def mean(a: Any) -> Any:
    return s.divide(total(array(a).flat()), size_count(a))


@function("norm2 sumsq")
def norm2(a: Any) -> Any:
    items = array(a).flat()
    return total(map(operator.mul, items, items))


@function("norm")
def _norm(a: Any) -> Any:
    return s.sqrt(norm2(a))


@function("var")
def _var(a: Any) -> Any:
    return s.divide(norm2(a - mean(a)), size_count(a))


@function("std_dev")
def _std_dev(a: Any) -> Any:
    return s.sqrt(_var(a))


def _extreme(pick: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if b is not None:
        return pick(a, b) if isinstance(a, int) and isinstance(b, int) else pick(to_real(a), to_real(b))
    items = array(a).flat()
    if not items:
        raise Fault("an array with no elements has no largest or smallest.")
    return functools.reduce(pick, items)


@function("max fmax")
def _max(a: Any, b: Any = None) -> Any:
    return _extreme(s.larger, a, b)


@function("min fmin")
def _min(a: Any, b: Any = None) -> Any:
    return _extreme(s.smaller, a, b)


@function("rowsum")
def _rowsum(a: Any) -> Array:
    return Array(array(a, 2).lo, [sum_of(row) for row in a.items()], 1, a.kind)


@function("colsum")
def _colsum(a: Any) -> Array:
    return _rowsum(array(a, 2).transposed())


@function("first_difference")
def _first_difference(a: Any) -> Array:
    items = array(a, 1).items()
    return Array(a.lo, list(map(operator.sub, items[1:], items)), 1, a.kind)


@function("second_difference")
def _second_difference(a: Any) -> Array:
    return _first_difference(_first_difference(a))


@function("sort")
def _sort(a: Any, column: Any = None) -> Array:
    copy = array(a).converted(a.kind)
    if a.rank == 1 and not isinstance(column, Array):
        copy.data.sort()
    elif a.rank == 2:
        copy.data.sort(key=lambda row: row.data[row.position(column)])
    else:
        raise Fault("admbpy can sort a vector, or a matrix by one column.")
    return copy


@function("adromb")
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
