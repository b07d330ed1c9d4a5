"""Warnings about data that a procedure would take for something else: skipped years, and negative indices."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from admbpy.graph import equations, jax_internals
from admbpy.graph.graph import Graph
from admbpy.graph.numpy_rules import RULES
from admbpy.model import mistakes
from admbpy.model.data import Dataset
from admbpy.model.spacing import Series, first_break, holds_years

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
# Inside a scan all steps are looked at together, which only operations on each element allow.
_ELEMENTWISE = frozenset({"add", "sub", "mul", "div", "neg", "floor", "round", "convert_element_type"})
_MOVES = frozenset(
    {"broadcast_in_dim", "gather", "reshape", "rev", "slice", "squeeze", "transpose", "unstack"}
)


def uneven_steps(
    series: Sequence[Series], loops: frozenset[int], labels_read: frozenset[str], data: Dataset
) -> Iterator[str]:
    """A warning for each dim with uneven labels along which a series, or a loop of one of these lengths, steps.

    There is none if the step may be using the labels.
    """
    for dim, labels in data.labelled.items():
        own = [each for each in series if each.dim == dim]
        looped = bool({len(labels), len(labels) - 1} & loops) and holds_years(dim, labels)
        if not (own or looped) or (found := first_break(dim, labels)) is None:
            continue
        knows_times = dim in labels_read or _holds_times(data, labels)
        unaware = [each for each in own if not (each.takes_inputs and knows_times)]
        if unaware or (looped and not knows_times):
            subject = (
                f"the {unaware[0].kind} of `{unaware[0].name}`" if unaware else "a `scan` of that length"
            )
            yield (
                f"The labels of {dim!r} are not evenly spaced ({found[0]} is followed by {found[1]}), but {subject} "
                "takes each to be one step after the last. Give the data a row for every step, with NaN for missing "
                "observations, or pass plain arrays if the steps are meant to be equal."
            )


def _holds_times(data: Dataset, labels: np.ndarray) -> bool:
    """Whether some input is these labels, or the steps between them."""
    if labels.dtype.kind not in "iuf":
        return False
    steps = np.diff(labels)
    return any(
        np.array_equal(each, steps)
        for value in data.values.values()
        if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "if"
        for each in (np.diff(value), value, value[1:], value[:-1])
    )


class _Derived(NamedTuple):
    """A value that follows from the data alone."""

    value: np.ndarray
    sources: frozenset[str]
    """The arrays of data that it comes from."""


def negative_indices(graph: Graph, inputs: Mapping[Var, str], data: Dataset) -> Iterator[str]:
    """A warning for each input that gives a negative index, unless the procedure tests its values."""
    known = {
        var: _Derived(np.asarray(value), frozenset()) for var, value in graph.known.items() if _is_plain(var)
    }
    for name, value in data.values.items():
        if isinstance(value, np.ndarray) and value.dtype.kind == "i" and value.ndim:
            same = [var for var, each in known.items() if np.array_equal(each.value, value)]
            known |= dict.fromkeys(same, _Derived(value, frozenset([name])))
    for var, name in inputs.items():
        if name in data.values:
            value = data.values[name]
            known[var] = _Derived(value, frozenset([name] if value.ndim else []))
    tested: set[str] = set()
    found = list(_negative_indices(graph.equations, known, tested, in_scan=False))
    for equation, index in found:
        if not index.sources & tested:
            tested |= index.sources
            place = mistakes.user_line(origin[:2] for origin in jax_internals.origins(equation))
            yield place + negative_index(min(index.sources), int(index.value.min()))


def negative_index(name: str, index: int) -> str:
    return (
        f"`{name}` gives the index {index}, which Python counts from the end, so that -1 means the last element. "
        "pandas codes a missing category as -1: drop those rows, or give them a code of their own. "
        "Indices count from 0."
    )


def _negative_indices(
    steps: Sequence[JaxprEqn], known: dict[Var, _Derived], tested: set[str], in_scan: bool
) -> Iterator[tuple[JaxprEqn, _Derived]]:
    makers = {var: equation for equation in steps for var in equation.outvars}
    absent: set[Var] = set()

    def derive(atom: Any) -> _Derived | None:
        if isinstance(atom, Literal):
            return _Derived(np.asarray(atom.val), frozenset())
        if atom in known or atom in absent or atom not in makers:
            return known.get(atom)
        maker = makers[atom]
        name = maker.primitive.name
        absent.update(maker.outvars)
        if maker in wraps:
            return None if in_scan else derive(maker.invars[1])
        if not (name in _ELEMENTWISE or (name in _MOVES and not in_scan)) or name not in RULES:
            return None
        operands = [each for each in map(derive, maker.invars) if each is not None]
        if len(operands) < len(maker.invars):
            return None
        try:
            with np.errstate(all="ignore"):
                results = RULES[name](maker.params, *(each.value for each in operands))
        except ValueError:  # The steps of a scan, stacked, do not broadcast as one step does.
            return None
        sources = frozenset().union(*(each.sources for each in operands))
        for var, result in zip(
            maker.outvars, results if maker.primitive.multiple_results else [results], strict=True
        ):
            known[var] = _Derived(np.asarray(result).astype(var.aval.dtype), sources)  # type: ignore[attr-defined]
        return known[atom]

    # Sources are followed forwards first, so that only the values of indices need be computed.
    reached = {var: each.sources for var, each in known.items() if each.sources}
    wraps = {equation for equation in steps if _wraps_index(equation, makers)}
    own_tests = {makers[equation.invars[0]] for equation in wraps}  # type: ignore[index]
    for equation in steps:
        sources = frozenset().union(
            *(reached.get(v, ()) for v in equation.invars if not isinstance(v, Literal))
        )
        if not sources:
            continue
        name = equation.primitive.name
        if name in _COMPARISONS and equation not in own_tests:
            tested |= sources
        elif name in _ELEMENTWISE or name in _MOVES:
            reached.update(dict.fromkeys(equation.outvars, sources))
        elif equation in wraps:
            if (index := derive(equation.invars[1])) is not None and (index.value < 0).any():
                yield equation, index
        elif name == "scan":
            loop = equations.scan(equation)
            body, carries = Graph.of(loop.body), range(loop.constants, loop.constants + loop.carries)
            inner = {
                var: each
                for i, (var, outer) in enumerate(zip(body.inputs, equation.invars, strict=True))
                if i not in carries and (each := derive(outer)) is not None
            }
            yield from _negative_indices(body.equations, inner, tested, in_scan=True)


def _wraps_index(equation: JaxprEqn, makers: Mapping[Any, JaxprEqn]) -> bool:
    """Whether this is JAX's `i + length if i < 0 else i`."""
    if equation.primitive.name != "select_n" or any(isinstance(v, Literal) for v in equation.invars):
        return False
    test, index, moved = makers.get(equation.invars[0]), equation.invars[1], makers.get(equation.invars[-1])
    return (
        test is not None
        and moved is not None
        and (test.primitive.name, moved.primitive.name) == ("lt", "add")
        and test.invars[0] is moved.invars[0] is index
        and index.aval.dtype.kind == "i"  # type: ignore[attr-defined]
    )


def _is_plain(var: Var) -> bool:
    return isinstance(getattr(var.aval, "dtype", None), np.dtype)
