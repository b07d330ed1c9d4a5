"""A module's kernels as LLVM's intermediate representation, in text."""

import ast
import builtins
import inspect
import math
import struct
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from admbpy.tape.native import language
from admbpy.tape.native.language import LANES, Definition, Record

_NUMBERS = {
    "bool": "i1",
    "int": "i64",
    "float": "double",
    "Lanes": f"<{LANES} x double>",
    "Mask": f"<{LANES} x i1>",
    None: "void",
}
_WIDENING = ["bool", "int", "float", "Lanes"]
_ELEMENTS = {"Reals": "double", "Ints": "i32", "Longs": "i64", "Bytes": "i8"}
_STORAGE = [*_ELEMENTS, "field"]
"""Memory of one of these kinds is never read as another, which lets LLVM keep values in registers."""
_ARITHMETIC = {
    ast.Add: ("add", "fadd"),
    ast.Sub: ("sub", "fsub"),
    ast.Mult: ("mul", "fmul"),
    ast.Div: (None, "fdiv"),
    ast.FloorDiv: ("sdiv", None),
    ast.Mod: ("srem", None),
    ast.LShift: ("shl", None),
    ast.RShift: ("ashr", None),
    ast.BitAnd: ("and", None),
    ast.BitOr: ("or", None),
    ast.BitXor: ("xor", None),
}
_COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}


class Typed(NamedTuple):
    """A value in LLVM's text, and its type: a name, the class of a record, or a tuple of types."""

    text: str
    kind: Any

    def __str__(self) -> str:
        return f"{_llvm(self.kind)} {self.text}"


def translate(kernels: Iterable[Definition]) -> str:
    """These kernels, with what they inline, and declarations of whatever else they call."""
    waiting, bodies, declarations = list(kernels), {}, {}
    while waiting:
        definition = waiting.pop()
        if definition.symbol not in bodies:
            function = _Function(definition)
            bodies[definition.symbol] = function.text()
            declarations.update(function.declarations)
            waiting += function.inlined
    metadata = [f'!{len(_STORAGE)} = !{{!"memory"}}']
    for number, name in enumerate(_STORAGE):
        kind = f'!{{!"{name}", !{len(_STORAGE)}, i64 0}}'
        metadata.append(f"!{number} = !{{{kind}, {kind}, i64 0}}")
    declared = [line for symbol, line in declarations.items() if symbol not in bodies]
    attributes = 'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
    return "\n".join([*bodies.values(), *declared, attributes, *metadata])


def _llvm(kind: Any) -> str:
    if isinstance(kind, tuple):
        return "{" + ", ".join(map(_llvm, kind)) + "}"
    return _NUMBERS.get(kind, "ptr")


def _constant(value: Any) -> Typed:
    if isinstance(value, bool):
        return Typed(str(value).lower(), "bool")
    if isinstance(value, int):
        return Typed(str(int(value)), "int")
    return Typed("0x" + struct.pack(">d", value).hex(), "float")


