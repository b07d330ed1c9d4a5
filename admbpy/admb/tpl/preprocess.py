"""Text to tokens, with comments removed and `#include`, `#define` and `#if` carried out."""

import re
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from admbpy.admb.files.any_case import find_file
from admbpy.admb.files.tokens import read_text
from admbpy.admb.tpl.faults import MAX_INCLUDE_DEPTH, MAX_TOKENS, Place, TemplateError

Line = tuple[Place, str]

_TEXT = r'"(?:[^"\\\n]|\\.)*+"'
_CHARACTER = r"'(?:[^'\\\n]|\\[0-7]{2,3}|\\.)'"
_COMMENT = re.compile(rf"({_TEXT}|{_CHARACTER})|//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_TOKEN = re.compile(
    rf"""(?P<NAME>[A-Za-z_]\w*(?:\s*::\s*[A-Za-z_]\w*)*)
    |(?P<NUMBER>0[xX][0-9a-fA-F]+[uUlL]*|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?[uUlLfF]*)
    |(?P<TEXT>{_TEXT})|(?P<CHARACTER>{_CHARACTER})
    |(?P<SIGN>\+\+|--|->|<<=?|>>=?|&&|\|\||\#\#|[-+*/%<>=!&|^]=|\S)""",
    re.VERBOSE | re.ASCII,
)
_DIRECTIVE = re.compile(r"\s*#\s*(\w*)(.*)", re.DOTALL)
_DEFINITION = re.compile(r"\s*(\w+)(?:\(([^)]*)\))?(.*)", re.DOTALL)
_INCLUDED = re.compile(r'\s*(["<])([^">\0]+)[">]')
_ADMB_HEADERS = re.compile(
    r"(admodel|fvar|df1b2fun|df1b2fnl|adrndeff|adstring|contrib|statsLib|qfclib|ecolib|cifstrem|math|time"
    r"|string|stdio|stdlib|float)\.h(pp)?"
)
_ADMB2R_GLOBALS = "int i; double missing = -99999.;"
"""The library has the functions of `admb2r.cpp`. Templates also use these variables of it."""
_PREDEFINED = (
    "_CONST const",
    "BOR_CONST const",
    "USER_CODE",
    "ADUNCONST(type,name) type& name = (type&) _##name;",
    "__GNUC__ 12",
    "__cplusplus 201703L",
    # A template takes the same branches on every system: those for Linux, which need no Windows library.
    "__linux 1",
    "__linux__ 1",
    "__unix__ 1",
    "PI 3.14159265358979323846",
    "ADMB_VERSION 13.2",
)


class Token:
    __slots__ = ("place", "type", "value")

    def __init__(self, type: str, value: str, place: Place) -> None:
        self.type = type
        self.value = value
        self.place = place


class Macro(NamedTuple):
    parameters: list[str] | None
    body: list[Token]


