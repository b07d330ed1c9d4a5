"""Tokens to the trees of statements and to signatures. A statement's second item is its place.

A statement that cannot be parsed becomes one that raises an error if it is ever reached.
"""

from typing import NamedTuple

from admbpy.admb.tpl.faults import Fault, Place, TemplateError
from admbpy.admb.tpl.preprocess import Token, closing
from admbpy.admb.tpl.syntax import ExpressionParser, Tree
from admbpy.admb.tpl.types import GENERIC, NOTHING, STRUCT, WHOLE, Type, pointer_to


class Declarator(NamedTuple):
    name: str
    type: Type
    reference: bool
    dimensions: list[Tree | None]
    arguments: list[Tree]
    """What is in brackets after the name, or else what follows `=`."""


class Parameter(NamedTuple):
    type: Type
    reference: bool
    name: str
    default: Tree | None


class Signature(NamedTuple):
    name: str
    result: Type
    parameters: list[Parameter]
    generics: tuple[str, ...] = ()
    """The names of a function template's types."""
    reference: bool = False
    initialisers: tuple[tuple[str, list[Tree]], ...] = ()
    """Of a constructor: the fields after its colon, with their arguments."""


class Parser(ExpressionParser):
    """A `typedef`, `struct` or `enum` adds its name to `names`, and a struct its fields to `structs`."""

    def __init__(
        self, tokens: list[Token], names: dict[str, Type], structs: dict[str, list[Declarator]]
    ) -> None:
        super().__init__(tokens, names)
        self.structs = structs

    @property
    def place(self) -> Place:
        return self.tokens[min(self.position, len(self.tokens) - 1)].place

    def body(self) -> Tree:
        statements = []
        while self.position < len(self.tokens):
            statements.append(self._statement())
        return ("block", None, statements)

    def signature(self) -> Signature:
        generics = self._generics() if self.accept("template") else ()
        result, reference = self.marks(self.base_type()) if self.at_type() else (NOTHING, False)
        signature = Signature(
            self.name(), result, self._parameters() if self.accept("(") else [], generics, reference
        )
        while self.accept("," if signature.initialisers else ":"):
            name = self.name()
            self.expect("(")
            signature = signature._replace(initialisers=(*signature.initialisers, (name, self.arguments())))
        self.accept(";")
        if self.position < len(self.tokens):
            raise self.unreadable()
        return signature

    def _generics(self) -> tuple[str, ...]:
        self.expect("<")
        found: list[str] = []
        while not found or self.accept(","):
            self.accept("class")
            found.append(self.name())
        self.expect(">")
        self.names = {**{name: Type(GENERIC, 0, name) for name in found}, **self.names}
        return tuple(found)

    def _parameters(self) -> list[Parameter]:
        found = []
        if self.peek() == "void" and self.peek(1) == ")":
            self.position += 1
        while not self.accept(")"):
            type, reference = self.marks(self.base_type())
            name = self.name() if self.sort() == "NAME" else ""
            for _ in self._dimensions():
                type = pointer_to(type)
            found.append(Parameter(type, reference, name, self.assignment() if self.accept("=") else None))
            if self.peek() != ")":
                self.expect(",")
        return found

    def _statement(self) -> Tree:
        start = self.first = self.position
        try:
            return self._known_statement(self.place)
        except Fault as fault:
            where = self.place
            self.position = self._end_of(start)
            # A label that vanished into an unreadable statement would send its switch silently elsewhere.
            labelled = self.words[start] != "switch" and {"case", "default"} & {
                *self.words[start : self.position]
            }
            if labelled or self.position == start:
                raise TemplateError(f"{where}: {fault}") from None
            return ("unreadable", where, str(fault))

    def _end_of(self, start: int) -> int:
        here = start
        while here < len(self.tokens) and self.words[here] != "}":
            word = self.words[here]
            if word in ("(", "{"):
                here = closing(self.tokens, here)
            here += 1
            if word in (";", "{") and (self.words[start], self.words[here]) not in (
                ("if", "else"),
                ("try", "catch"),
            ):
                break
        return min(here, len(self.tokens))

    def _block(self) -> list[Tree]:
        opening, statements = self.place, []
        self.expect("{")
        while not self.accept("}"):
            if self.position >= len(self.tokens):
                raise TemplateError(f"{opening}: this bracket is never closed.")
            statements.append(self._statement())
        return statements

    def _inner(self) -> Tree:
        if self.position >= len(self.tokens) or self.peek() == "}":
            raise self.unreadable()
        return self._statement()

    def _ended(self, tree: Tree) -> Tree:
        self.expect(";")
        return tree

    def _known_statement(self, where: Place) -> Tree:
        word, sort = self.peek(), self.sort()
        if word == "{":
            return ("block", where, self._block())
        if sort in ("DECLARE", "CLASS"):
            self.position += 1
            if sort == "CLASS":
                return self._ended(("class", where, self._simple(where)))
            return self._ended(
                ("member", where, word, self.name(), self.arguments() if self.accept("(") else [])
            )
        if word == "[" and self.peek(1) == "[":  # An attribute, such as [[fallthrough]].
            self.position = min(closing(self.tokens, self.position) + 1, len(self.tokens))
            return self._inner()
        if word in ("if", "for", "while", "do", "switch", "case", "default", "break", "continue", "return"):
            self.position += 1
            return self._control(word, where)
        if word == "using" and (self.peek(1) == "namespace" or self.peek(2) == ";"):
            self.position = self._end_of(self.position)
            return ("block", where, [])
        return self._ended(("block", where, []) if word == ";" else self._simple(where))

    def _control(self, word: str, where: Place) -> Tree:
        if word == "if":
            return (
                "if",
                where,
                self.bracketed(),
                self._inner(),
                self._inner() if self.accept("else") else None,
            )
        if word == "for":
            return self._for(where)
        if word == "while":
            return ("loop", where, None, self.bracketed(), None, self._inner(), True)
        if word == "do":
            body = self._inner()
            self.expect("while")
            return self._ended(("loop", where, None, self.bracketed(), None, body, False))
        if word == "switch":
            return ("switch", where, self.bracketed(), self._block())
        if word in ("case", "default"):
            label = self.binary() if word == "case" else None
            self.expect(":")
            return ("case", where, label)
        if word == "return":
            return self._ended(("return", where, None if self.peek() == ";" else self.expression()))
        return self._ended(("jump", where, word))

    def _for(self, where: Place) -> Tree:
        self.expect("(")
        first = None if self.peek() == ";" else self._simple(where)
        if first and first[0] == "declaration" and self.accept(":"):
            items = self.expression()
            self.expect(")")
            return _over(where, first[2][0], items, self._inner())
        self.expect(";")
        test = None if self.peek() == ";" else self.expression()
        self.expect(";")
        step = None if self.peek() == ")" else self.expression()
        self.expect(")")
        return ("loop", where, first, test, step, self._inner(), True)

    def _simple(self, where: Place) -> Tree:
        if self.accept("typedef"):
            type = self.marks(self._struct() if self._at_struct() else self.base_type())[0]
            self.names[self.name()] = type
            return ("block", where, [])
        if self.accept("enum"):
            return self._enum(where)
        lasting = self.accept("static")
        if not self._at_struct() and (not self.at_type() or self.peek(1) == "(") and not lasting:
            if self.sort() == self.sort(1) == "NAME" and self.peek() not in (
                "delete",
                "new",
                "goto",
                "class",
                "throw",
            ):
                raise Fault(
                    f"`{self.peek()}` is not a type that admbpy supports. Or is something missing after it?"
                )
            return ("evaluate", where, self.expression())
        base = self._struct() if self._at_struct() else self.base_type()
        declarators: list[Declarator] = []
        while self.peek() != ";" and (not declarators or self.accept(",")):
            if (declarator := self._declarator(base)) is None:
                return ("block", where, [])
            declarators.append(declarator)
        return ("static" if lasting else "declaration", where, declarators)

    def _dimensions(self) -> list[Tree | None]:
        found = []
        while self.accept("["):
            found.append(None if self.peek() == "]" else self.binary())
            self.expect("]")
        return found

    def _declarator(self, base: Type) -> Declarator | None:
        """None for the prototype of a function."""
        type, reference = self.marks(base)
        name, dimensions = self.name(), self._dimensions()
        if self.peek() == "(" and (
            self.peek(1) == ")" or type == NOTHING or (self.at_type(1) and self.peek(2) != "(")
        ):
            self.position = min(closing(self.tokens, self.position) + 1, len(self.tokens))
            return None
        if self.accept("("):
            return Declarator(name, type, reference, dimensions, self.arguments())
        given = self.accept("=") or self.peek() == "{"
        return Declarator(name, type, reference, dimensions, [self.assignment()] if given else [])

    def _at_struct(self) -> bool:
        return self.peek() == "struct" and "{" in (self.peek(1), self.peek(2))

    def _struct(self) -> Type:
        self.position += 1
        name = f"struct of {self.place}" if self.peek() == "{" else self.name()
        type = self.names[name] = Type(STRUCT, 0, name)
        statements = self._block()
        if any(each[0] != "declaration" for each in statements):
            raise Fault("only a struct in the GLOBALS_SECTION can have functions, and none can have these.")
        self.structs[name] = [field for each in statements for field in each[2]]
        return type

    def _enum(self, where: Place) -> Tree:
        if self.peek() != "{":
            self.names[self.name()] = WHOLE
        self.expect("{")
        declarators: list[Declarator] = []
        value: Tree = ("constant", 0, WHOLE)
        while not self.accept("}"):
            name = self.name()
            declarators.append(
                Declarator(name, WHOLE, False, [], [self.binary() if self.accept("=") else value])
            )
            value = ("binary", ("name", name), [("+", ("constant", 1, WHOLE))])
            self.accept(",")
        return ("declaration", where, declarators)


def _over(where: Place, item: Declarator, items: Tree, body: Tree) -> Tree:
    """`for (item : items)`, as a loop that counts. A name with a space cannot clash with the template's."""
    counter, zero = ("name", "the position"), ("constant", 0, WHOLE)
    first = ("declaration", where, [Declarator(counter[1], WHOLE, False, [], [zero])])
    test: Tree = ("binary", counter, [("<", ("call", ("field", items, "size"), []))])
    named = ("declaration", where, [item._replace(arguments=[("index", items, counter)])])
    return ("loop", where, first, test, ("step", counter, 1, True), ("block", where, [named, body]), True)
