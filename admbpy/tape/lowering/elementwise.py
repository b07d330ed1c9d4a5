"""JAX's primitives that work element by element, on the tape. Their derivatives at ties are JAX's too."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from admbpy.graph.numpy_rules import polynomial
from admbpy.tape import operations as ops
from admbpy.tape.lowering.taped import Taped
from admbpy.tape.routines import HostFunction
from admbpy.tape.tape import NoTapeForm

Rule = Callable[..., Any]
"""Takes an equation and its operands, all `Taped`, and gives its result or a list of them."""


def _kind(atom: Any) -> str:
    return atom.aval.dtype.kind


def _sign(x: Taped) -> Taped:
    return x.equals(x).select((x > 0.0) - (x < 0.0), x.map(ops.STOP))


def _truncate(x: Taped) -> Taped:
    return (1.0 - 2.0 * (x < 0.0)) * x.map(ops.ABS).map(ops.FLOOR)


def minimum(a: Taped, b: Taped) -> Taped:
    return -(-a).maximum(-b)


def _round(equation: JaxprEqn, x: Taped) -> Taped:
    below = x.map(ops.FLOOR)
    to_even = equation.params["rounding_method"].name == "TO_NEAREST_EVEN"
    tie_goes_up = below - 2.0 * (0.5 * below).map(ops.FLOOR) if to_even else x > 0.0
    return below + (x - below > 0.5) + (x - below).equals(0.5).keep(tie_goes_up)


def _logistic(x: Taped) -> Taped:
    small = (-x.map(ops.ABS)).map(ops.EXP)
    return (x < 0.0).select(small, 1.0) / (1.0 + small)


def _asinh(x: Taped) -> Taped:
    size = x.map(ops.ABS)
    huge = size > 1e100  # Its square would overflow.
    usual = huge.drop(size)
    value = (usual + usual * usual / (1.0 + (1.0 + usual * usual).map(ops.SQRT))).map(ops.LOG1P)
    return (1.0 - 2.0 * (x < 0.0)) * (value + huge.select(2.0 * size, 1.0).map(ops.LOG))


def _atan2(y: Taped, x: Taped) -> Taped:
    steep = y.map(ops.ABS) > x.map(ops.ABS)
    over, under = steep.select(-x, y), steep.select(y, x)
    endless = over.map(ops.ABS).equals(math.inf)
    over, under = endless.select(_sign(over), over), endless.select(_sign(under), under)
    angle = (over / (under + under.equals(0.0))).map(ops.ATAN)
    return angle + (1.0 - 2.0 * (y < 0.0)) * steep.select(math.pi / 2, math.pi * (x < 0.0))


def _whole_power(x: Taped, exponent: int) -> Taped:
    if exponent < 0:
        return 1.0 / _whole_power(x, -exponent)
    if exponent <= 2:
        return x ** float(exponent)
    half = _whole_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _power(equation: JaxprEqn, x: Taped, y: Taped) -> Taped:
    # With a whole exponent of 0 the slope is 0, even at x = 0.
    return x**y if _kind(equation.invars[1]) == "f" else y.equals(0.0).select(1.0, x) ** y


def _divide(equation: JaxprEqn, a: Taped, b: Taped) -> Taped:
    return a / b if _kind(equation.outvars[0]) == "f" else _truncate(a / b)


def _remainder(equation: JaxprEqn, a: Taped, b: Taped) -> Taped:
    if _kind(equation.outvars[0]) != "f":
        return a - _truncate(a / b) * b
    exact = _on_host(np.fmod, a.map(ops.STOP), b.map(ops.STOP))
    return exact.with_derivatives_of(a - _truncate(a / b) * b)


def _convert(equation: JaxprEqn, x: Taped) -> Taped:
    old, new = _kind(equation.invars[0]), _kind(equation.outvars[0])
    if new == "b":
        return ~x.equals(0.0)
    return x.equals(x).keep(_truncate(x)) if old == "f" and new != "f" else x


def _select(equation: JaxprEqn, which: Taped, *cases: Taped) -> Taped:
    if _kind(equation.invars[0]) == "b":
        return which.select(cases[-1], cases[0])
    return sum((which.equals(float(k)).keep(case) for k, case in enumerate(cases)), which.keep(0.0))


def _clamp(low: Taped, x: Taped, high: Taped) -> Taped:
    moving = (
        (low > x).keep((low < high).keep(low)) + (x > low).keep((x < high).keep(x)) + (high < x).keep(high)
    )
    return minimum(x.maximum(low), high).with_derivatives_of(moving)


def _logical(function: Rule) -> Rule:
    def rule(equation: JaxprEqn, *operands: Taped) -> Taped:
        if _kind(equation.outvars[0]) != "b":
            raise NoTapeForm("works on the bits of a number that depends on parameters")
        return function(*operands)

    return rule


def _on_host(function: Callable[..., np.ndarray], *operands: Taped) -> Taped:
    """An elementwise function of NumPy or SciPy, with no derivative."""
    nodes = np.stack(np.broadcast_arrays(*(each.nodes for each in operands)))
    host = HostFunction(
        lambda flat: function(*flat.reshape(len(nodes), -1)), function, nodes.size, nodes[0].size
    )
    return operands[0].like(operands[0].tape.call(host, nodes.ravel()).reshape(nodes.shape[1:]))


def _inverse_erf(x: Taped) -> Taped:
    from scipy import special

    # From the right value, two of Newton's steps have the right derivatives up to the third.
    value = root = _on_host(special.erfinv, x.map(ops.STOP))
    for _ in range(2):
        root = root - (root.map(ops.ERF) - x) * (root * root).map(ops.EXP) / ops.TWO_OVER_ROOT_PI
    return value.with_derivatives_of(root)


def _with_slope(value: Taped, x: Taped, slope: Taped) -> Taped:
    """A host function's value, which has no derivative in `x` until it is given this one."""
    return value.with_derivatives_of(value + x.link(slope))


