"""Expressions become closures of a frame.

Names and operators are resolved here, once, and not as they run.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from admbpy.admb.tpl import calls, library
from admbpy.admb.tpl.arrays import (
    CONVERT,
    Array,
    content,
    describe,
    locate,
    quotient,
    to_index,
    to_int,
    to_string,
)
from admbpy.admb.tpl.faults import MAX_ELEMENTS, Fault, warn
from admbpy.admb.tpl.machine import Machine, Variable
from admbpy.admb.tpl.parser import Tree
from admbpy.admb.tpl.scope import Code, Frame, Local, Scope
from admbpy.admb.tpl.streams import Input, Output
from admbpy.admb.tpl.taped import Flag, Var, scalars
from admbpy.admb.tpl.types import DOUBLE, INPUT, STRING, VARIABLE


def value(scope: Scope, tree: Tree) -> Code:
    """Code that computes an expression."""
    try:
        return _RULES[tree[0]](scope, *tree[1:])
    except Fault as fault:
        scope.refused.append(f"{scope.place}: {fault}")
        return failing(fault)


def failing(error: Exception) -> Code:
    """Stands in for what cannot be run, so that it is an error only if it is reached."""

    def fail(_: Frame) -> None:
        raise error.with_traceback(None)

    return fail


def place(scope: Scope, tree: Tree) -> Code:
    """Like `value`, but what can be assigned to comes as its cell, `(box, index, kind)`."""
    kind = tree[0]
    if kind == "name":
        found = scope.find(tree[2])
        if isinstance(found, Variable) and found.type.is_cell:
            cell = found.storage
            return lambda f: cell
        if isinstance(found, Local) and found.type.is_cell and not found.reference:
            index, held = found.index, found.type.kind
            return lambda f: (f, index, held)
        if isinstance(found, Local):
            return operator.itemgetter(found.index)
    if kind == "prefix" and tree[2] in "&*":
        return place(scope, tree[1])
    if kind == "subscript" or (kind == "call" and not _is_function(scope, tree[1])):
        return _indexed(value(scope, tree[1]), [value(scope, index) for index in tree[2]], True)
    return value(scope, tree)


def _constant(scope: Scope, _: Any, constant: Any) -> Code:
    return lambda f: constant


def _name(scope: Scope, _: Any, name: str) -> Code:
    found = scope.find(name)
    if isinstance(found, Variable):
        box = found.box
        return lambda f: box[0]
    if isinstance(found, Local):
        index = found.index
        return (lambda f: f[index][0][f[index][1]]) if found.reference else operator.itemgetter(index)
    return calls.named(scope, name)


def _is_function(scope: Scope, callee: Tree) -> bool:
    if callee[0] == "attribute":
        return bool(callee[2] != "sd")
    return callee[0] == "name" and scope.find(callee[2]) is None


def _call(scope: Scope, callee: Tree, arguments: list[Tree]) -> Code:
    if not _is_function(scope, callee):
        return _subscript(scope, callee, arguments)
    given = [calls.Argument(tree, value(scope, tree), partial(place, scope, tree)) for tree in arguments]
    if callee[0] == "attribute":
        return calls.method(scope, callee[1], place(scope, callee[1]), callee[2], given)
    if callee[2] == "active" and len(arguments) == 1:
        owner, indices = arguments[0][1:] if arguments[0][0] in ("call", "subscript") else (arguments[0], [])
        return calls.active(scope, owner, [value(scope, index) for index in indices])
    return calls.function(scope, callee[2], given)


def _subscript(scope: Scope, array: Tree, indices: list[Tree]) -> Code:
    return _indexed(value(scope, array), [value(scope, index) for index in indices], False)


def _indexed(array: Code, indices: list[Code], as_cell: bool) -> Code:
    """Plain integers within range take the short ways; `locate` knows the rest."""

    def slow(a: Any, given: Any) -> Any:
        found = locate(a, given)
        return found if as_cell else content(found)

    def one(f: Frame) -> Any:
        a, i = array(f), first(f)
        if type(i) is int and type(a) is Array and a.lo <= i <= a.hi:
            return (a.data, i - a.off, a.kind) if as_cell and a.rank == 1 else a.data[i - a.off]
        return slow(a, (i,))

    def two(f: Frame) -> Any:
        a, i, j = array(f), first(f), last(f)
        if type(i) is int and type(j) is int and type(a) is Array and a.rank > 1 and a.lo <= i <= a.hi:
            b = a.data[i - a.off]
            if b.lo <= j <= b.hi:
                return (b.data, j - b.off, b.kind) if as_cell and b.rank == 1 else b.data[j - b.off]
        return slow(a, (i, j))

    def many(f: Frame) -> Any:
        whole = a = array(f)
        given = [index(f) for index in indices]
        if type(a) is not Array or not 0 < len(given) <= a.rank:
            return slow(whole, given)
        for i in given:
            if type(i) is not int or not a.lo <= i <= a.hi:
                return slow(whole, given)
            if as_cell and a.rank == 1:
                return (a.data, i - a.off, a.kind)
            a = a.data[i - a.off]
        return a

    if len(indices) not in (1, 2):
        return many
    first, last = indices[0], indices[-1]
    return one if len(indices) == 1 else two


def _attribute(scope: Scope, owner: Tree, name: str) -> Code:
    return calls.attribute(scope, owner, value(scope, owner), name)


def _product(a: Any, b: Any) -> Any:
    if type(a) is str or type(b) is str:  # Python would repeat the string.
        raise Fault("a string cannot be multiplied.")
    return a * b


def _remainder(a: Any, b: Any) -> Any:
    a, b = to_int(a), to_int(b)
    return a - quotient(a, b) * b


def _bitwise(function: Callable[[int, int], int]) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        a, b = (b, a) if isinstance(b, Flag) else (a, b)
        if isinstance(a, Flag) and isinstance(b, (Flag, bool)):
            return scalars.select(a, scalars.select(b, function(1, 1), function(1, 0)), function(0, 1) * b)
        return function(to_index(a), to_index(b))

    return apply


def _shift_left(a: Any, b: Any) -> Any:
    return a << b if isinstance(a, Output) else to_int(to_index(a) << min(max(to_index(b), 0), 64))


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def apply(a: Any, b: Any) -> Any:
        if type(a) is not type(b) and (isinstance(a, str) or isinstance(b, str)) or isinstance(a, Array):
            return function(
                *(side if isinstance(a, str) and isinstance(b, str) else to_int(side) for side in (a, b))
            )
        return function(a, b)

    return apply


_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": _product,
    "/": quotient,
    "%": _remainder,
    "<<": _shift_left,
    "&": _bitwise(operator.and_),
    "|": _bitwise(operator.or_),
    "^": _bitwise(operator.xor),
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
}


def _binary(scope: Scope, left: Tree, sign: str, right: Tree) -> Code:
    a = value(scope, left)
    if sign == ">>":
        return _extract(a, place(scope, right), _root_name(right))
    b = value(scope, right)
    if sign in ("&&", "||"):
        return _logical(scope.machine, a, b, sign == "||")
    if sign == "+":
        return lambda f: a(f) + b(f)
    if sign == "-":
        return lambda f: a(f) - b(f)
    if sign == "*":
        return lambda f: _product(a(f), b(f))
    function = _OPERATORS[sign]
    return lambda f: function(a(f), b(f))


def _root_name(tree: Tree) -> str:
    while tree[0] in ("call", "subscript", "attribute", "prefix"):
        tree = tree[1]
    return tree[2] if tree[0] == "name" else "a value"


def _extract(left: Code, target: Code, what: str) -> Code:
    def run(f: Frame) -> Any:
        stream = left(f)
        if not isinstance(stream, Input):
            return to_index(stream) >> max(to_index(content(target(f))), 0)
        stream.read(target(f), what)
        return stream

    return run


def _either(machine: Machine, condition: Flag, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    paths = machine.paths
    result = [None]

    def arm(compute: Callable[[], Any]) -> Callable[[], None]:
        return lambda: paths.write(result, 0, detached(compute()))

    paths.fork(condition, arm(yes), arm(no))
    return result[0]


def detached(result: Any) -> Any:
    """A result that stays as it is when the writes of its path are undone."""
    return result.converted(result.kind) if isinstance(result, Array) else result


def _logical(machine: Machine, left: Code, right: Code, settles: bool) -> Code:
    def run(f: Frame) -> Any:
        a = scalars.truth(left(f))
        if not isinstance(a, Flag):
            return a if a is settles else scalars.truth(right(f))
        result = _either(machine, a if settles else ~a, lambda: settles, lambda: scalars.truth(right(f)))
        return Flag(result.tape, result.slot, 1.0) if isinstance(result, Var) else result

    return run


def _choice(scope: Scope, *trees: Tree) -> Code:
    test, yes, no = (value(scope, tree) for tree in trees)
    # `c ? 1 : 2.0` is a real number whichever is chosen, which matters to a division that follows.
    real = any(scope.type_of(tree).kind in (DOUBLE, VARIABLE) for tree in trees[1:])

    def run(f: Frame) -> Any:
        condition = scalars.truth(test(f))
        if isinstance(condition, Flag):
            result = _either(scope.machine, condition, lambda: yes(f), lambda: no(f))
        else:
            result = yes(f) if condition else no(f)
        return result * 1.0 if real and isinstance(result, (int, Var)) else result

    return run


def _prefix(scope: Scope, operand: Tree, sign: str) -> Code:
    a = value(scope, operand)
    if sign == "-":
        return lambda f: -a(f)
    if sign != "!":
        return a

    def negate(f: Frame) -> Any:
        condition = scalars.truth(a(f))
        return ~condition if isinstance(condition, Flag) else not condition

    return negate


def _comma(scope: Scope, first: Tree, second: Tree) -> Code:
    a, b = value(scope, first), value(scope, second)
    return lambda f: (a(f), b(f))[1]


def _step(scope: Scope, operand: Tree, by: int, prefix: bool) -> Code:
    target, paths = place(scope, operand), scope.machine.paths
    stored = scope.is_stored(operand)

    def run(f: Frame) -> Any:
        cell = target(f)
        if type(cell) is tuple:
            box, index, _ = cell
            old = box[index]
            if paths.open:
                paths.log.append((box, index, old))
            box[index] = new = old + by
            return new if prefix else old
        if not isinstance(cell, Array) or cell.rank != 1:
            raise Fault("++ and -- need a variable or a vector.")
        if stored:
            paths.insist()
        return cell.shift(cell.lo + by)

    return run


def _assign(scope: Scope, target: Tree, sign: str, source: Tree) -> Code:
    machine, paths = scope.machine, scope.machine.paths
    where, compute = place(scope, target), value(scope, source)
    function = _OPERATORS[sign] if sign else None
    found = scope.find(target[2]) if target[0] == "name" else None
    if (
        isinstance(found, Local)
        and found.type.kind == STRING
        and not found.reference
        and found.index in scope.copies
    ):
        warn(target[1], f"`{target[2]}` is a copy. If it is an adstring, ADMB would change the original too.")
    if isinstance(found, Variable) and found.name in machine.priors:
        return lambda f: library.add_normal_prior(machine, machine.priors[found.name], compute(f))
    if isinstance(found, Variable) and found.type.kind == INPUT:
        return lambda f: found.box.__setitem__(0, _data_stream(compute(f)))

    def run(f: Frame) -> Any:
        new = compute(f)
        cell = where(f)
        if type(cell) is not tuple:
            return _assign_array(machine, cell, sign, new)
        box, index, kind = cell
        new = CONVERT[kind](function(box[index], new) if function else new)
        if paths.open:
            paths.write(box, index, new)
        else:
            box[index] = new
        return new

    return run


def _data_stream(stream: Any) -> Input | None:
    if not isinstance(stream, Input):
        return None
    stream.must_have = True
    return stream


def _assign_array(machine: Machine, array: Any, sign: str, new: Any) -> Array:
    if not isinstance(array, Array):
        raise Fault(f"the left side is {describe(array)} that cannot be assigned to.")
    if array.kind == STRING and sign == "+":
        machine.paths.insist()
        if len(array) < MAX_ELEMENTS:
            array.become(Array(array.lo, [*array.items(), to_string(new)], 1, STRING))
        return array
    if sign:
        new = array.combine(new, scalars.divide if sign == "/" else _OPERATORS[sign])
        new = new.converted(array.kind) if sign == "/" else new
    array.assign(new, machine.paths)
    return array


def _construct(scope: Scope, _: Any, type: Any, arguments: list[Tree]) -> Code:
    given = [value(scope, argument) for argument in arguments]
    return lambda f: calls.construct(scope.machine, type, [argument(f) for argument in given])


def _listed(scope: Scope, items: list[Tree]) -> Code:
    raise Fault("a list in braces can only initialise a C array of one dimension.")


_RULES: dict[str, Callable[..., Code]] = {
    "constant": _constant,
    "name": _name,
    "call": _call,
    "subscript": _subscript,
    "attribute": _attribute,
    "binary": _binary,
    "choice": _choice,
    "prefix": _prefix,
    "comma": _comma,
    "step": _step,
    "assign": _assign,
    "construct": _construct,
    "listed": _listed,
}
