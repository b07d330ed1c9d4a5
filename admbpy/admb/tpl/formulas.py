"""An expression of whole vectors, element by element, computed or recorded without its intermediate vectors.

A formula is a tree. A leaf is ("vector", k) or ("number", k) for the k-th operand, and any other node is a name
from `FUNCTIONS` with its arguments. The root may be ("sum", formula).
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl import taped
from admbpy.admb.tpl.arrays import Array
from admbpy.admb.tpl.runtime import Zero
from admbpy.admb.tpl.taped import scalars
from admbpy.admb.tpl.types import DOUBLE

Formula = tuple[Any, ...]

FUNCTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "+": (operator.add, "({} + {})"),
    "-": (operator.sub, "({} - {})"),
    "*": (operator.mul, "({} * {})"),
    "/": (scalars.divide, "({} / ((t := {}) or Zero(t)))"),
    "exp": (scalars.exp, "(exp(t) if (t := {}) < 700.0 else s.exp(t))"),
    "mfexp": (scalars.mfexp_above, "(exp(t) if (t := {}) <= 60.0 else s.mfexp_above(t))"),
    "log": (scalars.log, "(log(t) if (t := {}) > 0.0 else s.log(t))"),
    "sqrt": (scalars.sqrt, "s.sqrt({})"),
    "square": (operator.mul, "((t := {}) * t)"),
}
"""Each as a function that can be recorded, and as Python code for plain numbers."""
_NAMES: dict[str, Any] = {
    "Array": Array,
    "Zero": Zero,
    "s": scalars,
    "exp": math.exp,
    "log": math.log,
    "add_up": taped.add_up,
}
_NAMES |= {"new": Array.__new__, "add": operator.add, "sub": operator.sub, "mul": operator.mul}
_MAPPED = {"+": "add", "-": "sub", "*": "mul"}


def _leaves(formula: Formula) -> list[Formula]:
    if formula[0] in ("vector", "number"):
        return [formula]
    return [leaf for part in formula[1:] for leaf in _leaves(part)]


def _code(formula: Formula) -> str:
    if formula[0] in ("vector", "number"):
        return f"{'x' if formula[0] == 'vector' else 'a'}{formula[1]}"
    return FUNCTIONS[formula[0]][1].format(*map(_code, formula[1:]))


def _record(formula: Formula, operands: list[Any], count: int) -> Any:
    if formula[0] in ("vector", "number"):
        return operands[formula[1]]
    given = [_record(part, operands, count) for part in formula[1:]]
    return taped.step(FUNCTIONS[formula[0]][0], given * (1 + (formula[0] == "square")), count)


@functools.lru_cache(maxsize=4096)
def function_of(formula: Formula, recording: bool) -> Callable[..., Any]:
    """It takes the operands, and checks that the vectors have the same indices."""
    summed, leaves = formula[0] == "sum", _leaves(formula)
    inner = formula[1] if summed else formula
    first, *others = vectors = [k for sort, k in leaves if sort == "vector"]
    lines = [
        f"def run({', '.join(f'a{k}' for _, k in leaves)}):",
        f"lo = a{first}.lo; hi = a{first}.hi; end = hi + 1",
    ]
    lines += [f"if a{k}.lo != lo or a{k}.hi != hi: a{first}.match(a{k}, 1); a{k} = a{first}" for k in others]
    items = {k: f"a{k}.data[lo - a{k}.off : end - a{k}.off]" for k in vectors}
    if recording:
        operands = ", ".join(items.get(k, f"[a{k}] * (end - lo)") for _, k in leaves)
        result = f"finish(record(formula, [{operands}], end - lo), end - lo)"
    else:
        # The first vector's length ends the loop, so the others need no copy unless they begin elsewhere.
        items |= {k: f"(a{k}.data if a{k}.off == lo else {items[k]})" for k in others}
        if inner[0] in _MAPPED and [part[0] for part in inner[1:]] == ["vector", "vector"]:
            result = f"map({_MAPPED[inner[0]]}, {', '.join(items.values())})"
            result = result if summed else f"[*{result}]"
        else:
            source = f"zip({', '.join(items.values())})" if others else items[first]
            result = f"[{_code(inner)} for {', '.join(f'x{k}' for k in vectors)} in {source}]"
        result = f"add_up({result}, 0.0)" if summed else result
    made = f"r = new(Array); r.data = {result}; r.lo = r.off = lo; r.hi = hi; r.rank = 1; r.kind = {DOUBLE}; return r"
    lines.append(f"return {result}" if summed else made)
    names = {
        **_NAMES,
        "formula": inner,
        "record": _record,
        "finish": taped.sum_of if summed else taped.numbers_of,
    }
    exec("\n ".join(lines), names)
    return names["run"]  # type: ignore[return-value]