class _Function:
    """One kernel's translation. Every variable is a stack slot, which LLVM later turns into registers."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.names = {**vars(builtins), **definition.function.__globals__}
        self.inlined: list[Definition] = []
        self.declarations: dict[str, str] = {}
        self.variables: dict[str, Any] = {}
        self.lines: list[str] = []
        self.loops: list[tuple[str, str]] = []
        self.count = 0

    def text(self) -> str:
        tree = ast.parse(textwrap.dedent(inspect.getsource(self.definition.function))).body[0]
        assert isinstance(tree, ast.FunctionDef)
        kinds, self.result = language.signature(self.definition.function)
        arguments = [Typed(f"%{each.arg}", kind) for each, kind in zip(tree.args.args, kinds, strict=True)]
        for argument in arguments:
            self.assign(ast.Name(argument.text[1:]), argument)
        self.block(tree.body)
        self.lines.append("ret void" if self.result is None else "unreachable")
        slots = [f"%{name}.slot = alloca {_llvm(kind)}" for name, kind in self.variables.items()]
        linkage, hint = ("internal", "alwaysinline") if self.definition.inline else ("", "noinline")
        result = "zeroext i1" if self.result == "bool" else _llvm(self.result)
        head = f'define {linkage} {result} @"{self.definition.symbol}"({", ".join(map(str, arguments))})'
        return "\n".join([f"{head} {hint} #0 {{", *slots, *self.lines, "}"])

    def fresh(self) -> str:
        self.count += 1
        return f"%.{self.count}"

    def emit(self, instruction: str, kind: Any) -> Typed:
        name = self.fresh()
        self.lines.append(instruction if kind is None else f"{name} = {instruction}")
        return Typed(name, kind)

    def leave(self, instruction: str, following: str | None = None) -> None:
        """End a block with this instruction, and begin the `following` one."""
        self.lines += [instruction, f"{(following or self.fresh())[1:]}:"]

    def branch(self, test: ast.expr, yes: str, no: str, following: str) -> None:
        self.leave(f"br {self.convert(self.value(test), 'bool')}, label {yes}, label {no}", following)

    # Statements.

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self.statement(statement)
            except (KeyError, ValueError, AttributeError, TypeError) as error:
                line = ast.unparse(statement).splitlines()[0]
                raise SyntaxError(f"{self.definition.symbol} cannot have `{line}`: {error!r}") from error

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self.assign(target, result)
            case ast.AugAssign(target, operator, value):
                self.assign(target, self.arithmetic(operator, self.value(target), self.value(value)))
            case ast.If(test, body, otherwise):
                yes, no, end = self.fresh(), self.fresh(), self.fresh()
                self.branch(test, yes, no, yes)
                self.block(body)
                self.leave(f"br label {end}", no)
                self.block(otherwise)
                self.leave(f"br label {end}", end)
            case ast.While(test, body, []):
                top, inside, end = self.fresh(), self.fresh(), self.fresh()
                self.leave(f"br label {top}", top)
                self.branch(test, inside, end, inside)
                self.loop_body(body, top, end)
                self.leave(f"br label {top}", end)
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self.counted_loop(target, limits, body)
            case ast.For(target, items, body, []):
                end = self.fresh()
                for item in self.known(items):
                    following = self.fresh()
                    self.assign(target, _constant(item))
                    self.loop_body(body, following, end)
                    self.leave(f"br label {following}", following)
                self.leave(f"br label {end}", end)
            case ast.Continue() | ast.Break():
                self.leave(f"br label {self.loops[-1][isinstance(node, ast.Break)]}")
            case ast.Return(value):
                self.leave(f"ret {self.convert(self.value(value), self.result)}" if value else "ret void")
            case ast.Expr(ast.Call() as call):
                self.value(call)
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case _:
                raise ValueError("not a statement of kernels")

    def loop_body(self, body: list[ast.stmt], following: str, end: str) -> None:
        self.loops.append((following, end))
        self.block(body)
        self.loops.pop()

    def counted_loop(self, target: ast.expr, limits: list[ast.expr], body: list[ast.stmt]) -> None:
        values = [self.convert(self.value(limit), "int") for limit in limits]
        start, stop, step = (*([_constant(0)] if len(values) == 1 else []), *values, _constant(1))[:3]
        falling = len(limits) == 3 and isinstance(limits[2], ast.UnaryOp)
        top, inside, following, end = self.fresh(), self.fresh(), self.fresh(), self.fresh()
        counter = ast.Name(f"counter{self.count}")
        self.assign(counter, start)
        self.leave(f"br label {top}", top)
        position = self.value(counter)
        going = self.compare(ast.Gt() if falling else ast.Lt(), position, stop)
        self.leave(f"br {going}, label {inside}, label {end}", inside)
        self.assign(target, position)
        self.loop_body(body, following, end)
        self.leave(f"br label {following}", following)
        self.assign(counter, self.emit(f"add nsw {position}, {step.text}", "int"))
        self.leave(f"br label {top}", end)

    def assign(self, target: ast.expr, value: Typed) -> None:
        if isinstance(target, ast.Tuple):
            for position, (each, kind) in enumerate(zip(target.elts, value.kind, strict=True)):
                self.assign(each, self.emit(f"extractvalue {value}, {position}", kind))
        elif isinstance(target, ast.Name):
            kind = self.variables.setdefault(target.id, value.kind)
            self.emit(f"store {self.convert(value, kind)}, ptr %{target.id}.slot", None)
        else:
            address, stored, kind, tag = self.place(target)
            value = self.convert(value, kind)
            text = value.text if stored == _llvm(kind) else self.emit(f"trunc {value} to {stored}", kind).text
            self.emit(f"store {stored} {text}, {address}, {tag}", None)

    # Expressions.

    def known(self, node: ast.expr) -> Any:
        """The value of an expression over the module's own names."""
        return eval(ast.unparse(node), self.names)

    def value(self, node: ast.expr) -> Typed:
        match node:
            case ast.Name(name) if name in self.variables:
                return self.emit(
                    f"load {_llvm(self.variables[name])}, ptr %{name}.slot", self.variables[name]
                )
            case ast.Constant() | ast.Name():
                return _constant(self.known(node))
            case ast.Attribute(ast.Name(name)) if name not in self.variables:
                return _constant(self.known(node))
            case ast.Subscript(array, ast.Slice(start, None, None)) if start:
                return self.element(self.value(array), self.value(start))
            case ast.Subscript() | ast.Attribute():
                address, stored, kind, tag = self.place(node)
                loaded = self.emit(f"load {stored}, {address}, {tag}", kind)
                if stored == _llvm(kind):
                    return loaded
                return self.emit(
                    f"{'zext' if stored == 'i8' else 'sext'} {stored} {loaded.text} to i64", kind
                )
            case ast.Tuple(items):
                return self.pack([self.value(item) for item in items])
            case ast.BinOp(left, operator, right):
                return self.arithmetic(operator, self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return self.emit(f"xor {self.convert(self.value(operand), 'bool')}, true", "bool")
            case ast.UnaryOp(ast.USub(), operand):
                return self.arithmetic(ast.Mult(), _constant(-1), self.value(operand))
            case ast.Compare(left, [ast.In()], [ast.Tuple(items)]):
                tests: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [item]) for item in items]
                return self.value(ast.BoolOp(ast.Or(), tests))
            case ast.Compare(left, [operator], [right]):
                return self.compare(operator, self.value(left), self.value(right))
            case ast.Compare(left, [first, *others], [middle, *rest]):
                pair = ast.Compare(left, [first], [middle]), ast.Compare(middle, others, rest)
                return self.value(ast.BoolOp(ast.And(), list(pair)))
            case ast.BoolOp(operator, [first, *rest]):
                later = ast.BoolOp(operator, rest) if len(rest) > 1 else rest[0]
                settled = ast.Constant(isinstance(operator, ast.Or))
                branches = (settled, later) if settled.value else (later, settled)
                return self.choose(first, branches[0], branches[1], "bool")
            case ast.IfExp(test, yes, no):
                return self.choose(test, yes, no)
            case ast.Call(function, arguments, []):
                return self.call(self.known(function), [self.value(each) for each in arguments])
        raise ValueError("not an expression of kernels")

    def place(self, node: ast.expr) -> tuple[str, str, Any, str]:
        """An element or a field: its address, how it is stored, the type of its value, and its kind of memory."""
        if isinstance(node, ast.Attribute):
            record = self.value(node.value)
            kind, position = record.kind.fields[node.attr], list(record.kind.fields).index(node.attr)
            address = self.emit(f"getelementptr inbounds i64, {record}, i64 {position}", record.kind)
            return str(address), _llvm(kind), kind, f"!tbaa !{_STORAGE.index('field')}"
        assert isinstance(node, ast.Subscript)
        address = self.element(self.value(node.value), self.value(node.slice))
        kind = "float" if address.kind == "Reals" else "int"
        return str(address), _ELEMENTS[address.kind], kind, f"!tbaa !{_STORAGE.index(address.kind)}"

    def element(self, array: Typed, index: Typed) -> Typed:
        return self.emit(
            f"getelementptr {_ELEMENTS[array.kind]}, {array}, {self.convert(index, 'int')}", array.kind
        )

    def pack(self, items: list[Typed]) -> Typed:
        packed = Typed("poison", tuple(item.kind for item in items))
        for position, item in enumerate(items):
            packed = self.emit(f"insertvalue {packed}, {item}, {position}", packed.kind)
        return packed

    def choose(self, test: ast.expr, yes: ast.expr, no: ast.expr, kind: Any = None) -> Typed:
        """`yes if test else no`, which has the type of `yes` unless one is given."""
        first, second, end = self.fresh(), self.fresh(), self.fresh()
        result = ast.Name(f"choice{self.count}")
        if kind:
            self.variables[result.id] = kind
        self.branch(test, first, second, first)
        self.assign(result, self.value(yes))
        self.leave(f"br label {end}", second)
        self.assign(result, self.value(no))
        self.leave(f"br label {end}", end)
        return self.value(result)

    def convert(self, value: Typed, kind: Any) -> Typed:
        """Any number can be tested for truth. Otherwise a conversion must lose nothing."""
        if value.kind == kind:
            return value
        if isinstance(kind, tuple):
            items = [self.emit(f"extractvalue {value}, {i}", each) for i, each in enumerate(value.kind)]
            return self.pack([self.convert(item, each) for item, each in zip(items, kind, strict=True)])
        if kind == "bool":
            return self.compare(ast.NotEq(), value, _constant(0))
        if _WIDENING.index(value.kind) > _WIDENING.index(kind):
            raise TypeError(f"{value.kind} does not fit in {kind}")
        if value.kind == "bool":
            value = self.emit(f"zext {value} to i64", "int")
        elif value.kind == "int":
            value = self.emit(f"sitofp {value} to double", "float")
        else:
            one = self.emit(f"insertelement {_llvm(kind)} poison, {value}, i64 0", kind)
            value = self.emit(f"shufflevector {one}, {one}, <{LANES} x i32> zeroinitializer", kind)
        return self.convert(value, kind)

    def alike(self, values: Iterable[Typed], least: str = "int") -> list[Typed]:
        values = list(values)
        kind = max([least, *(value.kind for value in values)], key=_WIDENING.index)
        return [self.convert(value, kind) for value in values]

    def arithmetic(self, operator: ast.operator, a: Typed, b: Typed) -> Typed:
        whole, real = _ARITHMETIC[type(operator)]
        a, b = self.alike([a, b], "int" if whole else "float")
        if a.kind != "int" and not real:
            raise TypeError("this operator is for whole numbers")
        return self.emit(f"{whole if a.kind == 'int' else real} {a}, {b.text}", a.kind)

    def compare(self, operator: ast.cmpop, a: Typed, b: Typed) -> Typed:
        whole, real = _COMPARISONS[type(operator)]
        a, b = self.alike([a, b])
        test = f"icmp {whole}" if a.kind == "int" else f"fcmp {real}"
        return self.emit(f"{test} {a}, {b.text}", "Mask" if a.kind == "Lanes" else "bool")

    def external(self, symbol: str, arguments: list[Typed], result: Any) -> Typed:
        kinds = ", ".join(_llvm(each.kind) for each in arguments)
        self.declarations[symbol] = f'declare {_llvm(result)} @"{symbol}"({kinds}) nounwind'
        return self.emit(f'call {_llvm(result)} @"{symbol}"({", ".join(map(str, arguments))})', result)

    def intrinsic(self, name: str, arguments: list[Typed]) -> Typed:
        arguments = self.alike(arguments, "float")
        kind = arguments[0].kind
        return self.external(f"llvm.{name}.{'f64' if kind == 'float' else f'v{LANES}f64'}", arguments, kind)

    def call(self, function: Callable[..., Any], arguments: list[Typed]) -> Typed:
        if isinstance(function, Definition):
            kinds, result = language.signature(function.function)
            self.inlined += [function] if function.inline else []
            converted = [self.convert(each, kind) for each, kind in zip(arguments, kinds, strict=True)]
            return self.external(function.symbol, converted, result)
        match function.__name__, arguments:
            case "at", [address] if issubclass(record := function.__self__, Record):  # type: ignore[attr-defined]
                return self.emit(f"inttoptr {address} to ptr", record)
            case "float", [a]:
                return self.convert(a, "float")
            case "int", [a]:
                return self.emit(f"fptosi {a} to i64", "int") if a.kind == "float" else self.convert(a, "int")
            case "abs", [a] if a.kind == "int":
                return self.call(max, [a, self.arithmetic(ast.Sub(), _constant(0), a)])
            case "abs", _:
                return self.intrinsic("fabs", arguments)
            case ("min" | "max") as name, [a, b]:
                # As in Python, the first stands unless the second is known to beat it.
                beats = self.compare(ast.Lt() if name == "min" else ast.Gt(), b, a)
                return self.call(language.select, [beats, b, a])
            case "select", [condition, *options]:
                a, b = self.alike(options, "Lanes" if condition.kind == "Mask" else "int")
                return self.emit(f"select {condition}, {a}, {b}", a.kind)
            case "isnan", [a]:
                return self.compare(ast.NotEq(), a, a)
            case "isfinite", _:
                return self.compare(ast.Lt(), self.intrinsic("fabs", arguments), _constant(math.inf))
            case ("sqrt" | "floor" | "copysign") as name, _:
                return self.intrinsic(name, arguments)  # So `math.floor` gives a float.
            case "fma", _:
                return self.intrinsic("fmuladd", arguments)
            case "splat", [a]:
                return self.convert(a, "Lanes")
            case "load", [array, start]:
                return self.emit(
                    f"load {_llvm('Lanes')}, {self.element(array, start)}, align 8, !tbaa !0", "Lanes"
                )
            case "store", [array, start, a]:
                place = self.element(array, start)
                return self.emit(f"store {self.convert(a, 'Lanes')}, {place}, align 8, !tbaa !0", None)
            case "total", [a]:
                sums = [self.emit(f"extractelement {a}, i64 {lane}", "float") for lane in range(LANES)]
                while (half := len(sums) // 2) > 0:
                    sums = [self.arithmetic(ast.Add(), sums[i], sums[half + i]) for i in range(half)]
                    last = sums[0]
                return last
            case "interleave", [a, b]:
                picks = [f"i32 {i // 2 + i % 2 * LANES}" for i in range(2 * LANES)]
                masks = [f"<{LANES} x i32> <{', '.join(half)}>" for half in (picks[:LANES], picks[LANES:])]
                return self.pack([self.emit(f"shufflevector {a}, {b}, {mask}", "Lanes") for mask in masks])
            case "bits_of", [a]:
                return self.emit(f"bitcast {a} to i64", "int")
            case "from_bits", [a]:
                return self.emit(f"bitcast {a} to double", "float")
            case "call_back", [address, *rest]:
                target = self.emit(f"inttoptr {address} to ptr", Record)
                return self.emit(f"call void {target.text}({', '.join(map(str, rest))})", None)
            case name, _ if getattr(math, name, None) is function:
                return self.external(name, self.alike(arguments, "float"), "float")
        raise ValueError(f"kernels cannot call {function.__name__}")
