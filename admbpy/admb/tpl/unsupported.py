"""What in a template will not run, found without running it or reading its data."""

from pathlib import Path
from typing import Any

from admbpy.admb.tpl.faults import Fault, TemplateError
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.program import Program
from admbpy.admb.tpl.streams import Files

_MOST_FUNCTIONS = 5000


def unsupported(path: Path) -> list[str]:
    """Each as "file, line: what". A function template is checked for the types that it is called with."""
    try:
        program = Program(path, Machine(path.stem, Files(path.parent, path.parent, False, None), ()))
    except TemplateError as error:
        return [str(error)]
    symbols, found = program.symbols, list(program.globals.refused)
    instances: list[Any] = [(position, ()) for position in range(len(symbols.definitions))]
    for instance in instances:
        try:
            if symbols.signature(instance).generics and not instance[1]:
                continue
            unit = program.unit(instance, False)
        except Fault as fault:
            found.append(f"{symbols.definitions[instance[0]].place}: {fault}")
        except TemplateError as error:
            found.append(str(error))
        else:
            found += unit.refused
            called = [link[1] for link in unit.links if link[0] == "function" and link[1] not in instances]
            instances += called[: max(_MOST_FUNCTIONS - len(instances), 0)]
    return list(dict.fromkeys(found))
