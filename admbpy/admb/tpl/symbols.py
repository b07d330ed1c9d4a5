"""The names that a whole template shares: its types, structs, functions and lasting variables."""

from admbpy.admb.tpl.faults import Fault, TemplateError
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.parser import Declarator, Parser, Signature
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.sections import Definition
from admbpy.admb.tpl.types import NOTHING, STRUCT, STRUCTS, TYPES, Type

Instance = tuple[int, tuple[tuple[str, Type], ...]]
"""The position of a function's definition and, if it is a template, the type that each of its names stands for."""


class Symbols:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self.types = dict(TYPES)
        self.structs = {
            name: [Declarator(field, type, False, [], []) for field, type in fields]
            for name, fields in STRUCTS.items()
        }
        self.definitions: list[Definition] = []
        self.functions: dict[str, list[int]] = {}
        self.prototypes: list[Signature] = []
        self.initial: dict[str, list[Token]] = {}
        """The values of the INITIALIZATION_SECTION."""
        self._signatures: dict[Instance, Signature] = {}

    def define(self, definition: Definition) -> Instance:
        self.functions.setdefault(definition.name, []).append(len(self.definitions))
        self.definitions.append(definition)
        return len(self.definitions) - 1, ()

    def owner(self, name: str) -> Type | None:
        """The struct that a function of this name is a method of."""
        prefix = name.rpartition("::")[0]
        return Type(STRUCT, 0, prefix) if prefix in self.structs else None

    def parser(self, tokens: list[Token], bindings: tuple[tuple[str, Type], ...] = ()) -> Parser:
        """A member hides a type of its name."""
        names = {name: type for name, type in self.types.items() if name not in self.machine.members}
        return Parser(tokens, names | dict(bindings), self.structs)

    def signature(self, instance: Instance) -> Signature:
        if instance not in self._signatures:
            definition = self.definitions[instance[0]]
            found = Signature(definition.name, NOTHING, [])
            if definition.heading:
                try:
                    found = self.parser(definition.heading, instance[1]).signature()
                except (Fault, TemplateError) as fault:
                    raise Fault(
                        f"`{definition.name}` cannot be called. {definition.place}: {fault}"
                    ) from None
            self._signatures[instance] = self._with_defaults(found)
        return self._signatures[instance]

    def _with_defaults(self, signature: Signature) -> Signature:
        """The default arguments may be in a prototype."""
        for prototype in self.prototypes:
            types = [[each.type for each in one.parameters] for one in (prototype, signature)]
            if prototype.name == signature.name and types[0] == types[1]:
                pairs = zip(signature.parameters, prototype.parameters, strict=True)
                return signature._replace(
                    parameters=[a._replace(default=a.default or b.default) for a, b in pairs]
                )
        return signature
