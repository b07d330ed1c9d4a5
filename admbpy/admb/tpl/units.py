"""One function of a template as compiled Python, which refers to all else by name and so can be cached."""

import marshal
import re
from typing import NamedTuple

from admbpy.admb.tpl.calls import by_cell
from admbpy.admb.tpl.conversions import construct, fields_of
from admbpy.admb.tpl.expressions import translate
from admbpy.admb.tpl.faults import Fault, Place, TemplateError
from admbpy.admb.tpl.scope import Link, Scope, Value
from admbpy.admb.tpl.statements import Line, Statements, indented
from admbpy.admb.tpl.symbols import Instance, Symbols
from admbpy.admb.tpl.syntax import Tree
from admbpy.admb.tpl.types import Type, pointer_to

_SHORT = 2500
"""A function with fewer tokens is taken to be called often."""
_LOCAL = re.compile(r"§(\d+)§")


class Unit(NamedTuple):
    code: bytes
    """Marshalled. It defines the function `run`."""
    links: dict[Link, str]
    places: list[Place]
    """Of each line of the code."""
    refused: list[str]
    warnings: list[tuple[Place, str]]


def unit_of(symbols: Symbols, instance: Instance, recording: bool) -> Unit:
    definition, signature = symbols.definitions[instance[0]], symbols.signature(instance)
    where = definition.place
    scope = Scope(symbols, definition.member, recording, where, translate)
    scope.in_data_section = definition.name == "DATA_SECTION"
    scope.hot = len(definition.body) < _SHORT and not definition.name.endswith("_SECTION")
    statements = Statements(scope, signature, repr(instance))
    owner = symbols.owner(definition.name)
    arguments = [Line(f"{_enter(scope, owner)} = a0", where)] if owner else []
    for each in signature.parameters:
        arguments.append(Line(f"{scope.add(each.name, each.type, by_cell(each))} = a{len(arguments)}", where))
    opening = [Line(_initialised(scope, *each), where) for each in signature.initialisers]
    try:
        body = opening + statements.statement(symbols.parser(definition.body, instance[1]).body())
    except RecursionError:
        raise TemplateError(f"{scope.place}: the code is nested too deeply.") from None
    if recording:
        body = [Line(f"return called(M, {statements.part(body)}, f, {definition.separable})", where)]
    return finished(statements, len(arguments), arguments + body, where)


def _enter(scope: Scope, owner: Type) -> str:
    """Makes a struct's fields known to its method. Returns the code of the local that holds the struct."""
    slot = scope.add("the struct", owner)
    names = scope.blocks[-1]
    names["this"] = Value(f"block([{slot}])", pointer_to(owner))
    for field in fields_of(scope, owner):
        names[field.name] = translate(scope, ("field", ("name", "the struct"), field.name))
    scope.blocks.append({})
    return slot


def _initialised(scope: Scope, name: str, arguments: list[Tree]) -> str:
    if "the struct" not in scope.blocks[0]:
        raise Fault("only a constructor can have a list of fields after a colon.")
    field = translate(scope, ("field", ("name", "the struct"), name))
    return f"{field.code} = {construct(scope, field.type, [translate(scope, each) for each in arguments])}"


def finished(statements: Statements, arguments: int, body: list[Line], where: Place) -> Unit:
    scope = statements.scope
    frame = f"f = [None] * {scope.size}" if scope.recording or scope.framed else "pass"
    head = f"def run({', '.join(f'a{k}' for k in range(arguments))}):"
    lines = [*statements.parts, Line(head, where), *indented([Line(frame, where), *body])]
    text = _LOCAL.sub(
        lambda match: (
            f"f[{match[1]}]" if scope.recording or int(match[1]) in scope.framed else f"v{match[1]}"
        ),
        "\n".join(line.text for line in lines),
    )
    try:
        code = compile(text, "<template>", "exec", dont_inherit=True)
    except (SyntaxError, RecursionError, MemoryError) as error:
        place = lines[min(getattr(error, "lineno", None) or 1, len(lines)) - 1].place
        raise TemplateError(f"{place}: the code is nested too deeply.") from error
    return Unit(
        marshal.dumps(code), scope.links, [line.place for line in lines], statements.refused, scope.warnings
    )
