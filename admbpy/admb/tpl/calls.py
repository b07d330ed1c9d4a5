"""Calls of the template's own functions, of the library and of methods, chosen by the types of the arguments."""

import inspect

from admbpy.admb.tpl import library
from admbpy.admb.tpl.conversions import IMPOSSIBLE, bind, cell, construct, convert, cost, exact, shares
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.operators import elementwise
from admbpy.admb.tpl.parser import Parameter, Signature
from admbpy.admb.tpl.scope import Scope, Value
from admbpy.admb.tpl.symbols import Instance
from admbpy.admb.tpl.types import (
    C_STRING,
    DOUBLE,
    GENERIC,
    INPUT,
    LIST,
    NOTHING,
    OPAQUE,
    OUTPUT,
    RANDOM,
    VARIABLE,
    Type,
)

_ALWAYS_DECLARED = frozenset(
    "abs fabs min max pow exp log sqrt square sum mean norm norm2 value mfexp".split()
)
"""Where the template adds a version of one of these, ADMB's own still takes the arguments that suit it."""
_ELEMENTWISE = {name: (name, 1) for name in ("exp", "mfexp", "log", "sqrt", "square")}
_ELEMENTWISE |= {"elem_prod": ("*", 2), "elem_div": ("/", 2), "norm2": ("square", 1)}
"""The library's functions that can be part of a formula: the operation, and the number of arguments."""
_FAMILIES = {INPUT: "input", OUTPUT: "output", RANDOM: "generator", LIST: "list"}


def unknown(what: str) -> Fault:
    return Fault(f"{what} is neither declared in the template nor something of ADMB's that admbpy supports.")


def by_cell(parameter: Parameter) -> bool:
    """Whether the function is given the argument's cell. So it is for a `char*`, which it may write through."""
    return parameter.type.is_cell and (
        parameter.reference or shares(parameter.type) or parameter.type == C_STRING
    )


def function(
    scope: Scope, name: str, given: list[Value], types: tuple[Type, ...] = (), owner: Value | None = None
) -> Value:
    """`types` are those in angle brackets after the name of a function template, and `owner` is a method's struct."""
    this = scope.find("the struct")
    if owner is None and this and f"{this.type.name}::{name}" in scope.symbols.functions:
        owner = this
    if owner is not None:
        name = f"{owner.type.name}::{name}"
    symbols, bare = scope.symbols, name.removeprefix("model_parameters::").removeprefix("::")
    named = symbols.functions.get(bare, [])
    members = [k for k in named if symbols.definitions[k].member and scope.member and name[0] != ":"]
    own = members + [k for k in named if not symbols.definitions[k].member]
    fits, complaint = [], None
    for position in own:
        try:
            instance = _instance(scope, position, given, types)
            signature = symbols.signature(instance)
        except Fault as fault:
            complaint = fault
            continue
        if (
            sum(each.default is None for each in signature.parameters)
            <= len(given)
            <= len(signature.parameters)
        ):
            costs = [cost(value, each.type) for value, each in zip(given, signature.parameters, strict=False)]
            fits.append((sum(costs), bool(instance[1]), position, instance))
    best = min(fits, default=None)
    if bare in library.FUNCTIONS and (
        best is None or best[0] >= (2 if bare in _ALWAYS_DECLARED and not members else IMPOSSIBLE)
    ):
        return _library_call(scope, bare, given)
    if best is None and bare.startswith("gradient_structure::set_"):
        return Value("None", NOTHING)
    if best is None:
        if own and complaint is None:
            raise Fault(
                f"`{name}` ({symbols.definitions[own[0]].place}) does not take {len(given)} argument(s)."
            )
        raise complaint or unknown(f"the function `{name}`")
    if best[0] >= IMPOSSIBLE and len(fits) > 1:
        raise Fault(f"no version of `{name}` takes arguments of these types.")
    return _own_call(scope, best[-1], given, owner)


def _instance(scope: Scope, position: int, given: list[Value], types: tuple[Type, ...]) -> Instance:
    signature = scope.symbols.signature((position, ()))
    found = dict(zip(signature.generics, types, strict=False))
    for parameter, value in zip(signature.parameters, given, strict=False):
        pattern, type = parameter.type, value.type
        while pattern.item and type.item and pattern.kind == type.kind:
            pattern, type = pattern.item, type.item
        if pattern.kind == GENERIC:
            found.setdefault(pattern.name, type._replace(name="") if type.name == "prevariable" else type)
    if len(found) < len(signature.generics):
        raise Fault(
            f"the types of the function template `{signature.name}` cannot be told from its arguments."
        )
    return position, tuple(found.items())


