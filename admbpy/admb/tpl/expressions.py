"""The tree of an expression becomes Python code with a C++ type."""

from collections.abc import Callable
from typing import Any

from admbpy.admb.tpl import calls, library
from admbpy.admb.tpl.conversions import (
    BRACES,
    cell,
    condition,
    construct,
    convert,
    exact,
    fields_of,
    full_type,
    index,
    number,
)
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.operators import assignment, binary, common, elementwise
from admbpy.admb.tpl.scope import Scope, Value
from admbpy.admb.tpl.syntax import Tree
from admbpy.admb.tpl.types import (
    BOOL,
    C_STRING,
    CHAR,
    DOUBLE,
    INT,
    LIST,
    NOTHING,
    OPAQUE,
    POINTER,
    REAL,
    SIZE,
    SPLINE,
    STRUCT,
    VARIABLE,
    VOID,
    WHOLE,
    Type,
    pointer_to,
)

ONE = Value("1", WHOLE)
_FUNCTION = Type(OPAQUE, 0, "function")
_BYTES = {"": 4, "bool": 1, "unsigned": 4, "float": 4, "char": 1}


def translate(scope: Scope, tree: Tree) -> Value:
    return _RULES[tree[0]](scope, *tree[1:])


def _constant(scope: Scope, constant: Any, type: Type) -> Value:
    return Value(ascii(constant), type)


def _name(scope: Scope, name: str) -> Value:
    if found := scope.find(name):
        return found
    if name in library.CONSTANTS:
        constant, type = library.CONSTANTS[name]
        plain = constant is None or (isinstance(constant, (int, str)) and constant != -1)
        return Value(ascii(constant) if plain else scope.link("constant", name), type)
    if name in library.STATE:
        return calls.function(scope, library.STATE[name], [])
    if name.removeprefix("model_parameters::") in scope.symbols.functions:
        return Value(
            f"(lambda x: {calls.function(scope, name, [Value('x', Type(VARIABLE))]).code})", _FUNCTION
        )
    raise calls.unknown(f"`{name}`")


def _instance(scope: Scope, name: str, _: Any) -> Value:
    raise Fault(f"`{name}<...>` is not a type that admbpy supports, or a call of a function template.")


def _call(scope: Scope, callee: Tree, arguments: list[Tree]) -> Value:
    if callee == ("name", "active") and len(arguments) == 1 and not scope.find("active"):
        return _active(scope, arguments[0])
    if callee[0] == "field":
        return _method(scope, translate(scope, callee[1]), callee[2], arguments)
    if callee[0] == "instance" or (callee[0] == "name" and not scope.find(callee[1])):
        return calls.function(scope, callee[1], [translate(scope, each) for each in arguments], *callee[2:])
    return _applied(scope, translate(scope, callee), [translate(scope, each) for each in arguments])


def _method(scope: Scope, owner: Value, name: str, arguments: list[Tree]) -> Value:
    given = [translate(scope, each) for each in arguments]
    if owner.type.kind == STRUCT and f"{owner.type.name}::{name}" in scope.symbols.functions:
        return calls.function(scope, name, given, owner=owner)
    if owner.type.kind == STRUCT or name == "sd":
        return _applied(scope, _part(scope, owner, name), given)
    if name in ("at", "elem", "elem_value") and given:
        return _applied(scope, owner, given)
    if owner.type.kind == LIST and name in ("front", "back") and not given:
        return _element(scope, owner, Value("0" if name == "front" else f"{owner.code}.hi", WHOLE))
    return calls.method(scope, owner, name, given)


def _active(scope: Scope, tree: Tree) -> Value:
    owner, indices = (
        (tree[1], tree[2] if tree[0] == "call" else [tree[2]]) if tree[0] in ("call", "index") else (tree, [])
    )
    whole = translate(scope, owner)
    variable = scope.declared(whole)
    if variable is None or whole.variable is None or variable.declared.role not in ("parameter", "random"):
        raise Fault("`active` needs the name of a parameter, or a member of a collection of parameters.")
    given = [translate(scope, each) for each in indices[: variable.declared.collection]]
    return calls.function(
        scope, "is active", [Value(scope.link("variable", *whole.variable[1:]), Type(OPAQUE)), *given]
    )


def _applied(scope: Scope, owner: Value, given: list[Value]) -> Value:
    """`owner(given)`."""
    type = owner.type
    if type.kind == SPLINE and len(given) == 1:
        return Value(f"{owner.code}({given[0].code})", Type(VARIABLE, given[0].type.rank))
    if type.is_text and len(given) == 2:
        return Value(f"characters({owner.code}, {given[0].code}, {given[1].code}, 1)", type)
    if type.rank == 1 and len(given) == 2:
        return Value(
            f"{owner.code}.slice({index(given[0])}, {index(given[1])})", type, variable=owner.variable
        )
    if not given or len(given) > max(type.rank, 1):
        raise Fault(f"{type} cannot take {len(given)} indices.")
    for each in given:
        owner = _element(scope, owner, each)
    return owner


