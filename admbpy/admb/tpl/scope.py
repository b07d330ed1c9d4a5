"""What names mean at one point of a function that is being translated to Python."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from admbpy.admb.tpl.faults import Place
from admbpy.admb.tpl.symbols import Symbols
from admbpy.admb.tpl.syntax import Tree
from admbpy.admb.tpl.types import Type

Link = tuple[Hashable, ...]
"""Something outside the code, by its sort and its name, so that code can be kept apart from any one run."""


class Value(NamedTuple):
    """An expression as Python code, with its C++ type."""

    code: str
    type: Type
    place: tuple[Any, ...] | None = None
    """Where it is, if it can be assigned to.

    A number, string or pointer is ("local", slot), ("box", list, index), ("element", array, index) or
    ("character", string, index, base). Any other variable, or row of one, is ("object",).
    """
    chain: str = ""
    """If its code is in brackets, the sort of operator that may follow inside them."""
    loose: bool = False
    """Whether it is integer arithmetic that may have left the range of its type."""
    variable: Link | None = None
    """The lasting variable that it is, or is a part of."""
    formula: tuple[Any, ...] | None = None
    """If it is computed element by element from vectors, its operation and the Values of its operands."""


Translate = Callable[["Scope", Tree], Value]


def local(slot: int) -> str:
    """Stands for a local variable until it is known whether that must be in the frame `f`."""
    return f"§{slot}§"


class Scope:
    """Code is translated once for plain numbers and once for `recording`, where conditions may be unknown."""

    def __init__(
        self, symbols: Symbols, member: bool, recording: bool, place: Place, translate: Translate
    ) -> None:
        self.symbols = symbols
        self.translate = translate
        """For the rules of conversion, which meet expressions in the declarations of structs and C arrays."""
        self.member, self.recording, self.place = member, recording, place
        self.in_data_section = False
        self.size = 1
        self.framed: set[int] = set()
        """The locals whose address is taken."""
        self.links: dict[Link, str] = {}
        self.warnings: list[tuple[Place, str]] = []
        self.hot = False
        """Whether the code runs often, and is worth its length to make it faster."""
        self.temporaries = 0
        self.blocks: list[dict[str, Value]] = [{}]

    @contextmanager
    def block(self) -> Iterator[None]:
        self.blocks.append({})
        try:
            yield
        finally:
            self.blocks.pop()

    def temporary(self) -> str:
        """A Python variable that lasts for one statement."""
        self.temporaries += 1
        return f"t{self.temporaries}"

    def link(self, *link: Hashable) -> str:
        return self.links.setdefault(link, f"g{len(self.links)}")

    def add(self, name: str, type: Type, reference: bool = False) -> str:
        """Declares a local. Returns the code of its slot, which for a reference to a cell holds the cell."""
        slot = local(self.size)
        if not type.is_cell:
            found = Value(slot, type, ("object",))
        elif reference:
            found = Value(f"{slot}[0][{slot}[1]]", type, ("box", f"{slot}[0]", f"{slot}[1]"))
        else:
            found = Value(slot, type, ("local", self.size))
        self.blocks[-1][name] = found
        self.size += 1
        return slot

    def boxed(self, link: Link, type: Type) -> Value:
        box = self.link(*link)
        return Value(f"{box}[0]", type, ("box", box, "0") if type.is_cell else ("object",), variable=link)

    def find(self, name: str) -> Value | None:
        for block in reversed(self.blocks):
            if name in block:
                return block[name]
        bare = name.removeprefix("model_parameters::").removeprefix("model_data::").removeprefix("::")
        tables = (
            ["hidden"] * self.in_data_section + ["members"] * (self.member and name[0] != ":") + ["globals"]
        )
        for table in tables:
            if variable := getattr(self.symbols.machine, table).get(bare):
                return self.boxed(("box", table, bare), variable.type)
        return None

    def declared(self, value: Value) -> Any:
        """The Variable of the data or parameter section that a value is, or is a part of."""
        if value.variable is None or value.variable[0] != "box":
            return None
        variable = getattr(self.symbols.machine, str(value.variable[1]))[value.variable[2]]
        return variable if variable.declared else None
