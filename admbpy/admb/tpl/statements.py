"""Statements and functions become closures of a frame.

Each returns how it ended, and locates its own errors.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from admbpy.admb.tpl.arrays import CONVERT, Array, allocate, content, to_index
from admbpy.admb.tpl.calls import construct, convert
from admbpy.admb.tpl.expressions import detached, failing, place, value
from admbpy.admb.tpl.faults import (
    FAULTS,
    MAX_CALL_DEPTH,
    MAX_LOOP_PASSES,
    Fault,
    Place,
    TemplateError,
    located,
)
from admbpy.admb.tpl.machine import Machine, Variable
from admbpy.admb.tpl.parser import Declarator, Signature, Tree, parse, parse_body
from admbpy.admb.tpl.paths import BREAK, CAUGHT, CONTINUE, RETURN, Status
from admbpy.admb.tpl.scope import Code, Frame, Scope
from admbpy.admb.tpl.sections import Definition
from admbpy.admb.tpl.taped import Flag, Var, scalars
from admbpy.admb.tpl.types import AUTO, INT, STRING, VOID, Type

# A loop that parameters end is recorded for some passes beyond its real end, so that the tape holds nearby
# too. One that also counts to a limit is recorded up to that limit, within reason.
_SPARE_PASSES = 8
_SPARE_COUNTED_PASSES = 200


def statement(scope: Scope, tree: Tree) -> Code:
    scope.place = tree[1] or scope.place
    try:
        return _RULES[tree[0]](scope, *tree[1:])
    except (Fault, RecursionError) as error:
        if tree[1] is None:
            raise
        scope.refused.append(str(located(error, tree[1])))
        return failing(located(error, tree[1]))


def _at(where: Place, code: Code) -> Code:
    """Runs code for its effects, and gives its errors their place."""

    def run(f: Frame) -> None:
        try:
            code(f)
        except FAULTS as error:
            raise located(error, where) from error

    return run


def _sequence(steps: list[Code]) -> Code:
    if len(steps) == 1:
        return steps[0]

    def run(f: Frame) -> Status:
        for step in steps:
            status = step(f)
            if status is not None:
                return status
        return None

    return run


def _block(scope: Scope, _: None, statements: list[Tree]) -> Code:
    with scope.block():
        return _sequence([statement(scope, each) for each in statements])


def _evaluate(scope: Scope, where: Place, expression: Tree) -> Code:
    return _at(where, value(scope, expression))


def _unreadable(scope: Scope, where: Place, complaint: str) -> Code:
    raise Fault(complaint)


def _misplaced(scope: Scope, where: Place, *_: Any) -> Code:
    raise Fault("a `case` must stand directly inside its `switch`.")


def _if(scope: Scope, where: Place, condition: Tree, first: Tree, second: Tree | None) -> Code:
    test, paths = value(scope, condition), scope.machine.paths
    yes, no = _block(scope, None, [first]), _block(scope, None, [second] if second else [])

    def run(f: Frame) -> Status:
        try:
            holds = test(f)
            if isinstance(holds, Var):
                return paths.fork(
                    holds if isinstance(holds, Flag) else holds != 0, lambda: yes(f), lambda: no(f)
                )
        except FAULTS as error:
            raise located(error, where) from error
        return yes(f) if holds else no(f) if second else None

    return run


def _loop(
    scope: Scope,
    where: Place,
    first: Tree | None,
    test: Tree | None,
    step: Tree | None,
    body: Tree,
    test_first: bool,
) -> Code:
    machine, paths, parked = scope.machine, scope.machine.paths, scope.machine.paths.parked
    with scope.block():
        begin = statement(scope, first) if first else None
        check = value(scope, test) if test and test[0] != "constant" or test and not test[2] else None
        advance = value(scope, step) if step else None
        inside = _block(scope, None, [body])

    def repeat(f: Frame, base: int) -> Status:
        spare = _SPARE_COUNTED_PASSES if check else _SPARE_PASSES
        for passes in range(MAX_LOOP_PASSES):
            before = len(parked)
            try:
                if passes and advance:
                    advance(f)
                if check and (passes or test_first):
                    holds = check(f)
                    if holds is not True:
                        if isinstance(holds, Var):
                            paths.go_on_if(scalars.truth(holds))  # type: ignore[arg-type]
                            spare = min(spare, _SPARE_PASSES)
                        elif not holds:
                            machine.spend(passes & 63)
                            return BREAK
                if paths.open and (len(parked) > base or spare <= _SPARE_PASSES) and not paths.taken():
                    spare -= 1
                    if spare < 0:
                        raise Fault("the loop goes on past the passes that were recorded.")
                status = inside(f)
            except CAUGHT as error:
                if len(parked) == base:
                    raise
                status = paths.abandon(error)
            if len(parked) > before:
                status = paths.join(before, status, CONTINUE)
            if status is not None and status != CONTINUE:
                machine.spend(passes & 63)
                return status
            if passes & 63 == 63:
                machine.spend(64)
        raise Fault(f"this loop has not ended after the limit of {MAX_LOOP_PASSES:,} passes.")

    def run(f: Frame) -> Status:
        if begin:
            begin(f)
        base = len(parked)
        try:
            status = repeat(f, base)
            if len(parked) > base:
                status = paths.join(base, status, BREAK)
        except FAULTS as error:
            raise located(error, where) from error
        return None if status == BREAK else status

    return run


def _until(machine: Machine, code: Code, f: Frame, target: str) -> Status:
    """Runs code that a `return` or `break` can leave, and gathers the paths that did."""
    paths = machine.paths
    base = len(paths.parked)
    try:
        status = code(f)
    except CAUGHT as error:
        if len(paths.parked) == base:
            raise
        status = paths.abandon(error)
    if len(paths.parked) > base:
        status = paths.join(base, status, target)
    return None if status == target else status


def _switch(scope: Scope, where: Place, selector: Tree, statements: list[Tree]) -> Code:
    choose = value(scope, selector)
    steps: list[Code] = []
    labels: list[tuple[Code, int]] = []
    default = len(statements)
    with scope.block():
        for each in statements:
            if each[0] != "case":
                steps.append(statement(scope, each))
            elif each[2] is None:
                default = len(steps)
            else:
                labels.append((value(scope, each[2]), len(steps)))

    def run(f: Frame) -> Status:
        try:
            chosen = to_index(choose(f))
            start = next((start for label, start in labels if to_index(label(f)) == chosen), default)
            return _until(scope.machine, _sequence(steps[start:]), f, BREAK)
        except FAULTS as error:
            raise located(error, where) from error

    return run


def _jump(scope: Scope, where: Place, word: str) -> Code:
    return lambda f: word


def _return(scope: Scope, where: Place, expression: Tree | None) -> Code:
    if expression is None:
        return lambda f: RETURN
    compute, paths, type = value(scope, expression), scope.machine.paths, scope.result

    def store(f: Frame) -> None:
        result = convert(type, compute(f))
        paths.write(f, 0, detached(result) if paths.open else result)

    run = _at(where, store)
    return lambda f: run(f) or RETURN


def _initial(scope: Scope, type: Type, declarator: Declarator) -> tuple[Type, Code]:
    """A variable's full type, and code for its first value."""
    machine, initial = scope.machine, declarator.initial
    if declarator.pointer and type.kind < STRING:
        raise Fault("admbpy does not support pointers to numbers.")
    if declarator.dimensions and type.kind != STRING:
        return _c_array(scope, type, declarator)
    if initial and declarator.reference:
        where = place(scope, initial)
        return type, lambda f: bind(type, True, where(f))
    if initial and type.kind == AUTO:
        raise Fault("admbpy does not support `auto`. Name the type.")
    given = [value(scope, tree) for tree in ([initial] if initial else declarator.arguments or [])]
    if type.is_cell and len(given) == 1:
        only, change = given[0], CONVERT[type.kind]
        return type, lambda f: change(only(f))
    return type, lambda f: construct(machine, type, [argument(f) for argument in given])


