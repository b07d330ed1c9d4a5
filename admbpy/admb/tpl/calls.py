"""Calls of the template's own functions, of the library, of methods and of constructors."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from admbpy.admb.tpl import library
from admbpy.admb.tpl.arrays import CONVERT, NUMBER, Array, allocate, content, describe, to_index, to_string
from admbpy.admb.tpl.faults import Fault, warn
from admbpy.admb.tpl.machine import Machine, Variable
from admbpy.admb.tpl.parser import Parameter, Tree
from admbpy.admb.tpl.scope import Code, Frame, Scope
from admbpy.admb.tpl.types import (
    AUTO,
    INPUT,
    INT,
    OUTPUT,
    RANDOM,
    SPLINE,
    STRING,
    STRINGS,
    VARIABLE,
    VOID,
    Type,
)


class Argument(NamedTuple):
    tree: Tree
    value: Code
    place: Callable[[], Code]
    """Compiles code for the argument's cell, for a parameter that is a reference."""


def _unknown(what: str) -> Fault:
    return Fault(f"{what} is neither declared in the template nor something of ADMB's that admbpy supports.")


def named(scope: Scope, name: str) -> Code:
    """A name that is not a variable: a constant, something of ADMB's own, or a function as an argument."""
    machine = scope.machine
    if name in library.CONSTANTS:
        constant = library.CONSTANTS[name]
        return lambda f: constant
    if name in library.STATE:
        return lambda f: library.STATE[name](machine)
    functions = machine.functions.get(name.removeprefix("model_parameters::"))
    if not functions:
        raise _unknown(f"`{name}`")
    return lambda f: lambda *given: functions[0].call(list(given))


def function(scope: Scope, name: str, arguments: list[Argument]) -> Code:
    own = scope.machine.functions.get(name.removeprefix("model_parameters::"), [])
    own = [each for each in own if scope.member or not each.definition.member]
    fitting = [each for each in own if each.takes(len(arguments))]
    if not fitting:
        if own and name not in library.FUNCTIONS:
            raise Fault(f"`{name}` ({own[0].definition.place}) does not take {len(arguments)} argument(s).")
        return _library_call(scope, name, arguments)

    if fitting[0].definition.separable and any(each.random for each in scope.machine.estimated):
        for argument in arguments:
            root = argument.tree
            while root[0] in ("call", "subscript"):
                root = root[1]
            variable = _declared(scope, root)
            if scope.type_of(argument.tree).kind == VARIABLE and not (variable and variable.members):
                warn(
                    fitting[0].definition.place,
                    f"the SEPARABLE_FUNCTION `{name}` is given a value that is computed from parameters. admbpy "
                    "gives the true Laplace approximation; ADMB loses that dependence, and gives another objective.",
                )
    given = [
        argument.place()
        if any(each.signature.parameters[i].reference for each in fitting)
        else argument.value
        for i, argument in enumerate(arguments)
    ]
    if len(fitting) == 1 and name not in library.FUNCTIONS:
        call = fitting[0].call
        return lambda f: call([argument(f) for argument in given])

    kinds = [scope.type_of(argument.tree).kind for argument in arguments]

    def overloaded(f: Frame) -> Any:
        values = [argument(f) for argument in given]
        costs = [sum(map(_mismatch, each.signature.parameters, values, kinds)) for each in fitting]
        if min(costs) < _IMPOSSIBLE:
            return fitting[costs.index(min(costs))].call(values)
        entry = library.FUNCTIONS.get(name)
        if entry is None or entry.references or entry.needs:
            raise Fault(f"no version of `{name}` takes arguments of these types.")
        return entry.function(*map(content, values))

    return overloaded


_IMPOSSIBLE = 1000


def _mismatch(parameter: Parameter, argument: Any, kind: int) -> int:
    argument, wanted = content(argument), parameter.type
    if isinstance(argument, Array):
        if argument.rank != max(wanted.rank, wanted.kind == STRINGS):
            return _IMPOSSIBLE
    elif wanted.rank or isinstance(argument, NUMBER) != (wanted.kind <= VARIABLE):
        return _IMPOSSIBLE
    if max(kind, wanted.kind) > VARIABLE:
        return 0
    # ADMB's variables never become constants unasked, so such a version is not a candidate at all.
    return _IMPOSSIBLE if kind == VARIABLE != wanted.kind else abs(wanted.kind - kind)