def read_lines(path: Path) -> list[Line]:
    """A file's lines without comments. Those that end in a backslash are joined to the next."""
    text = re.sub(r"\r\n?", "\n", read_text(path)).replace("\x1a", "")

    def blank(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        if match[0].startswith("/*") and not match[0].endswith("*/"):
            line = text.count("\n", 0, match.start()) + 1
            raise TemplateError(f"{Place(path, line)}: this comment is never closed with */.")
        return "\n" * match[0].count("\n") + " "

    lines: list[Line] = []
    for number, line in enumerate(_COMMENT.sub(blank, text).split("\n"), 1):
        if lines and lines[-1][1].endswith("\\"):
            lines[-1] = (lines[-1][0], lines[-1][1][:-1] + " " + line.rstrip())
        else:
            lines.append((Place(path, number), line.rstrip()))
    return lines


def tokenize(text: str, place: Place) -> list[Token]:
    tokens = [Token(match.lastgroup or "", match[0], place) for match in _TOKEN.finditer(text)]
    if "::" in text:
        for token in tokens:
            if token.type == "NAME":
                token.value = "".join(token.value.split()).removeprefix("std::")
    return tokens


def closing(tokens: list[Token], start: int) -> int:
    """The position of the bracket that closes the one at `start`, or the number of tokens if none does."""
    opener = tokens[start].value
    closer = {"(": ")", "{": "}", "[": "]"}[opener]
    depth = 0
    for position in range(start, len(tokens)):
        value = tokens[position].value
        depth += (value == opener) - (value == closer)
        if depth == 0:
            return position
    return len(tokens)


class Preprocessor:
    """Keeps macros from one call of `run` to the next, as from one section to the next."""

    def __init__(self, evaluate: Callable[[list[Token], Place], bool]) -> None:
        self._evaluate = evaluate
        self._macros: dict[str, Macro] = {}
        self._conditions: list[tuple[Place, bool, bool]] = []  # (where, reading now, some arm was read)
        self._once: set[Path] = set()
        self._count = 0
        self.files: list[Path] = []
        now = time.localtime()
        dated = [
            f'__DATE__ "{time.strftime("%b", now)} {now.tm_mday:2} {now.tm_year}"',
            time.strftime('__TIME__ "%H:%M:%S"', now),
        ]
        for definition in (*_PREDEFINED, *dated):
            self._define(definition, Place(Path(), 0))

    def run(
        self, lines: Iterable[Line], scan: Callable[[str, Place], list[Token]] = tokenize, depth: int = 0
    ) -> list[Token]:
        done: list[Token] = []
        waiting: list[Token] = []  # The call of a macro may span lines.
        for place, text in lines:
            directive = _DIRECTIVE.match(text) if "#" in text else None
            if directive:
                done += self._expand(waiting, frozenset())
                waiting = []
                done += self._obey(directive[1], directive[2], place, depth)
            elif text and self._reading():
                waiting += scan(text, place)
            self._spend(1, place)
        return done + self._expand(waiting, frozenset())

    def finish(self) -> None:
        if self._conditions:
            raise TemplateError(f"{self._conditions[-1][0]}: this #if has no #endif.")

    def _reading(self) -> bool:
        return not self._conditions or self._conditions[-1][1]

    def _spend(self, count: int, place: Place) -> None:
        self._count += count
        if self._count > MAX_TOKENS:
            raise TemplateError(
                f"{place}: with its includes and macros, the template exceeds {MAX_TOKENS:,} tokens."
            )

    def _obey(self, word: str, rest: str, place: Place, depth: int) -> list[Token]:
        if word in ("if", "ifdef", "ifndef"):
            holds = self._reading() and self._test(word, rest, place)
            self._conditions.append((place, holds, holds or not self._reading()))
        elif word in ("elif", "else", "endif"):
            if not self._conditions:
                raise TemplateError(f"{place}: this #{word} has no #if.")
            start, _, settled = self._conditions.pop()
            if word != "endif":
                holds = not settled and (word == "else" or self._test("if", rest, place))
                self._conditions.append((start, holds, holds or settled))
        elif not self._reading():
            pass
        elif word == "define":
            self._define(rest, place)
        elif word == "undef":
            self._macros.pop(rest.strip(), None)
        elif word == "include":
            return self._include(rest, place, depth)
        elif word == "pragma":
            if rest.strip() == "once":
                self._once.add(place.path.resolve())
        elif word not in ("", "line", "warning"):
            raise TemplateError(f"{place}: cannot go on past `#{word}{rest[:60]}`. Comments start with //.")
        return []

    def _test(self, word: str, rest: str, place: Place) -> bool:
        if word != "if":
            return (rest.strip() in self._macros) == (word == "ifdef")
        rest = re.sub(
            r"\bdefined\b\s*(?:\(\s*(\w+)\s*\)|(\w+))",
            lambda m: str(int((m[1] or m[2]) in self._macros)),
            rest,
        )
        tokens = self._expand(tokenize(rest, place), frozenset())
        return self._evaluate([Token("NUMBER", "0", place) if t.type == "NAME" else t for t in tokens], place)

    def _define(self, text: str, place: Place) -> None:
        match = _DEFINITION.match(text)
        if match is None:
            raise TemplateError(f"{place}: #define needs a name.")
        parameters = None if match[2] is None else match[2].replace(",", " ").split()
        self._macros[match[1]] = Macro(parameters, tokenize(match[3], place))

    def _include(self, rest: str, place: Place, depth: int) -> list[Token]:
        match = _INCLUDED.match(rest)
        if match is None:
            raise TemplateError(f"{place}: #include needs a file's name in quotes or angle brackets.")
        if _ADMB_HEADERS.fullmatch(match[2]):
            return []
        path = find_file(match[2], place.path.parent)
        if path is None and Path(match[2]).name.lower() == "admb2r.cpp":
            return tokenize(_ADMB2R_GLOBALS, place)
        if path is None:
            if match[1] == "<":
                return []
            raise TemplateError(f"{place}: the included file {place.path.parent / match[2]} does not exist.")
        if path.resolve() in self._once:
            return []
        if depth >= MAX_INCLUDE_DEPTH:
            raise TemplateError(
                f"{place}: includes are nested over {MAX_INCLUDE_DEPTH} deep. Does one include itself?"
            )
        self.files.append(path)
        return self.run(read_lines(path), depth=depth + 1)

    def _expand(self, tokens: list[Token], busy: frozenset[str]) -> list[Token]:
        if not tokens:
            return []
        self._spend(len(tokens), tokens[0].place)
        result: list[Token] = []
        position = 0
        while position < len(tokens):
            token = tokens[position]
            position += 1
            macro = self._macros.get(token.value)
            if macro is None:
                result.append(_own_place(token) if token.value in ("__LINE__", "__FILE__") else token)
                continue
            called = position < len(tokens) and tokens[position].value == "("
            if token.value in busy or (macro.parameters is not None and not called):
                result.append(token)
                continue
            arguments: dict[str, list[Token]] = {}
            if macro.parameters is not None:
                end = closing(tokens, position)
                given = list(_split(tokens[position + 1 : end]))
                if end == len(tokens) or len(given) != max(len(macro.parameters), 1):
                    count = len(macro.parameters)
                    raise TemplateError(
                        f"{token.place}: the macro `{token.value}` takes {count} argument(s)."
                    )
                arguments = dict(zip(macro.parameters, given, strict=False))
                position = end + 1
            try:
                result += self._expand(
                    self._substitute(macro, arguments, token.place, busy), busy | {token.value}
                )
            except RecursionError:
                raise TemplateError(f"{token.place}: macros are nested too deeply.") from None
        return result

    def _substitute(
        self, macro: Macro, arguments: dict[str, list[Token]], place: Place, busy: frozenset[str]
    ) -> list[Token]:
        result: list[Token] = []
        words = ["", *(token.value for token in macro.body), ""]
        for before, token, after in zip(words, macro.body, words[2:], strict=False):
            if token.value == "##" or (token.value == "#" and after in arguments):
                continue
            part = arguments.get(token.value, [Token(token.type, token.value, place)])
            if before == "#" and token.value in arguments:
                text = "".join(t.value for t in part).replace("\\", "\\\\").replace('"', '\\"')
                self._spend(len(text), place)
                part = [Token("TEXT", f'"{text}"', place)]
            elif before == "##" and result and part:
                self._spend(len(result[-1].value), place)
                part = tokenize(result.pop().value + part[0].value, place) + part[1:]
            elif token.value in arguments and after != "##":
                part = self._expand(part, busy)
            result += part
        return result


def _own_place(token: Token) -> Token:
    if token.value == "__LINE__":
        return Token("NUMBER", str(token.place.line), token.place)
    return Token("TEXT", f'"{token.place.path.name}"', token.place)


def _split(tokens: list[Token]) -> Iterator[list[Token]]:
    depth = start = 0
    for position, token in enumerate(tokens):
        depth += (token.value == "(") - (token.value == ")")
        if token.value == "," and depth == 0:
            yield tokens[start:position]
            start = position + 1
    yield tokens[start:]
