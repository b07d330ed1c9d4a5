"""C++'s and ADMB's binary operators and assignments, chosen by the types of their operands."""

from typing import Any

from admbpy.admb.tpl.conversions import BRACES, cell, condition, convert, exact, index, is_null, number
from admbpy.admb.tpl.faults import Fault
from admbpy.admb.tpl.scope import Scope, Value
from admbpy.admb.tpl.types import (
    ADSTRING,
    BOOL,
    C_STRING,
    CHAR,
    DOUBLE,
    INPUT,
    INT,
    LIST,
    LONG,
    OUTPUT,
    POINTER,
    RANDOM,
    SETTING,
    SPLINE,
    STD_STRING,
    STRING,
    STRUCT,
    VARIABLE,
    Type,
)

_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_FUNCTIONS = {"+": "add", "-": "sub", "*": "mul", "/": "divide", "&": "and_", "|": "or_", "^": "xor"}
_DEEPEST_FORMULA = 12
_CHAINS = {"+": "sum", "-": "sum", "*": "product", "/": "product"}


def common(a: Type, b: Type) -> Type:
    """The type of arithmetic on two numbers."""
    if a.kind == b.kind == INT:
        return Type(
            INT, 0, next(name for name in ("size_t", "long", "unsigned", "") if name in (a.name, b.name, ""))
        )
    return Type(max(a.kind, b.kind))


def _infix(a: Value, sign: str, b: str, type: Type, loose: bool = False) -> Value:
    """Brackets are not repeated along a chain, since Python allows only 200 levels of them."""
    chain = _CHAINS.get(sign, sign)
    return Value(
        f"({a.code[1:-1] if a.chain == chain else a.code} {sign} {b})", type, chain=chain, loose=loose
    )


def elementwise(
    scope: Scope, operation: str, operands: list[Value], type: Type, summed: bool = False
) -> Value:
    """An operation on real vectors and numbers, joined with those that give its operands into one formula."""
    codes: list[str] = []

    def formula(value: Value, depth: int) -> tuple[Any, ...]:
        if value.formula and depth < _DEEPEST_FORMULA:
            return (value.formula[0], *(formula(each, depth + 1) for each in value.formula[1:]))
        codes.append(exact(value).code)
        return ("vector" if value.type.rank else "number", len(codes) - 1)

    whole = Value("", type, formula=(operation, *operands))
    tree = formula(whole, 0)
    call = f"{scope.link('formula', ('sum', tree) if summed else tree)}({', '.join(codes)})"
    return Value(call, type) if summed else whole._replace(code=call)


def binary(scope: Scope, a: Value, sign: str, b: Value, what: str = "a value") -> Value:
    """`what` names the right operand, for the messages of `>>`."""
    if sign in ("&&", "||"):
        first, second = condition(scope, a), condition(scope, b)
        if scope.recording:
            return Value(f"logical(P, {first}, lambda: {second}, {sign == '||'})", BOOL)
        return _infix(
            a if a.code == first else Value(first, BOOL), "and" if sign == "&&" else "or", second, BOOL
        )
    if sign == "<<" and a.type.kind == OUTPUT:
        if b.type.kind > STRING and b.type != SETTING:
            raise Fault(f"{b.type} cannot be written.")
        return _infix(a, sign, exact(b).code, a.type)
    if sign == ">>" and (a.type.kind == INPUT or a.type.name == "stringstream"):
        if b.type.kind > STRING or (b.type.is_cell and b.place is None):
            raise Fault("only a variable that holds numbers or text can be read from a stream.")
        target = cell(scope, b) if b.type.is_cell else b.code
        return Value(f"extract(M, {a.code}, {target}, {b.type.name!r}, {what!a})", a.type)
    if a.type.rank or b.type.rank:
        return _of_arrays(scope, a, sign, b)
    if POINTER in (a.type.kind, b.type.kind):
        return _of_pointers(a, sign, b)
    if any(each.type.is_text and each.type != CHAR for each in (a, b)):
        return _of_strings(a, sign, b)
    return _of_numbers(scope, number(a), sign, number(b))