def _library_call(scope: Scope, name: str, arguments: list[Argument]) -> Code:
    if name.startswith("gradient_structure::set_"):
        return lambda f: None
    entry = library.FUNCTIONS.get(name)
    if entry is None:
        raise _unknown(f"the function `{name}`")
    given = [each.place() if i in entry.references else each.value for i, each in enumerate(arguments)]
    if entry.needs == "machine":
        given.insert(0, lambda f: scope.machine)
    elif entry.needs == "kinds":
        kinds = [scope.type_of(argument.tree).kind for argument in arguments]
        given.insert(0, lambda f: kinds)
    call = entry.function
    if not _accepts(call, len(given)):
        raise Fault(f"admbpy has no version of `{name}` that takes {len(arguments)} argument(s).")
    if len(given) == 1:
        only = given[0]
        return lambda f: call(only(f))
    return lambda f: call(*[argument(f) for argument in given])


def _accepts(call: Any, count: int) -> bool:
    code = call.__code__
    most = count if code.co_flags & inspect.CO_VARARGS else code.co_argcount
    return bool(code.co_argcount - len(call.__defaults__ or ()) <= count <= most)


def _declared(scope: Scope, tree: Tree) -> Variable | None:
    found = scope.find(tree[2]) if tree[0] == "name" else None
    return found if isinstance(found, Variable) and found.declared else None


def active(scope: Scope, owner: Tree, indices: list[Code]) -> Code:
    variable = _declared(scope, owner)
    if variable is None or variable.declared is None or variable.declared.role not in ("parameter", "random"):
        raise Fault("`active` needs the name of a parameter, or a member of a collection of parameters.")

    def run(f: Frame) -> bool:
        if not indices:
            return any(map(scope.machine.is_activated, variable.members.values()))
        key = tuple(to_index(index(f)) for index in indices)
        if key not in variable.members:
            raise Fault(f"`{variable.name}` has no member {', '.join(map(str, key))}.")
        return scope.machine.is_activated(variable.members[key])

    return run


def attribute(scope: Scope, owner: Tree, compute: Code, name: str) -> Code:
    variable = _declared(scope, owner)
    if name == "sd" and variable and variable.declared and variable.declared.role in ("sdreport", "likeprof"):
        return lambda f: variable.sd
    if name == "gmax":
        return lambda f: scope.machine.gmax[0]
    if name == "phase_start":
        return lambda f: compute(f).phase
    raise _unknown(f"`.{name}`")


def method(scope: Scope, owner: Tree, where: Code, name: str, arguments: list[Argument]) -> Code:
    machine = scope.machine
    given = [argument.value for argument in arguments]
    variable = _declared(scope, owner)
    if variable and name in library.DECLARED_METHODS:
        call = library.DECLARED_METHODS[name]
        return lambda f: call(machine, variable, *[argument(f) for argument in given])
    if name not in library.METHODS:
        raise _unknown(f"the method `.{name}`")
    call = library.METHODS[name]
    if not _accepts(call, len(given) + 2):
        raise Fault(f"admbpy has no version of `.{name}` that takes {len(given)} argument(s).")
    reshapes = name in ("shift", "rowshift", "colshift", "allocate", "deallocate") and scope.is_stored(owner)

    def run(f: Frame) -> Any:
        if reshapes:
            machine.paths.insist()
        target = where(f)
        return call(
            machine, target if name == "initialize" else content(target), *[each(f) for each in given]
        )

    return run


def convert(type: Type, value: Any) -> Any:
    """A value as the initial one of a variable, a parameter or a result.

    An array of the same kind is shared.
    """
    if type.is_cell:
        return CONVERT[type.kind](value)
    if not type.rank:
        return value
    if not isinstance(value, Array) or value.rank != type.rank:
        raise Fault(f"{describe(Array(1, [], type.rank, INT))} is needed here, not {describe(value)}.")
    return value.alias() if value.kind == type.kind else value.converted(type.kind)


def construct(machine: Machine, type: Type, given: list[Any]) -> Any:
    if type.kind in (VOID, AUTO):
        return given[0] if given else None
    if not given:
        return machine.blank(type)
    if type.rank and len(given) == 2 * type.rank:
        return allocate(given, type.kind)
    if type.rank == 1 and len(given) == 1 and isinstance(given[0], str):
        return Array(1, library.listed_numbers(given[0]), 1, VARIABLE).converted(type.kind)
    if type.kind in (OUTPUT, INPUT):
        stream = machine.blank(type)
        stream.open(to_string(given[0]), *map(to_index, given[1:2]))
        return stream
    if type.kind == STRINGS and len(given) == 2:
        return allocate(given, STRING)
    if type.kind == RANDOM:
        return library.Generator(to_index(given[0]))
    if type.kind == SPLINE:
        return library.Spline(*given)
    if len(given) > 1:
        raise Fault(f"this type cannot be made from {len(given)} arguments.")
    return convert(type, given[0])
