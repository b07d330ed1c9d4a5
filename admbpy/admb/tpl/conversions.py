"""C++'s rules for turning one type into another, for passing arguments and for constructing objects."""

from admbpy.admb.tpl.arrays import ZERO
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.parser import Declarator
from admbpy.admb.tpl.scope import Scope, Value
from admbpy.admb.tpl.types import (
    BOOL,
    C_STRING,
    CHAR,
    INPUT,
    INT,
    LIST,
    NULL,
    OPAQUE,
    OUTPUT,
    POINTER,
    RANDOM,
    STRING,
    STRUCT,
    VARIABLE,
    VOID,
    WHOLE,
    Type,
    pointer_to,
)

IMPOSSIBLE = 1000
BRACES = Type(OPAQUE, 0, "braces")
"""Of a list in braces, whose Values are its `place` until it is known what they initialise."""
_WIDTHS = {"long": "64, True", "unsigned": "32, False", "size_t": "64, False"}


def is_null(value: Value) -> bool:
    return value.type == NULL or (value.code == "0" and value.type.kind == INT)


def number(value: Value) -> Value:
    """A value in arithmetic, where a character is its code."""
    if value.type == CHAR:
        return Value(f"to_int({value.code})", WHOLE)
    if not value.type.is_number:
        raise Fault(f"a number is needed here, not {value.type}.")
    return value


def exact(value: Value) -> Value:
    """An integer within the range of its type."""
    if not value.loose:
        return value
    name = value.type.name
    return Value(
        f"wrapped({value.code}, {_WIDTHS[name]})" if name in _WIDTHS else f"to_int({value.code})", value.type
    )


def condition(scope: Scope, value: Value) -> str:
    """Code for a Python truth value, or in a recording perhaps a Flag."""
    type = value.type
    if type == BOOL and (not scope.recording or value.place is None):
        return value.code
    if type.kind == POINTER or type == C_STRING:
        return f"({value.code} is not None)"
    if type.kind in (INPUT, OUTPUT):
        return f"bool({value.code})"
    if type.rank:
        raise Fault(f"{type} cannot be a condition.")
    return f"({number(value).code} != 0)"


def index(value: Value) -> str:
    return value.code if number(value).type.kind == INT and value.type != CHAR else f"to_int({value.code})"


def convert(scope: Scope, value: Value, type: Type) -> str:
    """Code for a value as the first one of a variable of this type. An array of the same kind is shared."""
    given = value.type
    if given == BRACES:
        return construct(scope, type, [value])
    if type.is_number:
        return _to_number(scope, value, type)
    if type.is_text:
        if type == C_STRING and is_null(value):
            return "None"
        if given.is_text:
            return f"{value.code}[:1]" if type == CHAR != given else value.code
        if given.is_number:
            return f"character({value.code})"
    elif type.kind == POINTER:
        if is_null(value):
            return "None"
        if given.kind == POINTER and given.item and type.item and _alike(given.item, type.item):
            return value.code
    elif type.rank and given.rank == type.rank and (given.kind == STRING) == (type.kind == STRING):
        if type.kind == STRING:
            return value.code
        variable = scope.declared(value)
        collection = variable and variable.declared.collection and variable.type.rank == type.rank
        return f"{value.code}.{'shared_as' if given.kind == type.kind and not collection else 'converted'}({type.kind})"
    elif type.kind == RANDOM and given.is_number:
        return construct(scope, type, [value])
    elif type.kind == INPUT and given.name == "stringstream":
        return f"{value.code}.source"
    elif not type.rank and _alike(given, type):
        return value.code if type.kind in (INPUT, OUTPUT) else f"copied({value.code})"
    if type.kind == VOID:
        return value.code
    raise Fault(
        f"{type} is needed here, not {given}." if str(type) != str(given) else "these types do not match."
    )


def _alike(a: Type, b: Type) -> bool:
    if a.kind != b.kind or a.rank != b.rank:
        return VOID in (a.kind, b.kind) and b.kind == VOID
    return (a.name == b.name or a.kind != STRUCT) and (
        a.item is None or b.item is None or _alike(a.item, b.item)
    )