def _of_numbers(scope: Scope, a: Value, sign: str, b: Value) -> Value:
    type = common(a.type, b.type)
    if type.kind != INT:
        a, b = exact(a), exact(b)
    elif type.name and sign not in ("<<", ">>"):
        a, b = (
            each if each.type == type and sign in "+-*" else Value(convert(scope, each, type), type)
            for each in (a, b)
        )
    if sign in _COMPARISONS:
        return Value(f"({a.code} {sign} {b.code})", BOOL)
    if sign in "+-*":
        return _infix(a, sign, b.code, type, type.kind == INT)
    if type.kind != INT:
        if sign != "/":
            raise Fault(f"`{sign}` needs integers.")
        if b.code.replace(".", "").isdigit() and float(b.code):
            return _infix(a, sign, b.code, type)
        if scope.recording or not scope.hot:
            return Value(f"divide({a.code}, {b.code})", type)
        held = scope.temporary()
        return _infix(a, sign, f"(({held} := {b.code}) or Zero({held}))", type)
    left, right = exact(a).code, exact(b).code
    if sign in "/%":
        return Value(f"{'quotient' if sign == '/' else 'remainder'}({left}, {right})", type)
    if sign in ("<<", ">>"):
        return Value(f"shifted({left}, {'-' * (sign == '>>')}{right})", common(a.type, a.type), loose=True)
    if not scope.recording:
        return Value(f"({left} {sign} {right})", type)
    return Value(f"bitwise({_FUNCTIONS[sign]}, {left}, {right})", type)


def _of_strings(a: Value, sign: str, b: Value) -> Value:
    if a.type.is_text and b.type.is_text:
        if sign == "+":
            return Value(
                f"to_string({a.code} + {b.code})", STD_STRING if STD_STRING in (a.type, b.type) else ADSTRING
            )
        if sign in _COMPARISONS:
            return Value(f"({a.code} {sign} {b.code})", BOOL)
    if a.type == C_STRING and is_null(b) and sign in ("==", "!="):
        return Value(f"({a.code} is {'not ' * (sign == '!=')}None)", BOOL)
    if a.type == C_STRING and sign == "+" and b.type.kind == INT:
        return Value(f"{a.code}[to_index({b.code}):]", C_STRING)
    if a.type.is_text and b.type.kind == INT and sign in ("==", "!="):
        return Value(f"({a.code} {sign} character({b.code}))", BOOL)
    raise Fault(f"`{sign}` cannot be used on {a.type} and {b.type}.")


def _of_pointers(a: Value, sign: str, b: Value) -> Value:
    codes = ["None" if is_null(each) else each.code for each in (a, b)]
    if sign in ("==", "!=") and all(each.type.kind == POINTER or is_null(each) for each in (a, b)):
        return Value(f"({'not ' * (sign == '!=')}same({codes[0]}, {codes[1]}))", BOOL)
    if sign == "+" and b.type.kind == POINTER:
        a, b = b, a
    if a.type.kind == POINTER and not a.type.inner.is_handle:
        if b.type.kind == POINTER and (sign == "-" or sign in _COMPARISONS):
            gap = f"distance({a.code}, {b.code})"
            return Value(gap, LONG) if sign == "-" else Value(f"({gap} {sign} 0)", BOOL)
        if sign in ("+", "-"):
            return Value(f"valid({a.code}).moved({'-' * (sign == '-')}{index(b)})", a.type)
    raise Fault(f"`{sign}` cannot be used on {a.type} and {b.type}.")


def _of_arrays(scope: Scope, a: Value, sign: str, b: Value) -> Value:
    ranks, kind = (a.type.rank, b.type.rank), max(a.type.kind, b.type.kind)
    if kind > VARIABLE or sign not in _CHAINS or (all(ranks) and sign in "+-" and ranks[0] != ranks[1]):
        raise Fault(f"`{sign}` cannot be used on {a.type} and {b.type}.")
    if all(ranks) and sign == "/":
        raise Fault("one array cannot be divided by another with /. Use elem_div.")
    if all(ranks) and sign == "*" and max(ranks) > 2:
        raise Fault("only vectors and matrices can be multiplied together.")
    array, other = (a, b) if ranks[0] else (b, a)
    if sign in "+-" and array.type.kind == INT and other.type.kind <= (INT if all(ranks) else DOUBLE):
        a, b = (each if each.type.kind == INT else Value(f"whole({each.code})", Type(INT)) for each in (a, b))
        return _infix(a, sign, b.code, array.type)
    a, b = (
        Value(f"{each.code}.converted({DOUBLE})", Type(DOUBLE, each.type.rank))
        if each.type.rank and each.type.kind == INT
        else exact(each)
        for each in (a, b)
    )
    rank = sum(ranks) - 2 if all(ranks) and sign == "*" else max(ranks)
    type = Type(max(kind, DOUBLE), rank)
    return (
        elementwise(scope, sign, [a, b], type, not rank) if max(ranks) == 1 else _infix(a, sign, b.code, type)
    )


