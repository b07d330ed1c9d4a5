"""A template that has read its data: its sections can be run with plain numbers, or recorded on a tape."""

import gc
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from admbpy.admb.tape.recorder import Recorder, Scalar
from admbpy.admb.tpl.arrays import Array, total
from admbpy.admb.tpl.declarations import Declarations
from admbpy.admb.tpl.expressions import value
from admbpy.admb.tpl.faults import FAULTS, Fault, Place, TemplateError, located
from admbpy.admb.tpl.machine import Estimated, Machine, cells
from admbpy.admb.tpl.parser import parse, parse_body
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.scope import Scope
from admbpy.admb.tpl.sections import Definition, read_source
from admbpy.admb.tpl.statements import Function, declare_lasting
from admbpy.admb.tpl.streams import Files, Output
from admbpy.admb.tpl.types import DOUBLE, TYPES, VARIABLE
from admbpy.core.errors import DataError

_MOST_SETTLING_EVALUATIONS = 8
"""Each carries a value one step along a chain of variables that are read before they are written."""


class Recording(NamedTuple):
    tape: Recorder
    objective: Scalar
    penalty: Scalar
    """What keeps the mean of each dev vector at 0."""
    reports: list[Scalar]


class Session:
    """A point is a list of the values of all parameters, and then of all random effects, as declared."""

    def __init__(
        self,
        path: Path,
        files: Files,
        arguments: Sequence[str] = (),
        data: str | None = None,
        start: Any = None,
    ) -> None:
        self.machine = machine = Machine(path.stem, files, arguments)
        self.source = source = read_source(path, self._condition)
        for definition in source.functions:
            machine.functions.setdefault(definition.name, []).append(Function(machine, definition))
        given = None if start is None or isinstance(start, str) else iter(map(float, start))
        declarations = Declarations(machine, source, given)
        self._sections = {
            name: Function(
                machine,
                Definition(f"{name}_SECTION", self._place(name), [], tokens, True),
                declarations.compile,
            )
            for name, tokens in source.sections.items()
        }

        machine.data_file[0] = machine.open_data(data or f"{path.stem}.dat")
        if data and not machine.data_file[0]:
            raise DataError(f"There is no data file {files.folder / data}.")
        if given is None:
            starts = machine.open_data(start if isinstance(start, str) else f"{path.stem}.pin")
            if start and not starts:
                raise DataError(f"There is no file of starting values {files.folder / str(start)}.")
            machine.start_file[0] = starts or None

        with self._running(Place(path, 1)):
            self._declare_globals()
        for name in ("TOP_OF_MAIN", "DATA", "PARAMETER"):
            self.run(name)
        self.parameters = [each for each in machine.estimated if not each.random]
        self.random = self._declared_random = [each for each in machine.estimated if each.random]
        self._shapes = [len(variable.values()) for variable in machine.reported()]
        self.run("PRELIMINARY_CALCS")
        # A template may read one file twice, and the second time further.
        readers = sorted(machine.data_readers, key=lambda reader: reader.position)
        for reader in {reader.path: reader for reader in readers if reader.position}.values():
            reader.warn_of_numbers_left()

    def prefix(self) -> Path:
        """The folder and NAME of ADMB's own output files."""
        with self._running(Place(self.source.path, 1)):
            return self.machine.files.inside(self.machine.program_name[0] + ".par").with_suffix("")

    def run_own_mceval(self) -> bool:
        """Runs the template's own `function_minimizer::mcmc_eval`, if it has one. Returns whether it has."""
        for function in self.machine.functions.get("function_minimizer::mcmc_eval", []):
            with self._running(function.definition.place):
                function.call([])
            return True
        return False

    def _place(self, section: str) -> Place:
        tokens = self.source.sections[section]
        return tokens[0].place if tokens else Place(self.source.path, 1)

    def _condition(self, tokens: list[Token], place: Place) -> bool:
        with self._running(place):
            return bool(value(Scope(self.machine, False), parse(tokens, "expression", place))([]))

    def _declare_globals(self) -> None:
        """What is not a variable of a known type (a prototype, a class, `using`) is passed over."""
        for tokens in self.source.globals:
            if not any(token.value in TYPES for token in tokens[:2]):
                continue
            for declaration in parse_body(tokens)[2]:
                if declaration[0] == "declaration" and declaration[3][0].name not in self.machine.functions:
                    declare_lasting(
                        Scope(self.machine, False), declaration[1], declaration, self.machine.globals
                    )([])

    @contextmanager
    def _running(self, place: Place) -> Iterator[None]:
        files = self.machine.files
        self.machine.start_clock()
        # A run makes millions of small objects and no cycles; looking for cycles would take a third of its
        # time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        except FAULTS as error:
            raise located(error, place) from error
        finally:
            if collecting:
                gc.enable()
            files.flush()
        for stream, what in list(files.unchecked_ends.items()):
            files.unchecked_ends.clear()
            raise DataError(f"{files.folder / stream.name} ends before `{what}`.")

    def run(self, section: str) -> None:
        if section in self._sections:
            with self._running(self._place(section)):
                self._sections[section].call([])

    def runtime_list(self, name: str) -> list[float]:
        """`convergence_criteria` or `maximum_function_evaluations` from the RUNTIME_SECTION."""
        found: list[float] = []
        for place, line in itertools.groupby(
            self.source.sections.get("RUNTIME", []), lambda token: token.place
        ):
            first, *rest = [token for token in line if token.value not in ",;"] or [Token("", name, place)]
            known = first.value in ("convergence_criteria", "maximum_function_evaluations")
            if not known or any(token.type != "NUMBER" for token in rest):
                raise TemplateError(
                    f"{place}: a line of the RUNTIME_SECTION is `convergence_criteria` or "
                    "`maximum_function_evaluations`, and then a list of numbers."
                )
            if first.value == name and rest:
                found = [float(parse([token], "expression", place)[2]) for token in rest]
        return found

    def make_random(self, parameters: Sequence[Estimated]) -> None:
        """The rest of the model stays as it is: other dev vectors are still centred."""
        for each in parameters:
            each.random = True
        self.parameters = [each for each in self.parameters if not each.random]
        self.random = [each for each in self.machine.estimated if each.random]

    def point(self) -> list[float]:
        """What the parameters hold now, which the template itself may have assigned."""
        return [item for each in (*self.parameters, *self.random) for item in each.values()]

    def store(self, point: Sequence[float]) -> None:
        places = (cell for each in (*self.parameters, *self.random) for cell in each.cells)
        for (box, index), item in zip(places, point, strict=True):
            box[index] = item

    def place_point(self, point: Sequence[Any], traced: Sequence[Any] = ()) -> Scalar:
        """Stores a point, taking active values from `traced` if it is given.

        Returns the dev vectors' penalty.
        """
        self.machine.activate()
        penalty: Scalar = 0.0
        start = 0
        for parameter in (*self.parameters, *self.random):
            active = self.machine.is_active(parameter)
            values = (traced if active and traced else point)[start : start + len(parameter.cells)]
            start += len(values)
            if active and parameter.dev and values:
                values, extra = self._centred(values)
                penalty = penalty + extra
            for (box, index), item in zip(parameter.cells, values, strict=True):
                box[index] = item
        return penalty

    def _centred(self, values: Sequence[Any]) -> tuple[Sequence[Any], Scalar]:
        mean = total(values) / len(values)
        # ADMB's code for random effects has a weaker penalty, and does not centre.
        if any(map(self.machine.is_active, self._declared_random)):
            return values, 1000 * mean * mean
        return [item - mean for item in values], 10_000 * mean * mean

    def _procedure(self) -> Any:
        machine = self.machine
        assert machine.objective is not None
        machine.objective.box[0] = 0.0
        machine.separable_calls.clear()
        self.run("PROCEDURE")
        for name in machine.priors:
            with self._running(machine.members[name].place or self._place("PROCEDURE")):
                if f"evaluate_{name}" not in machine.functions:
                    raise Fault(f"the normal_prior `{name}` needs a FUNCTION evaluate_{name}.")
                machine.functions[f"evaluate_{name}"][0].call([])
        return machine.objective.box[0]

    def evaluate(self, point: Sequence[float]) -> float:
        """One of ADMB's evaluations: it changes the template's variables, and writes its output."""
        self.place_point(point)
        return self._procedure()

    def settle(self, point: Sequence[float]) -> None:
        """Leaves what ADMB's last evaluation leaves, which follows many others at nearly the same point.

        That differs from one evaluation where a template reads a variable before it writes it. Output is
        written once, or twice if the values have changed since the first time.
        """
        files = self.machine.files
        self.evaluate(point)
        first = last = self._real_values()
        quiet, files.quiet = files.quiet, True
        try:
            for _ in range(_MOST_SETTLING_EVALUATIONS):
                self.evaluate(point)
                before, last = last, self._real_values()
                if np.array_equal(before, last, equal_nan=True):
                    break
        finally:
            files.quiet = quiet
        if not np.array_equal(first, last, equal_nan=True):
            self.evaluate(point)

    def _real_values(self) -> np.ndarray:
        variables = (*self.machine.members.values(), *self.machine.globals.values())
        return np.array(
            [v for each in variables if each.type.kind in (DOUBLE, VARIABLE) for v in each.values()]
        )

    @contextmanager
    def on_trial(self, sd_phase: bool = False, mc_phase: bool = False) -> Iterator[None]:
        """Whatever runs inside writes no output and leaves every variable as it was."""
        machine, files = self.machine, self.machine.files
        saved, modes = machine.snapshot(), (files.quiet, files.last_words, machine.sd_phase, machine.mc_phase)
        files.quiet = True
        machine.sd_phase |= sd_phase
        machine.mc_phase |= mc_phase
        try:
            yield
        finally:
            files.quiet, files.last_words, machine.sd_phase, machine.mc_phase = modes
            machine.paths.reset(Recorder([]))
            machine.restore(saved)

    def record(self, point: Sequence[float]) -> Recording:
        tape = Recorder(point)
        with self.on_trial():
            self.machine.paths.reset(tape)
            penalty = self.place_point(point, tape.inputs)
            objective = self._procedure()
            return Recording(tape, objective, penalty, self.reports())

    def reports(self) -> list[Any]:
        values = [variable.values() for variable in self.machine.reported()]
        for variable, items, size in zip(self.machine.reported(), values, self._shapes, strict=True):
            if len(items) != size:
                raise TemplateError(
                    f"{variable.place}: `{variable.name}` changes its size after it is declared."
                )
        return list(itertools.chain.from_iterable(values))

    def report(self, gradient: list[float]) -> None:
        """Runs the REPORT_SECTION on what the last evaluation left. The stream `report` keeps its text."""
        self.machine.report[0] = Output(self.machine.files, kept=True)
        self.machine.gradients[0] = Array(1, gradient, 1, DOUBLE)
        self.machine.gmax[0] = max(map(abs, gradient), default=0.0)
        self.run("REPORT")

    def mentions(self, *names: str) -> bool:
        parts = [*self.source.sections.values(), *(function.body for function in self.source.functions)]
        return any(token.value.endswith(names) for tokens in parts for token in tokens)

    def set_standard_errors(self, errors: Sequence[float]) -> None:
        """Of all reported values in order, for the template to read as `name.sd`."""
        remaining = iter(errors)
        for variable in self.machine.reported():
            if variable.type.is_cell:
                variable.sd = next(remaining)
            else:
                for box, index in cells(variable.sd):
                    box[index] = next(remaining)

    def active(self) -> list[Estimated]:
        return [each for each in self.parameters if self.machine.is_active(each)]