def _c_array(scope: Scope, type: Type, declarator: Declarator) -> tuple[Type, Code]:
    if not type.is_cell:
        raise Fault("admbpy supports C arrays of numbers only.")
    listed = declarator.initial[1] if declarator.initial and declarator.initial[0] == "listed" else []
    items = [value(scope, tree) for tree in listed]
    sizes = [value(scope, tree or ("constant", None, len(items))) for tree in declarator.dimensions]

    def make(f: Frame) -> Array:
        array = allocate([bound for size in sizes for bound in (0, size(f) - 1)], type.kind)
        if items and (array.rank > 1 or len(items) > len(array)):
            raise Fault(
                "a list in braces can only initialise a C array of one dimension that has room for it."
            )
        array.data[: len(items)] = [CONVERT[type.kind](item(f)) for item in items]
        return array

    return Type(type.kind, len(sizes)), make


def _declaration(scope: Scope, where: Place, type: Type, declarators: list[Declarator]) -> Code:
    def declare(declarator: Declarator) -> Code:
        full, compute = _initial(scope, type, declarator)
        index = scope.add(declarator.name, full, declarator.reference and declarator.initial is not None)
        source = declarator.initial or (declarator.arguments or [("",)])[0]
        if source[0] == "name":
            scope.copies.add(index)

        def run(f: Frame) -> None:
            try:
                f[index] = compute(f)
            except FAULTS as error:
                raise located(error, where) from error

        return run

    return _sequence([declare(each) for each in declarators])