def _to_number(scope: Scope, value: Value, type: Type) -> str:
    if type == BOOL:
        return condition(scope, value)
    value = number(value)
    if type.kind == INT:
        if value.type.kind == INT and (
            value.type.name in (type.name, "bool") or value.code.isdigit() and len(value.code) < 10
        ):
            return exact(value).code
        return f"wrapped({exact(value).code}, {_WIDTHS[type.name]})" if type.name else f"to_int({value.code})"
    if type.name == "float" != value.type.name:
        return f"single({value.code})"
    if value.type.kind != INT:
        return value.code
    if value.code.isdigit():
        return f"{value.code}.0"
    return f"{'to_real' if scope.recording else 'float'}({exact(value).code})"


def cell(scope: Scope, value: Value) -> str:
    """Code for `(box, index, kind)`. A value that is not a variable gets a box of its own."""
    kind = value.type.kind
    match value.place:
        case ("local", slot):
            scope.framed.add(slot)
            return f"(f, {slot}, {kind})"
        case ("box", box, position):
            return f"({box}, {position}, {kind})"
        case ("element", array, position):
            return f"cell_at({array}, {position}, {kind})"
    return f"([{exact(value).code}], 0, {kind})"


def shares(type: Type) -> bool:
    """Whether a copy of a variable of this type stays one with the original, as a reference does."""
    return type.rank == 0 and type.name in ("adstring", "line_adstring", "prevariable")


def bind(scope: Scope, value: Value, type: Type) -> str:
    """Code for what a reference holds. One to a value of another type refers to a converted copy."""
    given = value.type
    if type.is_cell:
        same = given.is_cell and given.kind == type.kind and given.item == type.item
        if type.kind == STRING:
            same = same and (
                given.name == type.name or shares(given) and shares(type) or type == C_STRING != given != CHAR
            )
        return cell(scope, value if same else Value(convert(scope, value, type), type))
    return value.code if _alike(given, type) else convert(scope, value, type)


def cost(value: Value, type: Type) -> int:
    """How bad a match an argument is, in choosing between functions of one name."""
    given = value.type
    if given == type:
        return 0
    if given.rank != type.rank:
        return IMPOSSIBLE
    if type.rank == 0 and given == CHAR and type.is_number:
        return 1 if type == WHOLE else 2 if type.kind != VARIABLE else 5
    if type == BOOL and (given.kind == POINTER or given == C_STRING):
        return 3
    if given.kind <= VARIABLE and type.kind <= VARIABLE:
        if given.kind == type.kind:
            return (
                0 if type.kind == VARIABLE else 1 if not type.name and given.name in ("bool", "float") else 2
            )
        # ADMB's variables never become constants unasked, so such a version is not a candidate at all.
        if given.kind == VARIABLE:
            return IMPOSSIBLE
        return 2 if not type.rank and type.kind != VARIABLE else 4 + abs(type.kind - given.kind)
    if given.kind == type.kind == STRING:
        return IMPOSSIBLE if type == CHAR else 1 if shares(given) and shares(type) else 4
    if (type.kind == POINTER or type == C_STRING) and is_null(value):
        return 2
    if (
        type.kind == RANDOM
        and given.is_number
        or given == BRACES
        or (type.kind, given.name) == (INPUT, "stringstream")
    ):
        return 5
    return 1 if _alike(given, type) else IMPOSSIBLE


def construct(scope: Scope, type: Type, given: list[Value]) -> str:
    """Code for `type(given)`."""
    if len(given) == 1 and given[0].type == BRACES:
        if type.kind == STRUCT and constructors(scope, type):
            return construct(scope, type, list(given[0].place or ()))
        return _from_braces(scope, type, list(given[0].place or ()))
    codes, first = [exact(each).code for each in given], given[0].type if given else None
    if type.rank and (first is None or len(given) > 1 or not first.rank):
        return _array(scope, type, given)
    if type.is_text and first is not None and first.is_number and type.name != "char":
        return f"to_string({codes[1]} * {codes[0]})" if len(given) == 2 and given[1].type == CHAR else "''"
    if type.is_cell and not given:
        return repr(ZERO[type.kind])
    if type.kind in (INPUT, OUTPUT) and (first is None or first.is_text):
        return _stream(type, codes)
    if type.kind == LIST and (first is None or first.is_number) and len(given) <= 2:
        item = construct(scope, type.inner, given[1:])
        return f"listed(several({codes[0]}, lambda: {item}, []))" if given else "listed([])"
    if type.kind == STRUCT and [each.type for each in given] != [type] and constructors(scope, type):
        blank = Value(_from_braces(scope, type, []), type)
        trees = [("value", each) for each in given]
        return scope.translate(scope, ("call", ("field", ("value", blank), type.name), trees)).code
    if type.kind == STRUCT and not given:
        return _from_braces(scope, type, [])
    if type.is_handle and type.kind >= RANDOM and first is not None and first.kind != type.kind:
        return f"{scope.link('library', 'a generator' if type.kind == RANDOM else 'a spline')}({', '.join(codes)})"
    if len(given) != 1:
        raise Fault(f"this type cannot be made from {len(given)} arguments.")
    return convert(scope, given[0], type)


