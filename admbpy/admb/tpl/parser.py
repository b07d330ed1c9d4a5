"""Tokens to a tree of tuples, each beginning with its kind. A statement's second item is its place.

A statement that cannot be parsed becomes one that raises an error if it is ever reached.
"""

import functools
import re
from importlib.resources import files
from typing import Any, NamedTuple

import lark

from admbpy.admb.tpl.faults import Place, TemplateError
from admbpy.admb.tpl.preprocess import Token, closing
from admbpy.admb.tpl.types import DOUBLE, INT, STRING, TYPES, VOID, Type

Tree = tuple[Any, ...]

_LEVELS = ("||", "&&", "|", "^", "&", "== !=", "< > <= >=", "<< >>", "+ -", "* / %")
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_SPELLED = {"and": "&&", "or": "||", "not": "!", "const_cast": "static_cast"}
_IGNORED = frozenset(("const", "inline", "register", "constexpr"))
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "0": "", "a": "", "b": "\b", "f": "\f"}
_MAX_UNREADABLE = 200


class Declarator(NamedTuple):
    name: str
    reference: bool
    dimensions: list[Tree | None]
    arguments: list[Tree] | None
    initial: Tree | None
    pointer: bool


class Parameter(NamedTuple):
    type: Type
    reference: bool
    name: str
    default: Tree | None


class Signature(NamedTuple):
    name: str
    result: Type
    parameters: list[Parameter]


