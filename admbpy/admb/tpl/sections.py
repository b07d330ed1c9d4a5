"""A template's sections and functions, as tokens. Nothing is parsed until it is about to run."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from admbpy.admb.tpl.faults import Place, TemplateError
from admbpy.admb.tpl.preprocess import Line, Preprocessor, Token, closing, read_lines, tokenize

_SECTIONS = [
    "DATA",
    "INITIALIZATION",
    "PARAMETER",
    "PRELIMINARY_CALCS",
    "PROCEDURE",
    "REPORT",
    "RUNTIME",
    "TOP_OF_MAIN",
    "GLOBALS",
    "BETWEEN_PHASES",
    "FINAL",
]
_HEADING = re.compile(r"\s*(?:([A-Z_]+)_SECTION|((?:SEPARABLE_|NORMAL_PRIOR_)?FUNCTION))\b(.*)")
_DECLARATION = re.compile(r"\s*(\w+)\s+([A-Za-z_].*)")
_CALCS = re.compile(r"\s*(LOCAL|LOC|END)_CALCS?\b;?(.*)")


@dataclass
class Definition:
    """A function: its heading and its body."""

    name: str
    place: Place
    heading: list[Token]
    body: list[Token]
    member: bool
    """Whether it sees what the data and parameter sections declare, as those of GLOBALS_SECTION do not."""
    separable: bool = False


@dataclass
class Source:
    path: Path
    files: list[Path] = field(default_factory=list)
    sections: dict[str, list[Token]] = field(default_factory=dict)
    functions: list[Definition] = field(default_factory=list)
    globals: list[list[Token]] = field(default_factory=list)
    """All in GLOBALS_SECTION that is not a function with its body."""


def read_source(path: Path, evaluate: Callable[[list[Token], Place], bool]) -> Source:
    """`evaluate` decides the condition of an `#if`."""
    source = Source(path)
    preprocessor = Preprocessor(evaluate)
    # Wherever it stands in the template, GLOBALS_SECTION is compiled first.
    for kind, place, lines in sorted(_split(read_lines(path)), key=lambda part: part[0] != "GLOBALS"):
        if kind == "GLOBALS":
            _add_globals(source, preprocessor.run(lines))
        elif kind.endswith("FUNCTION"):
            source.functions.append(_function(preprocessor.run(lines), place, kind.startswith("SEPARABLE")))
        elif kind in source.sections and kind not in ("INITIALIZATION", "RUNTIME", "TOP_OF_MAIN"):
            raise TemplateError(f"{place}: the template has a second {kind}_SECTION.")
        elif kind in ("DATA", "PARAMETER"):
            source.sections[kind] = preprocessor.run(_inline_code(lines), _scan_declaration)
        else:
            source.sections.setdefault(kind, []).extend(preprocessor.run(lines))
    preprocessor.finish()
    for kind in ("DATA", "PARAMETER", "PROCEDURE"):
        if kind not in source.sections:
            raise TemplateError(f"{path} has no {kind}_SECTION, which every template needs.")
    source.files = [path, *preprocessor.files]
    return source


def _split(lines: list[Line]) -> list[tuple[str, Place, list[Line]]]:
    parts: list[tuple[str, Place, list[Line]]] = []
    for place, text in lines:
        heading = _HEADING.match(text)
        if heading and (not text[0].isspace() or heading[2] or heading[1] in _SECTIONS):
            if heading[1] and heading[1] not in _SECTIONS:
                raise TemplateError(f"{place}: admbpy does not know {heading[1]}_SECTION.")
            parts.append((heading[1] or heading[2], place, [(place, heading[3].lstrip(" \t;"))]))
        elif parts:
            parts[-1][2].append((place, text))
        elif text:
            raise TemplateError(f"{place}: a template must begin with a section, such as DATA_SECTION.")
    return parts


def _inline_code(lines: list[Line]) -> Iterator[Line]:
    """Marks the lines that are declarations with a leading @, and strips the marks of those that are code."""
    opened = False  # As in ADMB, the end of the section also ends LOCAL_CALCS.
    for place, text in lines:
        calcs = _CALCS.match(text)
        stripped = text.lstrip()
        if calcs:
            opened = calcs[1] != "END"
            yield place, calcs[2]
        elif stripped.startswith("!!"):
            yield place, re.sub(r"^CLASS\b(.*?);?$", r"@CLASS \1;", stripped[2:].lstrip())
        elif opened or stripped.startswith("#") or not stripped.strip("; \t"):
            yield place, text
        else:
            yield place, "@" + stripped


def _scan_declaration(text: str, place: Place) -> list[Token]:
    if not text.startswith("@"):
        return tokenize(text, place)
    match = _DECLARATION.fullmatch(text[1:])
    if match is None:
        raise TemplateError(
            f"{place}: {text[1:60]!r} is not a declaration. Code in this section starts with !! or stands "
            "between LOCAL_CALCS and END_CALCS."
        )
    tokens = tokenize(match[2], place)
    if match[1] == "CLASS":
        return [Token("CLASS", "CLASS", place), *tokens]
    end = closing(tokens, 1) + 1 if len(tokens) > 1 and tokens[1].value == "(" else 1
    rest = match[2].partition(";")[2].strip("; \t")
    if end > len(tokens) or (end < len(tokens) and tokens[end].value != ";"):
        raise TemplateError(
            f"{place}: a declaration is a type, one name and its bounds in brackets, on one line."
        )
    following = _scan_declaration("@" + rest, place) if rest else []
    return [Token("DECLARE", match[1], place), *tokens[:end], Token("SIGN", ";", place), *following]


def _function(tokens: list[Token], place: Place, separable: bool) -> Definition:
    first_line = [token.value for token in tokens if token.place == place]
    if not first_line:
        raise TemplateError(f"{place}: FUNCTION needs a name.")
    if "(" in first_line[1:]:
        opening = first_line.index("(", 1)
        name, end = first_line[opening - 1], closing(tokens, opening) + 1
    else:
        end = len(first_line) - (first_line[-1] == ";")
        name = first_line[end - 1]
    return Definition(name, place, tokens[:end], tokens[end:], True, separable)


def _take_methods(source: Source, owner: str, tokens: list[Token]) -> list[Token]:
    """Adds a struct's functions to the template's, as `owner::name`, and returns the tokens of its fields."""
    fields: list[Token] = []
    item: list[Token] = []
    position = 0
    while position < len(tokens):
        token, words = tokens[position], [each.value for each in item]
        end = closing(tokens, position) if token.value in ("(", "{") else position
        is_function = "(" in words[1:] and "=" not in words[: words.index("(", 1)]
        if token.value == ":" and words in (["public"], ["private"], ["protected"]):
            item = []
        elif token.value in ("{", ";") and is_function:
            at, body = words.index("(", 1) - 1, tokens[position + 1 : end]
            if "~" in words[:at] and not body and token.value == "{":
                pass
            elif {"~", "operator", "static", "friend"} & {*words}:
                fields += [
                    *item,
                    Token("SIGN", ";", token.place),
                ]  # The parser then refuses the whole struct.
            else:
                item[at] = Token("NAME", f"{owner}::{words[at]}", token.place)
                item = [each for each in item if each.value not in ("virtual", "explicit")]
                if token.value == "{":
                    source.functions.append(
                        Definition(f"{owner}::{words[at]}", item[0].place, item, body, False)
                    )
                else:
                    source.globals.append([*item, token])
            item = []
        elif token.value == ";":
            fields, item = [*fields, *item, token] if item else fields, []
        else:
            item += tokens[position : end + 1]
        position = end + 1
    return fields


def _add_globals(source: Source, tokens: list[Token]) -> None:
    """What is not understood is passed over here, so that only a use of it is an error."""
    start = here = 0
    while here < len(tokens):
        value = tokens[here].value
        item = (
            [t for t in tokens[start:here] if t.value not in ("static", "extern")]
            if value in ("{", ";")
            else []
        )
        words = [token.value for token in item]
        end = closing(tokens, here) if value in ("(", "{") else here
        if end == len(tokens):
            raise TemplateError(f"{tokens[here].place}: this bracket is never closed.")
        if value == "{" and "(" in words[1:] and "=" not in words[: words.index("(", 1)]:
            name = words[words.index("(", 1) - 1]
            source.functions.append(Definition(name, item[0].place, item, tokens[here + 1 : end], False))
            start = end + 1
        elif value == "{" and len(words) == 2 and words[0] in ("struct", "class"):
            fields = _take_methods(source, words[1], tokens[here + 1 : end])
            tokens[start:end] = [Token("NAME", "struct", item[0].place), item[1], tokens[here], *fields]
            end = start + 3 + len(fields)
        elif value == "{" and words in (["namespace"], ['"C"']):
            _add_globals(source, tokens[here + 1 : end])
            start = end + 1
        elif value == "{" and words[:1] == ["namespace"]:
            start = end + 1
        elif value == ";":
            source.globals.append([*item, tokens[here]])
            start = here + 1
        here = end + 1
    if start < len(tokens):
        raise TemplateError(f"{tokens[start].place}: this declaration in GLOBALS_SECTION has no semicolon.")