def _array(scope: Scope, type: Type, given: list[Value]) -> str:
    if not given:
        return f"Array(1, [], {type.rank}, {type.kind})"
    if len(given) == 1 and given[0].type.is_text and type.kind <= VARIABLE and type.rank <= 2:
        return f"{scope.link('library', 'an array')}(M, {given[0].code}, {type.rank}).converted({type.kind})"
    if len(given) % 2 or len(given) > 2 * type.rank or any(each.type.kind > VARIABLE for each in given):
        raise Fault(f"{type} is made from another, or from a lower and an upper bound for each dimension.")
    return f"allocate(({', '.join(exact(each).code for each in given)}), {type.kind}, {type.rank})"


def _stream(type: Type, codes: list[str]) -> str:
    if type.name == "stringstream":
        return f"StringStream(M.files, P, {codes[0] if codes else repr('')})"
    name = {"binary": "Binary", "cifstream": "Data"}.get(type.name, "")
    made = f"{name}Output(M.files)" if type.kind == OUTPUT else f"{name}Input(M.files, P)"
    return f"opened({made}, {', '.join(codes[:2])})" if codes else made


def _from_braces(scope: Scope, type: Type, items: list[Value]) -> str:
    if type.kind == LIST:
        return f"listed([{', '.join(convert(scope, item, type.inner) for item in items)}])"
    if type.kind != STRUCT:
        return construct(scope, type, items)
    fields = fields_of(scope, type)
    if len(items) > len(fields):
        raise Fault(f"`{type.name}` has only {len(fields)} fields.")
    codes = [initial(scope, field, items[k : k + 1]) for k, field in enumerate(fields)]
    return f"record([{', '.join(codes)}])"


def constructors(scope: Scope, type: Type) -> list[int]:
    found = scope.symbols.functions.get(f"{type.name}::{type.name}", [])
    if any([each.type for each in scope.symbols.signature((k, ())).parameters] == [type] for k in found):
        raise Fault(f"`{type.name}` has a copy constructor of its own, which admbpy does not support.")
    return found


def fields_of(scope: Scope, type: Type) -> list[Declarator]:
    if type.name not in scope.symbols.structs:
        raise Fault(
            f"`struct {type.name}` is not defined, or has a destructor, an operator or a static member."
        )
    return scope.symbols.structs[type.name]


def full_type(declarator: Declarator) -> Type:
    """A C array is a pointer to its first element, and an array of characters is a string."""
    type = declarator.type
    for _ in declarator.dimensions:
        type = pointer_to(type)
    return type._replace(name="array") if declarator.dimensions and type.kind == POINTER else type


def initial(scope: Scope, declarator: Declarator, given: list[Value]) -> str:
    """Code for a variable's first value: from `given`, or else from what its declaration has."""
    type = full_type(declarator)
    given = given or [scope.translate(scope, tree) for tree in declarator.arguments]
    if not declarator.dimensions or type.is_text:
        return construct(scope, type, given)
    if given and given[0].type != BRACES:
        raise Fault("a C array is initialised by a list in braces.")
    size, *rest = declarator.dimensions
    inner = declarator._replace(dimensions=rest, arguments=[])
    first = [initial(scope, inner, [item]) for item in (given[0].place or () if given else ())]
    count = index(scope.translate(scope, size)) if size else len(first)
    return f"block(several({count}, lambda: {initial(scope, inner, [])}, [{', '.join(first)}]))"