@lark.v_args(inline=True)
class _Builder(lark.Transformer):
    """One method for each rule of the grammar."""

    def body(self, *statements: Tree) -> Tree:
        return ("block", None, statements)

    def if_else(self, word: Token, test: Tree, yes: Tree, no: Tree | None) -> Tree:
        return ("if", word.place, test, yes, no)

    def for_loop(
        self, word: Token, first: Tree | None, test: Tree | None, step: Tree | None, body: Tree
    ) -> Tree:
        return ("loop", word.place, first, test, step, body, True)

    def while_loop(self, word: Token, test: Tree, body: Tree) -> Tree:
        return ("loop", word.place, None, test, None, body, True)

    def do_loop(self, word: Token, body: Tree, _: Token, test: Tree) -> Tree:
        return ("loop", word.place, None, test, None, body, False)

    def switch(self, word: Token, value: Tree, *statements: Tree) -> Tree:
        return ("switch", word.place, value, statements)

    def case(self, word: Token, value: Tree | None = None) -> Tree:
        return ("case", word.place, value)

    def jump(self, word: Token) -> Tree:
        return ("jump", word.place, word.value)

    def return_value(self, word: Token, value: Tree | None) -> Tree:
        return ("return", word.place, value)

    def member(self, word: Token, name: Token, arguments: list[Tree] | None) -> Tree:
        return ("member", word.place, word.value, name.value, arguments or [])

    def class_member(self, word: Token, declaration: Tree) -> Tree:
        return ("class", word.place, declaration)

    def unreadable(self, token: Token) -> Tree:
        return ("unreadable", token.place, token.value)

    def declaration(self, type: Token, *declarators: Declarator) -> Tree:
        return ("declaration", type.place, TYPES[type.value], declarators)

    def evaluate(self, expression: Tree) -> Tree:
        return ("evaluate", _first_place(expression), expression)

    def declarator(
        self, marks: str, name: Token, dimensions: Any, arguments: Any, initial: Any
    ) -> Declarator:
        return Declarator(name.value, "&" in marks, dimensions, arguments, initial, "*" in marks)

    def arguments(self, *items: Tree) -> list[Tree]:
        return list(items)

    dimensions = arguments

    def listed(self, *items: Tree) -> Tree:
        return ("listed", list(items))

    def marks(self, *signs: Token) -> str:
        return "".join(sign.value for sign in signs)

    def signature(
        self, result: Token | None, _: Any, name: Token, *parameters: Parameter | None
    ) -> Signature:
        given = [parameter for parameter in parameters if parameter and parameter.type.kind != VOID]
        return Signature(name.value, TYPES[result.value if result else "void"], given)

    def parameter(self, type: Token, marks: str, name: Token | None, default: Tree | None) -> Parameter:
        if "*" in marks and TYPES[type.value].kind < STRING:
            raise TemplateError(f"{type.place}: admbpy does not support pointers to numbers.")
        return Parameter(TYPES[type.value], "&" in marks, name.value if name else "", default)

    def comma(self, first: Tree, second: Tree) -> Tree:
        return ("comma", first, second)

    def assign(self, target: Tree, sign: Token, value: Tree) -> Tree:
        return ("assign", target, sign.value[:-1], value)

    def choice(self, test: Tree, yes: Tree, no: Tree) -> Tree:
        return ("choice", test, yes, no)

    def binary(self, first: Tree, *rest: Any) -> Tree:
        operands = [first]
        signs: list[str] = []
        for sign, operand in [*zip(rest[::2], rest[1::2], strict=True), (None, first)]:
            while signs and (sign is None or _PRECEDENCE[signs[-1]] >= _PRECEDENCE[sign.value]):
                operands[-2:] = [("binary", operands[-2], signs.pop(), operands[-1])]
            if sign is not None:
                signs.append(sign.value)
                operands.append(operand)
        return operands[0]

    def prefix(self, sign: Token, operand: Tree) -> Tree:
        if sign.value in ("++", "--"):
            return ("step", operand, 1 if sign.value == "++" else -1, True)
        return ("prefix", operand, sign.value)

    def suffix(self, operand: Tree, sign: Token) -> Tree:
        return ("step", operand, 1 if sign.value == "++" else -1, False)

    def cast(self, type: Token, marks: str, operand: Tree) -> Tree:
        return operand if marks else self.construct(type, [operand])

    def construct(self, type: Token, arguments: list[Tree]) -> Tree:
        return ("construct", type.place, TYPES[type.value], arguments)

    def delete(self, operand: Tree) -> Tree:
        return operand

    def call(self, callee: Tree, arguments: list[Tree]) -> Tree:
        return ("call", callee, arguments)

    def subscript(self, array: Tree, index: Tree) -> Tree:
        return ("subscript", array, [index])

    def attribute(self, owner: Tree, name: Token) -> Tree:
        return ("attribute", owner, name.value)

    def name(self, token: Token) -> Tree:
        return ("name", token.place, token.value)

    def number(self, token: Token) -> Tree:
        text = token.value.lower()[:400]
        if text.startswith("0x"):
            return ("constant", token.place, int(text.rstrip("ul"), 16))
        text = text.rstrip("ulf")
        if not text.isdigit():
            return ("constant", token.place, float(text))
        return ("constant", token.place, int(text, 8 if re.fullmatch("0[0-7]+", text) else 10))

    def text(self, *tokens: Token) -> Tree:
        text = "".join(token.value[1:-1] for token in tokens)
        return ("constant", tokens[0].place, re.sub(r"\\(.)", lambda m: _ESCAPES.get(m[1], m[1]), text))


def _first_place(tree: Any) -> Place:
    while not isinstance(tree, Place):
        tree = tree[1][0] if tree[0] == "listed" else tree[1]
    return tree


@functools.cache
def _grammar() -> tuple[lark.Lark, dict[str, str]]:
    text = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    starts = ["body", "signature", "expression"]
    grammar = lark.Lark(text, parser="lalr", lexer="basic", start=starts, transformer=_Builder())
    return grammar, {terminal.pattern.value: terminal.name for terminal in grammar.terminals}


