"""What in a template will not run, found without running it or reading its data."""

from pathlib import Path

from admbpy.admb.tpl.declarations import Declarations
from admbpy.admb.tpl.expressions import value
from admbpy.admb.tpl.faults import Fault, Place, TemplateError
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.parser import parse, parse_body
from admbpy.admb.tpl.scope import Scope
from admbpy.admb.tpl.sections import Definition, read_source
from admbpy.admb.tpl.statements import Function, declare_lasting
from admbpy.admb.tpl.streams import Files


def unsupported(path: Path) -> list[str]:
    """Each as "file, line: what"."""
    machine = Machine(path.stem, Files(path.parent, path.parent, False, None), ())
    scope, found = Scope(machine, False), []
    try:
        source = read_source(path, lambda tokens, at: bool(value(scope, parse(tokens, "expression", at))([])))
        declarations = Declarations(machine, source, None)
    except TemplateError as error:
        return [str(error)]
    for definition in source.functions:
        machine.functions.setdefault(definition.name, []).append(Function(machine, definition))
    for tokens in source.globals:
        for each in parse_body(tokens)[2]:
            if each[0] == "declaration" and each[3][0].name not in machine.functions:
                declare_lasting(scope, each[1], each, machine.globals)
    sections = [
        Function(
            machine, Definition(f"{name}_SECTION", Place(path, 1), [], tokens, True), declarations.compile
        )
        for name, tokens in source.sections.items()
        if name not in ("RUNTIME", "INITIALIZATION")
    ]
    for function in (*sections, *(each for group in machine.functions.values() for each in group)):
        try:
            found += function.refused()
        except (Fault, TemplateError) as error:
            found.append(f"{function.definition.place}: {error}")
    return found