def _check(target: Value) -> None:
    if target.type.is_cell and target.place is None:
        raise Fault(f"the left side is {target.type} that cannot be assigned to.")


def assignment(scope: Scope, target: Value, sign: str, source: Value, gives_new: bool = True) -> Value:
    """`target sign= source` as an expression. As in C++17, the right side is computed first."""
    _check(target)
    type = target.type
    if not type.is_cell:
        return Value(_to_object(scope, target, sign, source), type, target.place)
    assert target.place is not None
    if target.place[0] == "character":
        _, text, position, base = target.place
        new = convert(scope, binary(scope, target, sign, source) if sign else source, CHAR)
        return assignment(
            scope, text, "", Value(f"with_character({text.code}, {position}, {new}, {base})", text.type)
        )
    if not sign:
        return Value(f"put({convert(scope, source, type)}, {cell(scope, target)}, P)", type)
    new = convert(scope, binary(scope, Value("old", type), sign, Value("new", source.type)), type)
    return Value(
        f"modify({exact(source).code}, {cell(scope, target)}, P, lambda old, new: {new}, {gives_new})", type
    )


def assignment_lines(scope: Scope, target: Value, sign: str, source: Value) -> list[str]:
    """The same as statements, which are faster."""
    _check(target)
    type, lines = target.type, []
    if source.formula and type.rank == 1 and type.kind in (DOUBLE, VARIABLE) and sign in ("+", "-"):
        whole = Value(scope.temporary(), type)
        return [
            f"({whole.code} := {target.code}).assign({elementwise(scope, sign, [whole, source], type).code}, P)"
        ]
    if not type.is_cell or not target.place or target.place[0] == "character" or source.type == BRACES:
        return [assignment(scope, target, sign, source).code]
    where = target.place
    if (sign or where[0] == "element") and not source.code.replace(".", "").isdigit():
        lines.append(f"{(held := scope.temporary())} = {source.code}")
        source = Value(held, source.type, loose=source.loose)
    box, position = ("f", where[1]) if where[0] == "local" else where[1:]
    if where[0] == "element":
        array, box, position = scope.temporary(), scope.temporary(), scope.temporary()
        lines.append(f"{array} = {where[1]}; {box} = {array}.data")
        if scope.recording or not scope.hot:
            lines.append(f"{position} = {array}.position({where[2]})")
        else:
            within = f"{array}.lo <= ({position} := {where[2]}) <= {array}.hi"
            lines.append(
                f"{position} = {position} - {array}.off if {within} else {array}.position({position})"
            )
    slot = target.code if where[0] == "local" else f"{box}[{position}]"
    if sign:
        step = source.code == "1" and sign in "+-" and not type.name  # A counter meets other limits first.
        source = binary(scope, Value(slot, type), sign, source)
        source = source._replace(loose=source.loose and not step)
    new = convert(scope, source, type)
    if not scope.recording:
        return [*lines, f"{slot} = {new}"]
    if not scope.hot:
        return [*lines, f"write({box}, {position}, {new})"]
    held = scope.temporary()
    return [
        *lines,
        f"{held} = {new}",
        f"if P.open: write({box}, {position}, {held})",
        f"else: {slot} = {held}",
    ]


def _to_object(scope: Scope, target: Value, sign: str, source: Value) -> str:
    type, given = target.type, source.type
    declared = scope.declared(target)
    if declared and declared.declared.role == "normal_prior":
        return f"{scope.link('library', 'a normal prior')}(M, {declared.name!a}, {source.code})"
    if type.kind == STRING and sign == "+" and given.is_text:
        return f"append({source.code}, {target.code}, P)"
    if not sign and type.kind in (STRING, LIST, STRUCT, RANDOM, SPLINE):
        return f"assign_object({convert(scope, source, type)}, {target.code}, P)"
    if (
        type.kind > VARIABLE
        or given.kind > VARIABLE
        or given.rank not in (0, type.rank)
        or sign not in "+-*/"
    ):
        raise Fault(f"`{sign}=` cannot be used on {type} and {given}.")
    if not sign:
        return f"{target.code}.assign({exact(source).code}, P)"
    if given.rank and sign in "*/":
        raise Fault(f"`{sign}=` needs a number on its right. Use elem_prod or elem_div.")
    own = source.place and source.place[0] == "element" and given.kind == VARIABLE
    if own and (sign == "*" or type.rank > 1) and source.variable == target.variable:
        return f"update_by_own({target.code}, {cell(scope, source)}, {_FUNCTIONS[sign]}, P)"
    return f"{target.code}.update({exact(source).code}, {_FUNCTIONS[sign]}, P)"