def _own_call(scope: Scope, instance: Instance, given: list[Value], owner: Value | None) -> Value:
    signature, definition = scope.symbols.signature(instance), scope.symbols.definitions[instance[0]]
    if definition.separable:
        _warn_of_derived_values(scope, signature, given)
    blocks, scope.blocks = scope.blocks, [{}]
    try:
        defaults = [scope.translate(scope, each.default or ()) for each in signature.parameters[len(given) :]]
    finally:
        scope.blocks = blocks
    codes = [
        (bind if each.reference or by_cell(each) else convert)(scope, value, each.type)
        for each, value in zip(signature.parameters, [*given, *defaults], strict=True)
    ]
    if (owner is None) != (scope.symbols.owner(definition.name) is None):
        raise Fault(f"`{definition.name}` needs its struct.")
    callee = scope.link("function", instance)
    if owner and definition.name == f"{owner.type.name}::{owner.type.name}":
        return Value(f"constructed({', '.join([callee, owner.code, *codes])})", owner.type)
    code = f"{callee}({', '.join([owner.code, *codes] if owner else codes)})"
    return Value(
        code, signature.result, ("object",) if signature.reference and not signature.result.is_cell else None
    )


def _warn_of_derived_values(scope: Scope, signature: Signature, given: list[Value]) -> None:
    roles = [
        variable.declared.role for variable in scope.symbols.machine.members.values() if variable.declared
    ]
    for value in given:
        variable = scope.declared(value)
        estimated = variable and variable.declared.role in ("parameter", "random")
        if value.type.kind == VARIABLE and not estimated and "random" in roles:
            message = (
                f"the SEPARABLE_FUNCTION `{signature.name}` is given a value that is computed from parameters. admbpy "
                "gives the true Laplace approximation; ADMB loses that dependence, and gives another objective."
            )
            scope.warnings.append((scope.place, message))
            return


def _library_call(scope: Scope, name: str, given: list[Value], shown: str = "") -> Value:
    entry, types = library.FUNCTIONS[name], [each.type for each in given]
    codes = ["M" if need == "machine" else scope.link("value", tuple(types)) for need in entry.needs.split()]
    code = entry.function.__code__
    most = len(given) + len(codes) if code.co_flags & inspect.CO_VARARGS else code.co_argcount
    if not code.co_argcount - len(entry.function.__defaults__ or ()) <= len(given) + len(codes) <= most:
        count = len(given) - bool(shown)
        raise Fault(f"admbpy has no version of `{shown or name}` that takes {count} argument(s).")
    result = entry.result if isinstance(entry.result, Type) else entry.result(types)
    if given and all(each.rank == 1 and each.kind in (DOUBLE, VARIABLE) for each in types):
        if _ELEMENTWISE.get(name, ("", 0))[1] == len(given):
            return elementwise(scope, _ELEMENTWISE[name][0], given, result, name == "norm2")
        if name == "sum" and given[0].formula:
            return elementwise(scope, given[0].formula[0], list(given[0].formula[1:]), result, True)
    if (
        entry.scalar
        and len(given) == entry.scalar.__code__.co_argcount
        and all(each.is_number for each in types)
    ):
        reals = [convert(scope, each, Type(VARIABLE)) for each in given]
        return Value(f"{scope.link('scalar', name)}({', '.join(reals)})", result)
    for position, value in enumerate(given):
        codes.append(
            cell(scope, value) if position in entry.references and value.type.is_cell else exact(value).code
        )
    return Value(f"{scope.link('library', name)}({', '.join(codes)})", result)


def method(scope: Scope, owner: Value, name: str, given: list[Value]) -> Value:
    type, variable = owner.type, scope.declared(owner)
    if variable and owner.variable and f"declared.{name}" in library.FUNCTIONS:
        whole = Value(scope.link("variable", *owner.variable[1:]), Type(OPAQUE))
        return _library_call(scope, f"declared.{name}", [whole, *given], f".{name}")
    families = (
        ["array"] if type.rank else ["number"] if type.is_number else ["string"] if type.is_text else []
    )
    families += [type.name, _FAMILIES.get(type.kind, "")] if not families else []
    found = next((key for family in families if (key := f"{family}.{name}") in library.FUNCTIONS), None)
    if found is None:
        raise unknown(f"the method `.{name}` of {type}")
    if type.kind == LIST:
        return _list_call(scope, found, owner, given)
    result = _library_call(scope, found, [owner, *given], f".{name}")
    if library.FUNCTIONS[found].reshapes and owner.place and scope.recording:
        return result._replace(code=f"(P.insist() or {result.code})")
    return result


def _list_call(scope: Scope, name: str, owner: Value, given: list[Value]) -> Value:
    """A `std::vector` holds copies, of its own type."""
    item = owner.type.inner
    if name in ("list.resize", "list.assign") and 1 <= len(given) <= 2:
        given = [given[0], Value(f"lambda: {construct(scope, item, given[1:])}", Type(OPAQUE))]
    elif name == "list.emplace_back":
        given = [Value(construct(scope, item, given), item)]
    elif name in ("list.push_back", "list.insert") and given:
        given = [*given[:-1], Value(convert(scope, given[-1], item), item)]
    return _library_call(scope, name, [owner, *given], name[4:])
