"""The curves of ADMB's add-on `ecolib`. Any argument may be an array."""

from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.library.registry import broadcast, function, ranked
from admbpy.admb.tpl.taped import scalars
from admbpy.admb.tpl.types import VARIABLE, Type

exp, power, over = scalars.exp, scalars.power, scalars.divide

_CURVES: dict[str, Callable[..., Any]] = {
    "Gompertz": lambda x, a, b: exp(-a * exp(-b * x)),
    "Hassell": lambda x, a, b, c: over(a * x, power(b + x, c)),
    "Hill": lambda x, a, b, c: over(a * power(x, c), 1 + b * power(x, c)),
    "HollingII": lambda x, attack, handling: over(attack * x, 1 + attack * handling * x),
    "HollingIII": lambda x, a, b: over(a * x * x, b * b + x * x),
    "HollingIV": lambda x, a, b, c: over(a * x * x, b + c * x + x * x),
    "Michaelis_Menten1": lambda x, top, half: over(top * x, half + x),
    "Michaelis_Menten2": lambda x, top, slope: over(top * x, over(top, slope) + x),
    "Ricker": lambda x, a, b: a * x * exp(-b * x),
    "Shepherd": lambda x, a, b, c: over(a * x, b + power(x, c)),
    "generalized_Ricker1": lambda x, peak, top, alpha: (
        top * power(over(x, peak) * exp(1 - over(x, peak)), alpha)
    ),
    "generalized_Ricker2": lambda x, r, a, alpha: x * exp(r * (1 - power(over(a, x), alpha))),
    "logistic": lambda x, a, b: 1 / (1 + exp(-a - b * x)),
    "logistic3": lambda x, a, b, top: top / (1 + exp(-a - b * x)),
    "logisticK": lambda t, k, r, start: over(k, 1 + (over(k, start) - 1) * exp(-r * t)),
    "monomolecular": lambda x, a, b: a * (1 - exp(-b * x)),
    "theta_logistic": lambda t, k, r, start, theta: power(
        power(k, -theta) + (power(start, -theta) - power(k, -theta)) * exp(-r * t * theta), over(-1.0, theta)
    ),
}


def _register(name: str, curve: Callable[..., Any]) -> None:
    def result(types: list[Type]) -> Type:
        if len(types) != curve.__code__.co_argcount:
            raise Fault(f"admbpy has no version of `{name}` that takes {len(types)} argument(s).")
        return ranked(None, VARIABLE)(types)

    function(name, result)(lambda *given: broadcast(curve, *given))


for _name, _curve in _CURVES.items():
    _register(_name, _curve)