def declare_lasting(
    scope: Scope, where: Place, declaration: Tree, table: dict[str, Variable] | None = None
) -> Code:
    """A declaration in GLOBALS_SECTION or after `!!CLASS`, whose variables every function sees."""
    if declaration[0] != "declaration":
        raise Fault("`!!CLASS` must declare a variable of a type that admbpy supports.")
    steps = []
    for declarator in declaration[3]:
        full, compute = _initial(scope, declaration[2], declarator._replace(reference=False))
        variable = Variable(declarator.name, full, [scope.machine.blank(full)])
        (scope.machine.members if table is None else table)[declarator.name] = variable
        steps.append(_at(where, lambda f, box=variable.box, compute=compute: box.__setitem__(0, compute(f))))  # type: ignore[misc]
    return _sequence(steps)


def _member(scope: Scope, where: Place, *rest: Any) -> Code:
    assert scope.declare_member is not None  # Only the data and parameter sections produce these statements.
    return _at(where, scope.declare_member(scope, ("member", where, *rest)))


_RULES: dict[str, Callable[..., Code]] = {
    "block": _block,
    "evaluate": _evaluate,
    "unreadable": _unreadable,
    "case": _misplaced,
    "if": _if,
    "loop": _loop,
    "switch": _switch,
    "jump": _jump,
    "return": _return,
    "declaration": _declaration,
    "class": declare_lasting,
    "member": _member,
}


def bind(type: Type, reference: bool, argument: Any) -> Any:
    """What a frame holds for a parameter.

    A reference to a value of another type refers to a converted copy.
    """
    if not reference:
        return convert(type, content(argument))
    if not type.is_cell:
        same = (
            isinstance(argument, Array)
            and argument.rank == type.rank
            and (argument.kind == INT) == (type.kind == INT)
        )
        return argument if same else convert(type, content(argument))
    if isinstance(argument, tuple) and argument[2] == type.kind:
        return argument
    return ([CONVERT[type.kind](content(argument))], 0, type.kind)


class Function:
    """A function or a section. It is parsed and compiled when it is first called."""

    def __init__(self, machine: Machine, definition: Definition, declare_member: Any = None) -> None:
        self.machine = machine
        self.definition = definition
        self._declare_member = declare_member
        self._refused: list[str] = []

    def refused(self) -> list[str]:
        _ = self._compiled
        return self._refused

    @cached_property
    def signature(self) -> Signature:
        heading = self.definition.heading
        if not heading:
            return Signature(self.definition.name, Type(VOID), [])
        try:
            return parse(heading, "signature", self.definition.place)
        except TemplateError as error:
            raise Fault(f"`{self.definition.name}` cannot be called. {error}") from None

    def takes(self, count: int) -> bool:
        parameters = self.signature.parameters
        return sum(each.default is None for each in parameters) <= count <= len(parameters)

    @cached_property
    def _compiled(self) -> tuple[Code, list[Code | None], int]:
        scope = Scope(self.machine, self.definition.member, self.signature.result)
        scope.declare_member, scope.refused = self._declare_member, self._refused
        scope.in_data_section = self.definition.name == "DATA_SECTION"
        defaults = [
            value(scope, each.default) if each.default else None for each in self.signature.parameters
        ]
        for parameter in self.signature.parameters:
            scope.copies.add(scope.add(parameter.name, parameter.type, parameter.reference))
        body = statement(scope, parse_body(self.definition.body))
        return body, defaults, scope.size

    def call(self, arguments: list[Any]) -> Any:
        machine, (body, defaults, size) = self.machine, self._compiled
        if len(machine.calls) >= MAX_CALL_DEPTH:
            raise Fault(
                f"calls are nested over {MAX_CALL_DEPTH} deep. Does `{self.definition.name}` call itself?"
            )
        if machine.paths.open and self in machine.calls and not machine.paths.taken():
            raise Fault("a function cannot call itself on a path that is not taken.")
        machine.spend(1)
        f: Frame = [None] * size
        for index, parameter in enumerate(self.signature.parameters):
            given = arguments[index] if index < len(arguments) else defaults[index](f)  # type: ignore[misc]
            f[index + 1] = bind(parameter.type, parameter.reference, given)
        machine.calls.append(self)
        first_slot = len(machine.paths.tape.nodes)
        try:
            stray = _until(machine, body, f, RETURN)
        finally:
            machine.calls.pop()
        if machine.weights is not None and self.definition.separable:
            machine.separable_calls.append(range(first_slot, len(machine.paths.tape.nodes)))
        if stray:
            raise Fault(f"`{self.definition.name}` has a `{stray}` outside any loop.")
        return f[0]
