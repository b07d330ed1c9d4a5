"""A template that has read its data: its sections can be run with plain numbers, or recorded on a tape."""

import gc
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from admbpy.admb.tape.recorder import Recorder, Scalar
from admbpy.admb.tpl.arrays import Array
from admbpy.admb.tpl.faults import FAULTS, Fault, Place, Runaway, TemplateError, located
from admbpy.admb.tpl.machine import Estimated, Machine, State, cells
from admbpy.admb.tpl.preprocess import Token
from admbpy.admb.tpl.program import Program
from admbpy.admb.tpl.streams import Files, Output
from admbpy.admb.tpl.taped import total
from admbpy.admb.tpl.types import DOUBLE
from admbpy.core.collector import without_collection
from admbpy.core.errors import AdmbpyWarning, DataError
from admbpy.tape.tape import NoTapeForm

_LARGE_RECORDING = 1_000_000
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
        given = None if start is None or isinstance(start, str) else iter(map(float, start))
        with without_collection():
            self._program = program = Program(path, machine, given)
        self.source = program.source
        self._last_nodes = 0
        machine.extras["session"] = self

        machine.data_file[0] = machine.open_data(data or f"{path.stem}.dat")
        if data and not machine.data_file[0]:
            raise DataError(f"There is no data file {files.folder / data}.")
        if given is None:
            starts = machine.open_data(start if isinstance(start, str) else f"{path.stem}.pin")
            if start and not starts:
                raise DataError(f"There is no file of starting values {files.folder / str(start)}.")
            machine.start_file[0] = starts or None

        with self._running(Place(path, 1)):
            program.linked(program.globals, False)()
        for name in ("TOP_OF_MAIN", "DATA", "PARAMETER"):
            self.run(name)
        self.parameters = [each for each in machine.estimated if not each.random]
        self.random = self._declared_random = [each for each in machine.estimated if each.random]
        self._shapes = [len(variable.values()) for variable in machine.reported()]
        self.run("PRELIMINARY_CALCS")
        machine.touch(
            each.box for each in machine.members.values() if each.members or each is machine.objective
        )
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
        return self._call("function_minimizer::mcmc_eval")

    def _call(self, name: str) -> bool:
        """Runs a section or a function without arguments, if the template has it."""
        symbols = self._program.symbols
        for position in symbols.functions.get(name, [])[:1]:
            with self._running(symbols.definitions[position].place):
                self._program.call((position, ()))
        return name in symbols.functions

    @contextmanager
    def _running(self, place: Place) -> Iterator[None]:
        files = self.machine.files
        self.machine.start_clock()
        try:
            with without_collection():
                yield
        except NoTapeForm as reason:
            raise located(
                Fault(f"the objective {reason}.").with_traceback(reason.__traceback__), place
            ) from None
        except (*FAULTS, Runaway) as error:
            raise located(error, place) from error
        finally:
            files.flush()
        while files.unchecked:
            is_error, complaint = files.unchecked.popitem()[1]
            if is_error:
                raise DataError(complaint)
            warnings.warn(complaint, AdmbpyWarning, stacklevel=2)

    def run(self, section: str) -> None:
        self._call(f"{section}_SECTION")

    def runtime_list(self, name: str) -> list[float]:
        """`convergence_criteria` or `maximum_function_evaluations`, from the RUNTIME_SECTION or else the code."""
        found: list[float] = []
        for place, line in itertools.groupby(
            self.source.sections.get("RUNTIME", []), lambda token: token.place
        ):
            first, *rest = [token for token in line if token.value not in ",;"] or [Token("", name, place)]
            known = first.value in ("convergence_criteria", "maximum_function_evaluations")
            if not known or any(token.type != "NUMBER" or "x" in token.value.lower() for token in rest):
                raise TemplateError(
                    f"{place}: a line of the RUNTIME_SECTION is `convergence_criteria` or "
                    "`maximum_function_evaluations`, and then a list of numbers."
                )
            if first.value == name and rest:
                found = [float(token.value.rstrip("uUlLfF")) for token in rest]
        return found or self.machine.runtime[name].items()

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

    def procedure(self) -> Any:
        machine = self.machine
        assert machine.objective is not None
        machine.objective.box[0] = 0.0
        machine.separable_calls.clear()
        self.run("PROCEDURE")
        for name in machine.priors:
            if not self._call(f"evaluate_{name}"):
                where = machine.members[name].place
                raise TemplateError(f"{where}: the normal_prior `{name}` needs a FUNCTION evaluate_{name}.")
        return machine.objective.box[0]

    def evaluate(self, point: Sequence[float]) -> float:
        """One of ADMB's evaluations: it changes the template's variables, and writes its output."""
        self.place_point(point)
        return self.procedure()

    def settle(self, point: Sequence[float]) -> None:
        """Leaves what ADMB's last evaluation leaves, which follows many others at nearly the same point.

        That differs from one evaluation where a template reads a variable before it writes it. Output is
        written once, or twice if the values have changed since the first time.
        """
        files = self.machine.files
        self.evaluate(point)
        first = last = self.machine.snapshot().variables
        quiet, files.quiet = files.quiet, True
        try:
            for _ in range(_MOST_SETTLING_EVALUATIONS):
                self.evaluate(point)
                before, last = last, self.machine.snapshot().variables
                if last.has_reals_of(before):
                    break
        finally:
            files.quiet = quiet
        if not last.has_reals_of(first):
            self.evaluate(point)

    @contextmanager
    def on_trial(self, sd_phase: bool = False) -> Iterator[State]:
        """Whatever runs inside writes no output and leaves every variable as it was."""
        machine, files = self.machine, self.machine.files
        saved, modes = machine.snapshot(), (files.quiet, files.last_words)
        files.quiet = True
        machine.sd_phase |= sd_phase
        try:
            yield saved
        finally:
            files.quiet, files.last_words = modes
            machine.paths.reset(None)
            machine.restore(saved)

    @contextmanager
    def recording(self, point: Sequence[float]) -> Iterator[Recording]:
        """Call it on trial. Its numbers can be used only inside the `with` statement."""
        if self._last_nodes > _LARGE_RECORDING:
            gc.collect()  # A tape and what is derived from it form a cycle, and Python is slow to free them.
        with Recorder(point, 2 * self._last_nodes) as tape, without_collection():
            tape.uses = None if self.machine.weights is None else []
            self.machine.paths.reset(tape)
            penalty = self.place_point(point, tape.inputs)
            yield Recording(tape, self.procedure(), penalty, self.reports())
            self._last_nodes = len(tape.native)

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

    def set_covariance(
        self, errors: np.ndarray, covariance: np.ndarray | None, log_determinant: float
    ) -> None:
        """Of the rows of the .std file, for `set_covariance_matrix`; and the Hessian's, for `get_ln_det_value`.

        A row of the template's matrix gets a standard error, and then the correlations up to the diagonal.
        """
        self.machine.log_determinant = log_determinant
        if (matrix := self.machine.covariance) is None:
            return
        matrix.assign(0.0, self.machine.paths)
        scales = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
        for i in range(max(matrix.lo, 1), min(matrix.hi, len(errors)) + 1):
            row = matrix.at(i)
            others = (
                [] if covariance is None else (covariance[i - 1, :i] * scales[:i] * scales[i - 1]).tolist()
            )
            values = [float(errors[i - 1]), *others][: row.hi]
            row.slice(1, len(values)).assign(Array(1, values, 1, DOUBLE), self.machine.paths)

    def active(self) -> list[Estimated]:
        return [each for each in self.parameters if self.machine.is_active(each)]