def _incomplete_gamma(upper: bool, a: Taped, x: Taped) -> Taped:
    from scipy import special

    value = _on_host(special.gammaincc if upper else special.gammainc, a, x.map(ops.STOP))
    density = ((a - 1.0) * x.map(ops.LOG) - x - a.map(ops.LGAMMA)).map(ops.EXP)
    return _with_slope(value, x, -density if upper else density)


def _incomplete_beta(a: Taped, b: Taped, x: Taped) -> Taped:
    from scipy import special

    log_beta = a.map(ops.LGAMMA) + b.map(ops.LGAMMA) - (a + b).map(ops.LGAMMA)
    density = ((a - 1.0) * x.map(ops.LOG) + (b - 1.0) * (-x).map(ops.LOG1P) - log_beta).map(ops.EXP)
    return _with_slope(_on_host(special.betainc, a, b, x.map(ops.STOP)), x, density)


_ONE_NODE = {
    name: getattr(ops, name.upper())
    for name in ("exp", "log", "sqrt", "abs", "log1p", "expm1", "sin", "cos", "atan", "tanh")
    + ("erf", "erfc", "lgamma", "floor")
} | {"digamma": ops.POLYGAMMA, "stop_gradient": ops.STOP}

_FORMULAS: dict[str, Callable[..., Taped]] = {
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "neg": lambda x: -x,
    "max": Taped.maximum,
    "min": minimum,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1.0 / x.map(ops.SQRT),
    "cbrt": lambda x: (1.0 - 2.0 * (x < 0.0)) * x.map(ops.ABS) ** (1 / 3),
    "exp2": lambda x: (math.log(2) * x).map(ops.EXP),
    "log2": lambda x: x.map(ops.LOG) / math.log(2),
    "polynomial": polynomial,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1.0 - x) * (1.0 + x),
    "logistic": _logistic,
    "tan": lambda x: x.map(ops.SIN) / x.map(ops.COS),
    "asin": lambda x: 2.0 * (x / (1.0 + ((1.0 - x) * (1.0 + x)).map(ops.SQRT))).map(ops.ATAN),
    "acos": lambda x: 2.0 * ((1.0 - x) / (1.0 + x)).map(ops.SQRT).map(ops.ATAN),
    "atan2": _atan2,
    "sinh": lambda x: 0.5 * (x.map(ops.EXPM1) - (-x).map(ops.EXPM1)),
    "cosh": lambda x: 0.5 * (x.map(ops.EXP) + (-x).map(ops.EXP)),
    "asinh": _asinh,
    "acosh": lambda x: (x - 1.0 + (x - 1.0).map(ops.SQRT) * (x + 1.0).map(ops.SQRT)).map(ops.LOG1P),
    "atanh": lambda x: 0.5 * (x.map(ops.LOG1P) - (-x).map(ops.LOG1P)),
    "polygamma": lambda order, x: x.like(x.tape.apply(ops.POLYGAMMA, x.nodes, order.nodes)),
    "erf_inv": _inverse_erf,
    "igamma": lambda a, x: _incomplete_gamma(False, a, x),
    "igammac": lambda a, x: _incomplete_gamma(True, a, x),
    "regularized_incomplete_beta": _incomplete_beta,
    "sign": _sign,
    "ceil": lambda x: -(-x).map(ops.FLOOR),
    "clamp": _clamp,
    "is_finite": lambda x: x.map(ops.NOUGHT).equals(0.0),
    "eq": Taped.equals,
    "ne": lambda a, b: ~a.equals(b),
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    # The order of sorting, in which NaN is last.
    "lt_to": lambda a, b: a.equals(a).keep(~(a >= b)),
    "le_to": lambda a, b: b.equals(b).select(a <= b, 1.0),
}

RULES: dict[str, Rule] = {
    **{name: (lambda _, x, op=op: x.map(op)) for name, op in _ONE_NODE.items()},
    **{name: (lambda _, *operands, f=f: f(*operands)) for name, f in _FORMULAS.items()},
    "and": _logical(Taped.keep),
    "or": _logical(Taped.maximum),
    "xor": _logical(lambda a, b: ~a.equals(b)),
    "not": _logical(lambda x: ~x),
    "integer_pow": lambda equation, x: _whole_power(x, equation.params["y"]),
    "pow": _power,
    "div": _divide,
    "rem": _remainder,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
}
