"""The trees of statements become lines of Python.

With plain numbers, control flow is Python's own. In a recording, each arm and most loops' bodies are functions
of the frame, which `control` can run on both sides of a condition that depends on parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from admbpy.admb.tpl.conversions import bind, condition, convert, exact, full_type, index, initial, shares
from admbpy.admb.tpl.expressions import ONE, translate
from admbpy.admb.tpl.faults import Fault, Place
from admbpy.admb.tpl.machine import Variable, blank
from admbpy.admb.tpl.operators import assignment_lines
from admbpy.admb.tpl.parser import Declarator, Signature
from admbpy.admb.tpl.scope import Scope, Value
from admbpy.admb.tpl.syntax import Tree
from admbpy.admb.tpl.types import AUTO, C_STRING, INT, VOID, Type


class Line(NamedTuple):
    text: str
    place: Place


def indented(lines: list[Line]) -> list[Line]:
    return [Line(" " + text, place) for text, place in lines]


class Statements:
    def __init__(self, scope: Scope, signature: Signature, name: str) -> None:
        self.scope, self.signature, self.name = scope, signature, name
        self.parts: list[Line] = []
        """The functions that a recording's code is made of."""
        self.refused: list[str] = []
        self._jumps: set[str] = set()
        """Those that leave the code that is being translated."""
        self._targets: list[tuple[str, list[Line]]] = []
        """The loops and switches around it, each with the lines that `continue` comes to there."""

    def statement(self, tree: Tree) -> list[Line]:
        """What cannot be translated becomes an error that is raised if it is reached."""
        scope = self.scope
        scope.place = where = tree[1] or scope.place
        scope.temporaries = 0
        rule: Callable[..., list[Line]] = getattr(self, f"_{tree[0]}")
        try:
            return rule(where, *tree[2:])
        except Fault as fault:
            self.refused.append(f"{where}: {fault}")
            return [Line(f"refuse({str(fault)!a})", where)]

    def part(self, lines: list[Line]) -> str:
        if not lines:
            return "skip"
        name = f"b{len(self.parts)}"
        self.parts += [Line(f"def {name}(f):", lines[0].place), *indented(lines)]
        return name

    def _suite(self, head: str, where: Place, lines: list[Line]) -> list[Line]:
        return [Line(head, where), *indented(lines or [Line("pass", where)])]

    @contextmanager
    def _watching(self, *absorbed: str) -> Iterator[set[str]]:
        """Gathers the jumps inside. Those that are `absorbed` go no further."""
        outer, self._jumps = self._jumps, set()
        try:
            yield self._jumps
        finally:
            outer |= self._jumps - {*absorbed}
            self._jumps = outer

    def _passing_on(self, call: str, jumps: set[str], where: Place) -> list[Line]:
        return [Line(f"if s := {call}: return s" if jumps else call, where)]

    def _block(self, where: Place, statements: list[Tree]) -> list[Line]:
        with self.scope.block():
            return [line for each in statements for line in self.statement(each)]

    def _unreadable(self, where: Place, complaint: str) -> list[Line]:
        raise Fault(complaint)

    def _case(self, where: Place, _: Tree | None) -> list[Line]:
        raise Fault("a `case` must stand directly inside its `switch`.")

    def _evaluate(self, where: Place, tree: Tree) -> list[Line]:
        scope = self.scope
        if tree[0] == "comma":
            return self._evaluate(where, tree[1]) + self._evaluate(where, tree[2])
        if tree[0] == "assign":
            lines = assignment_lines(scope, translate(scope, tree[2]), tree[1], translate(scope, tree[3]))
        elif tree[0] == "step" and (target := translate(scope, tree[1])).type.is_cell:
            lines = assignment_lines(scope, target, "+" if tree[2] > 0 else "-", ONE)
        else:
            lines = [translate(scope, tree).code]
        return [Line(text, where) for text in lines]

    def _test(self, tree: Tree) -> str:
        return condition(self.scope, translate(self.scope, tree))

    def _if(self, where: Place, test: Tree, first: Tree, second: Tree | None) -> list[Line]:
        holds = self._test(test)
        with self._watching() as jumps:
            yes, no = self._block(where, [first]), self._block(where, [second] if second else [])
        if self.scope.recording:
            a, b = self.part(yes), self.part(no)
            call = f"(fork(P, c, {a}, {b}, f) if c.__class__ is Flag else {a}(f) if c else {f'{b}(f)' if no else None})"
            return [Line(f"c = {holds}", where), *self._passing_on(call, jumps, where)]
        lines = self._suite(f"if {holds}:", where, yes)
        if second and second[0] == "if" and no[0].text.startswith("if "):
            return [*lines, Line("el" + no[0].text, no[0].place), *no[1:]]
        return lines + self._suite("else:", where, no) if no else lines

    def _loop(
        self,
        where: Place,
        first: Tree | None,
        test: Tree | None,
        step: Tree | None,
        body: Tree,
        test_first: bool,
    ) -> list[Line]:
        scope, hot = self.scope, self.scope.hot
        with scope.block():
            begin = self.statement(first) if first else []
            holds = self._test(test) if test and not (test[0] == "constant" and test[1]) else None
            check = [Line(f"if not {holds}: break", where)] if holds else []
            advance = self._evaluate(where, step) if step else []
            ending = advance if test_first else check
            counts = bool(step and test and self._counts(test))
            self._targets.append(("loop", [*ending, Line("continue", where)]))
            scope.hot = True
            try:
                with self._watching("break", "continue") as jumps:
                    inside = self._block(where, [body])
            finally:
                scope.hot = hot
                self._targets.pop()
        if scope.recording and (jumps or not counts):
            parts = f"{f'lambda f: {holds}' if holds else None}, {self.part(advance)}, {self.part(inside)}"
            return begin + self._passing_on(f"loop(M, f, {parts}, {test_first})", jumps & {"return"}, where)
        head = f"for _ in {'M.ticks' if counts else 'limited(M)'}:"
        return begin + self._suite(head, where, [*(check if test_first else []), *inside, *ending])

    def _counts(self, test: Tree) -> bool:
        """Whether a loop's test is made of integers alone, which seldom depend on parameters."""
        if test[0] == "binary":
            return all(map(self._counts, [test[1], *(tree for _, tree in test[2])]))
        return (
            test[0] in ("name", "constant", "call", "index") and translate(self.scope, test).type.kind == INT
        )

    def _switch(self, where: Place, selector: Tree, statements: list[Tree]) -> list[Line]:
        scope = self.scope
        chosen = index(exact(translate(scope, selector)))
        arms: list[list[Line]] = [[]]
        labels, default = [], None
        with scope.block(), self._watching("break") as jumps:
            entry = scope.add("the case", Type(INT))
            self._targets.append(("switch", [Line(f"{entry} = -1; break", where)]))
            try:
                for each in statements:
                    if each[0] != "case":
                        arms[-1] += self.statement(each)
                        continue
                    arms += [[]] if arms[-1] else []
                    if each[2] is None:
                        default = len(arms) - 1
                    else:
                        labels.append(f"{index(translate(scope, each[2]))}: {len(arms) - 1}")
            finally:
                self._targets.pop()
        start = (
            f"{{{', '.join(labels)}}}.get(to_index({chosen}), {len(arms) if default is None else default})"
        )
        if scope.recording:
            parts = "".join(self.part(arm) + ", " for arm in arms)
            return self._passing_on(f"until(P, ({parts})[{start}:], f, 'break')", jumps - {"break"}, where)
        inside = [
            line for k, arm in enumerate(arms) for line in self._suite(f"if {entry} <= {k}:", where, arm)
        ]
        lines = [Line(f"{entry} = {start}", where), *self._suite("for _ in (0,):", where, inside)]
        return (
            lines + self._suite(f"if {entry} < 0:", where, self._targets[-1][1])
            if "continue" in jumps
            else lines
        )

    def _jump(self, where: Place, word: str) -> list[Line]:
        if not any(word == "break" or sort == "loop" for sort, _ in self._targets):
            raise Fault(f"this `{word}` is outside any loop.")
        self._jumps.add(word)
        if self.scope.recording:
            return [Line(f"return {word!r}", where)]
        return [Line("break", where)] if word == "break" else self._targets[-1][1]

    def _return(self, where: Place, tree: Tree | None) -> list[Line]:
        scope, type, code = self.scope, self.signature.result, "None"
        if tree is not None:
            kept = self.signature.reference and not type.is_cell
            code = (bind if kept else convert)(scope, translate(scope, tree), type)
        self._jumps.add("return")
        if not scope.recording:
            return [Line(f"return {code}", where)]
        return [
            Line(code if type.kind == VOID else f"P.write_result(f, {code})", where),
            Line("return 'return'", where),
        ]

    def _first_value(self, declarator: Declarator, may_refer: bool) -> tuple[Type, bool, str]:
        """A variable's type, whether it is a reference, and the code for what it holds at first."""
        scope = self.scope
        given = [translate(scope, tree) for tree in declarator.arguments]
        if declarator.type.kind == AUTO and len(given) == 1:
            declarator = declarator._replace(type=given[0].type)
        type = full_type(declarator)
        if type.kind in (AUTO, VOID):
            raise Fault(f"`{declarator.name}` needs a type.")
        if may_refer and len(given) == 1 and not declarator.dimensions:
            source = given[0]
            one = shares(type) or type == C_STRING
            if declarator.reference or (
                one and source.place and source.type.kind == type.kind and not source.type.rank
            ):
                return type, True, bind(scope, source, type)
        return type, False, initial(scope, declarator, given)

    def _declaration(self, where: Place, declarators: list[Declarator]) -> list[Line]:
        lines = []
        for position, each in enumerate(declarators):
            try:
                type, reference, code = self._first_value(each, True)
            except Fault:
                for rest in declarators[position:]:  # So that each later use is not reported too.
                    self.scope.add(rest.name, full_type(rest))
                raise
            lines.append(Line(f"{self.scope.add(each.name, type, reference)} = {code}", where))
        return lines

    def _static(self, where: Place, declarators: list[Declarator]) -> list[Line]:
        scope, lines = self.scope, []
        for each in declarators:
            type, _, code = self._first_value(each, False)
            key = f"{self.name}: {each.name} at {where}"
            found = scope.blocks[-1][each.name] = scope.boxed(("static", key), type)
            begun = scope.link("static", f"{key} has begun")
            lines.append(Line(f"if not {begun}[0]: {found.code} = {code}; {begun}[0] = True", where))
        return lines

    def lasting(self, where: Place, declarators: list[Declarator], table: str) -> list[Line]:
        """Declarations whose variables every function sees."""
        lines = []
        for each in declarators:
            type, _, code = self._first_value(each, False)
            variables = getattr(self.scope.symbols.machine, table)
            if each.name not in variables or variables[each.name].type != type:
                variables[each.name] = Variable(each.name, type, [blank(type)])
            lines.append(Line(f"{self.scope.boxed(('box', table, each.name), type).code} = {code}", where))
        return lines

    def _class(self, where: Place, declaration: Tree) -> list[Line]:
        if declaration[0] != "declaration":
            raise Fault("`!!CLASS` must declare a variable of a type that admbpy supports.")
        return self.lasting(where, declaration[2], "members")

    def _member(self, where: Place, word: str, name: str, arguments: list[Tree]) -> list[Line]:
        scope, symbols = self.scope, self.scope.symbols
        table = "hidden" if scope.in_data_section and name in symbols.machine.hidden else "members"
        declared = getattr(getattr(symbols.machine, table).get(name), "declared", None)
        if declared is None:
            raise Fault(f"`{name}` cannot be declared here.")
        estimated = declared.role in ("parameter", "random")
        least = 1 if declared.role == "normal_prior" else 2 * (declared.type.rank + declared.bounded)
        bare = not arguments and declared.role in ("computed", "sdreport", "objective", "likeprof")
        if not bare and not least <= len(arguments) <= least + estimated:
            phase = ", and then optionally a phase" if estimated else ""
            raise Fault(f"`{word} {name}` takes {least} arguments{phase}, not {len(arguments)}.")
        given = ", ".join(exact(translate(scope, each)).code for each in arguments)
        start = Value("None", Type(VOID))
        if name in symbols.initial:
            parser = symbols.parser(symbols.initial[name])
            start = translate(scope, parser.expression())
            parser.expect("")
        return [
            Line(
                f"{scope.link('declare')}({scope.link('variable', table, name)}, [{given}], {start.code})",
                where,
            )
        ]