def _classify(tokens: list[Token]) -> list[Token]:
    terminals = _grammar()[1]
    result: list[Token] = []
    for position, token in enumerate(tokens):
        value, kind = token.value, token.type
        if kind in ("NAME", "SIGN"):
            if value in _IGNORED or (value == "static" and "const" in _words(tokens, position + 1, 1)):
                continue
            value = _SPELLED.get(value, value)
            kind = "TYPE" if value in TYPES else terminals.get(value, kind)
            if kind == "TYPE" and result and result[-1].type == "TYPE" and _one_type(result[-1].value, value):
                result.pop()
        result.append(Token(kind, value, token.place))
    return result


def _words(tokens: list[Token], start: int, count: int) -> list[str]:
    return [token.value for token in tokens[start : start + count]]


def _one_type(first: str, second: str) -> bool:
    return first in ("long", "short", "unsigned", "signed") and TYPES[second] in map(
        Type, (INT, DOUBLE, STRING)
    )


def _attempt(tokens: list[Token], start: str) -> tuple[Any, int]:
    """The tree, or None and the position of the token that the grammar does not allow."""
    parser = _grammar()[0].parse_interactive(start=start)
    position = 0
    try:
        for token in tokens:
            parser.feed_token(token)  # type: ignore[arg-type]
            position += 1
        return parser.feed_token(lark.Token("$END", "")), position
    except lark.UnexpectedToken:
        return None, position


def _complaint(tokens: list[Token], position: int, first: int = 0) -> str:
    if position >= len(tokens):
        return "the code ends in the middle of a statement. Is a semicolon or a closing bracket missing?"
    shown = " ".join(token.value for token in tokens[max(first, position - 6) : position + 1])[-80:]
    return (
        f"cannot read the code at {shown!r}. Either something is missing just before, or it is C++ that "
        "admbpy does not run, such as a class, a template, a pointer, `static` or `goto`."
    )


def parse(tokens: list[Token], start: str, place: Place) -> Any:
    """A signature or an expression."""
    tokens = _classify(tokens)
    tree, position = _attempt(tokens, start)
    if tree is None:
        raise TemplateError(f"{place}: {_complaint(tokens, position)}")
    return tree


def parse_body(tokens: list[Token]) -> Tree:
    tokens = _classify(tokens)
    for attempt in range(_MAX_UNREADABLE + 1):
        tree, position = _attempt(tokens, "body")
        if tree is not None:
            return tree
        place = tokens[min(position, len(tokens) - 1)].place
        first, end = _statement_around(tokens, position)
        complaint = _complaint(tokens, position, first)
        hopeless = end <= position or any(
            token.type == "UNREADABLE" for token in tokens[position : position + 1]
        )
        if hopeless or attempt == _MAX_UNREADABLE:
            break
        # A label that vanished into an unreadable statement would send its switch silently elsewhere.
        if tokens[first].value != "switch" and any(t.type in ("CASE", "DEFAULT") for t in tokens[first:end]):
            break
        tokens[first:end] = [Token("UNREADABLE", complaint, place)]
    if position < len(tokens) and tokens[position].type == "UNREADABLE":
        complaint = tokens[position].value
    raise TemplateError(f"{place}: {complaint}")


def _statement_around(tokens: list[Token], position: int) -> tuple[int, int]:
    """The extent of the innermost statement that holds the token at `position`."""
    first = here = 0
    while here < position:
        value = tokens[here].value
        if value == "(":
            header = here > 0 and tokens[here - 1].type in ("IF", "FOR", "WHILE")
            here = closing(tokens, here)
            if header and here < position:
                first = here + 1
        elif (
            value in (";", "{", "}", "else", "do")
            or tokens[here].type == "UNREADABLE"
            or value == ":"
            and tokens[first].type in ("CASE", "DEFAULT")
        ):
            first = here + 1
        here += 1
    here = first
    while here < len(tokens) and tokens[here].value != "}":
        value = tokens[here].value
        if value in ("(", "{"):
            here = closing(tokens, here)
        here += 1
        if value in (";", "{") and not (tokens[first].type == "IF" and _words(tokens, here, 1) == ["else"]):
            break
    return first, min(here, len(tokens))
