"""Tokens to types, and to the trees of expressions. A tree is a tuple that begins with its kind."""

import re
from typing import Any

from admbpy.admb.tpl import types
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.types import LIST, POINTER, STRUCT, Type, pointer_to

Tree = tuple[Any, ...]

_LEVELS = ("||", "&&", "|", "^", "&", "== !=", "< > <= >=", "<< >>", "+ -", "* / %")
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_ASSIGNMENTS = frozenset("= += -= *= /= %= &= |= ^= <<= >>=".split())
_SPELLED = {"and": "&&", "or": "||", "not": "!", "const_cast": "static_cast"}
_IGNORED = frozenset("const inline register constexpr volatile typename".split())
_SIZES = frozenset("long short unsigned signed int char double".split())
_RESERVED = frozenset(
    "if else for while do switch case default break continue return goto class struct template typedef static "
    "try catch throw operator using namespace enum".split()
)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v"}
_ESCAPE = re.compile(r"\\([0-7]{1,3}|x[0-9a-fA-F]{1,2}|.)")


class ExpressionParser:
    """`names` has the types that are in scope. What cannot be read raises a Fault, at `position`."""

    def __init__(self, tokens: list[Token], names: dict[str, Type]) -> None:
        self.tokens = [token for token in tokens if token.value not in _IGNORED]
        self.words = [_SPELLED.get(token.value, token.value) for token in self.tokens] + [""] * 4
        self.names = names
        self.position = self.first = 0

    def unreadable(self) -> Fault:
        if self.position >= len(self.tokens):
            return Fault(
                "the code ends in the middle of a statement. Is a semicolon or a closing bracket missing?"
            )
        shown = " ".join(self.words[max(self.first, self.position - 6) : self.position + 1])[-80:]
        return Fault(
            f"cannot read the code at {shown!r}. Either something is missing just before, or it is C++ that "
            "admbpy does not run, such as a derived class, a lambda or `goto`."
        )

    def peek(self, ahead: int = 0) -> str:
        return self.words[self.position + ahead]

    def sort(self, ahead: int = 0) -> str:
        """The type of a token: NAME, NUMBER and so on."""
        at = self.position + ahead
        return self.tokens[at].type if at < len(self.tokens) else ""

    def accept(self, word: str) -> bool:
        if self.words[self.position] != word:
            return False
        self.position += 1
        return True

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unreadable()

    def name(self) -> str:
        if self.sort() != "NAME" or self.peek() in _RESERVED:
            raise self.unreadable()
        self.position += 1
        return self.peek(-1)

    def at_type(self, ahead: int = 0) -> bool:
        word = self.peek(ahead)
        return word in self.names or word == "struct" or (word == "vector" and self.peek(ahead + 1) == "<")

    def base_type(self) -> Type:
        """A type without the marks of a pointer or a reference."""
        if not self.at_type():
            raise self.unreadable()
        start = self.position
        while self.peek() in _SIZES:
            self.position += 1
        if self.position > start:
            return _sized(self.words[start : self.position])
        self.position += 1
        if self.peek(-1) == "struct":
            return Type(STRUCT, 0, self.name())
        if self.peek(-1) in self.names:
            return self.names[self.peek(-1)]
        item, *_ = self._type_arguments()
        if self.peek() != ":" or self.peek(1) != ":":
            return Type(LIST, item=item)
        self.position += 2
        return types.SIZE if self.name() == "size_type" else Type(POINTER, item=item)

    def marks(self, type: Type) -> tuple[Type, bool]:
        """The type with its stars, and whether it is a reference."""
        while self.accept("*"):
            type = pointer_to(type)
        return type, self.accept("&") or self.accept("&&")

    def _type_arguments(self) -> tuple[Type, ...]:
        self.expect("<")
        found = [self.marks(self.base_type())[0]]
        while self.accept(","):
            found.append(self.marks(self.base_type())[0])
        if self.peek() == ">>":
            self.words[self.position] = ">"
        else:
            self.expect(">")
        return tuple(found)

    def _type_before(self, *followers: str) -> bool:
        """Whether the next token is followed by a type, and that by one of these words."""
        if not self.at_type(1):
            return False
        start, words = self.position, self.words[self.position : self.position + 20]
        self.position += 1
        self.marks(self.base_type())
        found = self.peek() in followers
        self.position, self.words[start : start + 20] = start, words
        return found

    def expression(self) -> Tree:
        tree = self.assignment()
        while self.accept(","):
            tree = ("comma", tree, self.assignment())
        return tree

    def assignment(self) -> Tree:
        if self.accept("{"):
            return ("list", self.arguments("}"))
        tree = self.binary()
        word = self.words[self.position]
        if word == "?":
            self.position += 1
            yes = self.expression()
            self.expect(":")
            return ("choice", tree, yes, self.assignment())
        if word in _ASSIGNMENTS:
            self.position += 1
            return ("assign", word[:-1], tree, self.assignment())
        return tree

    def binary(self, least: int = 0) -> Tree:
        """A run of operators is kept flat: each applies to the result so far and the next operand."""
        first, rest = self._unary(), []
        while (level := _PRECEDENCE.get(sign := self.words[self.position], -1)) >= least:
            self.position += 1
            rest.append((sign, self.binary(level + 1)))
        return ("binary", first, rest) if rest else first

    def arguments(self, closer: str = ")") -> list[Tree]:
        found = []
        while not self.accept(closer):
            found.append(self.assignment())
            if self.peek() != closer:
                self.expect(",")
                if self.peek() == ")":
                    raise self.unreadable()
        return found

    def _unary(self) -> Tree:
        word = self.words[self.position]
        if word in ("-", "+", "!", "~", "*", "&"):
            self.position += 1
            return ("prefix", word, self._unary())
        if word in ("++", "--"):
            self.position += 1
            return ("step", self._unary(), 1 if word == "++" else -1, True)
        if word == "(" and self._type_before(")"):
            self.position += 1
            type, reference = self.marks(self.base_type())
            self.position += 1
            return ("cast", type, reference, self._unary())
        if word in ("new", "delete", "sizeof"):
            self.position += 1
            return self._keyword(word)
        return self._postfix(self._primary())

    def _keyword(self, word: str) -> Tree:
        if word == "delete":
            if self.accept("["):
                self.expect("]")
            return ("cast", types.NOTHING, False, self._unary())
        if word == "sizeof":
            if self.peek() != "(" or not self._type_before(")"):
                return ("sizeof", self._unary())
            self.position += 1
            type = self.marks(self.base_type())[0]
            self.position += 1
            return ("sizeof", ("construct", type, []))
        type, count = self.marks(self.base_type())[0], None
        if self.accept("["):
            count = self.expression()
            self.expect("]")
        return ("new", type, count, self.arguments() if self.accept("(") else [])

    def _postfix(self, tree: Tree) -> Tree:
        while (word := self.words[self.position]) in ("(", "[", ".", "->", "++", "--"):
            self.position += 1
            if word == "(":
                tree = ("call", tree, self.arguments())
            elif word == "[":
                tree = ("index", tree, self.expression())
                self.expect("]")
            elif word in (".", "->"):
                tree = ("field", ("prefix", "*", tree) if word == "->" else tree, self.name())
            else:
                tree = ("step", tree, 1 if word == "++" else -1, False)
        return tree

    def _primary(self) -> Tree:
        word, sort = self.words[self.position], self.sort()
        if sort == "NAME" and word != "static_cast" and not self.at_type():
            name = self.name()
            if self.peek() == "<" and self._type_before(">", ",", ">>"):
                given = self._type_arguments()
                if self.peek() == ":" and self.peek(1) == ":":  # As in numeric_limits<double>::max.
                    self.position += 2
                    return (
                        "name",
                        f"{name}<{'int' if given[0] == types.WHOLE else 'double'}>::{self.name()}",
                    )
                return ("instance", name, given)
            return ("name", name)
        if sort == "NUMBER":
            self.position += 1
            return _number(word)
        if sort in ("TEXT", "CHARACTER"):
            return self._text()
        if word == ":" and self.peek(1) == ":":
            self.position += 2
            return ("name", "::" + self.name())
        if self.accept("static_cast"):
            self.expect("<")
            type, reference = self.marks(self.base_type())
            self.expect(">")
            return ("cast", type, reference, self.bracketed())
        if word == "(":
            return self.bracketed()
        type = self.base_type()
        self.expect("(")
        return ("construct", type, self.arguments())

    def bracketed(self) -> Tree:
        self.expect("(")
        tree = self.expression()
        self.expect(")")
        return tree

    def _text(self) -> Tree:
        sort, start = self.sort(), self.position
        self.position += 1
        while sort == "TEXT" == self.sort():
            self.position += 1
        text = "".join(_ESCAPE.sub(_escaped, word[1:-1]) for word in self.words[start : self.position])
        return ("constant", text.partition("\0")[0], types.C_STRING if sort == "TEXT" else types.CHAR)


def _escaped(match: re.Match[str]) -> str:
    code = match[1]
    if code[0] in "01234567" or len(code) > 1:
        return chr(int(code[1:], 16) if code[0] == "x" else int(code, 8))
    return _ESCAPES.get(code, code)


def _sized(words: list[str]) -> Type:
    if "double" in words or "char" in words:
        return types.REAL if "double" in words else types.CHAR
    if "unsigned" in words:
        return types.SIZE if "long" in words else types.UNSIGNED
    return types.LONG if "long" in words else types.WHOLE


def _number(word: str) -> Tree:
    text = word.lower()[:400]
    digits = text.rstrip("ul")
    if not digits.isdigit() and not text.startswith("0x"):
        return ("constant", float(text.rstrip("ulf")), types.TYPES["float" if text[-1] == "f" else "double"])
    value = int(digits, 16 if text.startswith("0x") else 8 if re.fullmatch("0[0-7]+", digits) else 10)
    if value >= 2**64:
        raise Fault(f"{word[:30]} is too large for an integer.")
    long = "l" in text or value >= 2 ** (32 if "u" in text else 31)
    return ("constant", value, _sized(["long"] * long + ["unsigned"] * ("u" in text)))
