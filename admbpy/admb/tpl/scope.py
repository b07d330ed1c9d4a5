"""What names mean at one point in the code."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from admbpy.admb.tpl.machine import Machine, Variable
from admbpy.admb.tpl.parser import Tree
from admbpy.admb.tpl.types import DOUBLE, INT, STRING, VOID, Type

Frame = list[Any]
"""The local variables of one call, after its result at 0."""
Code = Callable[[Frame], Any]

_RESULTS = {
    **dict.fromkeys(("value", "sd", "atof"), DOUBLE),
    **dict.fromkeys(
        [
            "size_count",
            "active",
            "size",
            "indexmin",
            "indexmax",
            "rowmin",
            "rowmax",
            "rowsize",
            "colmin",
            "colmax",
            "colsize",
            "current_phase",
            "last_phase",
            "sd_phase",
            "mceval_phase",
            "option_match",
            "atoi",
            "length",
            "strlen",
        ],
        INT,
    ),
}
_KEEP_INTEGERS = ("min", "max", "sum", "abs", "column", "trans")


class Local(NamedTuple):
    type: Type
    index: int  # type: ignore[assignment]
    reference: bool
    """Whether the frame holds the cell `(box, index, kind)` of a number, and not the number."""


class Scope:
    def __init__(self, machine: Machine, member: bool, result: Type = Type(VOID)) -> None:  # noqa: B008
        self.machine = machine
        self.member = member
        self.result = result
        self.size = 1
        self.place: Any = None
        self.refused: list[str] = []
        self.copies: set[int] = set()
        self.in_data_section = False
        self.declare_member: Callable[[Scope, Tree], Code] | None = None
        self._blocks: list[dict[str, Local]] = [{}]

    @contextmanager
    def block(self) -> Iterator[None]:
        self._blocks.append({})
        try:
            yield
        finally:
            self._blocks.pop()

    def add(self, name: str, type: Type, reference: bool = False) -> int:
        self._blocks[-1][name] = Local(type, self.size, reference and type.is_cell)
        self.size += 1
        return self.size - 1

    def find(self, name: str) -> Local | Variable | None:
        for block in reversed(self._blocks):
            if name in block:
                return block[name]
        name = name.removeprefix("model_parameters::").removeprefix("model_data::")
        if self.in_data_section and name in self.machine.hidden:
            return self.machine.hidden[name]
        if self.member and name in self.machine.members:
            return self.machine.members[name]
        return self.machine.globals.get(name)

    def type_of(self, tree: Tree) -> Type:
        """What C++ would take an expression to be.

        The kind is reliable; the rank is only for indexed names.
        """
        kind = tree[0]
        if kind == "name":
            found = self.find(tree[2])
            return found.type if found else Type(DOUBLE if tree[2].startswith("M_") else INT)
        if kind == "constant":
            return Type({int: INT, float: DOUBLE, str: STRING}[type(tree[2])])
        if kind == "construct":
            return tree[2]
        if kind == "binary":
            return self._widest([tree[1], tree[3]]) if tree[2] in "+-*/" else Type(INT)
        if kind in ("choice", "comma"):
            return self._widest(tree[2:])
        if kind == "attribute":
            return Type(_RESULTS[tree[2]]) if tree[2] in _RESULTS else self.type_of(tree[1])
        if kind == "listed" or (kind == "prefix" and tree[2] == "!"):
            return Type(INT)
        if kind == "call" and tree[1][0] == "name" and self.find(tree[1][2]) is None:
            name = tree[1][2]
            results = {function.signature.result for function in self.machine.functions.get(name, [])}
            if len(results) == 1:
                return results.pop()
            if name in _RESULTS:
                return Type(_RESULTS[name])
            return Type(max(self._widest(tree[2]).kind, INT if name in _KEEP_INTEGERS else DOUBLE))
        inner = self.type_of(tree[1])
        if kind in ("call", "subscript") and inner.rank >= len(tree[2]):
            return Type(inner.kind, inner.rank - len(tree[2]))
        return inner

    def _widest(self, trees: Sequence[Tree]) -> Type:
        return Type(max((self.type_of(tree).kind for tree in trees), default=INT))

    def is_stored(self, tree: Tree) -> bool:
        """Whether an array is a variable or one of its rows, and not a slice or a result."""
        if tree[0] in ("call", "subscript"):
            return self.is_stored(tree[1]) and self.type_of(tree[1]).rank > len(tree[2])
        return tree[0] == "name" and self.find(tree[2]) is not None