def _index(scope: Scope, owner: Tree, position: Tree) -> Value:
    return _element(scope, translate(scope, owner), translate(scope, position))


def _element(scope: Scope, owner: Value, position: Value) -> Value:
    type, array = owner.type, owner.code
    if type.rank and position.type.rank == 1 and position.type.kind <= DOUBLE:
        return Value(f"{array}.gather({position.code})", type)
    at = index(position)
    if type.is_text and type != CHAR:
        base = int(type.name.endswith("adstring"))
        return Value(
            f"characters({array}, {at}, None, {base})", CHAR, owner.place and ("character", owner, at, base)
        )
    if type.kind == POINTER and not type.inner.is_handle and type.inner != NOTHING:
        array = f"valid({array})"
    elif not type.rank and type.kind != LIST:
        raise Fault(f"{type} cannot be indexed.")
    code = f"{array}.at({at})"
    if scope.hot:
        a, i = scope.temporary(), scope.temporary()
        within = f"({a} := {array}).lo <= ({i} := {at}) <= {a}.hi"
        if scope.recording:  # The index may depend on parameters, and is then not an `int` as `lo` is.
            within = f"({a} := {array}).lo.__class__ is ({i} := {at}).__class__ and {a}.lo <= {i} <= {a}.hi"
        code = f"({a}.data[{i} - {a}.off] if {within} else {a}.at({i}))"
    place = ("element", array, at) if type.inner.is_cell else ("object", array, at)
    return Value(code, type.inner, place, variable=owner.variable)


def _field(scope: Scope, owner: Tree, name: str) -> Value:
    return _part(scope, translate(scope, owner), name)


def _part(scope: Scope, owner: Value, name: str) -> Value:
    if owner.type.kind == STRUCT:
        for position, field in enumerate(fields_of(scope, owner.type)):
            if field.name == name:
                type, box = full_type(field), f"{owner.code}.data"
                return Value(
                    f"{box}[{position}]", type, ("box", box, position) if type.is_cell else ("object",)
                )
        raise Fault(f"`{owner.type.name}` has no field `{name}`.")
    variable = scope.declared(owner)
    if name == "sd" and variable and owner.variable and variable.declared.role in ("sdreport", "likeprof"):
        return Value(f"{scope.link('variable', *owner.variable[1:])}.sd", Type(DOUBLE, variable.type.rank))
    if name == "gmax" and owner.type.kind == VARIABLE:
        return Value("M.gmax[0]", REAL)
    if name == "phase_start" and owner.type.name == "parameter":
        return Value(f"{owner.code}.phase", WHOLE)
    raise calls.unknown(f"`.{name}`")


def _root_name(tree: Tree) -> str:
    while tree[0] in ("call", "index", "field", "prefix"):
        tree = tree[2 if tree[0] == "prefix" else 1]
    return tree[1] if tree[0] == "name" else "a value"


def _binary(scope: Scope, first: Tree, rest: list[tuple[str, Tree]]) -> Value:
    result, hot = translate(scope, first), scope.hot
    try:
        for sign, tree in rest:
            scope.hot = hot and sign != "<<"
            result = binary(
                scope, result, sign, translate(scope, tree), _root_name(tree) if sign == ">>" else ""
            )
    finally:
        scope.hot = hot
    return result


def _choice(scope: Scope, *trees: Tree) -> Value:
    test, yes, no = (translate(scope, tree) for tree in trees)
    type = (
        common(yes.type, no.type)
        if yes.type.is_number and no.type.is_number and yes.type != no.type
        else yes.type
    )
    type = no.type if type.kind == INT and no.type.kind == POINTER or type == C_STRING else type
    first, second = (convert(scope, each, type) if type.is_cell else each.code for each in (yes, no))
    if not type.is_cell and (yes.type.rank, yes.type.kind <= VARIABLE) != (
        no.type.rank,
        no.type.kind <= VARIABLE,
    ):
        raise Fault(f"one side of `?:` is {yes.type}, and the other {no.type}.")
    if scope.recording:
        return Value(f"choose(P, {condition(scope, test)}, lambda: {first}, lambda: {second})", type)
    return Value(f"({first} if {condition(scope, test)} else {second})", type)


