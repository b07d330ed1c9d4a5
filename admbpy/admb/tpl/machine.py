"""The state of a running template: its variables, functions, files and phase."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from admbpy.admb.files.tokens import TokenReader
from admbpy.admb.tpl.arrays import ZERO, Array, CString
from admbpy.admb.tpl.faults import MAX_SECONDS, MAX_STEPS, Fault, Place
from admbpy.admb.tpl.paths import Paths
from admbpy.admb.tpl.streams import Files, Input, Output
from admbpy.admb.tpl.taped import MAX_NODES
from admbpy.admb.tpl.types import DOUBLE, INPUT, INT, OUTPUT, STRING, STRINGS, Declared, Type


@dataclass(eq=False)
class Estimated:
    """What has one phase and one pair of bounds: a parameter, or one member of a collection."""

    label: str
    """As in a .par file: `name`, or `name[2]` for a member."""
    storage: Any
    """An Array, or the cell of a number."""
    lower: float
    upper: float
    phase: int
    """1 or more, or negative for never."""
    dev: bool
    random: bool

    def __post_init__(self) -> None:
        self.cells = cells(self.storage)

    def values(self) -> list[Any]:
        return [box[index] for box, index in self.cells]


@dataclass(eq=False)
class Variable:
    """A variable that outlives a call. Its value is `box[0]`."""

    name: str
    type: Type
    box: list[Any]
    declared: Declared | None = None
    place: Place | None = None
    members: dict[tuple[int, ...], Estimated] = field(default_factory=dict)
    """By their indices in a collection; a plain parameter has one, at ()."""
    sd: Any = None
    step_size: float = 0.5
    step_number: int = 8

    @property
    def storage(self) -> Any:
        return (self.box, 0, self.type.kind) if self.type.is_cell else self.box[0]

    def values(self) -> list[Any]:
        return [box[index] for box, index in cells(self.storage)]


def cells(storage: Any) -> list[tuple[list[Any], int]]:
    if type(storage) is tuple:
        return [storage[:2]]
    return [(row.data, i - row.off) for row in storage.vectors() for i in range(row.lo, row.hi + 1)]


class Machine:
    def __init__(self, name: str, files: Files, arguments: Sequence[str]) -> None:
        self.files = files
        self.paths = Paths()
        self.members: dict[str, Variable] = {}
        """What the data and parameter sections declare."""
        self.hidden: dict[str, Variable] = {}
        """Data whose names the parameter section declares again, so that only the data section sees them."""
        self.globals: dict[str, Variable] = {}
        self.functions: dict[str, list[Any]] = {}
        self.estimated: list[Estimated] = []
        self.objective: Variable | None = None
        self.priors: dict[str, Array] = {}
        """For each `normal_prior`, its random effects."""
        self.weights: list[float] | None = None
        """From `set_multinomial_weights`: one for each call of a SEPARABLE_FUNCTION."""
        self.separable_calls: list[range] = []
        """If there are weights, the slots of the tape that each such call has filled."""
        self.arguments = [name, *arguments]
        self.flags_read: set[str] = set()
        self.sd_phase = self.mceval_phase = self.mc_phase = False
        self.calls: list[Any] = []
        self.start_clock()

        argv = Array(0, [CString(word) for word in self.arguments], 1, STRING)
        self._add("argc ad_comm::argc", Type(INT), len(self.arguments))
        self._add("argv ad_comm::argv", Type(STRING, 1), argv)
        self.program_name = self._add("adprogram_name ad_comm::adprogram_name", Type(STRING), name)
        self._add("cout", Type(OUTPUT), Output(files, is_screen=True))
        self._add("cerr clog", Type(OUTPUT), Output(files, is_screen=True))
        self._add("arrmblsize", Type(INT), 0)
        self._add("quit_flag ihflag ihang iexit", Type(INT), 0)  # Why ADMB's minimiser stopped.
        self.evaluations = self._add("ifn", Type(INT), 0)
        self.report = self._add("report", Type(OUTPUT), Output(files))
        self.gradients = self._add("gradients", Type(DOUBLE, 1), Array(1, [], 1, DOUBLE))
        self.gmax = self._add("objective_function_value::gmax", Type(DOUBLE), 0.0)
        self.data_file = self._add("global_datafile ad_comm::global_datafile", Type(INPUT), None)
        self.start_file = self._add("global_parfile ad_comm::global_parfile", Type(INPUT), None)
        self._phase = self._add("initial_params::current_phase", Type(INT), 1)
        self._activated = self._add("initial_params::activated_phase", Type(INT), 0)
        self.data_readers: list[TokenReader] = []
        self._last_phase = self._add("initial_params::max_number_phases", Type(INT), 1)

    def _add(self, names: str, type: Type, value: Any) -> list[Any]:
        variable = Variable(names.split()[0], type, [value])
        self.globals.update(dict.fromkeys(names.split(), variable))
        return variable.box

    @property
    def phase(self) -> int:
        return self._phase[0]

    @property
    def last_phase(self) -> int:
        return self._last_phase[0]

    def set_phase(self, phase: int, last_phase: int) -> None:
        self._phase[0], self._last_phase[0] = phase, last_phase

    def is_active(self, parameter: Estimated) -> bool:
        return 0 < parameter.phase <= self.phase

    def activate(self) -> None:
        """Marks the parameters of this phase as `active()`, as ADMB does only when it begins to minimise."""
        self._activated[0] = self.phase

    def is_activated(self, parameter: Estimated) -> bool:
        return 0 < parameter.phase <= self._activated[0]

    def reported(self) -> list[Variable]:
        """The `sdreport` and `likeprof` objects, in the order of their declarations."""
        return [
            v for v in self.members.values() if v.declared and v.declared.role in ("sdreport", "likeprof")
        ]

    def blank(self, type: Type) -> Any:
        """The value of a variable that is declared without arguments."""
        if type.is_cell:
            return ZERO[type.kind]
        if type.rank or type.kind == STRINGS:
            return Array(1, [], max(type.rank, 1), min(type.kind, STRING))
        if type.kind == OUTPUT:
            return Output(self.files)
        return Input(self.files, self.paths) if type.kind == INPUT else None

    def open_data(self, name: str) -> Input:
        stream = Input(self.files, self.paths)
        stream.open(name)
        stream.must_have = True
        if stream.reader is not None:
            self.data_readers.append(stream.reader)
        return stream

    def start_clock(self) -> None:
        self._steps = 0
        self._deadline = time.thread_time() + MAX_SECONDS

    def spend(self, steps: int) -> None:
        """Counts loop passes and calls, and looks at the other limits now and then."""
        before, self._steps = self._steps, self._steps + steps
        if before >> 6 == self._steps >> 6:
            return
        if self._steps > MAX_STEPS:
            raise Fault(
                f"the section has made over {MAX_STEPS:,} loop passes and calls. Does a loop never end?"
            )
        if len(self.paths.tape.nodes) > MAX_NODES:
            raise Fault(f"the objective takes more than the limit of {MAX_NODES:,} operations.")
        if before >> 10 != self._steps >> 10 and time.thread_time() > self._deadline:
            raise Fault(f"the section has run for over {MAX_SECONDS} seconds. Does a loop never end?")

    def snapshot(self) -> dict[Variable, Any]:
        """The values and shapes of all variables, the phase among them, for `restore`."""
        return {
            variable: (
                variable.box[0],
                [(part, part.alias(), part.data[:]) for part in _parts(variable.box[0])],
            )
            for variable in (*self.members.values(), *self.globals.values())
        }

    def restore(self, saved: dict[Variable, Any]) -> None:
        for variable, (value, parts) in saved.items():
            variable.box[0] = value
            for part, shape, data in parts:
                part.become(shape)
                part.data[:] = data


def _parts(value: Any) -> Iterator[Array]:
    if isinstance(value, Array):
        yield value
        if value.rank > 1:
            for row in value.data:
                yield from _parts(row)
