"""A template's functions, translated when they are first called and linked to the variables of one run."""

import contextlib
import functools
import hashlib
import marshal
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from admbpy.admb.tpl import library, runtime
from admbpy.admb.tpl.conversions import condition
from admbpy.admb.tpl.declarations import Declarations
from admbpy.admb.tpl.expressions import translate
from admbpy.admb.tpl.faults import FAULTS, PLACES, Fault, Place, TemplateError, located, warn
from admbpy.admb.tpl.formulas import function_of
from admbpy.admb.tpl.machine import Machine
from admbpy.admb.tpl.parser import Parser, Signature
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.scope import Link, Scope
from admbpy.admb.tpl.sections import Definition, read_source
from admbpy.admb.tpl.statements import Line, Statements
from admbpy.admb.tpl.symbols import Instance, Symbols
from admbpy.admb.tpl.types import NOTHING
from admbpy.admb.tpl.units import Unit, finished, unit_of
from admbpy.core import cache

_WORTH_CACHING = 1500
"""Tokens in one function."""
_LOADING = ("TOP_OF_MAIN_SECTION", "DATA_SECTION", "PARAMETER_SECTION", "PRELIMINARY_CALCS_SECTION")
"""These run once, before any snapshot."""
_ADMB_CLASSES = ("function_minimizer", "initial_params", "laplace_approximation_calculator", "ad_comm", "fmm")
_NOT_CODE = ("RUNTIME", "INITIALIZATION")


class Program:
    """Making one reads and declares, but runs nothing."""

    def __init__(self, path: Path, machine: Machine, start_values: Iterator[float] | None = None) -> None:
        self.machine = machine
        self.symbols = symbols = Symbols(machine)
        self._functions: dict[tuple[Instance, bool], Callable[..., Any]] = {}
        self.source = source = read_source(path, self._condition)
        for definition in source.functions:
            symbols.define(definition)
            owner, _, name = definition.name.rpartition("::")
            if owner in _ADMB_CLASSES and name != "mcmc_eval":
                warn(definition.place, f"in ADMB this replaces `{definition.name}`. admbpy does not run it.")
        sections = {
            name: symbols.define(Definition(f"{name}_SECTION", tokens[0].place, [], tokens, True))
            for name, tokens in source.sections.items()
            if tokens and name not in _NOT_CODE
        }
        self.globals = self._globals(Place(path, 1))
        """The code that gives the variables of the GLOBALS_SECTION their first values."""
        self._declarations = Declarations(machine, source, start_values)
        symbols.initial = self._declarations.initial
        # Translating `!!CLASS` declares a member, which other functions need to know of.
        self._early = {
            sections[name]: unit_of(symbols, sections[name], False)
            for name in ("DATA", "PARAMETER")
            if any(token.type == "CLASS" for token in source.sections[name])
        }

    def _statements(self, place: Place) -> Statements:
        return Statements(Scope(self.symbols, False, False, place, translate), Signature("", NOTHING, []), "")

    def _condition(self, tokens: list[Token], place: Place) -> bool:
        statements, parser = self._statements(place), self.symbols.parser(tokens)
        try:
            holds = condition(statements.scope, translate(statements.scope, parser.expression()))
            parser.expect("")
            return bool(
                self.linked(finished(statements, 0, [Line(f"return {holds}", place)], place), False)()
            )
        except FAULTS as error:
            raise located(error, place) from error

    def _globals(self, start: Place) -> Unit:
        """What cannot be declared, such as a class, is passed over, so that only a use of it is an error."""
        symbols, statements, lines = self.symbols, self._statements(start), []
        for tokens in self.source.globals:
            with contextlib.suppress(Fault, RecursionError):
                prototype = Parser(tokens, symbols.types, symbols.structs).signature()
                if prototype.name in symbols.functions:
                    symbols.prototypes.append(prototype)
                    continue
            with contextlib.suppress(TemplateError, RecursionError):
                for tree in Parser(tokens, symbols.types, symbols.structs).body()[2]:
                    if tree[0] == "declaration" and not any(
                        each.name in symbols.functions for each in tree[2]
                    ):
                        try:
                            lines += statements.lasting(tree[1], tree[2], "globals")
                        except Fault as fault:
                            statements.refused.append(f"{tree[1]}: {fault}")
        return finished(statements, 0, lines, start)

    def unit(self, instance: Instance, recording: bool) -> Unit:
        if instance in self._early:
            return self._early[instance]
        definition = self.symbols.definitions[instance[0]]
        if len(definition.body) < _WORTH_CACHING:
            return unit_of(self.symbols, instance, recording)
        # The date and the time are among a function's tokens, though not in its file.
        texts = [token.value for token in definition.body if token.type == "TEXT"]
        key = repr((self._digest, instance, recording, texts))
        if kept := cache.read(key, "template"):
            return pickle.loads(kept)
        unit = unit_of(self.symbols, instance, recording)
        cache.write(key, "template", pickle.dumps(unit))
        return unit

    @functools.cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(sys.version.encode())
        for path in (*sorted(Path(__file__).parent.rglob("*.py")), *self.source.files):
            digest.update(f"{path}\0".encode(errors="replace") + path.read_bytes())
        return digest.hexdigest()

    def function(self, instance: Instance, recording: bool) -> Callable[..., Any]:
        if (instance, recording) not in self._functions:
            unit = self.unit(instance, recording)
            if self.symbols.definitions[instance[0]].name not in _LOADING:
                self.machine.touch(self._resolved(link) for link in unit.links if link[0] == "box")
            self._functions[instance, recording] = self.linked(unit, recording)
        return self._functions[instance, recording]

    def call(self, instance: Instance) -> None:
        self.function(instance, self.machine.paths.recorder is not None)()

    def linked(self, unit: Unit, recording: bool) -> Callable[..., Any]:
        machine = self.machine
        for place, message in unit.warnings:
            if place not in machine.warned:
                machine.warned.add(place)
                warn(place, message)
        names = {
            **runtime.NAMES,
            "M": machine,
            "P": machine.paths,
            "write": machine.paths.write,
            PLACES: unit.places,
        }
        for link, name in unit.links.items():
            lazy = link[0] in ("function", "formula")
            names[name] = self._stub(link, recording, names, name) if lazy else self._resolved(link)
        exec(marshal.loads(unit.code), names)
        return names["run"]

    def _stub(self, link: Any, recording: bool, names: dict[str, Any], name: str) -> Callable[..., Any]:
        def first_call(*arguments: Any) -> Any:
            names[name] = (self.function if link[0] == "function" else function_of)(link[1], recording)
            return names[name](*arguments)

        return first_call

    def _resolved(self, link: Link) -> Any:
        match link:
            case ("box" | "variable" as sort, str(table), name):
                variable = getattr(self.machine, table)[name]
                return variable.box if sort == "box" else variable
            case ("static", str(key)):
                return self.machine.static(key)
            case ("library", str(name)):
                return library.FUNCTIONS[name].function
            case ("scalar", str(name)):
                return library.FUNCTIONS[name].scalar
            case ("constant", str(name)):
                return library.CONSTANTS[name][0]
            case ("value", value):
                return value
        return self._declarations.declare