def _prefix(scope: Scope, sign: str, operand: Tree) -> Value:
    value = translate(scope, operand)
    type = value.type
    if sign == "*":
        if type.kind == POINTER and type.inner.is_handle:
            return Value(f"valid({value.code})", type.inner, ("object",))
        if type.kind != POINTER and type != C_STRING and not type.is_handle:
            raise Fault(f"`*` and `->` need a pointer, not {type}.")
        return value if type.is_handle else _element(scope, value, Value("0", WHOLE))
    if sign == "&":
        return _address(scope, value)
    if sign == "!":
        if type.rank:
            return Value(f"(not len({value.code}))", BOOL)
        test = condition(scope, value)
        return Value(f"negate({test})" if scope.recording else f"(not {test})", BOOL)
    if type.rank and type.kind <= VARIABLE and sign != "~":
        if sign == "-" and type.rank == 1 and type.kind != INT:
            return elementwise(scope, "*", [value, Value("-1.0", REAL)], type)
        return Value(f"(-{value.code})" if sign == "-" else value.code, type)
    value = number(value)
    type = common(value.type, value.type)
    if sign == "~":
        return binary(scope, Value("(-1)", WHOLE), "^", value)
    return Value(
        f"(-{value.code})" if sign == "-" else value.code, type, loose=value.loose or bool(type.name)
    )


def _address(scope: Scope, value: Value) -> Value:
    type = pointer_to(value.type)
    if value.type.is_handle:
        return value if value.type == _FUNCTION else Value(value.code, type)
    match value.place:
        case ("element" | "object", array, position):
            return Value(f"into({array}, {position})", type)
        case ("object",):
            return Value(f"block([{value.code}])", type)
        case ("character", text, position, base):
            return Value(f"{text.code}[to_index({position}) - {base}:]", C_STRING)
        case None:
            raise Fault("only a variable has an address.")
    if value.type == CHAR:
        return value._replace(type=C_STRING)
    return Value(f"address({cell(scope, value)})", type)


def _step(scope: Scope, operand: Tree, by: int, prefix: bool) -> Value:
    value = translate(scope, operand)
    if value.type.rank == 1:
        return Value(f"stepped({value.code}, {by}, {'P' if value.place else None})", value.type, value.place)
    if not value.type.is_cell or value.place is None:
        raise Fault("++ and -- need a variable or a vector.")
    return assignment(scope, value, "+" if by > 0 else "-", ONE, prefix)


def _assign(scope: Scope, sign: str, target: Tree, source: Tree) -> Value:
    return assignment(scope, translate(scope, target), sign, translate(scope, source))


def _comma(scope: Scope, first: Tree, second: Tree) -> Value:
    a, b = translate(scope, first), exact(translate(scope, second))
    return Value(f"({a.code}, {b.code})[1]", b.type)


def _construct(scope: Scope, type: Type, arguments: list[Tree]) -> Value:
    return Value(construct(scope, type, [translate(scope, each) for each in arguments]), type)


def _cast(scope: Scope, type: Type, reference: bool, operand: Tree) -> Value:
    value = translate(scope, operand)
    if (reference or type == C_STRING) and (value.type.kind, value.type.rank) == (type.kind, type.rank):
        return value._replace(type=type) if type.is_text else value
    return Value(convert(scope, value, type), type)


def _new(scope: Scope, type: Type, count: Tree | None, arguments: list[Tree]) -> Value:
    if type.kind == VOID or (type.is_handle and count):
        raise Fault("admbpy cannot make this with `new`.")
    made = _construct(scope, type, arguments).code
    if type.is_handle or type == CHAR:
        return Value(made, pointer_to(type))
    items = f"several({index(translate(scope, count))}, lambda: {made}, [])" if count else f"[{made}]"
    return Value(f"block({items})", pointer_to(type))


def _sizeof(scope: Scope, operand: Tree) -> Value:
    value = translate(scope, operand)
    type, count = value.type, "1"
    if type.kind == POINTER and type.name == "array":
        type, count = type.inner, f"len({value.code})"
    if type == C_STRING:
        return Value(
            "1024", SIZE
        )  # Its text has no fixed room, so a call that is told this size cuts nothing off.
    if type.rank or (type.kind > DOUBLE and type != CHAR):
        raise Fault("admbpy knows `sizeof` only of numbers and of C arrays of them.")
    return Value(f"({count} * {8 if type == REAL else _BYTES.get(type.name, 8)})", SIZE)


def _list(scope: Scope, items: list[Tree]) -> Value:
    return Value(
        "refuse('a list in braces cannot stand here.')",
        BRACES,
        tuple(translate(scope, each) for each in items),
    )


_RULES: dict[str, Callable[..., Value]] = {
    "constant": _constant,
    "value": lambda _, value: value,
    "name": _name,
    "instance": _instance,
    "call": _call,
    "index": _index,
    "field": _field,
    "binary": _binary,
    "choice": _choice,
    "prefix": _prefix,
    "step": _step,
    "assign": _assign,
    "comma": _comma,
    "construct": _construct,
    "cast": _cast,
    "new": _new,
    "sizeof": _sizeof,
    "list": _list,
}
